"""Every interval from one point fit agrees with every other."""

import numpy as np
import pandas as pd
import pytest
from inference.small_cases import binomial, by_year, study_of
from inference.test_point import year_effects
from scipy import optimize, special

import pyro_sealion as sl
from pyro_sealion.blocks import Detect, Survive

pytestmark = pytest.mark.filterwarnings("ignore::pyro_sealion.FitWarning")
ENDS = ["lower", "upper"]


def assert_draws_match_the_summary(fit):
    summary = fit.summary().dropna()
    for name, row in summary[summary["sd"] > 0].iterrows():
        quantity, _, label = name.removesuffix("]").partition("[")
        draws = fit.posterior[quantity].values[0]
        if label:
            draws = draws[:, [str(each) for each in fit.bound.quantities[quantity].labels].index(label)]
        # As shares of the draws, which suits any scale: 0.4 standard errors either way.
        assert 0.007 < (draws < row["lower"]).mean() < 0.065, name
        assert 0.007 < (draws > row["upper"]).mean() < 0.065, name


@pytest.mark.parametrize("method", ["mle", "map"])
@pytest.mark.parametrize("effect", ["(1 | year)", "rw(year)"])
def test_year_effects_whose_spread_is_uncertain(method, effect):
    study = year_effects([20, 29, 33, 22, 31, 27, 35])[1]
    model = sl.models.cjs({"formula": f"~ 1 + {effect}", "fixed": {"age > 0": 0}}, 1.0)
    fit = sl.fit(model, study, method, progress=False)
    assert_draws_match_the_summary(fit)
    predicted = fit.predict("survival", age=0).set_index("year")
    followed = sl.cohort_survival(fit, 1).xs(1, level=1)
    assert followed[ENDS].to_numpy() == pytest.approx(predicted.loc[followed.index, ENDS].to_numpy(), abs=0.02)
    logits = special.logit(predicted[["estimate", *ENDS]].to_numpy())
    assert logits[:, 2] - logits[:, 0] == pytest.approx(logits[:, 0] - logits[:, 1])  # the delta method's own


def test_effects_of_ones_own_that_no_reported_rate_shows():
    fit = sl.fit(*year_effects([20, 29, 33, 22, 31, 27, 35]), "mle", progress=False)
    draws = fit.posterior.isel(chain=0)
    survival = special.expit((draws["mean"] + draws["spread"] * draws["effects"]).values)
    predicted = fit.predict("survival", age=0)
    assert pytest.approx(predicted[ENDS].to_numpy(), abs=0.015) == np.quantile(survival, [0.025, 0.975], axis=0).T
    assert special.logit(survival).std(0) == pytest.approx(predicted.eval("sd / estimate / (1 - estimate)"), rel=0.1)


def test_a_population_its_summary_and_its_projection():
    fit = sl.fit(sl.models.edwards_roberts(), sl.datasets.auckland_published(), "map", progress=False)
    assert_draws_match_the_summary(fit)
    pups = fit.summary().loc["pups[2019]", ENDS].to_numpy(float)
    assert sl.abundance(fit, by="age").loc[(2019, "0"), ENDS].to_numpy(float) == pytest.approx(pups, rel=0.04)
    start = sl.project(fit, 2, progress=False)["start_pups"]
    assert np.quantile(start, [0.025, 0.975]) == pytest.approx(pups, rel=0.04)


def test_a_rate_on_a_boundary_has_no_interval_anywhere():
    model = sl.Model(transition=Survive(by_year("survival", [2000, 2001])), observation=Detect(1.0))
    fit = sl.fit(model, study_of({"111": 30, "110": 20, "011": 25, "010": 25}), "mle", progress=False)
    followed, predicted = sl.cohort_survival(fit, 1).xs(1, level=1), fit.predict("survival")
    assert followed["lower"].isna().tolist() == predicted["lower"].isna().tolist() == [True, False]
    assert followed[ENDS].iloc[1].tolist() == pytest.approx(predicted[ENDS].iloc[1].tolist(), abs=0.01)


def test_a_rate_near_a_boundary_keeps_to_what_the_likelihood_allows():
    study = study_of({"11": 495, "10": 505})
    fit = sl.fit(sl.models.cjs(detection=0.5), study, "mle", progress=False)
    row, profile = fit.summary().loc["survival"], sl.profile(fit, progress=False).table.loc["survival"]
    assert special.expit(special.logit(0.99) - 1.96 * row["sd"] / (0.99 * 0.01)) < 0.2  # the logit's own interval
    assert row["lower"] == pytest.approx(profile["lower"], abs=0.02)
    assert fit.predict("survival")["lower"][0] == pytest.approx(row["lower"])
    assert np.quantile(fit.posterior["survival"], 0.025) == pytest.approx(row["lower"])


@pytest.mark.parametrize("survivors", [1, 99])
def test_a_binomial_keeps_its_logit_interval_however_few_the_events(survivors):
    fit = sl.fit(*binomial(survivors, 100), "mle", progress=False)
    wanted = special.expit(special.logit(survivors / 100) + np.array([-1.959964, 1.959964]) / np.sqrt(0.99))
    assert fit.summary().loc["survival", ENDS].tolist() == pytest.approx(wanted, abs=1e-5)


