"""Textbook formulas in plain NumPy and SciPy. Nothing here imports jaxmix."""

import numpy as np
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal, multivariate_t

CODES = [
    "EII",
    "VII",
    "EEI",
    "VEI",
    "EVI",
    "VVI",
    "EEE",
    "VEE",
    "EVE",
    "VVE",
    "EEV",
    "VEV",
    "EVV",
    "VVV",
]


def log_joint(params, X):
    columns = [
        np.log(w) + multivariate_normal(m, S).logpdf(X) for w, m, S in zip(*params, strict=True)
    ]
    return np.stack(columns, axis=-1)


def log_likelihood(params, X):
    return logsumexp(log_joint(params, X), axis=1).sum()


def posterior(params, X):
    joint = log_joint(params, X)
    return np.exp(joint - logsumexp(joint, axis=1, keepdims=True))


def m_step(shares, X, covariance="full", equal=False):
    counts, (n, p) = shares.sum(0), X.shape
    means = shares.T @ X / counts[:, None]
    scatter = np.array(
        [(X - m).T @ ((X - m) * t[:, None]) for m, t in zip(means, shares.T, strict=True)]
    )
    own = scatter / counts[:, None, None]
    covariances = {
        "full": own,
        "tied": np.broadcast_to(scatter.sum(0) / n, own.shape),
        "diag": own * np.eye(p),
        "spherical": np.trace(own, axis1=1, axis2=2)[:, None, None] / p * np.eye(p),
    }[covariance]
    return np.full(len(counts), 1 / len(counts)) if equal else counts / n, means, covariances


def em(params, X, steps, covariance="full", equal=False):
    for _ in range(steps):
        params = m_step(posterior(params, X), X, covariance, equal)
    return params


def partly_classified_log_likelihood(params, X, labels, separate):
    joint, known = log_joint(params, X), labels >= 0
    own = joint[known, labels[known]] - separate * np.log(params[0])[labels[known]]
    return own.sum() + logsumexp(joint[~known], axis=1).sum()


def three_way_log_likelihood(params, cells):
    total = 0
    for element in cells:
        seen = [k for k, cell in enumerate(element) if not np.isnan(cell).any()]
        terms = [
            np.log(w) + sum(multivariate_normal(means[k], S).logpdf(element[k]) for k in seen)
            for w, means, S in zip(*params, strict=True)
        ]
        total += logsumexp(terms)
    return total


def scores(params, X):
    """Equations 9 to 12 of Basford et al. (1997), one row at a time."""
    proportions, means, covariances = params
    g, p = means.shape
    rows = []
    for x, tau in zip(X, posterior(params, X), strict=True):
        h = [tau[d] / proportions[d] - tau[-1] / proportions[-1] for d in range(g - 1)]
        inverses = [np.linalg.inv(S) for S in covariances]
        for i in range(g):
            h += list(tau[i] * inverses[i] @ (x - means[i]))
        for i in range(g):
            u = inverses[i] @ (x - means[i])
            h += [
                tau[i] * (2 - (r == s)) / 2 * (u[r] * u[s] - inverses[i][r, s])
                for r in range(p)
                for s in range(r, p)
            ]
        rows.append(h)
    return np.array(rows)


def to_vector(params):
    rows, columns = np.triu_indices(params[2].shape[-1])
    return np.concatenate([params[0][:-1], params[1].ravel(), params[2][:, rows, columns].ravel()])


def from_vector(vector, means_shape):
    g, p = means_shape[0], means_shape[-1]
    shares, means, entries = np.split(vector, [g - 1, g - 1 + np.prod(means_shape)])
    rows, columns = np.triu_indices(p)
    covariances = np.zeros((g, p, p))
    covariances[:, rows, columns] = covariances[:, columns, rows] = entries.reshape(g, -1)
    return np.append(shares, 1 - shares.sum()), means.reshape(means_shape), covariances


def finite_difference_hessian(function, point, steps):
    moves, hessian = np.diag(steps), np.zeros((len(point), len(point)))
    for i, j in zip(*np.triu_indices(len(point)), strict=True):
        corners = [
            a * b * function(point + a * moves[i] + b * moves[j]) for a in (1, -1) for b in (1, -1)
        ]
        hessian[i, j] = hessian[j, i] = sum(corners) / (4 * steps[i] * steps[j])
    return hessian


