"""What the inference functions share: intervals, and laying out a fit's parameters."""

from collections.abc import Iterable, Iterator, Mapping
from statistics import NormalDist
from typing import TYPE_CHECKING, Generic, NamedTuple, cast

import jax
import numpy as np

from .._arrays import Tree
from .._core.matrices import diagonal_of, in_form
from .._display import Section, data_frame, with_error
from .._engine.distributed.processes import agree, from_the_first
from .._errors import InputError, warn
from .._fitting.fitted import Fit
from .._records.mixture import Mixture, Params
from .._records.resolution import are_whole
from .._records.sample import Sample
from .._result.estimate import model_of, training_of
from .._result.identification import has_singular_information
from .._result.model import Training
from .._validation import fraction

if TYPE_CHECKING:
    from pandas import DataFrame


def agree_on(fit: Fit, what: str, *settings: object) -> None:
    """Check that every process of a cluster is about to do the same with the same fit."""
    training = training_of(fit, sharded=True)
    if jax.process_count() == 1:
        return agree(what)
    # Unlike processors may round the same parameters differently.
    mine = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(training.centre)])
    agree(what, training.problem.identity[:-1], settings)
    agree(what, np.allclose(mine, from_the_first(mine.copy), rtol=1e-9, atol=1e-9))


def leading_errors(fit: Fit, errors: Params | Mixture) -> np.ndarray:
    """The errors by which two methods are compared: the means', or else every parameter's."""
    if fit.means is not None:
        return errors.means[: fit.n_components].ravel()
    params = model_of(fit).family.table.to_params(errors) if isinstance(errors, Mixture) else errors
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(params)])


def warn_if_unidentified(fit: Fit) -> None:
    if has_singular_information(training_of(fit)):
        warn(
            "The model is not identified, so the refits stay wherever they start along a ridge, "
            "and their spread is no standard error. Use fewer components, or more columns."
        )


def warn_if_fractional(training: Training) -> None:
    sample = training.problem.sample
    if not (sample.survey or sample.weights is None or are_whole(sample.weights)):
        warn(
            "sample_weight is taken for counts of rows, and some weights are not whole. If they "
            "are sampling weights, these errors and tests are wrong: give them to jm.Survey."
        )


def require_independent_rows(sample: Sample, what: str) -> None:
    if sample.survey:
        raise InputError(
            f"{what} assumes independent rows, and these are a survey's. Use jm.standard_errors, "
            "jm.intervals, jm.bootstrap or jm.goodness_of_fit, and compare models by BIC. Those "
            "all follow the design."
        )


def information_in_clusters(fit: Fit, errors: Mixture) -> tuple[float, float]:
    """The least share of a proportion's information that survives the overlap; and the fewest
    rows that a cluster is then worth, for each of its parameters.
    """
    shares, sds = fit.proportions, errors.proportions[: fit.n_components]
    if fit.n_components == 1:
        return 1.0, np.inf
    if fit.transitions is not None:  # whose first proportions say nothing of the later waves
        shares = np.maximum(fit.sizes / fit.sizes.sum(), 1e-9)
        kept = cast(float, fit.entropy)
        return kept, kept * shares.min() * fit.n_rows * fit.n_components / fit.n_parameters
    free = training_of(fit).problem.chart.free_proportions and sds.all()
    kept = shares * (1 - shares) / fit.n_units / sds**2 if free else 0 * shares + (fit.entropy or 0)
    return kept.min(), (kept * shares).min() * fit.n_units * fit.n_components / fit.n_parameters


def unlike_plain_normal(fit: Fit) -> str | None:
    """What keeps a fit from being one of normal clusters alone to complete rows, in words."""
    options, kinds = model_of(fit).options, model_of(fit).layout.kinds
    if options.family != "normal":
        return f"{' and '.join(sorted({kind.label for kind in kinds}))} components"
    if fit.n_subjects:
        return "subjects with several rows"
    if options.constrained:
        return "fixed or shared parameters"
    if fit.covariates or fit.predictors:
        return "predictors" if fit.predictors else "covariates"
    return "noise" if options.noise else "missing cells" if fit.n_missing else None


