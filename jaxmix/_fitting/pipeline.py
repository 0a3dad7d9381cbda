"""The path that every public fitting function takes: input, then search, then result."""

from .._engine.processes import agree
from .._errors import FitError
from .._input.posing import pose
from .._input.problem import Problem
from .._progress import Progress, tracking
from .._records.measures import Measures
from .._records.options import ADAPTIVE, Options
from .._records.sample import Sample
from .._result.fit import Fit
from .._result.model import Training
from .._search.adaptive.explorer import USUAL_STARTS
from .._search.maxima import Catalogue, Ending
from .._search.run import n_starts, require_room_to_search, search_problems


def posed(
    sample: Sample, options: Options, init: object = None, measures: Measures | None = None
) -> Problem:
    problem = pose(sample, options, init, measures)
    require_room_to_search(problem)
    return problem


def concluded(problem: Problem, ending: Ending) -> Fit | FitError:
    findings = Catalogue(problem, ending).findings()
    if isinstance(findings, FitError):
        return findings
    return Fit(Training(problem.options, problem.layout, findings, problem))


def fit_problem(problem: Problem, progress: Progress) -> Fit:
    agree("fit", problem.identity)
    total = USUAL_STARTS if problem.options.init == ADAPTIVE else n_starts(problem)
    with tracking(progress, total, "starts") as advance:
        result = concluded(problem, *search_problems([problem], advance))
    if isinstance(result, FitError):
        raise result
    return result
