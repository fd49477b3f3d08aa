"""Input that has a plausible wrong reading. All the data are made up."""

import numpy as np
import pandas as pd
import pytest

from pyro_sealion import Study, StudyError, read_study, write_inp

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def wide(*names, **settings):
    cells = np.eye(len(names), dtype=int)
    cells[:, 1] = 1
    return Study.from_histories(pd.DataFrame(cells, columns=names), **settings)


def steps(study):
    return np.diff(study.clock(study.years)).tolist()


@pytest.mark.parametrize("months", [[3, 4, 3, 4], ["Mar", "Apr", "Mar", "Apr"]])
def test_months_of_different_years_stay_apart(months):
    log = pd.DataFrame({"id": list("abab"), "Year": [2020, 2020, 2021, 2021], "Month": months})
    rain = pd.DataFrame({"year": [2021, 2021, 2020, 2020, 2020], "month": [3, 4, 3, 4, 5], "rain": [3, 4, 1, 2, 9]})
    study = read_study({"sightings": log, "covariates": rain}, occasions="month")
    assert study.labels(study.years) == ["2020-03", "2020-04", "2021-03", "2021-04"]
    assert study.covariates["rain"].tolist() == [1, 2, 3, 4]
    with pytest.raises(StudyError, match="3 is not one of the occasions"):
        read_study({"sightings": log, "covariates": rain[["month", "rain"]][:2]}, occasions="month")


@pytest.mark.parametrize(("column", "numbers"), [("session", [1, 2, 1, 2]), ("week", [51, 52, 1, 2])])
def test_numbers_that_start_again_each_year_are_refused(column, numbers):
    log = pd.DataFrame({"id": list("abab"), "year": [2020, 2020, 2021, 2021], column: numbers})
    with pytest.raises(StudyError, match="later year"):
        read_study({"sightings": log}, occasions=column)
    assert read_study({"sightings": log}, surveys=column).surveys.tolist() == [2, 2]
    assert len(read_study({"sightings": log.assign(**{column: [1, 2, 3, 4]})}, occasions=column).years) == 4


def test_a_period_converts_the_intervals():
    assert steps(wide("2001", "2002", "2003", period="month")) == pytest.approx([12, 12])
    assert steps(wide("week1", "week2", "week3", period="day")) == pytest.approx([7, 7])
    assert steps(wide("1", "2", "3", period="month")) == [1, 1]


@pytest.mark.parametrize(
    ("columns", "doubt"),
    [
        (["10-Jun", "17-Jun", "24-Jun"], "may be days"),
        (["X2021.03", "X2021.04", "X2022.03"], "If they are months"),
        (["2001", "2002", "2003*", "2004"], r"2003\* holds the same codes"),
        (["week1", "week2", "week3", "4 (partial)"], "holds the same codes"),
    ],
)
def test_doubtful_headers(columns, doubt):
    with pytest.warns(UserWarning, match=doubt):
        wide(*columns)


def test_the_remedies_for_headers():
    assert not wide("2001", "2002", "2003*", "2004", columns={"2003*": "2003"}).years_without_effort
    assert steps(wide("Mar-21", "Apr-21", "Mar-22")) == pytest.approx([1 / 12, 11 / 12])
    assert wide("2021_01", "2021_02", "2022_01").surveys.tolist() == [2, 1]


def test_a_code_for_missing_within_a_history():
    study = Study.from_histories(pd.DataFrame({"ch": ["1?1", "111"]}), missing=["?"])
    assert study == Study.from_histories(pd.DataFrame({"ch": ["1.1", "111"]}))


def test_a_ringing_sheet_whose_date_is_not_used():
    ringed = pd.DataFrame({"id": ["a"], "Date ringed": ["2001-06-01"], "cohort": [1998]})
    tables = {"animals": ringed, "sightings": pd.DataFrame({"id": ["a"], "year": [2003]})}
    with pytest.warns(UserWarning, match="Date ringed was not taken"):
        read_study(tables)
    assert read_study(tables, columns={"animals": {"Date ringed": "marked"}}).years == range(2001, 2004)


def test_live_recoveries_are_doubted():
    found = pd.DataFrame({"id": ["a"], "year": [2003], "status": ["Alive, released"]})
    with pytest.warns(UserWarning, match="every recovery counts as dead"):
        read_study({"animals": pd.DataFrame({"id": ["a"], "marked": [2001]}), "recoveries": found})


def test_a_month_of_ringing_alone_has_no_effort_unless_it_is_given():
    seen = ["2021-04-01", "2021-06-01"]
    tables = {
        "animals": pd.DataFrame({"id": ["a", "b"], "date": ["2021-03-01", "2021-05-01"]}),
        "sightings": pd.DataFrame({"id": "a", "date": seen}),
    }
    for days, idle in [(seen, [3]), ([*seen, "2021-05-02"], [])]:
        effort = pd.DataFrame({"date": days, "effort": 2})
        assert read_study(tables | {"effort": effort}, occasions="month").years_without_effort == idle


def test_a_code_for_missing_among_the_occasions():
    with pytest.warns(UserWarning, match="rain is -999"):
        wide("1", "2", "3", occasions=pd.DataFrame({"label": list("abc"), "rain": [1, -999, 3]}))


def test_a_mark_file_keeps_surveys_and_warns_of_intervals(tmp_path):
    study = wide("2007_1", "2007_2", "2008_1", "2008_2", "2008_3")
    write_inp(study, tmp_path / "robust.inp")
    assert "Time intervals: 0 1 0 0" in (text := (tmp_path / "robust.inp").read_text())
    assert "01001 1;" in text
    assert read_study(tmp_path / "robust.inp") == study
    write_inp(wide("2021-03", "2021-06", "2021-12"), tmp_path / "months.inp")
    with pytest.warns(UserWarning, match=r"intervals=\[0.25, 0.5\]"):
        read_study(tmp_path / "months.inp")
