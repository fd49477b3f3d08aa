import numpy as np
import pandas as pd
import pytest
import torch
from formulas.reference import by_hand, design, fit, model
from scipy import stats
from scipy.special import expit, logit

import pyro_sealion as sl
from pyro_sealion._support.seeding import seeded

STEPS = np.abs(np.subtract.outer(np.arange(5), np.arange(5)))
CENTRED = np.eye(5) - 1 / 5


@pytest.mark.parametrize(
    ("text", "stem", "covariance"),
    [
        ("~ (1 | year)", "survival_year", np.eye(5)),
        ("~ ar1(year)", "survival_year_ar1", 0.6**STEPS),
        ("~ rw(year)", "survival_year_rw", CENTRED @ np.minimum.outer(np.arange(5), np.arange(5)) @ CENTRED.T),
    ],
)
def test_year_effects_have_their_covariance(colony, text, stem, covariance):
    bound = model(text).bind(colony)
    count = len(bound.quantities[f"{stem}_noise"].labels)
    params = {"survival_coef": 0, f"{stem}_sd": 0.5} | ({f"{stem}_correlation": 0.6} if "ar1" in text else {})
    units = torch.eye(count, dtype=torch.float64)
    columns = [bound.values(params | {f"{stem}_noise": noise})["survival"].logit().numpy() for noise in units]
    assert np.array(columns).T @ np.array(columns) == pytest.approx(0.25 * covariance, abs=1e-12)


def test_effects_by_group_with_a_condition_and_a_slope(colony):
    text = "~ I(age >= 1):(1 | year, by=sex) + (0 + mass | year)"
    quantities, rng = model(text).bind(colony).quantities, np.random.default_rng(0)
    noise = {label: rng.normal() for label in quantities["survival_year_mass_noise"].labels}
    split = {label: rng.normal() for label in quantities["survival_year_noise"].labels}
    assert "female, 2000" not in split  # nobody is yet 1
    sd = {"female": 0.2, "male": 0.9}
    params = {"survival_coef": 1, "survival_year_sd": sd, "survival_year_noise": split}
    params |= {"survival_year_mass_sd": 0.05, "survival_year_mass_noise": noise}

    def survival(a, year, age):
        return expit(1 + (age >= 1 and sd[a.sex] * split[f"{a.sex}, {year}"]) + 0.05 * noise[year] * a.mass)

    assert sl.log_likelihood(model(text), colony, params)["histories"] == pytest.approx(by_hand(colony, survival))


def test_a_year_outside_the_study_has_no_effect(colony):
    with pytest.raises(sl.StudyError, match="no estimate at year = 2030"):
        fit(model("~ (1 | year)"), colony).predict("survival", year=2030)


def test_a_correlation_stays_within_its_range(colony):
    with pytest.raises(ValueError, match="between -1 and 1"):
        model("~ ar1(year)", priors={"survival_year_ar1_correlation": "Normal(0, 1)"}).bind(colony)


def test_nuts_on_the_dipper_with_year_effects_has_no_divergences(dipper):
    result = fit(sl.models.cjs("~ (1 | year)", "~ (1 | year)"), dipper, "nuts", workers=1)
    assert result.diagnostics["compiled"]
    assert result.diagnostics["divergences"] == 0
    assert result.diagnostics["r_hat"] < 1.01
    yearly = result.summary()["estimate"]
    assert 0.454 < yearly["survival[1982]"] < 0.560 < yearly["survival[1984]"] < 0.624  # between φ(t) and φ(.)


def test_truncated_powers(colony):
    text = "~ 0 + s(age - 1, knots=[0, 2], degree=2, basis='truncated', by=sex)"
    line = {"female": [1, 0.2, -0.1], "male": [0.5, -0.3, 0.05]}
    knots = {"female": [0.3, -0.2], "male": [-0.1, 0.4]}
    coef = {f"sex={sex}{x}": line[sex][n] for sex in line for n, x in enumerate(["", ":age - 1", ":(age - 1) ** 2"])}
    params = {"survival_coef": coef, "survival_age_spline_sd": [2, 0.5]}
    params["survival_age_spline_noise"] = [0.15, -0.1, -0.2, 0.8]

    def survival(a, year, age):
        return expit(np.polyval(line[a.sex][::-1], age - 1) + np.maximum(age - np.array([1, 3]), 0) ** 2 @ knots[a.sex])

    assert sl.log_likelihood(model(text), colony, params)["histories"] == pytest.approx(by_hand(colony, survival))


def test_a_spline_recovers_a_curve_and_goes_on_straight():
    study = design(8000, 4, mass=np.random.default_rng(0).uniform(6, 14, 8000).round(1))
    study = sl.simulate(model("~ I((mass - 10) ** 2)"), study, {"survival_coef": [1.5, -0.2]})
    result, grid = fit(model("~ s(mass)"), study), np.linspace(6.5, 13.5, 15)
    assert np.abs(result.predict("survival", mass=grid)["estimate"] - expit(1.5 - 0.2 * (grid - 10) ** 2)).max() < 0.06
    assert np.diff(logit(result.predict("survival", mass=[14, 15, 16])["estimate"]), 2) == pytest.approx(0, abs=1e-8)


