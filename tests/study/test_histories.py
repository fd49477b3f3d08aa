import tracemalloc

import pandas as pd
import pytest

from pyro_sealion import Study, StudyError, read_study


def rows(study):
    return study.sightings[["id", "year", "status"]].values.tolist()


def test_columns_and_strings_agree(read):
    study = read("id,X2001,X2002,X2003,sex\n007,0,1,0,f\nb,2,0,0,m\n")
    assert rows(study) == [["b", 2001, "2"], ["007", 2002, "1"]]
    assert study.years == range(2001, 2004)
    assert read("id,ch,sex\n007,010,f\nb,200,m\n", first_year=2001) == study


def test_true_and_false_and_ids_in_the_index(read):
    study = Study.from_histories(pd.DataFrame({2000: [True, False], 2001: [False, True]}, index=["a", "b"]))
    assert rows(study) == [["a", 2000, "1"], ["b", 2001, "1"]]
    assert read("id,2000,2001\na,TRUE,FALSE\nb,FALSE,TRUE\n", codes={"true": 1}) == study


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ch,count\n101,5\n", "freq"),
        ("id,1,2,3\na,1,O,0\n", "letter O"),
        ("id,year,seen\na,2000,1\na,2001,0\n", "count as sightings"),
        ("id,year,status\na,2000,1\na,2001,NA\n", "count as sightings"),
    ],
)
def test_records_that_may_mean_something_else_give_a_warning(read, text, message):
    with pytest.warns(UserWarning, match=message):
        read(text)


def test_frequencies_are_animals_and_a_negative_one_is_a_loss_on_capture(read):
    study = read("ch,freq\n011,2\n110,-1\n100,0\n011,1\n")
    assert study.animals["removed"].fillna(0).tolist() == [0, 0, 2, 0]
    assert len(study.sightings) == 8


def test_blank_columns_missing_years_and_dots_are_no_effort(read):
    study = read("id,2000,2001,2003,2004\na,1,,.,0\nb,1,,1,0\n")
    assert study.effort["effort"].fillna(-1).tolist() == [-1, 0, 0, -1, -1]
    assert study.animal_years.values.tolist() == [["a", 2003, 0]]


def test_other_tables_join_the_histories():
    wide = pd.DataFrame({"id": ["a", "b"], 2000: [1, 0], 2001: [0, 1]})
    animals = pd.DataFrame({"id": ["b", "a"], "cohort": [1998, 2000]})
    study = Study.from_histories(wide, animals=animals, effort=pd.DataFrame({"year": [2001], "effort": [9]}))
    assert study.animals.values.tolist() == [["a", 2000, 2000], ["b", 2001, 1998]]
    assert study.effort["effort"].fillna(-1).tolist() == [-1, 9]
    with pytest.raises(StudyError, match="effort in 2002"):
        Study.from_histories(wide, effort=pd.DataFrame({"year": [2002], "effort": [9]}))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ch\n0101\n101\n0011\n", "row 3.*leading zeros"),
        ("id,1,2\na,0,0\nb,1,0\n", "row 2: this history has no sighting"),
        ("id,1,2,3\na,1,,0\nb,1,1,0\n", "row 2: 2 is blank"),
        ("id,1,2\na,1,0\na,1,1\n", "row 3: a already has a history"),
        ("id,98,99,00\na,1,0,1\n", "four digits"),
        ("id,year\na,99\na,00\n", "four digits"),
        ("id,year\n7,2000\n007,2001\n", "letter case or zeros"),
        ("id,year\n9.85112E+14,2000\n", "spreadsheet has rounded"),
        ("id,year,status\na,2000,seen\na,2001,Not seen\n", "unseen='not seen'"),
        ("ch,freq\n11,1.5\n", "whole number"),
        ("id,2018,20019\na,1,0\n", "20019"),
        ("1 0 1 5\n0 1 1 2\n", "groups="),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(StudyError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("h.csv", "ch,freq\n11,1000000000000\n"),
        ("h.inp", "11 1e12;"),
        ("h.inp", "1" * 400 + " 4000000;"),
        ("h.inp", "1" * 5000 + " 1;"),
    ],
    ids=["animals", "animals_in_mark", "cells", "occasions"],
)
def test_limits_refuse_without_allocating(read, name, text):
    tracemalloc.start()
    try:
        with pytest.raises(StudyError, match="past the limit"):
            read(text, name)
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


def test_live_dead_pairs(read):
    study = read("/* occasions=3 */\n101100 1;\n100001 1;\n001010 1;", "h.inp")
    assert rows(study) == [
        ["1", 1, "1"], ["1", 2, "1"], ["1", 3, "dead"], ["2", 1, "1"], ["2", 4, "dead"], ["3", 2, "1"], ["3", 3, "1"]
    ]  # fmt: skip
    assert study.effort["effort"].fillna(-1).tolist() == [-1, -1, -1, 0]


