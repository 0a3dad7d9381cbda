"""How often `jm.intervals` covers after the default search, and how often the test of g rejects.

The rules of `jm.intervals`, and their constants, were chosen on other populations than these.
"""

import numpy as np
import pandas as pd

import jaxmix as jm
from jaxmix._engine import workers

from . import peers
from .harness import Row, at_most, seconds, timed, warm
from .trust import POPULATIONS, within

# The coverage of a studentised interval hardly depends on the number of replicates, nor does the
# size of a simulated test, so these are the fewest that give 95% from two of them, and 5% from one.
TRIALS, REPLICATES, TEST_REPLICATES = 500, 39, 19
LARGE = 20_000
# Of six binary items in two classes, with three near a boundary; and of five in three levels.
BINARY = np.array([[0.98, 0.97, 0.85, 0.8, 0.7, 0.75], [0.3, 0.35, 0.02, 0.2, 0.25, 0.15]])
LEVELS = np.array([[0.75, 0.2, 0.05], [0.15, 0.7, 0.15], [0.03, 0.17, 0.8]])


def _answers(rng, chances):
    return (rng.random((*chances.shape[:-1], 1)) > chances.cumsum(-1)).sum(-1)


def _model(name):
    """A fit to so many rows that it is all but the population that they came from."""
    rng = np.random.default_rng(7)
    z = (rng.random(LARGE) < 0.4) * 1
    normal, centres = rng.normal(size=(LARGE, 3)), z[:, None] * np.array([3.0, 2, -1.5])
    if name == "t":
        return jm.fit(
            normal * (4 / rng.chisquare(4, (LARGE, 1))) ** 0.5 + centres, 2, family="t", init=z
        )
    if name == "gaps":
        return jm.fit(
            np.where(rng.random(normal.shape) < 0.15, np.nan, normal + centres), 2, init=z
        )
    if name == "Poisson":
        return jm.fit(
            rng.poisson(np.array([[1, 6, 0.2], [5, 2.5, 1.5]])[z]), 2, family="poisson", init=z
        )
    if name == "binary items":
        return jm.fit(rng.random((LARGE, 6)) < BINARY[z], 2, family="categorical", init=z)
    z = rng.choice(3, LARGE, p=[0.45, 0.3, 0.25])
    return jm.fit(_answers(rng, LEVELS[z][:, None].repeat(5, 1)), 3, family="categorical", init=z)


def _study(population, n, **settings):
    table = jm.studies.standard_errors(
        jm.studies.Design(population, n),
        trials=TRIALS,
        replicates=REPLICATES,
        methods=["hessian", "studentised"],
        start="search",
        **settings,
    )
    return [table[table.method == name].set_index("parameter") for name in table.method.unique()]


def _counts(ours):
    covered = 100 * ours.supported_coverage.astype(float).mean()
    figures = f"{1 - ours.unsupported.max() / TRIALS:.0%}; {covered:.1f}; {ours.failed.max()}"
    return Row("  called supported; their coverage; trials without intervals", figures)


def normal(name, n):
    """Averaged over the means, the proportions and the covariances."""
    params, model = POPULATIONS[name]()
    hessian, ours = _study(params, n, covariance=model)
    theirs, mine = (
        [each.coverage.filter(regex=f"^{kind}").mean() for kind in ("mean", "proportion", "cov")]
        for each in (hessian, ours)
    )
    low = 88 if (name, n) == ("2 SDs apart", 100) else 92
    plain = Row(*within("  Hessian", theirs, 0, 100)[:2])
    return [within(f"{name}, n={n}", mine, low, 97), plain, _counts(ours)]


def family(name, n):
    hessian, ours = _study(_model(name), n)
    worst = within(f"  the worst, {ours.coverage.idxmin()}", [ours.coverage.min()], 88, 100)
    plain = Row(
        *within("  Hessian: mean, worst", hessian.coverage.agg(["mean", "min"]), 0, 100)[:2]
    )
    return [within(f"{name}, n={n}", [ours.coverage.mean()], 92, 97), worst, plain, _counts(ours)]


