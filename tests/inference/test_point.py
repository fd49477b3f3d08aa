import numpy as np
import pandas as pd
import pytest
import torch
from inference.small_cases import binomial, by_year, constant, study_of, yearly
from scipy import optimize, special, stats

import pyro_sealion as sl
from pyro_sealion.analysis.checks.constrained import Constrained
from pyro_sealion.blocks import Classes, Curve, Detect, Parameter, Survive
from pyro_sealion.inference import refit
from pyro_sealion.inference.optimisation import minimise


def mle(model, study, **settings):
    return sl.fit(model, study, "mle", progress=False, **settings)


@pytest.mark.parametrize("compile", [True, False])
def test_a_binomial_share_with_its_error_interval_and_aic(compile):
    fit = mle(*binomial(30, 40), compile=compile)
    error = (40 * 0.75 * 0.25) ** -0.5
    interval = special.expit(np.log(3) + np.array([-1.959964, 1.959964]) * error)
    expected = [0.75, (0.75 * 0.25 / 40) ** 0.5, *interval]
    assert fit.summary().loc["survival"].tolist() == pytest.approx(expected, abs=1e-5)
    assert fit.predict("survival").iloc[0].tolist() == pytest.approx(expected, abs=1e-5)
    assert fit.deviance == pytest.approx(-2 * (30 * np.log(0.75) + 10 * np.log(0.25)))
    assert fit.aic == pytest.approx(fit.deviance + 2)
    assert special.logit(fit.posterior["survival"].values).std() == pytest.approx(error, rel=0.06)
    assert (fit.diagnostics["compiled"], fit.diagnostics["warnings"]) == (compile, [])


def test_map_uses_the_prior_without_a_jacobian_and_mle_ignores_it():
    model, study = binomial(30, 40)
    fit = sl.fit(model, study, "map", priors={"survival": "Beta(3, 9)"}, progress=False)
    assert fit.estimates["survival"] == pytest.approx(32 / 50, abs=1e-5)
    assert fit.deviance == pytest.approx(-2 * sl.log_likelihood(model, study, fit.estimates)["histories"])
    assert refit(fit, method="mle").estimates["survival"] == pytest.approx(0.75, abs=1e-5)


@pytest.mark.parametrize("survivors", [0, 40])
def test_a_boundary_is_named_and_still_counts(survivors):
    with pytest.warns(sl.FitWarning, match="On a boundary: survival"):
        fit = mle(*binomial(survivors, 40))
    assert fit.estimates["survival"] == pytest.approx(survivors / 40, abs=1e-6)
    assert (fit.diagnostics["parameters"], fit.diagnostics["confounded"]) == (1, [])
    assert fit.summary().loc["survival", ["sd", "lower", "upper"]].isna().all()


def test_ordered_rates_that_meet_are_a_boundary():
    survival = Classes("survival", {"a": "year == 2000", "b": "year == 2001"}, increasing=True)
    model = sl.Model(transition=Survive(survival), observation=Detect(1.0))
    with pytest.warns(sl.FitWarning, match="boundary"):
        fit = mle(model, study_of({"111": 40, "110": 40, "100": 20}))
    assert fit.estimates["survival"] == pytest.approx(120 / 180, abs=1e-5)
    assert fit.diagnostics["boundary"] == ["survival[a] = survival[b]"]
    assert fit.diagnostics["parameters"] == 2


def test_confounded_rates_are_named_and_count_once():
    with pytest.warns(sl.FitWarning, match="cannot separate"):
        fit = mle(*yearly())
    assert fit.diagnostics["confounded"] == ["survival[2001]", "detection[2002]"]
    assert fit.diagnostics["parameters"] == 3
    assert fit.estimates["survival"][1] * fit.estimates["detection"][1] == pytest.approx(51 / 105, abs=1e-5)
    assert fit.predict("survival").sd.isna().tolist() == [False, True]


def test_a_boundary_in_the_reference_level_does_not_hide_confounding():
    def treatment(intercept, contrast, year):
        return torch.sigmoid(intercept + contrast * (year == 2002))

    coefficients = [Parameter(name, "Normal(0, 2)", kind="real") for name in ("intercept", "contrast")]
    detection = Curve("detection", treatment, coefficients, ["year"])
    model = sl.Model(transition=Survive(by_year("survival", [2000, 2001])), observation=Detect(detection))
    with pytest.warns(sl.FitWarning):
        fit = mle(model, study_of({"111": 30, "110": 25, "100": 45}))
    assert "survival[2001]" in fit.diagnostics["confounded"]
    assert fit.diagnostics["parameters"] == 3


def test_dipper_with_yearly_rates_agrees_with_mark(real_data):
    study = sl.Study.from_histories(pd.read_csv(real_data / "dipper" / "histories.csv"))
    years = list(study.years)
    rates = by_year("survival", years[:-1]), by_year("detection", years[1:])
    with pytest.warns(sl.FitWarning, match="cannot separate"):
        fit = mle(sl.Model(transition=Survive(rates[0]), observation=Detect(rates[1])), study)
    assert fit.deviance == pytest.approx(656.95021, abs=1e-4)
    assert fit.estimates["survival"][:5] == pytest.approx([0.718182, 0.434671, 0.478170, 0.626118, 0.598533], abs=1e-5)
    assert fit.diagnostics["confounded"] == [f"survival[{years[-2]}]", f"detection[{years[-1]}]"]
    assert fit.diagnostics["parameters"] == 11


