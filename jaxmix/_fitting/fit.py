"""The public functions that fit one data set."""

from collections.abc import Sequence
from typing import Unpack, cast

from numpy.typing import ArrayLike

from .._engine.distributed.processes import together
from .._errors import InputError, warn
from .._files import Content
from .._input.arrays import TableLike
from .._input.options import AllOptions, FixedValues, Start, checked_options
from .._input.per_row.denominators import Sizes
from .._input.per_row.labels import Labels
from .._input.per_row.matching import matched
from .._input.per_row.regressors import REGRESSOR_OPTIONS, References, Regressors
from .._input.per_row.subjects import PANEL_OPTIONS, Column, Random
from .._input.per_row.survey import Survey
from .._input.samples import annotated, read_with_options
from .._input.structured import from_array, from_long_table
from .._input.tables import FamilyChoice
from .._progress import Progress
from .._records.options import DEFAULT_MAX_ITER, DEFAULT_TOL, EVIDENCE, Choice
from .._records.sample import Sample
from .._validation import one_of, whole
from .fitted import Fit
from .pipeline import fit_problem, posed
from .sparse import needs_prior, with_prior


def _fit_sample(
    sample: Sample, n_components: int, *, progress: Progress = None, **keywords: object
) -> Fit:
    options = checked_options(n_components, **keywords)
    result = fit_problem(posed(sample, options, keywords.get("init")), progress)
    if keywords.get("prior") is None and needs_prior(result):
        result = fit_problem(posed(sample, with_prior(options)), progress)
    for message in result.warnings:
        warn(message)
    return result


def _fit_structured(
    sample: Sample,
    n_components: int,
    *,
    known_labels: Labels | None = None,
    sample_weight: ArrayLike | None = None,
    survey: Survey | None = None,
    progress: Progress = None,
    **keywords: object,
) -> Fit:
    g = whole("The number of components", n_components)
    if any(keywords.pop(what, None) is not None for what in REGRESSOR_OPTIONS):
        raise InputError(
            "Structured data cannot have covariates or predictors. Fit without them, and then use "
            "jm.relate(fit, covariates=...)."
        )
    if any(keywords.pop(what, None) not in (None, False) for what in PANEL_OPTIONS):
        raise InputError("Structured data have their own elements. For a panel, use jm.fit.")
    given = {"known_labels": known_labels, "sample_weight": sample_weight, "survey": survey}
    sample = annotated(sample, g, **cast(Content, matched(given, sample.row_names)))
    return _fit_sample(sample, g, progress=progress, **keywords)


@together()
def fit(
    X: TableLike,
    n_components: int,
    *,
    family: FamilyChoice = "normal",
    df: float | str | None = None,
    noise: bool | float = False,
    missing: str = "fit",
    exposure: Sizes = None,
    trials: Sizes = None,
    covariates: Regressors = None,
    predictors: Regressors = None,
    reference: References = None,
    associations: Sequence[tuple[str | int, str | int]] | None = None,
    subject: Column = None,
    time: Column = None,
    random: Random = None,
    transitions: bool | str = False,
    covariance: str = "full",
    proportions: str = "free",
    fixed: FixedValues | None = None,
    shared: Sequence[str | int] | str | None = None,
    method: str = "em",
    starts: int | None = None,
    init: Start = None,
    effort: float = 1.0,
    known_labels: Labels | None = None,
    sampling: str = "mixture",
    sample_weight: ArrayLike | None = None,
    survey: Survey | None = None,
    prior: bool | float | None = None,
    spurious: Choice = EVIDENCE,
    seed: int = 0,
    tol: float = DEFAULT_TOL,
    max_iter: int = DEFAULT_MAX_ITER,
    accelerate: bool = True,
    dtype: str = "float64",
    progress: Progress = None,
) -> Fit:
    """Fit a mixture, and choose among the maxima that a search finds.

    Args:
        X: Rows by columns, as an array, a list, a pandas or polars frame or an Arrow table. 1-D
            means one column. Or a `jax.Array` whose rows are sharded between processes.
        n_components: The number of components, g, not counting any noise.
        family: "normal", "t", "poisson", "binomial", "exponential", "multinomial",
            "categorical", "ordinal", "gamma", "lognormal", "beta", "negative_binomial",
            "zero_inflated_poisson", a `Distribution` or a NumPyro distribution class. Or one for
            each column: a list, or a dict that may omit normal ones.
        df: For t components: a number, "each" to estimate one for each, or None for one in common.
        noise: True adds a uniform component, in a box around the data. A number is its volume.
        missing: "fit" uses the cells that each row has; "refuse" raises InputError for a gap.
        exposure, trials: What Poisson or negative binomial counts, and binomial ones, are out of: a
            number, an entry for each row, the name of a column of X, or a dict of those by column.
        covariates: What the proportions depend on, by a multinomial logit: names of columns of X,
            or a table of their own. Text becomes indicators. A row that lacks one is left out.
        predictors: Given likewise. Each component is then a regression of the other columns on
            them, which act on each family's location through its link.
        reference: The reference level of some covariates or predictors, by name. By default it
            is the first, in the declared order or else the sorted one.
        associations: Pairs of categorical or ordinal items that depend on each other within a
            component. All the components share each pair's odds ratios.
        subject: Whose each row of a long table is: the name of a column of X, or an entry for each
            row. All of a subject's rows then share a component, unless there are transitions.
        time: Given likewise, as numbers or dates. It puts a subject's rows in order, and shows
            which waves it missed. Without it, they are consecutive waves in the table's order.
        random: True gives each subject a normal intercept of its own, about its component's line.
            The names of predictors give it those slopes too. Under covariance="tied", the
            components share the covariance of these and the residual variance.
        transitions: True lets subjects move between the components, by a hidden Markov chain.
            "varying" gives each step its own matrix.
        covariance: "full", "tied", "diag", "spherical", or a code from "EII" to "VVV".
        proportions: "free" or "equal".
        fixed: Values that are not estimated, by the name of the fit's attribute: "proportions",
            "means", "variances", "covariances", "probabilities", "slopes", or a density's
            parameter. Each has that attribute's shape, with NaN for a free entry. Components
            beyond its last row are free, and one number fixes every entry.
        shared: What is the same in every component: a density's parameter, a predictor's slopes,
            "intercept", or a column's whole distribution.
        method: "em", "cem" (classification EM) or "sem" (stochastic EM, finished by EM).
        starts: A fixed number of independent starts. Without this or `init`, the search adapts:
            it races strong starts, and improves the best by moves until none helps.
        init: A strategy for 200 starts, or fewer for large problems: "mixed", "kmeans++",
            "random", "partition", "short", "ward" or "hybrid". Or one start: a partition of the
            rows, or a `Params`.
        effort: How hard the default search tries: 10 is about ten times as hard. At any effort it
            goes on by itself, within a budget, while it is unsure of its best maximum.
        known_labels: A label for each row; -1 or None marks an unclassified row. Or the name
            of a column of X.
        sampling: "separate" if the classified rows say nothing about the proportions.
        sample_weight: Frequencies: a weight of 3 is the row three times over. Or the name of a
            column of X.
        survey: Sampling weights, primary units and strata. The fit is then by pseudo-maximum
            likelihood, and its errors and intervals follow the design.
        prior: The strength, in rows, of a prior on each covariance. True means 1. By default
            there is none, unless gaps leave the default search a covariance that is ill determined.
        spurious: How to choose among maxima. "evidence" ranks them; a `SpuriousRule` takes the
            highest that it does not flag; None takes the highest.
        seed: The same seed gives the same starts.
        tol: Stop when a step gains no more log-likelihood than this for each row.
        max_iter: The most steps for each start.
        accelerate: False runs plain EM.
        dtype: "float32" searches in single precision, and finishes in float64.
        progress: None shows a bar on a terminal for long work. Or True, False, or a function
            of (done, total).

    Raises:
        InputError: The data or an option cannot be used.
        FitError: No start gave a usable fit.
    """
    keywords = dict(locals())
    del keywords["X"], keywords["n_components"]
    sample, keywords = read_with_options(X, keywords, n_components, sharded=True)
    return _fit_sample(sample, n_components, **keywords)


