"""Blocks that users wrote against release 0.1.0 are still evaluated, fitted and simulated."""

import numpy as np
import pandas as pd
import pytest
from release import own_blocks
from scipy.stats import poisson

import pyro_sealion as sl

PARAMS = {"survival": 0.8, "scar": 0.3, "carcass_mean": 5.0}


def test_the_likelihood_is_the_closed_form():
    first, second = 0.8, 0.8**2
    histories = (first * second * 0.5**2) ** 2 * first * 0.5 * (1 - second * 0.5) * 0.3**3 * 0.7
    expected = {"histories": np.log(histories), "carcasses": poisson(5).logpmf([2, 7, 3]).sum()}
    assert sl.log_likelihood(own_blocks.model(), own_blocks.study(), PARAMS) == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore::pyro_sealion.FitWarning")
def test_a_fit_finds_the_closed_form_estimates():
    fit = sl.fit(own_blocks.model(), own_blocks.study(), "mle", draws=10, progress=False)
    assert [fit.estimates["scar"], fit.estimates["carcass_mean"]] == pytest.approx([0.75, 4], rel=1e-3)


def test_a_simulation_draws_from_every_block():
    design = sl.Study(
        sightings=pd.DataFrame({"id": [f"A{number}" for number in range(4000)], "year": 2000}),
        effort=pd.DataFrame({"year": [2000, 2001, 2002], "effort": 1.0}),
        covariates=own_blocks.study().covariates,
    )
    study = sl.simulate(own_blocks.model(), design, PARAMS | {"carcass_mean": 1000.0})
    later = study.sightings.query("year > 2000")
    assert list(later.groupby("year").size() / 4000) == pytest.approx([0.8 * 0.5, 0.8**3 * 0.5], abs=0.035)
    assert later["scar"].mean() == pytest.approx(0.3, abs=0.04)
    assert list(study.covariates["carcasses"]) == pytest.approx([1000] * 3, abs=150)
