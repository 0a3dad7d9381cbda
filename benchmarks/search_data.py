"""Data sets for the benchmark of the default search. Each function gives rows and classes.

The search was developed on DATA. FRESH played no part in that.
"""

import numpy as np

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
