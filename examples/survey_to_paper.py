"""From a survey file to a paper's tables: how many classes, their profiles, causes and outcome.

Give it a CSV file, and name its covariates and its outcome. Every other column is a question.
Without a file, it simulates a survey of study habits, in which some answers and ages are missing.
"""

import argparse
import io

import numpy as np
import pandas as pd

import jaxmix as jm

# The chance of a yes among the diligent, the crammers and the drifters.
HABITS = {
    "attends lectures": [0.9, 0.3, 0.15],
    "reads ahead": [0.85, 0.1, 0.1],
    "asks questions": [0.8, 0.2, 0.15],
    "studies at night": [0.2, 0.9, 0.2],
    "uses past papers": [0.8, 0.9, 0.15],
    "misses deadlines": [0.05, 0.3, 0.85],
    "joins a study group": [0.7, 0.8, 0.1],
}


def simulated_file(n=900):
    rng = np.random.default_rng(0)
    age, job = rng.integers(18, 36, n), rng.choice(["none", "part-time", "full-time"], n)
    odds = [0 * age, 2.5 - 0.12 * age + (job == "full-time"), 1 - 0.06 * age]
    kinds = (odds + rng.gumbel(size=(3, n))).argmax(0)
    answers = np.where(
        rng.random((n, len(HABITS))) < np.transpose([*HABITS.values()])[kinds], "yes", "no"
    )
    survey = pd.DataFrame(answers, columns=list(HABITS)).mask(rng.random(answers.shape) < 0.03)
    mark = (np.array([68, 62, 52])[kinds] + rng.normal(0, 9, n)).round()
    survey = survey.assign(age=np.where(rng.random(n) < 0.01, np.nan, age), job=job, mark=mark)
    return io.StringIO(survey.to_csv(index=False))


def with_errors(values, errors):
    return [f"{value:.2f} ({error:.2f})" for value, error in zip(values, errors, strict=True)]


def profiles(fit):
    errors = jm.standard_errors(fit)
    rows = {("share", ""): with_errors(fit.proportions, errors.proportions)}
    for question, levels in fit.levels.items():
        for k, level in list(enumerate(levels))[len(levels) == 2 :]:
            rows[question, level] = with_errors(
                fit.probabilities[question][:, k], errors.probabilities[question][:, k]
            )
    return pd.DataFrame(rows).T.add_prefix("class ")


def show(title, *tables):
    print(
        f"\n{title}", *(table.to_string(float_format="{:.3f}".format) for table in tables), sep="\n"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?")
    parser.add_argument("--covariates", nargs="+", default=["age", "job"])
    parser.add_argument("--outcome", default="mark")
    parser.add_argument("--most-classes", type=int, default=5)
    parser.add_argument("--replicates", type=int, default=99)
    arguments = parser.parse_args()
    survey = pd.read_csv(arguments.file or simulated_file())
    questions = survey.drop(columns=[*arguments.covariates, arguments.outcome])

    # The classes come from the questions alone, so that nothing else can change their meaning.
    sizes = range(1, arguments.most_classes + 1)
    selection = jm.select(questions, sizes, family="categorical", test=arguments.replicates)
    figures = [
        "log_likelihood",
        "n_parameters",
        "bic",
        "sabic",
        "entropy",
        "smallest_share",
        "p_value",
    ]
    show("Table 1. The number of classes", selection.table.set_index("n_components")[figures])

    fit = selection.best
    show(f"Table 2. The {fit.n_components} classes: probabilities (standard errors)", profiles(fit))

    related = jm.relate(fit, covariates=survey[arguments.covariates])
    odds = related.to_frame().query("term != 'intercept'").set_index(["term", "cluster"])
    odds = odds[["odds_ratio", "odds_low", "odds_high", "p_value"]]
    show("Table 3. Who is in each class: odds ratios against class 0", odds, related.tests)

    # BCH assumes nothing about the outcome's distribution.
    related = jm.relate(fit, outcomes=survey[[arguments.outcome]])
    means = related.to_frame().set_index(["term", "cluster"]).drop(columns="variable")
    pairs = related.differences.set_index(["term", "cluster", "against"]).drop(columns="variable")
    show(f"Table 4. What follows: {arguments.outcome} in each class", means, pairs, related.tests)


if __name__ == "__main__":
    main()
