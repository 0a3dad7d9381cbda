"""From a survey file to a paper's workbook and figure: the classes, their causes and an outcome.

Give it a CSV file, and name its covariates and its outcome. Every other column is a question.
Without a file, it simulates a survey of study habits, in which some answers and ages are missing.
"""

import argparse
import io
from pathlib import Path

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


def names_for(fit):
    """A researcher names the classes after seeing them. Here a telling habit names each."""
    if fit.columns != tuple(HABITS) or fit.n_components != 3:
        return [f"Class {i + 1}" for i in range(fit.n_components)]
    signs = {
        "reads ahead": "Diligent",
        "studies at night": "Crammers",
        "misses deadlines": "Drifters",
    }
    found = {fit.probabilities[habit][:, 1].argmax(): name for habit, name in signs.items()}
    return [found[i] for i in range(3)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?")
    parser.add_argument("--covariates", nargs="+", default=["age", "job"])
    parser.add_argument("--outcome", default="mark")
    parser.add_argument("--names", nargs="+", help="of the classes, the largest first")
    parser.add_argument("--most-classes", type=int, default=5)
    parser.add_argument("--replicates", type=int, default=99)
    parser.add_argument("--folder", type=Path, default=Path(), help="for the workbook and figure")
    arguments = parser.parse_args()
    survey = pd.read_csv(arguments.file or simulated_file())
    questions = survey.drop(columns=[*arguments.covariates, arguments.outcome])

    # The classes come from the questions alone, so that nothing else can change their meaning.
    sizes = range(1, arguments.most_classes + 1)
    selection = jm.select(questions, sizes, family="categorical", test=arguments.replicates)

    # The largest class comes first, and so is the reference of the odds ratios.
    fit = selection.best.relabel(order=np.argsort(-selection.best.proportions))
    fit = fit.relabel(names=arguments.names or names_for(fit))
    print(fit)

    causes = jm.relate(fit, covariates=survey[arguments.covariates])
    # By default this is the BCH method, which assumes nothing about the outcome's distribution.
    effects = jm.relate(fit, outcomes=survey[[arguments.outcome]])
    print(causes, effects, sep="\n\n")

    workbook, picture = arguments.folder / "tables.xlsx", arguments.folder / "figure.pdf"
    jm.write_tables(
        workbook,
        ("Fit of latent class models with each number of classes", selection),
        ("Class shares, and the probability of each answer within each class", fit),
        (f"Odds of membership of each class against {fit.names[0]}", causes),
        (f"Mean {arguments.outcome} in each class, corrected for misclassification", effects),
    )
    jm.plots.profiles(fit, jm.intervals(fit)).savefig(picture)
    print(f"\nWrote {workbook} and {picture}.")


if __name__ == "__main__":
    main()