def _survey(rng, units):
    """Two classes of binary items. Schools differ in both, and the second class is oversampled."""
    school = np.arange(units).repeat(12)
    share = 1 / (1 + np.exp(0.3 - 1.2 * rng.normal(size=units)))[school]
    z = (rng.random(len(school)) < share) * 1
    logits = np.array([-1.5, 1.5])[z, None] + 0.9 * rng.normal(size=(units, 5))[school]
    frame = pd.DataFrame(
        rng.random(logits.shape) < 1 / (1 + np.exp(-logits)), columns=list("abcde")
    )
    weights = np.where(z, 1, 1.8) * rng.gamma(4, size=len(z))
    design = jm.Survey(weights, school, school % 4)
    return jm.fit(frame, 2, family="categorical", survey=design)


def survey():
    """960 rows in 80 units and four strata. The truth is the fit to 500 times as many."""
    truth = _survey(np.random.default_rng(0), 40_000)

    def trial(t):
        fit = _survey(np.random.default_rng([1, t]), 80)
        compared = jm.compare_information(fit, methods=["design", "hessian"])
        ends = [jm.intervals(fit, replicates=REPLICATES, seed=t, progress=False)]
        ends += [each.interval() for each in compared.information.values()]
        flat = [[np.r_[end.proportions[0], end.means.ravel()] for end in pair] for pair in ends]
        true = np.r_[truth.proportions[0], truth.means.ravel()]
        effect = compared.design_effects.means.mean()
        return [(low <= true) & (true <= high) for low, high in flat], effect

    covered, effects = zip(*workers.spread(trial, range(TRIALS)), strict=True)
    ours, design, hessian = np.mean(covered, 0)
    return [
        Row("mean design effect", f"{np.mean(effects):.2f}"),
        within("jm.intervals", [ours.mean()], 92, 97),
        within("  the worst parameter", [ours.min()], 88, 100),
        within("design errors", [design.mean()], 92, 97),
        Row(*within("Hessian", [hessian.mean()], 0, 100)[:2]),
    ]


def test_size(kind):
    """One component against two, or for categories two against three, by the default search."""

    def p_value(t):
        rng = np.random.default_rng([2, t])
        X, g, options = rng.normal(size=(100, 2)) @ [[1, 0.5], [0, 0.87]], 1, {}
        if kind == "rated":
            X = np.clip((3 + 1.1 * X).round(), 1, 5)
        if kind == "categorical":
            X = rng.random((200, 6)) < BINARY[(rng.random(200) < 0.4) * 1]
            g, options = 2, {"family": "categorical"}
        settings = {"replicates": TEST_REPLICATES, "starts": "search", "seed": t, "progress": False}
        return jm.likelihood_ratio_test(X, g, **settings, **options).p_value

    rate = np.mean(np.array(workers.spread(p_value, range(TRIALS))) <= 0.05)
    return [within(f"rejected at 5%, {kind}", [rate], 3, 7)]


def search_speed():
    fit = jm.fit(jm.datasets.hemophilia().data, 2)
    first = timed(lambda: jm.intervals(fit, starts="search"))[0]
    ours = warm(lambda: jm.intervals(fit, starts="search"), 3)
    script = (
        "suppressMessages(library(mclust)); X <- read.csv('jaxmix/datasets/hemophilia.csv')[, 1:2];"
        "fit <- Mclust(X, 2, 'VVV', verbose = FALSE);"
        "cat(system.time(MclustBootstrap(fit, 1000, 'bs', verbose = FALSE))[['elapsed']])"
    )
    theirs = float(peers.rscript("-e", script))
    rows = [seconds("first call", first), seconds("warm", ours), seconds("mclust", theirs)]
    return [*rows, at_most("over mclust's plain bootstrap", ours / theirs, 1, "x")]
