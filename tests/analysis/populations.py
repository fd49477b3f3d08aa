"""Fits whose draws are given, so that every answer has a closed form, and matrices built without the engine."""

import numpy as np
import pandas as pd
import torch

import pyro_sealion as sl
from pyro_sealion.blocks import Breed, Cases, Census, Constant, Detect, Population, Survive
from pyro_sealion.engine.rates.specs import as_rate
from pyro_sealion.inference.results.labels import labelled

YEARS = range(2000, 2011)
FOOD = [0.0, 1.0, -1.0, 0.5, 2.0, -2.0, 0.0, 1.5, -0.5, 1.0, 0.0]


def fit_at(model, study, draws):
    """A fit with these draws: a mapping of parameters for each."""
    bound = model.bind(study)
    rows = []
    for params in draws:
        values = bound.values(params)
        rows.append(torch.cat([values[name].reshape(-1) for name in bound.quantities]).numpy())
    posterior = labelled(np.array(rows)[None], bound.quantities, ("chain", "draw"))
    return sl.Fit(model, study, "svi", 0, {}, {}, {"posterior": posterior}, {"notes": [], "warnings": []})


def design(census=False, **tables):
    """A pup marked in each year."""
    animals = pd.DataFrame({"id": [f"A{year}" for year in YEARS], "cohort": YEARS})
    return sl.Study(
        sightings=animals.rename(columns={"cohort": "year"}),
        animals=animals,
        covariates=pd.DataFrame({"year": YEARS, "food": FOOD}),
        census=pd.DataFrame({"year": YEARS[1:], "count": 500.0}) if census else None,
        simulated=True,
        **tables,
    )


def life(young="~ 1", births=0.5):
    """Survival is `young` at age 0 and then `adult`. From age 2 she breeds with the chance `breeding`."""
    survival = Cases({"age < 1": as_rate("young", young)}, Constant("adult"), name="survival")
    return sl.Model(
        states=("nonbreeder", "breeder"),
        transition=Survive(survival) >> Breed(Cases({"age < 2": 0.0}, Constant("pupping"), name="breeding")),
        observation=Detect(0.5),
        population=Population({"breeder": births}, oldest=3, initial="equilibrium", mature=2),
        terms=[Census()],
    )


def leslie(survival, breeding, births=0.5):
    """[to, from] by age alone, counted just after births. `breeding[a]` is at age a + 1, and the last age is open."""
    matrix = np.zeros((len(survival), len(survival)))
    for age, follow_up in enumerate(survival):
        matrix[min(age + 1, len(survival) - 1), age] = follow_up
        matrix[0, age] = follow_up * breeding[age] * births
    return matrix


def small(young=0.5, adult=0.9, pupping=0.6, births=0.5):
    """The matrix of `life`."""
    return leslie([young, adult, adult, adult], [0, pupping, pupping, pupping], births)


def dominant(matrix):
    """The dominant eigenvalue, with its right eigenvector as shares and its left one scaled against that."""
    values, vectors = np.linalg.eig(matrix)
    right = vectors[:, values.real.argmax()].real
    others, vectors = np.linalg.eig(matrix.T)
    left, right = vectors[:, others.real.argmax()].real, right / right.sum()
    return values.real.max(), right, left / (left @ right)
