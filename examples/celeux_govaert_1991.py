"""Celeux and Govaert (1991), Tables 1 to 3 and 6 to 8. Table 3 is legible only for two columns.

z is our figure less the printed one, in units of their combined Monte Carlo error.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import jaxmix as jm
from jaxmix import studies

DISTANCES, PROPORTIONS = [1, 2, 3], [0.25, 0.35, 0.5]
TABLE_1 = [[0.222, 0.127, 0.055], [0.277, 0.148, 0.063], [0.309, 0.159, 0.067]]
SIZES = [40, 100, 200, 500, 800, 1000]
TABLE_6 = {
    "CA": [0.280, 0.282, 0.304, 0.324, 0.323, 0.317],
    "MA": [0.305, 0.264, 0.271, 0.261, 0.244, 0.242],
}
TABLE_7 = {"CA": [66, 136, 328, 951, 1165, 1361], "MA": [476, 0, 0, 7, 0, 0]}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--trials", type=int, default=300)
parser.add_argument("--largest-n", type=int, default=1000)
arguments = parser.parse_args()
trials = arguments.trials


def z_scores(table, figure, printed):
    error = table[f"{figure}_sd"] * np.sqrt(1 / 30 + 1 / trials)
    return (table[figure] - printed) / np.maximum(error, 5e-4)  # the tables have three decimals


print("Table 1: ideal error rates")
for first, printed in zip(PROPORTIONS, TABLE_1, strict=True):
    ours = [jm.ideal_error(studies.two_groups(distance, first)) for distance in DISTANCES]
    print(first, np.round(ours, 3), "printed", printed)

tables = pd.read_csv(Path(__file__).parent / "printed/celeux_govaert_1991.csv")
for number, start in ((2, "truth"), (3, "random"), (8, "hybrid")):
    printed = tables[tables.table == number]
    sizes = [n for n in printed.n.unique() if n <= arguments.largest_n] or [arguments.largest_n]
    designs = studies.grid(
        distance=DISTANCES, proportion=PROPORTIONS, columns=printed["columns"].unique(), n=sizes
    )
    table = studies.approaches(designs, trials=trials, start=start).merge(printed, how="left")
    shown = ["columns", "distance", "proportion", "n", "approach", "failed"]
    for figure in ("expected", "apparent"):
        table[f"z_{figure}"] = z_scores(table, f"{figure}_error", table[figure])
        shown += [figure, f"{figure}_error", f"z_{figure}"]
    names = {
        "expected": "printed mre",
        "expected_error": "mre",
        "apparent": "printed mra",
        "apparent_error": "mra",
    }
    print(f"\nTable {number}, start: {start}")
    print(table[shown].rename(columns=names).round(3).to_string(index=False))
    for approach, rows in table.groupby("approach", sort=False):
        z = rows[["z_expected", "z_apparent"]].to_numpy()
        counts = f"{(abs(z) < 2).sum()} of {z.size} within 2 errors, {(abs(z) > 3).sum()} beyond 3"
        print(f"{approach}: {counts}; mean z {z.mean():.1f}")

sizes = [n for n in SIZES if n <= arguments.largest_n]
study = studies.approaches(studies.grid(distance=1, proportion=0.25, n=sizes), trials=trials)
for approach in ("CA", "MA"):
    rows = study[study.approach == approach]
    table = rows[["n", "expected_error"]].assign(printed=TABLE_6[approach][: len(sizes)])
    table["z"] = z_scores(rows, "expected_error", table.printed)
    table["restarts in 30 trials"] = rows.restarts * 30 / trials
    table["printed restarts"] = TABLE_7[approach][: len(sizes)]
    print(f"\nTables 6 and 7, {approach}\n{table.round(3).to_string(index=False)}")
