"""Each kind of result as the tables that a paper would print."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

from .._display import Displayable, Section
from .._errors import FitError, InputError, warn
from .._fitting.fitted import Fit
from .._inference.choosing.goodness import GoodnessOfFit
from .._inference.choosing.selection import Selection
from .._inference.common import parameter_frame
from .._inference.stepwise.related import Related
from .._records.mixture import Params
from .._result import describe
from .._result.estimate import model_of
from .estimates import table
from .rounding import Cell, cell, decimals_by_errors, decimals_by_size, is_figure, magnitude

if TYPE_CHECKING:
    from pandas import DataFrame

# The header of a column of errors, which text formats join to the estimates before it.
ERRORS = "(SE)"
HEADERS = {"cluster": "component", "standard_error": "SE", "n_components": "components"}
HEADERS |= {"log_likelihood": "log-likelihood", "n_parameters": "parameters", "n_rows": "n"}
HEADERS |= {"p_value": "p", "adjusted_p_value": "adjusted p", "odds_low": "95% low"}
HEADERS |= {"odds_high": "95% high"} | {
    x: x.upper() for x in ("bic", "aic", "icl", "sabic", "caic")
}
# These share the decimals of their row's standard error.
ESTIMATES = ("estimate", "standard_error", "low", "high", "difference", "bias", "monte_carlo_error")
ODDS = ("odds_ratio", "odds_low", "odds_high")
PROBABILITIES = ("proportion", "probability", "transition")
WALD = (
    "The intervals are 95% Wald intervals, of the logit of a probability and the log of a "
    "variance; or likelihood intervals, near a boundary."
)


def _decimals(records: Sequence[Mapping[Any, Any]]) -> int:
    """For the estimates of one parameter, in one component or in several."""
    if records[0].get("parameter") in PROBABILITIES:
        return 3
    halves = [(own.get("high") or 0) / 4 - (own.get("low") or 0) / 4 for own in records]
    errors = [own.get("standard_error") or half for own, half in zip(records, halves, strict=True)]
    return decimals_by_errors(errors, [own.get("estimate") for own in records])  # type: ignore[misc]


def from_frame(frame: "DataFrame", title: str, notes: Sequence[str] = ()) -> Section:
    """All of a frame. Its index is shown unless it only counts the rows."""
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index(allow_duplicates=True)
    keys = [" ".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in frame]
    rows = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    by_column = [decimals_by_size(column) for column in zip(*rows, strict=True)]
    figures = frame.select_dtypes("float").fillna(0).to_numpy()
    all_shares = figures.min(initial=0) >= 0 and 0.1 <= figures.max(initial=0) <= 1
    estimated = "estimate" in keys or "difference" in keys

    def shown(record: Mapping[str, Any], key: str, value: float, decimals: int) -> Cell:
        if key.endswith("p_value"):
            return cell(value, 3, "p")
        if (
            estimated
            and key in ESTIMATES
            and all(
                record.get(each) is None or isinstance(record[each], float | int)
                for each in ESTIMATES
            )
        ):
            return cell(value, _decimals([record]))
        if key in ODDS and set(ODDS) <= record.keys():
            quarter = (record["odds_high"] - record["odds_low"]) / 4
            return cell(value, max(2, -magnitude(quarter), -magnitude(value)))
        if all_shares and isinstance(value, float):
            return cell(value, 3)
        vanishes = is_figure(value) and 1e-9 < abs(value) * 10**decimals < 1
        return cell(value, 1 - magnitude(value) if vanishes else decimals)

    records = [dict(zip(keys, row, strict=True)) for row in rows]
    cells = [
        [shown(record, *each) for each in zip(keys, row, by_column, strict=True)]
        for record, row in zip(records, rows, strict=True)
    ]
    # The names that we give to columns are reworded, and a user's own are not.
    ours = ("odds_ratio", "smallest_share", "monte_carlo_error", "bias_matters", "plug_in")
    headers = [HEADERS.get(key, key.replace("_", " ") if key in ours else key) for key in keys]
    return Section(title, headers, cells, notes)


def _side_by_side(fit: Fit, frame: "DataFrame") -> Section:
    """A row for each parameter, and the components across the page."""
    model, with_errors = model_of(fit), "standard_error" in frame
    by_parameter: dict[tuple[str, str], dict[int, Mapping[Any, Any]]] = {}
    for entry, record in zip(model.entries(), frame.to_dict("records"), strict=True):
        of_two = entry.field == "probabilities" and len(fit.levels[cast(str, entry.path[1])]) == 2
        if not (of_two and entry.path[-1] == 0):  # the second of two levels tells all
            kind, label, first = entry.kind, entry.label, entry.label[: len(entry.label) // 2 - 1]
            if kind == "covariance" and label == f"{first}, {first}":
                kind, label = "variance", first
            own = by_parameter.setdefault((kind, label), {})
            own[entry.component % model.options.n_origins] = record
    rows = []
    for (kind, label), own in by_parameter.items():
        decimals = _decimals(list(own.values()))
        row: list[Cell] = [label if kind == "probability" else f"{kind} {label}".strip()]
        for record in (own.get(i, {}) for i in range(model.options.n_origins)):
            row.append(cell(record.get("estimate"), decimals))
            row += [cell(record.get("standard_error") or None, decimals, "error")] * with_errors
        rows.append(row)
    names = describe.component_names(fit)
    headers = [each for name in names for each in (name, ERRORS)[: 1 + with_errors]]
    summary = describe.overview(fit)
    notes = ["A row that names a level has its probability in each component."] * bool(fit.levels)
    if with_errors:
        held = " An estimate without one is fixed, or on a boundary."
        notes.append(
            f"Standard errors are in brackets.{held * (0 in frame['standard_error'].array)}"
        )
    if fit.covariates:
        notes.append(f"Coefficients are log odds against {describe.first_component(fit)}.")
    notes += describe.references(model.layout.regressors)
    facts = [note for note in summary.notes if not note.startswith(fit.status) or not fit.converged]
    notes.append(". ".join(note[0].upper() + note[1:] for note in facts) + ".")
    return Section(
        summary.title.rpartition(", by ")[0], ["", *headers], rows, [*notes, *fit.warnings]
    )


def fit_tables(
    fit: Fit, columns: "Mapping[str, Params | None] | DataFrame", notes: Sequence[str]
) -> list[Section]:
    """The components side by side; and if there are intervals, every parameter with its own."""
    frame = parameter_frame(fit, columns) if isinstance(columns, Mapping) else columns
    if "low" not in frame:
        wide = _side_by_side(fit, frame)
        return [replace(wide, notes=[*wide.notes, *notes])]
    return [_side_by_side(fit, frame), from_frame(frame, "Estimates and intervals", notes)]


def _of_a_fit(fit: Fit) -> list[Section]:
    try:
        frame = table(fit)
    except (FitError, InputError) as error:
        warn(why := f"The table has no standard errors. {error}")
        return fit_tables(fit, {}, [why])
    how = "follow the survey's design" if fit.survey_counts else "are from the observed information"
    return fit_tables(fit, frame, [f"The standard errors {how}.", WALD])


def _of_a_selection(selection: Selection) -> list[Section]:
    frame, best = selection.table, selection.best
    figures = ["n_components", "log_likelihood", "n_parameters", "bic", "sabic", "aic", "icl"]
    figures += [selection.criterion, "entropy", "smallest_share", *{"p_value"} & set(frame)]
    model = ["covariance"] * bool(model_of(best).layout.correlated)
    notes = [
        f"{selection.criterion.upper()} prefers {describe.plural(best.n_components, 'component')}"
        f"{f', with the covariance model {best.covariance}' * len(model)}."
    ]
    if selection.tests:
        notes.append(
            "p is from a parametric bootstrap of the likelihood ratio against one component fewer. "
            f"It cannot be below 1/{1 + max(len(x.replicates) for x in selection.tests.values())}."
        )
    for own in frame.to_dict("records"):
        name = f"{own['covariance']} with " * len(model) + describe.plural(
            own["n_components"], "component"
        )
        status = own["status"] if own["status"] not in ("converged", "failed") else ""
        if remark := " ".join(filter(None, [status, own["reason"], own["note"]])):
            notes.append(f"{name}: {remark}")
    notes += [selection._edge_note()] * selection._at_edge
    return [from_frame(frame[list(dict.fromkeys(model + figures))], "Choice of model", notes)]


def _of_related(related: Related) -> list[Section]:
    estimates, tests, *pairs = related._sections()
    frame = related.to_frame().drop(columns="variable")
    if related.odds_ratios is None:
        frame = frame.rename(columns={"cluster": "component"})
        notes = [*estimates.notes, "Low and high are the ends of a 95% interval."]
    else:
        order = ["term", "cluster", "estimate", "standard_error", "odds_ratio", "odds_low"]
        frame, notes = frame[[*order, "odds_high", "p_value"]], list(estimates.notes)
    found = [from_frame(frame, estimates.title, notes), from_frame(related.tests, tests.title)]
    if pairs:
        note = "The adjusted p is Holm's, over the pairs of one term."
        found.append(
            from_frame(related.differences.drop(columns="variable"), pairs[0].title, [note])
        )
    return found


def _of_goodness(goodness: GoodnessOfFit) -> list[Section]:
    notes = [goodness._verdict(), *goodness.reading, *goodness.warnings]
    return [
        from_frame(goodness.pairs, "Residual association between pairs of columns", notes),
        from_frame(goodness.counts, "Observed and fitted counts"),
    ]


LAYOUTS: dict[type, Callable[[Any], list[Section]]] = {
    Fit: _of_a_fit,
    Selection: _of_a_selection,
    Related: _of_related,
    GoodnessOfFit: _of_goodness,
}


def tables_of(result: object) -> list[Section]:
    """A (title, result) pair names the first of the result's tables."""
    from pandas import DataFrame

    if type(result) is tuple and len(result) == 2 and isinstance(result[0], str):
        first, *rest = tables_of(result[1])
        return [replace(first, title=result[0]), *rest]
    if layout := LAYOUTS.get(type(result)):
        return layout(result)
    frame = result.to_frame() if hasattr(result, "to_frame") else result
    if not isinstance(frame, DataFrame):
        raise InputError(
            f"A {type(result).__name__} has no table. Give a fit, a selection, a pandas frame, or "
            "any result that has to_frame."
        )
    if isinstance(result, Displayable):
        shown = result._sections()[0]
        return [from_frame(frame, shown.title, shown.notes)]
    return [from_frame(frame, "Estimates and intervals" * ("standard_error" in frame))]
