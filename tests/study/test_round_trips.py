import csv
import tempfile
from contextlib import suppress
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st

from pyro_sealion import Study, StudyError, datasets, read_study, write_inp, write_study
from pyro_sealion.study.parsing import text

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

AWKWARD = [
    "007",
    "NA",
    "=1+1",
    "'=x",
    "++",
    "-5",
    "@a",
    "1e5",
    "1,5",
    "1.259",
    'a"b',
    "a;b",
    "0",
    "Total",
    "#N/A",
    "*/",
]
words = st.one_of(st.sampled_from(AWKWARD), st.text(min_size=1, max_size=5)).filter(text)
numbers = st.one_of(st.none(), st.floats(-1e9, 1e9), st.sampled_from([1.259, 100.125]))


@st.composite
def studies(draw, statuses=words, ids=words):
    ids = draw(st.lists(ids, min_size=1, max_size=4, unique_by=lambda word: text(word).lower()))
    years = st.sets(st.integers(2000, 2006), min_size=1)
    sightings = [(name, year, draw(statuses)) for name in ids for year in draw(years)]
    return Study(
        pd.DataFrame(sightings, columns=["id", "year", "status"]),
        pd.DataFrame({"id": ids, "mass": [draw(numbers) for _ in ids], "=site": [draw(words) + "x" for _ in ids]}),
        simulated=draw(st.booleans()),
        description=draw(st.sampled_from(["", 'A "made-up"\nstudy \\ 🦭', "=1"])),
    )


@pytest.mark.long
@pytest.mark.parametrize("name", ["folder", "book.xlsx"])
@given(study=studies())
def test_what_is_written_is_read_back(name, study):
    with tempfile.TemporaryDirectory() as folder:
        write_study(study, Path(folder, name))
        back = read_study(Path(folder, name))
    assert (back, back.simulated, back.description) == (study, study.simulated, study.description)


@pytest.mark.long
@given(study=studies(st.sampled_from("12ab"), st.from_regex(r"[0-9A-Z]{1,4}", fullmatch=True)), dies=st.booleans())
def test_mark_files_are_read_back(study, dies):
    last = study.sightings.tail(1)
    if dies:
        study = study.replace(sightings=pd.concat([study.sightings, last.assign(year=last["year"] + 1, status="dead")]))
    with tempfile.TemporaryDirectory() as folder:
        write_inp(study, Path(folder, "h.inp"))
        back = read_study(Path(folder, "h.inp"))
    assert back.sightings.equals(study.sightings)
    assert back.years == study.years


def test_the_records_that_mark_gets(tmp_path):
    study = Study(
        pd.DataFrame({"id": ["a", "b"], "year": [2003, 2001], "status": ["breeder", "immature"]}),
        pd.DataFrame({"id": ["a", "b"], "cohort": 2000, "removed": [None, 2001], "sex": ["m", "f"], "mass": [1.5, 2]}),
        effort=pd.DataFrame({"year": [2002], "effort": [0]}),
    )
    write_inp(study, tmp_path / "h.inp", codes="1", group="sex", covariates=["mass"])
    assert (tmp_path / "h.inp").read_text().splitlines()[-2:] == ["/* a */ 10.1 0 1 1.5;", "/* b */ 11.0 -1 0 2;"]


@pytest.mark.parametrize("name", ["folder", "book.xlsx"])
def test_every_table_is_written_and_nothing_is_replaced_unasked(colony, tmp_path, name):
    study = read_study(colony)
    write_study(study, tmp_path / name)
    with pytest.raises(FileExistsError):
        write_study(datasets.auckland_published(), tmp_path / name)
    assert read_study(tmp_path / name) == study
    write_study(study.replace(simulated=True), tmp_path / name, force=True)
    assert read_study(tmp_path / name).simulated


def test_text_cannot_run_in_a_spreadsheet(tmp_path):
    study = Study(pd.DataFrame({"id": ["=1+1", "@A1", "007"], "year": 2000, "status": "+-", "-x": -1.5}))
    write_study(study, tmp_path)
    write_study(study, tmp_path / "book.xlsx")
    header, *rows = csv.reader((tmp_path / "sightings.csv").read_text().splitlines())
    assert (header[-1], rows[-1]) == ("'-x", ["'=1+1", "2000", "'+-", "-1.5"])
    ids = openpyxl.load_workbook(tmp_path / "book.xlsx")["sightings"]["A"][1:]
    assert [(cell.value, cell.data_type) for cell in ids] == [("007", "s"), ("@A1", "s"), ("=1+1", "s")]


SAMPLES = [
    ("a.csv", b"id,year,status,tags\na,2000,pup,2\na,2001,dead,\nb,2001,pup,1\n"),
    ("a.csv", b"id;date;status;mass\na;13/01/2000;pup;1,5\na;2000-02-01;dead;2\nb;1 Feb 2001;pup;\n"),
    ("a.csv", b"id,2000,2001,2002,cohort,freq\na,1,.,0,2000,2\nb,0,1,1,1999,-1\n"),
    ("a.csv", b"ch,marked,removed\n0101,2,4\n1100,1,\n"),
    ("a.csv", b"year,mark,marked,resighted\n2000,tag,5,\n"),
    ("a.inp", b"/* occasions=2 groups=2 */\n/* a */ 1001 1 0 1.5;\n/* b */ 0010 0 -1 2;\n"),
    ("a.txt", b"H:2001 H: S: RC: $COV:sex\n1 1 2 0 m\n0 1 1 -1 f\n"),
]
SPLINTERS = [
    *(bytes([byte]) for byte in b',;\t\n\r" .-+019:/\0\xff'),
    b"",
    b"/*",
    b"*/",
    b"1e400",
    b"9" * 30,
    b"NA",
    b"id",
    b"dead",
]
edits = st.lists(
    st.tuples(st.floats(0, 1), st.integers(0, 12), st.sampled_from(SPLINTERS) | st.binary(max_size=3)),
    min_size=1,
    max_size=4,
)


def damaged(content, edits):
    for share, length, splinter in edits:
        at = int(share * len(content))
        content = content[:at] + splinter + content[at + length :]
    return content


def read_or_refuse(name, content):
    """Anything but a study that validates again, or a StudyError, fails the test."""
    study = None
    with tempfile.TemporaryDirectory() as folder, suppress(StudyError):
        Path(folder, name).write_bytes(content)
        study = read_study(Path(folder, name))
    assert study is None or Study(**study.tables) == study


@pytest.mark.long
@settings(max_examples=150)
@given(sample=st.sampled_from(SAMPLES), edits=edits)
def test_damaged_text_gives_only_study_errors(sample, edits):
    read_or_refuse(sample[0], damaged(sample[1], edits))


@pytest.fixture(scope="module")
def binaries(tmp_path_factory):
    folder, frame = tmp_path_factory.mktemp("binaries"), pd.DataFrame({"id": ["a", "b"], "year": [2000, 2001]})
    frame.to_parquet(folder / "a.parquet")
    frame.to_excel(folder / "a.xlsx", index=False)
    return {file.name: file.read_bytes() for file in folder.iterdir()}


@given(name=st.sampled_from(["a.parquet", "a.xlsx"]), edits=edits)
def test_damaged_workbooks_and_parquet_give_only_study_errors(binaries, name, edits):
    read_or_refuse(name, damaged(binaries[name], edits))
