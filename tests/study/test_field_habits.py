"""Good files that once were refused or misread, and sets of files that are replaced whole. The data are made up."""

import os
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pyro_sealion import Study, StudyError, read_study
from pyro_sealion.study.io.writing import write_files

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RINGS = pd.DataFrame({"id": ["A1", "A2", "A3", "B7", "C9"], "year": [2001, 2001, 2001, 2002, 2003]})


@pytest.mark.parametrize("title", ["", "Trapping sheet\n\n"])
@pytest.mark.parametrize("record", ["b2,young,2,5", "b2,Mark,2,3", "b2,state,2,count"])
def test_a_record_is_not_taken_for_the_header(read, title, record):
    study = read(f"{title}Band,Class,Trip,Net\nb1,adult,1,1\n{record}\n", columns={"Band": "id"}, occasions="Trip")
    assert study.sightings[["id", "year"]].values.tolist() == [["b1", 1], ["b2", 2]]


@pytest.mark.parametrize(
    "text", ["Ring,Season,Seen as\nid,year,status\na,2001,1\n", "Ring,First,Next\nid,2001,2002\na,1,0\n"]
)
def test_long_titles_may_stand_over_the_header(read, text):
    assert read(text).sightings.values.tolist() == [["a", 2001, "1"]]


def test_a_row_number_gives_way_to_the_id(read):
    study = read("ID,fish,year\n1,a,2001\n2,a,2002\n", columns={"fish": "id"})
    assert study.sightings[["id", "id_in_file"]].values.tolist() == [["a", 1], ["a", 2]]
    with pytest.raises(StudyError, match="headers ID, id"):
        read("ID,id,year\n1,a,2001\n")


def test_lettered_occasions(read):
    text, strings = "p1,p2,p3,freq\n1,0,1,2\n0,1,1,1\n", pd.DataFrame({"ch": ["101", "011"], "freq": [2, 1]})
    assert read(text) == Study.from_histories(strings)
    assert read(text, columns={f"p{i}": f"200{i}" for i in (1, 2, 3)}) == Study.from_histories(strings, first_year=2001)


@pytest.mark.parametrize(("one", "zero"), [("1.0", "0.0"), ("TRUE", "FALSE")])
def test_live_dead_pairs_in_other_spellings(read, one, zero):
    rows = [[one, zero, one, one], [one, zero, zero, zero]]
    study = read("L1,D1,L2,D2\n" + "\n".join(map(",".join, rows)))
    assert study.sightings[["id", "year"]].values.tolist() == [["1", 1], ["1", 2], ["1", 3], ["2", 1]]
    assert (study.sightings["status"] == "dead").tolist() == [False, False, True, False]


def test_surveys_group_dated_or_counted_columns():
    cells = [[1, 0, 0, 1, 1], [0, 1, 0, 0, 0], [0, 0, 1, 0, 0]]
    days = ["2021-04-01", "2021-04-03", "2021-07-01", "2021-07-02", "2021-07-03"]
    for names in ([f"night{i}" for i in range(1, 6)], days):
        study = Study.from_histories(pd.DataFrame(cells, columns=names), surveys=[2, 3])
        assert study.sightings["survey_history"].tolist() == ["10", "011", "01", "100"]
    assert np.diff(study.clock(study.years)) == pytest.approx([91 / 365.25])


def test_totals_go_by_the_numbers_of_their_groups(read):
    text = "known fate group=2;\n10 2;\nknown fate group=1;\n30 3;\n"
    assert read(text, "t.inp", groups=["f", "m"]).animals["group"].value_counts().to_dict() == {"f": 30, "m": 10}
    with pytest.raises(StudyError, match="numbered 1, 1"):
        read(text.replace("=2", "=1"), "t.inp")


@pytest.mark.parametrize("none", ["N", "no", 0, "0.0", "none", False, "?"])
def test_a_word_for_none_is_no_earlier_ring(none):
    log = RINGS.assign(old=[none, none, none, "A1", none])
    for same in ("old", dict(zip(log["id"], log["old"], strict=True))):
        rows = log if same == "old" else RINGS
        assert read_study({"sightings": rows}, same_animal=same).animals["id"].tolist() == ["A1", "A2", "A3", "C9"]


def test_a_word_that_many_share_is_no_earlier_ring():
    with pytest.warns(UserWarning, match="lost is the earlier or later id of 2 others"):
        study = read_study({"sightings": RINGS.assign(old=["lost", "lost", "", "A3", ""])}, same_animal="old")
    assert study.animals["id"].tolist() == ["A1", "A2", "A3", "C9"]