def constraint_violation(code, covariances):
    """How far the covariances are from the model: zero, up to rounding, if they obey it."""
    p = covariances.shape[-1]
    volumes = np.linalg.det(covariances) ** (1 / p)
    unit = covariances / volumes[:, None, None]
    shapes = np.diagonal(unit, 0, 1, 2) if code[2] == "I" else np.linalg.eigvalsh(unit)
    faults = [
        (volumes / volumes[0] - 1) * (code[0] == "E"),
        (shapes - 1) * (code[1] == "I"),
        (shapes - shapes[0]) * (code[1] == "E"),
        unit * (1 - np.eye(p)) * (code[2] == "I"),
        (unit @ unit[0] - unit[0] @ unit) * (code[2] == "E"),
        (unit - unit[0]) * (code[1:] == "EE"),
    ]
    return max(np.abs(fault).max() for fault in faults)


def random_problem(seed, n=75, p=2, g=2, gap=2.0):
    """Parameters, and rows with their labels drawn from them."""
    rng = np.random.default_rng(seed)
    roots = np.eye(p) + 0.3 * rng.normal(size=(g, p, p)) / np.sqrt(p)
    means = rng.normal(size=(g, p)) * 0.3 + gap * np.arange(g)[:, None]
    params = rng.dirichlet(np.full(g, 30)), means, roots @ roots.mT
    labels = rng.choice(g, n, p=params[0])
    return (
        params,
        means[labels] + np.einsum("npq,nq->np", roots[labels], rng.normal(size=(n, p))),
        labels,
    )


def observed_log_density(mean, scale, X, df=None):
    """Of the cells that each row has, under a normal or a t."""
    heights, seen = np.zeros(len(X)), ~np.isnan(X)
    for pattern in np.unique(seen[seen.any(1)], axis=0):
        rows, given = (seen == pattern).all(1), (mean[pattern], scale[np.ix_(pattern, pattern)])
        law = multivariate_normal(*given) if df is None else multivariate_t(*given, df)
        heights[rows] = law.logpdf(X[np.ix_(rows, pattern)])
    return heights


def observed_log_joint(params, X, df=None):
    dfs = [None] * len(params[0]) if df is None else df
    each = zip(*params, dfs, strict=True)
    return np.transpose([np.log(w) + observed_log_density(m, S, X, v) for w, m, S, v in each])


def conditional(mean, scale, x):
    """The row with its gaps filled by regression, and the covariance that is left."""
    seen = ~np.isnan(x)
    slopes = np.linalg.solve(scale[np.ix_(seen, seen)], scale[seen]).T
    return mean + slopes @ (x - mean)[seen], scale - slopes @ scale[seen]


def em_step_with_gaps(params, X, covariance="full", df=None):
    """Little and Rubin's E-step, a row at a time. Under a t, a far row pulls less."""
    shares, (n, p) = softmax(observed_log_joint(params, X, df), axis=1), X.shape
    means, scatter = [], []
    for i, (mean, scale) in enumerate(zip(*params[1:], strict=True)):
        filled, doubts = map(np.array, zip(*(conditional(mean, scale, x) for x in X), strict=True))
        pulls = shares[:, i]
        if df is not None:
            squares = ((filled - mean) @ np.linalg.inv(scale) * (filled - mean)).sum(1)
            pulls = pulls * (df[i] + (~np.isnan(X)).sum(1)) / (df[i] + squares)
        means.append(pulls @ filled / pulls.sum())
        offsets = filled - means[-1]
        scatter.append((offsets.T * pulls) @ offsets + np.tensordot(shares[:, i], doubts, 1))
    own = np.array(scatter) / shares.sum(0)[:, None, None]
    pooled = np.broadcast_to(np.sum(scatter, 0) / n, own.shape)
    covariances = {"full": own, "tied": pooled, "diag": own * np.eye(p)}[covariance]
    return shares.mean(0), np.array(means), covariances


def with_holes(X, share=0.2, seed=0):
    """Every row keeps a cell."""
    rng = np.random.default_rng(seed)
    holes = rng.random(X.shape) < share
    holes[np.arange(len(X)), rng.integers(X.shape[1], size=len(X))] = False
    return np.where(holes, np.nan, X)
