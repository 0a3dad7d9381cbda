"""Small public data sets."""

import csv
from importlib.resources import files
from typing import NamedTuple

import numpy as np

__all__ = [
    "Dataset",
    "Measurements",
    "PossibleCarriers",
    "airquality",
    "hemophilia",
    "iris",
    "possible_carriers",
]


class Dataset(NamedTuple):
    """Measurements (n, p), the true class of each row as 0, 1, ..., and their names."""

    data: np.ndarray
    target: np.ndarray
    columns: tuple[str, ...]
    classes: tuple[str, ...]


class Measurements(NamedTuple):
    """Rows (n, p) of no known class, with NaN where a cell is missing, and the columns' names."""

    data: np.ndarray
    columns: tuple[str, ...]


class PossibleCarriers(NamedTuple):
    """Measurements (23, 2), each woman's prior of being normal, and the printed posteriors."""

    data: np.ndarray
    prior_normal: np.ndarray
    columns: tuple[str, ...]
    printed: dict[str, np.ndarray]


def _table(name: str) -> tuple[list[str], np.ndarray]:
    header, *rows = csv.reader(files(__name__).joinpath(f"{name}.csv").read_text().splitlines())
    return header, np.array(rows)


def _classified(name: str) -> Dataset:
    header, cells = _table(name)
    classes = tuple(dict.fromkeys(cells[:, -1].tolist()))
    target = np.array([classes.index(label) for label in cells[:, -1]])
    return Dataset(cells[:, :-1].astype(float), target, tuple(header[:-1]), classes)


def iris() -> Dataset:
    """150 irises of three species, measured by Anderson (1935) and published by Fisher (1936)."""
    return _classified("iris")


def hemophilia() -> Dataset:
    """30 normal women and 45 hemophilia A carriers: Habbema, Hermans and van den Broek (1974)."""
    return _classified("hemophilia")


def airquality() -> Measurements:
    """New York's air on 153 days of 1973, with 44 cells missing: Chambers et al. (1983)."""
    header, cells = _table("airquality")
    return Measurements(np.where(cells == "", "nan", cells).astype(float), tuple(header))


def possible_carriers() -> PossibleCarriers:
    """23 women of unknown status, from Table 5 of Ganesalingam (1989)."""
    header, cells = _table("possible_carriers")
    values = cells.astype(float)
    printed = {
        name.removeprefix("printed_"): values[:, j] for j, name in enumerate(header) if j > 3
    }
    return PossibleCarriers(values[:, 1:3], values[:, 3], tuple(header[1:3]), printed)
