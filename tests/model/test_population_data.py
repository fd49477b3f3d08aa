"""The census errors and the ages of breeders, on a population whose numbers are known in closed form."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings, strategies as st
from scipy import stats

import pyro_sealion as sl
from pyro_sealion.blocks import AgeComposition, Breed, Cases, Census, Constant, Detect, Model, Population, Survive

# Half survive and all breed from age 1, with one young each: the numbers stay level, and halve with each year of age.
PARAMS = {"initial_pups": 200.0, "detection": 0.5}
COUNTS = np.array([180.0, 230.0, 120.0])
CENSUS = pd.DataFrame({"year": [2000, 2001, 2002], "count": COUNTS})
AGES = pd.DataFrame({"year": 2001, "age": [1, 2, 3], "proportion": [0.5, 0.3, 0.2], "sample_size": 20})


def model_with(term, initial="equilibrium"):
    return Model(
        states=("nonbreeder", "breeder"),
        transition=Survive(0.5) >> Breed(Cases({"age >= 1": 1.0})),
        observation=Detect(Constant("detection")),
        population=Population({"breeder": 1.0}, oldest=5, initial=initial, mature=1),
        terms=[term],
    )


def study_with(**tables):
    return sl.Study(sightings=pd.DataFrame({"id": "A", "year": [2000, 2002]}), **tables)


def term_of(term, **tables):
    return sl.log_likelihood(
        model_with(term), study_with(**tables), PARAMS if "census" in tables else {"detection": 0.5}
    )[term.name]


@pytest.mark.long
@settings(max_examples=5)
@given(st.floats(0.02, 1))
@pytest.mark.parametrize("error", ["normal", "normal_sd", "lognormal", "lognormal_median", "robust_lognormal"])
def test_each_error_is_the_reports_formula_with_its_constants(error, cv):
    sigma, ratio = np.sqrt(np.log(1 + cv**2)), np.log(COUNTS / 200)
    negative = {
        "normal": np.log(cv * 200) + ((COUNTS - 200) / (cv * 200)) ** 2 / 2,
        "normal_sd": np.log(cv * 50) + ((COUNTS - 200) / (cv * 50)) ** 2 / 2,
        "lognormal": np.log(sigma) + (sigma / 2 + ratio / sigma) ** 2 / 2,
        "lognormal_median": np.log(sigma) + (ratio / sigma) ** 2 / 2,
        "robust_lognormal": np.log(sigma) - np.log(np.exp(-((ratio / sigma + sigma / 2) ** 2) / 2) + 0.03),
    }[error]
    constants = np.log(2 * np.pi) / 2 + np.log(COUNTS) * ("lognormal" in error)
    census = Census(error, robustness=0.03, **{"sd": cv * 50} if error == "normal_sd" else {"cv": cv})
    assert term_of(census, census=CENSUS) == pytest.approx(-(negative + constants).sum())


def test_the_tables_cv_is_used_where_it_is_given():
    found = term_of(Census("normal", cv=0.1), census=CENSUS.assign(cv=[0.2, None, 0.3]))
    assert found == pytest.approx(stats.norm(200, [40, 20, 60]).logpdf(COUNTS).sum())


@pytest.mark.parametrize(
    ("error", "ignored"), [("normal_poisson", ["cv", "sd"]), ("normal", ["sd"]), ("normal_sd", ["cv"])]
)
def test_a_column_that_the_error_ignores_is_noted(error, ignored):
    notes = model_with(Census(error)).bind(study_with(census=CENSUS.assign(cv=0.1, sd=20))).notes
    assert [note.split("'")[2] for note in notes] == ignored


@pytest.mark.parametrize(("error", "centre"), [("lognormal", torch.mean), ("lognormal_median", torch.median)])
def test_simulated_counts_centre_on_the_expected_pups(error, centre):
    bound = model_with(Census(error, cv=0.5)).bind(study_with(census=CENSUS))
    with torch.random.fork_rng():
        torch.manual_seed(0)
        drawn = bound.terms["census"].distribution(bound.values(PARAMS)).sample((20_000,))
    assert centre(drawn).item() == pytest.approx(200, rel=0.01)
    assert (drawn.std() / drawn.mean()).item() == pytest.approx(0.5, rel=0.03)


def test_the_last_age_of_each_year_holds_all_older_breeders():
    later = pd.DataFrame({"year": 2002, "age": [1, 4], "proportion": [0.9, 0.1], "sample_size": 10})
    expected = stats.multinomial.logpmf([10, 6, 4], 20, [1 / 2, 1 / 4, 1 / 4])
    expected += stats.multinomial.logpmf([9, 0, 0, 1], 10, [1 / 2, 1 / 4, 1 / 8, 1 / 8])
    assert term_of(AgeComposition(1), age_composition=pd.concat([AGES, later])) == pytest.approx(expected)


def test_ages_beyond_the_models_are_pooled_and_noted():
    study = study_with(age_composition=AGES.assign(age=[1, 2, 9]))
    bound = model_with(AgeComposition(2)).bind(study)
    found = bound.log_likelihood(bound.values({"detection": 0.5}))["age_composition"]
    assert float(found) == pytest.approx(stats.multinomial.logpmf([16, 0, 0, 4], 20, [3 / 4, 1 / 8, 1 / 16, 1 / 16]))
    assert "aged 1 are pooled with age 2" in " ".join(bound.notes)
    assert "older than 5" in " ".join(bound.notes)
    assert not {"pups", "initial_pups"} & set(bound.quantities)


def test_simulated_ages_follow_the_population():
    study = study_with(age_composition=AGES.assign(sample_size=40_000))
    drawn = sl.simulate(model_with(AgeComposition(1)), study, {"detection": 0.5}).age_composition
    assert drawn["proportion"].tolist() == pytest.approx([0.5, 0.25, 0.25], abs=0.01)


@pytest.mark.parametrize(
    ("term", "tables", "message"),
    [
        (Census("normal"), {"census": CENSUS.assign(cv=[0.1, None, 0.1])}, "needs a cv above 0 for 2001"),
        (Census("lognormal", cv=0.1), {"census": CENSUS.assign(count=[5, 0, 5])}, "count of 0 is impossible"),
        (AgeComposition(1), {"age_composition": AGES[:2]}, "sum to 0.8"),
        (AgeComposition(1), {"age_composition": AGES.assign(sample_size=[10, 6, 4])}, "several values of sample_size"),
    ],
)
def test_unusable_tables_are_refused(term, tables, message):
    with pytest.raises(sl.StudyError, match=message):
        model_with(term).bind(study_with(**tables))
