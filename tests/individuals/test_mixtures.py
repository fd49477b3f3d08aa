"""Hidden classes for life."""

import numpy as np
import pandas as pd
import pytest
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
from scipy.special import expit

import pyro_sealion as sl
from pyro_sealion.models import cjs

MODEL = cjs("~ mixture", "~ mixture", mixture=2)
PARAMS = {"survival": [0.9, 0.7], "detection": [0.25, 0.85], "mixture_share": [0.4, 0.6]}


def by_class(history, survival, detection):
    return cjs_probability(history, lambda t: np.array(survival), lambda t: np.array(detection))


@pytest.fixture(scope="module")
def fitted():
    return fit(MODEL, sl.simulate(MODEL, design(2500, 10), PARAMS))


def test_the_likelihood_sums_over_the_classes():
    expected = [by_class(history, [0.9, 0.7], [0.25, 0.85]) @ [0.4, 0.6] for history in HISTORIES]
    assert each_animal(MODEL, study_of(), PARAMS) == pytest.approx(expected)


def test_classes_go_with_an_own_effect():
    model = cjs("~ mixture", "~ (1 | id)", mixture=2)
    params = {"survival": [0.6, 0.9], "mixture_share": [0.4, 0.6], "detection_coef": 0.0, "detection_id_sd": 1.0}
    expected = [[0.4, 0.6] @ by_class(history, [[0.6], [0.9]], expit(GRID)) @ WEIGHTS for history in HISTORIES]
    assert each_animal(model, study_of(), params) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "deviance", "survival", "share", "detection"),
    [
        ("heterogeneity_2", 472.37231, 0.803112, 0.416109, [0.051185, 0.611930]),
        ("wolf_35", 1260.34232, 0.954036, 0.269710, [0.066018, 0.502448]),
        ("wolf_8", 211.45250, 0.932610, 0.197414, [0.144088, 0.898525]),
    ],
)
def test_real_studies_give_the_known_estimates(real_data, name, deviance, survival, share, detection):
    result = fit(cjs(detection="~ mixture", mixture=2), family(real_data, name))
    assert result.deviance == pytest.approx(deviance, abs=1e-4)
    assert result.summary()["estimate"].tolist() == pytest.approx([survival, *detection, 1 - share, share], abs=1e-5)


def test_the_posterior_of_the_wolves_has_one_labelling(real_data):
    result = fit(cjs(detection="~ mixture", mixture=2), family(real_data, "wolf_8"), "nuts", chains=2, draws=1000)
    assert (result.posterior["detection"].diff("detection_class") > 0).all()
    assert result.summary()["estimate"][:4].tolist() == pytest.approx([0.91, 0.13, 0.78, 0.72], abs=0.025)


def test_a_simulated_study_is_recovered_with_the_classes_in_order_of_detection(fitted):
    assert_recovers(fitted, {f"{name}[{n}]": value for name, both in PARAMS.items() for n, value in enumerate(both, 1)})
    assert "The mixture's classes are in order of detection, lowest first." in fitted.diagnostics["notes"]


@pytest.mark.parametrize("formula", ["~ mixture + C(year)", "~ 0 + mixture + year", "~ mixture * sex"])
def test_any_draw_from_the_prior_is_in_order(formula):
    bound = cjs(detection=formula, mixture=3).bind(study_of(sex=["f", "m"] * 5))
    for _ in range(10):
        assert (bound.draw()["detection"].reshape(3, -1)[:, 0].diff() > 0).all()


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "slopes"), [("mle", [-1, 1.5]), ("map", [1.5, -1]), ("svi", [1.5, -1]), ("nuts", [-1, 1.5])]
)
def test_classes_that_differ_only_in_a_slope_are_in_its_order(method, slopes):
    """The covariate is centred, so that the classes have the same mean detection."""
    model = cjs(detection="~ sst:mixture", mixture=2)
    years = design(600, 7).replace(covariates=pd.DataFrame({"year": range(2001, 2007), "sst": [-2, 2, -1, 1, -2, 2]}))
    study = sl.simulate(model, years, {"survival": 0.9, "detection_coef": [0, *slopes], "mixture_share": [0.7, 0.3]})
    result = fit(model, study, method, **({"chains": 2} if method == "nuts" else {}))
    assert result.estimates["detection_coef"][1:] == pytest.approx([-1, 1.5], abs=0.4)
    assert result.estimates["mixture_share"][0] == pytest.approx([0.7, 0.3][np.argmin(slopes)], abs=0.08)
    assert (np.diff(result.posterior["detection_coef"].values[..., 1:]) > 0).all()
    assert len(result.diagnostics["modes"]) == 1
    assert "classes are in order of the mean of detection where sst > 0, lowest first" in repr(result)


