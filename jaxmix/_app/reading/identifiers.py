"""Tell a column that numbers or names the rows from one that measures them."""

import re
from collections.abc import Sequence

import numpy as np

INDEX_NAME = re.compile(r"unnamed: ?0(\.\d+)*|__index_level_\d+__", re.IGNORECASE)
IDENTIFIER = re.compile(
    r"(.*[ _.-])?(id|no|nr|num|number)\.?|row|obs|index|idx|case|subject|sample|#|"
    r"unnamed: ?\d+|__index_level_\d+__",
    re.IGNORECASE,
)
FEWEST_ROWS, LONG_COUNT = 12, 20


def _counts_within_groups(values: np.ndarray, named: bool) -> bool:
    """Whether the values run 1, 2, 3 and start again. A name like "number" excuses some gaps."""
    if len(values) < FEWEST_ROWS:
        return False
    steps = np.diff(values.astype(float))
    restarts = (steps <= 0) & (values[1:] == values.min())
    if ((steps == 1) | restarts).all() and (steps == 1).mean() >= 0.6:
        return True
    if not named:
        return False
    counts = np.unique(values, return_counts=True)[1]
    # In any order of the rows, each number is used by all the groups that are large enough.
    shuffled = len(counts) == np.ptp(values) + 1 >= LONG_COUNT and (np.diff(counts) <= 0).all()
    return bool(shuffled or ((steps == 1).mean() >= 0.7 and (steps > 0).mean() >= 0.85))


def why_it_identifies(
    name: str, cells: Sequence[str] | np.ndarray, values: np.ndarray
) -> str | None:
    if len(values) < 3 or (values != np.round(values)).any():
        return None
    distinct = len(np.unique(values)) == len(values)
    in_order = (np.diff(values) == 1).all()
    if in_order or (distinct and len(values) >= 20 and np.ptp(values) == len(values) - 1):
        return "it counts the rows"
    named = bool(IDENTIFIER.fullmatch(name) or name.endswith(("ID", "Id")))
    zero_padded = isinstance(cells, list) and any(
        re.fullmatch(r"0\d+", cell.strip()) for cell in cells[:1000]
    )
    coded = name.lower() == "id" or name.lower().endswith(("_id", " id"))
    if zero_padded or coded or (named and distinct):
        return "it looks like an identifier"
    if _counts_within_groups(values, named):
        return "it counts the rows within each group"
    return "it is an index that pandas wrote" if INDEX_NAME.fullmatch(name) else None
