"""Large default fits: their time beside scikit-learn's single start, and whether they are right."""

from functools import partial

import numpy as np

import jaxmix as jm

from . import search_data
from .harness import (
    Row,
    at_most,
    duration,
    in_fresh_process,
    peak_gigabytes,
    plain_clusters,
    seconds,
    timed,
)

# A fit is as good as that from the true classes if it is within this, in log-likelihood.
LEVEL = 1.0


def image_patches(n, side, seed=0):
    """Grey patches of scikit-learn's two photographs. Each has its mean and one pixel removed."""
    from sklearn.datasets import load_sample_images

    photos, rng = np.mean(load_sample_images().images, 3), np.random.default_rng(seed)
    windows = np.lib.stride_tricks.sliding_window_view(photos, (side, side), (1, 2))
    X = windows[tuple(rng.integers(size, size=n) for size in windows.shape[:3])].reshape(n, -1)
    X = X + rng.uniform(-0.5, 0.5, X.shape)  # undoes the rounding to whole levels
    return (X - X.mean(1, keepdims=True))[:, :-1]


def _peer(X, g, covariance):
    from sklearn.mixture import GaussianMixture

    return timed(lambda: GaussianMixture(g, covariance_type=covariance, random_state=0).fit(X))


def _verdict(right):
    return "" if right else "ANSWERS DIFFER"


def against_one_start(n, p, g, covariance):
    from sklearn.metrics import adjusted_rand_score

    X, classes = plain_clusters(n, p, g)
    work = partial(jm.fit, X, g, covariance=covariance)
    (first, fit), again = timed(work), timed(work)[0]
    theirs, peer = _peer(X, g, covariance)
    best = work(init=classes)
    indices = [adjusted_rand_score(classes, z) for z in (fit.labels, best.labels, peer.predict(X))]
    right = fit.log_likelihood > best.log_likelihood - LEVEL
    return [
        Row("jaxmix: first call, warm", f"{duration(first)}, {duration(again)}"),
        seconds("scikit-learn, one start", theirs),
        at_most("first call over scikit-learn's", first / theirs, 4, "x"),
        Row(
            "Rand index: default, from the classes, scikit-learn",
            ", ".join(f"{index:.4f}" for index in indices),
            verdict=_verdict(right),
        ),
    ]


def patches(n, side, g, covariance):
    """Real data, with no plain partition. The heights are for each row, on rows not fitted."""
    X, held_out = (image_patches(n, side, seed) for seed in (0, 1))
    first, fit = timed(lambda: jm.fit(X, g, covariance=covariance))
    theirs, peer = _peer(X, g, covariance)
    ours = f"{duration(first)}, {fit.score_samples(held_out).mean():.3f}"
    return [
        Row("jaxmix: first call, held-out log-likelihood", ours),
        Row("scikit-learn, one start", f"{duration(theirs)}, {peer.score(held_out):.3f}"),
        Row("warnings", str(len(fit.warnings))),
    ]


def _cost(n, p, g):
    """A warm default fit's seconds, and the process's peak memory."""
    X = plain_clusters(n, p, g, spread=1.5)[0]
    jm.fit(X, g, covariance="diag")
    return timed(lambda: jm.fit(X, g, covariance="diag"))[0], peak_gigabytes()


def growth(p=32):
    """A step's work grows tenfold with either the rows or the components."""
    sizes = (100_000, 10), (1_000_000, 10), (100_000, 100), (100_000, 1000)
    costs = {(n, g): in_fresh_process(_cost, n, p, g) for n, g in sizes}
    rows = [
        Row(f"{n:,} x {p}, g={g}, diagonal, warm", f"{duration(time)}, {peak:.2f} GB")
        for (n, g), (time, peak) in costs.items()
    ]
    for what, small, large in (("rows", 0, 1), ("components", 0, 2), ("components again", 2, 3)):
        time, memory = np.divide(costs[sizes[large]], costs[sizes[small]])
        rows.append(at_most(f"ten times the {what}: time", time, 10, "x"))
        rows.append(at_most(f"ten times the {what}: memory", memory, 10, "x"))
    return rows


def _gap(fit, classes):
    return fit(init=classes).log_likelihood - fit().log_likelihood


