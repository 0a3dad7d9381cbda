"""The flags of a panel, and what it adds to the rows that are written."""

import re
from argparse import Namespace
from datetime import datetime
from typing import Any, cast

import numpy as np

from ..._errors import InputError
from ..._files import Content
from ..._fitting.fitted import Fit
from ..._input.per_row.labels import Labels
from ..._input.per_row.subjects import PANEL_OPTIONS
from ..reading.columns import Measurements
from ..reading.table import Table
from .variables import column_names


def key_columns(data: Measurements, subject: str | None, time: str | None) -> dict[str, Labels]:
    """The subjects as they were typed, and the times as numbers, dates or declared levels."""
    found: dict[str, Labels] = {subject: data.labels(subject, "--subject")} if subject else {}
    if not time:
        return found
    texts = data.labels(time, "--time")
    if all(re.match(r"\d{4}-\d\d-", text) for text in texts if text):
        try:
            return found | {time: [text and datetime.fromisoformat(text) for text in texts]}
        except ValueError as error:
            raise InputError(f"Column {time!r} has a date that cannot be read: {error}.") from None
    if time not in data.variables:
        data.read_variables({time: None})
    return found | {time: data.variables[time]}


def panel_options(arguments: Namespace, table: Table) -> Content:
    given = {name: getattr(arguments, name) for name in PANEL_OPTIONS}
    if isinstance(arguments.random, str):
        given["random"] = column_names(arguments, "random", table)
    return {name: value for name, value in given.items() if value is not None}


def panel_columns(
    fit: Fit, rows: dict[str, Labels] | None, subjects: Labels
) -> dict[str, np.ndarray]:
    """A chain's likeliest path, or each subject's own line: for new rows, or the fit's own."""
    if fit.transitions is not None:
        path = fit.path if rows is None else fit.predict_path(rows)
        return {"path": np.array(fit.names)[path] if fit.names else path}
    if fit.random_covariances is None:
        return {}
    frame = fit.subjects if rows is None else fit.predict_subjects(rows)
    lines = frame.iloc[:, -1 - len(fit.predictors) :].loc[list(cast(Any, subjects))]
    return {f"subject_{name}".replace(" ", "_"): own.to_numpy() for name, own in lines.items()}
