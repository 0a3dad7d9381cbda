"""What each move and rule of the default search is worth: take it away, and see what is lost."""

from contextlib import ExitStack
from unittest import mock

import numpy as np

import jaxmix as jm
from jaxmix._search.adaptive import course, entries, opening, rounds
from jaxmix._search.proposals import groups, initial, moves, points, proposer

from .harness import Row, timed
from .search_data import SMALL
from .search_quality import evidence_of


def _without(move):
    """Plain halving takes the move's place, or for halving, cutting afresh does."""
    other = proposer.RECUT if move == proposer.HALVE else proposer.HALVE

    def changed(plan):
        return [other if each[:2] == move[:2] else each for each in plan]

    plans = ("PLAIN_PLAN", "NARROW_PLAN", "WIDE_PLAN")
    return [(proposer, name, changed(getattr(proposer, name))) for name in plans]


CHANGES = {
    "nothing": [],
    "halving": _without(proposer.HALVE),
    "picking out a core": _without(proposer.PICK_CORE),
    "cutting afresh": _without(proposer.RECUT),
    "crossing": _without(proposer.CROSS),
    "annealing": [(proposer, "WIDE", np.inf), (proposer, "LEAST_ANNEALED", np.inf)],
    "chance in the ranking of moves": [(moves, "MOST_JITTER", 0), (moves, "LEAST_JITTER", 0)],
    "the cost of small groups": [(groups, "SIZE_COST", 0)],
    "the cost of overlap": [(moves, "OVERLAP_LOSS", 0)],
    "the allowance for halving": [(moves, "HALVING_LOSS", 0)],
    "k-means after the seeds": [(initial, "LLOYD_STEPS", 0)],
    "k-means after a cut": [(moves, "LLOYD_STEPS", 0)],
    "the scale for clumped columns": [(points, "CLUMP_WEIGHT", 0)],
    "the second lineage": [(rounds, "MOST_TRIES", 0)],
    "an early stop without rivals": [(rounds, "UNCONTESTED", 0)],
    "stopping hopeless runs": [(entries, "MARGIN", 1e9), (opening, "MARGIN", 1e9)],
    "going on where unsure": [(course, "MORE_ROUNDS", 0)],
}


def _trials(changes, samples):
    with ExitStack() as stack:
        for change in changes:
            stack.enter_context(mock.patch.object(*change))
        runs = [timed(lambda X=X, g=g: evidence_of(jm.fit(X, g))) for X, g in samples]
    return np.transpose(runs)


def losses(seeds):
    """The loss is the mean of log(1 + gap), where the gap is to the best evidence of any trial."""
    drawn = [make(seed) for make in SMALL.values() for seed in seeds]
    samples = [(X, classes.max() + 1) for X, classes in drawn]
    _trials([], samples[:: len(seeds)])
    times, evidence = np.stack([_trials(changes, samples) for changes in CHANGES.values()], 1)
    each = np.log1p(evidence.max(0) - evidence)
    by_design = each.reshape(len(CHANGES), len(SMALL), -1).mean(2)
    errors, rows = (each - each[0]).std(1, ddof=1) / np.sqrt(len(samples)), []
    for name, own, error, elapsed in zip(CHANGES, by_design, errors, times.sum(1), strict=True):
        worst = (own - by_design[0]).argmax()
        most = f"; most on {list(SMALL)[worst]}, {by_design[0, worst]:.2f} to {own[worst]:.2f}"
        most *= bool(own[worst] > by_design[0, worst] + 0.01)
        figures = f"loss {own.mean():.2f} (SE of the change {error:.2f}) in {elapsed:.0f} s{most}"
        rows.append(Row(f"without {name}", figures))
    return rows
