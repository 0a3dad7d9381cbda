"""What counts are out of: exposures, numbers of trials, and totals."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import first_true
from ..._errors import InputError, row_error
from ..._records.layout import Denominator, Layout
from ..arrays import Frame, TableLike, as_floats, frame_column

# A number, an entry for each row or each cell, a column's name, or one of those for each column.
Sizes: TypeAlias = ArrayLike | str | Mapping[str | int, ArrayLike | str] | None
ROLES = ("exposure", "trials")


def column_number(key: object, columns: Sequence[str], what: str) -> int:
    if str(key) in columns:
        return list(columns).index(str(key))
    if isinstance(key, int | np.integer) and 0 <= key < len(columns):
        return int(key)
    raise InputError(f"{what} names {key!r}, but the columns are {list(columns)}.")


def columns_named(sizes: Mapping[str, Sizes]) -> set[str]:
    """Those of a frame that hold sizes, and so are not clustered."""
    each = (spec.values() if isinstance(spec, Mapping) else [spec] for spec in sizes.values())
    return {entry for entries in each for entry in entries if isinstance(entry, str)}


def _by_column(spec: Sizes, role: str, columns: list[int], layout: Layout) -> dict[int, object]:
    if spec is not None and not columns:
        family = "poisson or negative_binomial" if role == "exposure" else "binomial"
        raise InputError(f"{role} is for {family} columns, and there are none. Leave it out.")
    if isinstance(spec, Mapping):
        given = {column_number(key, layout.columns, role): entry for key, entry in spec.items()}
        if others := given.keys() - columns:
            raise InputError(
                f"Column {layout.titles[min(others)]} takes no {role}. Check its family."
            )
        return dict(given)
    if isinstance(spec, str | None) or np.ndim(spec) < 2:
        return dict.fromkeys(columns, spec) if spec is not None else {}
    names = [layout.columns[j] for j in columns]
    if isinstance(spec, Frame) and set(names) & set(map(str, spec.columns)):
        return {j: frame_column(spec, layout.columns[j]) for j in columns}
    table = as_floats(spec, role)[0]
    if table.shape[1:] != (len(columns),):
        raise InputError(f"{role} has shape {table.shape}, for {len(columns)} columns of counts.")
    return dict(zip(columns, table.T, strict=True))


def _checked(X: TableLike | None, spec: object, role: str, counts: np.ndarray) -> np.ndarray:
    if isinstance(spec, str) and not isinstance(X, Frame | Mapping):
        raise InputError(f"{role} names a column, so the data must be a frame. Or give numbers.")
    raw = (
        frame_column(X, spec) if isinstance(spec, str) and isinstance(X, Frame | Mapping) else spec
    )
    sizes, n = np.asarray(as_floats(raw, role)[0], float), len(counts)
    if sizes.shape not in ((), (n,)):
        raise InputError(
            f"{role} must be one number, or one for each of {n} rows, not {sizes.shape}."
        )
    sizes = np.where(np.isnan(sizes) & np.isnan(counts), 1, sizes)
    with np.errstate(invalid="ignore"):
        valid = np.isfinite(sizes) & (
            sizes > 0 if role == "exposure" else (sizes >= 0) & (sizes % 1 == 0)
        )
    if (row := first_true(~valid)) is not None:
        rule = "a number above zero" if role == "exposure" else "a whole number, zero or more"
        cure = f"It must be {rule}: correct it, or leave the row out."
        column = repr(spec) if isinstance(spec, str) else ""
        raise row_error(f"{role} is {sizes[row]:.15g}", row, cure, column)
    return sizes


def with_denominators(
    X: TableLike | None,
    values: np.ndarray,
    layout: Layout,
    sizes: Mapping[str, Sizes],
    fitted: bool = False,
) -> tuple[np.ndarray, tuple[Denominator, ...]]:
    """The rows with their sizes after them. A `fitted` layout knows those that are not given."""
    roles = [kind.out_of for kind in layout.kinds]
    columns = {
        role: [j for j, own in enumerate(roles) if own == role] for role in (*ROLES, "total")
    }
    specs = {
        j: s
        for role in ROLES
        for j, s in _by_column(sizes.get(role), role, columns[role], layout).items()
    }
    known = {each.column: each for each in layout.denominators}
    exposed = {layout.families[j] for j in (known if fitted else specs) if roles[j] == "exposure"}
    if fitted and not exposed and sizes.get("exposure") is not None:
        raise InputError("The model was fitted without an exposure. Leave it out.")
    denominators, added = [], []
    totals = np.nansum(values[:, columns["total"]], 1) if columns["total"] else None
    for j, role in enumerate(roles):
        if not role or (role == "exposure" and layout.families[j] not in exposed):
            continue
        spec = specs.get(j, 1)
        if fitted and j not in specs and role != "total":
            spec = known[j].typical if known[j].constant or X is None else known[j].name
            if isinstance(spec, str) and not (spec and isinstance(X, Frame | Mapping)):
                raise InputError(
                    f"The model's {role} varied by row. Give {role}= for these rows too."
                )
        added.append(
            totals
            if totals is not None and role == "total"
            else _checked(X, spec, role, values[:, j])
        )
        name = spec if isinstance(spec, str) else ""
        constant = role != "total" and not name and np.ndim(cast(ArrayLike, spec)) == 0
        denominators.append(
            Denominator(j, name, float(np.sort(added[-1])[len(values) // 2]), constant)
        )
    return np.column_stack([values, *added]) if added else values, tuple(denominators)


def sized_rows(n: int, layout: Layout, sizes: Mapping[str, Sizes]) -> np.ndarray:
    """n rows of zeros, with their sizes after them."""
    values, families = np.zeros((n, layout.p)), layout.families
    if "multinomial" in families and "binomial" not in families and sizes["trials"] is not None:
        first = families.index("multinomial")
        values[:, first] = _checked(None, sizes["trials"], "trials", values[:, first])
        sizes = {**sizes, "trials": None}
    elif "multinomial" in families:
        first = families.index("multinomial")
        values[:, first] = next(
            each.typical for each in layout.denominators if each.column == first
        )
    return with_denominators(None, values, layout, sizes, fitted=True)[0]
