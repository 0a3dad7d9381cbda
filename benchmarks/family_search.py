"""The default search in the other families, against EM started at the true classes."""

import numpy as np

import jaxmix as jm

from .harness import Row, timed


def _clusters(rng, n, p, g, gap, df=None):
    classes = rng.choice(g, n, p=rng.dirichlet(np.full(g, 8)))
    means = rng.normal(size=(g, p)) * gap / np.sqrt(2 * p)
    roots = np.eye(p) + 0.4 * rng.normal(size=(g, p, p)) / np.sqrt(p)
    offsets = np.einsum("npq,nq->np", roots[classes], rng.normal(size=(n, p)))
    stretch = np.sqrt(df / rng.chisquare(df, (n, 1))) if df else 1
    return means[classes] + offsets * stretch, classes


def _holed(rng, X, share):
    return np.where(rng.random(X.shape) < share, np.nan, X)


def gaps(rng, n, p, g, share, covariance="full"):
    X, classes = _clusters(rng, n, p, g, 8 if g < 10 else 14)
    return _holed(rng, X, share), classes, {"covariance": covariance}


def tails(rng, n, p, g, df, strays=0):
    X, classes = _clusters(rng, n, p, g, 9, df)
    X[:strays] = rng.normal(size=(strays, p)) * 300
    return X, classes, {"family": "t"}


def noise(rng, n, p, g, share, stray=0):
    X, classes = _clusters(rng, n, p, g, 12)
    rows = rng.random(n) < share
    X[rows] = rng.uniform(X.min(0) - 8, X.max(0) + 8, (rows.sum(), p))
    X[0, 0], rows[0] = X[0, 0] + stray, rows[0] or stray
    return X, np.where(rows, -1, classes), {"noise": True}


def answers(rng, n, p, g, levels, share=0):
    classes = rng.choice(g, n, p=rng.dirichlet(np.full(g, 5)))
    below = rng.dirichlet(np.ones(levels), (g, p)).cumsum(2)[classes]
    X = (rng.random((n, p, 1)) > below).sum(2)
    return _holed(rng, X, share), classes, {"family": "categorical"}


def counts(rng, n, p, g, family):
    classes, shapes = rng.integers(g, size=n), np.exp(rng.normal(size=(g, p)))
    shapes, sizes = shapes[classes], rng.integers(3, 30, n)
    if family == "poisson":
        return rng.poisson(shapes * sizes[:, None] / 10), classes, {"exposure": sizes / 10}
    if family == "binomial":
        return rng.binomial(sizes[:, None], shapes / (1 + shapes)), classes, {"trials": sizes}
    if family == "multinomial":
        return rng.multinomial(sizes, shapes / shapes.sum(1, keepdims=True)), classes, {}
    return rng.exponential(shapes**2), classes, {}


def mixed(rng, n, g):
    """The categories tell more than the measurements do."""
    X, classes = _clusters(rng, n, 3, g, 3)
    below = rng.dirichlet(np.full(3, 0.5), (g, 5)).cumsum(2)[classes]
    visits = rng.poisson(np.exp(rng.normal(1, 0.7, g))[classes])
    table = np.c_[X, (rng.random((n, 5, 1)) > below).sum(2), visits]
    families = ["normal"] * 3 + ["categorical"] * 5 + ["poisson"]
    return _holed(rng, table, 0.05), classes, {"family": families}


DESIGNS = {
    "gaps: 300 x 4, g=3, 20%": (gaps, 300, 4, 3, 0.2),
    "gaps: 600 x 6, g=4, 45%": (gaps, 600, 6, 4, 0.45),
    "gaps: 2,000 x 4, g=15, 15%": (gaps, 2000, 4, 15, 0.15),
    "gaps: 400 x 100, g=6, 30%, diagonal": (gaps, 400, 100, 6, 0.3, "diag"),
    "t: 400 x 3, g=4, 2 df": (tails, 400, 3, 4, 2),
    "t: 1,000 x 5, g=8, 4 df, 3 strays": (tails, 1000, 5, 8, 4, 3),
    "noise: 500 x 2, g=1, 80%": (noise, 500, 2, 1, 0.8),
    "noise: 600 x 2, g=4, 50%": (noise, 600, 2, 4, 0.5),
    "noise: 1,500 x 5, g=8, 20%, a stray": (noise, 1500, 5, 8, 0.2, 1e4),
    "noise: 30,000 x 3, g=5, 90%": (noise, 30_000, 3, 5, 0.9),
    "categorical: 500 x 10, g=4, 2 levels": (answers, 500, 10, 4, 2),
    "categorical: 3,000 x 15, g=12, 4 levels, 10% gaps": (answers, 3000, 15, 12, 4, 0.1),
    "poisson: 800 x 5, g=8": (counts, 800, 5, 8, "poisson"),
    "binomial: 800 x 5, g=8": (counts, 800, 5, 8, "binomial"),
    "multinomial: 800 x 30, g=8": (counts, 800, 30, 8, "multinomial"),
    "exponential: 800 x 5, g=5": (counts, 800, 5, 5, "exponential"),
    "mixed: 800 x 9, g=5, 5% gaps": (mixed, 800, 5),
}


def trial(name, seed):
    """How far the default ends below the true classes' maximum, by evidence and by agreement."""
    from sklearn.metrics import adjusted_rand_score

    make, *sizes = DESIGNS[name]
    X, classes, options = make(np.random.default_rng(seed), *sizes)
    options = {"family": sizes[-1]} | options if make is counts else options
    g = classes.max() + 1
    elapsed, fit = timed(lambda: jm.fit(X, g, **options))
    truth = jm.fit(X, g, init=classes, **options)
    best = max(maximum.evidence for maximum in fit.maxima if maximum.evidence is not None)
    agreements = [adjusted_rand_score(classes, each.labels) for each in (truth, fit)]
    return truth.maxima[0].evidence - best, agreements[0] - agreements[1], elapsed


def misses(seeds):
    rows = []
    for name in DESIGNS:
        below, worse, elapsed = np.transpose([trial(name, seed) for seed in seeds])
        counted = f"{(below > 0.5).sum()} lower, {(worse > 0.05).sum()} worse, of {len(seeds)}"
        rows.append(Row(name, f"{counted}; {np.median(elapsed):.2g} s"))
    return rows
