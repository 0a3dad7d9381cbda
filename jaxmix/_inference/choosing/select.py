"""Choose the number of components and the covariance model."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Unpack

from numpy.typing import ArrayLike

from ..._engine import workers
from ..._engine.distributed.processes import agree, together
from ..._errors import FitError, InputError, warn
from ..._families import code_for, covariance_codes, kinds_in
from ..._fitting.fitted import Fit
from ..._fitting.pipeline import concluded, placed_for, posed
from ..._fitting.sparse import needs_prior, with_prior
from ..._input.arrays import TableLike
from ..._input.options import FitOptions, checked_options
from ..._input.per_row.labels import Labels
from ..._input.posing import pose
from ..._input.problem import Problem, counted_rows, measure_units
from ..._input.samples import read_with_options
from ..._progress import Advance, Progress, tracking
from ..._records.measures import Measures
from ..._records.options import ADAPTIVE, Options, SpuriousRule
from ..._records.sample import Sample
from ..._search.batch import Setup
from ..._search.maxima import Ending
from ..._search.run import SUBSAMPLE_ROWS, search_problems
from ..._validation import one_of, whole
from ..common import require_independent_rows
from .criteria import CRITERIA
from .grid import Cell, Grid
from .likelihood_ratio import compare_sizes
from .selection import Selection

DEFAULT_STARTS = 12
TEST_REPLICATES = 199
# Cells share a program by padding g up to one of these, and masking the extra components.
SHARED_SIZES = (4, 10, 15, 20, 30)
# In rows times squared columns: up to the first, the smallest size does not repay its programs;
# beyond the second, the arithmetic that padding wastes outweighs compiling.
TINY_TABLE, PADDED_TABLE = 1 << 15, 1 << 21
# With fewer models than this, a program for each compiles faster than one for them all.
MODELS_WORTH_SHARING = 4


def _fit_apart(
    problems: dict[Cell, Problem], setup_for: Callable[[Problem], Setup], advance: Advance
) -> dict[Cell, Fit | FitError]:
    """Each cell from its own starts."""

    def search_cell(cell: Cell) -> Ending:
        return search_problems([problems[cell]], setup=setup_for(problems[cell]))[0]

    # Neighbours in this order need different programs, which therefore compile side by side.
    order = sorted(problems, key=lambda cell: (cell[0][::-1], cell[1] % 3))
    endings = zip(order, workers.spread(search_cell, order, lambda _: advance(1)), strict=True)
    return {cell: concluded(problems[cell], ending) for cell, ending in endings}


def _search_grid(
    sample: Sample,
    base: Options,
    codes: Sequence[str],
    sizes: Sequence[int],
    criterion: str,
    progress: Progress,
) -> Selection:
    simplest_model = covariance_codes(kinds_in(sample.layout.kinds)[0], 1)[0]
    measures = Measures(counted_rows(sample, base)[0])
    # What the simplest model refuses, they all would.
    pose(
        replace(sample, labels=None),
        replace(base, n_components=1, covariance=simplest_model, fixed=(), shared=()),
        None,
        measures,
    )
    products = len(measures.sample) * sample.layout.p**2
    pad, widths = products <= PADDED_TABLE, SHARED_SIZES[products <= TINY_TABLE :]
    pad &= not sample.layout.is_chain
    if base.init == ADAPTIVE:  # a batch has no subsamples, and a veto would count masked components
        pad &= len(measures.sample) <= 2 * SUBSAMPLE_ROWS and not isinstance(
            base.spurious, SpuriousRule
        )

    def pose_cell(cell: Cell) -> Problem | str:
        if cell[1] < len(sample.classes):
            return f"known_labels has {len(sample.classes)} classes."
        settings = replace(base, n_components=cell[1], covariance=cell[0])
        try:
            return posed(sample, settings, measures=measures)
        except InputError as error:
            return error.args[0]

    def setup_for(problem: Problem) -> Setup:
        g = problem.options.n_components
        slots = min(next((size for size in widths if size >= g), g), sizes[-1]) if pad else None
        return Setup(
            problem.options, sample.layout, slots=slots, shared=len(codes) >= MODELS_WORTH_SHARING
        )

    cells: dict[Cell, Problem | Fit | FitError | str]
    cells = {(code, g): pose_cell((code, g)) for code in codes for g in sizes}
    problems = {cell: problem for cell, problem in cells.items() if isinstance(problem, Problem)}
    if base.constrained and not problems:
        raise InputError(cells[codes[-1], sizes[-1]])
    measure_units(problems.values())
    # A larger mixture contains a smaller only if it may leave a component empty at no cost.
    across_sizes = base.proportions == "free" and not base.prior and base.method != "cem"
    across_sizes &= not any(own.name == "proportions" for own in base.fixed)
    adaptive, brief = base.init == ADAPTIVE and not sample.all_classified, set[Cell]()
    with placed_for(problems.values()), tracking(progress, len(problems), "searches") as advance:
        if adaptive:
            grid = Grid(problems, setup_for, criterion, across_sizes)
            cells |= grid.solve(advance)
            brief = grid.brief
        else:
            cells |= _fit_apart(problems, setup_for, advance)
    results = {cell: fit if isinstance(fit, Fit) else str(fit) for cell, fit in cells.items()}
    if not any(isinstance(result, Fit) for result in results.values()):
        simplest = next(iter(results.values()))
        raise FitError(f"No model could be fitted. The simplest failed thus: {simplest}")
    return Selection(results, criterion, across_sizes, brief)


def _add_tests(
    selection: Selection,
    sample: Sample,
    base: Options,
    codes: Sequence[str],
    most: int,
    progress: Progress,
) -> None:
    """The grid's fits had help from their neighbours. So each test fits the sample afresh, no
    harder than its replicates.
    """
    tests, untested = {}, {}
    for code, g in (cell for cell in selection.fits if cell[0] in codes and cell[1] > 1):
        try:
            if g <= len(sample.classes):
                raise InputError(f"known_labels has {g} classes.")
            options = replace(base, n_components=g - 1, covariance=code)
            tests[code, g] = compare_sizes(sample, options, most, True, progress)
        except (FitError, InputError) as error:
            untested[code, g] = str(error)
    selection.tests, selection._untested = tests, untested


@together()
def select(
    X: TableLike,
    components: int | Iterable[int] = range(1, 10),
    *,
    covariance: str | Iterable[str] = "all",
    criterion: str = "bic",
    test: bool | int = False,
    starts: int | None = None,
    init: str | None = None,
    known_labels: Labels | None = None,
    sample_weight: ArrayLike | None = None,
    progress: Progress = None,
    **options: Unpack[FitOptions],
) -> Selection:
    """Fit every number of components with every covariance model, and rank them.

    Args:
        components: The numbers of components to try.
        covariance: "all", or a list of models.
        criterion: "bic", "icl", "aic", "sabic", "caic" or "entropy".
        test: Add the p-value of each number of components against one fewer, from at most 199
            replicates or this many. Of "all" the models, only the best is tested.
        starts: A fixed number for each cell. By default each cell of a small grid gets the
            search of `fit`; in a large one, those far from the best get a brief search.
        **options: Those of `fit`.
    """
    one_of("criterion", criterion, CRITERIA)
    wanted = components if isinstance(components, Iterable) else [components]
    sizes = sorted({whole("The number of components", g) for g in wanted})
    given = {**options, "known_labels": known_labels, "sample_weight": sample_weight}
    sample, keywords = read_with_options(X, given, max(sizes, default=1))
    replicates = test and whole("test", TEST_REPLICATES if test is True else test, 9)
    if test:
        require_independent_rows(sample, "The likelihood-ratio test")
    kind, modelled = kinds_in(keywords["family"])[0], len(sample.layout.correlated)
    single = isinstance(covariance, str) or not isinstance(covariance, Iterable)
    names = [covariance] if single else covariance
    names = covariance_codes(kind, modelled) if single and covariance == "all" else names
    codes = list(dict.fromkeys(code_for(kind, name) for name in names))
    if not (sizes and codes):
        raise InputError("components and covariance must each name at least one choice.")
    if not isinstance(init, str | None):
        raise InputError("A given start suits only one cell. Give init a strategy's name.")
    if starts is None and (init or options.get("method") == "sem"):
        starts = DEFAULT_STARTS
    base = checked_options(sizes[-1], starts=starts, init=init, **keywords)
    agree("select", sample.identity, base, sizes, codes, criterion)
    selection = _search_grid(sample, base, codes, sizes, criterion, progress)
    if options.get("prior") is None and needs_prior(selection.best):
        base = with_prior(base)  # for every cell, so that they can be compared
        selection = _search_grid(sample, base, codes, sizes, criterion, progress)
    if replicates:
        models = [selection.best.covariance] if single else codes
        _add_tests(selection, sample, base, models, replicates, progress)
    for message in selection.best.warnings:
        warn(message)
    return selection
