"""The sea lion models between occasions that are not a year apart."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import fractional_matrix_power

import pyro_sealion as sl

pytestmark = pytest.mark.filterwarnings("ignore::pyro_sealion.FitWarning")


def followed(intervals, last, mark="tag", **columns):
    """A pup that is looked for only at the last occasion, and seen then."""
    years = range(2000, 2001 + len(intervals))
    return sl.Study(
        sightings=pd.DataFrame({"id": "a", "year": [years[0], years[-1]], "status": ["pup", last], **columns}),
        animals=pd.DataFrame({"id": ["a"], "cohort": 2000, "mark": mark}),
        effort=pd.DataFrame(
            {"year": years, "effort": [1, *[0] * (len(years) - 2), 1], "interval": [*intervals, np.nan]}
        ),
    )


def probability(model, study, params):
    return np.exp(sl.log_likelihood(model, study, params)["histories"])


@pytest.mark.long
def test_how_six_years_are_cut_into_intervals_changes_nothing():
    rates = {"survival": {"0": 0.5, "1-4": 0.8, "5+": 0.9}, "detection": 0.7, "first_pupping": 0.2}
    rates["pupping"] = {"after_pup": 0.7, "after_rest": 0.4}
    models = {
        "I": sl.models.roberts("I", odds_multiplier="~ 1", **rates),
        "II": sl.models.roberts("II", tag_loss={"0": 0.2, "1+": "~ 1"}, **rates),
    }
    at_five = 0.2 * 0.7 + 0.8 * 0.4
    pups = {"I": 0.2 * (0.7**2 + 0.3 * 0.4) + 0.8 * 0.2 * 0.7 + 0.8**2 * 0.2, "II": at_five * 0.7 + (1 - at_five) * 0.4}
    tags = {"I": 1, "II": (0.8 * 0.9**5) ** 2}
    rng = np.random.default_rng(0)
    cuts = [[1] * 6, [0.5] * 12, [2, 2, 2], [6], [0.1, 0.9] * 6, [0.9, 0.1] * 6, [2.5, 0.75, 2.75]]
    cuts += [np.diff([0, *np.sort(rng.choice(np.arange(0.4, 6, 1), 3, replace=False)), 6]).tolist() for _ in range(2)]
    for intervals in cuts:
        for kind, model in models.items():
            params = {"odds_multiplier": 1.0} if kind == "I" else {"tag_loss_1_plus": 0.1}
            expected = 0.5 * 0.8**4 * 0.9 * pups[kind] * 0.7 * tags[kind]
            assert probability(model, followed(intervals, "breeder", tags=2), params) == pytest.approx(expected)


def test_yearly_surveys_a_few_weeks_early_or_late_still_have_one_season_each():
    model = sl.models.roberts("II", survival=0.9, detection=1.0, pupping=0.5, first_pupping=0.2, tag_loss="~ 1")
    study = followed([1, 1, 1, 1.1, 1, 0.8], "breeder", tags=2)
    assert probability(model, study, {"tag_loss": 0.0}) == pytest.approx(0.9**5.9 * 0.5)


@pytest.mark.long
@pytest.mark.parametrize("last_lost", [0.11, 0.18])  # at 0.18 one tag and two are kept alike
def test_mackenzies_tag_loss_is_its_yearly_matrix_to_the_power_of_the_interval(last_lost):
    model = sl.models.mackenzie(survival=1.0, breeding=0.5, daily=1.0, zero_inflated=False)
    yearly = np.array([[0.82, 0.14, 0.04], [0, 1 - last_lost, last_lost], [0, 0, 1]])
    params = {"two_tags_to": yearly[0], "last_tag_lost": last_lost}
    for years in (0.5, 2, 2.6):
        for left in (2, 1):
            study = followed([years], "immature", tags=[2, left], days_seen=1)
            expected = fractional_matrix_power(yearly, years)[0, 2 - left].real
            assert probability(model, study, params) == pytest.approx(expected, rel=1e-5)


def test_a_tag_is_readable_between_whole_years_by_its_hazard():
    rates = {"survival": 1.0, "returning": 1.0}
    study, params = followed([0.5, 1], "immature"), {"tag_loss": [0.3, 0.1]}
    exact = sl.models.edwards_roberts("base", tag_loss="exact", **rates)
    assert probability(exact, study, params) == pytest.approx(1 - (1 - 0.7 * 0.9**0.5) ** 2)
    with pytest.raises(sl.StudyError, match="published formula for tag loss is for whole years"):
        sl.models.edwards_roberts("base", **rates).bind(study)


def test_ages_are_checked_in_years_and_not_in_occasions():
    model = sl.models.roberts()
    with pytest.raises(sl.StudyError, match="is a breeder in 2006, at age 3"):
        model.bind(followed([0.5] * 6, "breeder"))
    model.bind(followed([2, 2], "breeder"))
