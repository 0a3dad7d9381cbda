"""Generated panels of the three kinds, with the parameters that they were drawn from."""

import numpy as np

import jaxmix as jm

OPTIONS = {
    "trajectories": {"subject": "id", "predictors": ["t"]},
    "growth": {"subject": "id", "predictors": ["t"], "random": ["t"], "covariance": "tied"},
    "transitions": {"subject": "id", "time": "t", "transitions": True},
}
RANDOM = np.array([[0.8, 0.1], [0.1, 0.09]])


def truth(kind, g, rng=None):
    """Classes that are evenly spaced; or with a generator, of random sizes and places."""
    shares = (
        np.arange(g, 2 * g) / np.arange(g, 2 * g).sum() if rng is None else rng.dirichlet([4] * g)
    )
    levels = 2.5 * np.arange(g) if rng is None else rng.normal(0, 2.5, g)
    variances = np.ones((g, 1, 1))
    if kind == "transitions":
        moves = np.ones((g, g)) / g if rng is None else rng.dirichlet([1] * g, g)
        staying = 0.6 if rng is None else rng.uniform(0, 0.9)
        return jm.Params.of(
            shares,
            means=levels[:, None],
            covariances=variances,
            transitions=staying * np.eye(g) + (1 - staying) * moves,
        )
    slopes = 0.6 * (-1.0) ** np.arange(g) if rng is None else rng.normal(0, 0.6, g)
    random = {"random_covariances": np.tile(RANDOM, (g, 1, 1))} if kind == "growth" else {}
    return jm.Params.of(
        shares, slopes=np.c_[levels, slopes][:, None], covariances=variances, **random
    )


def drawn(params, subjects, rng, waves=6, family="normal"):
    """A long table, written without any of jaxmix's own draws. Others' means go through a link."""
    t = np.arange(waves)
    states = np.tile(
        rng.choice(len(params.proportions), (subjects, 1), p=params.proportions), waves
    )
    if hasattr(params, "transitions"):
        for wave in t[1:]:
            passed = params.transitions.cumsum(1)[states[:, wave - 1], :-1]
            states[:, wave] = (rng.random((subjects, 1)) >= passed).sum(1)
        means = params.means[states, 0]
    else:
        lines = params.slopes[states[:, 0], 0]
        if hasattr(params, "random_covariances"):
            lines = lines + rng.multivariate_normal([0, 0], RANDOM, subjects)
        means = lines[:, :1] + lines[:, 1:] * t
    if family == "poisson":
        y = rng.poisson(np.exp(1 + means / 3))
    else:
        y = means + rng.normal(size=means.shape)
        y = np.digitize(y, [-1.5, 1.5]) if family == "categorical" else y
    return {"id": np.arange(subjects).repeat(waves), "t": np.tile(t, subjects), "y": y.ravel()}