def _reached(gaps):
    return f"{(np.array(gaps) < LEVEL).sum()} of {len(gaps)}; worst gap {max(gaps):z.1f}"


def rare_cluster(n, p, g, size, distance, seed):
    """The last cluster has `size` rows, and lies `distance` SDs from the first."""
    X, classes = search_data.clusters([n // g] * g, p, 12 / np.sqrt(p), seed)
    rng = np.random.default_rng(seed)
    direction = rng.normal(size=p)
    centre = X[classes == 0].mean(0) + distance * direction / np.linalg.norm(direction)
    return np.r_[X, centre + rng.normal(size=(size, p))], np.r_[classes, np.full(size, g)]


def rare_clusters(seeds=range(200, 210)):
    rows = []
    for n, p, g, size, covariance in (
        (200_000, 3, 6, 100, "full"),
        (200_000, 10, 8, 100, "full"),
        (200_000, 10, 8, 30, "tied"),
        (200_000, 40, 12, 60, "diag"),
    ):
        gaps = []
        for seed in seeds:
            X, classes = rare_cluster(n, p, g, size, 6, seed)
            fit = partial(jm.fit, X, g + 1, covariance=covariance)
            gaps.append(_gap(fit, classes))
        rows.append(Row(f"{size} rows among {n:,} x {p}, g={g + 1}, {covariance}", _reached(gaps)))
    return rows


def _family_designs(n, seed, g=7, p=6):
    """The classes, whose shares run from 40% to 1.5%, and a table and options for each design."""
    rng, shares = np.random.default_rng(seed), np.array([8, 5, 3, 2, 1, 1, 0.3])
    z, errors = rng.choice(g, n, p=shares / shares.sum()), rng.normal(size=(n, p))
    centres, sizes = 2.5 * rng.normal(size=(g, p))[z], np.exp(0.4 * rng.normal(size=(g, 1)))[z]
    shapes, rates = np.eye(p) + 0.4 * rng.normal(size=(g, p, p)), np.exp(centres / 3 + 1.5)
    plain, answers = centres + errors, rng.random((n, 24)) < rng.beta(0.7, 0.7, (g, 24))[z]
    inputs, mixed = errors[:, 1:4], ["normal"] * 3 + ["poisson"] * 3
    line = centres[:, 0] + (centres[:, 1:4] * inputs).sum(1) + 0.4 * errors[:, 0]
    return z, {
        "shaped": (centres + np.einsum("npq,nq->np", shapes[z], errors), {}),
        "tied": (centres + errors @ shapes[0], {"covariance": "tied"}),
        "spheres": (centres + sizes * errors, {"covariance": "spherical"}),
        "gaps": (np.where(rng.random((n, p)) < 0.15, np.nan, plain), {}),
        "t": (centres + errors / np.sqrt(rng.chisquare(4, (n, 1)) / 4), {"family": "t"}),
        "gamma": (rng.gamma(rates), {"family": "gamma"}),
        "Poisson": (rng.poisson(rates), {"family": "poisson"}),
        "latent classes": (1 * answers, {"family": "categorical"}),
        "mixed": (np.c_[plain[:, :3], rng.poisson(rates[:, 3:])], {"family": mixed}),
        "regressions": (line, {"predictors": inputs}),
    }


def families(seeds=range(100, 106)):
    """Half of the samples are searched on all their rows, and half on a subsample."""
    gaps = {}
    for seed in seeds:
        classes, designs = _family_designs((12_000, 45_000)[seed % 2], seed)
        for name, (X, options) in designs.items():
            fit = partial(jm.fit, X, classes.max() + 1, **options)
            gaps.setdefault(name, []).append(_gap(fit, classes))
    return [Row(name, _reached(own)) for name, own in gaps.items()]


def selection(n=50_000, p=32, g=8):
    X, models = plain_clusters(n, p, g, spread=1)[0], ("EII", "VVI", "EEE", "VVV")
    first, chosen = timed(lambda: jm.select(X, range(g - 3, g + 4), covariance=models).best)
    right = (chosen.n_components, chosen.covariance) == (g, "EII")
    return [
        seconds(f"{n:,} x {p}, 4 models by 7 sizes, first call", first),
        Row("chosen", f"{chosen.covariance}, g={chosen.n_components}", verdict=_verdict(right)),
    ]
