import pickle

import pandas as pd
import pytest

from pyro_sealion import Study, StudyError, datasets, read_study
from pyro_sealion.study import normalise_label


def seen(*rows):
    return pd.DataFrame(rows, columns=["id", "year", "status"])


def test_every_table_is_read_with_its_values(colony):
    study = read_study(colony)
    assert study.years == range(2000, 2007)
    assert study.animals[["id", "marked", "mass"]].values.tolist() == [
        ["NA", 2001, 11.25],
        ["007", 2000, 12.5],
        ["Zoé", 2001, 9.875],
    ]
    assert study.census["count"].tolist() == [1259, 1342.5]
    assert study.tag_counts[["age", "plus", "single"]].values.tolist() == [[1, False, 25], [8, True, 1213]]
    assert study.covariates["pup_mass"].isna().tolist() == [False, False, True]
    assert study.where("sightings", 0) == "sightings.csv row 4"
    assert study.replace(census=None).where("sightings", 0) == "sightings.csv row 4"


def test_a_study_is_a_value(colony):
    study = read_study(colony)
    assert Study(**study.tables) == pickle.loads(pickle.dumps(study)) == study
    table = study.census
    table.loc[0, "count"] = 1
    assert study.census["count"][0] == 1259
    assert study.replace(census=table) != study
    with pytest.raises(AttributeError, match="replace"):
        study.census = table


def test_marking_is_given_or_else_birth_or_else_first_sighting():
    animals = pd.DataFrame({"id": list("abc"), "cohort": [2000, 2000, None], "marked": [2002, None, None]})
    study = Study(seen(("a", 2003, 1), ("b", 2003, 1), ("c", 2001, 1), ("c", 2003, 1)), animals)
    assert study.animals["marked"].tolist() == [2002, 2000, 2001]


def test_effort_extends_the_years_and_a_census_does_not():
    sightings = seen(("a", 2000, 1))
    assert Study(sightings, effort=pd.DataFrame({"year": [2002, 2004], "effort": [None, 0]})).years == range(2000, 2003)
    assert Study(sightings, census=pd.DataFrame({"year": [2004], "count": [3]})).years == range(2000, 2001)


def test_a_design_has_no_sightings():
    study = Study(pd.DataFrame(), pd.DataFrame({"id": [10.0, 9.0], "cohort": [2000, 2001]}))
    assert (study.animals["id"].tolist(), len(study.sightings)) == (["9", "10"], 0)


@pytest.mark.parametrize(
    ("given", "label"),
    [
        (" Non-breeder ", "nonbreeder"),
        ("PRE BREEDER", "prebreeder"),
        (1.0, "1"),
        ("2.0", "2"),
        ("S-u", "s-u"),
        ("01", "01"),
    ],
)
def test_labels(given, label):
    assert normalise_label(given) == label


@pytest.mark.long
@pytest.mark.parametrize(
    ("table", "row", "message"),
    [
        ("sightings", "007,1997,pup,", "sightings.csv row 6: 007 is seen in 1997, before its marking in 2000"),
        ("sightings", "Zoé,2005,breeder,", "row 6: Zoé is seen in 2005, after it was found dead in 2003"),
        ("sightings", "007,2004,breeder,", "row 6: 007 is seen in 2004, a year whose effort is 0"),
        ("sightings", "007,2003,immature,", "row 6: .* its effort in animal_years is 0"),
        ("sightings", "7,2002,immature,", "row 6: the id 7 is not in animals.csv"),
        ("sightings", "007,2005,breeder,1", "row 6: .*'breeder' here and 'nonbreeder' in row 3.*conflicts="),
        ("sightings", "007,20019,breeder,", "row 6: year is '20019'"),
        ("sightings", "007,2909,breeder,", "row 6: year is 2909.*limit of 500"),
        ("sightings", "007,2002.5,breeder,", "row 6: year is '2002.5'"),
        ("sightings", "007,2002,,", "row 6: status is blank"),
        ("sightings", "007,2002,pup,1.5", "row 6: tags is 1.5"),
        ("sightings", '007,2001,"pup,1\n007,2002,pup,1', "row 6: a quotation mark"),
        ("animals", "007,2000,chip,12.5", "animals.csv row 5: .*mark 'chip' here and 'tag'"),
        ("animals", "new,,tag,1", "row 5: new is never seen"),
        ("animals", "Total,,,33.625", "row 5: this looks like a row of totals"),
        ("census", "2002,-4,0.1", "census.csv row 4: count is -4"),
        ("census", "2002,12,5,0.1", "row 4: there are more cells"),
        ("census", "2002,about 9,0.1", "row 4: count is 'about 9'"),
        ("tag_counts", "9,1,1,1", "row 3: only the oldest age"),
        ("age_composition", "2001,4,25,200", "row 4: proportion is 25"),
    ],
)
def test_bad_rows_are_named(colony, table, row, message):
    with (colony / f"{table}.csv").open("a", encoding="utf-8") as file:
        file.write(row + "\n")
    with pytest.raises(StudyError, match=message):
        read_study(colony)


