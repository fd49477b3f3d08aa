"""A column that has a meaning is used in whichever table it comes, and columns must agree. The data are made up."""

import numpy as np
import pandas as pd
import pytest

import pyro_sealion as sl
from pyro_sealion import Study, StudyError, read_study, write_study

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*cohort holds years")
LOG = pd.DataFrame({"id": list("aabbc"), "year": [2002, 2004, 2002, 2003, 2003]})
DATES = ["2019-04-16", "2019-07-15", "2019-07-15", "2019-10-14", "2019-04-16"]
DATED = pd.DataFrame({"id": list("aabbc"), "date": DATES})


def column(study, name):
    return study.animals[name].astype(float).fillna(0).tolist()


@pytest.mark.parametrize("table", ["sightings", "animal_years"])
@pytest.mark.parametrize("listed", [{}, {"animals": pd.DataFrame({"id": list("abc")})}])
def test_records_carry_what_is_known_of_an_animal(table, listed, tmp_path):
    rows = LOG.assign(
        Marked=["2000-06-01", None, 2002, 2002, None], cohort=[1999, 1999, 2001, 2001, 2000], removed=[2004] + [""] * 4
    )
    study = read_study({"sightings": LOG, **listed, table: rows})
    assert column(study, "marked") == [2000, 2002, 2003]
    assert column(study, "cohort") == [1999, 2001, 2000]
    assert column(study, "removed") == [2004, 0, 0]
    write_study(study, tmp_path)
    assert read_study(tmp_path) == study


@pytest.mark.parametrize(
    "tables",
    [
        {"sightings": LOG.assign(removed=[0, 0, 0, 1, 1])},
        {"sightings": LOG.assign(removed=["N", "N", "Y", "Y", "Y"])},
        {"sightings": LOG.assign(removed=[None, None, None, 1, 1])},
        {"sightings": LOG, "animals": pd.DataFrame({"id": list("abc"), "removed": [False, True, True]})},
    ],
)
def test_losses_on_capture_as_flags(tables):
    assert read_study(tables) == Study(LOG, pd.DataFrame({"id": list("abc"), "removed": [None, 2003, 2003]}))


def test_a_monthly_log_carries_dates_of_marking_and_losses():
    log = DATED.assign(marked=["2019-02-03"] * 2 + [None] * 3, removed=[0, 0, 0, 1, 0])
    study = read_study({"sightings": log}, occasions="month")
    assert study.labels(study.animals["marked"]) == ["2019-02", "2019-07", "2019-04"]
    assert column(study, "removed") == [0, 4, 0]


def test_a_death_follows_a_marking_that_only_the_log_gives():
    log = pd.DataFrame({"id": ["a", "c"], "date": DATES[1::-1], "status": ["1", "dead"], "marked": [None, 2019]})
    study = read_study({"sightings": log, "effort": pd.DataFrame({"year": [2020], "effort": 1})})
    assert study.sightings.query("id == 'c'")["year"].tolist() == [2020]


@pytest.mark.parametrize("table", ["sightings", "occasions"])
def test_effort_in_another_table(table):
    rows = {"sightings": LOG, "occasions": pd.DataFrame({"year": [2002, 2003, 2004]})}
    rows[table] = rows[table].assign(effort=rows[table]["year"] - 2000)
    assert read_study(rows).effort.values.tolist() == [[2002, 2], [2003, 3], [2004, 4]]


@pytest.mark.parametrize(
    ("tables", "doubt"),
    [
        ({"sightings": LOG.assign(marked=list("NYNYN"))}, "marked is not used .* yes or no"),
        ({"sightings": LOG.assign(cohort="spring")}, "cohort is not used .* 'spring' is not a year"),
        ({"sightings": LOG.assign(cohort=[1999, 2000, 2000, 2000, 2000])}, "row 0: cohort differs between the rows"),
        ({"sightings": LOG.assign(effort=[1, 2, 3, 4, 5])}, "effort is not used .* differs within an occasion"),
        ({"sightings": LOG.assign(freq=[3, 3, 1, 1, 2])}, "freq is not used"),
        ({"animals": pd.DataFrame({"id": list("abc"), "status": "Dead"})}, "status is not used"),
        (
            {"sightings": LOG.assign(marked=2001), "animals": pd.DataFrame({"id": list("abc"), "marked": 2002})},
            "a has another marked in animals",
        ),
    ],
)
def test_a_column_that_cannot_be_used_is_warned_of_once(tables, doubt):
    with pytest.warns(UserWarning, match=doubt):
        study = read_study({"sightings": LOG} | tables)
    assert study.replace(sightings=study.sightings) == study


