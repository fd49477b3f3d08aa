"""Robust designs whose animals differ for life, against sums and a simulator written here. All data are simulated."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit, roots_hermitenorm

import pyro_sealion as sl
from pyro_sealion.blocks import AbundanceBySession, Constant, Formula, Surveys, Survive
from pyro_sealion.models import robust_design

ENTRIES = np.array([12_000, 2_000, 5_000])
NODES, WEIGHTS = roots_hermitenorm(40)


def columns(sessions, surveys):
    return [f"{2001 + session}_{survey + 1}" for session in range(sessions) for survey in range(surveys)]


def expected_study(shares, detection, survival):
    """Each history of 3 sessions of 3 surveys as often as it is expected, and the numbers present."""
    histories = np.array(list(product([0, 1], repeat=9))[1:])
    caught, often, present = histories.reshape(-1, 3, 3).sum(2), np.zeros(len(histories)), np.zeros(3)
    for (share, p, s), first, last in product(np.broadcast(shares, detection, survival), range(3), range(3)):
        there = (first <= np.arange(3)) & (np.arange(3) <= last)
        animals = ENTRIES[first] * share * s ** (last - first) * (1 - s * (last < 2)) * there.any()
        often += animals * np.where(there, p**caught * (1 - p) ** (3 - caught), caught == 0).prod(1)
        present += animals * there
    wide = pd.DataFrame(histories, columns=columns(3, 3)).assign(freq=np.diff(often.cumsum().round(), prepend=0))
    return sl.Study.from_histories(wide[wide["freq"] > 0], simulated=True), present


def field(seed, size=600, sessions=5, entering=0.15, classes=False, away=0.0, loss=0.0, slope=0.0):
    """A whole population, marked or not, over sessions of 4 surveys; and the number present in each."""
    rng = np.random.default_rng(seed)
    entry = np.r_[np.zeros(size, int), np.repeat(range(1, sessions), int(entering * size))]
    weight = rng.normal(size=len(entry)).round(1)
    p = expit(-1 + rng.normal(size=len(entry)) + slope * weight)
    p = np.where(rng.random(len(entry)) < 0.6, 0.15, 0.6) if classes else p
    alive, lost, caught, present = np.zeros(len(entry), bool), np.zeros(len(entry), bool), [], []
    for session in range(sessions):
        alive = (alive & ~lost & (rng.random(len(p)) < 0.85)) | (entry == session)
        here = alive & (rng.random(len(p)) >= away)
        present.append(here.sum())
        caught += [here & (rng.random(len(p)) < p) for _ in range(4)]
        lost |= np.any(caught[-4:], 0) & (rng.random(len(p)) < loss)
    wide = pd.DataFrame(np.transpose(caught).astype(int), columns=columns(sessions, 4))
    wide = wide.assign(freq=np.where(lost, -1, 1), weight=weight)
    return sl.Study.from_histories(wide[np.any(caught, 0)], simulated=True), np.array(present)


def fitted(model, study):
    return sl.fit(model, study, "mle", draws=50, progress=False)


@pytest.mark.parametrize("likelihood", ["full", "huggins"])
def test_individual_effects_are_recovered_from_expected_counts(likelihood):
    study, present = expected_study(WEIGHTS / WEIGHTS.sum(), expit(logit(0.3) + 1.2 * NODES), 0.8)
    fit = fitted(robust_design(detection="~ (1 | id)", emigration="none", likelihood=likelihood), study)
    found = [fit.estimates[name] for name in ("survival", "detection", "detection_id_sd")]
    assert found == pytest.approx([0.8, 0.3, 1.2], rel=0.005)
    assert sl.abundance(fit)["estimate"].to_numpy() == pytest.approx(present, rel=0.005)
    assert not fit.diagnostics["warnings"]


def test_lasting_classes_are_recovered_though_the_shy_also_live_longer():
    study, present = expected_study([0.6, 0.4], [0.2, 0.7], [0.9, 0.5])
    fit = fitted(robust_design("~ mixture", emigration="none", mixture=2, classes="lasting"), study)
    found = np.concatenate([fit.estimates[name] for name in ("mixture_share", "detection", "survival")])
    assert found == pytest.approx([0.6, 0.4, 0.2, 0.7, 0.9, 0.5], rel=0.01)
    assert sl.abundance(fit)["estimate"].to_numpy() == pytest.approx(present, rel=0.01)


def test_a_model_of_ones_own_has_the_same_lasting_classes():
    study = field(0, size=100, classes=True)[0]
    params = {"survival": 0.8, "detection": [0.2, 0.6], "mixture_share": [0.5, 0.5]}
    own = sl.Model(
        transition=Survive(Constant("survival")),
        observation=Surveys(Formula("detection", "~ mixture")),
        terms=[AbundanceBySession(likelihood="huggins")],
        mixture=2,
    )
    lasting, redrawn = (
        sl.log_likelihood(robust_design("~ 1", None, "none", "huggins", mixture=2, classes=each), study, params)
        for each in ("lasting", "redrawn")
    )
    assert sl.log_likelihood(own, study, params) == pytest.approx(lasting)
    assert lasting["histories"] > redrawn["histories"] + 10


def test_with_no_spread_the_likelihood_is_that_of_animals_alike():
    study, params = field(1, size=100, away=0.2)[0], {"survival": 0.8, "detection": 0.3, "emigration": 0.2}
    params |= {"never_seen": 20}
    alike = sl.log_likelihood(robust_design(emigration="random"), study, params)
    model = robust_design(detection="~ (1 | id)", emigration="random")
    assert sl.log_likelihood(model, study, params | {"detection_id_sd": 1e-8}) == pytest.approx(alike)


def test_some_of_the_animals_are_scored_as_they_were_among_all():
    study = field(2, size=100)[0]
    bound = robust_design(detection="~ (1 | id)", emigration="none", likelihood="huggins").bind(study)
    values, chosen = bound.values({"survival": 0.8, "detection": 0.3, "detection_id_sd": 1}), study.animals["id"][::3]
    tables = {name: each[each["id"].isin(chosen)] if "id" in each else each for name, each in study.tables.items()}
    among_all = bound.animal_log_likelihood(values)[::3]
    assert bound.for_study(sl.Study(**tables)).animal_log_likelihood(values).numpy() == pytest.approx(among_all.numpy())


@pytest.mark.parametrize(
    ("settings", "params", "truth"),
    [
        (
            {"detection": "~ (1 | id)"},
            {"detection": 0.3, "detection_id_sd": 1.2},
            (WEIGHTS / WEIGHTS.sum(), expit(logit(0.3) + 1.2 * NODES)),
        ),
        (
            {"mixture": 2, "classes": "lasting"},
            {"detection": [0.15, 0.7], "mixture_share": [0.6, 0.4]},
            ([0.6, 0.4], [0.15, 0.7]),
        ),
    ],
    ids=["effects", "classes"],
)
@pytest.mark.long
def test_a_simulation_makes_the_late_captured_as_shy_as_they_are(settings, params, truth):
    study = expected_study(*truth, 0.8)[0]
    model = robust_design(emigration="none", likelihood="huggins", **settings)

    def captures(each):
        sightings = each.sightings.merge(each.animals[["id", "marked"]])
        by_animal = sightings["survey_history"].str.count("1").groupby([sightings["marked"], sightings["id"]]).sum()
        return by_animal.groupby("marked").agg(["mean", "sem"])

    wanted, drawn = captures(study), captures(sl.simulate(model, study, params | {"survival": 0.8}))
    assert ((drawn["mean"] - wanted["mean"]).abs() < 3 * drawn["sem"]).all()


def test_rates_that_count_from_marking_are_lent_to_the_unmarked_with_a_note():
    model = robust_design("~ bins(time_since_marking, [0, 1])", "~ (1 | id)", "none")
    assert "unmarked_rates" in [note.code for note in model.bind(field(3, size=60)[0]).notes]


EFFECTS = {"detection": "~ (1 | id)", "emigration": "none"}
SCENARIOS = {
    "effects": (EFFECTS, {}),
    "no entries": (EFFECTS | {"likelihood": "huggins"}, {"entering": 0}),
    "away and lost": (EFFECTS | {"emigration": "random"}, {"away": 0.25, "loss": 0.15}),
    "classes": ({"mixture": 2, "classes": "lasting", "emigration": "none"}, {"classes": True}),
    "covariate": (EFFECTS | {"detection": "~ weight + (1 | id)", "likelihood": "huggins"}, {"slope": 0.6}),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pyro_sealion.FitWarning")
@pytest.mark.parametrize(("name", "studies"), list(zip(SCENARIOS, [40, 20, 20, 40, 10], strict=True)))
def test_abundance_is_unbiased_and_its_intervals_cover(name, studies):
    (settings, population), errors, covered = SCENARIOS[name], [], []
    for seed in range(studies):
        study, present = field(seed, **population)
        numbers = sl.abundance(fitted(robust_design(**settings), study))
        errors.append((numbers["estimate"] / present).mean() - 1)
        covered.append(((numbers["lower"] <= present) & (present <= numbers["upper"])).mean())
    error = np.std(errors) / np.sqrt(studies)
    print(f"{name}: bias {np.mean(errors):.3f} ± {error:.3f}, coverage {np.mean(covered):.3f}")
    assert abs(np.mean(errors)) < 0.01 + 2.5 * error
    assert np.mean(covered) > 0.85
