"""Turn a caller's `fixed` and `shared` into a constraint on each block of a family's table."""

from collections.abc import Mapping
from dataclasses import replace
from math import prod

import jax
import numpy as np

from .._core.matrices import diagonal_of
from .._core.model.blocks import Block
from .._core.model.constraints import Constraint
from .._core.model.family import Family
from .._display import listed
from .._errors import InputError
from .._records.options import Fixed, Options

# The attributes of a fit whose entries may be held, besides a density's parameters.
ATTRIBUTES = ("proportions", "means", "covariances", "probabilities", "slopes")


class _Entries:
    """The entries of one component in all the blocks, numbered from 1.

    The number 0 stands for an entry that the model itself makes zero.
    """

    def __init__(self, family: Family) -> None:
        self.layout, self.blocks = family.layout, jax.tree.leaves(family.table.blocks)
        self.firsts = np.cumsum([1, *(prod(own.shape) for own in self.blocks)])
        self.numbers = self.by_block(np.arange(self.firsts[-1]))
        stacked = (np.stack([own] * (1 + family.membership.noise)) for own in self.numbers)
        tree = jax.tree.unflatten(jax.tree.structure(family.table.blocks), stacked)
        params = family.table.to_params(tree)
        shown = {name: getattr(params, name, None) for name in ATTRIBUTES}
        if params.covariances is not None:
            shown["variances"] = diagonal_of(params.covariances)
        self.named = {name: numbers for name, numbers in shown.items() if numbers is not None}
        # A density's parameter hides any attribute of the same name.
        self.named |= getattr(params, "parameters", {})

    def by_block(self, flat: np.ndarray) -> list[np.ndarray]:
        parts = np.split(flat, self.firsts, -1)[1:-1]
        return [
            x.reshape(x.shape[:-1] + own.shape) for x, own in zip(parts, self.blocks, strict=True)
        ]

    def of_fixed(self, name: str, key: str | int | None) -> np.ndarray:
        if name not in self.named:
            cure = "Give df= instead" if name == "df" else f"Choose from {listed(list(self.named))}"
            raise InputError(f"fixed names {name!r}, which this model cannot hold. {cure}.")
        found = self.named[name]
        if isinstance(found, Mapping) != (key is not None):
            form = "a dict of arrays, by column" if key is None else "an array, and not a dict"
            raise InputError(f"fixed[{name!r}] must be {form}, as fit.{name} is.")
        try:
            return (found if key is None else found[key])[0]
        except KeyError:
            raise InputError(f"fixed[{name!r}] names {key!r}. Choose from {list(found)}.") from None

    def of_shared(self, name: str | int) -> np.ndarray:
        """The entries of a column, of a predictor or of a parameter."""
        layout, meanings = self.layout, []
        pairs = [
            (own, at) for own, at in zip(self.blocks, self.numbers, strict=True) if own.columns
        ]
        if name in layout.columns or name in range(layout.p):
            j = layout.columns.index(name) if isinstance(name, str) else name
            meanings.append(
                [at[own.entry_columns == j] for own, at in pairs if not (own.derived or own.fixed)]
            )
        terms = [("intercept",), *((x.name, term) for x in layout.predictors for term in x.terms)]
        if layout.predictors and any(wanted := [name in each for each in terms]):
            meanings.append([at[..., wanted] for own, at in pairs if own.n_terms])
        if name in self.named and name != "proportions":
            meanings.append(jax.tree.leaves(self.named[str(name)]))
        if len(meanings) > 1:
            raise InputError(f"shared names {name!r}, which has two meanings. Rename that column.")
        found = np.concatenate([[0], *(part.ravel() for each in meanings for part in each)])
        if not found.any():
            names = [*self.named, *(each.name for each in layout.predictors)][1:]
            raise InputError(
                f"shared names {name!r}, which this model cannot share. Name a column that has a "
                f"distribution of its own, or one of {listed(names)}. For proportions and degrees "
                "of freedom, use proportions='equal' and df=."
            )
        return found[found > 0].astype(int)


def _rows(given: Fixed, shape: tuple[int, ...]) -> np.ndarray:
    """The given values, with a row for each of the first components."""
    values = np.array(given.values, float)
    if values.ndim == 0 or (prod(shape) == 1 and values.size == len(values)):
        return np.broadcast_to(values.reshape(-1, *[1] * len(shape)), (values.size, *shape))
    if values.shape[1:] != shape:
        raise InputError(
            f"fixed[{given.name!r}] has the shape {values.shape}. Give a row of the shape {shape} "
            "for each component, with NaN wherever an entry is free."
        )
    return values


