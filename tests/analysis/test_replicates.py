"""The checks' replicates, expected values and chances, against the engine and against brute force."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, strategies as st

import pyro_sealion as sl
from pyro_sealion._support.seeding import seeded
from pyro_sealion.analysis.predictive.discrepancies import p_value
from pyro_sealion.analysis.predictive.sightings import counted, expected_counts
from pyro_sealion.blocks import Record
from pyro_sealion.engine.simulation.ambiguous_codes import Codes
from pyro_sealion.engine.simulation.histories import AtValues, Simulator, known_fates
from pyro_sealion.study.bundled import bundled


def thinned(study, step):
    animals = study.animals.iloc[::step]
    return study.replace(animals=animals, sightings=study.sightings[study.sightings["id"].isin(animals["id"])])


def with_losses(seed):
    """Survival 0.8 and detection 0.6, and a fifth of recaptures are not released. Simulated by hand."""
    rng, years, marked = np.random.default_rng(seed), np.arange(2000, 2007), 2000 + np.arange(2400)[:, None] // 400
    seen = (years > marked) & (years < marked + rng.geometric(0.2, marked.shape)) & (rng.random((2400, 7)) < 0.6)
    removed = np.where(seen & (rng.random(seen.shape) < 0.2), years, 9000).min(1)
    who, when = np.nonzero((seen & (years <= removed[:, None])) | (years == marked))
    animals = pd.DataFrame({"id": range(2400), "removed": np.where(removed < 9000, removed, np.nan)})
    return sl.Study(pd.DataFrame({"id": who, "year": years[when]}), animals)


def recoveries():
    animals = pd.DataFrame({"id": range(400), "marked": 2000 + np.arange(400) % 4, "mass": np.linspace(-1, 1, 400)})
    effort = pd.DataFrame({"year": [2003, 2006], "effort": [0, 1]})
    animals["removed"] = np.where(np.arange(400) % 7, np.nan, 2004)
    design = sl.Study(animals=animals, sightings=animals[["id"]].assign(year=animals["marked"]), effort=effort)
    model = sl.models.cjs(survival="~ mass", recovery="~ 1", tag_loss="~ 1")
    return model, sl.simulate(model, design, {"survival_coef": 1.0, "detection": 0.6, "recovery": 0.4, "tag_loss": 0.2})


def losses():
    return sl.models.cjs(), with_losses(0)


CASES = {
    "phantoms": lambda: (sl.models.edwards_roberts("base"), thinned(sl.datasets.auckland(), 8)),
    "days seen": lambda: (sl.models.mackenzie(), thinned(sl.read_study(bundled("data") / "mackenzie"), 5)),
    "behaviour": lambda: (
        sl.models.gilbert_chilvers(),
        thinned(sl.read_study(bundled("data") / "gilbert_chilvers"), 5),
    ),
    "tags": lambda: (sl.models.roberts(run=11), thinned(sl.datasets.sandy_bay_tags(), 6)),
    "recoveries": recoveries,
    "losses": losses,
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    model, study = CASES[request.param]()
    bound = model.bind(study)
    return bound, AtValues(Simulator(bound, []), bound.setup.starting_values())


def test_the_deviance_is_the_engines_without_the_phantoms(case):
    bound, at = case
    kept = ~known_fates(bound.model, bound.setup.study)
    wanted = -2 * float(bound.animal_log_likelihood(at.values)[torch.tensor(kept)].sum())
    assert at.leave_one_out(at.of.observed)[0] == pytest.approx(wanted, rel=1e-10)


def test_a_replicate_has_the_deviance_that_the_engine_gives_it(case):
    bound, at = case
    with seeded(1):
        sample = at.draw()
    study, cells = bound.setup.study, at.of.cells.take(sample.resightings.at)
    drawn = pd.DataFrame({"id": study.animals["id"].to_numpy()[cells.animal], "year": cells.year, "status": "unknown"})
    followed = study.sightings["id"].isin(study.animals["id"][at.of.animals])
    later = study.sightings["year"] > study.sightings["id"].map(study.animals.set_index("id")["marked"])
    sightings = pd.concat([study.sightings[~(followed & later)], drawn.assign(**sample.resightings.columns)])
    animals = bound.study.animals
    animals.loc[at.of.animals, "removed"] = sample.last
    again = bound.model.bind(bound.study.replace(sightings=sightings, animals=animals, simulated=True))
    each = again.animal_log_likelihood(again.values(at.values.known))
    assert at.leave_one_out(sample)[0] == pytest.approx(-2 * float(each[at.of.animals].sum()), rel=1e-10)


def test_replicates_average_to_the_expected_sightings(case):
    _, at = case
    with seeded(0):
        totals = np.array([counted(at.of, at.draw()).sum(0) for _ in range(60)])
    wanted = expected_counts(at).sum(0)
    assert wanted.sum() > 100
    assert (np.abs(totals.mean(0) - wanted) <= 4 * np.maximum(totals.std(0), wanted**0.5) / 60**0.5 + 1e-6).all()


def test_losses_on_capture_are_drawn_anew_at_sightings_and_do_not_fail_a_right_model():
    model, study = losses()
    drawn = sl.simulate(model, study, {"survival": 0.8, "detection": 0.6})
    lost = drawn.animals.query("removed < 2006")
    assert lost["removed"].tolist() == drawn.sightings.groupby("id")["year"].max()[lost["id"]].tolist()
    assert len(lost) == pytest.approx((study.animals["removed"] < 2006).sum(), rel=0.15)
    assert (lost["removed"] == study.animals["removed"][lost.index]).sum() < 0.2 * len(lost)
    check = sl.predictive_check(sl.fit(model, study, "mle", progress=False), 100, progress=False)
    assert (check.table["verdict"] != "does not fit").all(), check


def test_follow_up_that_ends_by_design_is_kept():
    model, study = recoveries()
    params = {"survival_coef": 1.0, "detection": 0.6, "recovery": 0.4, "tag_loss": 0.2}
    assert sl.simulate(model, study, params, 1).animals.equals(study.animals)


def test_a_loss_is_kept_where_a_covariate_ends_with_it():
    study = with_losses(0)
    years = study.animals.merge(pd.DataFrame({"year": range(2000, 2007)}), "cross")
    years = years[~(years["year"] > years["removed"]).fillna(False)][["id", "year"]]
    study = study.replace(animal_years=years.assign(mass=years["year"] % 2))
    drawn = sl.simulate(sl.models.cjs("~ mass"), study, {"survival_coef": 1.0, "detection": 0.6})
    assert drawn.animals.equals(study.animals)


@pytest.mark.parametrize(("counted_in_fit", "size"), [(True, 400), (False, 280)])
def test_survivors_are_binomial_in_a_cohort_with_phantoms(counted_in_fit, size):
    animals = pd.DataFrame({"id": range(400), "cohort": 2000, "mark": ["phantom"] * 120 + ["tag"] * 280})
    effort = pd.DataFrame({"year": [2001], "effort": 1})
    model = sl.models.roberts("III", survival=0.5, detection=1.0, phantoms=counted_in_fit)
    bound = model.bind(sl.Study(pd.DataFrame(columns=["id", "year", "status"]), animals, effort=effort))
    at = AtValues(Simulator(bound, []), bound.values({}))
    with seeded(0):
        survivors = np.array([len(at.draw().resightings.at) for _ in range(600)])
    assert next(at.expectations()).seen.sum() == pytest.approx(size / 2)
    assert survivors.mean() == pytest.approx(size / 2, abs=1.5)
    assert survivors.var() == pytest.approx(size / 4, rel=0.2)


def test_simulated_studies_hold_ambiguous_codes_as_often_as_their_design():
    model, study = (
        sl.models.roberts("I", survival=0.8, detection=0.6, pupping=0.5, first_pupping=0.2),
        thinned(sl.datasets.sandy_bay(), 2),
    )
    seen = study.sightings
    study = study.replace(sightings=seen.assign(status=seen["status"].mask(seen["year"] == 2008, "unknown")))
    drawn = sl.simulate(model, study, {"odds_multiplier": 1.0}).sightings
    vague = (drawn["status"] == "unknown").groupby(drawn["year"]).mean()
    assert vague[2008] > 0.9
    assert vague.drop(2008).max() < 0.05


def test_a_large_study_is_drawn_in_parts(monkeypatch):
    monkeypatch.setattr("pyro_sealion.engine.simulation.simulate._ANIMALS_AT_A_TIME", 500)
    model, study = losses()
    drawn = sl.simulate(model, study, {"survival": 0.8, "detection": 0.6})
    assert drawn.sightings["id"].nunique() == 2400
    assert len(drawn.sightings) == pytest.approx(len(study.sightings), rel=0.04)


def test_expected_sightings_and_each_years_chance_match_sums_over_every_history():
    histories = list(product([0, 1], repeat=4))
    wide = pd.DataFrame(
        [(n, 1, *each) for n, each in enumerate(histories)], columns=["id", *map(str, range(2000, 2005))]
    )
    bound = sl.models.cjs().bind(sl.Study.from_histories(wide))
    at = AtValues(Simulator(bound, []), bound.values({"survival": 0.8, "detection": 0.3}))
    assert expected_counts(at).ravel() == pytest.approx(16 * 0.3 * 0.8 ** np.arange(1, 5))

    def chance(history):
        return sum(
            0.8**lived * (0.2 if lived < 4 else 1) * np.prod([0.3 if seen else 0.7 for seen in history[:lived]])
            for lived in range(5)
            if not any(history[lived:])
        )

    def given_years(history, year, years):
        alike = [other for other in histories if all(other[t] == history[t] for t in years)]
        return sum(chance(other) for other in alike if other[year] == history[year]) / sum(map(chance, alike))

    ids, found = bound.study.animals["id"].astype(int), at.leave_one_out(at.of.observed)[1]
    for animal, year, ours in zip(at.of.cells.animal, at.of.cells.year - 2001, found, strict=True):
        history, sets = histories[ids[animal]], [range(year), {0, 1, 2, 3} - {year}]
        assert ours == pytest.approx(min(given_years(history, year, years) for years in sets))


@given(st.lists(st.tuples(st.sampled_from(["a", "b", "c", "ab", "bc", None]), st.integers(0, 1)), max_size=30))
def test_vague_codes_stand_only_for_what_they_can_mean(rows):
    codes = Codes(Record("x", {level: {level: 1.0} for level in "abc"}, composite={"ab": "ab", "bc": "bc"}))
    values, strata = np.array([row[0] for row in rows], object), np.array([row[1] for row in rows], int)
    chances = codes.blurring(values, strata, 3)
    assert chances.sum(-1) == pytest.approx(1)
    for number, code in enumerate("abc"):
        impossible = [label == "dead" or (isinstance(label, str) and code not in label) for label in codes.labels]
        assert not chances[:, number, impossible].any()


def test_vague_codes_are_written_as_often_as_in_their_stratum():
    codes = Codes(Record("x", {level: {level: 1.0} for level in "abc"}, composite={"ab": "ab"}))
    values = np.array([*"aaaaaabbcccc", "ab", "ab", *"abc", None], object)
    chances = codes.blurring(values, np.repeat([0, 1], [14, 4]), 2)
    assert chances[0, :3, -1] == pytest.approx([0.2, 0.2, 0], abs=1e-6)
    assert chances[1, :3, -2] == pytest.approx([0.25] * 3, abs=1e-6)


def test_a_p_value_counts_ties_half_and_is_never_zero():
    assert p_value(np.full(4, 2.0), np.array([1.0, 2.0, 3.0, 4.0])) == pytest.approx(3 / 5)
    assert p_value(np.full(99, 2.0), np.zeros(99)) == pytest.approx(0.005)
