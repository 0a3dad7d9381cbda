"""The patterns of a sample's missing cells."""

from collections.abc import Iterable
from typing import Annotated

import numpy as np

from .._arrays import Tensor, namespace, row_chunks
from .layout import Missingness

# A table of patterns holds at most so many, and so many entries for each component.
MOST_PATTERNS, MOST_ENTRIES = 4096, 1 << 19


def pattern_codes(missing: Annotated[Tensor, "p n"]) -> Annotated[Tensor, "n"]:
    """A code for each row's pattern, zero if it is complete. Two share a code with a chance of
    2^-63.
    """
    p = len(missing)
    marks = (
        np.random.default_rng(0).integers(1 << 63, size=p)
        if p > 30
        else 1 << np.arange(p, dtype="i4")
    )
    return namespace(missing).where(missing, marks[:, None], 0).sum(0, dtype=marks.dtype)


def _distinct(blocks: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    missing = np.concatenate(list(blocks))
    codes, first = np.unique(pattern_codes(missing.T), return_index=True)
    return codes, missing[first]


def distinct_patterns(values: Annotated[np.ndarray, "n p"]) -> tuple[np.ndarray, np.ndarray]:
    """The patterns' codes in increasing order, and their (patterns, p) flags. One is a complete
    row's.
    """
    blocks = (_distinct([np.isnan(values[rows])])[1] for rows in row_chunks(*values.shape))
    return _distinct([np.zeros((1, values.shape[1]), bool), *blocks])


def missingness_of(values: Annotated[np.ndarray, "n p"]) -> Missingness:
    missing = distinct_patterns(values)[1]
    most, size = int(missing.sum(1).max()), max(8, 1 << (len(missing) - 1).bit_length())
    step = 1 << max(0, most.bit_length() - 3)
    most = min(-(-most // step) * step, values.shape[1])
    worthwhile = 2 * size <= len(values) and size <= MOST_PATTERNS
    return Missingness(most, size if most and worthwhile and size * most**2 <= MOST_ENTRIES else 0)
