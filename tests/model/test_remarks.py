"""What binding has to say reaches a fit as data, and the settings that a message names stay marked."""

import pandas as pd
import pytest

import pyro_sealion as sl
from pyro_sealion._support.messages import Setting, message_of
from pyro_sealion.blocks import Constant, Detect, Survive

HISTORIES = pd.DataFrame({"ch": ["1110", "1010", "1101", "1000", "0111", "0101", "0110", "0100"] * 5})


def settings(message):
    return [(part.name, part.value) for part in message.parts if isinstance(part, Setting)]


def test_notes_and_warnings_reach_a_fit_with_their_codes():
    study = sl.Study.from_histories(HISTORIES.assign(age=3), first_year=2000)
    survival = {"formula": "~ age", "fixed": {"year > 2050": 0}}
    model = sl.models.cjs(survival)
    with pytest.warns(sl.FitWarning):
        fit = sl.fit(model, study, method="map", progress=False)
    found = {each.code: each for each in fit.remarks}
    about = {code: (each.severity, each.quantities) for code, each in found.items()}
    assert about["unused_condition"] == ("warning", ("survival",))
    assert about["ambiguous_variable"] == ("warning", ("age",))
    assert settings(found["ambiguous_variable"].remedy) == [("columns", '{"animals": {"age": "my_age"}}')]


def test_bare_text_from_a_users_block_has_the_code_other():
    class Talkative(Constant):
        def build(self, frame, setup):
            setup.notes.append("A note of my own.")
            setup.cautions.append("A warning of my own.")
            return super().build(frame, setup)

    model = sl.Model(transition=Survive(Talkative("survival")), observation=Detect(Constant("detection")))
    with pytest.warns(sl.FitWarning, match="A warning of my own"):
        fit = sl.fit(model, sl.Study.from_histories(HISTORIES), method="mle", progress=False)
    assert [(each.code, each.severity, each) for each in fit.remarks] == [
        ("other", "note", "A note of my own."),
        ("other", "warning", "A warning of my own."),
    ]


def test_a_warning_outside_a_fit_carries_its_diagnostic():
    sightings = pd.DataFrame({"id": "A", "year": [2000, 2001], "status": ["1", "dead"]})
    model = sl.models.dead_recovery(form="brownie")
    with pytest.warns(UserWarning, match="reaches 1") as caught:
        sl.log_likelihood(model, sl.Study(sightings), {"survival": 0.8, "recovery": 0.5})
    raised = message_of(caught[0].message)
    assert (raised.code, raised.quantities) == ("out_of_range", ("survival", "recovery"))
    assert settings(raised) == [("form", '"seber"')]


@pytest.mark.parametrize(
    ("model", "columns", "named"),
    [
        (sl.models.cjs(), {"status": ["1", "dead"]}, ("recovery", '"~ 1"')),
        (sl.models.cjs("~ mass", changing={"mass": [0, 1, 2, 3]}), {"mass": [1.5, 9.0]}, ("changing", "")),
    ],
)
def test_a_setting_stays_marked_after_the_place_of_a_row(model, columns, named):
    study = sl.Study(pd.DataFrame({"id": "A", "year": [2000, 2001], **columns}))
    with pytest.raises(sl.StudyError) as raised:
        model.bind(study)
    assert settings(message_of(raised.value)) == [named]
