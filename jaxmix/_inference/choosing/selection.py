"""A grid of fits: their ranking, and its tables."""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING

from ..._display import Displayable, Section, data_frame
from ..._fitting.fitted import Fit
from ..._result.estimate import model_of
from ..common import p_value_text
from .criteria import CRITERIA, rank, title
from .grid import BELOW, Cell, nesting
from .likelihood_ratio import LikelihoodRatioTest

if TYPE_CHECKING:
    from pandas import DataFrame

MOST_LEADERS = 6
MARKS = {
    "?": "a fit that did not converge",
    "!": "a fit that looks spurious, and is ranked last",
    "<": "a fit below a model nested in it: the table's note says why",
    "~": "a fit that had only a brief search: raise effort, or name fewer cells",
    "_": "a fit with a variance at its lower bound, on which its figure depends",
}


def _smallest_share(fit: Fit) -> float:
    """The share of the rows that are allocated to the smallest component."""
    return float(fit.sizes.min() / (fit.sizes.sum() if fit.n_subjects else fit.n_rows))


class Selection(Displayable):
    """A grid of fits. `fits` and `failures` are keyed by (covariance code, components)."""

    tests: Mapping[Cell, LikelihoodRatioTest] = MappingProxyType({})  # of one component fewer
    _untested: Mapping[Cell, str] | None = None  # why not; None unless tests were asked for

    def __init__(
        self,
        cells: dict[Cell, Fit | str],
        criterion: str,
        across_sizes: bool = False,
        brief: Collection[Cell] = (),
    ) -> None:
        self._brief = brief
        self.criterion, self._cells, self._across_sizes = criterion, cells, across_sizes
        self.fits = {cell: fit for cell, fit in cells.items() if isinstance(fit, Fit)}
        self.failures = {cell: reason for cell, reason in cells.items() if isinstance(reason, str)}
        self._ranking = sorted(self.fits.values(), key=lambda fit: rank(fit, criterion))
        self.best = self._ranking[0]

    @cached_property
    def _below(self) -> dict[Cell, Cell]:
        """The cells that lie below a model nested in them, each with the highest such."""
        sound = {cell: fit for cell, fit in self.fits.items() if not model_of(fit).doubtful}
        below = {}
        for cell, nested in nesting(list(self.fits), self._across_sizes).items():
            heights = {other: sound[other].objective for other in nested if other in sound}
            if heights and max(heights.values()) > self.fits[cell].objective + BELOW:
                below[cell] = max(heights, key=heights.__getitem__)
        return below

    @cached_property
    def _floored(self) -> set[Cell]:
        bounds = {cell: getattr(model_of(fit), "bounds", None) for cell, fit in self.fits.items()}
        return {
            cell
            for cell, each in bounds.items()
            if each and each.floored and model_of(self.fits[cell]).options.floored
        }

    @property
    def _at_edge(self) -> bool:
        """Whether the best has the most components tried, or the fewest where fewer could be."""
        sizes, g = {g for _, g in self._cells}, self.best.n_components
        return len(sizes) > 1 and (
            g == max(sizes) or g == min(sizes) > max(1, len(self.best.classes or ()))
        )

    def _edge_note(self) -> str:
        g = self.best.n_components
        most, more = (
            ("most", "more") if g == max(g for _, g in self._cells) else ("fewest", "fewer")
        )
        return f"The best lies at the grid's edge: {g} is the {most} components tried. Try {more}."

    def _note(self, cell: Cell) -> str:
        fit, notes = self.fits[cell], []
        if getattr(model_of(fit), "one_answer", None):
            notes.append("A component only gathers one answer to an item, so this is ranked last.")
        elif model_of(fit).doubtful:
            notes.append("Every maximum found looks spurious, so this cell is ranked last.")
        if cell in self._below:
            code, g = self._below[cell]
            higher = any(m.objective >= self.fits[code, g].objective - BELOW for m in fit.maxima)
            why = (
                "all that was found above it is spurious" if higher else "no start reached so high"
            )
            notes.append(f"It lies below {code} with {g}, which is nested in it: {why}.")
        if cell in self._brief:
            notes.append("It had only a brief search.")
        if cell in self._floored:
            notes.append("A variance rests on its lower bound.")
        notes += [
            f"Not tested: {why}" for own, why in (self._untested or {}).items() if own == cell
        ]
        return " ".join(notes)

    def _records(self) -> list[dict[str, object]]:
        figures = ("log_likelihood", "n_parameters", *CRITERIA[:3])
        records = []
        for (code, g), fit in self._cells.items():
            record: dict[str, object] = {"covariance": code, "n_components": g}
            if isinstance(fit, Fit):
                record |= {name: getattr(fit, name) for name in figures}
                record |= {"hits": model_of(fit).findings.chosen.hits, "status": fit.status}
                record |= {"reason": "", "note": self._note((code, g))}
                record |= {name: getattr(fit, name) for name in CRITERIA[3:]}
                record["smallest_share"] = _smallest_share(fit)
            else:
                record |= dict.fromkeys(figures) | {"hits": 0, "status": "failed", "reason": fit}
                record |= {"note": ""} | dict.fromkeys([*CRITERIA[3:], "smallest_share"])
            if self._untested is not None:
                record["p_value"] = self.tests[code, g].p_value if (code, g) in self.tests else None
            records.append(record)
        return records

    @cached_property
    def table(self) -> "DataFrame":
        """A pandas frame with a row for each cell. Failed cells have a reason and no figures."""
        return data_frame(self._records())

    def to_frame(self) -> "DataFrame":
        return self.table

    def _figures(self, title_of_table: str, fits: Sequence[Fit], tested: bool = False) -> Section:
        rows = [
            [fit.covariance, fit.n_components, f"{fit.log_likelihood:.2f}", fit.n_parameters]
            + [f"{getattr(fit, name):.{3 if name == 'entropy' else 1}f}" for name in CRITERIA]
            + [f"{_smallest_share(fit):.1%}"]
            for fit in fits
        ]
        headers = ["model", "g", "log L", "q", *(title(name)[0] for name in CRITERIA), "smallest"]
        if not tested:
            return Section(title_of_table, headers, rows)
        for row, fit in zip(rows, fits, strict=True):
            test = self.tests.get((fit.covariance, fit.n_components))
            row.append(test and p_value_text(test.p_value, len(test.replicates)))
        notes = ["p is that of the bootstrap likelihood-ratio test of g - 1 components against g."]
        notes += [
            f"{code} with {g} was not tested: {why}"
            for (code, g), why in (self._untested or {}).items()
        ]
        return Section(title_of_table, [*headers, "p"], rows, notes)

    def _leaders(self) -> Section:
        if self._untested is None:
            return self._figures("The best models", self._ranking[:MOST_LEADERS])
        codes = {code for code, _ in (*self.tests, *self._untested)} or {self.best.covariance}
        fits = [fit for (code, _), fit in self.fits.items() if code in codes]
        return self._figures("The number of components", fits, tested=True)

    def _sections(self) -> list[Section]:
        codes, sizes = (list(dict.fromkeys(axis)) for axis in zip(*self._cells, strict=True))
        digits = 3 if self.criterion == "entropy" else 1

        def marks(cell: Cell) -> list[str]:
            fit = self.fits[cell]
            holds = (
                not fit.converged,
                model_of(fit).doubtful,
                cell in self._below,
                cell in self._brief,
                cell in self._floored,
            )
            return [mark for mark, held in zip(MARKS, holds, strict=True) if held]

        def entry(cell: Cell) -> str | None:
            fit = self.fits.get(cell)
            if fit is None:
                return None
            return f"{getattr(fit, self.criterion):.{digits}f}" + "".join(marks(cell))

        grid = [[code, *(entry((code, g)) for g in sizes)] for code in codes]
        top = (
            f"{f.covariance} with {f.n_components} ({getattr(f, self.criterion):.2f})"
            for f in self._ranking[:3]
        )
        notes = [f"Best first: {'; '.join(top)}.", *[self._edge_note()] * self._at_edge]
        used = {mark for cell in self.fits for mark in marks(cell)}
        notes += [f"{mark} marks {meaning}." for mark, meaning in MARKS.items() if mark in used]
        heading = "{} by model and components ({})".format(*title(self.criterion))
        sections = [Section(heading, ["model", *map(str, sizes)], grid, notes), self._leaders()]
        reasons = [
            f"{code} with {g}: {why.split('. ')[0]}." for (code, g), why in self.failures.items()
        ]
        return sections + ([Section("Failed cells", notes=reasons)] if reasons else [])