def _constraint(block: Block, values: np.ndarray, shared: np.ndarray) -> Constraint | None:
    if np.isnan(values).all() and not shared.any():
        return None
    if block.derived:
        raise InputError(
            f"This model's {block.word} entries only follow from its other parameters, so they "
            "cannot be fixed or shared. Name those instead."
        )
    if not (block.domain.holds(values) | np.isnan(values)).all():
        raise InputError(f"A fixed {block.word} must be among the {block.domain.words}.")
    if block.constraint:
        shared = shared | block.constraint.masks(1).shared
    values, shared = block.checked_constraint(values, shared)
    highest = np.fmax.reduce(values)
    if (shared & (highest > np.fmin.reduce(values))).any():
        raise InputError(
            f"A {block.word} that the components share is fixed at different values. Give it one."
        )
    values = np.where(shared, highest, values)
    count = 1 + np.flatnonzero((~np.isnan(values) & ~shared).reshape(len(values), -1).any(1))
    constraint = Constraint.of(values[: count.max(initial=1)], shared)
    return constraint if constraint.binds else None


def with_constraints(family: Family, options: Options) -> Family:
    entries = _Entries(family)
    given = [(own, entries.of_fixed(own.name, own.key)) for own in options.fixed]
    rows = [_rows(own, numbers.shape) for own, numbers in given]
    values = np.full((max(map(len, rows), default=1), entries.firsts[-1]), np.nan)
    shared = np.zeros(entries.firsts[-1], bool)
    for (own, numbers), each in zip(given, rows, strict=True):
        if np.nan_to_num(each[:, numbers == 0]).any():
            raise InputError(
                f"The covariance model {options.covariance} makes every covariance zero, so it "
                "cannot be fixed otherwise. Use covariance='full'."
            )
        before = values[: len(each), numbers]
        values[: len(each), numbers] = np.where(np.isnan(each), before, each)
        if not isinstance(own.values, tuple):  # one number stands for every component
            if own.name == "proportions":
                raise InputError("Fix a proportion for each component, or use proportions='equal'.")
            shared[numbers] = ~np.isnan(each[0])
    for name in options.shared:
        shared[entries.of_shared(name)] = True
    found = map(_constraint, entries.blocks, entries.by_block(values), entries.by_block(shared))
    return replace(family, constraints=tuple(found))


def _can_differ(block: Block, g: int) -> bool:
    masks = block.masks(g)
    return block.count(g) > block.count(1) and not (masks and masks.shared.all())


def require_possible(family: Family, options: Options) -> None:
    """Refuse constraints that this number of components cannot meet."""
    g, (proportions, *others) = options.n_components, jax.tree.leaves(family.table.blocks)
    held = [(own, own.constraint) for own in (proportions, *others) if own.constraint]
    for block, constraint in held:
        if len(constraint.fixed) > g:
            raise InputError(
                f"A {block.word} of component {len(constraint.fixed) - 1} is fixed, and the "
                f"components are numbered from 0 to {g - 1}. Use more, or leave that row out."
            )
        if block.simplices is not None and g > 1 and (constraint.targets(g) == 0).all(0).any():
            raise InputError(
                f"A {block.word} is fixed at zero in every component, so the rows that have that "
                "answer would be impossible. Free it in one component."
            )
    if proportions.constraint:
        if options.proportions == "equal":
            raise InputError("The proportions are both fixed and equal. Leave one of those out.")
        shares = proportions.constraint.targets(options.n_origins)
        left = 1 - np.nansum(shares)
        if left < 1e-9 if np.isnan(shares).any() else abs(left) > 1e-6:
            raise InputError(
                f"The fixed proportions sum to {1 - left:g}. They must leave something for the "
                "free ones, or sum to 1 if there are none."
            )
    estimated = [own for own in others if own.columns and not (own.derived or own.fixed)]
    if g > 1 and not any(_can_differ(own, g) for own in estimated):
        raise InputError(
            "The components share every parameter, so nothing tells them apart. Share fewer, or "
            "fit one component."
        )
