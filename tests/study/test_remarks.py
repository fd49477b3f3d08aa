"""A study's notes, warnings and errors as data."""

import copy
import pickle

import pandas as pd
import pytest

from pyro_sealion import StudyError, read_study
from pyro_sealion._support.messages import Setting, message_of
from pyro_sealion.inference.results import storage


def settings_in(message):
    return [part for part in message.parts if isinstance(part, Setting)]


def as_data(study):
    return [(remark.to_plain(), remark.parts) for remark in study.remarks]


@pytest.fixture
def study():
    """A repeated row, and a mass of -999."""
    sightings = pd.DataFrame({"id": list("aabc"), "year": [2000, 2000, 2001, 2001]})
    animals = pd.DataFrame({"id": list("abc"), "mass": [10.5, 12.0, -999]})
    with pytest.warns(UserWarning, match="code for missing"):
        return read_study({"sightings": sightings, "animals": animals})


def test_remarks_have_codes_and_notes_are_plain_text(study):
    kinds = [(remark.code, remark.severity) for remark in study.remarks]
    assert kinds == [("duplicate_rows", "note"), ("possible_missing_code", "warning")]
    doubt = study.remarks[1]
    assert doubt.quantities == ("mass",)
    assert doubt.problem.endswith("the others lie from 10.5 to 12.")
    assert settings_in(doubt.remedy) == [
        Setting("missing", '{"mass": [-999]}', "Set"),
        Setting("missing", '{"mass": []}'),
    ]
    assert study.notes == study.remarks
    assert {type(note) for note in study.notes} == {str}


def test_a_python_warning_holds_the_remark(read):
    with pytest.warns(UserWarning, match="no effect") as caught:
        study = read("id,year\na,2000\n", day_first=True)
    assert caught[0].message.args[0] is study.remarks[0]
    assert (study.remarks[0].code, caught[0].filename) == ("unused_setting", read.__code__.co_filename)


def test_printed_notes_keep_their_settings(study):
    assert "\n".join(study._printed()) == repr(study)
    assert settings_in(study._printed()[-1]) == settings_in(study.remarks[-1])


def test_remarks_survive_copying_and_saving(study):
    saved = storage.unpack(storage.plain(storage.pack(study)))
    for again in (pickle.loads(pickle.dumps(study)), copy.deepcopy(study), saved):
        assert as_data(again) == as_data(study)


def test_an_older_file_has_notes_without_codes(study):
    older = storage.unpack(storage.plain(storage.pack(study) | {"notes": study.notes}))
    assert older.notes == study.notes
    assert {remark.code for remark in older.remarks} == {"other"}


@pytest.mark.parametrize("cell", ["<seed=1>", "draws=3", "{0} <a|b>"])
def test_a_users_cell_is_never_a_setting(read, cell):
    with pytest.raises(StudyError) as caught:
        read(f"id,year,status\na,2000,{cell}\n", codes={"B": "breeder"})
    message = message_of(caught.value)
    assert repr(cell) in message
    assert settings_in(message) == [Setting("codes", ""), Setting("unseen", "")]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("id,date\na,01/02/2000\n", ["day_first", "day_first"]),
        ("id;year;mass\na;2000;1,259\n", ["decimal", "decimal"]),
        ("id,year,status\na,2000,x\na,2000,y\nb,2000,x\nb,2000,y\n", ["conflicts", "conflicts"]),
        ("tag,year\na,2000\n", ["columns"]),
    ],
)
def test_an_error_keeps_its_settings(read, text, names):
    with pytest.raises(StudyError) as caught:
        read(text)
    for error in (caught.value, pickle.loads(pickle.dumps(caught.value))):
        assert [setting.name for setting in settings_in(message_of(error))] == names
        assert {type(problem) for problem in error.problems} == {str}
