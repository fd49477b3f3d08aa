"""Designs to simulate from, and a likelihood that shares no code with the package."""

import math
import warnings

import numpy as np
import pandas as pd

import pyro_sealion as sl


def design(animals, years, **columns):
    ids = [f"A{number:05}" for number in range(animals)]
    return sl.Study(
        sightings=pd.DataFrame({"id": ids, "year": 2000 + np.arange(animals) % (years - 1)}),
        animals=pd.DataFrame({"id": ids, **columns}),
        effort=pd.DataFrame({"year": [2000 + years - 1], "effort": [1.0]}),
    )


def by_hand(study, survival, detection=0.7):
    """The Cormack-Jolly-Seber log-likelihood, with `survival(animal, year, age)`."""
    total, seen_in = 0.0, study.sightings.groupby("id")["year"].agg(set)
    for animal in study.animals.itertuples():
        alive, dead = 1.0, 0.0
        for year in range(animal.marked, study.years[-1]):
            chance = survival(animal, year, year - animal.marked)
            if year + 1 in seen_in[animal.id]:
                alive, dead = alive * chance * detection, 0.0
            else:
                alive, dead = alive * chance * (1 - detection), dead + alive * (1 - chance)
        total += math.log(alive + dead)
    return total


def model(survival, **options):
    return sl.models.cjs(survival, 0.7, **options)


def fit(model, study, method="mle", **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sl.FitWarning)
        return sl.fit(model, study, method, progress=False, **options)
