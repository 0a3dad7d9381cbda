"""A panel: a long table that follows subjects over time.

Its rows stay rows, so no subject is padded to the length of another. Each row holds the number of
its subject, counting from 1, and the number of its wave, counting from 0. Padding has subject 0.
Compiled code needs each subject's rows together and in the order of their waves.
"""

from typing import Annotated, Generic, NamedTuple, cast

import jax
import numpy as np

from .._arrays import Tensor, namespace


def rounded_up(count: float) -> int:
    """The next number with three significant bits, so that similar panels share a program."""
    step = 1 << max(0, int(count).bit_length() - 3)
    return int(-(-count // step) * step)


class Clock(NamedTuple):
    """What turns times into waves. Without any `times`, a subject's rows are consecutive waves."""

    times: tuple[float, ...] = ()  # of each wave; or if they are a `step` apart, of the first
    step: float = 0.0


class Panel(NamedTuple):
    subject: str  # the column that named the subjects, if one did
    time: str | None = None  # likewise; None if no times were given
    clock: Clock = Clock()
    random: tuple[int, ...] = ()  # the coefficients that vary by subject, with 0 for the intercept
    transitions: str = ""  # or "constant", or "varying"
    steps: int = 1  # the number of transition matrices
    # Programs are compiled for these upper bounds.
    most_subjects: int = 1
    most_rows: int = 1  # of one subject
    widest_gap: int = 1  # in waves, between two rows or before a subject's first


class Grouping(NamedTuple, Generic[Tensor]):
    """Which rows belong to each of s subjects. In compiled code some of the s may have none."""

    number: Annotated[Tensor, "n"]  # of each row's subject, from 0
    first: Annotated[Tensor, "s"]  # each subject's first row, or n if it has none
    starts: Annotated[Tensor, "n"]  # whether a row is its subject's first

    @classmethod
    def of(cls, subjects: Annotated[Tensor, "n"], most: int = 0) -> "Grouping":
        """NumPy's rows may come in any order. JAX's have fewer than `most` subjects."""
        n, xp = len(subjects), namespace(subjects)
        if xp is np:
            _, first, number = np.unique(subjects, return_index=True, return_inverse=True)
            return cls._make((number, first, first[number] == np.arange(n)))
        starts = (subjects != xp.roll(subjects, 1)) | (subjects == 0) | (np.arange(n) == 0)
        number = xp.minimum(xp.cumsum(starts, dtype="int32") - 1, min(n, most) - 1)
        first = xp.full(min(n, most), n, "int32").at[number].min(np.arange(n, dtype="int32"))
        return cls._make((number, first, starts))

    def totals(self: "Grouping", values: Annotated[Tensor, "... n"]) -> Annotated[Tensor, "... s"]:
        """The sums over each subject's rows."""
        shape, xp = (*values.shape[:-1], len(self.first)), namespace(values, self.number)
        if xp is np:
            each = values.reshape(-1, len(self.number))
            return cast(Tensor, np.reshape([np.bincount(self.number, own) for own in each], shape))
        places = cast(jax.Array, xp.zeros(shape, values.dtype)).at[..., self.number]
        return cast(Tensor, places.add(values, indices_are_sorted=True, mode="promise_in_bounds"))

    def by_row(self: "Grouping", values: Annotated[Tensor, "... s"]) -> Annotated[Tensor, "... n"]:
        """Each subject's entry, at all of its rows."""
        return namespace(values, self.number).take(values, self.number, -1, mode="clip")

    def on_first_rows(self: "Grouping", values: Annotated[Tensor, "... s"]) -> Tensor:
        """Each subject's entry at its first row, and zero at its others."""
        return namespace(values, self.number).where(self.starts, self.by_row(values), 0)

    def firsts(self: "Grouping", values: Annotated[Tensor, "... n"]) -> Annotated[Tensor, "... s"]:
        """The entries of the subjects' first rows."""
        return namespace(values, self.number).take(values, self.first, -1, mode="clip")

    def weights(self: "Grouping", by_row: Annotated[Tensor, "... n"]) -> Annotated[Tensor, "... s"]:
        """The same for weights, which are zero for a subject without rows."""
        return self.firsts(by_row) * (self.first < len(self.number))


def in_sequence(keys: Annotated[np.ndarray, "n 2"]) -> np.ndarray:
    """The order of some rows by subject and then by wave, with any padding last."""
    return np.lexsort((keys[:, 1], keys[:, 0], keys[:, 0] == 0))


def gaps_before(waves: Tensor, starts: Tensor) -> Tensor:
    """The steps to each row in sequence: from the one before it, or else from wave 0."""
    xp = namespace(waves, starts)
    return waves - xp.where(starts, 0, xp.roll(waves, 1))
