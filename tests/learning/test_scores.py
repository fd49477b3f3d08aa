"""A fit reads any study with its own design."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from formulas.reference import by_hand, fit, model
from learning.parts import some, until
from scipy import special

import pyro_sealion as sl
from pyro_sealion.blocks import Apply, Parameter
from pyro_sealion.engine.rates.formulas.factors import Factor
from pyro_sealion.engine.rates.formulas.formula import Penalised
from pyro_sealion.engine.rates.formulas.random_effects import RandomEffect
from pyro_sealion.models import cjs

NODES, WEIGHTS = special.roots_hermitenorm(40)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def newcomers(marked, last, seen=(), **tables):
    """Animals marked in one year: A is seen in the years `seen`, and B never again."""
    sightings = pd.DataFrame({"id": ["A", "B", *"A" * len(seen)], "year": [marked, marked, *seen]})
    return sl.Study(sightings=sightings, effort=pd.DataFrame({"year": [last], "effort": [1.0]}), **tables)


@pytest.mark.long
@pytest.mark.parametrize(
    "declared",
    [
        cjs("~ s(mass) + site", "~ time + occasion:I(age < 2)"),
        cjs("~ s(age) + (1 | year)", "~ (1 | id)"),
        cjs("~ imputed(length, by=site) + measured(food, error=2)", "~ seen_last"),
        cjs("~ C(occasion)", "~ mixture", mixture=2),
    ],
    ids=["splines and trends", "effects", "gaps", "mixture"],
)
def test_the_scores_of_two_parts_sum_to_the_likelihood_of_the_whole(colony, declared):
    fitted, animals = fit(declared, colony, "map", draws=10, starts=1), colony.animals
    whole = sl.log_likelihood(declared, colony, fitted.estimates)["histories"]
    late = (animals["marked"] > 2002) & (animals["mass"] > 9)
    parts = [some(colony, late), some(colony, ~late)]
    scores = pd.concat([sl.score(fitted, part) for part in parts])
    assert scores.sum() == pytest.approx(whole, abs=2e-3)
    pd.testing.assert_series_equal(scores.sort_index(), sl.score(fitted, colony).sort_index(), rtol=1e-9)


def test_estimates_keep_their_design_in_any_mapping_and_through_a_file(colony, tmp_path):
    fit(model("~ s(mass)"), colony, "map", draws=10).save(tmp_path / "fit.nc")
    fitted, heavy = sl.load(tmp_path / "fit.nc"), some(colony, colony.animals["mass"] > 10)
    curve = fitted.predict("survival", mass=heavy.animals["mass"].unique()).set_index("mass")["estimate"]
    expected = by_hand(heavy, lambda animal, *_: curve[animal.mass])
    params = {name: value for name, value in fitted.estimates.items() if not name.endswith("_noise")}
    assert sl.log_likelihood(model("~ s(mass)"), heavy, params)["histories"] == pytest.approx(expected)
    assert sl.score(fitted, heavy).sum() == pytest.approx(expected)


def test_a_simulation_from_estimates_keeps_their_levels(colony):
    fitted = fit(model("~ site"), colony, draws=10)
    (estimates := fitted.estimates)["survival"][:] = [1, 1, 0, 1]
    study = sl.simulate(fitted.model, some(colony, colony.animals["site"].isin(["b", "c"])), estimates)
    seen = study.sightings["id"].value_counts().groupby(study.animals.set_index("id")["site"]).max()
    assert seen["c"] == 1 < seen["b"]


def test_a_level_that_the_fit_never_met_is_an_error(colony):
    first, second = (some(colony, colony.animals["site"].isin(list(sites))) for sites in ("ab", "bc"))
    fitted = fit(model("~ site"), first, draws=10)
    with pytest.raises(sl.StudyError, match="no estimate at site = c"):
        sl.score(fitted, second)
    with pytest.raises(sl.StudyError, match="no estimate at site = c"):
        sl.log_likelihood(fitted.model, second, fitted.estimates)
    with pytest.warns(UserWarning, match="taken by position"):
        sl.simulate(fitted.model, second, fitted.estimates)


def test_a_posterior_averages_the_density_and_not_its_logarithm(colony):
    fitted = fit(model("~ 1"), some(colony, colony.animals.index < 20), "svi", draws=500)
    survival = fitted.posterior["survival"].values.ravel()
    scores = sl.score(fitted, newcomers(2005, 2007, [2007]))
    assert scores["A"] == pytest.approx(np.log((survival**2).mean() * 0.3 * 0.7))


@pytest.mark.long
@pytest.mark.parametrize("term", ["(1 | year)", "rw(year)", "ar1(year)"])
@pytest.mark.parametrize(("year", "steps", "end"), [(2009, 3, -1), pytest.param(1998, 2, 0, marks=pytest.mark.slow)])
def test_a_new_year_is_integrated_out(colony, term, year, steps, end):
    fitted = fit(model(f"~ {term}"), colony, "map", draws=10)
    stem = "survival_year" + {"(": "", "r": "_rw", "a": "_ar1"}[term[0]]
    estimates = fitted.estimates
    sd, last = estimates[f"{stem}_sd"], estimates[f"{stem}_effect"][end]
    kept = estimates.get(f"{stem}_correlation", 0.0) ** steps
    mean, sd = (last, sd * steps**0.5) if term[0] == "r" else (kept * last, sd * np.sqrt(1 - kept**2))
    seen = 0.7 * WEIGHTS @ special.expit(estimates["survival_coef"][0] + mean + sd * NODES)
    scores = sl.score(fitted, newcomers(year, year + 1, [year + 1]))
    assert np.exp(scores).tolist() == pytest.approx([seen, 1 - seen], abs=2e-3)
    assert sd > 0.3  # or leaving the effect at 0 would pass


def test_so_is_a_new_year_in_a_model_that_adds_up_its_own_terms(colony):
    effect = Penalised(
        "luck", RandomEffect((Factor("year", forced=True),), sd=Parameter("sd", "Gamma(50, 50)", kind="positive"))
    )
    fitted = fit(model(Apply(torch.sigmoid, effect + 1.0)), colony, "map", draws=10)
    seen = 0.7 * WEIGHTS @ special.expit(1 + fitted.estimates["sd"] * NODES)
    assert np.exp(sl.score(fitted, newcomers(2009, 2010, [2010]))["A"]) == pytest.approx(seen, abs=1e-4)


def test_a_new_sites_effect_lasts_and_its_scores_add_up(colony):
    fitted = fit(model("~ (1 | site)", priors={"survival_site_sd": "LogNormal(0, 0.1)"}), colony, "map", draws=10)
    study = newcomers(2005, 2007, [2006, 2007], animals=pd.DataFrame({"id": ["A", "B"], "site": ["new", "other"]}))
    survival = special.expit(fitted.estimates["survival_coef"][0] + fitted.estimates["survival_site_sd"] * NODES)
    scores = sl.score(fitted, study)
    assert np.exp(scores["A"]) == pytest.approx(0.7**2 * WEIGHTS @ survival**2, abs=1e-4)
    assert sl.score(fitted, some(study, [False, True]))["B"] == pytest.approx(scores["B"], abs=1e-12)


@pytest.mark.parametrize("reading", [60.0, pytest.param(np.nan, marks=pytest.mark.slow)])
def test_a_new_year_of_a_measured_covariate_is_drawn_given_its_reading(colony, reading):
    fitted = fit(model("~ measured(food, error=3)"), colony, "map", draws=10)
    mean, sd, slope = (fitted.estimates[name] for name in ("food_mean", "food_sd", "survival_food_slope"))
    share = 0.0 if np.isnan(reading) else sd**2 / (sd**2 + 9)
    true = share * (np.nan_to_num(reading) - mean) + sd * np.sqrt(1 - share) * NODES
    food = pd.DataFrame({"year": [2010], "food": [reading]})
    scores = sl.score(fitted, newcomers(2010, 2011, [2011], covariates=food))
    expected = 0.7 * WEIGHTS @ special.expit(fitted.estimates["survival_coef"][0] + slope * true)
    assert np.exp(scores["A"]) == pytest.approx(expected, abs=1e-4)
    with pytest.raises(sl.StudyError, match="differs from the reading"):
        sl.score(fitted, colony.replace(covariates=colony.covariates.assign(food=np.arange(12))))


def test_a_gap_is_imputed_as_in_the_fitted_study_even_if_that_had_none(colony):
    known = some(colony, colony.animals["length"].notna())
    fitted, lengths = fit(model("~ imputed(length)"), known, draws=10), known.animals["length"]
    study = newcomers(2006, 2007, [2007], animals=pd.DataFrame({"id": ["A", "B"], "length": [np.nan, 20.0]}))
    intercept, slope = fitted.estimates["survival_coef"]
    expected = 0.7 * WEIGHTS @ special.expit(intercept + slope * (lengths.mean() + lengths.std() * NODES))
    assert np.exp(sl.score(fitted, study)["A"]) == pytest.approx(expected)


def test_occasions_that_are_numbered_otherwise_are_refused():
    wide = pd.DataFrame({"2021-03": 1, "2021-04": [1, 0, 1, 0], "2021-05": [1, 1, 0, 0]})
    fitted = fit(model("~ C(occasion)"), sl.Study.from_histories(wide), "map", draws=10)
    assert sl.score(fitted, sl.Study.from_histories(wide[:2])).tolist() == pytest.approx(
        sl.score(fitted, fitted.study)[:2]
    )
    with pytest.raises(sl.StudyError, match="2021-04 where the fitted one has 2021-03"):
        sl.score(fitted, sl.Study.from_histories(wide.iloc[:3, 1:]))
    with pytest.raises(sl.StudyError, match="are per week"):
        sl.score(fitted, sl.Study.from_histories(wide.set_axis(["week1", "week2", "week3"], axis=1)))


def test_a_study_that_may_end_too_soon_is_doubted(colony):
    fitted = fit(cjs(), colony, draws=10)
    with pytest.warns(sl.FitWarning, match="ends with its last sighting, in 2005"):
        sl.score(fitted, until(colony, 2005).replace(effort=None))


def test_scores_are_ranked_with_the_standard_error_of_their_difference(colony):
    odd = colony.animals.index % 2 == 1
    fits = {"yearly": fit(cjs("~ C(year)"), some(colony, odd)), "half": fit(cjs(0.5), some(colony, odd), "map")}
    scores = {name: sl.score(fitted, some(colony, ~odd)) for name, fitted in fits.items()}
    gap, ranking = 2 * (scores["yearly"] - scores["half"]), sl.rank(scores)
    assert ranking.best == "yearly"
    assert ranking.table.loc["half", ["delta", "delta_se"]].tolist() == pytest.approx([gap.sum(), gap.std() * 210**0.5])
    with pytest.raises(ValueError, match="different data"):
        sl.rank(scores | {"other": sl.score(fits["half"], until(some(colony, ~odd), 2006))})


@pytest.mark.slow
def test_splines_on_real_histories_add_up(real_data):
    tables = {name: pd.read_csv(real_data / "steller" / f"{name}.csv") for name in ("sightings", "animals")}
    study = sl.Study(**tables, effort=pd.DataFrame({"year": [2018], "effort": [1]}))
    fitted, early = fit(cjs("~ s(age) + I(age < 1):s(mass_kg)"), study, "map"), study.animals["cohort"] < 2008
    total = sum(sl.score(fitted, some(study, part)).sum() for part in (early, ~early))
    assert total == pytest.approx(-fitted.deviance / 2)


def test_a_model_bound_afresh_warns_of_estimates_that_it_would_misread():
    def part(*sites):
        return sl.Study.from_histories(
            pd.DataFrame({"ch": ["11", "11", "10", "11", "10", "10"], "site": np.repeat(sites, 3)})
        )

    model = sl.models.cjs("~ site", 1.0)
    fit = sl.fit(model, part("a", "b"), "mle", draws=10, progress=False)
    with pytest.warns(UserWarning, match="survival came from a fit to another study"):
        model.bind(part("b", "c")).values(fit.estimates)
    with warnings.catch_warnings(action="error"):
        for bound in (model.bind(part("b", "a")), fit.bound.for_study(part("b", "b"))):
            assert bound.animal_log_likelihood(bound.values(fit.estimates))[0].exp() == pytest.approx(1 / 3, abs=1e-4)


@pytest.mark.long
def test_what_a_part_leaves_unsaid_is_doubted(colony):
    animals, late = colony.animals, some(colony, colony.animals["marked"] > 2002)
    first = colony.sightings.merge(animals[["id", "marked"]]).query("year != 2003 or marked == 2003")
    idle = colony.replace(sightings=first.drop(columns="marked"))
    effort = pd.DataFrame({"year": [2003, 2007], "effort": 1})
    for declared, whole, part, message in [
        (cjs(), idle.replace(effort=effort.assign(effort=[0, 1])), idle, "no effort in 2003"),
        (cjs(), colony.replace(effort=effort.assign(interval=[2, None])), colony, "unequal intervals"),
        (cjs("~ age"), colony.replace(animals=animals.assign(cohort=1999)), colony, "no `cohort`"),
        (sl.models.closed("~ 1"), colony, late, "begins with its first capture, in 2003"),
    ]:
        fitted = fit(declared, whole, draws=10, starts=1)
        with pytest.warns(sl.FitWarning, match=message):
            sl.score(fitted, part)
        with warnings.catch_warnings(action="error", category=sl.FitWarning):
            sl.score(fitted, whole)


def test_a_status_means_what_it_did_in_the_fitted_study():
    """Where nobody of 4 to 7 is called immature, Roberts's model reads nonbreeder as either. B shows that they are."""
    rows = [("A", 2004, "breeder"), ("A", 2005, "nonbreeder"), ("B", 2005, "immature"), ("C", 2007, "nonbreeder")]
    study = sl.Study(
        pd.DataFrame(rows, columns=["id", "year", "status"]),
        pd.DataFrame({"id": list("ABC"), "cohort": 2000, "marked": 2000}),
    )
    bound = sl.models.roberts(detection="~ 1").bind(study)
    part, start = bound.for_study(some(study, [True, False, True])), bound.setup.starting_values().known
    whole, apart = (each.animal_log_likelihood(each.values(start)) for each in (bound, part))
    torch.testing.assert_close(apart, whole[[0, 2]])