@pytest.mark.parametrize(
    ("name", "header"), [("replacements", "old,new"), ("Replaced rings", "Old ring,Ring"), ("retagging", "id,new_tag")]
)
def test_a_table_of_replaced_rings(tmp_path, name, header):
    RINGS.to_csv(tmp_path / "sightings.csv", index=False)
    (tmp_path / f"{name}.csv").write_text(f"{header},date\nB7,C9,2002-07-01\nA2,B7,2001-07-01\nA3,none,2001-07-01\n")
    assert read_study(tmp_path).sightings["id"].tolist() == ["A1", "A2", "A2", "A2", "A3"]


def test_doubtful_replacements():
    with pytest.warns(UserWarning, match="not clear which"):
        read_study({"sightings": RINGS, "replacements": pd.DataFrame({"a": ["A1"], "b": ["B7"]})})
    with pytest.warns(UserWarning, match="B7 replaces A1 and A2"):
        read_study({"sightings": RINGS, "replacements": pd.DataFrame({"old": ["A1", "A2"], "new": "B7"})})


@pytest.mark.parametrize("word", ["NA", "N", "no", "0"])
def test_a_word_for_none_as_an_id_in_a_small_study(read, word):
    with pytest.warns(UserWarning, match=f"the id {word} looks like a placeholder"):
        read(f'"id","year"\n"K17",2001\n{word},2001\n"K17",2002\n')


@pytest.mark.parametrize("ids", [["NA", "NB", "MA"], list("LMN"), ["0", "1", "2"]])
def test_such_ids_among_their_like(ids):
    assert len(Study(pd.DataFrame({"id": ids, "year": 2001})).animals) == 3


@pytest.mark.parametrize(
    ("name", "header"), [("effort", "Date,effort"), ("recoveries", "id,year"), ("sightings_2004", "id,year")]
)
def test_a_header_without_rows(tmp_path, name, header):
    RINGS.to_csv(tmp_path / "sightings_2003.csv", index=False)
    (tmp_path / f"{name}.csv").write_text(header + "\n")
    with pytest.warns(UserWarning, match=f"{name}.csv has a header and no rows"):
        read_study(tmp_path, files={"sightings": "sight*"} | ({name: "rec*"} if name == "recoveries" else {}))


@pytest.fixture
def in_zone(monkeypatch):
    def move(zone):
        monkeypatch.setenv("TZ", zone)
        time.tzset()

    yield move
    monkeypatch.undo()
    time.tzset()


@pytest.mark.skipif(not hasattr(time, "tzset"), reason="the zone of a process cannot be set here")
def test_times_from_r_with_no_zone_are_local(tmp_path, in_zone):
    rdata = pytest.importorskip("rdata")
    days = ["2019-12-01", "2020-06-01", "2020-12-01"]
    seconds = [pd.Timestamp(day, tz="Pacific/Auckland").timestamp() for day in days]
    parsed = rdata.conversion.convert_python_to_r_data({"id": np.array(["a"] * 3), "date": np.array(seconds)})
    attributes = {"class": np.array(["POSIXct", "POSIXt"]), "tzone": np.array([""])}
    column = parsed.object.value[1]
    column.attributes = rdata.conversion.to_r.ConverterFromPythonToR().convert_to_r_attributes(attributes)
    column.info.attributes = column.info.object = True
    rdata.unparser.unparse_file(tmp_path / "log.rds", parsed)
    in_zone("NZST-12NZDT,M9.5.0,M4.1.0/3")
    study = read_study(tmp_path / "log.rds", occasions="day")
    assert study.labels(study.years) == days
    in_zone("UTC0")
    with pytest.warns(UserWarning, match="midnights of another zone"):
        read_study(tmp_path / "log.rds", occasions="day")


@pytest.mark.parametrize("error", [PermissionError(13, "Access is denied"), KeyboardInterrupt()])
@pytest.mark.parametrize("step", range(5))
def test_a_set_of_files_is_replaced_whole_or_not_at_all(tmp_path, monkeypatch, step, error):
    """Two old files go aside and three new ones come, and each of those steps may fail."""
    write_files({tmp_path / name: b"old" for name in "ac"}, force=False)
    usual, moves = os.replace, []

    def failing_once(source, target):
        moves.append({Path(source).name, Path(target).name})
        if len(moves) == step + 1:
            raise error
        usual(source, target)

    monkeypatch.setattr(os, "replace", failing_once)
    with pytest.raises(type(error)) as caught:
        write_files({tmp_path / name: b"new" for name in "abc"}, force=True)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"a": b"old", "c": b"old"}
    if isinstance(error, OSError):
        assert {Path(caught.value.filename).name} == moves[step] & set("abc")
    write_files({tmp_path / name: b"new" for name in "abc"}, force=True)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == dict.fromkeys("abc", b"new")
