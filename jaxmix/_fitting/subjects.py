"""What a fit says of each of a panel's subjects."""

from typing import TYPE_CHECKING, Any, cast

import numpy as np

from .._core.panels.subjects import Subjects
from .._core.posteriors import histories_in_sequence
from .._display import data_frame
from .._errors import InputError
from .._records.layout import terms_of
from .._records.panel import Panel
from .._records.sample import Sample
from .._result.model import Model

if TYPE_CHECKING:
    from pandas import DataFrame


def panel_of(model: Model) -> Panel:
    if not model.layout.panel:
        raise InputError("This model has no subjects. For a panel, fit with subject=.")
    return model.layout.panel


def likeliest_path(
    model: Model, values: np.ndarray, labels: np.ndarray | None = None
) -> np.ndarray:
    panel_of(model)
    histories, places = histories_in_sequence(model.family, model.mixture, values, labels)
    return cast(Subjects, model.family.subjects).path(model.mixture, histories)[places]


def subject_frame(model: Model, sample: Sample) -> "DataFrame":
    """A row for each subject, in order of first appearance.

    In a chain, its class is that at wave 0. A subject's line is the mean of its coefficients given
    its rows, over the classes.
    """
    panel, family, mixture = panel_of(model), model.family, model.mixture
    histories = histories_in_sequence(family, mixture, sample.values, sample.labels)[0]
    linked = cast(Subjects, family.subjects).posterior(mixture, histories)
    columns: list[tuple[str, object]] = [
        ("rows", np.bincount(histories.grouping.number)),
        ("component", np.array(model.origins)[linked.first.argmax(0)]),
        *((f"posterior {i}", own) for i, own in zip(model.origins, linked.first, strict=True)),
        ("log_likelihood", linked.log_likelihoods),
    ]
    if panel.random:
        growth, lines = cast(Any, family.groups[0]), mixture.components[0]
        own = lines.slopes[:, 0, :, None].repeat(len(sample.subjects), 2)
        own[:, panel.random] += growth.effects(lines, family.rows(histories.values)[0])[0]
        terms = ["intercept", *(f"slope {term}" for term in terms_of(model.layout.predictors)[1:])]
        columns += zip(terms, (own * linked.first[:, None]).sum(0), strict=True)
    names, values = zip(*columns, strict=True)
    frame = data_frame(
        zip(sample.subjects, *values, strict=True), [panel.subject or "subject", *names]
    )
    return frame.set_axis(list(sample.subjects)).iloc[sample.grouping.first.argsort()]
