"""The fourteen covariance models of Celeux and Govaert (1995), one record each.

A covariance is volume * D diag(shape) D'. The letters of a code say whether the volume, the shape
and the orientation D are Equal across components, Variable, or the Identity.

Each M-step minimises sum_i n_i log|S_i| + tr(W_i S_i^-1), for scatter matrices W and counts n.
Where that has no closed form it descends from the previous covariances, so EM stays monotone.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from ...._core.linalg import eigh, inverse_and_log_det
from ...._core.matrices import diagonal_of, symmetrised
from ...._core.numerics import matmul
from ...._errors import InputError
from ...._loops import fori_loop
from .axes import turned_axes

# (scatter, counts, previous covariances, rounds of descent). The rules that work along given axes
# take and return (g, p) diagonals; the others, (g, p, p) matrices.
Rule = Callable[[Array, Array, Array, int], Array]


def _pooled(scatter: Array, counts: Array, *_: object) -> Array:
    return jnp.broadcast_to(scatter.sum(0) / counts.sum(), scatter.shape)


def _own(scatter: Array, counts: Array, *_: object) -> Array:
    return scatter / counts.reshape((-1,) + (1,) * (scatter.ndim - 1))


def _spherical(rule: Rule) -> Rule:
    def averaged(spread: Array, counts: Array, previous: Array, rounds: int) -> Array:
        mean = jnp.broadcast_to(spread.mean(1, keepdims=True), spread.shape)
        return rule(mean, counts, previous, rounds)

    return averaged


def _equal_volume(scatter: Array, counts: Array, *_: object) -> Array:
    log_det = jnp.log(scatter).sum(1) if scatter.ndim == 2 else inverse_and_log_det(scatter)[1]
    volumes = jnp.exp(log_det / scatter.shape[-1])
    return _own(scatter, volumes) * (volumes.sum() / counts.sum())


def _proportional(scatter: Array, counts: Array, previous: Array, rounds: int) -> Array:
    """Alternate between the common matrix and each component's multiple of it."""

    def alternate(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        common = _own(scatter, carry[0]).sum(0) / counts.sum()
        inverse = 1 / common if scatter.ndim == 2 else inverse_and_log_det(common)[0]
        traces = (scatter * inverse).reshape(len(counts), -1).sum(1)
        return traces / (scatter.shape[-1] * counts), common

    start = diagonal_of(previous).sum(1), scatter[0]
    multiples, common = fori_loop(0, rounds, alternate, start)
    return multiples.reshape((-1,) + (1,) * common.ndim) * common


def _from_axes(axes: Array, variances: Array) -> Array:
    return symmetrised(matmul(axes * variances[:, None, :], axes.mT))


def _along_columns(rule: Rule) -> Rule:
    return lambda scatter, *rest: rule(scatter[..., 0], *rest)[..., None]


def _along_own_axes(rule: Rule) -> Rule:
    def m_step(scatter: Array, counts: Array, previous: Array, rounds: int) -> Array:
        spread, axes = eigh(scatter)
        return _from_axes(axes, rule(spread, counts, previous, rounds))

    return m_step


def common_axes(covariances: Array) -> Array:
    """The eigenvectors that commuting matrices share.

    Unequal weights keep mirror-image shapes from summing to a sphere, whose axes are arbitrary.
    """
    weights = jnp.sqrt(jnp.arange(2, len(covariances) + 2, dtype=covariances.dtype))
    return eigh(_own(covariances, diagonal_of(covariances).sum(1) / weights).sum(0))[1]


def _along_common_axes(rule: Rule) -> Rule:
    def m_step(scatter: Array, counts: Array, previous: Array, rounds: int) -> Array:
        def variances_for(spread: Array) -> Array:
            return rule(spread, counts, previous, rounds)

        axes, variances = turned_axes(scatter, counts, common_axes(previous), variances_for, rounds)
        return _from_axes(axes, variances)

    return m_step


@dataclass(frozen=True)
class CovarianceModel:
    """A model's M-step, and the kind of basis in which its free parameters are charted."""

    code: str
    m_step: Rule
    basis: str  # "columns", "triangular" or "eigen"

    def copies(self, g: int) -> tuple[int, ...]:
        """How many volumes, shapes and orientations are free."""
        return tuple({"I": 0, "E": 1, "V": g}[letter] for letter in self.code)

    def count(self, g: int, p: int) -> int:
        volumes, shapes, orientations = self.copies(g)
        return volumes + shapes * (p - 1) + orientations * p * (p - 1) // 2

    @property
    def common(self) -> bool:
        """Whether every component has the same covariance."""
        return "V" not in self.code

    @property
    def diagonal(self) -> bool:
        return self.basis == "columns"

    @property
    def linear(self) -> bool:
        """Whether the distinct entries of the covariances are themselves free parameters."""
        return self.common or "E" not in self.code

    @property
    def unit_free(self) -> bool:
        """Whether rescaling one column leaves the model as it was."""
        return self.basis != "eigen" and self.code[1] != "I"


COVARIANCE_MODELS = {
    model.code: model
    for model in (
        CovarianceModel("EII", _along_columns(_spherical(_pooled)), "columns"),
        CovarianceModel("VII", _along_columns(_spherical(_own)), "columns"),
        CovarianceModel("EEI", _along_columns(_pooled), "columns"),
        CovarianceModel("VEI", _along_columns(_proportional), "columns"),
        CovarianceModel("EVI", _along_columns(_equal_volume), "columns"),
        CovarianceModel("VVI", _along_columns(_own), "columns"),
        CovarianceModel("EEE", _pooled, "triangular"),
        CovarianceModel("VEE", _proportional, "triangular"),
        CovarianceModel("EVE", _along_common_axes(_equal_volume), "eigen"),
        CovarianceModel("VVE", _along_common_axes(_own), "eigen"),
        CovarianceModel("EEV", _along_own_axes(_pooled), "eigen"),
        CovarianceModel("VEV", _along_own_axes(_proportional), "eigen"),
        CovarianceModel("EVV", _equal_volume, "triangular"),
        CovarianceModel("VVV", _own, "triangular"),
    )
}
ALIASES = {"full": "VVV", "tied": "EEE", "diag": "VVI", "spherical": "VII", "E": "EII", "V": "VII"}
# The evidence looks at what a component has of its own, and these have the same.
JUDGED_AS = {"EVI": "VVI", "EVE": "VVE", "EEV": "VVV", "VEV": "VVV", "EVV": "VVV"}

# The models that can share a program, since they hold their covariances in one form.
SIBLINGS = {
    diagonal: [model for model in COVARIANCE_MODELS.values() if model.diagonal == diagonal]
    for diagonal in (True, False)
}


def covariance_code(name: object) -> str:
    """The three-letter code for a code or an alias."""
    if not isinstance(name, str) or ALIASES.get(name, name) not in COVARIANCE_MODELS:
        choices = ", ".join(map(repr, [*ALIASES, *COVARIANCE_MODELS]))
        raise InputError(f"Unknown covariance {name!r}. Choose one of {choices}.")
    return ALIASES.get(name, name)
