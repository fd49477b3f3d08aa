"""A design is a value: estimates carry it, a saved fit holds it, and nothing works it out twice. Data are simulated."""

import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from release import saved
from scipy.special import expit

import pyro_sealion as sl
from pyro_sealion.engine.rates.formulas import factors, splines

MODEL = sl.models.cjs("~ s(mass, k=5)", "~ site")
pytestmark = pytest.mark.filterwarnings("ignore::pyro_sealion.FitWarning")


def study(seed, low, high, count=300):
    """Animals that are followed for one interval."""
    rng = np.random.default_rng(seed)
    mass, site = rng.uniform(low, high, count), rng.choice(["east", "west"], count)
    seen = rng.random(count) < (0.9 - 0.6 * ((mass - 10) / 5) ** 2) * np.where(site == "east", 0.9, 0.6)
    wide = pd.DataFrame({"ch": np.where(seen, "11", "10"), "mass": mass, "site": site})
    return sl.Study.from_histories(wide, simulated=True)


@pytest.fixture(scope="module")
def fit():
    return sl.fit(MODEL, study(0, 5, 15), "map", draws=20, progress=False)


def by_prediction(fit, other, detection=None):
    """The log-likelihood of another study, from the fit's own predictions."""
    animals = other.animals
    survival = fit.predict("survival", mass=animals["mass"])["estimate"].to_numpy()
    detection = detection or animals["site"].map(fit.predict("detection").set_index("site")["estimate"]).to_numpy()
    seen = animals["id"].isin(other.sightings.query("year == 2")["id"])
    return np.log(np.where(seen, survival * detection, 1 - survival * detection)).sum()


@pytest.mark.parametrize(
    "passed_on",
    [
        dict,
        copy.deepcopy,
        lambda estimates: pickle.loads(pickle.dumps(estimates)),
        lambda estimates: {name: values.copy() for name, values in estimates.items()},
        lambda estimates: {name: values * 1.0 for name, values in estimates.items()},
    ],
)
@pytest.mark.filterwarnings("error")
def test_estimates_keep_their_knots(fit, passed_on):
    other = study(1, 9, 12)
    assert sl.log_likelihood(MODEL, other, passed_on(fit.estimates))["histories"] == pytest.approx(
        by_prediction(fit, other)
    )


def test_they_keep_them_in_another_model_with_the_same_rate(fit):
    other, params = study(1, 9, 12), fit.estimates | {"detection": 0.7}
    found = sl.log_likelihood(sl.models.cjs("~ s(mass, k=5)"), other, params)["histories"]
    assert found == pytest.approx(by_prediction(fit, other, 0.7))


def test_bare_numbers_for_a_spline_are_warned_of_unless_the_design_is_given(fit):
    other, bare = study(1, 9, 12), {name: values.tolist() for name, values in fit.estimates.items()}
    with pytest.warns(UserWarning, match="survival_mass_spline_weights came with no design"):
        sl.log_likelihood(MODEL, other, bare)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        bound = MODEL.bind(other, design=fit.design)
        assert bound.log_likelihood(bound.values(bare))["histories"].item() == pytest.approx(by_prediction(fit, other))


def test_estimates_are_ordinary_arrays(fit):
    weights = fit.estimates["survival_mass_spline_weights"]
    assert repr(weights) == repr(np.array(weights))
    assert type(weights.sum()) is type(weights.mean()) is type(weights[0]) is np.float64


def test_a_saved_fit_does_not_depend_on_how_a_later_release_would_choose(fit, tmp_path, monkeypatch):
    fit.save(tmp_path / "fit.nc")
    learn = splines.Spline._learn
    monkeypatch.setattr(splines.Spline, "_learn", lambda self, x, rate: learn(self, 1.3 * x, rate))
    monkeypatch.setattr(factors, "_in_order", lambda level: [-ord(letter) for letter in level])
    assert MODEL.design(fit.study).to_plain() != fit.design.to_plain()
    loaded = sl.load(tmp_path / "fit.nc")
    assert loaded.design == fit.design
    assert loaded.predict("survival", mass=[6, 10]).equals(fit.predict("survival", mass=[6, 10]))
    assert loaded.predict("detection").equals(fit.predict("detection"))


