"""Ages, lags, cohorts and joins by year all follow one clock. Likelihoods are worked out by hand from invented data."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from scipy.special import expit
from scipy.stats import poisson

import pyro_sealion as sl
from pyro_sealion.engine.core.animal_years import AnimalYears
from pyro_sealion.models.standard.shared import with_intervals

FOOD = pd.DataFrame({"year": range(1999, 2006), "food": [0.3, 1.0, -1.0, 0.5, 2.0, -0.4, 0.9]})
HISTORIES = pd.DataFrame({"ch": ["1111", "0111", "0011"]})
SKIP = [1, 2, 1]  # so the occasions are in 2000, 2001, 2003 and 2004


def variable(study, name, animal=0, years=None):
    years = np.array(study.years if years is None else years)
    return AnimalYears(study, study.animals, np.full(len(years), animal), years).values(name).tolist()


def remarks(model, study):
    setup = model.bind(study).setup
    return {(each.severity, each.code): each for each in (*setup.notes, *setup.cautions)}


def warned(model, study):
    return {code for severity, code in remarks(model, study) if severity == "warning"}


def skipping(histories=HISTORIES, **tables):
    return with_intervals(sl.Study.from_histories(histories, first_year=2000, **tables), SKIP)


def logged(dates, occasions="month", period=None, **tables):
    """One animal is marked at each date, and seen at all the later ones."""
    rows = [(first, date) for first in range(len(dates)) for date in dates[first:]]
    log = pd.DataFrame(rows, columns=["id", "date"])
    return sl.read_study({"sightings": log, **tables}, occasions=occasions, **({"period": period} if period else {}))


QUARTERS = pd.date_range("2000-01-15", periods=12, freq=pd.DateOffset(months=3))


@pytest.mark.parametrize(("term", "years"), [("food", [2001, 2003, 2004]), ("lag(food, 1)", [2000, 2002, 2003])])
def test_covariates_keep_their_calendar_years_after_a_skip(term, years):
    study = sl.Study.from_histories(HISTORIES, first_year=2000, covariates=FOOD)
    model = sl.models.cjs(0.8, f"~ {term}", intervals=SKIP)
    seen = np.log(expit(0.2 + 1.5 * FOOD.set_index("year")["food"][years].to_numpy()))
    expected = (4 + 3 + 1) * np.log(0.8) + seen @ [1, 2, 3]
    assert sl.log_likelihood(model, study, {"detection_coef": [0.2, 1.5]})["histories"] == pytest.approx(expected)
    assert warned(model, study) == set()


def test_an_exactly_measured_covariate_keeps_its_calendar_years():
    study = skipping(covariates=FOOD)
    params = {"detection_coef": 0.2, "detection_food_slope": 1.5, "food_mean": 0, "food_sd": 1}
    measured = sl.models.cjs(0.8, "~ measured(food, error=0.1)")
    got = sl.log_likelihood(measured, study, params | {"food_true": FOOD["food"].tolist()})
    plain = sl.log_likelihood(sl.models.cjs(0.8, "~ food"), study, {"detection_coef": [0.2, 1.5]})
    assert got["histories"] == pytest.approx(plain["histories"])


def test_covariates_written_for_the_numbers_stay_so_with_a_warning():
    study = skipping(covariates=FOOD[FOOD["year"].between(2000, 2003)])
    assert variable(study, "food") == [1.0, -1.0, 0.5, 2.0]
    assert warned(sl.models.cjs("~ food"), study) == {"year_is_a_number"}


def test_cohorts_keep_their_calendar_years_after_a_skip():
    assert [variable(skipping(), "cohort", animal)[0] for animal in range(3)] == [2000, 2001, 2003]
    adults = skipping(HISTORIES.assign(cohort=[1998, 2000, 2002]))
    assert [variable(adults, "age", animal)[-1] for animal in range(3)] == [6, 4, 2]
    pups = skipping(HISTORIES.assign(cohort=[2000, 2001, 2002]))
    assert [variable(pups, "age", animal)[-1] for animal in range(3)] == [4, 3, 1]


def test_year_after_a_skip_is_said_to_be_a_number():
    said = remarks(sl.models.cjs("~ I(year >= 2002)"), skipping())["warning", "year_is_a_number"]
    assert "2000, 2001, 2003, 2004" in said
    assert warned(sl.models.cjs("~ time"), skipping()) == set()


def test_surveys_a_little_early_or_late_keep_their_years():
    study = with_intervals(sl.Study.from_histories(HISTORIES, first_year=2000, covariates=FOOD), [1.4, 1.3, 0.5])
    assert variable(study, "food") == [1.0, -1.0, 0.5, 2.0]
    assert remarks(sl.models.cjs("~ year + food"), study) == {}


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.dates(pd.Timestamp("2015-01-01").date(), pd.Timestamp("2024-01-01").date()), st.data())
def test_ages_in_months_and_weeks_do_not_slip(first, data):
    early_or_late = pd.to_timedelta(data.draw(st.lists(st.integers(-1, 1), min_size=6, max_size=6)), "D")
    months = pd.date_range(first.replace(day=15), periods=6, freq=pd.DateOffset(months=1)) + 3 * early_or_late
    weeks = pd.date_range(first, periods=6, freq="W-THU") + early_or_late
    for unit, dates in (("month", months), ("week", weeks)):
        study = logged(dates, unit, unit)
        assert variable(study, "time_since_marking", 1, range(2, 7)) == [0, 1, 2, 3, 4]


def test_half_a_year_of_short_months_is_half_a_year():
    study = logged(pd.to_datetime(["2021-01-15", "2021-04-15", "2021-07-15"]))
    assert variable(study, "age") == pytest.approx([0, 0.25, 0.5], abs=1e-12)


def test_a_lag_of_a_yearly_covariate_counts_years_in_a_quarterly_study():
    study = logged(QUARTERS, covariates=FOOD)
    assert variable(study, "food_lag1") == [0.3] * 4 + [1.0] * 4 + [-1.0] * 4
    assert list(remarks(sl.models.cjs("~ lag(food, 1)"), study)) == [("note", "lag_meaning")]
    with pytest.raises(sl.StudyError, match="new reading"):
        sl.models.cjs("~ measured(food)").bind(study)


def test_a_lag_reaches_years_without_a_survey_also_once_written_or_cut(tmp_path):
    study = logged(pd.to_datetime(["2000-05-15", "2001-05-15", "2003-05-15", "2004-05-15"]), covariates=FOOD)
    sl.write_study(study, tmp_path / "study")
    for each in (study, sl.read_study(tmp_path / "study"), study.replace(covariates=study.covariates.iloc[:3])):
        assert variable(each, "food_lag1") == [0.3, 1.0, 0.5, 2.0]
    with pytest.warns(UserWarning, match="years without a survey were dropped"):
        doubled = study.replace(covariates=study.covariates.assign(food=lambda table: 2 * table["food"]))
    assert "unsurveyed_years" not in doubled.tables
    assert warned(sl.models.cjs(detection="~ lag(food, 1)"), doubled) == {"lag_meaning"}


def test_a_lag_of_a_covariate_by_occasion_counts_occasions_and_says_so():
    def with_rain(dates):
        return logged(dates, covariates=pd.DataFrame({"date": dates, "rain": np.arange(len(dates)) ** 2.0}))

    model = sl.models.cjs(detection="~ lag(rain, 1)")
    assert variable(with_rain(QUARTERS), "rain_lag1", years=[2, 3, 4]) == [0, 1, 4]
    assert list(remarks(model, with_rain(QUARTERS))) == [("note", "lag_meaning")]
    assert warned(model, with_rain(QUARTERS.delete(5))) == {"lag_meaning"}


@pytest.mark.parametrize(
    ("formula", "codes"),
    [
        ("~ year", {"year_is_a_number"}),
        ("~ (1 | year)", {"year_is_a_number"}),
        ("~ cohort", {"year_is_a_number"}),
        ("~ I(year >= 2001)", {"unused_condition"}),
        ("~ I(cohort < 2001)", {"unused_condition"}),
        ("~ C(year)", set()),
        ("~ time + I(calendar_year >= 2001)", set()),
    ],
)
def test_year_in_a_quarterly_study(formula, codes):
    assert warned(sl.models.cjs(formula), logged(QUARTERS)) == codes


@pytest.mark.parametrize(
    ("settings", "codes"),
    [
        ({"detection": "~ bins(age, [0, 1])"}, {"single_class"}),
        ({"detection": "~ bins(age, [0, 1, 2])"}, set()),
        ({"recovery": "~ bins(age, [0, 1, 2])"}, {"empty_class"}),
        ({"recovery": "~ bins(age, [1, 2])"}, set()),
        ({"survival": "~ where(year > 5, 1, 0)"}, {"single_class"}),
        ({"survival": "~ site"}, {"single_class"}),
        ({"survival": "~ I(age < 9)"}, {"unused_condition"}),
        ({"survival": {"formula": "~ 1", "fixed": {"year > 5": 0.5}}}, {"unused_condition"}),
        ({"survival": {"classes": {"young": "age < 9", "old": "age >= 9"}}}, {"unused_condition"}),
    ],
)
def test_a_term_that_can_have_no_effect_warns(settings, codes):
    study = sl.Study.from_histories(HISTORIES.assign(site="north"), first_year=2000)
    assert warned(sl.models.cjs(**settings), study) == codes


def test_a_fixed_move_that_never_applies_warns():
    study = sl.Study.from_histories(pd.DataFrame({"ch": ["ABB", "BA0", "0AA"]}), first_year=2000)
    for year, codes in ((2001, set()), (2, {"unused_condition"})):
        moves = {"fixed": {f"year == {year} and state == 'a' and to == 'b'": 0.0}}
        assert warned(sl.models.multistate(["a", "b"], transition=moves), study) == codes


def test_a_trend_in_year_warns_where_dated_years_are_skipped():
    for years, codes in (([2000, 2001, 2002], set()), ([2000, 2001, 2008], {"year_is_a_number"})):
        assert warned(sl.models.cjs("~ year"), logged(pd.to_datetime([f"{year}-05-15" for year in years]))) == codes


def test_productivity_reads_the_covariates_of_its_own_years_after_a_skip():
    young = pd.DataFrame({"year": [2000, 2001, 2003], "mothers": 10, "young": [9, 2, 30]})
    study = sl.Study.from_histories(HISTORIES, first_year=2000, covariates=FOOD, productivity=young)
    model = sl.models.cjs(0.8, 0.5, fecundity="~ food", population={"mature": 1}, intervals=SKIP)
    expected = poisson.logpmf(young["young"], 10 * np.exp(0.5 * np.array([1.0, -1.0, 2.0]))).sum()
    assert sl.log_likelihood(model, study, {"fecundity_coef": [0, 0.5]})["productivity"] == pytest.approx(expected)


def test_a_spare_row_does_not_make_half_years_calendar_years():
    study = with_intervals(sl.Study.from_histories(HISTORIES, first_year=2000, covariates=FOOD), [0.5] * 3)
    assert variable(study, "food") == [1.0, -1.0, 0.5, 2.0]
    assert warned(sl.models.cjs("~ food"), study) == {"year_is_a_number"}


@pytest.mark.parametrize(("rows", "read", "codes"), [(4, [1, 2, 3, 4], set()), (5, [1, 2, 4, 5], {"calendar_years"})])
def test_a_skip_among_occasions_that_are_counted_from_1(rows, read, codes):
    food = pd.DataFrame({"year": range(1, rows + 1), "food": np.arange(1.0, rows + 1)})
    study = with_intervals(sl.Study.from_histories(HISTORIES, covariates=food), SKIP)
    assert (variable(study, "food"), warned(sl.models.cjs("~ food"), study)) == (read, codes)


def test_irregular_intervals_keep_their_numbers_and_say_so():
    covariates = FOOD[FOOD["year"].between(2000, 2003)]
    study = sl.Study.from_histories(HISTORIES.assign(cohort=[1998, 2000, 2002]), first_year=2000, covariates=covariates)
    study = with_intervals(study, [2, 1.5, 0.5])
    assert variable(study, "age", 2, [2002, 2003]) == [0, 0.5]
    assert list(remarks(sl.models.cjs("~ food + age + year"), study)) == [("note", "year_is_a_number")]
