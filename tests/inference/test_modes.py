"""Several modes, and labels that could be swapped. The histories are simulated or invented."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import pyro_sealion as sl
from pyro_sealion.blocks import Choice, Convention, Detect, Formula, StartShares, Survive
from pyro_sealion.inference.optimisation import several_modes
from pyro_sealion.inference.results.rivals import described, rival_warnings

pytestmark = pytest.mark.filterwarnings("ignore::pyro_sealion.FitWarning")
SHORT = {"warmup": 200, "draws": 1000, "chains": 2, "workers": 1, "progress": False}


def study_of(histories):
    rows = [history for history, count in histories.items() for _ in range(count)]
    seen = [(i, 2000 + t, code) for i, row in enumerate(rows) for t, code in enumerate(row) if code != "0"]
    return sl.Study(sightings=pd.DataFrame(seen, columns=["id", "year", "status"]), simulated=True)


def alternate_years(staying, moving):
    """Seen mostly every other year, so that animals which stay look like those that move twice."""
    common = {"A0A0A": 40, "B0B0B": 40, "A0B0B": 14, "B0A0A": 6, "A0A0B": 10, "B0B0A": 10}
    return common | {"AA0A0": staying, "BB0B0": staying, "AB0B0": moving, "BA0A0": moving}


def moving(**settings):
    return sl.models.multistate(["A", "B"], survival=1.0, detection=0.5, **settings)


def on_a_grid(histories):
    """The two probabilities of moving, the log-likelihood, and the posterior, by brute force."""
    x, y = np.meshgrid(*[np.linspace(-9, 9, 901)] * 2, indexing="ij")
    leave, back, total = special.expit(x), special.expit(y), 0.0
    for history, count in histories.items():
        a, b = float(history[0] == "A"), float(history[0] == "B")
        for code in history[1:]:
            a, b = (a * (1 - leave) + b * back) * (code != "B"), (a * leave + b * (1 - back)) * (code != "A")
        total = total + count * np.log((a + b) / 2**4)
    return leave, total, special.softmax(total - (x**2 + y**2) / 18)


@pytest.mark.parametrize(("staying", "moved"), [(1, 5), (5, 1)])
def test_maximum_likelihood_finds_the_higher_of_two_modes(staying, moved):
    histories = alternate_years(staying, moved)
    leave, likelihood, _ = on_a_grid(histories)
    fit = sl.fit(moving(), study_of(histories), "mle", progress=False)
    assert fit.deviance == pytest.approx(-2 * likelihood.max(), abs=0.01)
    assert fit.summary().estimate["transition[A->B]"] == pytest.approx(leave.flat[likelihood.argmax()], abs=0.005)
    assert fit.diagnostics["warnings"] == []


def test_a_rival_optimum_is_reported_and_the_profile_knows_it(tmp_path):
    histories = alternate_years(3, 3)
    leave, likelihood, _ = on_a_grid(histories)
    sl.fit(moving(), study_of(histories), "mle", progress=False).save(tmp_path / "fit.nc")
    fit = sl.load(tmp_path / "fit.nc")
    best, rival = fit.diagnostics["modes"]
    gap = 2 * abs(likelihood[leave < 0.5].max() - likelihood[leave > 0.5].max())
    assert rival["excess"] == pytest.approx(gap, abs=0.01)
    assert all((best["estimates"][name] < 0.5) != (value < 0.5) for name, value in rival["estimates"].items())
    assert "Another optimum fits nearly as well" in fit.diagnostics["warnings"][0]
    other = leave[:, 0][(leave[:, 0] < 0.5) != (fit.summary().estimate["transition[A->B]"] < 0.5)]
    wanted = leave[:, 0][np.isin(leave[:, 0], other) & (likelihood.max(1) > likelihood.max() - 1.92)]
    interval = sl.profile(fit, "transition[A->B]", progress=False).table.iloc[0]
    assert interval["lower"] - 0.005 < wanted.min() < wanted.max() < interval["upper"] + 0.005


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "staying", "moved"), [("nuts", 3, 3), ("svi", 3, 3), ("nuts", 0, 1), ("nuts", 1, 5)]
)
def test_each_mode_has_its_share_of_the_draws(method, staying, moved):
    histories = alternate_years(staying, moved)
    leave, _, posterior = on_a_grid(histories)
    fit = sl.fit(moving(), study_of(histories), method, **SHORT)
    draws, share = fit.posterior["transition"].sel(transition_class="A->B").values, posterior[leave > 0.5].sum()
    assert (draws > 0.5).mean() == pytest.approx(share, abs=0.04)
    assert draws.mean() == pytest.approx((posterior * leave).sum(), abs=0.03)
    said = [warning for warning in fit.diagnostics["warnings"] if "2 modes, all in the draws" in warning]
    assert bool(said) == (0.01 < share < 0.99)
    if said and method == "nuts":
        assert fit.diagnostics["r_hat"] < 1.01


def test_a_mode_that_cannot_be_sampled_is_owned_up_to(monkeypatch):
    monkeypatch.setattr(several_modes, "MOST_FOLDED", 1)
    fit = sl.fit(moving(), study_of(alternate_years(3, 3)), **SHORT)
    assert [mode["sampled"] for mode in fit.diagnostics["modes"]] == [True, False]
    assert any("The draws leave out 1" in warning for warning in fit.diagnostics["warnings"])


def test_one_start_is_no_search():
    fit = sl.fit(moving(), study_of(alternate_years(3, 3)), "mle", starts=1, progress=False)
    assert len(fit.diagnostics["modes"]) == 1
    with pytest.raises(ValueError, match="starts must be"):
        sl.fit(moving(), fit.study, starts=0)


def lives(seed, survival, detection, moves, reading, animals=400, years=7):
    rng, rows, count = np.random.default_rng(seed), [], len(survival)
    for animal in range(animals):
        state = rng.integers(count)
        for year in range(first := animal % (years - 1), years):
            if year == first or rng.random() < detection[state]:
                rows.append((animal, 2000 + year, "ABC"[rng.choice(count, p=reading[state])]))
            if rng.random() > survival[state]:
                break
            state = rng.choice(count, p=moves[state])
    return sl.Study(sightings=pd.DataFrame(rows, columns=["id", "year", "status"]), simulated=True)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
def test_a_model_fits_no_worse_than_those_nested_in_it(seed):
    study = lives(seed, [0.9, 0.8], [0.15, 0.3], [[0.2, 0.8], [0.9, 0.1]], np.eye(2), animals=200)
    nested = [("~ 1", "~ 1"), ("~ state", None), ("~ state", "~ 0 + state:to:C(year)")]
    fits = [sl.fit(sl.models.multistate(["A", "B"], "~ 1", p, psi), study, "mle", progress=False) for p, psi in nested]
    assert (np.diff([fit.deviance for fit in fits]) < 1e-3).all()


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "listed"), [("mle", "AB"), ("mle", "BA"), ("map", "BA"), ("svi", "AB"), ("nuts", "BA")]
)
def test_states_that_are_misread_both_ways_keep_their_names(method, listed):
    study = lives(1, [0.6, 0.9], [0.7, 0.7], [[0.9, 0.1], [0.1, 0.9]], [[0.85, 0.15], [0.15, 0.85]])
    model = sl.models.multistate(["A", "B"], detection="~ 1", recorded_as=dict.fromkeys("AB", tuple(listed)))
    fit = sl.fit(model, study, method, **SHORT | {"draws": 300})
    assert fit.estimates["survival"] == pytest.approx([0.6, 0.9], abs=0.08)
    read = fit.posterior["classification"].to_series().unstack()
    assert (read["A->A"] > read["B->A"]).all()
    assert len(fit.diagnostics["modes"]) == 1
    assert "By convention, A is recorded as A, B is recorded as B" in repr(fit)


def test_three_misread_states_keep_their_names():
    reading, moves = 0.1 + 0.7 * np.eye(3), 0.05 + 0.85 * np.eye(3)
    study = lives(0, [0.6, 0.75, 0.95], [0.8] * 3, moves, reading, animals=900)
    model = sl.models.multistate(list("ABC"), detection="~ 1", recorded_as=dict.fromkeys("ABC", tuple("CAB")))
    estimates = sl.fit(model, study, "mle", progress=False).summary().estimate
    assert [estimates[f"classification[{s}->{s}]"] for s in "ABC"] == pytest.approx([0.8] * 3, abs=0.1)


@pytest.mark.parametrize(
    "settings",
    [
        {"first": "A"},
        {"forbidden": ["B->A"]},
        {"detection": {"formula": "~ 1", "fixed": {"state == 'B'": 0.9}}},
        {"survival": "~ I(state == 'A'):age"},
    ],
)
def test_states_that_the_model_tells_apart_have_no_convention(settings):
    misread = {"states": ["A", "B"], "recorded_as": dict.fromkeys("AB", ("A", "B"))}
    assert sl.models.multistate(**misread).conventions
    assert not sl.models.multistate(**misread, **settings).conventions


def test_births_tell_states_apart_unless_each_has_a_status_of_its_name():
    def conventions(codes):
        recorded_as = dict.fromkeys("AB", codes)
        return sl.models.multistate(["A", "B"], recorded_as=recorded_as, population={"births": {"B": 0.5}}).conventions

    assert conventions(("A", "B"))
    assert not conventions(("x", "y"))


def test_priors_that_differ_by_state_overrule_the_convention():
    study = lives(1, [0.6, 0.9], [0.7, 0.7], [[0.9, 0.1], [0.1, 0.9]], [[0.85, 0.15], [0.15, 0.85]])
    priors = {"survival": "Beta([45, 30], [5, 20])"}
    model = sl.models.multistate(["A", "B"], recorded_as=dict.fromkeys("AB", ("A", "B")), priors=priors)
    fit = sl.fit(model, study, "map", progress=False)
    assert fit.estimates["survival"] == pytest.approx([0.9, 0.6], abs=0.08)
    assert fit.diagnostics["notes"] == []


@pytest.mark.parametrize("order", [["x", "y"], ["y", "x"], None])
def test_hidden_classes_of_ones_own_follow_a_convention_or_are_warned_of(order):
    study = lives(2, [0.85, 0.85], [0.2, 0.85], np.eye(2), [[1, 0], [1, 0]], animals=900)
    detection = Formula("detection", "~ state")
    model = sl.Model(
        states=["x", "y"],
        start=StartShares(Choice("first", ["x", "y"]).chances),
        transition=Survive(0.85),
        observation=Detect(detection),
        conventions=[Convention.increasing(detection, "state", order)] if order else [],
    )
    fit = sl.fit(model, study, "mle", progress=False)
    if order is None:
        assert "its deviance is 0.00 higher" in fit.diagnostics["warnings"][0]
    else:
        assert [fit.summary().estimate[f"detection[{s}]"] for s in order] == pytest.approx([0.2, 0.85], abs=0.08)
        assert fit.diagnostics["warnings"] == []


def test_a_vague_prior_on_odds_does_not_pull_a_map_fit_to_its_spike_at_zero():
    """One move in 40, each way. The mode of the log odds x has 1 - 40 expit(x) = x / 9."""
    histories = pd.DataFrame({"ch": ["11", "12", "22", "21"], "freq": [39, 1, 39, 1]})
    model = sl.models.multistate([1, 2], survival=1.0, detection=1.0)
    fit = sl.fit(model, sl.Study.from_histories(histories), "map", progress=False)
    odds = fit.estimates["transition_odds"]
    assert 1 - 40 * odds / (1 + odds) == pytest.approx(np.log(odds) / 9, abs=1e-3)


@pytest.mark.parametrize(("other", "said"), [(0.691, "only parameters outside the summary"), (0.75, "0.75 (not 0.69)")])
def test_a_mode_is_described_only_by_what_differs_in_it(other, said):
    table = pd.DataFrame({"sd": 0.02, "kind": "probability", "listed": [True, False]}, ["detection", "weights[0]"])
    modes = [{"mass": mass, "sampled": True} for mass in (0.7, 0.3)]
    (warning,) = rival_warnings(described(modes, np.array([[0.69, 0.1], [other, 0.9]]), table))
    assert said in warning