@pytest.mark.parametrize(("size", "poor"), [(2, True), (40, False)])
def test_laplace_measures_its_own_error(size, poor):
    rng, (nodes, weights) = np.random.default_rng(0), special.roots_hermitenorm(100)
    survivors = rng.binomial(size, special.expit(rng.normal(0, 2.5 if poor else 0.7, 60)))
    alive = (np.arange(size) < survivors[:, None]).ravel()
    nests = np.repeat([f"n{number}" for number in range(60)], size)
    study = study_of({"11": alive.sum(), "10": (~alive).sum()}, nest=np.concatenate([nests[alive], nests[~alive]]))

    def exact(mean, sd):
        logit = mean + sd * nodes[:, None]
        each = np.exp(survivors * special.log_expit(logit) + (size - survivors) * special.log_expit(-logit))
        return -2 * np.log(weights @ each / weights.sum()).sum()

    fit = sl.fit(sl.models.cjs("~ 1 + (1 | nest)", 1.0), study, "mle", progress=False)
    error = abs(fit.deviance - exact(fit.estimates["survival_coef"][0], fit.estimates["survival_nest_sd"]))
    assert (error > 1) == poor == any("Laplace" in warning for warning in fit.diagnostics["warnings"])
    assert 0.5 * error - 0.3 < fit.diagnostics["laplace_error"] < error + 0.1
    if not poor:
        assert fit.deviance == pytest.approx(optimize.minimize(lambda x: exact(*x), [0, 1]).fun, abs=0.5)


def test_an_sd_near_zero_invents_no_disastrous_years():
    marked = pd.DataFrame({"id": range(450), "year": 2000 + np.arange(450) % 9})
    design = sl.Study(sightings=marked, effort=pd.DataFrame({"year": [2009], "effort": [1]}))
    study = sl.simulate(sl.models.cjs(), design, {"survival": 0.8, "detection": 0.6}, seed=10)
    fit = sl.fit(sl.models.cjs("~ (1 | year)"), study, "mle", starts=1, progress=False)
    spread = fit.summary().loc["survival_year_sd"]
    assert "The upper limit of survival_year_sd is rough" in str(fit.diagnostics["notes"])
    assert spread["sd"] > 3 * spread["estimate"]  # so that on the log scale it would reach thousands
    assert spread["upper"] == pytest.approx(spread["estimate"] + 1.96 * spread["sd"], rel=0.1)
    assert fit.predict("survival", year="new")["lower"].iloc[0] > 0.6
    assert_draws_match_the_summary(fit)


@pytest.mark.long
def test_immigration_near_zero_keeps_to_its_profile_and_to_the_counts():
    marked = pd.DataFrame({"id": range(450), "year": 2000 + np.arange(450) % 9})
    design = sl.Study(sightings=marked, effort=pd.DataFrame({"year": [2009], "effort": [1]}))
    study = sl.simulate(sl.models.cjs(), design, {"survival": 0.8, "detection": 0.6}, seed=10)
    census = pd.DataFrame({"year": range(2000, 2010), "count": (500 * 1.0135 ** np.arange(10)).round()})
    population = {"mature": 2, "oldest": 3, "initial": "equilibrium"}
    model = sl.models.cjs(fecundity=0.7, immigration="~ 1", population=population)
    fit = sl.fit(model, study.replace(census=census), "mle", starts=1, progress=False)
    profile = sl.profile(fit, ["survival", "immigration"], progress=False).table[ENDS]
    assert fit.summary().loc[profile.index, ENDS].to_numpy() == pytest.approx(profile.to_numpy(), abs=0.004)
    assert sl.growth_rate(fit)[ENDS].to_numpy() == pytest.approx(np.full((2, 2), 1.0135), abs=0.012)


@pytest.mark.long
def test_immigration_near_zero_with_a_covariate_keeps_to_the_counts():
    """On the log scale its draws would give growth of about 0.94 to 1.11, for counts that rise by 2% every year."""
    marked = pd.DataFrame({"id": range(450), "year": 2000 + np.arange(450) % 9})
    design = sl.Study(sightings=marked, effort=pd.DataFrame({"year": [2009], "effort": [1]}))
    study = sl.simulate(sl.models.cjs(), design, {"survival": 0.8, "detection": 0.6}, seed=10).replace(
        census=pd.DataFrame({"year": range(2000, 2010), "count": (500 * 1.02 ** np.arange(10)).round()}),
        covariates=pd.DataFrame({"year": range(1999, 2010), "food": [0, -1, 1, 0.5, -0.5, 1, -1, 0, 1.5, -1.5, 0]}),
    )
    population = {"mature": 2, "oldest": 3, "initial": "equilibrium"}
    model = sl.models.cjs(fecundity=0.7, immigration="~ food", population=population)
    fit = sl.fit(model, study, "mle", starts=1, progress=False)
    assert fit.summary().loc["immigration_coef[Intercept]", "sd"] > 1
    profile = sl.profile(fit, "survival", progress=False).table[ENDS]
    assert fit.summary().loc[["survival"], ENDS].to_numpy() == pytest.approx(profile.to_numpy(), abs=0.015)
    assert sl.growth_rate(fit)[ENDS].to_numpy() == pytest.approx(np.full((2, 2), 1.02), abs=0.03)