def test_an_old_fit_whose_abundance_was_wrong_says_so(tmp_path):
    old = saved.load("mle_closed_respelt", saved.SECOND)
    assert "abundance is wrong" in old.diagnostics["warnings"][-1]
    assert not any(
        "abundance is wrong" in each for each in saved.load("mle_popan", saved.SECOND).diagnostics["warnings"]
    )
    old.save(tmp_path / "again.nc")
    again = sl.load(tmp_path / "again.nc")
    assert again.diagnostics["warnings"] == old.diagnostics["warnings"]
    assert sl.abundance(again).equals(sl.abundance(old))


@pytest.mark.parametrize("count", [3, 400])
def test_a_rate_given_by_name_is_used_or_refused(count):
    animals, params = study(0, 5, 15, count), {"survival_coef": [1.0, 0.1], "survival": 0.2, "detection": 0.5}
    model = sl.models.cjs("~ mass")
    if count == 400:
        with pytest.raises(ValueError, match=r"cannot set 'survival'.*Give survival_coef"):
            sl.simulate(model, animals, params)
        return
    seen = (animals.sightings["year"] == 2).sum()
    with pytest.warns(UserWarning, match="used as given"):
        found = sl.log_likelihood(model, animals, params)["histories"]
    assert found == pytest.approx(seen * np.log(0.1) + (3 - seen) * np.log(0.9))


def test_a_rate_is_not_used_for_some_of_another_studys_animals_alone():
    fit = sl.fit(sl.models.cjs("~ mass", 0.8), study(0, 5, 15, 30), "mle", draws=10, progress=False)
    other = study(1, 9, 12, 5)
    chance = 0.8 * expit(fit.estimates["survival_coef"] @ np.vstack([np.ones(5), other.animals["mass"]]))
    seen = other.animals["id"].isin(other.sightings.query("year == 2")["id"])
    expected = np.log(np.where(seen, chance, 1 - chance)).sum()
    assert sl.log_likelihood(fit.model, other, fit.estimates)["histories"] == pytest.approx(expected)
    with pytest.raises(ValueError, match="cannot set 'survival'"):
        fit.bound.for_study(other).values(fit.estimates | {"survival": 0.2})


def test_a_fixed_rate_may_be_given_only_as_it_is_fixed():
    model, animals = sl.models.cjs(detection=1.0), study(0, 5, 15, 5)
    assert sl.log_likelihood(model, animals, {"survival": 0.5, "detection": 1})["histories"] == pytest.approx(
        5 * np.log(0.5)
    )
    with pytest.raises(ValueError, match="cannot set 'detection'"):
        sl.log_likelihood(model, animals, {"survival": 0.5, "detection": 0.6})


def test_spaces_in_a_formula_do_not_change_its_design(fit):
    other = study(1, 8, 12)
    respelt = sl.models.cjs("~s(mass,k=5)", "~site")
    assert sl.log_likelihood(respelt, other, fit.estimates)["histories"] == pytest.approx(by_prediction(fit, other))


def test_weights_for_another_formula_are_not_read_with_new_knots_in_silence(fit):
    other = sl.models.cjs("~ s(mass, k=5) + site", "~ 1").bind(study(1, 8, 12))
    weights = {name: value for name, value in fit.estimates.items() if name in other.quantities and "mass" in name}
    with pytest.warns(UserWarning, match="came from a fit to another study"):
        other.values(weights)


def test_binding_with_a_design_keeps_the_census():
    model = sl.models.cjs("~ 1", fecundity=0.5, population={"mature": 1, "oldest": 2})
    wide = pd.DataFrame({"ch": ["110", "101", "011"]})
    counted = [
        sl.Study.from_histories(wide, census=pd.DataFrame({"year": [1, 2, 3], "count": count})) for count in (50, 70)
    ]
    bound = model.bind(counted[1], design=model.design(counted[0]))
    assert bound.terms["census"].observed.tolist() == [70, 70, 70]
