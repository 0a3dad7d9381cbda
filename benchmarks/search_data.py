"""Data sets for the benchmark of the default search. Each function gives rows and classes.

The search's constants were chosen on SIMULATED and SMALL. DATA, FRESH and HARD check them.
"""

import numpy as np

from .designs import TUNING, draw
from .harness import shared_table


def _bundled(name, components=None):
    from sklearn import datasets
    from sklearn.decomposition import PCA

    X, classes = getattr(datasets, f"load_{name}")(return_X_y=True)
    return (PCA(components, svd_solver="full").fit_transform(X) if components else X), classes


def clusters(sizes, p, spread, seed=0, shaped=False):
    """Normal clusters about random centres: unit spheres, or each of its own size and shape."""
    rng = np.random.default_rng(seed)
    parts = []
    for size in sizes:
        root = rng.normal(size=(p + 3, p)) / np.sqrt(p + 3) * rng.lognormal(0, 0.4)
        noise = rng.normal(size=(size, p + 3)) @ root if shaped else rng.normal(size=(size, p))
        parts.append(noise + spread * rng.normal(size=p))
    order = rng.permutation(sum(sizes))
    return np.concatenate(parts)[order], np.repeat(np.arange(len(sizes)), sizes)[order]


def ratings(seed=0):
    rng = np.random.default_rng(seed)
    classes = rng.integers(4, size=600)
    latent = rng.uniform(1, 5, (4, 8))[classes] + rng.normal(0, 0.8, (600, 8))
    return np.clip(latent.round(), 1, 5), classes


def zeros(seed=0):
    X, classes = clusters([200, 150, 150], 3, 4, seed)
    X = np.abs(X + 3).round(2)
    X[classes == 0, 1] = 0
    return X, classes


def mistyped(seed=0):
    X, classes = clusters([150] * 4, 4, 4, seed)
    X, classes[7] = (X + 20).round(2), 4
    X[7, 2] *= 100
    return X, classes


DATA = {
    "hemophilia": lambda: shared_table("hemophilia"),
    "iris": lambda: _bundled("iris"),
    "thyroid": lambda: shared_table("thyroid"),
    "wine": lambda: _bundled("wine"),
    "breast cancer": lambda: _bundled("breast_cancer"),
    "digits, 20 components": lambda: _bundled("digits", 20),
    "d31": lambda: shared_table("d31"),
    "a3": lambda: shared_table("a3"),
    "unbalance": lambda: shared_table("unbalance"),
    "70 shaped clusters": lambda: clusters([80] * 70, 4, 8, shaped=True),
    "200 clusters": lambda: clusters([60] * 200, 3, 25),
    "sizes 20 to 5,000": lambda: clusters([5000, 2000, 500, 100, 50, 30, 20], 5, 4, shaped=True),
    "50 columns": lambda: clusters([500] * 8, 50, 0.8),
    "30 columns, shaped": lambda: clusters([900, 500, 300, 200, 150], 30, 0.6, shaped=True),
    "a rare cluster": lambda: clusters([60_000, 50_000, 40_000, 15], 4, 6),
    "five-point ratings": ratings,
    "a column of zeros": zeros,
    "one mistyped value": mistyped,
}
FRESH = {
    "digits, 12 components": lambda: _bundled("digits", 12),
    "digits, 30 components": lambda: _bundled("digits", 30),
    "breast cancer, 6 components": lambda: _bundled("breast_cancer", 6),
    "25 overlapping clusters": lambda: clusters([150] * 25, 2, 9, seed=11, shaped=True),
    "120 clusters": lambda: clusters([40, 80, 160] * 40, 5, 9, seed=12, shaped=True),
    "sizes 15 to 3,000": lambda: clusters(
        [3000, 1500, 200, 60, 25, 15], 3, 7, seed=13, shaped=True
    ),
    "40 columns, shaped": lambda: clusters([700, 400, 300, 200], 40, 0.5, seed=14, shaped=True),
    "three plain clusters": lambda: clusters([100] * 3, 2, 8, seed=15),
    "other ratings": lambda: ratings(16),
    "another mistyped value": lambda: mistyped(17),
}


