"""Ridges of the likelihood that end on a boundary. All the data are simulated."""

import numpy as np
import pandas as pd
import pytest

import pyro_sealion as sl
from pyro_sealion.models import cjs, popan, robust_design

pytestmark = pytest.mark.filterwarnings("ignore::pyro_sealion.FitWarning")


def open_population(size, detection, surveys=1, seed=2):
    """Five occasions, and the number present at each."""
    rng, occasion = np.random.default_rng(seed), np.repeat(range(5), surveys)
    enters = rng.choice(5, size)[:, None]
    present = (occasion >= enters) & (occasion < enters + rng.geometric(0.3, (size, 1)))
    seen = present & (rng.random(present.shape) < detection)
    names = [f"{2011 + n // surveys}_{n % surveys + 1}" if surveys > 1 else str(2011 + n) for n in range(len(occasion))]
    study = sl.Study.from_histories(pd.DataFrame(seen[seen.any(1)].astype(int), columns=names), simulated=True)
    return study, present.sum(0)[::surveys]


@pytest.mark.parametrize(("size", "detection", "method"), [(2500, 0.4, "mle"), (120, 0.7, "mle"), (900, 0.85, "map")])
def test_popans_first_and_last_numbers_have_no_interval_and_the_others_keep_theirs(size, detection, method):
    study, present = open_population(size, detection)
    fit = sl.fit(popan("~ C(year)", "~ C(year)"), study, method, draws=100, progress=False)
    numbers, summary = sl.abundance(fit), fit.summary()
    assert numbers["upper"].isna().tolist() == [True, False, False, False, True]
    assert (np.abs(numbers["estimate"] - present) < 3 * numbers["sd"]).iloc[1:-1].all()
    rates = summary.filter(regex="^(survival|detection|superpopulation)", axis=0)
    loose = {"superpopulation", "survival[2014]", "detection[2011]", "detection[2015]"}
    assert set(rates.index[rates["sd"].isna()]) - set(fit.diagnostics["boundary"]) == loose
    assert loose <= set(fit.diagnostics["confounded"])
    assert fit.predict("survival", year=[2013, 2014])["upper"].isna().tolist() == [False, True]
    if method == "mle":
        assert (fit.diagnostics["flat_directions"], fit.diagnostics["parameters"]) == (2, 3 * 5 - 3)


def test_a_prior_that_pushes_a_ridge_to_its_end_does_not_separate_the_rates():
    model = cjs("~ C(year)", "~ C(year)", priors={"detection": "Beta(2, 1)", "survival": "Beta(1, 1)"})
    fit = sl.fit(model, open_population(1500, 0.5)[0], "map", draws=100, progress=False)
    assert fit.estimates["detection"][-1] > 0.999
    assert fit.diagnostics["confounded"] == ["survival[2014]", "detection[2015]"]


def test_a_rate_that_the_data_put_on_its_boundary_is_no_ridge():
    study = open_population(800, np.array([0.5, 0.5, 1.0, 0.5, 0.5]))[0]
    fit = sl.fit(cjs("~ 1", "~ C(year)"), study, "mle", draws=100, progress=False)
    assert (fit.diagnostics["boundary"], fit.diagnostics["flat_directions"]) == (["detection[2013]"], 0)
    assert fit.summary().loc["survival", "sd"] > 0


def test_a_robust_design_separates_what_popan_cannot():
    study, present = open_population(800, 0.3, surveys=3)
    fit = sl.fit(robust_design("~ C(year)", "~ C(session)", "none"), study, "mle", draws=100, progress=False)
    numbers = sl.abundance(fit)
    assert (np.abs(numbers["estimate"] - present) < 3 * numbers["sd"]).all()
