"""Which components rest on the floor of the variances, and in which directions."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple

import numpy as np

from ...._arrays import Tensor, namespace
from ...._core.linalg import positive_definite
from ...._core.matrices import as_diagonal, diagonal_of, is_diagonal, outer, relative_to
from ...._core.model.bounds import Bound
from ...._core.model.degeneracy import Members
from ...._display import briefly
from ...._records.layout import Layout
from ...._records.mixture import Flag
from ..covariances.floor import resolvable_floor
from ..covariances.models import CovarianceModel
from ..density import Normals

# A variance within this factor of the floor rests on it.
TOUCHING = 1.001


def floors_of(
    components: Normals, floor: Tensor, model: CovarianceModel, raw: Flag | bool = False
) -> Tensor:
    """The (..., g, p) floor that the M-step applied to each component, from the data's (..., p)."""
    means = components.means.reshape(*components.means.shape[:-1], -1, floor.shape[-1])
    floors = resolvable_floor(floor[..., None, :], means, raw)
    if model.code[1] == "I":
        floors = floors.mean(-1, keepdims=True)
    if model.common:
        floors = floors.min(-2, keepdims=True)
    return namespace(floors).broadcast_to(floors, components.covariances.shape[:-1])


def below(covariances: Tensor, floors: Tensor) -> Tensor:
    """Whether each matrix has, in some direction, no more variance than diag(floors)."""
    return ~positive_definite(covariances - as_diagonal(floors, covariances))


def _held_columns(directions: np.ndarray, covariance: np.ndarray) -> tuple[list[int], list[int]]:
    """The columns that are themselves held, and those in any held combination of others."""
    variances = np.diag(covariance)
    own = ((covariance @ directions) ** 2).sum(1) > 0.95 * variances
    weights = np.where(own, 0, (directions**2).sum(1) * variances)
    mixed = (weights > 0.02 * weights.max()) & (own.sum() < directions.shape[1])
    return np.flatnonzero(own).tolist(), np.flatnonzero(mixed).tolist()


def _note(places: Mapping[int, tuple[Sequence[int], Sequence[int]]], layout: Layout) -> str:
    parts, titles = [], layout.titles
    for i, (own, mixed) in places.items():
        alone, jointly = (briefly([titles[j] for j in each], 45) for each in (own, mixed))
        where = [f"column{'s' * (len(own) > 1)} {alone}"] if own else []
        if mixed:
            where.append(f"a combination of columns {jointly}")
        parts.append(f"component {i} in {' and '.join(where)}")
    sparse = layout.missing and any(mixed for _, mixed in places.values())
    cure = " If few rows have all those columns, there is no maximum: use prior=True."
    return (
        f"The variance is at its lower bound for {briefly(parts, 150, '; ')}. "
        "The rows there are tied, or too few, to show any spread. Standard errors treat that "
        "variance as fixed, and the log-likelihood and BIC depend on the bound."
    ) + (cure if sparse else "")


class Shortfall(NamedTuple):
    """How far one component's rows fall short of the floor."""

    directions: Annotated[np.ndarray, "p r"]  # each with unit variance under the component
    unshown: Annotated[np.ndarray, "r"]  # the share of that variance which the rows do not have
    cells: Annotated[np.ndarray, "e"]  # the component's weight in each environment