@pytest.mark.parametrize(
    ("name", "values"),
    [("month", [4, 7, 8, 10, 4]), ("Month", ["Apr", "Jul", "Aug", "Oct", "Apr"]), ("day", [16, 15, 25, 14, 16])],
)
def test_a_date_that_disagrees_with_a_part_of_it(name, values):
    with pytest.warns(UserWarning, match=f"row 2: the date 2019-07-15 disagrees with {name}"):
        read_study({"sightings": DATED.assign(**{name: values})}, occasions="month")


@pytest.mark.parametrize("row", range(5))
def test_a_year_that_is_no_season_of_its_date(row):
    log = DATED.assign(date=[f"2019-06-1{day}" for day in range(5)], year=2019)
    later = log.assign(date=[f"2020-06-1{day}" for day in range(5)], year=2020)
    log.loc[row, "year"] = 2020
    with pytest.warns(UserWarning, match=f"row {row}: the date .* disagrees with year"):
        read_study({"sightings": pd.concat([log, later])})


def test_seasons_and_counted_days_contradict_nothing():
    dates = ["2019-12-20", "2020-01-05", "2020-12-02", "2021-02-01", "2021-02-02"]
    read_study({"sightings": DATED.assign(date=dates, year=[2020, 2020, 2021, 2021, 2021], day=[1, 2, 1, 2, 3])})
    read_study({"sightings": DATED.assign(month=[1, 2, 2, 3, 1])}, occasions="month")


def test_a_month_puts_swapped_dates_back():
    log = pd.DataFrame({"id": "a", "date": ["2019-09-03", "2019-04-20", "2019-02-05"], "month": [3, 4, 5]})
    with pytest.warns(UserWarning, match="swapped back"):
        study = read_study({"sightings": log}, occasions="day")
    assert study.labels(study.years) == ["2019-03-09", "2019-04-20", "2019-05-02"]


@pytest.mark.parametrize("settings", [{}, {"season_start": "07-01"}, {"surveys": "day"}])
def test_year_month_and_day_are_a_date(settings):
    days = pd.to_datetime(DATED["date"]).dt
    parts = DATED[["id"]].assign(Year=days.year, Month=days.month, Day=days.day)
    assert read_study({"sightings": parts}, **settings) == read_study({"sightings": DATED}, **settings)


@pytest.mark.parametrize(
    ("settings", "totals"), [({}, [9]), ({"season_start": "07-01"}, [4, 5]), ({"occasions": "month"}, [4, 2, 3])]
)
def test_nights_of_effort_add_up_beside_their_year(settings, totals):
    effort = pd.DataFrame({"Year": 2019, "Date": sorted(DATES), "effort": [2, 2, 1, 1, 3]})
    assert read_study({"sightings": DATED, "effort": effort}, **settings).effort["effort"].tolist() == totals


@pytest.mark.parametrize("in_log", [True, False])
@pytest.mark.parametrize("unit", ["month", "week", "day"])
@pytest.mark.parametrize(
    ("births", "days"),
    [([2018, 2017, 2019], [-365, -730, 0]), (["2018-12-01", "2019-06-01", "2019-04-10"], [-136, 46, -6])],
)
def test_times_of_birth_among_dated_occasions(births, days, unit, in_log, tmp_path):
    """`days` are from the first occasion, 16 April 2019."""
    animals = pd.DataFrame({"id": list("abc"), "cohort": births})
    tables = {"sightings": DATED.merge(animals)} if in_log else {"sightings": DATED, "animals": animals}
    study = read_study(tables, occasions=unit)
    assert study.animals["birth_time"].tolist() == pytest.approx(np.array(days) / 365.25)
    assert column(study, "marked") == [1, 2, 1]
    assert any("16 April" in note for note in study.notes) == isinstance(births[0], int)
    write_study(study, tmp_path)
    assert read_study(tmp_path) == study == study.replace(animals=study.animals)


