"""What a log repeats of its animals is used, or warned of. The records are invented."""

import numpy as np
import pandas as pd
import pytest

import pyro_sealion as sl
from pyro_sealion.engine.core.animal_years import AnimalYears

LOG = pd.DataFrame({"id": list("aabb"), "date": ["2019-04-16", "2019-07-15"] * 2})


def test_a_sex_that_differs_between_the_log_and_the_animals_is_noticed():
    animals = pd.DataFrame({"id": ["a", "b"], "sex": ["f", "m"]})
    with pytest.warns(UserWarning, match="b has another sex"):
        study = sl.read_study({"sightings": LOG.assign(sex="f"), "animals": animals}, occasions="month")
    assert study.animals["sex"].tolist() == ["f", "m"]
    spelt = LOG.assign(sex=["female", "female", "male", "male"])
    study = sl.read_study({"sightings": spelt, "animals": animals}, occasions="month")
    assert "contradictory_columns" not in [each.code for each in study.remarks]


def test_a_year_of_marking_in_a_monthly_log_is_left_out_with_a_warning():
    with pytest.warns(UserWarning, match="a year is not one occasion"):
        study = sl.read_study({"sightings": LOG.assign(marked=2019)}, occasions="month")
    assert study.animals["marked"].tolist() == [1, 1]


def test_pups_of_a_season_across_new_year_are_marked_at_age_0():
    days = ["2000-12-20", "2001-12-21", "2003-01-04", "2003-12-22"]
    tables = {"sightings": pd.DataFrame({"id": "a", "date": days, "trip": list("wxyz"), "cohort": 2000})}
    with pytest.warns(UserWarning, match="20 December"):
        study = sl.read_study(tables, occasions="trip")
    cells = AnimalYears(study, study.animals, np.zeros(4, int), np.array(study.years))
    assert cells.values("age").tolist() == [0, 1, 2, 3]


def test_columns_named_by_year_go_by_that_year():
    wide = pd.DataFrame({"ch": ["1101", "1010"], **{f"mass{year}": year for year in range(2001, 2005)}})
    yearly = sl.Study.from_histories(wide, first_year=2000).animal_years
    assert set(zip(yearly["year"], yearly["mass"], strict=True)) == {(year, year) for year in (2001, 2002, 2003)}


@pytest.mark.parametrize("when", ["replaced", "from"])
def test_the_date_of_a_replacement_is_not_a_ring(when, tmp_path):
    (tmp_path / "sightings.csv").write_text("id,year\nA1,2001\nB1,2003\n")
    (tmp_path / "replacements.csv").write_text(f"ring,new_ring,{when}\nA1,B1,2002-05-01\n")
    assert sl.read_study(tmp_path).sightings["id"].tolist() == ["A1", "A1"]


def test_a_covariate_named_effort_does_not_lengthen_the_study():
    seen = pd.DataFrame({"id": list("aab"), "year": [2000, 2001, 2002]})
    study = sl.Study(seen, covariates=pd.DataFrame({"year": range(2000, 2006), "effort": 40}))
    assert study.years == range(2000, 2003)


def test_a_tracked_animals_own_gap_stays_censored():
    seen = pd.DataFrame({"id": list("aaabbbb"), "year": [1, 3, 4, 1, 2, 3, 4]})
    study = sl.Study(seen, animal_years=pd.DataFrame({"id": ["a"], "year": [2], "effort": [0]}))
    assert sl.log_likelihood(sl.models.known_fate(), study, {"survival": 0.5})["histories"] == pytest.approx(
        4 * np.log(0.5)
    )


def test_a_covariate_named_interval_does_not_rescale_survival():
    seen = pd.DataFrame({"id": list("aab"), "year": [2000, 2001, 2002]})
    with pytest.warns(UserWarning, match="it is a covariate"):
        assert sl.Study(seen, covariates=pd.DataFrame({"year": [2000, 2001], "interval": 365})).is_yearly


def test_a_site_without_effort_is_not_lost_in_the_total():
    effort = pd.DataFrame({"date": np.repeat(["2019-04-16", "2019-07-15"], 2), "site": list("abab")})
    with pytest.warns(UserWarning, match="site b has no effort"):
        sl.read_study({"sightings": LOG, "effort": effort.assign(effort=[3, 2, 4, 0])}, occasions="month")


def test_one_stray_zero_leaves_leading_dots_as_padding():
    histories = [".100", "..10", ".101", "1001"] * 6 + ["0110"]
    assert sl.Study.from_histories(pd.DataFrame({"ch": histories})).animal_years is None


def test_release_groups_in_a_column_named_cohort_are_not_years_of_birth():
    with pytest.warns(UserWarning, match="small numbers"):
        assert sl.read_study({"sightings": LOG.assign(cohort=[1, 1, 2, 2])}).years == range(2019, 2020)
