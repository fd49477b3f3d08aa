"""Small simulated studies for the analyses that make many fits."""

import warnings
from functools import cache

import numpy as np
import pandas as pd

import pyro_sealion as sl

HERE = {"progress": False, "workers": 1}


def design(animals=600, years=6):
    marked = 2000 + np.arange(animals) % (years - 1)
    return sl.Study(
        sightings=pd.DataFrame({"id": range(animals), "year": marked}),
        animals=pd.DataFrame({"id": range(animals), "sex": np.resize(["f"] * 7 + ["m"] * 7, animals)}),
        effort=pd.DataFrame({"year": [2000 + years - 1], "effort": [1]}),
    )


@cache
def constant(animals=600, years=6, seed=0):
    return sl.simulate(sl.models.cjs(), design(animals, years), {"survival": 0.75, "detection": 0.6}, seed)


def fitted(model, study, method="mle", **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sl.FitWarning)
        return sl.fit(model, study, method, **HERE, **settings)


@cache
def plain_fit():
    return fitted(sl.models.cjs(), constant())
