"""Put a fit's components in another order, and name them."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from functools import cache
from numbers import Integral
from typing import Any

import numpy as np

from .._core.model.family import relabelled
from .._display import briefly
from .._errors import InputError
from .._files import Content
from .._input.per_row.labels import with_classes
from .._input.problem import Problem
from .._records.maxima import Maximum
from .._records.options import Fixed
from .._result.estimate import Estimate, model_of
from .._result.model import Model, Training
from .._result.record import FACTS

OLD_NUMBERS = "These warnings give the components the numbers that they had when first saved."


def checked_order(order: object, g: int, names: Sequence[str] = ()) -> list[int]:
    given = list(order) if isinstance(order, Iterable) and not isinstance(order, str) else [order]
    places: list[Any] = [names.index(own) if own in names else own for own in given]
    if not all(isinstance(own, Integral) for own in places) or sorted(places) != list(range(g)):
        raise InputError(
            f"The order is {briefly(list(map(str, given)))}, and there are {g} components. "
            f"List each of 0 to {g - 1} once."
        )
    return list(map(int, places))


def checked_names(names: object, g: int, noisy: bool = False) -> tuple[str, ...]:
    given = names if isinstance(names, Sequence | np.ndarray) or hasattr(names, "index") else ()
    texts = () if isinstance(given, str) else tuple(map(str, given))  # type: ignore[call-overload]
    if len(texts) != g:
        raise InputError(f"There are {g} components and {len(texts)} names. List one for each.")
    if len({text.strip() for text in texts} - {"", "noise" * noisy}) < g:
        raise InputError(
            f"The names are {briefly(list(map(repr, texts)))}. Give each component one of its own"
            f" that is not blank{', and not noise' * noisy}."
        )
    return texts


def _as_tuples(values: np.ndarray) -> Hashable:
    if values.ndim:
        return tuple(map(_as_tuples, values))
    return None if np.isnan(values) else float(values)


def _moved_constraint(fixed: Fixed, order: list[int]) -> Fixed:
    values = np.array(fixed.values, float)
    if not values.ndim:  # one number, for every component
        return fixed
    free = np.full((len(order) - len(values), *values.shape[1:]), np.nan)
    return fixed._replace(values=_as_tuples(np.concatenate([values, free])[order]))


def _moved_classes(classes: Sequence[Hashable], order: list[int]) -> tuple[Hashable, ...]:
    if max(order[: len(classes)], default=-1) >= len(classes):
        raise InputError(
            f"The first {len(classes)} components stand for known labels, and must stay before "
            "the others. Reorder them only among themselves."
        )
    return tuple(classes[i] for i in order[: len(classes)])


def _reordered(model: Model, order: list[int], classes: tuple[Hashable, ...]) -> Model:
    """Every maximum moves, since known labels and fixed values bind them all alike."""
    origins, found = np.r_[order, len(order) : model.options.n_origins], model.findings

    @cache
    def moved(maximum: Maximum) -> Maximum:
        mixture = relabelled(model.family, maximum._mixture, origins)
        return replace(maximum, _mixture=mixture, _count_sizes=lambda: maximum.sizes[order])

    fixed = tuple(_moved_constraint(own, order) for own in model.options.fixed)
    options = replace(model.options, fixed=fixed)
    findings = found._replace(
        chosen=moved(found.chosen), listed=lambda: tuple(map(moved, found.listed()))
    )
    model = replace(model, options=options, findings=findings)
    if isinstance(model, Training) and (fixed or classes):
        sample, measures = model.problem.sample, None if classes else model.problem.measures
        return replace(model, problem=Problem(with_classes(sample, classes), options, measures))
    return model


def relabelled_model(fit: Estimate, order: object, names: object) -> tuple[Model, Content]:
    """The new model; and if it has no rows, the facts that a fit could not work out from it."""
    model, g = model_of(fit), fit.n_components
    places = checked_order(range(g) if order is None else order, g, fit.names)
    classes, moves = _moved_classes(fit.classes, places), places != sorted(places)
    if names is None:
        texts = fit.names and tuple(fit.names[i] for i in places)
    else:
        texts = checked_names(names, g, model.options.noisy)
    model = replace(_reordered(model, places, classes) if moves else model, names=texts)
    if isinstance(model, Training):
        return model, {}
    facts = {name: getattr(fit, name) for name in (*FACTS, "survey_counts")}
    if moves and fit.warnings and OLD_NUMBERS not in fit.warnings:
        facts["warnings"] += (OLD_NUMBERS,)
    return model, facts | {"classes": classes, "sizes": fit.sizes[places]}
