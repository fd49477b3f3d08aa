"""Each family with the methods, simulation, checks, ranking, saving, configs and the report. The data are simulated."""

import json
import time

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from families.cases import FAMILIES, OCCASIONS, OPEN, SESSIONS, marked, simulated
from scipy import stats
from scipy.special import expit

import pyro_sealion as sl
from pyro_sealion.cli import main
from pyro_sealion.models import closed, popan, pradel, robust_design

pytestmark = pytest.mark.filterwarnings("ignore::pyro_sealion.FitWarning")
slow, QUICK = pytest.mark.slow, ("closed", "popan", "robust", "known_fate")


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


@pytest.mark.long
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
    animals = "animals in the study area" if fitted[0].model.made_by == "robust_design" else "animals"
    assert (f"{animals} (95% interval" in page) == bool(fitted[0].model.abundance)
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


@pytest.mark.long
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


def test_a_ranking_across_families_does_not_depend_on_their_order():
    study, models = simulated("closed")[1], {"closed": closed(likelihood="huggins"), "open": pradel()}
    fits = {name: sl.fit(model, study, "mle", draws=20, progress=False) for name, model in models.items()}
    one, other = sl.rank(fits), sl.rank(dict(reversed(fits.items())))
    pd.testing.assert_frame_equal(one.table, other.table)
    size = len(study.sightings)
    assert one.table.loc["closed", "aicc"] == pytest.approx(fits["closed"].deviance + 2 + 4 / (size - 2))
    assert f"as {size}, {5 * len(study.animals)}" in one.notes[0]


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
def test_a_config_gives_the_same_fit(fitted, tmp_path):
    fit, out = fitted[0], str(tmp_path / "out")
    sl.write_study(fit.study, tmp_path / "study")
    settings = {"name": fit.model.made_by, **fit.model.recipe["settings"]}
    lines = "".join(f"{key} = {json.dumps(value)}\n" for key, value in settings.items() if value)
    (tmp_path / "config.toml").write_text(f'[study]\npath = "study"\n[model]\n{lines}[fit]\nmethod = "mle"\n')
    assert main(["fit", str(tmp_path / "config.toml"), "--out", out, "--quiet"]) == 0
    summary = pd.read_csv(tmp_path / "out" / "summary.csv", index_col=0)
    assert summary.loc[fit.summary().index, "estimate"].tolist() == pytest.approx(fit.summary()["estimate"], rel=1e-3)
    assert main(["check", out, "--quiet", "--draws", "10"]) == 0


@slow
def test_every_plot_is_drawn(fitted):
    fit = fitted[0]
    rates = {rate.name for rate in fit.model.rates if rate.name and fit.bound.setup.covers(rate)}
    drawn = [sl.plots.rate(fit, name) for name in rates]
    drawn += [
        sl.plots.sightings(fit.study),
        sl.plots.history(fit, fit.study.animals["id"][0]),
        sl.plots.life_cycle(fit),
    ]
    drawn += [sl.abundance(fit).plot()] if fit.model.abundance else []
    assert all(axes.has_data() or axes.texts for each in drawn for axes in np.ravel(each))
    plt.close("all")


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
