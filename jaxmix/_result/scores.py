"""The scores of any rows, at a fit's maximum."""

from typing import Annotated

import numpy as np

from .._core.information import row_scores
from .._engine import workers
from .._engine.programs import Level, Program
from .._records.mixture import Data
from .model import Training

ROWS_A_CALL = 256
compiled_scores = Program(row_scores, n_static=1)


def scores_of(
    training: Training, rows: Annotated[np.ndarray, "n d"]
) -> Annotated[np.ndarray, "n q"]:
    """The slopes of each unclassified row's log-likelihood, in the fit's coordinates."""
    problem, ones = training.problem, np.ones(ROWS_A_CALL)
    rows = (rows - problem.scaling.centre) / problem.scaling.scale

    def part(first: int) -> np.ndarray:
        values = np.ascontiguousarray(rows.take(first + np.arange(ROWS_A_CALL), 0, mode="clip").T)
        return np.asarray(
            compiled_scores(problem.chart, training.centre, Data(values, ones), level=Level.BRIEF)
        )

    parts = workers.interruptibly(lambda: list(map(part, range(0, len(rows), ROWS_A_CALL))))
    return np.nan_to_num(np.concatenate(parts)[: len(rows)], posinf=0, neginf=0)
