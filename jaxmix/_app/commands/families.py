"""The flags that say what each column is: --family, --exposure and --trials."""

from argparse import Namespace
from contextlib import suppress

from ..._errors import InputError
from ..._families import kind_of
from ..._input.per_row.denominators import ROLES, Sizes, columns_named
from ..reading.columns import Families
from ..reading.table import Table


def families_of(arguments: Namespace, table: Table) -> Families:
    pairs = dict(table.pairs(arguments.family or "normal", "--family"))
    for family in pairs.values():
        kind_of(family)
    default = pairs.get(None, "t" if "t" in pairs.values() else "normal")
    return Families(default, {name: family for name, family in pairs.items() if name})


def _size(text: str, flag: str, table: Table) -> float | str:
    if not table.matches(text):
        with suppress(ValueError):
            return float(text)
    return table.name(text, flag)


def sizes_of(arguments: Namespace, table: Table) -> dict[str, Sizes]:
    """The exposures and trials, as `jm.fit` takes them."""
    sizes: dict[str, Sizes] = {}
    for role in ROLES:
        if (text := getattr(arguments, role)) is None:
            continue
        flag = f"--{role}"
        pairs = [(None, text)] if table.matches(text) else table.pairs(text, flag)
        if len(pairs) > 1 and None in dict(pairs):
            raise InputError(f"{flag} takes one value for all, or COLUMN=VALUE for each.")
        each: dict[str | int, float | str] = {
            name or "": _size(value, flag, table) for name, value in pairs
        }
        sizes[role] = each.get("", each)
    return sizes


def size_roles(sizes: dict[str, Sizes]) -> dict[str, str]:
    """The columns that hold them, with their flags."""
    return {
        name: f"--{role}"
        for role, spec in sizes.items()
        for name in sorted(columns_named({role: spec}))
    }
