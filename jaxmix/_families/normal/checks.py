"""Refuse data that no fit of the requested model could describe, and advise on the doubtful."""

from bisect import bisect
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ..._core.matrices import diagonal_of, in_form, is_diagonal, relative_to, symmetrised
from ..._core.model.support import Support
from ..._display import briefly, listed
from ..._errors import InputError
from ..._records.measures import Measures, Scaling
from ..._records.options import Options
from ..._records.patterns import distinct_patterns
from ..._records.resolution import are_whole, column_steps
from ..._records.sample import Sample
from .covariances.models import COVARIANCE_MODELS, CovarianceModel

# Variances, and sums of them, must stay within float64.
SD_LIMIT = 1e140
MOST_NAMED = 40
# Coarse answers vary little more than their rounding, without being collinear.
NEARLY_CONSTANT = 0.005


def _rows_needed(sample: Sample, options: Options) -> int:
    g, layout, family = options.n_components, sample.layout, COVARIANCE_MODELS[options.covariance]
    if options.prior or options.ridge is not None:
        return g
    if layout.means != "free":
        return g
    spare = 1 if family.diagonal else -(-layout.p // layout.e)
    if family.common:
        return g + spare
    return g * (1 + spare) if family.code in ("VVV", "EVV") else max(2 * g, g + spare)


def _shortage(sample: Sample, options: Options) -> tuple[int, int] | None:
    """The distinct rows and the rows needed, if there are too few."""
    g, needed = options.n_components, _rows_needed(sample, options)
    if options.ridge is not None and len(sample) >= needed:
        return None  # as in scikit-learn, components may then share a point
    distinct = sample.count_distinct(needed)
    if distinct < needed and options.floored:
        # Under the floor, copies count as rows, if the distinct ones leave anything to estimate.
        rows = sample.total if are_whole(sample.row_weights) else len(sample)
        least = g if COVARIANCE_MODELS[options.covariance].diagonal else max(g, sample.layout.p + 2)
        if rows >= needed and (distinct == g or distinct >= least):
            return None
    return (distinct, needed) if distinct < needed else None


def _cures_for_shortage(sample: Sample, options: Options) -> list[str]:
    """Only those that the rows would support."""
    models = {"tied": "EEE", "diag": "VVI"}
    cures = [
        f"covariance={name!r}"
        for name, code in models.items()
        if not _shortage(sample, replace(options, covariance=code))
    ]
    sizes = range(1, options.n_components)
    most = bisect(
        sizes, False, key=lambda g: bool(_shortage(sample, replace(options, n_components=g)))
    )
    return cures + ([f"at most {most} component{'s' * (most > 1)}"] if most > 0 else [])


def require_enough_rows(sample: Sample, options: Options) -> None:
    if shortage := _shortage(sample, options):
        cures = "".join(f"{cure}, or " for cure in _cures_for_shortage(sample, options))
        raise InputError(
            f"The data have only {shortage[0]} distinct rows, and {options.n_components} "
            f"components with {options.covariance} covariances in {sample.layout.p} columns need "
            f"at least {shortage[1]}. Use {cures}more rows."
        )


def _magnitude(measures: Measures) -> np.ndarray:
    return np.abs(measures.centre).reshape(-1, len(measures.sd)).max(0)


def require_varying_columns(measures: Measures) -> None:
    sample, layout = measures.sample, measures.sample.layout
    if layout.structured and layout.means != "constant" and not sample.present.any(0).all():
        place = layout.environments[np.argmin(sample.present.any(0))]
        raise InputError(f"No element has values in {place!r}. Leave it out.")
    constant = np.flatnonzero(measures.sd <= np.finfo(float).eps * _magnitude(measures))
    if constant.size:
        names = listed([layout.titles[j] for j in constant], MOST_NAMED)
        within = " within each environment" if layout.structured else ""
        if constant.size == 1:
            raise InputError(f"Column {names} is constant{within}. Leave it out.")
        raise InputError(f"Columns {names} are constant{within}. Leave them out.")
    for title, sd in zip(layout.titles, measures.sd, strict=True):
        if not 1 / SD_LIMIT < sd < SD_LIMIT:
            raise InputError(
                f"Column {title} is too {'small' if sd < 1 else 'large'} for its variance to be "
                "held in float64. Change its units."
            )


def require_independent_columns(measures: Measures) -> None:
    """Refuse a column that others determine to within the rounding of the input."""
    sample = measures.sample
    if sample.layout.missing:
        # A line through all the complete rows is enough to make the likelihood unbounded.
        whole = sample.take(np.flatnonzero(sample.missing_by_row == 0))
        complete = Measures(replace(whole, layout=replace(whole.layout, missing=())))
        if len(whole) > 3 * sample.layout.p + 20 and (np.ptp(whole.values, axis=0) > 0).all():
            require_independent_columns(complete)
        return
    noise = np.maximum(1e-12, sample.rounding * (1 + _magnitude(measures) / measures.sd))
    if np.linalg.eigvalsh(measures.correlation)[0] > max(1e-10, (noise**2).sum()):
        return
    # Correlations square the condition number, and would mistake distant clusters for a line.
    triangle = np.zeros((len(noise), len(noise)))
    for cells in measures.deviations(measures.sd * np.sqrt(sample.total_rows)):
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, cells]), mode="r"))
    titles, kept, dependent, sources = sample.layout.titles, [0], [], list[str]()
    for j in range(1, len(noise)):
        k = len(kept)
        slopes = np.abs(np.linalg.solve(triangle[:k, :k], triangle[:k, k]))
        if abs(triangle[k, k]) > noise[j] + slopes @ noise[kept]:
            kept.append(j)
            continue
        sources = sources or [titles[kept[i]] for i in np.flatnonzero(slopes > 1e-4 * slopes.max())]
        dependent.append(titles[j])
        if len(dependent) > MOST_NAMED:
            break
        triangle = np.asarray(np.linalg.qr(np.delete(triangle, k, 1), mode="r"))
    if dependent:
        more = ", ".join(dependent[1:MOST_NAMED]) + (
            " and more" if len(dependent) > MOST_NAMED else ""
        )
        others = f" The rest also determine {more}." if more else ""
        raise InputError(
            f"The columns are collinear: column {dependent[0]} is a linear function of "
            f"column{'s' * (len(sources) > 1)} {listed(sources)}.{others} Leave "
            f"{'those columns' if others else 'one of them'} out, or use covariance='diag'."
        )


