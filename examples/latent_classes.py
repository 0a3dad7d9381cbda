"""A latent class analysis of survey answers: how many classes, what they are, and whether they fit.

Give it a CSV file of answers, one column for each question. Without one, it simulates a survey with
three kinds of respondent, in which one answer in twenty is missing.
"""

import argparse

import numpy as np
import pandas as pd

import jaxmix as jm

ANSWERS = ["never", "sometimes", "often"]
RARELY, NOW_AND_THEN, MOSTLY = [0.8, 0.15, 0.05], [0.2, 0.6, 0.2], [0.05, 0.2, 0.75]
HABITS = {
    "cooks": [MOSTLY, RARELY, NOW_AND_THEN],
    "eats out": [RARELY, MOSTLY, NOW_AND_THEN],
    "runs": [RARELY, NOW_AND_THEN, MOSTLY],
    "cycles": [NOW_AND_THEN, RARELY, MOSTLY],
    "gardens": [MOSTLY, RARELY, RARELY],
    "goes dancing": [RARELY, MOSTLY, RARELY],
}


def simulated_survey(n=800):
    rng = np.random.default_rng(0)
    kinds, survey = rng.choice(3, n, p=[0.45, 0.3, 0.25]), {}
    for question, chances in HABITS.items():
        codes = (rng.random((n, 1)) > np.cumsum(chances, 1)[kinds]).sum(1)
        codes[rng.random(n) < 0.05] = -1
        survey[question] = pd.Categorical.from_codes(codes, ANSWERS)
    return pd.DataFrame(survey)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?")
    parser.add_argument("--replicates", type=int, default=199)
    arguments = parser.parse_args()
    survey = pd.read_csv(arguments.file) if arguments.file else simulated_survey()

    # BIC proposes a number of classes, and the bootstrap asks whether one more is needed.
    selection = jm.select(survey, range(1, 6), family="categorical")
    fit, replicates = selection.best, arguments.replicates
    print(selection, fit, sep="\n\n")
    g = fit.n_components
    print(jm.likelihood_ratio_test(survey, g, family="categorical", replicates=replicates))

    # Within a class, answers should be independent. A linked pair shows in the residuals.
    print(jm.goodness_of_fit(fit, replicates))

    intervals = jm.intervals(fit, replicates=5 * replicates)
    jm.plots.profiles(fit, intervals).savefig("profiles.png")
    print(f"\nThe profiles are in profiles.png. {jm.allocation_rates(fit).overall:.0%} of the")
    print(
        "respondents are expected to be in the right class. With the likeliest answers filled in:"
    )
    print(fit.impute(survey).assign(latent_class=fit.labels).head())


if __name__ == "__main__":
    main()
