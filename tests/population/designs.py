"""Small simulated populations."""

import numpy as np
import pandas as pd

import pyro_sealion as sl

ADULTS = {"of": "age >= 1", "error": "normal_sd"}


def marked(years, each=1, colonies=(), **tables):
    """A design with so many young marked in each year, and in each of any colonies: its `site` and its status."""
    animals = pd.MultiIndex.from_product([years, colonies or ["1"], range(each)], names=["cohort", "site", "id"])
    animals = animals.to_frame(index=False).assign(id=range(len(animals)))
    sightings = animals.rename(columns={"cohort": "year", "site": "status"})
    return sl.Study(sightings, animals if colonies else animals.drop(columns="site"), simulated=True, **tables)


def counts(years, count, **columns):
    """A census with a row for every year and every combination of some columns' values."""
    rows = pd.MultiIndex.from_product([years, *columns.values()], names=["year", *columns]).to_frame(index=False)
    return rows.assign(count=np.resize(np.asarray(count, float), len(rows)))


def birds(survival="~ bins(age, [0, 1])", fecundity=2.0, *, population=(), **settings):
    """They breed from age 1, and half of the young are female."""
    settings = {"detection": 0.6, "census": {**ADULTS, "sd": 1.5}, **settings}
    population = {"mature": 1, "oldest": 2, "initial": "adults", **dict(population)}
    return sl.models.cjs(survival, fecundity=fecundity, population=population, **settings)


def islands(**population):
    """As `birds`, in two colonies that they move between."""
    return sl.models.multistate(
        ["east", "west"],
        survival="~ bins(age, [0, 1])",
        detection="~ 1",
        fecundity="~ state",
        population={"mature": 1, "oldest": 2, "initial": "adults", "colonies": "state", **population},
        census={"of": "age >= 1", "error": "lognormal", "estimated": True},
    )


def draw_of(fit, number):
    """One draw's parameters."""
    return {name: values.values.reshape(-1, *values.shape[2:])[number] for name, values in fit.posterior.items()}
