"""Each family with the methods, simulation, checks, ranking, saving, configs and the report. The data are simulated."""

import time

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from scipy.special import expit

import pyro_sealion as sl
from pyro_sealion.cli import main
from pyro_sealion.models import cjs, closed, dead_recovery, known_fate, popan, pradel, robust_design

pytestmark = pytest.mark.filterwarnings("ignore::pyro_sealion.FitWarning")
slow = pytest.mark.slow


def marked(count, columns, step=1):
    """A design in which each animal is caught once, in turn at each of the columns `step` apart."""
    wide = np.zeros((count, len(columns)), int)
    wide[np.arange(count), np.arange(count) * step % len(columns)] = 1
    traits = {"sex": np.repeat(["f", "m"], count // 2), "mass": np.random.default_rng(0).normal(size=count).round(2)}
    return sl.Study.from_histories(pd.DataFrame(wide, columns=columns).assign(**traits))


OCCASIONS, SESSIONS = list("12345"), [f"{year}_{day}" for year in range(2001, 2006) for day in (1, 2, 3)]
PAIRS = [f"{kind}{number}" for number in range(1, 6) for kind in "LD"]
OPEN = {"survival": 0.75, "detection": 0.5}


def tracked():
    return sl.Study.from_histories(pd.DataFrame([[1, 0] * 5, [0, 0, 1, 0] * 2 + [1, 0]] * 100, columns=PAIRS))


FAMILIES = {
    "closed": (
        closed(recapture="~ 1"),
        lambda: marked(50, OCCASIONS),
        {"detection": 0.35, "recapture": 0.6, "abundance": 300},
    ),
    "huggins": (
        closed("~ mass", likelihood="huggins"),
        lambda: marked(300, OCCASIONS),
        {"detection_coef": [-0.8, 0.6]},
    ),
    "mixture": (
        closed(mixture=2),
        lambda: marked(50, list("123456789")),
        {"detection": [0.2, 0.7], "mixture_share": [0.6, 0.4], "abundance": 400},
    ),
    "effects": (
        closed("~ (1 | id)"),
        lambda: marked(50, list("123456789")),
        {"detection_coef": -0.5, "detection_id_sd": 1.0, "abundance": 300},
    ),
    "popan": (
        popan(entry="~ 1", by="sex"),
        lambda: marked(50, OCCASIONS),
        OPEN | {"entry_odds": 0.4, "superpopulation": [300, 200]},
    ),
    "pradel": (pradel(), lambda: marked(400, OCCASIONS), OPEN | {"growth": 1.1}),
    "robust": (robust_design(emigration="random"), lambda: marked(300, SESSIONS), OPEN | {"emigration": 0.3}),
    "robust_huggins": (
        robust_design(detection="~ mass", likelihood="huggins"),
        lambda: marked(400, SESSIONS),
        {"survival": 0.8, "detection_coef": [0, 0.5], "emigration": [0.2, 0.5]},
    ),
    "known_fate": (known_fate(), tracked, {"survival": 0.8}),
    "brownie": (dead_recovery(form="brownie"), lambda: marked(2000, PAIRS, 2), {"survival": 0.6, "recovery": 0.15}),
    "burnham": (
        cjs(recovery="~ 1", fidelity="~ 1"),
        lambda: marked(800, PAIRS, 2),
        OPEN | {"recovery": 0.4, "fidelity": 0.8},
    ),
}
QUICK = ("closed", "popan", "robust", "known_fate")


def simulated(name, seed=0):
    model, design, truth = FAMILIES[name]
    return model, sl.simulate(model, design(), truth, seed), truth


def errors(fit, truth):
    """In SDs. The size of a population is skewed, and is judged by the logarithm of the number never seen."""
    table, scores = fit.summary(), []
    for name, true in truth.items():
        rows, seen = table[table.index.str.split("[").str[0] == name], fit.bound.quantities[name].floor
        never = rows["estimate"] - (0 if seen is None else seen)
        scores += list((never - true if seen is None else never * np.log(never / (true - seen))) / rows["sd"])
    return np.array(scores)


@pytest.fixture(scope="module", params=[pytest.param(name, marks=[slow] * (name not in QUICK)) for name in FAMILIES])
def fitted(request):
    model, study, truth = simulated(request.param)
    return sl.fit(model, study, "mle", progress=False), truth


def test_a_fit_recovers_the_truth_and_passes_its_checks(fitted):
    fit, truth = fitted
    assert (np.abs(errors(fit, truth)) < 3.3).all(), fit
    check = sl.predictive_check(fit, 60, progress=False)
    assert (check.table["verdict"] != "does not fit").all(), check
    assert np.nanmax(np.abs(fit.states().sum("state", skipna=False) - 1)) < 1e-9


def test_a_saved_fit_is_the_same(fitted, tmp_path):
    fit = fitted[0]
    fit.save(tmp_path / "fit.nc")
    again = sl.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(again.summary(), fit.summary())
    if fit.model.abundance:
        numbers = sl.abundance(again)
        assert numbers.equals(sl.abundance(fit))
        assert (numbers["seen"] <= numbers["lower"]).all()
        assert (numbers["lower"] < numbers["upper"]).all()


@slow
def test_the_report_is_whole(fitted, tmp_path, recwarn):
    page = sl.report(fitted[0], tmp_path / "report.html", replicates=10, progress=False).read_text()
    assert not [str(each.message) for each in recwarn if "incomplete" in str(each.message)]
    assert ("animals (95% interval" in page) == bool(fitted[0].model.abundance)
    plt.close("all")


@slow
@pytest.mark.parametrize("method", ["map", "svi", "nuts"])
@pytest.mark.parametrize("name", FAMILIES)
def test_every_method_recovers_the_truth(name, method):
    model, study, truth = simulated(name)
    settings = {"chains": 2, "warmup": 300, "draws": 300, "workers": 1} if method == "nuts" else {}
    fit = sl.fit(model, study, method, progress=False, **settings)
    assert (np.abs(errors(fit, truth)) < 3.3).all(), fit
    if model.abundance:
        assert sl.abundance(fit).eval("seen <= lower <= estimate <= upper").all()
    if method == "nuts":
        assert np.isfinite(sl.rank([fit]).table["loo"]).all()
        assert fit.states(5).notnull().any("state").any("year").all()


def test_rank_uses_marks_sample_size_and_refuses_other_likelihoods():
    study = simulated("closed")[1]

    def ranked(*models):
        return sl.rank([sl.fit(model, study, "mle", progress=False) for model in models])

    ranking = ranked(closed(), closed(recapture="~ 1"))
    assert ranking.best == "recapture=~ 1"
    assert f"sample size {5 * len(study.animals)}" in ranking.title
    for other, reason in [
        (closed(likelihood="huggins"), "conditional"),
        (closed(by="sex"), "first_captures"),
        (popan(), "first_captures"),
    ]:
        with pytest.raises(ValueError, match=reason):
            ranked(closed(), other)


def test_simulated_animals_are_first_caught_as_often_as_the_population_implies():
    drawn = sl.simulate(
        closed(recapture="~ 1"), marked(10, OCCASIONS), {"detection": 0.3, "recapture": 0.9, "abundance": 20_000}
    )
    expected = 20_000 * 0.3 * 0.7 ** np.arange(5)
    assert (np.abs(drawn.animals["marked"].value_counts().sort_index() - expected) < 3.5 * expected**0.5).all()


def test_animals_caught_early_are_simulated_as_the_easier_to_catch():
    truth = {"detection_coef": -1.0, "detection_id_sd": 1.5, "abundance": 6000}
    times = sl.simulate(closed("~ (1 | id)"), marked(10, OCCASIONS), truth).sightings.groupby("id").size()
    detection = expit(-1 + 1.5 * stats.norm.ppf((np.arange(2000) + 0.5) / 2000))
    expected = 6000 * stats.binom.pmf(np.arange(1, 6)[:, None], 5, detection).mean(1)
    assert (np.abs(times.value_counts().sort_index() - expected) < 3.5 * expected**0.5).all()


def test_the_interval_stays_above_the_number_seen_when_few_are_missed():
    study = sl.simulate(closed(), marked(10, OCCASIONS), {"abundance": 60, "detection": 0.45})
    row = sl.fit(closed(), study, "mle", progress=False).summary().loc["abundance"]
    assert row["estimate"] - 1.96 * row["sd"] < len(study.animals) < row["lower"]


def test_entries_that_are_not_equal_fail_the_check_of_first_captures():
    truth = OPEN | {"entry_odds": [0.05, 1.5, 0.05, 1.5], "superpopulation": 800}
    study = sl.simulate(popan(), marked(10, OCCASIONS), truth)
    check = sl.predictive_check(sl.fit(popan(entry="~ 1"), study, "mle", progress=False), 100, progress=False)
    assert check.table.loc["first_captures", "verdict"] == "does not fit"
    assert check["first_captures"].plot().lines
    plt.close("all")


@slow
def test_a_network_and_a_config(tmp_path):
    study = simulated("huggins")[1]
    with torch.random.fork_rng():
        torch.manual_seed(0)
        network = sl.Network(torch.nn.Linear(1, 1), inputs=["mass"])
    sizes = [
        sl.abundance(sl.fit(closed(rate, likelihood="huggins"), study, "mle", progress=False))
        for rate in (network, "~ mass")
    ]
    assert sizes[0]["estimate"].item() == pytest.approx(sizes[1]["estimate"].item(), rel=0.01)
    sl.write_study(simulated("robust")[1], tmp_path / "study")
    config = '[study]\npath = "study"\n[model]\nname = "robust_design"\nemigration = "random"\n[fit]\nmethod = "mle"\n'
    (tmp_path / "config.toml").write_text(config)
    assert main(["fit", str(tmp_path / "config.toml"), "--out", str(tmp_path / "out"), "--quiet"]) == 0
    assert "abundance[2003]" in (tmp_path / "out" / "summary.csv").read_text()
    assert main(["check", str(tmp_path / "out"), "--quiet", "--draws", "10"]) == 0


def sessions(rng, size=120):
    """By hand: survival 0.8, random emigration 0.3, detection 0.3, and recruits. Also the third's size."""
    born = np.concatenate([np.zeros(size, int), np.repeat(range(1, 5), size // 5)])[:, None]
    alive = (np.arange(5) >= born) & (np.arange(5) < born + rng.geometric(0.2, born.shape))
    present = alive & (rng.random(alive.shape) > 0.3)
    caught = np.repeat(present, 3, 1) & (rng.random((len(born), 15)) < 0.3)
    return sl.Study.from_histories(pd.DataFrame(caught[caught.any(1)].astype(int), columns=SESSIONS)), present[
        :, 2
    ].sum()


def trapped(rng, size=120):
    caught = rng.random((size, 5)) < 0.25
    return sl.Study.from_histories(pd.DataFrame(caught[caught.any(1)].astype(int), columns=OCCASIONS)), size


def entered(rng, size=300):
    first = rng.choice(5, (size, 1), p=[0.4, 0.15, 0.15, 0.15, 0.15])
    caught = (
        (np.arange(5) >= first)
        & (np.arange(5) < first + rng.geometric(0.25, first.shape))
        & (rng.random((size, 5)) < 0.5)
    )
    return sl.Study.from_histories(pd.DataFrame(caught[caught.any(1)].astype(int), columns=OCCASIONS)), size


@slow
@pytest.mark.parametrize(
    ("model", "make"),
    [
        (closed(), trapped),
        (closed(likelihood="huggins"), trapped),
        (popan(entry="~ 1"), entered),
        (robust_design(emigration="random"), sessions),
    ],
    ids=["closed", "huggins", "popan", "robust"],
)
def test_intervals_for_abundance_cover_at_their_rate(model, make):
    rng, covered = np.random.default_rng(0), []
    for _ in range(100):
        study, true = make(rng)
        fit = sl.fit(model, study, "mle", draws=50, progress=False)
        row = (
            fit.summary().loc["superpopulation"] if make is entered else sl.abundance(fit).iloc[2 * (make is sessions)]
        )
        covered.append(row["lower"] <= true <= row["upper"])
    print(model.name, np.mean(covered))
    assert 0.88 <= np.mean(covered) < 1  # each end has a probability under 0.01 at 95%


@slow
def test_validation_checks_abundance_and_calibration_is_refused():
    fit = sl.fit(*simulated("closed")[:2], "mle", progress=False)
    table = sl.validate(fit, 12, workers=1, progress=False).table
    assert abs(table.loc["abundance", "bias"]) < 4 * table.loc["abundance", "bias_se"]
    with pytest.raises(ValueError, match="depends on the data"):
        sl.calibrate(sl.fit(fit.model, fit.study, "svi", progress=False), 10, workers=1, progress=False)


@slow
@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("dipper", popan()),
        ("rabbits", closed()),
        ("rabbits", closed(mixture=2)),
        ("dolphins", robust_design(detection="~ C(occasion)", emigration="~ C(year)")),
    ],
    ids=["dipper", "rabbits", "rabbits-mixture", "dolphins"],
)
def test_default_nuts_converges_on_real_data(real_data, name, model):
    study, start = (
        sl.Study.from_histories(pd.read_csv(real_data / "families" / name / "histories.csv")),
        time.process_time(),
    )
    fit = sl.fit(model, study, workers=1, progress=False)
    print(name, f"{time.process_time() - start:.1f} CPU seconds", fit._heading())
    assert not fit.diagnostics["warnings"]
