"""What a log repeats of its animals is used, or warned of. The records are invented."""

import pandas as pd
import pytest

import pyro_sealion as sl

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