def year_effects(survivors, role="random"):
    """Fifty animals are marked each year; those that survive it are seen once, and all are dead a year later."""
    years = len(survivors)
    parameters = [
        Parameter("mean", "Normal(0, 2)", kind="real"),
        Parameter("spread", "HalfNormal(1)", kind="positive"),
        Parameter("effects", "Normal(0, 1)", kind="real", labels=range(years), role=role),
    ]

    def survival(mean, spread, effects, year, age):
        return torch.sigmoid(mean + spread * effects[(year - 2000).long()]) * (age == 0)

    histories = {}
    for year, count in enumerate(survivors):
        histories |= {("0" * year + seen).ljust(years + 1, "0"): n for seen, n in (("11", count), ("1", 50 - count))}
    rate = Curve("survival", survival, parameters, ["year", "age"])
    return sl.Model(transition=Survive(rate), observation=Detect(1.0)), study_of(histories)


def test_random_effects_are_integrated_out():
    survivors = np.array([12, 30, 41, 22, 35, 27])
    nodes, weights = special.roots_hermitenorm(200)

    def exact(x):
        logit = x[0] + x[1] * nodes[:, None]
        each = np.exp(survivors * special.log_expit(logit) + (50 - survivors) * special.log_expit(-logit))
        return -2 * np.log(weights @ each / weights.sum()).sum()

    best = optimize.minimize(exact, [0.0, 1.0])
    fit = mle(*year_effects(survivors))
    assert [fit.estimates["mean"], fit.estimates["spread"]] == pytest.approx(best.x, abs=0.01)
    assert fit.deviance == pytest.approx(best.fun, abs=0.1)
    assert fit.summary().sd[["mean", "spread"]].tolist() == pytest.approx(np.sqrt(2 * np.diag(best.hess_inv)), rel=0.1)
    assert fit.diagnostics["parameters"] == 2
    assert Constrained(fit).excess("spread", 1.5) == pytest.approx(
        optimize.minimize_scalar(lambda mean: exact([mean, 1.5])).fun - best.fun, abs=0.05
    )


def test_random_effects_with_no_spread_are_on_a_boundary():
    with pytest.warns(sl.FitWarning, match="boundary: spread"):
        fit = mle(*year_effects([25, 26, 24, 25]))
    assert fit.deviance == pytest.approx(400 * np.log(2), abs=1e-3)
    assert (fit.diagnostics["parameters"], fit.diagnostics["confounded"]) == (2, [])


@pytest.mark.filterwarnings("ignore::pyro_sealion.FitWarning")
@pytest.mark.parametrize("method", ["mle", "nuts"])
def test_point_sites_are_optimised_and_then_held(method):
    fit = sl.fit(*year_effects([12, 30, 41], role="point"), method, warmup=60, draws=60, chains=1, progress=False)
    assert (fit.posterior["effects"].std("draw") < 1e-12).all()
    assert fit.posterior["mean"].std() > 0.05
    assert fit.predict("survival", age=0).estimate.tolist() == pytest.approx([0.24, 0.6, 0.82], abs=0.04)
    assert "point values" in repr(fit)


def test_a_failed_optimiser_says_so(monkeypatch):
    monkeypatch.setattr(minimise, "STEPS", 0)
    with pytest.warns(sl.FitWarning, match="optimiser stopped"):
        assert not mle(*constant()).diagnostics["converged"]


@pytest.mark.filterwarnings("ignore::pyro_sealion.FitWarning")
@pytest.mark.parametrize("survivors", [30, 40])
def test_the_profile_of_a_binomial(survivors):
    profile = Constrained(mle(*binomial(survivors, 40)))
    for value in (0.5, 0.9, 0.999):
        expected = 2 * (stats.binom.logpmf(survivors, 40, survivors / 40) - stats.binom.logpmf(survivors, 40, value))
        assert profile.excess("survival", value) == pytest.approx(expected, abs=1e-3)


@pytest.mark.filterwarnings("ignore::pyro_sealion.FitWarning")
def test_the_profile_of_a_confounded_rate_is_flat_until_its_partner_reaches_one():
    profile = Constrained(mle(*yearly()))
    assert [profile.excess("survival[2001]", value) for value in (0.5, 0.95)] == pytest.approx([0, 0], abs=1e-3)
    assert profile.excess("survival[2001]", 0.3) > 10


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::pyro_sealion.FitWarning")
def test_weakly_known_starting_numbers_are_no_failure():
    fit = sl.fit(sl.models.edwards_roberts("naive"), sl.datasets.auckland(), "map", progress=False)
    assert fit.diagnostics["converged"]
    assert fit.diagnostics["confounded"] == []
    assert "survival[immature] = survival[mature]" in fit.diagnostics["boundary"]
    row = fit.summary().loc["initial_numbers[1]"]
    assert Constrained(fit).excess(row.name, row["estimate"] + row["sd"]) == pytest.approx(1, abs=0.25)
