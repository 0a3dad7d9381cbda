"""Three ways to follow the same people over time: trajectories, growth curves and transitions.

It simulates a mood score for 400 people at six yearly visits, some of which they miss. Most stay
well, some decline, and some recover; and each has a level and a slope of their own.
"""

import argparse

import numpy as np
import pandas as pd

import jaxmix as jm


def simulated_visits(people=400, years=6):
    rng = np.random.default_rng(0)
    kinds = rng.choice(3, people, p=[0.55, 0.25, 0.2])
    lines = np.array([[70, 0], [68, -5], [42, 5]])[kinds] + rng.normal(0, [4, 0.8], (people, 2))
    mood = lines[:, :1] + lines[:, 1:] * np.arange(years) + rng.normal(0, 3, (people, years))
    person, year = np.indices(mood.shape).reshape(2, -1)
    visits = pd.DataFrame({"person": person, "year": year, "mood": mood.ravel().round(1)})
    return visits[rng.random(len(visits)) < 0.85]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--most-classes", type=int, default=5)
    parser.add_argument("--replicates", type=int, default=199)
    arguments = parser.parse_args()
    visits, sizes = simulated_visits(), range(1, arguments.most_classes + 1)
    model = {"subject": "person", "predictors": ["year"], "covariance": "tied"}

    # Without random effects, further classes have to stand in for the differences between people.
    print(jm.select(visits, sizes, **model))
    selection = jm.select(visits, sizes, random=["year"], **model)
    growth = selection.best
    print(selection, growth, jm.intervals(growth, replicates=arguments.replicates), sep="\n\n")
    print(growth.subjects.head().round(2).to_string(index=False))
    jm.plots.trajectories(growth).savefig("trajectories.png", dpi=150)

    # A chain asks another question: how often do people pass between a low state and a high one?
    chain = jm.fit(visits, 2, subject="person", time="year", transitions=True)
    print(chain, jm.derive(chain, lambda p: 1 / p.transitions[0, 1]), sep="\n\n")
    print("That is the mean number of years for which a low spell lasts.")
    jm.plots.transitions(chain).savefig("transitions.png", dpi=150)


if __name__ == "__main__":
    main()