class Interval(NamedTuple, Generic[Tree]):
    low: Tree
    high: Tree


def normal_quantile(level: float) -> float:
    return NormalDist().inv_cdf((1 + fraction("level", level)) / 2)


def student_quantile(df: int | None, level: float) -> float:
    if df is None:
        return normal_quantile(level)
    from scipy.special import stdtrit

    return float(stdtrit(df, (1 + fraction("level", level)) / 2))


def design_quantile(sample: Sample, level: float) -> float:
    """Student's, on a survey's degrees of freedom; and otherwise the normal one."""
    return student_quantile(sample.design_df, level)


def normal_cdf(z: np.ndarray) -> np.ndarray:
    from scipy.special import ndtr

    return ndtr(z)


def simulated_p_value(observed: np.ndarray | float, replicates: np.ndarray) -> np.ndarray:
    """Replicates lie on the first axis. The data count as one of them, so it is never zero."""
    return (1 + (replicates >= observed).sum(0)) / (1 + len(replicates))


def p_value_text(p_value: float, n_replicates: int) -> str:
    """The p-value in words.

    If no replicate is as extreme as the data, it is only an upper bound.
    """
    return f"{'at most ' * (p_value * (n_replicates + 1) < 1.5)}{p_value:.3g}"


def p_value_error(p_value: float, n_replicates: int) -> float:
    return float(np.sqrt(p_value * (1 - p_value) / n_replicates))


def parameter_frame(fit: Fit, columns: Mapping[str, Params | None]) -> "DataFrame":
    """A row for each distinct parameter."""
    model, sources = model_of(fit), (fit.params, *columns.values())
    names = model.origins if fit.names else [*range(fit.n_components), -1]
    rows = [
        [
            own.kind,
            names[own.component],
            own.label,
            *(np.asarray(own.of(each)).item() for each in sources),
        ]
        for own in model.entries()
    ]
    return data_frame(rows, ["parameter", "component", "column", "estimate", *columns])


def shown_parameters(
    fit: Fit, columns: Iterable[Params | Mixture | None], variances: bool = False
) -> Iterator[tuple]:
    """((name, component), estimate, *columns), for all but the covariances, or all but those off
    the diagonal.
    """
    model = model_of(fit)

    def diagonal(each: Params | Mixture | None) -> Params | None:
        params = (
            model.family.table.to_params(each, compact=True) if isinstance(each, Mixture) else each
        )
        if params is None or params.covariances is None:
            return params
        return params._replace(covariances=in_form(params.covariances, diagonal=True))

    # The mean of a pile of zeros comes back from working units with a rounding error.
    means, least = model.mixture.means, diagonal_of(model.moments.spreads).min(1)
    means = np.where(means**2 < 1e-18 * np.resize(least, len(means))[:, None], 0, means)
    tidied = model.mixture.with_means(means)
    sources = [diagonal(each) for each in (tidied, *columns)]
    for parameter in model.entries(compact=True):
        kind, i, column = parameter[:3]
        if parameter.field == "covariances" and not variances:
            continue
        figures = list(map(parameter.of, sources))
        if parameter.field in (
            "probabilities",
            "transitions",
        ):  # zero comes back as a vanishing number
            figures = [each and round(each, 9) for each in figures]
        yield (f"{kind} {column}".strip(), model.origins[i]), *figures


def errors_section(
    fit: Fit, errors: Mapping[str, Params | Mixture | None], notes: tuple[str, ...] = ()
) -> Section:
    """The proportions and means beside their standard errors."""
    rows = []
    for name, value, *others in shown_parameters(fit, errors.values()):
        least = min((error for error in others if error), default=abs(value))
        shown = [None if error is None else f"{error:#.4g}" for error in others]
        rows.append([*name, with_error(value, least), *shown])
    headers = ["parameter", "component", "estimate", *(name.replace("_", " ") for name in errors)]
    if any(f"{0:#.4g}" in row[3:] for row in rows if row[0] != "proportion"):
        notes = ("An error of zero marks a parameter that is fixed, or on the boundary.", *notes)
    return Section("Standard errors", headers, rows, notes)