@pytest.mark.parametrize(
    ("model", "order"),
    [
        (cjs(detection="~ time:mixture", mixture=2), "the mean of detection"),
        (cjs("~ year + year:mixture", mixture=3), "the mean of survival"),
        (cjs("~ I(sex == 'm'):mixture", mixture=2), "the mean of survival where (sex == 'm')"),
        (cjs(detection="~ C(year):mixture", mixture=2), "detection"),
        (cjs(detection="~ (1 | id):mixture", mixture=2), "detection_id_sd"),
        (sl.models.closed("~ caught_before:mixture", mixture=2), "the mean of detection where caught_before"),
    ],
)
def test_classes_that_could_swap_have_one_stated_order(model, order):
    notes = model.bind(study_of(sex=["f", "m"] * 5)).notes
    assert [note for note in notes if "order" in note] == [
        f"The mixture's classes are in order of {order}, lowest first."
    ]


def test_classes_with_a_meaning_are_not_ordered():
    model = cjs({"formula": "~ 1", "fixed": {"mixture == 2": 0}}, "~ mixture", mixture=2)
    assert not model.bind(study_of()).notes


def test_each_animal_has_a_probability_of_each_class(fitted):
    classes, estimates = fitted.individual_effects(), fitted.estimates
    for animal in classes.index[:5]:
        years = set(fitted.study.sightings.query("id == @animal")["year"])
        history = "".join(str(int(year in years)) for year in fitted.study.years)
        joint = by_class(history, estimates["survival"], estimates["detection"]) * estimates["mixture_share"]
        assert classes.loc[animal, ["mixture_1", "mixture_2"]].tolist() == pytest.approx(joint / joint.sum())


def test_a_cohort_is_born_in_the_classes_shares(fitted):
    expected = fitted.estimates["mixture_share"] @ fitted.estimates["survival"] ** 5
    assert sl.cohort_survival(fitted, 5)["estimate"].iloc[0] == pytest.approx(expected)


def test_a_population_grows_as_its_classes_do():
    model = sl.models.multistate(
        ["young", "adult"],
        "~ mixture",
        0.8,
        {"fixed": {"young->adult": 1.0, "adult->young": 0.0}},
        first="young",
        population={"births": {"adult": 0.3}},
        mixture=2,
    )
    marked = design(1500, 8)
    marked = marked.replace(sightings=marked.sightings.assign(status="young"))
    result = fit(model, sl.simulate(model, marked, {"survival": [0.4, 0.9], "mixture_share": [0.5, 0.5]}))
    survival, share = result.estimates["survival"], result.estimates["mixture_share"]
    growth = sl.growth_rate(result)["estimate"].iloc[0]
    assert 0.3 * share @ (survival / (growth - survival)) == pytest.approx(1)  # the Euler-Lotka equation


def test_fecundity_by_class_is_that_of_every_class():
    study = sl.simulate(MODEL, design(600, 8), PARAMS)
    fecundity = {"fixed": {"mixture == 1": 0.2, "mixture == 2": 1.0}}
    result = fit(cjs(detection="~ mixture", mixture=2, fecundity=fecundity, population={"mature": 1}), study)
    survival, share = result.estimates["survival"], result.estimates["mixture_share"]
    growth = survival * (1 + 0.5 * share @ [0.2, 1.0])
    assert sl.growth_rate(result, draws=20)["estimate"].iloc[0] == pytest.approx(growth)
    shares = sl.stable_structure(result, by="state", draws=20)["estimate"]
    assert shares.tolist() == pytest.approx([*share * survival / growth, 1 - survival / growth])
    assert shares.index[-1] == "newborn"


def test_c_hat_is_not_offered_for_differences_that_the_model_explains(fitted):
    assert "do not use this c-hat" in sl.goodness_of_fit(fitted).notes[0]


def test_the_shares_at_birth_are_unknown_for_animals_marked_later():
    study = sl.simulate(MODEL, design(300, 6, cohort=1998, marked=2000 + np.arange(300) % 5), PARAMS)
    with pytest.raises(sl.StudyError, match="not marked at birth"):
        sl.cohort_survival(fit(MODEL, study, "map"))


def test_every_ready_made_model_takes_a_mixture_and_keeps_it_in_its_recipe():
    model = sl.models.edwards_roberts(returning="~ state + mixture", mixture=2)
    again = sl.models.build(model.recipe["name"], **model.recipe["settings"])
    assert again.state_space.levels("mixture") == (1, 2)
    assert len(again.life_states.live) == 2  # it does not concern the population
    assert "mixture" not in cjs().recipe["settings"]


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="No rate depends on mixture"):
        cjs(mixture=2)
    with pytest.raises(ValueError, match="from 1 to 10"):
        cjs(detection="~ mixture", mixture=0)
    with pytest.raises(sl.StudyError, match="Give it mixture=2"):
        cjs(detection="~ mixture").bind(study_of())
    with pytest.raises(sl.StudyError, match="also a column of animals"):
        MODEL.bind(study_of(mixture=["x", "y"] * 5))


def test_a_column_named_mixture_keeps_its_meaning():
    bound = cjs(detection="~ mixture").bind(study_of(mixture=["x", "y"] * 5))
    assert bound.quantities["detection"].labels == ("x", "y")