def test_groups_and_covariates(read):
    text = "/* a; comment */ 110 2 1 30;\n011 1 1 41; /* another */\n"
    with pytest.raises(StudyError, match="groups="):
        read(text, "h.inp")
    animals = read(text, "h.inp", groups=["m", "f"], covariate_names=["mass"]).animals
    assert animals[["group", "mass"]].values.tolist() == [["m", 30], ["m", 30], ["f", 30], ["m", 41], ["f", 41]]


def test_a_frequency_of_zero_does_not_turn_a_covariate_into_a_group(read):
    with pytest.raises(StudyError, match="groups="):
        read("110 1 30;\n011 0 41;\n111 1 35;\n", "h.inp")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("11 1;\n10 2\n01 3;\n11 1;", "row 2: this record has 4"),
        ("11 1;\n10 2", "cut short"),
        ("11 1;\n/* 10 2;", "row 2: this comment"),
    ],
)
def test_damaged_mark_files(read, text, message):
    with pytest.raises(StudyError, match=message):
        read(text, "h.inp")


def test_esurge_groups_and_censoring(read):
    animals = read("H:2001 H:2002 S:m S:f RC: COV:mass\n1 1 1 0 -1 2.5\n1 0 0 2 0 3\n", "h.txt").animals
    assert animals[["group", "removed", "mass"]].fillna(0).values.tolist() == [
        ["m", 2002, 2.5],
        ["f", 0, 3],
        ["f", 0, 3],
    ]


@pytest.mark.parametrize(
    ("name", "settings", "occasions", "totals", "lost"),
    [
        ("capsid.inp", {}, 13, [1189], 7),
        ("chase.inp", {}, 8, [191, 196], 72),
        ("multi_group.inp", {"groups": 4}, 5, [1400] * 4, 0),
        ("blckduck.inp", {"live_dead": True}, 8, [48], 0),
        ("ld1.inp", {}, 8, [11866, 11861], 0),
        ("mssurv.inp", {}, 4, [12022], 0),
        ("pass3mstrata5.inp", {"groups": 1}, 12, [15], 0),
        ("MSJS.inp", {}, 10, [7239], 0),
        ("wolf.inp", {}, 35, [160], 0),
        ("ed.txt", {"columns": {"sex": "group"}}, 7, [153, 141], 0),
        ("geese.txt", {}, 6, [21435], 0),
    ],
)
def test_published_totals_of_mark_files(real_data, name, settings, occasions, totals, lost):
    study = read_study(real_data / "mark_files" / name, **settings)
    animals = study.animals
    assert (animals.groupby("group").size().tolist() if "group" in animals else [len(animals)]) == totals
    assert (study.effort["effort"] != 0).sum() == occasions
    assert (animals["removed"].count() if "removed" in animals else 0) == lost


@pytest.mark.parametrize(
    ("name", "what"),
    [
        ("nicholsmsoccupancy.inp", "occupancy"),
        ("plover_mark.inp", "chicks in a brood"),
        ("multi_group.inp", "groups="),
        ("pass3mstrata5.inp", "groups="),
    ],
)
def test_other_mark_files_are_named(real_data, name, what):
    with pytest.raises(StudyError, match=what):
        read_study(real_data / "mark_files" / name)


def test_sea_lion_files_as_their_authors_wrote_them(real_data):
    east, columns = real_data / "steller" / "ch_fem_EAST.csv", {"AnimalID": "id", "t_0": "cohort"}
    with pytest.raises(StudyError, match="unseen='11'"):
        read_study(east, columns=columns)
    codes = dict(enumerate(["pup", *["immature"] * 3, *["nonbreeder", "breeder"] * 3], 1))
    assert rows(read_study(east, columns=columns, unseen=11, codes=codes)) == rows(read_study(real_data / "steller"))
    codes = dict.fromkeys(range(1, 19), 1)
    theirs = read_study(
        real_data / "california" / "res_dat_f.csv", columns={"brand": "id", "wt": "mass_kg"}, unseen=19, codes=codes
    )
    assert theirs.replace(animals=theirs.animals.drop(columns="sex")) == read_study(real_data / "california")


def test_files_without_a_header(real_data):
    for folder, name, settings in [
        ("shearwater", "titis2.txt", {"groups": 0}),
        ("elephant_seal_states", "capturerecapturedata.txt", {"groups": 1, "first_year": 1983}),
    ]:
        assert rows(read_study(real_data / folder / name, **settings)) == rows(read_study(real_data / folder))
