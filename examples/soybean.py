"""Group 58 soybean genotypes by their yield and protein in 8 environments.

The data are from Basford and Tukey (1999), published as `australia.soybean` in the R package
agridat. Save them as a CSV, with the columns gen, env, yield and protein.
"""

import argparse

import numpy as np
import pandas as pd

import jaxmix as jm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file")
parser.add_argument("--starts", type=int, default=20_000)
parser.add_argument("--replicates", type=int, default=1000)
parser.add_argument("--plot", default="soybean.png", metavar="FILE")
arguments = parser.parse_args()

fit = jm.fit_three_way(
    pd.read_csv(arguments.file),
    7,
    element="gen",
    environment="env",
    columns=["yield", "protein"],
    covariance="tied",
    starts=arguments.starts,
)
print(fit, end="\n\n")
for group in range(7):
    print(f"group {group}:", *np.array(fit.elements)[fit.labels == group])
print(f"\n{jm.bootstrap(fit, arguments.replicates).allocation}")
jm.plots.profiles(fit).savefig(arguments.plot, dpi=130)
print(f"\nThe groups' profiles are in {arguments.plot}.")
