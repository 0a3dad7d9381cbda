"""Ganesalingam (1989), Tables 1 to 6.

z is our figure less the printed one, in units of their combined Monte Carlo error.
"""

import argparse

import numpy as np
import pandas as pd

import jaxmix as jm

# A line for each proportion: distances 1, 2, 3 under mixture and then separate sampling.
PRINTED = {
    ("apparent_error", "CAR"): [
        ".330 .177 .106 .335 .220 .088",
        ".337 .180 .107 .320 .240 .097",
        ".341 .169 .082 .330 .174 .086",
    ],
    ("apparent_error", "MA"): [
        ".273 .152 .085 .270 .210 .081",
        ".320 .167 .092 .305 .226 .073",
        ".361 .210 .087 .340 .234 .099",
    ],
    ("expected_error", "CAR"): [
        ".358 .223 .106 .360 .243 .114",
        ".349 .213 .102 .341 .253 .108",
        ".349 .189 .082 .351 .192 .085",
    ],
    ("expected_error", "MA"): [
        ".306 .194 .094 .300 .233 .092",
        ".348 .211 .091 .333 .244 .081",
        ".386 .230 .085 .378 .245 .098",
    ],
    ("beats_MA", "CAR"): [
        "3 6 5 3 10 9",
        "6 7 4 7 7 7",
        "10 15 4 10 19 6",
    ],
    ("beats_CAR", "MA"): [
        "21 14 12 19 14 9",
        "13 10 11 16 8 8",
        "6 2 2 7 3 4",
    ],
}
TABLE_3 = [[-0.135, -0.078, 0.021, 0.018, 0.016], [-0.308, -0.006, 0.024, 0.024, 0.015]]
TABLE_4 = {
    "mixture": [-25.58, 9.91, -5.94, -6.05],
    "classification": [-38.00, 10.54, -9.31],
    "standard": [-19.34, 17.13, -3.57, -3.17],
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--trials", type=int, default=2000)
parser.add_argument("--replicates", type=int, default=10_000)
arguments = parser.parse_args()

designs = jm.studies.grid(
    distance=[1, 2, 3], proportion=[0.25, 0.35, 0.5], n=40, sampling=["mixture", "separate"]
)
study = jm.studies.approaches(designs, trials=arguments.trials, start="truth")
study = study.sort_values(["proportion", "sampling", "distance"])
print("Tables 1 and 2, started at the truth. The paper's CA is CAR; wins are out of 30.")
for (figure, approach), printed in PRINTED.items():
    rows = study[study.approach == approach]
    scale = 30 / arguments.trials if figure.startswith("beats") else 1
    table = rows[["proportion", "sampling", "distance"]].assign(
        printed=np.loadtxt(printed).ravel(), ours=rows[figure] * scale
    )
    table["z"] = (table.ours - table.printed) / (
        rows[f"{figure}_se"] * scale * np.sqrt(1 + arguments.trials / 30)
    )
    print(f"\n{approach}, {figure}\n{table.round(3).to_string(index=False)}")
    z = table.z.abs()
    print(f"{(z < 2).sum()} of {len(z)} within 2 errors, {(z > 3).sum()} beyond 3")

X, truth, _, classes = jm.datasets.hemophilia()
print("\nTable 3: means, variances and covariance")
for k, name in enumerate(classes):
    S = np.cov(X[truth == k].T)
    print(
        name,
        np.round([*X[truth == k].mean(0), S[0, 0], S[1, 1], S[0, 1]], 3),
        "printed",
        TABLE_3[k],
    )

restricted = {"covariance": "tied", "proportions": "equal", "method": "cem"}
best = jm.fit(X, 2, starts=2000, **restricted)
fits = {
    "mixture": jm.fit(X, 2, covariance="tied", init=truth),
    "classification": jm.fit(X, 2, init=1 - best.labels, **restricted),  # normal women first
    "standard": jm.fit(X, 2, covariance="tied", known_labels=truth),
}
women, posteriors = jm.datasets.possible_carriers(), pd.DataFrame(index=range(1, 24))
print("\nTable 4: a1, a2, b0, b")
for name, fit in fits.items():
    rule = jm.discriminant(fit)
    wrong = np.bincount(truth[rule.predict(X) != truth])
    print(
        name,
        np.round([*rule.a, rule.b0, rule.b], 2),
        "printed",
        TABLE_4[name],
        "misallocated",
        wrong,
    )
    posteriors[name] = rule.predict_proba(women.data, women.prior_normal)[:, 0]
    posteriors[f"printed {name}"] = women.printed[name]
print(f"\nTable 5\n{posteriors.round(3).to_string()}")

rates = jm.error_rates(fits["mixture"], replicates=arguments.replicates, jackknife=True).to_frame()
rates["printed posterior"] = [0.105, 0.241, 0.253, 0.265, None]
rates["printed plug_in"] = [0.109, 0.232, 0.244, 0.247, None]
print(f"\nTable 6\n{rates.round(3).to_string(index=False, na_rep='-')}")
