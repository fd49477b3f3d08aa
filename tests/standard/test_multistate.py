import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from standard.by_hand import assert_agrees, assert_recovers, design, every_history, study_of

import pyro_sealion as sl

SURVIVAL, DETECTION = {"a": 0.6, "b": 0.8, "c": 0.7}, {"a": 0.5, "b": 0.9, "c": 0.3}
MOVES = {"a": {"a": 0.5, "b": 0.3, "c": 0.2}, "b": {"a": 0.1, "b": 0.6, "c": 0.3}, "c": {"a": 0.2, "b": 0.1, "c": 0.7}}


def labelled(matrix):
    return {f"{state}->{to}": chance for state, row in matrix.items() for to, chance in row.items()}


PARAMS = {"survival": SURVIVAL, "detection": DETECTION, "transition": labelled(MOVES)}


def moving(moves):
    def step(t, state):
        if state not in SURVIVAL:
            return {"gone": 1}
        return {to: SURVIVAL[state] * chance for to, chance in moves(t)[state].items()} | {"fresh": 1 - SURVIVAL[state]}

    return step


def recording(detection=DETECTION, codes=None, recovery=0.0):
    def record(t, state):
        if state not in SURVIVAL:
            return {"dead": recovery, "0": 1 - recovery} if state == "fresh" else {"0": 1}
        given_seen = (codes or {}).get(state, {state: 1})
        return {code: detection[state] * chance for code, chance in given_seen.items()} | {"0": 1 - detection[state]}

    return record


def as_recorded(code):
    return {code: 1}


@settings(max_examples=5)
@given(st.lists(st.floats(0.05, 1), min_size=9, max_size=9))
def test_free_movement_with_recoveries(weights):
    rows = np.reshape(weights, (3, 3))
    moves = {state: dict(zip("abc", row / row.sum(), strict=True)) for state, row in zip("abc", rows, strict=True)}
    assert_agrees(
        sl.models.multistate(list("abc"), recovery=0.25),
        PARAMS | {"transition": labelled(moves)},
        every_history("abc", ["0", "dead", *"abc"], 4),
        as_recorded,
        moving(lambda t: moves),
        recording(recovery=0.25),
    )


def test_the_free_moves_share_what_is_left_in_proportion_to_their_odds():
    model = sl.models.multistate(
        list("abc"),
        transition={"classes": {"to_c": "to == 'c'", "other": "True"}, "fixed": {"c->b": 0.25}},
        forbidden=["b->a", "state == 'a' and to == 'a' and age >= 1"],
    )

    def moves(t):
        a = {"a": 1 / 3.5, "b": 2 / 3.5, "c": 0.5 / 3.5} if t == 0 else {"b": 2 / 2.5, "c": 0.5 / 2.5}
        return {"a": a, "b": {"b": 1 / 1.5, "c": 0.5 / 1.5}, "c": {"b": 0.25, "c": 0.75 / 3, "a": 0.75 * 2 / 3}}

    params = {"survival": SURVIVAL, "detection": DETECTION, "transition_odds": [0.5, 2.0]}
    assert_agrees(model, params, every_history("abc", "0abc", 4), as_recorded, moving(moves), recording())
    assert model.bind(study_of(["a b c 0"])).quantities["transition"].labels == (
        *("a->a age=0", "a->b age=0", "a->c age=0", "a->b age=1|2", "a->c age=1|2"),
        *("b->b", "b->c", "c->a", "c->c"),
    )


def test_where_nobody_stays_the_odds_are_against_the_first_move():
    bound = sl.models.multistate(list("abc"), forbidden=["state == to"]).bind(study_of(["a b c"]))
    assert bound.quantities["transition_odds"].labels == ("a, c", "b, c", "c, b")
    assert bound.values({"transition_odds": 3})["transition"].tolist() == pytest.approx([0.25, 0.75] * 3)


def test_uncertain_misread_and_unobservable_states():
    codes, first = {"a": {"a": 0.6, "b": 0.1, "u": 0.3}, "b": {"b": 0.8, "u": 0.2}}, {"a": 0.35, "b": 0.65}
    assert_agrees(
        sl.models.multistate(list("abc"), recorded_as={k: list(v) for k, v in codes.items()}, unobservable=["c"]),
        PARAMS | {"classification": labelled(codes), "first": first, "detection": {"a": 0.5, "b": 0.9}},
        every_history("abu", "0abu", 4),
        lambda code: {state: first[state] * codes[state].get(code, 0) for state in first},
        moving(lambda t: MOVES),
        recording(DETECTION | {"c": 0.0}, codes),
    )


def test_everybody_can_start_in_one_state_that_shares_its_code():
    assert_agrees(
        sl.models.multistate(list("abc"), recorded_as={"c": "a"}, first="a"),
        PARAMS,
        every_history(["pup", "a"], "0ab", 4),
        lambda code: {"a": 1},
        moving(lambda t: MOVES),
        recording(codes={"c": {"a": 1}}),
    )


