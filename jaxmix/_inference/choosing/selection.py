"""Choose the number of components and the covariance model."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Unpack

from numpy.typing import ArrayLike

from ..._display import Displayable, Section, data_frame
from ..._engine import workers
from ..._engine.distributed.processes import agree, together
from ..._errors import FitError, InputError, warn
from ..._families import code_for, covariance_codes, kinds_in
from ..._fitting.pipeline import concluded, posed
from ..._input.arrays import TableLike
from ..._input.options import FitOptions, checked_options
from ..._input.per_row.labels import Labels
from ..._input.posing import pose
from ..._input.problem import Problem, counted_rows, share_units
from ..._input.samples import read_with_options
from ..._progress import Advance, Progress, tracking
from ..._records.measures import Measures
from ..._records.options import ADAPTIVE, Options, SpuriousRule
from ..._records.sample import Sample
from ..._result.estimate import model_of
from ..._result.fit import Fit
from ..._search.batch import Setup
from ..._search.maxima import Ending
from ..._search.run import SUBSAMPLE_ROWS, search_problems
from ..._validation import one_of, whole
from ..common import p_value_text, require_independent_rows
from .criteria import CRITERIA, rank, title
from .grid import BELOW, Cell, Grid, nesting
from .likelihood_ratio import LikelihoodRatioTest, compare_sizes

if TYPE_CHECKING:
    from pandas import DataFrame

DEFAULT_STARTS = 12
MOST_LEADERS, TEST_REPLICATES = 6, 199
MARKS = {
    "?": "a fit that did not converge",
    "!": "a fit that looks spurious, and is ranked last",
    "<": "a fit below a model nested in it: the table's note says why",
    "~": "a fit that had only a brief search: raise effort, or name fewer cells",
    "_": "a fit with a variance at its lower bound, on which its figure depends",
}
# Cells share a program by padding g up to one of these, and masking the extra components.
SHARED_SIZES = (4, 10, 15, 20, 30)
# With fewer models than this, a program for each compiles faster than one for them all.
MODELS_WORTH_SHARING = 4


def _smallest_share(fit: Fit) -> float:
    """Of the rows, by where they are allocated."""
    return float(fit.sizes.min() / fit.n_rows)


class Selection(Displayable):
    """A grid of fits. `fits` and `failures` are keyed by (covariance code, components)."""

    _brief: Collection[Cell] = ()  # these are absent from older pickles
    tests: Mapping[Cell, LikelihoodRatioTest] = MappingProxyType({})  # of one component fewer
    _untested: Mapping[Cell, str] | None = None  # why not; None unless tests were asked for

    def __init__(
        self,
        cells: dict[Cell, Fit | str],
        criterion: str,
        across_sizes: bool = False,
        brief: Collection[Cell] = (),
    ) -> None:
        self._brief = brief
        self.criterion, self._cells, self._across_sizes = criterion, cells, across_sizes
        self.fits = {cell: fit for cell, fit in cells.items() if isinstance(fit, Fit)}
        self.failures = {cell: reason for cell, reason in cells.items() if isinstance(reason, str)}
        self._ranking = sorted(self.fits.values(), key=lambda fit: rank(fit, criterion))
        self.best = self._ranking[0]

    @cached_property
    def _below(self) -> dict[Cell, Cell]:
        """The cells that lie below a model nested in them, each with the highest such."""
        sound = {cell: fit for cell, fit in self.fits.items() if not model_of(fit).doubtful}
        below = {}
        for cell, nested in nesting(list(self.fits), self._across_sizes).items():
            heights = {other: sound[other].objective for other in nested if other in sound}
            if heights and max(heights.values()) > self.fits[cell].objective + BELOW:
                below[cell] = max(heights, key=heights.__getitem__)
        return below

    @cached_property
    def _floored(self) -> set[Cell]:
        bounds = {cell: getattr(model_of(fit), "bounds", None) for cell, fit in self.fits.items()}
        return {
            cell
            for cell, each in bounds.items()
            if each and each.floored and model_of(self.fits[cell]).options.floored
        }

    @property
    def _at_edge(self) -> bool:
        """Whether the best has the most components tried, or the fewest where fewer could be."""
        sizes, g = {g for _, g in self._cells}, self.best.n_components
        return len(sizes) > 1 and (
            g == max(sizes) or g == min(sizes) > max(1, len(self.best.classes or ()))
        )

    def _edge_note(self) -> str:
        g = self.best.n_components
        most, more = (
            ("most", "more") if g == max(g for _, g in self._cells) else ("fewest", "fewer")
        )
        return f"The best lies at the grid's edge: {g} is the {most} components tried. Try {more}."

    def _note(self, cell: Cell) -> str:
        fit, notes = self.fits[cell], []
        if model_of(fit).doubtful:
            notes.append("Every maximum found looks spurious, so this cell is ranked last.")
        if cell in self._below:
            code, g = self._below[cell]
            higher = any(m.objective >= self.fits[code, g].objective - BELOW for m in fit.maxima)
            why = (
                "all that was found above it is spurious" if higher else "no start reached so high"
            )
            notes.append(f"It lies below {code} with {g}, which is nested in it: {why}.")
        notes += ["It had only a brief search."] * (cell in self._brief)
        notes += ["A variance rests on its lower bound."] * (cell in self._floored)
        notes += [
            f"Not tested: {why}" for own, why in (self._untested or {}).items() if own == cell
        ]
        return " ".join(notes)

    def _records(self) -> list[dict[str, object]]:
        figures = ("log_likelihood", "n_parameters", *CRITERIA[:3])
        records = []
        for (code, g), fit in self._cells.items():
            record: dict[str, object] = {"covariance": code, "n_components": g}
            if isinstance(fit, Fit):
                record |= {name: getattr(fit, name) for name in figures}
                record |= {"hits": model_of(fit).findings.chosen.hits, "status": fit.status}
                record |= {"reason": "", "note": self._note((code, g))}
                record |= {name: getattr(fit, name) for name in CRITERIA[3:]}
                record["smallest_share"] = _smallest_share(fit)
            else:
                record |= dict.fromkeys(figures) | {"hits": 0, "status": "failed", "reason": fit}
                record |= {"note": ""} | dict.fromkeys([*CRITERIA[3:], "smallest_share"])
            if self._untested is not None:
                record["p_value"] = self.tests[code, g].p_value if (code, g) in self.tests else None
            records.append(record)
        return records

    @cached_property
    def table(self) -> "DataFrame":
        """A pandas frame with a row for each cell. Failed cells have a reason and no figures."""
        return data_frame(self._records())

    def to_frame(self) -> "DataFrame":
        return self.table

    def _figures(self, title_of_table: str, fits: Sequence[Fit], tested: bool = False) -> Section:
        rows = [
            [fit.covariance, fit.n_components, f"{fit.log_likelihood:.2f}", fit.n_parameters]
            + [f"{getattr(fit, name):.{3 if name == 'entropy' else 1}f}" for name in CRITERIA]
            + [f"{_smallest_share(fit):.1%}"]
            for fit in fits
        ]
        headers = ["model", "g", "log L", "q", *(title(name)[0] for name in CRITERIA), "smallest"]
        if not tested:
            return Section(title_of_table, headers, rows)
        for row, fit in zip(rows, fits, strict=True):
            test = self.tests.get((fit.covariance, fit.n_components))
            row.append(test and p_value_text(test.p_value, len(test.replicates)))
        notes = ["p is that of the bootstrap likelihood-ratio test of g - 1 components against g."]
        notes += [
            f"{code} with {g} was not tested: {why}"
            for (code, g), why in (self._untested or {}).items()
        ]
        return Section(title_of_table, [*headers, "p"], rows, notes)

    def _leaders(self) -> Section:
        if self._untested is None:
            return self._figures("The best models", self._ranking[:MOST_LEADERS])
        codes = {code for code, _ in (*self.tests, *self._untested)} or {self.best.covariance}
        fits = [fit for (code, _), fit in self.fits.items() if code in codes]
        return self._figures("The number of components", fits, tested=True)

    def _sections(self) -> list[Section]:
        codes, sizes = (list(dict.fromkeys(axis)) for axis in zip(*self._cells, strict=True))
        digits = 3 if self.criterion == "entropy" else 1

        def marks(cell: Cell) -> list[str]:
            fit = self.fits[cell]
            holds = (
                not fit.converged,
                model_of(fit).doubtful,
                cell in self._below,
                cell in self._brief,
                cell in self._floored,
            )
            return [mark for mark, held in zip(MARKS, holds, strict=True) if held]

        def entry(cell: Cell) -> str | None:
            fit = self.fits.get(cell)
            if fit is None:
                return None
            return f"{getattr(fit, self.criterion):.{digits}f}" + "".join(marks(cell))

        grid = [[code, *(entry((code, g)) for g in sizes)] for code in codes]
        top = (
            f"{f.covariance} with {f.n_components} ({getattr(f, self.criterion):.2f})"
            for f in self._ranking[:3]
        )
        notes = [f"Best first: {'; '.join(top)}.", *[self._edge_note()] * self._at_edge]
        used = {mark for cell in self.fits for mark in marks(cell)}
        notes += [f"{mark} marks {meaning}." for mark, meaning in MARKS.items() if mark in used]
        heading = "{} by model and components ({})".format(*title(self.criterion))
        sections = [Section(heading, ["model", *map(str, sizes)], grid, notes), self._leaders()]
        reasons = [
            f"{code} with {g}: {why.split('. ')[0]}." for (code, g), why in self.failures.items()
        ]
        return sections + ([Section("Failed cells", notes=reasons)] if reasons else [])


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
    sample, keywords = read_with_options(
        X, options, max(sizes, default=1), known_labels, sample_weight
    )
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
    measures = Measures(counted_rows(sample, base)[0])
    # What the simplest model refuses, they all would.
    pose(
        replace(sample, labels=None),
        replace(base, n_components=1, covariance=covariance_codes(kind, 1)[0]),
        None,
        measures,
    )
    # Padding wastes arithmetic, which outweighs compiling once n is large.
    pad = len(measures.sample) * sample.layout.p**2 <= 1 << 21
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
            return str(error)

    def setup_for(problem: Problem) -> Setup:
        g = problem.options.n_components
        slots = (
            min(next((size for size in SHARED_SIZES if size >= g), g), sizes[-1]) if pad else None
        )
        return Setup(
            problem.options, sample.layout, slots=slots, shared=len(codes) >= MODELS_WORTH_SHARING
        )

    cells: dict[Cell, Problem | Fit | FitError | str]
    cells = {(code, g): pose_cell((code, g)) for code in codes for g in sizes}
    problems = {cell: problem for cell, problem in cells.items() if isinstance(problem, Problem)}
    share_units(problems.values())
    # A larger mixture contains a smaller only if it may leave a component empty at no cost.
    across_sizes = base.proportions == "free" and not base.prior and base.method != "cem"
    adaptive, brief = base.init == ADAPTIVE and not sample.all_classified, set[Cell]()
    with tracking(progress, len(problems), "searches") as advance:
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
    selection = Selection(results, criterion, across_sizes, brief)
    if replicates:
        models = [selection.best.covariance] if single else codes
        _add_tests(selection, sample, base, models, replicates, progress)
    for message in selection.best.warnings:
        warn(message)
    return selection
