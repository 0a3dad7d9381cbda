"""The flags that say what each column is: --family, --exposure and --trials."""

from argparse import Namespace
from collections.abc import Collection

from ..._errors import InputError
from ..._families import NAMES
from ..._input.givens import ROLES, Sizes, columns_named
from ..._validation import one_of
from ..reading.columns import Families
from ..reading.grid import Table


def _pairs(text: str, bare: Collection[str]) -> dict[str, str]:
    """COLUMN=VALUE,... in which a column's name may hold commas. A `bare` value has the key ""."""
    pairs, waiting = {}, list[str]()
    for part in text.split(","):
        if not waiting and part.strip() in bare:
            pairs[""] = part.strip()
        elif "=" in part:
            name, _, value = ",".join([*waiting, part]).rpartition("=")
            pairs[name.strip()], waiting = value.strip(), []
        else:
            waiting.append(part)
    return pairs | ({"": ",".join(waiting).strip()} if waiting else {})


def families_of(arguments: Namespace) -> Families:
    named = _pairs(arguments.family or "normal", NAMES)
    for name in named.values():
        one_of("family", name, NAMES)
    return Families(named.pop("", "t" if "t" in named.values() else "normal"), named)


def _size(text: str, flag: str, table: Table) -> float | str:
    if text in table.names:
        return text
    try:
        return float(text)
    except ValueError:
        table.column(text, flag)
        raise


def sizes_of(arguments: Namespace, table: Table) -> dict[str, Sizes]:
    """As `jm.fit` takes them."""
    sizes: dict[str, Sizes] = {}
    for role in ROLES:
        if (text := getattr(arguments, role)) is None:
            continue
        pairs = {"": text} if text in table.names else _pairs(text, ())
        if "" in pairs and len(pairs) > 1:
            raise InputError(f"--{role} takes one value for all, or COLUMN=VALUE for each.")
        each: dict[str | int, float | str] = {
            name: _size(value, f"--{role}", table) for name, value in pairs.items()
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