def test_a_formula_can_read_a_covariate_of_the_move():
    model = sl.models.multistate([1, 2], 0.8, 0.6, "~ state + wind")
    covariates = pd.DataFrame({"year": range(2000, 2006), "wind": [-1, 0.5, 2, -2, 0, 1]})
    study = design(1500, 6, ["1", "2"]).replace(covariates=covariates)
    truth = {}
    for wind in covariates["wind"]:
        for state, other, intercept in [(1, 2, -1), (2, 1, 0)]:
            leaves = 1 / (1 + np.exp(-intercept - 0.5 * wind))
            truth |= {f"{state}->{other} wind={wind:g}": leaves, f"{state}->{state} wind={wind:g}": 1 - leaves}
    fit = sl.fit(model, sl.simulate(model, study, {"transition": truth}), method="mle", progress=False)
    found = fit.predict("transition", wind=[1.5]).set_index(["state", "to"])["estimate"]
    assert [found[1, 2], found[2, 1]] == pytest.approx(1 / (1 + np.exp([0.25, -0.75])), abs=0.03)
    assert found.groupby("state", observed=True).sum().tolist() == pytest.approx([1, 1])


def test_simulated_uncertain_states_are_recovered():
    model = sl.models.multistate(list("ab"), recorded_as={"a": ["a", "u"], "b": ["b", "u"]}, recovery="~ 1")
    params = {
        "survival": {"a": 0.6, "b": 0.8},
        "detection": {"a": 0.5, "b": 0.9},
        "recovery": 0.2,
        "transition": labelled({"a": {"a": 0.7, "b": 0.3}, "b": {"a": 0.2, "b": 0.8}}),
        "classification": labelled({"a": {"a": 0.6, "u": 0.4}, "b": {"b": 0.8, "u": 0.2}}),
        "first": {"a": 0.35, "b": 0.65},
    }
    assert_recovers(model, design(1000, 6, ["u"]), params, widest=0.05)


def test_a_population_is_fitted_to_the_census():
    model = sl.models.multistate(
        ["young", "adult"], 0.8, 0.6, first="young", forbidden=["adult->young"], population={"births": {"adult": 0.4}}
    )
    study = design(50, 6, ["pup"]).replace(census=pd.DataFrame({"year": range(2000, 2006), "count": 500}))
    bound = model.bind(study)
    params = {"transition": {"young->young": 0.5, "young->adult": 0.5}, "initial_pups": 500, "initial_departure": 0}
    pups = bound.values(params)["pups"]
    # From (young, adult) to (young, adult) with the year's pups among the young.
    growth = np.abs(np.linalg.eigvals([[0.4 + 0.4 * 0.4, 0.4 * 0.8], [0.4, 0.8]])).max()
    assert (pups[1:] / pups[:-1]).tolist() == pytest.approx([growth] * 5, rel=1e-3)
    assert "census" in bound.terms


def test_the_settings_survive_json():
    model = sl.models.multistate(
        [1, 2, 3], recorded_as={1: [1, 9]}, forbidden=["3->1"], unobservable=[3], tag_loss="~ 1"
    )
    recipe = json.loads(json.dumps(model.recipe))
    assert str(sl.models.build(recipe["name"], **recipe["settings"])) == str(model)


def test_chances_that_do_not_sum_to_one_are_refused():
    with pytest.raises(ValueError, match="a->a, a->b, a->c must sum to 1"):
        sl.log_likelihood(sl.models.multistate(list("abc")), study_of(["a b c"]), PARAMS | {"transition": 0.5})


@pytest.mark.parametrize(
    ("settings", "history", "message"),
    [
        ({}, "a d 0", "a0000 in 2001: the model does not know the status 'd'"),
        ({}, "pup a 0", "cannot be marked with the status 'pup'"),
        ({}, "a dead 0", "no dead recoveries"),
        ({"first": "a"}, "b a 0", "cannot be marked with the status 'b'"),
        ({"unobservable": ["c"]}, "a c 0", "does not know the status 'c'"),
        ({"forbidden": ["b->a"]}, "a b a", "a0000 in 2002 .* impossible"),
    ],
)
def test_what_would_be_misread_is_refused(settings, history, message):
    with pytest.raises(sl.StudyError, match=message):
        sl.models.multistate(list("abc"), **settings).bind(study_of([history]))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"states": ["a"]}, "at least two"),
        ({"states": ["a", "A"]}, "must differ"),
        ({"states": ["a", "dead"]}, "set recovery"),
        ({"forbidden": ["a->d"]}, "cannot be 'd'"),
        ({"forbidden": ["to == 'd'"]}, "to is never 'd'"),
        ({"forbidden": ["state == 'a'"]}, "sum to 0 where state = a"),
        ({"transition": {"fixed": {"a->b": 0.7, "a->c": 0.7}}}, r"sum to 1\.4"),
        ({"transition": 0.2}, "To set a probability"),
        ({"classification": "~ 1"}, "recorded_as"),
        ({"recovery": "~ state"}, "recovery cannot depend on the state"),
        ({"first": "d"}, "first cannot be 'd'"),
        ({"first": "b", "population": {"births": {"c": 0.5}}}, "List 'b' first"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        sl.models.multistate(**{"states": list("abc")} | settings).bind(study_of(["a b c"]))
