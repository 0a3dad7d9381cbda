"""Small simulated samples on which to count the default fit's misses.

The constants of the evidence and of the floor were chosen on TUNING and TIED_TUNING alone.
"""

import numpy as np

import jaxmix as jm

from .harness import shared_table


def _like(X, classes):
    groups = [X[classes == k] for k in np.unique(classes)]
    moments = [(len(rows) / len(X), rows.mean(0), np.atleast_2d(np.cov(rows.T))) for rows in groups]
    return jm.Params(*map(np.array, zip(*moments, strict=True)))


def like_bundled(name, columns=slice(None)):
    from sklearn import datasets

    X, classes = getattr(datasets, f"load_{name}")(return_X_y=True)
    return _like(X[:, columns], classes)


def like_hemophilia():
    return _like(*jm.datasets.hemophilia()[:2])


def spheres(shares, means, sds):
    means = np.array(means, float).reshape(len(shares), -1)
    covariances = np.multiply.outer(np.square(sds), np.eye(means.shape[1]))
    return jm.Params(np.array(shares) / sum(shares), means, covariances)


def _random(rng, g, p, gap):
    """Unequal sizes, volumes and shapes, with the two closest means `gap` typical SDs apart."""
    means = rng.normal(size=(g, p))
    means *= gap / np.sort(np.linalg.norm(means[:, None] - means, axis=2).ravel())[g]
    roots = rng.normal(size=(g, p, p + 4)) * np.exp(rng.normal(0, 0.3, (g, 1, 1))) / np.sqrt(p + 4)
    return jm.Params(rng.dirichlet(np.full(g, 8)), means, roots @ roots.mT)


# name: (rows, a function from a generator to the true parameters)
TUNING = {
    "like hemophilia": (75, lambda _: like_hemophilia()),
    "like iris": (150, lambda _: like_bundled("iris")),
    "like wine, 6 columns": (178, lambda _: like_bundled("wine", slice(6))),
    "like wine": (178, lambda _: like_bundled("wine")),
    "tight within wide": (120, lambda _: spheres([4, 1], [[0, 0], [0.5, 0]], [1, 0.1])),
    "small and distant": (150, lambda _: spheres([10, 10, 1], [[0, 0], [4, 0], [2, 9]], [1] * 3)),
    "one column": (150, lambda _: spheres([3, 2, 1], [0, 3.5, 8], [1, 0.7, 1.2])),
    "random, g=2, p=3": (80, lambda rng: _random(rng, 2, 3, 2.5)),
    "random, g=4, p=2": (160, lambda rng: _random(rng, 4, 2, 3)),
    "random, g=3, p=8": (200, lambda rng: _random(rng, 3, 8, 3.5)),
    "like hemophilia, n=100": (100, lambda _: like_hemophilia()),
    "like iris, n=100": (100, lambda _: like_bundled("iris")),
    "like wine, 2 columns": (178, lambda _: like_bundled("wine", [0, 1])),
    "like wine, 4 columns": (130, lambda _: like_bundled("wine", [0, 3, 5, 10])),
    "like breast cancer, 3 columns": (100, lambda _: like_bundled("breast_cancer", [2, 5, 9])),
    "random, g=3, p=5": (100, lambda rng: _random(rng, 3, 5, 3)),
    "tight within wide, p=4": (150, lambda _: spheres([9, 1], [[0] * 4, [0.4] * 4], [1, 0.15])),
}
HELD_OUT = {
    "like thyroid": (215, lambda _: _like(*shared_table("thyroid"))),
    "like hemophilia, n=150": (150, lambda _: like_hemophilia()),
    "like iris, n=75": (75, lambda _: like_bundled("iris")),
    "like iris sepals": (150, lambda _: like_bundled("iris", slice(2))),
    "like wine, last 7 columns": (120, lambda _: like_bundled("wine", slice(6, None))),
    "like breast cancer, 5 columns": (
        200,
        lambda _: like_bundled("breast_cancer", [0, 1, 4, 6, 8]),
    ),
    "tight within wide, p=3": (200, lambda _: spheres([9, 1], [[0] * 3, [0.3] * 3], [1, 0.05])),
    "small and distant, p=4": (100, lambda _: spheres([11, 1], [[0] * 4, [4] * 4], [1, 1])),
    "one column, g=2": (100, lambda _: spheres([2, 1], [0, 3], [1, 0.5])),
    "random, g=5, p=3": (200, lambda rng: _random(rng, 5, 3, 3.5)),
}


def _scale(points, low, high):
    """Answers on a scale whose ends lie at `low` and `high` from the latent mean."""
    step = (high - low) / (points - 1)
    return lambda X, *_: np.clip(((X - X.mean(0) - low) / step).round(), 0, points - 1)


def _ceiling(share):
    return lambda X, *_: np.c_[np.minimum(X[:, 0], np.quantile(X[:, 0], 1 - share)), X[:, 1:]]


def _zero_class(X, classes, _):
    return np.c_[np.where(classes == 0, 0, X[:, 0] - X[:, 0].min() + 0.1), X[:, 1:]].round(2)


def _indicator(X, _, rng):
    return np.c_[X, rng.random(len(X)) < 0.3]


def _copied(X, classes, rng):
    """Each row is replaced by a random one of its class."""
    return np.concatenate([rng.choice(X[classes == k], (classes == k).sum()) for k in set(classes)])


def _latent(n, g, p, gap):
    return n, lambda rng: _random(rng, g, p, gap)


# name: (a design, how its rows are recorded)
TIED_TUNING = {
    "five points, g=3, p=6": (_latent(400, 3, 6, 4), _scale(5, -3, 3)),
    "seven points, g=2, p=3": (_latent(200, 2, 3, 3.5), _scale(7, -4, 4)),
    "whole numbers, g=3, p=2": (_latent(300, 3, 2, 4), lambda X, *_: X.round()),
    "a ceiling on 15%": (_latent(300, 3, 3, 4), _ceiling(0.15)),
    "a class of zeros": (_latent(300, 3, 2, 3), _zero_class),
    "an idle indicator": (_latent(300, 3, 3, 4), _indicator),
    "copied rows, p=5": (_latent(200, 3, 5, 4), _copied),
}
TIED_HELD_OUT = {
    "five points, g=4, p=10": (_latent(600, 4, 10, 4.5), _scale(5, -3, 3)),
    "eleven points, g=3, p=2": (_latent(250, 3, 2, 4), _scale(11, -7, 7)),
    "a ceiling on 25%": (_latent(200, 2, 4, 4), _ceiling(0.25)),
    "a class of zeros, p=4": (_latent(400, 4, 4, 3), _zero_class),
    "copied rows, p=2": (_latent(120, 2, 2, 3.5), _copied),
}


def draw(design, seed):
    """A sample, its classes, and the start that stands for the truth."""
    rng = np.random.default_rng(seed)
    if isinstance(design[0], tuple):  # recorded rows no longer follow the true parameters
        X, classes, _ = draw(design[0], seed)
        return design[1](X, classes, rng), classes, classes
    n, params = design[0], design[1](rng)
    classes = np.searchsorted(np.cumsum(params.proportions), (np.arange(n) + 0.5) / n)
    noise = rng.normal(size=(n, params.means.shape[1], 1))
    return (
        params.means[classes] + (np.linalg.cholesky(params.covariances)[classes] @ noise)[..., 0],
        classes,
        params,
    )
