"""Basford and McLachlan (1985), Tables 1 and 5. The pigeon pea data are not available.

z is our figure less the printed one, in units of their combined Monte Carlo error.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import jaxmix as jm

# For each population and then overall: the true and estimated rates, then RMSE, bias and its SE.
TABLE_1 = {
    "hemophilia": {
        "rates": [(0.900, 0.938), (0.733, 0.902), (0.800, 0.921)],
        "parametric": [(0.113, 0.052, 0.017), (0.193, 0.090, 0.024), (0.120, 0.076, 0.013)],
        "nonparametric": [(0.052, 0.009, 0.007), (0.133, 0.060, 0.017), (0.071, 0.035, 0.009)],
    },
    "iris": {
        "rates": [(1, 1), (0.900, 0.985), (1, 0.986), (0.967, 0.990)],
        "parametric": [
            (0, 0, 0),
            (0.035, 0.013, 0.005),
            (0.031, 0.012, 0.004),
            (0.013, 0.008, 0.002),
        ],
        "nonparametric": [
            (0, 0, 0),
            (0.053, 0.021, 0.007),
            (0.024, 0.004, 0.003),
            (0.017, 0.008, 0.002),
        ],
    },
}
CASES = {"A": (2**0.5, 60, 40), "B": (2, 60, 40), "C": (2, 120, 20), "D": (3, 60, 40)}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--trials", type=int, default=2000)
parser.add_argument("--replicates", type=int, default=10_000)
arguments = parser.parse_args()

for name, printed in TABLE_1.items():
    X, truth, _, classes = getattr(jm.datasets, name)()
    fit = jm.fit(X, len(classes), init=truth)
    table = pd.DataFrame(printed["rates"], [*classes, "all"], ["printed true", "printed estimate"])
    table["true"] = np.append(*jm.true_allocation_rates(fit, truth))
    table["estimate"] = np.append(*jm.allocation_rates(fit))
    print(f"\nTable 1, {name}\n{table.round(3).to_string()}")
    for kind in ("parametric", "nonparametric"):
        ours = jm.bootstrap(fit, arguments.replicates, kind=kind).allocation.to_frame()
        both = pd.DataFrame(printed[kind], columns=["printed rmse", "printed bias", "printed se"])
        both = both.join(ours[["rmse", "bias", "corrected"]])
        # Fifty replicates estimate their own error poorly, so it comes from the spread of ours.
        error = ours.bias_se * np.sqrt(1 + arguments.replicates / 50)
        both["z"] = (both.bias - both["printed bias"]) / np.maximum(error, 5e-4)
        print(f"{kind}\n{both.set_index(table.index).round(3).to_string()}")

designs = [
    jm.studies.Design(jm.studies.two_groups(distance, columns=2), n, labels={"case": case})
    for case, (distance, n, _) in CASES.items()
]
ours = jm.studies.allocation(designs, trials=arguments.trials, replicates=50)
table = pd.read_csv(Path(__file__).parent / "printed/basford_mclachlan_1985_table_5.csv").merge(
    ours
)
their_trials = table.case.map(lambda case: CASES[case][2])
table["z"] = (table.value - table.printed) / (
    table.se * np.sqrt(1 + arguments.trials / their_trials)
)
shown = table[["case", "component", "quantity", "printed", "value", "se", "z", "failed"]]
print(f"\nTable 5\n{shown.round(3).to_string(index=False)}")
z = table.z.abs()
print(f"{(z < 2).sum()} of {len(z)} within 2 errors, {(z > 3).sum()} beyond 3")
