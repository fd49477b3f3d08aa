"""(1 | id), integrated out by quadrature."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from individuals.definitions import (
    GRID,
    HISTORIES,
    WEIGHTS,
    assert_recovers,
    cjs_probability,
    design,
    each_animal,
    family,
    fit,
    study_of,
)
from scipy.special import expit, logit

import pyro_sealion as sl
from pyro_sealion.engine import individuals
from pyro_sealion.models import cjs

OWN = cjs(detection="~ (1 | id)")
PARAMS = {"survival": 0.8, "detection_coef": -0.3, "detection_id_sd": 1.4}


def by_node(history, survival=0.8, mean=-0.3, sd=1.4):
    return cjs_probability(history, lambda t: survival, lambda t: expit(mean + sd * GRID))


@pytest.fixture(scope="module")
def fitted():
    return fit(OWN, sl.simulate(OWN, design(300, 7), PARAMS), draws=60)


def history_of(study, animal):
    years = set(study.sightings.query("id == @animal")["year"])
    return "".join(str(int(year in years)) for year in study.years)


@pytest.mark.long
@settings(max_examples=12)
@given(st.floats(0.3, 0.95), st.floats(-3, 3), st.floats(0, 6))
def test_the_likelihood_is_the_integral_however_large_the_sd(survival, mean, sd):
    expected = sum(np.log(by_node(history, survival, mean, sd) @ WEIGHTS) for history in HISTORIES)
    params = {"survival": survival, "detection_coef": mean, "detection_id_sd": sd}
    assert sl.log_likelihood(OWN, study_of(), params)["histories"] == pytest.approx(expected, abs=2e-4)


@pytest.mark.parametrize("correlation", [None, -0.6])
def test_effects_on_two_rates_beside_year_effects(correlation):
    term = "(1 | id)" if correlation is None else "(1 | a | id)"
    model, years = cjs(f"~ {term}", f"~ (1 | year) + {term}"), np.array([0.3, -0.2, 0.0, 0.5, -0.4])
    params = {"survival_coef": 1.0, "survival_id_sd": 0.7, "detection_coef": 0.2, "detection_id_sd": 1.2}
    params |= {"detection_year_effect": years} | ({"id_correlation": correlation} if correlation else {})
    u, v, rho = GRID[:, None], GRID[None], correlation or 0.0
    density = np.exp(-(u**2 - 2 * rho * u * v + v**2) / (2 * (1 - rho**2)))
    rates = lambda t: expit(1 + 0.7 * u), lambda t: expit(0.2 + years[t - 1] + 1.2 * v)
    expected = sum(np.log((cjs_probability(h, *rates) * density).sum() / density.sum()) for h in HISTORIES)
    assert sl.log_likelihood(model, study_of(), params)["histories"] == pytest.approx(expected, abs=2e-4)


def test_groups_have_their_own_sd_and_a_condition_limits_an_effect():
    model, sexes = cjs(detection="~ I(year > 3):(1 | id, by=sex)"), ["f", "m"] * 5
    params = {"survival": 0.8, "detection_coef": 0.1, "detection_id_sd": {"f": 0.5, "m": 1.5}}
    expected = [
        cjs_probability(h, lambda t: 0.8, lambda t, sd=sd: expit(0.1 + (t > 2) * sd * GRID)) @ WEIGHTS
        for h, sd in zip(HISTORIES, [0.5, 1.5] * 5, strict=True)
    ]
    assert each_animal(model, study_of(sex=sexes), params) == pytest.approx(expected, rel=1e-5)


def test_an_effect_on_a_move_between_states():
    model = sl.models.multistate(["a", "b"], 1.0, 1.0, transition="~ (1 | id)")
    study = sl.Study.from_histories(pd.DataFrame({"ch": ["aaba", "bbbb", "abab"]}))
    move = expit(-0.5 + 1.1 * GRID)
    expected = [(move**n * (1 - move) ** (3 - n)) @ WEIGHTS for n in (2, 0, 3)]
    params = {"transition_odds_coef": -0.5, "transition_odds_id_sd": 1.1}
    assert each_animal(model, study, params) == pytest.approx(expected, rel=1e-6)


def test_batches_of_animals_sum_to_the_whole():
    bound = OWN.bind(study_of(), batch_size=3)
    expected = sum(np.log(by_node(history) @ WEIGHTS) for history in HISTORIES)
    assert bound.chunks > 1
    assert float(bound.log_likelihood(bound.values(PARAMS))["histories"]) == pytest.approx(expected, abs=1e-4)


def test_effects_that_are_given_are_used():
    effects = np.linspace(-1, 1, len(HISTORIES))
    given = PARAMS | {"detection": expit(-0.3), "detection_id_effect": effects}
    rates = [(lambda t: 0.8, lambda t, effect=effect: expit(effect - 0.3)) for effect in effects]
    expected = sum(np.log(cjs_probability(history, *each)) for history, each in zip(HISTORIES, rates, strict=True))
    assert sl.log_likelihood(OWN, study_of(), given)["histories"] == pytest.approx(expected)


def test_with_too_many_effects_they_are_parameters():
    bound = cjs(detection="~ C(year):(1 | id)").bind(study_of())
    assert bound.quantities["detection_id_noise"].role == "random"


@pytest.mark.parametrize(
    ("name", "deviance", "survival", "mean", "sd"),
    [
        ("heterogeneity_1", 306.25267, 0.624852, -0.502144, 1.863095),
        ("wolf_35", 1253.74867, 0.956862, -2.228054, 1.739475),
        ("wolf_8", 208.55503, 0.964421, -2.043299, 2.820159),
    ],
)
def test_real_studies_give_the_converged_estimates(real_data, name, deviance, survival, mean, sd):
    result = fit(OWN, family(real_data, name))
    assert result.deviance == pytest.approx(deviance, abs=0.001)
    rows = ["survival", "detection_coef[Intercept]", "detection_id_sd"]
    assert result.summary()["estimate"][rows].tolist() == pytest.approx([survival, mean, sd], abs=0.001)
    assert not result.diagnostics["warnings"]


def test_a_fit_adds_nodes_and_warns_when_it_can_add_no_more(monkeypatch):
    study = sl.simulate(OWN, design(120, 25), {"survival": 0.97, "detection_coef": 0.0, "detection_id_sd": 3.0})
    result = fit(OWN, study)
    assert result.diagnostics["nodes"]["detection_id"] > 32
    rates = [float(result.estimates[name].item()) for name in PARAMS]
    exact = sum(np.log(by_node(history_of(study, animal), *rates) @ WEIGHTS) for animal in study.animals["id"])
    assert result.deviance == pytest.approx(-2 * exact, abs=0.001)
    monkeypatch.setattr(individuals, "MOST_NODES", 32)
    with pytest.warns(sl.FitWarning, match="Quadrature is off by about"):
        fit(OWN, study)


def test_each_animal_has_its_conditional_posterior(fitted):
    effects, rates = fitted.individual_effects(), [fitted.estimates[name].item() for name in PARAMS]
    assert effects.index.tolist() == fitted.study.animals["id"].tolist()
    for animal in effects.index[:12]:
        weights, effect = by_node(history_of(fitted.study, animal), *rates) * WEIGHTS, rates[2] * GRID
        weights /= weights.sum()
        mean = weights @ effect
        ends = np.interp([0.025, 0.975], weights.cumsum() - weights / 2, effect)
        assert effects.loc[animal][:2].tolist() == pytest.approx(
            [mean, (weights @ effect**2 - mean**2) ** 0.5], abs=0.01
        )
        assert effects.loc[animal][2:].tolist() == pytest.approx(ends, abs=0.08)
    assert fitted.estimates["detection_id_effect"] == pytest.approx(effects["detection_id_effect"].to_numpy())


def test_the_posterior_holds_the_effects_and_a_saved_fit_the_same(fitted, tmp_path):
    drawn, effects = fitted.posterior["detection_id_effect"], fitted.individual_effects()
    assert drawn.shape == (1, 60, 300)
    standard = (drawn.values - effects["detection_id_effect"].to_numpy()) / effects["detection_id_effect_sd"].to_numpy()
    assert [standard.mean(), standard.std()] == pytest.approx([0, 1], abs=0.08)
    fitted.save(tmp_path / "fit.nc")
    again = sl.load(tmp_path / "fit.nc").posterior["detection_id_effect"]
    assert (again.isel(draw=[40, 3])[..., 7].values == drawn.values[:, [40, 3], 7]).all()
    assert pickle.loads(pickle.dumps(fitted.posterior)).equals(fitted.posterior)


def test_predictions_are_for_the_median_animal_unless_one_is_named(fitted):
    assert logit(fitted.predict("detection")["estimate"].item()) == pytest.approx(fitted.estimates["detection_coef"][0])
    posterior, animal = fitted.posterior, fitted.study.animals["id"][4]
    own = expit(posterior["detection_coef"].values[0, :, 0] + posterior["detection_id_effect"].values[0, :, 4])
    assert fitted.predict("detection", id=animal)["estimate"].item() == pytest.approx(own.mean())
    with pytest.raises(sl.StudyError, match="no animal 'nobody'"):
        fitted.predict("detection", id="nobody")


def test_decoding_averages_over_the_effect(fitted):
    states, (survival, mean, sd) = fitted.states(), [fitted.estimates[name].item() for name in PARAMS]
    for animal in fitted.study.animals["id"][:12]:
        history, detection = history_of(fitted.study, animal), expit(mean + sd * GRID)
        later = history[history.index("1") + 1 :]
        to_the_end = survival ** len(later) * detection ** later.count("1") * (1 - detection) ** later.count("0")
        expected = to_the_end @ WEIGHTS / (by_node(history, survival, mean, sd) @ WEIGHTS)
        assert states.sel(id=animal, state="alive")[-1].item() == pytest.approx(expected, abs=1e-5)
    alive = (sl.state_paths(fitted, 30)[:, :, -1] == 0).mean().item()
    assert alive == pytest.approx(states.sel(state="alive")[:, -1].mean().item(), abs=0.03)


def test_simulation_draws_each_animal_its_own_correlated_effects():
    model = cjs("~ (1 | a | id)", "~ (1 | a | id)")
    params = {"survival_coef": 1.0, "survival_id_sd": 1.5, "detection_coef": 0.0, "detection_id_sd": 2.0}
    params |= {"id_correlation": 0.8}
    marked = design(40_000, 2).replace(effort=pd.DataFrame({"year": [2003], "effort": [1]}))
    seen = pd.crosstab(*sl.simulate(model, marked, params).sightings[["id", "year"]].T.values)
    counts = seen.astype(str).sum(axis=1).value_counts()
    expected = 40_000 * each_animal(model, study_of(counts.index.tolist()), params)
    assert len(counts) == 8
    assert ((counts - expected) ** 2 / expected).sum() < 24  # the 99.9% point on 7 degrees of freedom


@pytest.mark.long
def test_checks_pass_the_right_model_and_fail_one_without_the_effect():
    study = sl.simulate(OWN, design(1500, 9), PARAMS, seed=2)
    right = fit(OWN, study)
    assert_recovers(right, {"survival": 0.8, "detection_id_sd": 1.4})
    check = sl.predictive_check(right, 60, progress=False)
    assert check.table["p_value"].min() > 0.02
    assert sl.predictive_check(fit(cjs(), study), 60, progress=False).table.loc["years_seen", "p_value"] < 0.02


def test_a_population_cannot_follow_from_an_effect_on_survival():
    result = fit(cjs("~ (1 | id)", priors={"survival_id_sd": "Gamma(4, 4)"}), study_of(HISTORIES * 3), "map")
    with pytest.raises(sl.StudyError, match="the frail die first"):
        sl.cohort_survival(result)


@pytest.mark.parametrize(
    ("survival", "detection", "message"),
    [
        ("~ (1 | a | id)", "~ 1", "exactly two terms"),
        ("~ (1 | a | id)", "~ (1 | b | id)", "exactly two terms"),
        ("~ (1 | a | year)", "~ (1 | a | year)", "only an animal's own effects"),
    ],
)
def test_a_correlation_needs_a_pair(survival, detection, message):
    with pytest.raises(ValueError, match=message):
        cjs(survival, detection)


@pytest.mark.slow
def test_the_california_sea_lions(real_data):
    study = sl.Study.from_histories(pd.read_csv(real_data / "california" / "histories.csv", dtype={"id": str}))
    result = fit(cjs("~ bins(age, [0, 1, 2, 3, 5, 15])", "~ C(year) + (1 | id)"), study)
    assert result.deviance == pytest.approx(78123.346, abs=0.005)
    assert result.estimates["detection_id_sd"] == pytest.approx(1.4833, abs=0.001)


@pytest.mark.slow
def test_the_methods_agree_on_the_steller_sea_lions(real_data):
    model, study = (
        cjs("~ bins(age, [0, 1, 2, 4])", "~ bins(age, [1, 4]) + (1 | id)"),
        sl.read_study(real_data / "steller"),
    )
    point = fit(model, study).summary()
    assert point.loc["survival[0]", "estimate"] == pytest.approx(0.759, abs=0.001)
    for method in ("nuts", "svi", "map"):
        other = fit(model, study, method).summary()
        assert ((other["estimate"] - point["estimate"]).abs() / point["sd"]).max() < 0.3, method
        assert (other["sd"] / point["sd"]).between(0.9, 1.1).all(), method
