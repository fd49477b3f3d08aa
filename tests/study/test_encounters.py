import pytest

from pyro_sealion import StudyError

DISPUTE = (
    "id,date,status\na,2001-01-03,nonbreeder\na,2001-01-04,nonbreeder\na,2001-01-09,breeder\na,2001-01-20,unknown\n"
)


def test_seasons_and_days_seen(read):
    log = "id,date\na,2000-11-30\na,2000-12-01 08:00\na,2000-12-01 15:30\na,2001-01-10\n"
    with pytest.raises(StudyError, match="season_start="):
        read(log)
    for start, expected in {
        "12-01": [[2000, 1], [2001, 2]],
        "01-01": [[2000, 2], [2001, 1]],
        "03-01": [[2000, 3]],
    }.items():
        assert read(log, season_start=start).sightings[["year", "days_seen"]].values.tolist() == expected


@pytest.mark.parametrize(
    "date",
    ["2000-12-13", "13/12/2000", "12/13/00", "13.12.2000", "13-Dec-00", '"Wed, December 13th, 2000"', "20001213",
     "36873", "2000-12-13T23:10:00+13:00", "12/13/2000 1:05 PM"],
)  # fmt: skip
def test_ways_to_write_13_december(read, date):
    years = [read(f"id,date\na,{date}\n", season_start=start).years[0] for start in ("12-13", "12-14")]
    assert years == [2001, 2000]


def test_day_and_month(read):
    log = "id,date\na,02/12/2000\n"
    with pytest.raises(StudyError, match=r"row 2.*day_first="):
        read(log)
    assert [read(log, season_start="12-01", day_first=first).years[0] for first in (True, False)] == [2001, 2000]
    with pytest.raises(StudyError, match="one way"):
        read("id,date\na,13/01/2000\na,01/14/2000\n")
    with pytest.raises(StudyError, match="row 2: date is '2001-02-30'"):
        read("id,date\na,2001-02-30\n")


@pytest.mark.parametrize(
    ("rule", "status"),
    [
        (["Breeder", "non-breeder"], "breeder"),
        ("first", "nonbreeder"),
        ("last", "breeder"),
        ("commonest", "nonbreeder"),
    ],
)
def test_conflicts_are_settled_by_the_rule(read, rule, status):
    assert read(DISPUTE, conflicts=rule).sightings[["status", "days_seen"]].values.tolist() == [[status, 4]]


@pytest.mark.parametrize("rule", [None, ["breder", "nonbreeder"]])
def test_a_conflict_that_no_rule_covers_is_refused(read, rule):
    with pytest.raises(StudyError, match=r"row 4: a is breeder here and nonbreeder in row 2.*conflicts="):
        read(DISPUTE, conflicts=rule)


def test_unknown_yields(read):
    assert read("id,date,status\na,2001-01-03,unknown\na,2001-01-04,breeder\n").sightings["status"].tolist() == [
        "breeder"
    ]


def test_a_death_after_a_live_sighting_counts_for_the_next_year_within_the_study(read):
    log = "id,date,status\na,2001-01-03,pup\na,2001-02-01,dead\nb,2002-01-03,pup\nb,2002-02-01,dead\n"
    study = read(log)
    assert study.sightings[["id", "year", "status"]].values.tolist() == [
        ["a", 2001, "pup"],
        ["a", 2002, "dead"],
        ["b", 2002, "pup"],
    ]
    assert any("rows 5" in note for note in study.notes)
    with pytest.raises(StudyError, match="row 6: b is seen after"):
        read(log + "b,2002-02-02,pup\n")


def test_other_columns(read):
    log = "id,date,tags,suckling,cohort\na,2001-01-03,2,1,1995\na,2001-01-04,1,3,1995\na,2001-01-04,1,3,1995\n"
    study = read(log)
    assert (study.sightings["tags"][0], "suckling" in study.sightings) == (2, False)
    assert any("suckling" in note for note in study.notes)
    assert study.animals[["marked", "cohort"]].values.tolist() == [[2001, 1995]]
    assert read(log, combine={"suckling": "sum", "tags": "last"}).sightings[["tags", "suckling"]].values.tolist() == [
        [1, 4]
    ]
