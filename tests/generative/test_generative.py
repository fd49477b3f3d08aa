"""Random combinations of all the features: each true model must give the right answers, and seldom warn."""

import numpy as np
import pytest
from generative.colony import FEATURES, Colony
from generative.trial import Trial, model_of, run

QUICK = (2, 6, 40, 61, 72)  # 72 is a MAP fit that a vague prior once pulled to a boundary
MANY = range(300)


@pytest.mark.parametrize("seed", QUICK)
def test_a_random_colony_gives_the_right_answers(seed):
    trial = run(seed)
    assert trial == Trial(seed, trial.method, trial.features, scores=trial.scores)


def test_a_model_that_ignores_tag_loss_is_caught():
    seed = next(seed for seed in MANY if Colony.draw(seed).features == {"tag loss"})
    colony = Colony.draw(seed)
    colony.features = set()
    errors = " ".join(run(seed, model_of(colony), "mle").quietly_wrong)
    assert "survival misses the truth" in errors
    assert "the truth's deviance" in errors


def pooled_faults(trials):
    """What shows only over many cases: intervals of the wrong width, and a small bias that goes with a feature."""
    covered = np.mean([np.mean(np.abs(np.concatenate([*trial.scores.values()])) < 1.96) for trial in trials])
    faults = [] if 0.925 < covered < 0.975 else [f"95% intervals cover {covered:.3f}"]
    for feature in {"any", *FEATURES, *(trial.method for trial in trials)}:
        having = [trial for trial in trials if feature in ("any", trial.method, *trial.features)]
        for rate in {rate for trial in having for rate in trial.scores}:
            means = [np.mean(trial.scores[rate]) for trial in having if trial.scores.get(rate)]
            # A quarter of an SD allows for the bias of a finite sample. A case's mean score has an SD of at most 1.
            if means and abs(np.mean(means)) > 0.25 + 4 / np.sqrt(len(means)):
                faults.append(f"with {feature}, {rate} is off by {np.mean(means):.2f} SDs on average")
    return faults


@pytest.mark.parametrize(
    ("shift", "scale", "fault"), [(0, 1, None), (0, 1.25, "cover"), (0, 0.8, "cover"), (0.6, 0.85, "off by")]
)
def test_the_pooled_criteria_catch_a_wrong_width_or_a_bias(shift, scale, fault):
    scores = np.random.default_rng(0).normal(shift, scale, (len(MANY), 5))
    faults = pooled_faults([Trial(0, "mle", [], scores={"survival": list(each)}) for each in scores])
    assert any(fault in each for each in faults) if fault else not faults


@pytest.mark.slow
def test_300_random_colonies_give_no_wrong_answer_quietly_and_seldom_warn():
    trials = [run(seed) for seed in MANY]
    warned = np.mean([bool(trial.warnings or trial.misfits) for trial in trials])
    print(f"{len(trials)} cases; {warned:.1%} warn or fail a check")
    assert {trial.seed: trial.quietly_wrong for trial in trials if trial.quietly_wrong} == {}
    assert pooled_faults(trials) == []
    assert np.mean([bool(trial.warnings) for trial in trials]) < 0.1
    assert np.mean([bool(trial.misfits) for trial in trials]) < 0.1
