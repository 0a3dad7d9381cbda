"""Save and load a Fit, as JSON."""

from collections.abc import Mapping
from dataclasses import astuple
from typing import Unpack

import numpy as np

from .._errors import InputError
from .._families import kinds_of
from .._files import Content, PathLike, read_document, write_document
from .._input.arrays import TableLike
from .._input.tables import FamilyChoice, families_by_column, resolved
from .._records.layout import Layout
from .._result.estimate import model_of
from .._result.record import MODEL_VERSION, ChangedDensity, restore, to_record
from .._validation import first_failed
from .fitted import Fit
from .rows_again import TrainingOptions

FORMAT = "jaxmix model"


def save(fit: Fit, path: PathLike) -> None:
    """Write the model, its settings and its maxima, but not the training data."""
    write_document(path, FORMAT, MODEL_VERSION, to_record(fit))


def from_record(content: Content, sources: Mapping[str, object] | None = None) -> Fit:
    fit = Fit.__new__(Fit)
    restore(fit, content, sources)
    return fit


def _are(kind: type, *values: object) -> bool:
    return all(isinstance(value, kind) for value in values)


def _in_range(low: float, high: float, *values: object) -> bool:
    return all(isinstance(x, int | float) and low <= x <= high and np.isfinite(x) for x in values)


def _require_possible(fit: Fit) -> None:
    """Refuse content that no fit could have.

    A digest shows only that a file is as it was written.
    """
    model = model_of(fit)
    layout, maxima, g = model.layout, (model.findings.chosen, *fit.maxima), fit.n_components
    counts = [fit.n_parameters, fit.n_missing, fit.n_incomplete, fit.n_left_out]
    *tallies, independent, agreeing = astuple(fit.starts)
    counts += tallies if independent is None else [*tallies, independent, agreeing]
    counts += [count for each in maxima for count in (each.hits, each.n_iter + 1)]
    heights = [fit.log_likelihood, fit.icl, *(each.objective for each in maxima)]
    heights += [each.evidence or 0 for each in maxima]
    levels = [level for own in layout.levels for level in own]
    sizes = [each.sizes.tolist() for each in maxima]
    denominators = layout.denominators
    checks = {
        "names": _are(str, *layout.columns, *layout.environments, *layout.long_keys, *fit.warnings)
        and _are(tuple, layout.columns, layout.environments, layout.long_keys, fit.warnings)
        and len(set(layout.columns)) == layout.p,
        "levels": len(layout.levels) in (0, layout.p)
        and all(isinstance(level, str) or _in_range(-np.inf, np.inf, level) for level in levels)
        and all(len(set(own)) == len(own) for own in layout.levels),
        "structure": layout.means in ("free", "additive", "constant"),
        "families": len(layout.kinds) == layout.p,
        "exposures or trials": all(_are(str, each.name) for each in denominators)
        and all(each.column in range(layout.p) for each in denominators)
        and _in_range(0, 1e300, *(each.typical for each in denominators)),
        "covariates or predictors": all(
            _are(str, each.name)
            and _are(tuple, each.levels, each.typical)
            and len(each.typical) == len(each.terms)
            and len(set(each.levels)) == len(each.levels) != 1
            and _in_range(-np.inf, np.inf, *each.typical)
            for each in layout.regressors
        ),
        "panels": not (panel := layout.panel)
        or (
            _are(str, panel.subject, panel.time or "")
            and panel.transitions in ("", "constant", "varying")
            and _in_range(1e-300, np.inf, fit.n_subjects, panel.steps)
            and _in_range(-np.inf, np.inf, *panel.clock.times, panel.clock.step)
        ),
        "counts": _are(int, *counts) and _in_range(0, np.inf, *counts, fit.n_rows) and fit.n_rows,
        "sizes": all(len(own) == g and _in_range(0, np.inf, *own) for own in sizes),
        "likelihoods": _in_range(-np.inf, np.inf, *heights),
        "entropies": fit.entropy is None or _in_range(0, 1 + 1e-9, fit.entropy),
        "design effects": _in_range(1, np.inf, fit.design_effect),
        "units or columns": _are(str, *model.units.values(), *model.roles.values()),
        "names of components": _are(str, *fit.names)
        and len(set(fit.names)) in (0, g)
        and len(fit.names) in (0, g),
        "maxima": len(fit.maxima) > 0,
        "classes": _are(tuple, fit.classes) and len(fit.classes) <= g,
    }
    if name := first_failed(checks):
        raise ValueError(f"no fit has such {name}")


def _densities(content: Content, family: "FamilyChoice | None") -> dict[str, object]:
    """The caller's own densities, by their names in the record."""
    saved, layout, found = content.get("densities", {}), content["layout"], dict[str, object]()
    if not saved:
        return found
    columns = tuple(layout["columns"])
    names = layout["families"] or [content["options"]["family"]] * len(columns)
    given = kinds_of(
        families_by_column("normal" if family is None else family, Layout(columns, True))
    )
    for name, column, kind in zip(names, columns, given, strict=True):
        if name in saved:
            title, parameters = saved[name]
            if not kind.density or set(kind.parameters) != set(parameters):
                raise ChangedDensity(
                    f"Column {column!r} was fitted with a density of your own, {title} with "
                    f"parameters {parameters}, and a file holds no code. In Python, give it "
                    "again: jm.load(path, family=...)."
                )
            found[name] = kind
    return found


def load(
    path: PathLike,
    *,
    family: "FamilyChoice | None" = None,
    data: TableLike | None = None,
    **given: Unpack[TrainingOptions],
) -> Fit:
    """Read a saved model. It predicts, scores, samples and prints without the training data.

    Args:
        family: A file holds no code, so a model of a `Distribution` needs it again.
        data: The rows that it was fitted to, which are checked. The fit can then give errors,
            intervals and all else, without another search.
        **given: Whatever the fit was given beside those rows, as for `Fit.with_rows`.
    """
    if given and data is None:
        raise InputError(f"{next(iter(given))}= describes the rows. Give data= too.")
    cure = "Save the model again, or restore it from a copy."
    content = read_document(path, FORMAT, MODEL_VERSION, cure)
    family = family if family is None else resolved(family)[0]
    try:
        with np.errstate(over="raise"):
            fit = from_record(content | {"rows": None}, _densities(content, family))
            _require_possible(fit)
    except ChangedDensity as error:
        raise InputError(f"Cannot open {path}. {error}") from None
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        raise InputError(f"{path} is damaged ({type(error).__name__}: {error}). {cure}") from error
    return fit if data is None else fit.with_rows(data, **given)
