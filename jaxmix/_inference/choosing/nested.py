"""The likelihood-ratio test of two nested models with the same number of components."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, cast

import numpy as np

from ..._display import Displayable, Section, data_frame
from ..._engine.distributed.processes import together
from ..._errors import FitError, InputError, warn
from ..._fitting.fitted import Fit
from ..._result.estimate import training_of
from ..._result.identification import has_singular_information
from ..information.estimates import DEFAULT_DRAWS, Estimator, require_root
from .nesting import edges, require_nested, require_same_rows

if TYPE_CHECKING:
    from pandas import DataFrame

# The full model may fall short of the restricted one by this much log-likelihood, from rounding.
SHORTFALL = 1e-3
MOST_ROWS = 20_000


@dataclass(frozen=True, repr=False)
class NestedTest(Displayable):
    """`statistic` is twice the gain in log-likelihood, over the `design_effect` of any survey."""

    statistic: float
    df: int
    p_value: float
    design_effect: float = 1.0
    regular: bool = True  # False if chi-squared is not the statistic's distribution
    warnings: tuple[str, ...] = ()

    def _row(self) -> dict[str, float]:
        names = (
            "statistic",
            "df",
            "p_value",
            *(["design_effect"] if self.design_effect != 1 else []),
        )
        return {name: getattr(self, name) for name in names}

    def to_frame(self) -> "DataFrame":
        return data_frame([self._row()])

    def _sections(self) -> list[Section]:
        row = self._row()
        return [
            Section("Test of the restricted model", list(row), [list(row.values())], self.warnings)
        ]


def _design_effects(restricted: Fit, full: Fit) -> Annotated[np.ndarray, "df"]:
    """The statistic is a sum of chi-squared variables with these weights (Rao and Scott 1984).

    They are the design effects of the directions that the restricted model holds still. It can move
    along those combinations of the full model's scores that best give its own.
    """
    estimator, training = Estimator(full, DEFAULT_DRAWS, 0), training_of(full)
    # In these coordinates, the inverse of the Hessian is the identity.
    root, spread = estimator.estimate("hessian")._root, estimator.design()._root
    some = np.s_[:: 1 if training.layout.panel else -(-len(training.problem.counted) // MOST_ROWS)]
    weights = np.sqrt(training.problem.counted.row_weights[some])[:, None]
    scores = [
        weights * each.scores(each.problem.counted.values[some]) @ basis
        for each, basis in (
            (training, root),
            (
                training_of(restricted),
                Estimator(restricted, DEFAULT_DRAWS, 0).estimate("hessian")._root,
            ),
        )
    ]
    within = np.linalg.lstsq(*scores)[0]
    held = np.linalg.svd(within)[0][:, min(within.shape[1], len(within) - 1) :]
    return np.linalg.svd(held.T @ np.linalg.lstsq(root, spread)[0], compute_uv=False) ** 2


@together()
def nested_test(restricted: Fit, full: Fit) -> NestedTest:
    """Test a model against a larger one that contains it, on the same rows and with the same g.

    The statistic is referred to chi-squared. A survey's is divided by its design effect, and
    referred to F on the design's degrees of freedom (Thomas and Rao 1987).
    """
    from scipy.special import chdtrc, fdtrc

    trainings = training_of(restricted), training_of(full)
    if restricted.n_components != full.n_components:
        raise InputError(
            "The fits have different numbers of components, for which the statistic is not "
            "chi-squared. Use jm.likelihood_ratio_test."
        )
    require_same_rows(*(each.problem.sample for each in trainings))
    for fit in (restricted, full):
        if training_of(fit).options.prior:
            raise InputError(
                "A fit with a prior is not a maximum of the likelihood. Fit both with prior=False."
            )
        require_root(fit)
    require_nested(restricted, full)
    if (gain := full.log_likelihood - restricted.log_likelihood) < -SHORTFALL:
        raise FitError(
            f"The full model's log-likelihood is {-gain:.3g} below the restricted one's, so it "
            "missed its maximum or does not contain the other. Fit it with init=restricted.labels."
        )
    statistic, df, effect = 2 * max(gain, 0.0), full.n_parameters - restricted.n_parameters, 1.0
    p_value, sample = chdtrc(df, statistic), trainings[1].problem.sample
    if sample.survey:
        effects = _design_effects(restricted, full)
        effect, even = float(effects.mean()), effects.sum() ** 2 / (effects**2).sum()
        statistic /= effect
        p_value = fdtrc(even, even * cast(int, sample.design_df), statistic / df)
    warnings = [
        f"Chi-squared is not the statistic's distribution here, because {reason}. The p-value is "
        "usually too large: with one parameter on its boundary, it is twice the right one."
        for reason in edges(restricted, full)
    ]
    if any(map(has_singular_information, trainings)):
        warnings.append(
            "Chi-squared is not the statistic's distribution here, because a model is not "
            "identified. Use fewer components."
        )
    for message in warnings:
        warn(message)
    return NestedTest(statistic, df, float(p_value), effect, not warnings, tuple(warnings))
