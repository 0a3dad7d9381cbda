"""Choose the number of components and the covariance model."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from numbers import Integral
from typing import Any

from .._display import Displayable, Section, data_frame
from .._engine import workers
from .._errors import FitError, FitWarning, InputError
from .._fitting.batch import Setup
from .._fitting.checks import require_varying_columns
from .._fitting.options import checked_options
from .._fitting.pipeline import pose, solve_problems
from .._fitting.result import Fit
from .._fitting.sample import annotated, read_sample
from .._fitting.scaling import measure
from .._progress import Progress, tracking
from .._validation import one_of, whole
from ..core._covariance import COVARIANCE_MODELS, covariance_code

CRITERIA = ("bic", "icl", "aic")
DEFAULT_STARTS = 12
# Cells share a program by padding g up to a multiple of this, and masking the extra components.
SLOT_STEP = 3
# With fewer models than this, a program for each compiles faster than one for all fourteen.
MODELS_WORTH_SHARING = 4
Cell = tuple[str, int]


class Selection(Displayable):
    """A grid of fits. `fits` and `failures` are keyed by (covariance code, components)."""

    def __init__(self, cells: dict[Cell, Fit | str], criterion: str) -> None:
        self.criterion, self._cells = criterion, cells
        self.fits = {cell: fit for cell, fit in cells.items() if isinstance(fit, Fit)}
        self.failures = {cell: reason for cell, reason in cells.items() if isinstance(reason, str)}
        # Models that coincide tie up to rounding; the one listed first is the simpler.
        self._ranking = sorted(
            self.fits.values(), key=lambda fit: round(getattr(fit, criterion), 6)
        )
        self.best = self._ranking[0]

    def _records(self) -> list[dict[str, Any]]:
        figures = ("log_likelihood", "n_parameters", *CRITERIA)
        records = []
        for (code, g), fit in self._cells.items():
            record: dict[str, Any] = {"covariance": code, "n_components": g}
            if isinstance(fit, Fit):
                record |= {name: getattr(fit, name) for name in figures}
                record |= {"hits": fit._maximum.hits, "status": fit.status, "reason": ""}
            else:
                record |= dict.fromkeys(figures) | {"hits": 0, "status": "failed", "reason": fit}
            records.append(record)
        return records

    @cached_property
    def table(self) -> Any:
        """A pandas frame with a row for each cell. Failed cells have a reason and no figures."""
        return data_frame(self._records())

    def to_frame(self) -> Any:
        return self.table

    def _sections(self) -> list[Section]:
        codes, sizes = (list(dict.fromkeys(axis)) for axis in zip(*self._cells, strict=True))
        name = self.criterion.upper()

        def entry(cell: Cell) -> str | None:
            fit = self.fits.get(cell)
            if fit is None:
                return None
            return f"{getattr(fit, self.criterion):.1f}{'' if fit.converged else '?'}"

        grid = [[code, *(entry((code, g)) for g in sizes)] for code in codes]
        top = (
            f"{f.covariance} with {f.n_components} ({getattr(f, self.criterion):.2f})"
            for f in self._ranking[:3]
        )
        notes = [f"Best first: {'; '.join(top)}."]
        if not all(fit.converged for fit in self._ranking):
            notes.append("? marks a fit that did not converge.")
        sections = [
            Section(
                f"{name} by model and components (lower is better)",
                ["model", *map(str, sizes)],
                grid,
                notes,
            )
        ]
        reasons = [
            f"{code} with {g}: {why.split('. ')[0]}." for (code, g), why in self.failures.items()
        ]
        return sections + ([Section("Failed cells", notes=reasons)] if reasons else [])


def _codes(covariance: str | Iterable[str], p: int) -> list[str]:
    if isinstance(covariance, str) and covariance == "all":
        return ["EII", "VII"] if p == 1 else list(COVARIANCE_MODELS)
    single = isinstance(covariance, str) or not isinstance(covariance, Iterable)
    names: Any = [covariance] if single else covariance
    return list(dict.fromkeys(map(covariance_code, names)))


def select(
    X: Any,
    components: int | Iterable[int] = range(1, 10),
    *,
    covariance: str | Iterable[str] = "all",
    criterion: str = "bic",
    starts: int = DEFAULT_STARTS,
    known_labels: Any = None,
    sample_weight: Any = None,
    progress: Progress = None,
    **options: Any,
) -> Selection:
    """Fit every number of components with every covariance model, and rank them.

    Args:
        components: The numbers of components to try.
        covariance: "all", or a list of models.
        criterion: "bic", "icl" or "aic".
        starts: For each cell.
        **options: Those of `fit`.
    """
    one_of("criterion", criterion, CRITERIA)
    single = isinstance(components, Integral) or not isinstance(components, Iterable)
    wanted: Any = [components] if single else components
    sizes = sorted({whole("The number of components", g) for g in wanted})
    sample = read_sample(X)
    codes = _codes(covariance, sample.layout.p)
    if not (sizes and codes):
        raise InputError("components and covariance must each name at least one choice.")
    if not isinstance(options.get("init"), str | None):
        raise InputError("A given start suits only one cell. Give init a strategy's name.")
    base = checked_options(sizes[-1], starts=starts, **options)
    sample = annotated(sample, sizes[-1], known_labels, sample_weight)
    spread = measure(sample.counted)
    require_varying_columns(sample.counted, spread)
    # Padding and unused features waste arithmetic, which outweighs compiling once n is large.
    share = len(sample) * sample.layout.p**2 <= 1 << 18

    def fit_cell(cell: Cell) -> Fit | str:
        code, g = cell
        if g < len(sample.classes):
            return f"known_labels has {len(sample.classes)} classes."
        try:
            problem = pose(sample, replace(base, n_components=g, covariance=code), spread=spread)
        except InputError as error:
            return str(error)
        slots = min(-(-g // SLOT_STEP) * SLOT_STEP, sizes[-1]) if share else None
        every_model = share and len(codes) >= MODELS_WORTH_SHARING
        setup = Setup(problem.options, sample.layout, slots=slots, any_covariance=every_model)
        (result,) = solve_problems([problem], setup=setup)
        return result if isinstance(result, Fit) else str(result)

    cells = [(code, g) for code in codes for g in sizes]
    # Neighbours in this order need different programs, which therefore compile side by side.
    order = sorted(cells, key=lambda cell: (codes.index(cell[0]), cell[1] % SLOT_STEP))
    with tracking(progress, len(cells), "models") as advance:
        results = dict(
            zip(order, workers.spread(fit_cell, order, lambda _: advance(1)), strict=True)
        )
    if not any(isinstance(result, Fit) for result in results.values()):
        raise FitError(f"No model could be fitted. The simplest failed thus: {results[cells[0]]}")
    selection = Selection({cell: results[cell] for cell in cells}, criterion)
    for message in selection.best.warnings:
        warnings.warn(message, FitWarning, stacklevel=2)
    return selection
