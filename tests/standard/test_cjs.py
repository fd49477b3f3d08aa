import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from standard.by_hand import assert_agrees, assert_recovers, design, every_history, study_of

import pyro_sealion as sl

RATES = {"survival": 0.8, "detection": 0.6}


def total(model, study, **params):
    return sl.log_likelihood(model, study, RATES | params)["histories"]


def living(survival, intervals=(1, 1, 1)):
    def step(t, state):
        follow_up = survival ** intervals[t]
        return {"alive": follow_up, "fresh": 1 - follow_up} if state == "alive" else {"gone": 1}

    return step


def seen(detection, recovery=(0, 0, 0, 0)):
    def record(t, state):
        code, found = {"alive": ("1", detection[t]), "fresh": ("dead", recovery[t]), "gone": ("1", 0)}[state]
        return {code: found, "0": 1 - found}

    return record


def alive(code):
    return {"alive": 1}


@settings(max_examples=6)
@given(st.lists(st.floats(0.05, 0.95), min_size=3, max_size=3), st.lists(st.floats(0.2, 3), min_size=3, max_size=3))
def test_recoveries_and_unequal_intervals(rates, intervals):
    survival, detection, recovery = rates
    assert_agrees(
        sl.models.cjs(recovery="~ 1", intervals=intervals),
        {"survival": survival, "detection": detection, "recovery": recovery},
        every_history(["1"], ["0", "1", "dead"], 4),
        alive,
        living(survival, intervals),
        seen([detection] * 4, [recovery] * 4),
    )


@pytest.mark.parametrize("needs_effort", [True, False])
def test_an_occasion_without_effort(needs_effort):
    assert_agrees(
        sl.models.cjs(recovery="~ 1", recovery_needs_effort=needs_effort),
        RATES | {"recovery": 0.3},
        every_history(["1"], ["0", "1", "dead"], 4),
        alive,
        living(0.8),
        seen([0.6, 0.6, 0, 0.6], [0.3, 0.3, 0 if needs_effort else 0.3, 0.3]),
        effort=pd.DataFrame({"year": [2002], "effort": [0]}),
    )


def test_a_year_without_effort_or_recoveries_is_noted():
    study = study_of(["1 . dead 0", "1 . . 1"])
    (note,) = sl.models.cjs(recovery="~ 1").bind(study).notes
    assert "no effort and no recovery in 2001," in note
    assert not sl.models.cjs(recovery={"fixed": {"year == 2001": 0}}).bind(study).notes


def test_intervals_can_come_from_the_study():
    effort = pd.DataFrame({"year": [2000, 2001], "effort": 1, "interval": [0.5, 2]})
    study = study_of(["1 0 1"], effort=effort)
    assert total(sl.models.cjs(), study) == pytest.approx(np.log(0.8**2.5 * 0.4 * 0.6))
    assert total(sl.models.cjs(intervals=[0.5, 2]), study) == total(sl.models.cjs(), study)
    with pytest.raises(sl.StudyError, match="intervals differ"):
        total(sl.models.cjs(intervals=[1, 2]), study)
    with pytest.raises(sl.StudyError, match="3 values, but the study has 2 intervals"):
        total(sl.models.cjs(intervals=[1, 2, 1]), study)


def test_an_animal_lost_on_capture_says_nothing_afterwards():
    assert total(sl.models.cjs(), study_of(["1 1 0 0"], removed=[2001])) == pytest.approx(np.log(0.8 * 0.6))


@pytest.mark.parametrize("recovery", [None, 0.0])
def test_statuses_that_mean_alive_are_pooled(recovery):
    expected = total(sl.models.cjs(), study_of(["1 0 1", "1 1 0"]))
    for histories, codes in [
        (["pup 0 breeder", "pup unknown 0"], None),
        (["x 0 x", "x x 0"], None),
        (["a 0 2", "2 a 0"], ["A", 2]),
    ]:
        assert total(sl.models.cjs(alive=codes, recovery=recovery), study_of(histories)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("settings", "histories", "message"),
    [
        ({}, ["1 dead 0"], "a0000 is 'dead' in 2001, but the model has no dead recoveries"),
        ({}, ["1 2 0"], r"a0000 has the status '2' in 2001.*alive=\["),
        ({"recovery": "~ 1"}, ["1 died 0"], "status 'died'"),
        ({"alive": [1, 2]}, ["1 2 11"], "status '11'"),
        ({"tag_loss": "~ 1"}, ["1 1 0"], "needs a column 'tags'"),
        (
            {"recovery": "~ 1", "recovery_needs_effort": True},
            ["1 dead 0", "1 . 1"],
            "a year without effort.*recovery_needs_effort=False",
        ),
    ],
)
def test_what_would_be_misread_is_refused(settings, histories, message):
    with pytest.raises(sl.StudyError, match=message):
        sl.models.cjs(**settings).bind(study_of(histories))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"permanent": "mark == 'brand'"}, "need tag loss"),
        ({"tag_loss": "~ 1", "tags": 3}, "tags cannot be 3"),
        ({"tag_loss": "~ 1", "tags": "lr"}, "two different tags"),
        ({"intervals": [1, 0]}, "positive time"),
        ({"alive": [1, "Dead"]}, "live animals"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        sl.models.cjs(**settings)


def test_simulated_rates_are_recovered():
    model = sl.models.cjs(recovery="~ 1", intervals=[1, 0.5, 2, 1, 1])
    assert_recovers(model, design(500, 6, ["pup"]), RATES | {"recovery": 0.3}, widest=0.02)
