"""Proportions that vary by row, as a multinomial logit: Dayton and Macready (1988).

pi_i(z) = exp(b_i'z) / sum_h exp(b_h'z), where z begins with a 1. Adding one vector to every b_i
changes nothing, so within a fit the log odds have no fixed base. Users see them against component
0. A mixture's own `proportions` are the mean of pi(z) over its rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Annotated, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import PyTree, Tensor, at_places, namespace, pick
from ..._core.matrices import with_intercept
from ..._core.model.blocks import Block, BlockChart, Parameter
from ..._core.model.bounds import Bound
from ..._core.model.component import Iterate
from ..._core.model.degeneracy import Solution
from ..._core.model.membership import Membership
from ..._core.newton import damped, limited_by_move, newton_step
from ..._core.numerics import IMPOSSIBLE, matmul, softmax_over_components
from ..._display import briefly
from ..._records.layout import Layout, terms_of
from ..._records.measures import Measures, Scaling
from ..._records.mixture import Data, Flag, Mixture, Params
from .design import Coefficients, Design, Extent, robust_design, undetermined


class Priors(NamedTuple):
    design: Design
    # Once the E-step is taken: each row's proportions, and their logs.
    shares: Annotated[Array, "g n"] | None = None
    logs: Annotated[Array, "g n"] | None = None


class LogitSums(NamedTuple):
    scores: Annotated[Array, "g 1+k"]
    pairs: Annotated[Array, "pairs 1+k 1+k"]


def _constant_odds(shares: Tensor, k: int) -> Tensor:
    return namespace(shares).log(shares + 1e-30)[..., None] * (np.arange(1 + k) == 0)


def _shares_and_logs(mixture: Mixture, design: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's proportions and their logs. The mean ones only say which components are masked."""
    odds, masked = matmul(cast(Tensor, mixture.membership), design), mixture.proportions == 0
    odds = namespace(odds).where(masked[:, None], IMPOSSIBLE, odds)
    shares, totals = softmax_over_components(odds)
    return shares, odds - totals


def _pair_weights(shares: Annotated[Tensor, "g n"]) -> Annotated[Tensor, "pairs n"]:
    """pi_i pi_h for i < h. All the logit's information is made of these, with no cancellation."""
    first, second = np.triu_indices(len(shares), 1)
    return shares[first] * shares[second]


def _information(sums: Annotated[Tensor, "pairs k k"], g: int) -> Annotated[Tensor, "gk gk"]:
    """The information, from each pair's sum of w_j pi_ij pi_hj z_j z_j'."""
    (first, second), k = np.triu_indices(g, 1), sums.shape[-1]
    xp, place = namespace(sums), np.full((g, g), len(first))
    place[first, second] = place[second, first] = np.arange(len(first))
    blocks = xp.concatenate([sums, xp.zeros((1, k, k), sums.dtype)])[place]
    own = np.eye(g, dtype=bool)[..., None, None]
    return xp.where(own, blocks.sum(1, keepdims=True), -blocks).swapaxes(1, 2).reshape(g * k, -1)


def logit_information(shares: Tensor, design: Tensor, weights: Tensor) -> Tensor:
    """What weighted rows with these proportions would tell if their components were known."""
    sums = matmul((_pair_weights(shares) * weights)[:, None] * design, design.T)
    return _information(sums, len(shares))


@dataclass(frozen=True, eq=False)
class LogOdds(Coefficients):
    """Component 0 is the reference, and has no free coefficients."""

    noise: bool = field(kw_only=True)

    labels = property(lambda self: self.terms)

    def owners(self, g: int) -> range:
        return range(1, g)

    def chart(self, centre: Array, unconstrained: bool, siblings: PyTree) -> BlockChart:
        return lambda free: centre.at[1:].add(free.reshape(centre[1:].shape))

    def rescaled(self, values: Tensor, scaling: Scaling, back: bool) -> Tensor:
        return super().rescaled(values - values[..., :1, :], scaling, back)

    def entries(self, g: int, compact: bool) -> Iterator[Parameter]:
        for i, (k, term) in product(self.owners(g), enumerate(self.terms)):
            yield Parameter("log odds", -1 if i == g - self.noise else i, term, (self.field, i, k))

    def read(self, params: Params, what: str) -> np.ndarray:
        """Without coefficients, every row starts with the mean proportions."""
        shares = params.proportions
        shares = np.r_[shares, max(1 - shares.sum(), 0.01)] if self.noise else shares
        constant = _constant_odds(shares, self.n_terms)
        return self.checked(getattr(params, self.field, constant), constant.shape, what)