@together()
def fit_three_way(
    data: TableLike,
    n_components: int,
    *,
    element: str | None = None,
    environment: str | None = None,
    columns: Sequence[str] | None = None,
    covariance: str = "full",
    **options: Unpack[AllOptions],
) -> Fit:
    """Cluster elements whose attributes were measured in several environments.

    In group i, an element's attributes in environment k are N(means[i, k], covariances[i]),
    independently across environments (Basford 1986).

    Args:
        data: An array (elements, environments, attributes) with NaN in absent cells, or a long
            table with a row for each element and environment.
        n_components: The number of groups.
        element, environment: The long table's columns that name them.
        columns: The attributes; by default, all the other columns.
        **options: Those of `fit`. Labels, weights and partitions have an entry for each element.
    """
    if element is None and environment is None:
        sample = from_array(data, "free", columns)
    elif element is None or environment is None:
        raise InputError("A long table needs both element= and environment= named.")
    else:
        sample = from_long_table(data, (element, environment), columns, "free")
    return _fit_structured(sample, n_components, covariance=covariance, **options)


@together()
def fit_treatments(
    data: TableLike,
    n_components: int,
    *,
    design: str | None = None,
    treatment: str | None = None,
    block: str | None = None,
    columns: Sequence[str] | None = None,
    covariance: str = "tied",
    **options: Unpack[AllOptions],
) -> Fit:
    """Cluster treatments from their plot values: group mean + block effect + normal error.

    Args:
        data: An array (treatments, blocks) or (treatments, blocks, attributes) with NaN for lost
            plots, or a long table with a row for each plot.
        n_components: The number of groups.
        design: "blocks" for randomised complete blocks, or "one_way" for replicates with no block
            effects. The default is "blocks", unless a long table names no block column.
        treatment, block: The long table's columns that name them.
        columns: The measured values; by default, all the other columns.
        covariance: By default, the groups share one error variance.
        **options: Those of `fit`.
    """
    unblocked = treatment is not None and block is None
    design = one_of(
        "design", design or ("one_way" if unblocked else "blocks"), ("blocks", "one_way")
    )
    means = "additive" if design == "blocks" else "constant"
    if treatment is None and block is None:
        sample = from_array(data, means, columns)
    elif treatment is None or (unblocked and design == "blocks"):
        raise InputError("A long table of blocks needs both treatment= and block= named.")
    else:
        keys = (treatment,) if block is None else (treatment, block)
        sample = from_long_table(data, keys, columns, means)
    return _fit_structured(sample, n_components, covariance=covariance, **options)