def bent(sizes, p, spread, seed=0, factors=4):
    """Skewed, curved clusters near a few factors. Like real measurements, they have many maxima."""
    rng = np.random.default_rng(seed)
    latent, classes = clusters(sizes, factors, spread, seed, shaped=True)
    mixed = latent @ rng.normal(size=(factors, p)) / np.sqrt(factors * (1 + spread**2))
    curved = np.sin(1.5 * mixed + rng.normal(size=p)) + np.exp(mixed / 2)
    return curved + 0.15 * rng.standard_t(6, curved.shape), classes


def clumped(seed=0, g=9, p=10, subjects=14, repeats=6):
    """Several like rows from each subject, which cannot change clusters one at a time."""
    (X, classes), rng = bent([subjects] * g, p, 1, seed, 6), np.random.default_rng(seed)
    X = X.repeat(repeats, 0)
    drift = rng.normal(size=(g * subjects, p)).repeat(repeats, 0) * rng.normal(size=(len(X), 1))
    return X + 0.15 * X.std(0) * (drift + rng.normal(size=X.shape)), classes.repeat(repeats)


def strung(seed=0, g=30):
    """Clusters along one column, beside two of noise."""
    classes = np.repeat(np.arange(g), 60)
    noise = np.random.default_rng(seed).normal(size=(len(classes), 3))
    return noise + np.outer(classes, [0, 7, 0]), classes


def symptoms(seed=0):
    """Ratings that are mostly zero, so that every cluster rests on the floor."""
    rng, classes = np.random.default_rng(seed), np.repeat(np.arange(5), 60)
    X = rng.binomial(3, rng.choice([0, 0.05, 0.5], (5, 24))[classes])
    return X[:, X.std(0) > 0], classes


# Each is a function of a seed.
SIMULATED = {
    "30 overlapping": lambda seed: clusters([100] * 30, 2, 9, seed, shaped=True),
    "60 unequal": lambda seed: clusters([30, 60, 200] * 20, 4, 7, seed, shaped=True),
    "40 spheres": lambda seed: clusters([400] * 4 + [25] * 36, 3, 20, seed),
    "30 in a row": strung,
    "sizes 15 to 2,000": lambda seed: clusters([2000, 800, 200, 50, 25, 15], 4, 4, seed, True),
    "8 overlapping": lambda seed: clusters([60] * 8, 3, 2, seed, shaped=True),
    "14 columns, few rows": lambda seed: clusters([70, 60, 50], 14, 0.7, seed, shaped=True),
    "25 columns, shaped": lambda seed: clusters([400, 250, 150, 100], 25, 0.4, seed, shaped=True),
    "30 columns, spheres": lambda seed: clusters([250] * 6, 30, 0.8, seed),
    "bent, 6 columns": lambda seed: bent([80] * 5, 6, 1.5, seed),
    "bent, 10 columns": lambda seed: bent([90] * 10, 10, 1.5, seed, 6),
    "bent, 18 columns": lambda seed: bent([200] * 4, 18, 1, seed),
    "bent, 45 columns": lambda seed: bent([110] * 2, 45, 1, seed, 8),
    "clumped": clumped,
    "ratings": ratings,
    "symptoms": symptoms,
    "zeros": zeros,
    "mistyped": mistyped,
}
# Those that are quick enough to fit hundreds of times, and small versions of some others.
SMALL = {
    "20 overlapping": lambda seed: clusters([50] * 20, 2, 7, seed, shaped=True),
    "25 spheres": lambda seed: clusters([250] * 3 + [20] * 22, 3, 14, seed),
    "12 in a row": lambda seed: strung(seed, 12),
    "tight within wide": lambda seed: draw(TUNING["tight within wide, p=4"], seed)[:2],
    "two tiny clusters": lambda seed: clusters([150, 100, 80, 3, 2], 3, 4, seed, shaped=True),
    "clumped": lambda seed: clumped(seed, 6, 8, 10),
    "20 columns, spheres": lambda seed: clusters([100] * 5, 20, 0.9, seed),
    **{name: SIMULATED[name] for name in ("8 overlapping", "bent, 6 columns", "mistyped")},
}
# Real data with very many maxima.
HARD = {
    name: lambda name=name: shared_table(name)
    for name in ("sonar", "vowel", "vehicle", "dermatology")
}
