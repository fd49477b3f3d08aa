import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pyro_sealion as sl


def quietly(*arguments, **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sl.FitWarning)
        return sl.fit(*arguments, progress=False, **settings)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def fitted():
    return quietly


@pytest.fixture(scope="session")
def small():
    """A simulated study whose labels would be markup or mathematics if they were not kept as text."""
    animals = pd.DataFrame(
        {
            "id": [f"<i>{number}" for number in range(300)],
            "site": ["<script>alert(1)</script>", "$\\bad{$"] * 150,
            "mass": np.random.default_rng(0).uniform(6, 14, 300).round(1),
        }
    )
    design = sl.Study(
        sightings=pd.DataFrame({"id": animals["id"], "year": 2000 + np.arange(300) // 2 % 6}),
        animals=animals,
        effort=pd.DataFrame({"year": [2003, 2007], "effort": [0, 1]}),
    )
    study = sl.simulate(sl.models.cjs(), design, {"survival": 0.8, "detection": 0.6})
    return study.replace(description='"><img src=x onerror=alert(1)> {{ 7 * 7 }}')


@pytest.fixture(scope="session")
def constant(small):
    return quietly(sl.models.cjs(), small, "mle")


@pytest.fixture(scope="session")
def sampled(small):
    return quietly(sl.models.cjs(), small, chains=2, warmup=60, draws=40, workers=1)


@pytest.fixture(scope="session")
def colony():
    return quietly(sl.models.edwards_roberts(initial="stable"), sl.datasets.auckland_published(), "svi", draws=200)