@dataclass(frozen=True, eq=False, kw_only=True)
class FloorBound(Bound):
    """`marked` has the held variances of a diagonal model, and otherwise whole matrices."""

    centre: Normals
    floors: Annotated[np.ndarray, "g p"]
    members: Members

    def directions(self, i: int) -> np.ndarray:
        """(p, r) directions a, scaled so that a'Sa = 1."""
        covariance, floors = self.centre.covariances[i], self.floors[i]
        if is_diagonal(covariance):
            held = np.flatnonzero(covariance[:, 0] <= TOUCHING * floors)
            return (np.arange(len(floors))[:, None] == held) / np.sqrt(floors)[:, None]
        values, vectors = np.linalg.eigh(relative_to(covariance, floors))
        return vectors[:, values <= max(TOUCHING, values[0])] / np.sqrt(floors)[:, None]

    def shortfalls(self) -> Iterator[tuple[int, Shortfall]]:
        means, covariances = self.centre
        for i in self.floored:
            directions, (values, weights) = self.directions(i), self.members(i)
            offsets = (values - means[i]).reshape(len(values), -1, len(directions))
            # A row shows nothing of a held direction unless it has the cells that make it up.
            reach = np.abs(directions).max(1) * np.sqrt(diagonal_of(covariances[i]))
            shows = ~np.isnan(offsets[..., reach > 1e-3 * reach.max()]).any(2)
            along = np.nan_to_num(offsets) @ directions * shows[..., None]
            cells = np.maximum(weights @ shows, 1e-300)
            shown = np.einsum("n,ner,nes->rs", weights, along, along, optimize=True) / cells.sum()
            if is_diagonal(covariances):
                shares = np.diag(shown)
            else:
                shares, turn = np.linalg.eigh(shown)
                directions = directions @ turn
            yield (
                i,
                Shortfall(directions, np.where(shares < 1e-9, 1, np.maximum(1 - shares, 0)), cells),
            )

    def constraints(self, slopes: Normals) -> tuple[np.ndarray, np.ndarray]:
        """A variance that is held keeps its covariances fixed too."""
        if is_diagonal(self.centre.covariances):
            return super().constraints(slopes)
        sd = np.sqrt(diagonal_of(self.centre.covariances))
        relative = slopes.covariances / outer(sd, sd, False)[..., None]
        size = np.abs(relative).max((0, 1, 2))
        size, parts = np.where(size > 0, size, 1), []
        for i in self.floored:
            directions = self.directions(i) * sd[i][:, None]
            directions = directions / np.abs(directions).max(0)
            directions[np.abs(directions) < 1e-7] = 0
            parts.append(np.einsum("pr,pqk->rqk", directions, relative[i] / size))
        return np.concatenate(parts).reshape(-1, len(size)), size

    def unseen_scores(self, slopes: Normals) -> np.ndarray:
        """The scores that the floor's spread implies.

        Without them, the outer product is singular.
        """
        q = slopes.means.shape[-1]
        total = np.zeros((q, q))
        for i, (directions, unshown, cells) in self.shortfalls():
            for count, cell in zip(cells, slopes.means[i].reshape(len(cells), -1, q), strict=True):
                along = np.sqrt(unshown)[:, None] * (directions.T @ cell)
                total += count * along.T @ along
        return total

    def narrowed(self, source: Normals) -> Normals:
        roots = source.covariances.copy()
        for i, (directions, unshown, _) in self.shortfalls():
            lost = 1 - np.sqrt(1 - unshown)
            if is_diagonal(roots):
                roots[i, :, 0] *= 1 - (directions > 0) @ lost
            else:
                axes = roots[i].T @ directions
                roots[i] -= roots[i] @ (axes * lost) @ axes.T
        return source._replace(covariances=roots)


def floor_bounds(
    centre: Normals, floors: np.ndarray, layout: Layout, members: Members
) -> Iterator[Bound]:
    covariances = centre.covariances
    held = np.flatnonzero(below(covariances, TOUCHING * floors))
    if not held.size:
        return
    marked = np.zeros(covariances.shape, bool)
    marked[held] = (
        covariances[held] <= TOUCHING * floors[held, :, None] if is_diagonal(covariances) else True
    )
    bound = FloorBound(
        {"covariances": marked}, "", held.tolist(), centre=centre, floors=floors, members=members
    )
    places = {
        i: (np.flatnonzero(marked[i]).tolist(), [])
        if is_diagonal(covariances)
        else _held_columns(bound.directions(i), covariances[i])
        for i in held.tolist()
    }
    yield replace(bound, note=_note(places, layout))