@dataclass(frozen=True)
class Logit(Membership):
    def blocks(self, layout: Layout) -> tuple[Block, Block]:
        odds = LogOdds(
            "coefficient",
            "coefficients",
            places=self.terms,
            regressors=layout.covariates,
            noise=self.noise,
        )
        return replace(super().blocks(layout)[0], derived=True), odds

    def relabelled(self, mixture: Mixture, index: object) -> Mixture:
        new = pick(mixture, index)
        odds = cast(Array, new.membership)
        return new._replace(membership=odds - odds[..., :1, :])

    def start(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shares = super().start(shares)[0]
        return shares, _constant_odds(shares, len(self.terms))

    @np.errstate(divide="ignore", invalid="ignore")
    def _by_row(self, mixture: Mixture, values: Tensor) -> tuple[Tensor, Tensor]:
        """A row that lacks a covariate has the mean proportions."""
        design, mean = with_intercept(at_places(values, self.terms)), mixture.proportions[:, None]
        (shares, logs), xp = _shares_and_logs(mixture, design), namespace(mean, values)
        unknown = xp.isnan(design).any(0)
        return xp.where(unknown, mean, shares), xp.where(unknown, xp.log(mean), logs)

    def proportions(self, mixture: Mixture, values: Tensor) -> Tensor:
        return self._by_row(mixture, values)[0]

    def log_proportions(self, mixture: Mixture, values: Tensor) -> Tensor:
        return self._by_row(mixture, values)[1]

    def constants(self, measures: Measures, scaling: Scaling) -> Extent:
        return Extent.of(measures, scaling, len(self.terms))

    def features(self, values: Array) -> Priors:
        return Priors(Design.of(at_places(values, self.terms)))

    def log_priors(self, mixture: Mixture, features: PyTree) -> tuple[Array, Array, Priors]:
        design = cast(Priors, features).design
        shares, logs = _shares_and_logs(mixture, design.terms.by_column)
        return jnp.zeros_like(mixture.proportions), logs, Priors(design, shares, logs)

    def statistics(self, features: PyTree, responsibilities: Array, rows: Data) -> LogitSums | None:
        (design, shares, _), weights = cast(Priors, features), sum(responsibilities)
        if shares is None or len(shares) == 1:
            return None
        scores = design.sums(responsibilities - weights * shares)
        return LogitSums(scores, design.squares(_pair_weights(shares) * weights))

    def m_step(
        self,
        counts: Array,
        statistics: PyTree,
        previous: Iterate | None,
        constants: PyTree,
        equal: Flag,
    ) -> tuple[Array, Array]:
        """b + H^-1 sum_j w_j (tau_j - pi(z_j)) z_j, where H is the logit's information."""
        mean = super().m_step(counts, None, previous, None, equal)[0]
        g, k, shares = len(counts), len(self.terms), counts / counts.sum()
        if previous is None or statistics is None:
            # A partition may give the noise no rows, and EM would be slow to leave that.
            return mean, _constant_odds(jnp.maximum(shares, 0.1 / g), k)

        def gain(step: Array) -> Array:
            def of_rows(rows: Priors, tau: Array) -> Array:
                moves = matmul(step.reshape(g, -1), rows.design.terms.by_column)
                totals = softmax_over_components(moves + cast(Array, rows.logs))[1]
                return (tau * (moves - totals)).sum()

            return previous.sum_over_rows(of_rows)

        (scores, pairs), reach = cast(LogitSums, statistics), cast(Extent, constants).reach
        # The likelihood is flat along a common shift. This keeps the rows' mean log odds still.
        anchor = jnp.kron(jnp.outer(shares, counts), jnp.eye(1 + k, dtype=shares.dtype))
        information = damped(_information(pairs, g) + anchor, counts.sum())
        limit = limited_by_move(lambda step: (jnp.ptp(step.reshape(g, -1), 0) * reach).sum())
        step = newton_step(scores.ravel(), information, gain, limit)
        return mean, previous.components + step.reshape(g, -1)

    def information(self, mixture: Mixture, data: Data) -> Array:
        design = with_intercept(at_places(data.values, self.terms))
        return logit_information(self.proportions(mixture, data.values), design, data.weights)

    def bounds(self, fit: Solution) -> Iterator[Bound]:
        """Log odds are on a bound if the covariates separate the components."""
        yield from super().bounds(fit)
        g, k = len(fit.mixture.proportions), len(self.terms) + 1
        if g == 1:
            return
        rows, weights = map(np.concatenate, zip(*map(fit.members, range(g)), strict=True))
        design, origin = robust_design(at_places(rows.T, self.terms), fit.constants.membership)
        information = logit_information(self.proportions(fit.mixture, rows.T), design, weights)
        held, names = undetermined(information[k:, k:], origin), terms_of(fit.layout.covariates)
        if places := [f"component {i + 1} on {names[j]!r}" for i, j in np.argwhere(held)]:
            yield Bound(
                {"membership": np.pad(held, ((1, 0), (0, 0)))},
                "The covariates separate the components, so some log odds are infinite: those of "
                f"{briefly(places, separator='; ')}. The values shown are arbitrary, and standard "
                "errors treat them as fixed. Merge rare levels, or leave that covariate out.",
            )
