import numpy as np
import pandas as pd
import pytest
from formulas.reference import design

import pyro_sealion as sl


@pytest.fixture(scope="session")
def colony():
    """Simulated: 420 animals over 2000 to 2007, whose survival varies by year, and some of whom have no length."""
    rng = np.random.default_rng(0)
    covariates = pd.DataFrame({"year": range(1996, 2008), "sst": rng.normal(0, 1, 12), "food": rng.normal(50, 5, 12)})
    traits = {"site": rng.choice(list("abcd"), 420), "mass": rng.normal(10, 2, 420).round(1)}
    length = np.where(rng.random(420) < 0.2, np.nan, rng.normal(80, 5, 420).round())
    study = design(420, 8, **traits, length=length).replace(covariates=covariates)
    truth = {"survival": [0.9, 0.55, 0.8, 0.9, 0.6, 0.85, 0.7], "detection": 0.7}
    return sl.simulate(sl.models.cjs("~ C(year)"), study, truth)
