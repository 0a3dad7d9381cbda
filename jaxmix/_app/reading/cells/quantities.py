"""Numbers typed with their unit or currency: 39.1 mm, $12.50, 40%."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from .numbers import is_missing, is_number, trimmed

# Before a number, only a currency: S001 and G12 are names.
_CURRENCY = r"(?:[A-Z]{0,2}[$£¥€₹₩₽₺₪₫₱]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|Rs\.?|kr\.?)"
_UNIT = (
    r"(?:[^\W\d_]|[%‰°$£¥€₹₩₽₺₪₫₱/\"″℃])(?:[^\W\d_]|[/°%.·^ -]|(?<![ .-])[23]|(?<=-)[123]){0,15}"
)
_QUANTITY = re.compile(
    rf"(?P<sign>[-+]?)\s*(?P<before>{_CURRENCY})?\s*"
    rf"(?P<number>[-+]?[.,]?\d(?:[\d.,'\u2019]|\s(?=\d))*(?:[eE][-+]?\d+)?)\s*(?P<after>{_UNIT})?"
)
SAMPLED_CELLS = 200


class Quantity(NamedTuple):
    number: str
    unit: str


def split_quantity(cell: str) -> Quantity | None:
    """The number and the unit in a cell, or None unless it holds both."""
    text = trimmed(cell)
    owed = text.startswith("(") and text.endswith(")")  # an accountant's minus
    found = _QUANTITY.fullmatch(text[1:-1].strip() if owed else text)
    if not found or not (found["before"] or found["after"]):
        return None
    number = "-" * owed + found["sign"] + found["number"]
    # The micro sign and the Greek letter look the same.
    unit = " ".join(filter(None, (found["before"], found["after"]))).replace("\u03bc", "\u00b5")
    return Quantity(number, unit.strip()) if is_number(number) else None


def bare_number(cell: str) -> str:
    """The number without its unit, for judging the decimal mark. In $1,234 the comma groups
    thousands.
    """
    quantity = split_quantity(cell)
    if quantity is None:
        return cell
    grouped = quantity.unit in ("$", "£") and is_number(quantity.number, ".")
    return quantity.number.replace(",", "") if grouped else quantity.number


class Quantities(NamedTuple):
    numbers: list[str]  # the cells without their unit
    unit: str  # the commonest
    odd_row: int | None  # the first cell with another unit or none


def read_quantities(cells: Sequence[str]) -> Quantities | None:
    """Read a column of numbers with units.

    It gives None unless most of the filled cells are such.
    """
    filled = [cell for cell in cells if not is_missing(cell)]
    sampled = filled[:: max(1, len(filled) // SAMPLED_CELLS)]
    if 2 * sum(split_quantity(cell) is not None for cell in sampled) < max(len(sampled), 1):
        return None
    known = {cell: split_quantity(cell) for cell in set(filled)}
    counts = Counter(quantity.unit for cell in filled if (quantity := known[cell]))
    ((unit, _),) = counts.most_common(1)

    def agrees(cell: str) -> bool:
        quantity = known.get(cell)
        # Nothing is nothing in any unit.
        return quantity.unit == unit if quantity else is_missing(cell) or cell.strip() == "0"

    odd_row = next((row for row, cell in enumerate(cells) if not agrees(cell)), None)
    numbers = [quantity.number if (quantity := known.get(cell)) else cell for cell in cells]
    return Quantities(numbers, unit, odd_row)
