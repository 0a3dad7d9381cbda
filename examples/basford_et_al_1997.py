"""Basford, Greenway, McLachlan and Peel (1997), Tables 1 to 3 and section 6.

Table 1 needs --stamps: the 485 thicknesses of Izenman and Sommer (1988), published as `stamp` in
the R package bootstrap, as a CSV of one column with a header.

z is our bootstrap error less the printed one, in units of the Monte Carlo error of 100 replicates.
"""

import argparse

import numpy as np
import pandas as pd

import jaxmix as jm

# The standard errors of the means, by information and then by bootstrap.
PRINTED = {
    "stamps": [
        ".00078 .00032 .00053 .00048 .00066 .00092 .00129",
        ".00038 .00022 .00053 .00046 .00066 .00092 .00051",
    ],
    "hemophilia": [".037 .023 .041 .032", ".042 .025 .042 .058"],
    "iris": [
        ".057 .059 .030 .020 .103 .056 .097 .033 .108 .049 .103 .043",
        ".040 .049 .023 .013 .069 .040 .076 .034 .070 .041 .072 .045",
    ],
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--stamps", metavar="FILE")
parser.add_argument("--trials", type=int, default=2000)
parser.add_argument("--replicates", type=int, default=10_000)
parser.add_argument("--sizes", type=int, nargs="+", default=[50, 100, 200, 500, 1000])
arguments = parser.parse_args()

fits = {}
if arguments.stamps:
    means = [0.07242, 0.07970, 0.09048, 0.10025, 0.10949, 0.12078, 0.12934]
    start = jm.Params(np.array([150, 156, 45, 61, 52, 15, 6]) / 485, means, np.full(7, 0.002**2))
    fits["stamps"] = jm.fit(np.loadtxt(arguments.stamps, skiprows=1), 7, init=start)
else:
    print("Table 1 is left out: give --stamps FILE.")
for name in ("hemophilia", "iris"):
    X, truth, _, classes = getattr(jm.datasets, name)()
    fits[name] = jm.fit(X, len(classes), init=truth)

for name, fit in fits.items():
    boot = jm.bootstrap(fit, arguments.replicates)
    information, resampled = np.loadtxt(PRINTED[name])
    table = pd.DataFrame({"mean": fit.means.ravel(), "printed information": information})
    for method in ("outer_product", "hessian"):
        table[method] = jm.standard_errors(fit, method).means.ravel()
    table["printed bootstrap"], table["bootstrap"] = resampled, boot.standard_errors.means.ravel()
    error = boot.monte_carlo_error.means.ravel() * np.sqrt(1 + arguments.replicates / 100)
    table["z"] = ((table.bootstrap - resampled) / error).round(1)
    print(f"\n{name}: sizes {fit.sizes}; {boot.n_failed} replicates failed")
    print(table.round(5).to_string())

designs = jm.studies.grid(distance=3, proportion=0.25, n=arguments.sizes)
methods = ["hessian", "outer_product", "bootstrap", "bootstrap_percentile"]
study = jm.studies.standard_errors(designs, trials=arguments.trials, methods=methods, level=0.9)
means = study[study.parameter.str.startswith("mean")]
shown = ["n", "parameter", "method", "true_sd", "median_error", "relative_bias", "relative_bias_se"]
print("\nSection 6: 100 replicates a trial, and 90% intervals")
print(means[[*shown, "coverage", "coverage_se", "failed"]].round(3).to_string(index=False))
print("\nAveraged over the four means")
print(means.pivot_table(["relative_bias", "coverage"], "n", "method").round(3).to_string())