MEASURED = {"food_mean": 49.0, "food_sd": 4.0, "food_error": 3.0, "survival_coef": 1, "survival_food_lag1_slope": 0.1}


def test_a_measured_covariate_in_the_likelihood(colony):
    true, readings = pd.Series(np.linspace(45, 56, 8), range(1998, 2006)), colony.covariates.set_index("year")["food"]
    found = sl.log_likelihood(model("~ measured(food, lag=1)"), colony, MEASURED | {"food_true": true})
    assert found["histories"] == pytest.approx(by_hand(colony, lambda a, y, age: expit(1 + 0.1 * (true[y - 1] - 49))))
    assert found["food"] == pytest.approx(np.nansum(stats.norm.logpdf(readings, true, 3)))


def test_conditioning_on_the_readings_leaves_the_joint_density_as_it_is(colony):
    bound, readings = model("~ measured(food, lag=1)").bind(colony), colony.covariates["food"]
    noise = torch.linspace(-1, 1.5, 8, dtype=torch.float64)

    def true(noise):
        return bound.values(MEASURED | {"food_noise": noise})["food_true"]

    stretch = torch.autograd.functional.jacobian(true, noise).logdet().item()
    ours = bound.terms["food"].factor(bound.values(MEASURED)).item() + stats.norm.logpdf(noise).sum() - stretch
    joint = stats.norm.logpdf(true(noise), 49, 4).sum() + np.nansum(stats.norm.logpdf(readings, true(noise), 3))
    assert ours == pytest.approx(joint)
    with seeded(0):
        prior = bound.draw(from_prior=True)
    assert prior["food_true"] == pytest.approx(prior["food_mean"] + prior["food_sd"] * prior["food_noise"])


def test_measured_covariates_are_shared_and_combine(colony):
    both = sl.models.cjs("~ measured(food, lag=4) + measured(sst, error=0)", "~ measured(food, by=sex)")
    bound = both.bind(colony)
    assert list(bound.terms) == ["histories", "food", "sst"]
    assert bound.quantities["food_true"].labels == tuple(range(1996, 2006))
    assert bound.quantities["detection_food_slope"].labels == ("female", "male")
    exact = bound.values({"sst_mean": 3, "sst_sd": 2, "sst_noise": 1})["sst_true"]
    assert exact.tolist() == pytest.approx(colony.covariates["sst"].tolist())
    with pytest.raises(ValueError, match="same error"):
        sl.models.cjs("~ measured(food)", "~ measured(food, error=1)").bind(colony)


def test_measured_undoes_the_flattening_of_a_noisy_slope():
    rng, years = np.random.default_rng(0), np.arange(2000, 2060)
    true, gaps = rng.normal(10, 1, 60), np.arange(60) % 7 == 3
    covariates = pd.DataFrame({"year": years, "food": np.where(gaps, np.nan, true), "se": 1.0})
    latent = model("~ measured(food, error=se)")
    params = {"survival_coef": 0.5, "survival_food_slope": 0.8, "food_mean": 10, "food_true": true}
    study = sl.simulate(latent, design(6000, 60).replace(covariates=covariates), params)
    assert (study.covariates["food"].isna() == gaps).all()
    assert (study.covariates["food"] - true).std() == pytest.approx(1, abs=0.25)

    result = fit(latent, study)
    slope = result.summary().loc["survival_food_slope"]
    naive = fit(model("~ food"), study.replace(covariates=study.covariates.fillna(10))).estimates["survival_coef"][1]
    assert naive < slope["lower"] < 0.8 < slope["upper"]
    gaps[-1] = False  # no interval starts in the last year, so nothing informs its value
    assert np.corrcoef(result.estimates["food_true"][gaps], true[gaps])[0, 1] > 0.8
    table, estimates = result.predict("survival", food=[9, 11]), result.estimates
    expected = estimates["survival_coef"] + slope["estimate"] * (np.array([9, 11]) - estimates["food_mean"])
    assert logit(table["estimate"]).tolist() == pytest.approx(expected)


def test_every_term_compiles_and_moves_to_another_device(colony):
    everything = model("~ sex * mass + s(age, k=5) + ar1(year, by=sex) + rw(cohort) + measured(food, error=1)")
    assert fit(everything, colony, "svi", steps=20, draws=20).diagnostics["compiled"]
    likelihood = sl.Likelihood(everything, colony).to("meta")
    likelihood().backward()
    assert {each.grad.device.type for each in likelihood.parameters()} == {"meta"}


def test_a_sea_lion_model_takes_formulas():
    sea_lions = sl.models.edwards_roberts(
        "base", survival="~ bins(age, [0, 1, 4]) + I(age < 1):measured(pup_mass)", breeding="~ state + (1 | year)"
    )
    quantities = sea_lions.bind(sl.datasets.auckland()).quantities
    assert {"0, 2000", "1-3", "4+"} <= set(quantities["survival"].labels)
    assert "breeder, 2000" in quantities["breeding"].labels
