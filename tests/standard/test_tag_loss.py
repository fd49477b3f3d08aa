from itertools import product

import numpy as np
import pytest
from standard.by_hand import assert_agrees, assert_recovers, design, every_history, study_of

import pyro_sealion as sl

RATES = {"survival": 0.8, "detection": 0.6}
PAIRS = ["++", "+-", "-+", "--"]
BY_TAG = {"classes": {"left": "tag == 'left'", "right": "tag == 'right'"}}


def losing(losses, dependence, years=1):
    """A log-linear model: each tag lost adds its log odds, and ending with none adds the log dependence."""
    odds = [1 / (1 - loss) ** years - 1 for loss in losses]

    def step(t, state):
        if state not in PAIRS:
            return {"gone": 1}
        weights = {}
        for after in PAIRS:
            if "-+" not in map("".join, zip(state, after, strict=True)):
                lost = [o for o, a, b in zip(odds, state, after, strict=True) if a != b]
                weights[after] = np.prod(lost) * (dependence if lost and after == "--" else 1)
        follow_up = 0.8**years
        return {k: follow_up * w / sum(weights.values()) for k, w in weights.items()} | {f"dead {state}": 1 - follow_up}

    return step


def seeing(code_of, permanent, recovery=0.0):
    def record(t, state):
        if state == "gone" or (state.endswith("--") and not permanent):
            return {"0": 1}
        return {code_of(state): 0.6, "0": 0.4} if state in PAIRS else {"dead": recovery, "0": 1 - recovery}

    return record


@pytest.mark.parametrize(("permanent", "dependence", "years"), [(True, 4.0, 1), (False, 4.0, 1), (False, None, 2)])
def test_named_tags_with_recoveries(permanent, dependence, years):
    model = sl.models.cjs(
        tag_loss=BY_TAG,
        tags=["left", "right"],
        tag_dependence=dependence,
        permanent="mark == 'brand'",
        recovery=0.3,
        intervals=[years] * 3,
    )
    assert_agrees(
        model,
        RATES | {"tag_loss": [0.1, 0.25]},
        every_history(["++", "-+"], ["0", "dead", *PAIRS], 4),
        lambda code: {code: 1},
        losing([0.1, 0.25], dependence or 1, years),
        seeing(str, permanent, 0.3),
        mark=["brand" if permanent else "tag"],
    )


@pytest.mark.parametrize("dependence", [None, 0.3])
def test_counted_tags(dependence):
    assert_agrees(
        sl.models.cjs(tag_loss="~ 1", tag_dependence=dependence),
        RATES | {"tag_loss": 0.2},
        every_history(["two", "one"], ["0", "two", "one"], 4),
        lambda code: {"++" if code == "two" else "+-": 1},
        losing([0.2, 0.2], dependence or 1),
        seeing(lambda state: "two" if state == "++" else "one", permanent=False),
        codes={"two": {"status": "1", "tags": 2}, "one": {"status": "1", "tags": 1}},
    )


def test_a_tag_that_was_not_observed_may_be_either():
    model = sl.models.multistate(["s", "a"], 0.8, 0.6, tag_loss=BY_TAG, tags=["left", "right"])
    params = {"tag_loss": [0.1, 0.25], "transition": {"s->s": 0.7, "s->a": 0.3, "a->s": 0.5, "a->a": 0.5}}
    bound = model.bind(study_of(["S++ A+u", "S++ Au-", "S++ Suu"]))
    found = bound.animal_log_likelihood(bound.values(params)).exp() / (0.8 * 0.6)
    assert found.tolist() == pytest.approx([0.3 * 0.9, 0.3 * 0.9 * 0.25, 0.7 * (1 - 0.1 * 0.25)])


@pytest.mark.parametrize("history", ["++ +- ++", "++ 0 --"])
def test_a_tag_that_returns_or_an_animal_known_without_marks_is_refused(history):
    with pytest.raises(sl.StudyError, match=r"a0000 in 2002 .* impossible"):
        sl.models.cjs(tag_loss="~ 1", tags=["left", "right"]).bind(study_of([history]))


def test_simulated_tag_loss_is_recovered_beside_movement():
    model = sl.models.multistate([1, 2], "~ 1", "~ 1", tag_loss="~ 1", tag_dependence="~ 1", permanent="branded == 1")
    moves = dict(zip(map("->".join, product("12", "12")), [0.7, 0.3, 0.1, 0.9], strict=True))
    params = RATES | {"tag_loss": 0.15, "tag_dependence": 3.0, "transition": moves}
    assert_recovers(model, design(400, 6, ["1", "2"], branded=[0, 1]), params, widest=0.03)