def rounded_relation(measures: Measures) -> list[str]:
    """The columns of a combination that varies no more than their rounding would make it."""
    sample, (values, vectors) = measures.sample, np.linalg.eigh(measures.correlation)
    if (
        values[0] > NEARLY_CONSTANT
        or len(sample) < 3 * sample.layout.p + 20
        or not measures.sd.all()
    ):
        return []
    weights = np.abs(vectors[:, 0])
    rounding = ((weights * column_steps(sample) / measures.sd) ** 2).sum() / 12
    involved = (weights > 0.01 * weights.max()) & (values[0] < 2 * rounding)
    return [sample.layout.titles[j] for j in np.flatnonzero(involved)]


def unpaired_columns(sample: Sample) -> list[str]:
    """The pairs that no row has both of."""
    seen, titles = ~distinct_patterns(sample.values)[1], sample.layout.titles
    seen = seen if (sample.missing_by_row == 0).any() else seen[~seen.all(1)]
    together = seen.T.astype("f4") @ seen.astype("f4")
    return [f"{titles[r]} and {titles[s]}" for r, s in np.argwhere(np.triu(together == 0, 1))]


def checked_covariances(
    given: ArrayLike | None, g: int, p: int, what: str, compact: bool
) -> np.ndarray:
    """With one column, they may be a plain vector; and if `compact`, diagonals as (g, p, 1)."""
    covariances = np.array(np.nan if given is None else given, float)
    if p == 1 and covariances.size == g:
        covariances = covariances.reshape(g, 1, 1)
    if covariances.shape not in ((g, p, p), (g, p, 1 if compact else p)):
        raise InputError(
            f"The covariances of {what} must have shape {(g, p, p)}, not {covariances.shape}."
        )
    if not np.isfinite(covariances).all():
        raise InputError(f"{what} holds NaN or infinity. Give finite parameters.")
    if compact and np.count_nonzero(covariances) == np.count_nonzero(diagonal_of(covariances)):
        covariances = in_form(covariances, diagonal=True)
    for i, covariance in enumerate(covariances):
        with np.errstate(over="ignore"):
            variances = np.abs(diagonal_of(covariance)) + np.finfo(float).tiny
            scaled = np.clip(relative_to(covariance, variances), -2, 2)
        least = scaled.min() if is_diagonal(scaled) else np.linalg.eigvalsh(scaled)[0]
        if np.abs(scaled - symmetrised(scaled)).max() > 5e-7 or least <= 0:
            raise InputError(f"Covariance {i} of {what} must be symmetric and positive definite.")
    return symmetrised(covariances)


@dataclass(frozen=True)
class NormalSupport(Support):
    model: CovarianceModel

    def check_sample(self, measures: Measures, options: Options) -> None:
        require_enough_rows(measures.sample, options)
        if options.ridge is None:
            require_varying_columns(measures)
            if not self.model.diagonal:
                require_independent_columns(measures)

    def scaling(self, measures: Measures, options: Options) -> Scaling:
        sd, ridge = measures.sd, options.ridge
        scale = sd if ridge is None else np.hypot(sd, np.sqrt(ridge))
        if not self.model.unit_free:
            # Separate factors would change what "spherical" or "the same shape" means.
            scale = np.full_like(scale, scale.max() * np.sqrt(np.mean((scale / scale.max()) ** 2)))
        return Scaling(measures.centre, np.resize(scale, len(measures.centre)))

    def cures(self, measures: Measures, options: Options) -> list[str]:
        cures = []
        if not self.model.diagonal and np.linalg.eigvalsh(measures.correlation)[0] < 1e-9:
            cures.append("leaving out one of the nearly collinear columns")
        if not (options.ranked or options.floored):
            cures.append("the default for spurious, which bounds the variances")
        if not self.model.common:
            cures.append("a simpler covariance model such as 'tied'")
        return [
            *cures,
            "a stronger prior" if options.prior else "a prior on the covariances (prior=True)",
        ]

    def cautions(self, measures: Measures) -> list[str]:
        if self.model.diagonal:
            return []
        if not measures.sample.layout.missing:
            names = rounded_relation(measures)
            message = (
                f"Columns {briefly(names)} are collinear but for rounding: one is a linear "
                "function of the rest. The log-likelihood and BIC then mostly measure the "
                "rounding. Leave one of them out, or use covariance='diag'."
            )
            return [message] if names else []
        pairs = unpaired_columns(measures.sample)
        message = (
            f"No row has both of columns {briefly(pairs, separator='; or of ')}, so the data do "
            "not determine their covariance. The value shown is arbitrary, and so is any "
            "imputation that rests on it. Use covariance='diag', or leave one of them out."
        )
        return [message] if pairs else []