def test_a_time_of_birth_is_never_stale_or_a_users_own():
    study = read_study({"sightings": DATED.assign(cohort=2018)}, occasions="month")
    with pytest.warns(UserWarning, match="birth_time disagrees with cohort"):
        assert study.replace(animals=study.animals.assign(cohort=-3)).animals["birth_time"].isna().all()
    animals = pd.DataFrame({"id": list("abc"), "birth_time": [14.5, 9, 3]})
    with pytest.warns(UserWarning, match="kept as birth_time_in_file"):
        assert "birth_time" not in read_study({"sightings": DATED, "animals": animals}, occasions="month").animals
    with pytest.raises(StudyError, match="birth in 2021 follows"):
        read_study({"sightings": DATED.assign(cohort=2021)}, occasions="month")


@pytest.mark.parametrize(
    ("names", "first_year", "years"),
    [
        (["mass1", "mass2", "mass3"], 1, [1, 2, 3]),
        (["mass1", "mass2"], 2001, [2001, 2002]),
        (["mass.2", "mass.3"], 1, [2, 3]),
        (["mass2002", "mass2003"], 2001, [2002, 2003]),
    ],
)
def test_covariates_with_a_column_for_each_occasion(names, first_year, years, tmp_path):
    wide = pd.DataFrame({"ch": ["011", "010"]} | {name: [at, 10 + at] for at, name in enumerate(names)})
    study = Study.from_histories(wide, first_year=first_year)
    expected = [[who, year, base + at] for who, base in (("1", 0), ("2", 10)) for at, year in enumerate(years)]
    assert study.animal_years.values.tolist() == expected
    assert set(names) <= set(study.animals)
    write_study(study, tmp_path)
    assert read_study(tmp_path) == study


def test_survival_reads_a_changing_covariate_at_the_start_of_the_interval(read):
    study = read("111 1 0.5 -1;\n1.1 1 2 0;\n", "h.inp", covariate_names=["mass1", "mass2"])
    params = {"survival_coef": [0.0, 1.0], "detection": 0.5}
    total = sum(sl.log_likelihood(sl.models.cjs("~ I(mass)", "~ 1"), study, params).values())
    assert total == pytest.approx(3 * np.log(0.5) - np.log1p(np.exp([-0.5, 1, -2, 0])).sum())


def test_ages_count_from_the_date_of_birth_and_not_from_a_users_column():
    def survived(study):
        model = sl.models.cjs("~ I(age)", 1.0)
        return sum(sl.log_likelihood(model, study, {"survival_coef": [0.0, 1.0]}).values())

    expected = pytest.approx(-np.log1p(np.exp([-3, -1])).sum())
    log = LOG[:4].assign(date=["2019-04-16", "2019-04-17"] * 2, cohort=["2019-04-13"] * 2 + ["2019-04-15"] * 2)
    assert survived(read_study({"sightings": log.drop(columns="year")}, occasions="day")) == expected
    animals = pd.DataFrame({"id": ["a", "b"], "marked": 2002, "cohort": [1999, 2001], "birth_time": "14:30"})
    assert survived(Study(animals[["id"]].assign(year=2003), animals)) == expected


def test_a_label_that_disagrees_with_its_date():
    days = {"start": ["2019-04-01", "2019-07-01", "2019-10-01"], "end": ["2019-04-30", "2019-07-31", "2019-10-31"]}
    occasions = pd.DataFrame({"label": list("xyz"), **days})
    read_study({"sightings": DATED.assign(session=list("xyyzx")), "occasions": occasions})
    with pytest.warns(UserWarning, match="row 4: the date 2019-04-16 disagrees with session"):
        read_study({"sightings": DATED.assign(session=list("xyyzy")), "occasions": occasions})


def test_wide_histories_give_a_marking_by_its_label_or_date():
    wide = pd.DataFrame({"2019-04": 0, "2019-07": [0, 0], "2019-10": 1, "marked": ["2019-04", "2019-07-20"]})
    assert column(Study.from_histories(wide), "marked") == [1, 2]