def test_problems_come_together_and_survive_a_worker(colony):
    (colony / "census.csv").write_text("year,count\n2000,x\n")
    (colony / "sightings.csv").write_text("id,year,status\n007,1990,pup\n007,soon,pup\nwho,2001,pup\n")
    with pytest.raises(StudyError) as caught:
        read_study(colony)
    assert len(caught.value.problems) == 4
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_a_sighting_after_removal_is_refused():
    with pytest.raises(StudyError, match="after its removal in 2000"):
        Study(seen(("a", 2000, 1), ("a", 2001, 1)), pd.DataFrame({"id": ["a"], "removed": [2000]}))


def test_ids_that_differ_in_case_follow_the_animals_table():
    sightings = seen(("Rw", 2000, 1), ("RW", 2001, 1))
    with pytest.raises(StudyError, match="letter case"):
        Study(sightings)
    assert Study(sightings, pd.DataFrame({"id": ["RW"]})).sightings["id"].tolist() == ["RW", "RW"]
    assert Study(sightings, pd.DataFrame({"id": ["RW", "Rw"]})).animals["marked"].tolist() == [2001, 2000]


@pytest.mark.parametrize(
    ("file", "text", "message"),
    [
        ("animals.csv", "id,cohrt\na,2000\n", "Did you mean 'cohort'"),
        ("animals.csv", "id,sex\na,F\nb,f\n", "differ only in letter case"),
        ("animals.csv", "id,mass\na,1.5\nb,2.5\nc,3.5?\n", "row 4: mass is '3.5\\?'"),
        ("cencus.csv", "year,count\n2000,4\n", "was not read.*Did you mean 'census'"),
        ("census.csv", "year,count\n2000,4\n2100,4\n", "row 3: year is 2100"),
    ],
)
def test_likely_slips_give_a_warning(tmp_path, file, text, message):
    ids = [line.split(",")[0] for line in text.split()[1:]] if file == "animals.csv" else ["a"]
    (tmp_path / "sightings.csv").write_text("id,year\n" + "".join(f"{name},2000\n" for name in ids))
    (tmp_path / file).write_text(text)
    with pytest.warns(UserWarning, match=message):
        read_study(tmp_path)


def test_the_page_escapes_text():
    page = Study(seen(("a", 2000, "<script>")), simulated=True, description="<img src=x>")._repr_html_()
    assert "<script" not in page
    assert "<img" not in page
    assert "Simulated" in page


def test_bundled_histories_have_the_published_numbers_marked():
    simulated, real = datasets.auckland(), datasets.auckland_published()
    assert (simulated.simulated, real.simulated, real.animals) == (True, False, None)
    marked = real.resight_totals.query("marked > 0").set_index(["year", "mark"])["marked"]
    assert simulated.animals.groupby(["cohort", "mark"]).size().to_dict() == marked.to_dict()
    assert real.effort.values.tolist() == [[year, 0] for year in range(1994, 1998)]
