"""Give a model that holds no rows its own again, and check that they are its own."""

from collections.abc import Mapping
from dataclasses import fields, replace
from math import isclose
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from .._display import listed
from .._errors import InputError
from .._files import Content
from .._input.arrays import Frame, TableLike, column_or_entries, container_of, row_names_of
from .._input.named import by_name
from .._input.new_rows import matching_rows
from .._input.options import RowOptions
from .._input.per_row.labels import Labels, with_classes
from .._input.per_row.matching import matched
from .._input.per_row.subjects import new_keys
from .._input.per_row.survey import Survey
from .._input.problem import Problem
from .._input.samples import annotated, with_missingness
from .._input.structured import structured_rows
from .._records.sample import Sample
from .._result.estimate import Estimate, model_of
from .._result.model import Model, Training


class TrainingOptions(RowOptions, total=False):
    known_labels: Labels | str | None
    sample_weight: ArrayLike | None
    survey: Survey | None


ANNOTATIONS = ("known_labels", "sample_weight", "survey")


def _annotations(fit: Estimate, X: TableLike, given: Mapping[str, object]) -> Content:
    """The labels, weights and survey: as they are given, or else in the columns that had them."""
    roles = model_of(fit).roles
    held = set(map(str, X.columns if isinstance(X, Frame) else X if isinstance(X, Mapping) else ()))
    found = {what: given.get(what) for what in ANNOTATIONS}
    design = {each.name: roles[each.name] for each in fields(Survey) if each.name in roles}
    wanted = {what: {what: roles[what]} for what in ANNOTATIONS[:2] if what in roles}
    for what, names in (wanted | ({"survey": design} if fit.survey_counts else {})).items():
        if found[what] is not None:
            continue
        if lacking := [name for name in names.values() if not name or name not in held]:
            column = f"in column {lacking[0]!r}, which these rows lack"
            where = column if lacking[0] else "apart from its rows"
            raise InputError(f"The fit was given its {what} {where}. Give {what}= again.")
        found[what] = Survey(**names) if what == "survey" else names[what]
    return found


def _cells(model: Model, X: TableLike, given: Content) -> Sample:
    layout = model.layout
    if layout.structured:
        return replace(structured_rows(X, layout), layout=layout)
    # A level that only weightless rows have is no part of the model.
    values = matching_rows(X, layout, model.family, given, strict=False)
    subjects = new_keys(layout.panel, X, given, len(values))[1] if layout.panel else ()
    sample = Sample(np.array(values, float), layout, container=container_of(X), subjects=subjects)
    return with_missingness(sample) if np.isnan(values[:, : layout.p]).any() else sample


def with_rows_again(fit: Estimate, X: TableLike, given: Mapping[str, object]) -> Training:
    if unknown := sorted(given.keys() - TrainingOptions.__annotations__.keys()):
        known = listed(list(TrainingOptions.__annotations__), 10)
        raise TypeError(f"Unknown keyword {unknown[0]!r}. The rows may be given {known}.")
    model, X = model_of(fit), by_name(X)
    others = {what: own for what, own in given.items() if what not in ANNOTATIONS}
    sample = _cells(model, X, matched(others, row_names_of(X)))
    found = matched(_annotations(fit, X, given), sample.row_names)
    labels, weights = (column_or_entries(X, found[what], what) for what in ANNOTATIONS[:2])
    sample = annotated(
        sample, fit.n_components, cast(Labels, labels), cast(ArrayLike, weights), found["survey"], X
    )
    problem = Problem(with_classes(sample, fit.classes), model.options)
    parts: Content = {each.name: getattr(model, each.name) for each in fields(Model)}
    parts["layout"] = problem.layout
    return Training(**parts, problem=problem)


def require_same_rows(saved: Estimate, again: Estimate) -> None:
    """Any change to a cell, a weight or a label shows in the log-likelihood. Order is free."""
    figures = {
        "number of rows": (saved.n_rows, again.n_rows),
        "log-likelihood": (saved.log_likelihood, again._likelihoods[0]),
        "number of primary units and strata": (sum(saved.survey_counts), sum(again.survey_counts)),
    }
    if model_of(saved).roles:  # earlier formats have none, and reckoned the effect otherwise
        figures["design effect"] = saved.design_effect, again.design_effect
    for what, (before, now) in figures.items():
        if not isclose(before, now, rel_tol=1e-9, abs_tol=1e-6):
            raise InputError(
                f"These are not the rows that the model was fitted to: their {what} is "
                f"{now:,.10g}, and the model's is {before:,.10g}. Give the same rows, with the "
                "same weights, known labels and survey. To allocate other rows, use predict."
            )
