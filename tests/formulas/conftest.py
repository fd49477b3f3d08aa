import numpy as np
import pandas as pd
import pytest
from formulas.reference import design

import pyro_sealion as sl


@pytest.fixture(scope="session")
def colony():
    """Simulated: 240 animals over 2000 to 2005, with covariates of each kind."""
    rng = np.random.default_rng(0)
    years = np.arange(1998, 2006)
    covariates = pd.DataFrame({"year": years, "sst": rng.normal(12, 1, 8), "food": rng.normal(50, 5, 8)})
    covariates.loc[covariates["year"] == 2002, "food"] = np.nan
    study = design(240, 6, sex=rng.choice(["male", "female"], 240), mass=rng.normal(10, 2, 240))
    return sl.simulate(sl.models.cjs(), study.replace(covariates=covariates), {"survival": 0.75, "detection": 0.7})


@pytest.fixture(scope="session")
def dipper(real_data):
    return sl.Study.from_histories(pd.read_csv(real_data / "dipper" / "histories.csv"))
