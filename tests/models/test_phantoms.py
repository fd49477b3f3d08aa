"""Pups found dead, counted as never seen again, with the rest of the package. All histories are simulated."""

import numpy as np
import pandas as pd
import pytest
from formulas.reference import fit
from learning.parts import some

import pyro_sealion as sl
from pyro_sealion.models import edwards_roberts, edwards_roberts_matrices, roberts

TRUTH = {
    "survival": [0.4, 0.85, 0.9],
    "breeding": [0.1, 0.3, 0.5, 0.6, 0.7],
    "returning": [0.3, 0.6, 0.9],
    "classified": [0.7, 0.8],
    "tag_loss": [0.15, 0.1],
    "chip_read": 0.95,
}
UNSEEN = edwards_roberts("base", phantoms="unseen")


def design(cohorts, last=2009):
    """From {year: marks}. A phantom is recorded as dead a year later."""
    animals = pd.DataFrame(
        [(year, mark) for year, marks in cohorts.items() for mark in marks], columns=["cohort", "mark"]
    ).reset_index(names="id")
    dead = animals.query("mark == 'phantom'").assign(year=lambda rows: rows["cohort"] + 1, status="dead")
    sightings = pd.concat([animals.assign(year=animals["cohort"], status="pup"), dead])[["id", "year", "status"]]
    return sl.Study(sightings, animals, effort=pd.DataFrame({"year": range(2000, last + 1), "effort": 1}))


@pytest.fixture(scope="module")
def mixed():
    """Nobody is seen again. The phantoms are rows 3, 7 and 8."""
    return design(
        {2000: ["chip", "chip", "tag", "phantom"], 2001: ["tag", "brand", "tag", "phantom"], 2002: ["phantom"]}
    )


@pytest.mark.long
@pytest.mark.parametrize(
    "settings", [{}, {"tag_loss": "hidden"}, {"returning": "~ mark"}, {"variant": "stochastic"}], ids=str
)
def test_a_phantom_has_the_commonest_mark_of_her_cohort(mixed, settings):
    model, marks = edwards_roberts(**{"variant": "base", "phantoms": "unseen"} | settings), mixed.animals["mark"]
    marks[[3, 7, 8]] = ["chip", "tag", "tag"]
    alive = mixed.replace(animals=mixed.animals.assign(mark=marks), sightings=mixed.sightings.query("status == 'pup'"))
    untagged = mixed.sightings.assign(tags=lambda rows: np.where(rows["id"].isin(["3", "7", "8"]), 0, 2))
    bound, expected = model.bind(mixed.replace(sightings=untagged)), model.bind(alive)
    start = expected.setup.starting_values().known
    params = start | ({"returning": [0.2, 0.5, 0.7]} if "returning" in settings else {"chip_read": 0.3})
    each = expected.animal_log_likelihood(expected.values(params))
    np.testing.assert_allclose(bound.animal_log_likelihood(bound.values(params)), each)
    part = bound.for_study(some(mixed, mixed.animals.index >= 2))  # in which her cohort has only a tag
    np.testing.assert_allclose(part.animal_log_likelihood(part.values(params)), each[2:])


def test_the_reports_matrices_have_no_record_of_her_death(mixed):
    ours, theirs = (edwards_roberts_matrices(model, mixed, TRUTH) for model in (UNSEEN, edwards_roberts("base")))
    np.testing.assert_allclose(ours["transition"], theirs["transition"])
    np.testing.assert_allclose(ours["observation"].sum("record"), 1)
    np.testing.assert_allclose(*(each["observation"].drop_sel(mark="phantom") for each in (ours, theirs)))
    yearling = ours["observation"].sel(occasion=2001, state="1 immature")
    np.testing.assert_allclose(yearling.sel(mark="phantom"), yearling.sel(mark="chip"))


def test_forward_in_time_scores_last_years_phantoms_with_their_cohort():
    """The last cohort's phantoms add 2010 to the study, in which nothing is there to be predicted."""
    study = sl.simulate(UNSEEN, design(dict.fromkeys(range(2000, 2010), ["brand"] * 30 + ["phantom"] * 3)), TRUTH)
    result = sl.cross_validate(UNSEEN, study, 1, "year", "map", draws=10, starts=1, workers=1, progress=False)
    estimates, young = result.fits[1].estimates, study.animals.query("cohort == 2008")["id"]
    seen = study.sightings.query("year == 2009 and status != 'dead'")["id"]
    chance = estimates["survival"][0] * estimates["returning"][0]
    assert result.table["held_out"].tolist() == ["2009"]
    assert np.exp(result.scores.xs(2009, level="year")[young]).tolist() == pytest.approx(
        np.where(young.isin(seen), chance, 1 - chance)
    )


@pytest.mark.slow
def test_pup_survival_is_recovered_where_no_pup_has_a_tag():
    """As tagged pups the phantoms would be taken to have lost their tags, and the estimate would be too high."""
    study = sl.simulate(UNSEEN, design(dict.fromkeys(range(2000, 2008), ["chip"] * 2000 + ["phantom"] * 500)), TRUTH)
    row = fit(UNSEEN, study, "map", draws=10, starts=1).summary().loc["survival[pup]"]
    assert abs(row["estimate"] - 0.4) < 3 * row["sd"] < 0.04


@pytest.mark.parametrize(
    ("detection", "warned"), [("~ mark", True), ("~ I(mark == 'tag')", True), ("~ I(mark == 'brand')", False)]
)
def test_roberts_warns_of_phantoms_with_rates_of_their_own(mixed, detection, warned):
    assert ("gives phantoms" in str(roberts("III", detection=detection).bind(mixed).setup.cautions)) == warned
