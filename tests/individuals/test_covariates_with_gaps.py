"""Individual covariates that are missing for some animals, or that change between measurements."""

from itertools import product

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
    fit,
    study_of,
)
from scipy.special import expit
from scipy.stats import norm

import pyro_sealion as sl
from pyro_sealion.models import cjs

LENGTHS = np.array([101, np.nan, 96, 108, np.nan, 99, 104, 91, np.nan, 112])
SEXES = ["f", "m"] * 5


def test_a_gap_is_integrated_out_in_every_rate_and_interaction_at_once():
    model = cjs("~ imputed(length)", "~ sex:imputed(length)")
    params = {"survival_coef": [-9.0, 0.1], "detection_coef": [4.0, -0.04, -0.03]}
    expected = []
    for history, length, slope in zip(HISTORIES, LENGTHS, [-0.04, -0.03] * 5, strict=True):
        x = np.nanmean(LENGTHS) + np.nanstd(LENGTHS, ddof=1) * GRID if np.isnan(length) else np.full(len(GRID), length)
        rates = lambda t, x=x: expit(0.1 * x - 9), lambda t, x=x, slope=slope: expit(4 + slope * x)
        expected.append(cjs_probability(history, *rates) @ WEIGHTS)
    assert each_animal(model, study_of(length=LENGTHS, sex=SEXES), params) == pytest.approx(expected, rel=1e-5)


def test_a_gap_follows_its_group_beside_an_own_effect():
    model = cjs("~ imputed(length, by=sex)", "~ (1 | id)")
    params = {"survival_coef": [-9.0, 0.1], "detection_coef": 0.0, "detection_id_sd": 1.0}
    males = LENGTHS[1::2]
    x = np.nanmean(males) + np.nanstd(males, ddof=1) * GRID[:, None]
    expected = WEIGHTS @ cjs_probability(HISTORIES[1], lambda t: expit(0.1 * x - 9), lambda t: expit(GRID)) @ WEIGHTS
    assert each_animal(model, study_of(length=LENGTHS, sex=SEXES), params)[1] == pytest.approx(expected, rel=1e-4)


def test_without_gaps_it_is_the_covariate_itself():
    study = study_of(HISTORIES * 3, length=np.linspace(90.5, 110, 30))
    plain, imputed = (fit(cjs(formula), study, "map").summary() for formula in ("~ length", "~ imputed(length)"))
    pd.testing.assert_frame_equal(plain, imputed)


def test_a_slope_is_recovered_and_the_histories_inform_the_gaps():
    rng = np.random.default_rng(0)
    lengths, missing = rng.normal(100, 8, 900), rng.random(900) < 0.4
    whole = sl.simulate(cjs("~ length", 0.8), design(900, 7, length=lengths), {"survival_coef": [-14, 0.15]})
    study = whole.replace(animals=whole.animals.assign(length=np.where(missing, np.nan, lengths)))
    result = fit(cjs("~ imputed(length)"), study)
    estimate, sd = result.summary().loc["survival_coef[length]", ["estimate", "sd"]]
    assert abs(estimate - 0.15) < 3 * sd < 0.05
    filled = result.individual_effects()
    assert filled["length_imputed"][~missing].tolist() == pytest.approx(lengths[~missing])
    assert np.corrcoef(filled["length_imputed"][missing], lengths[missing])[0, 1] > 0.4
    assert result.predict("survival", length=100)["estimate"].item() == pytest.approx(expit(1), abs=0.04)
    assert sl.simulate(result.model, study, result.estimates).animals["length"].isna().sum() == missing.sum()
    assert sl.cohort_survival(result, 1, typical={"length": 100})["estimate"].iloc[0] == pytest.approx(
        expit(1), abs=0.04
    )


@pytest.mark.parametrize(
    ("formula", "lengths", "message"),
    [
        ("~ length", LENGTHS, r"or write imputed\(length\)"),
        ("~ imputed(length) + I(length ** 2)", LENGTHS, r"only as the same imputed\(length\)"),
        ("~ imputed(log(length))", LENGTHS, "takes columns of animals"),
        ("~ imputed(length):(1 | id)", LENGTHS, "cannot be crossed"),
        ("~ imputed(year)", LENGTHS, "as a column of `animals`"),
        ("~ imputed(sex)", LENGTHS, "to hold numbers"),
        ("~ imputed(length)", [100.0] + [np.nan] * 9, "fewer than two different values"),
    ],
)
def test_mistakes_are_named(formula, lengths, message):
    with pytest.raises(ValueError, match=message):
        cjs(formula).bind(study_of(length=lengths, sex=SEXES))


CHANGE = {"mass_mean": 28.0, "mass_sd": 3.0, "mass_persistence": 0.7, "mass_first_mean": 20.0, "mass_first_sd": 3.0}


def test_a_changing_covariate_sums_over_every_path_through_its_bins():
    model, middles = cjs("~ mass", changing={"mass": [14, 18, 22, 26, 30]}), np.array([16.0, 20, 24, 28])
    sightings = pd.DataFrame({"id": list("aabbc"), "year": [1, 3, 1, 2, 2], "mass": [17, 29.5, np.nan, 23, 21]})
    first, change = norm.pdf(middles, 20, 3), norm.pdf(middles, 28 + 0.7 * (middles[:, None] - 28), 3)
    first, change = first / first.sum(), change / change.sum(1, keepdims=True)

    def probability(history, bins):
        total, start = 0.0, history.index("1")
        for path in product(range(4), repeat=3 - start):
            if all(path[t - start] == place for t, place in bins.items()):
                survival = lambda t, path=path: expit(-3 + 0.17 * middles[path[t - start]])  # noqa: E731
                moves = np.prod(change[path[:-1], path[1:]])
                total += first[path[0]] * moves * cjs_probability(history, survival, lambda t: 0.6)
        return total

    expected = [probability("101", {0: 0, 2: 3}), probability("110", {1: 2}), probability("010", {1: 1})]
    params = CHANGE | {"survival_coef": [-3, 0.17], "detection": 0.6}
    assert each_animal(model, sl.Study(sightings=sightings), params) == pytest.approx(expected)


def test_a_changing_covariate_is_recovered():
    model = cjs("~ mass", changing={"mass": range(10, 43, 3)})
    study = sl.simulate(model, design(1200, 7), CHANGE | {"survival_coef": [-3, 0.17], "detection": 0.6})
    assert_recovers(fit(model, study), CHANGE | {"survival_coef[mass]": 0.17, "detection": 0.6})
    with pytest.raises(sl.StudyError, match="Widen them"):
        cjs("~ mass", changing={"mass": range(20, 30)}).bind(study)
    with pytest.raises(ValueError, match="increasing edges"):
        cjs("~ mass", changing={"mass": 20})


def test_fits_with_other_bins_are_not_ranked():
    def model(step, detection="~ 1"):
        return cjs("~ mass", detection, changing={"mass": range(8, 41, step)})

    params = {"mass_first_mean": 20, "mass_first_sd": 3, "mass_mean": 26, "mass_sd": 3, "mass_persistence": 0.6}
    study = sl.simulate(model(4), design(200, 5), params | {"survival_coef": [-3, 0.17], "detection": 0.6})
    fine, coarse, fixed = (fit(each, study, starts=1) for each in (model(4), model(8), model(4, 0.1)))
    assert sl.rank({"free": fine, "fixed": fixed}).best == "free"
    with pytest.raises(ValueError, match="differ in the sightings' mass"):
        sl.rank({"fine": fine, "coarse": coarse})
