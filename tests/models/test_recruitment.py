import json
import runpy
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from models import season_cases as cases
from scipy import optimize, stats

import pyro_sealion as sl
from pyro_sealion.cli.config import Config
from pyro_sealion.study.bundled import bundled

TRUTH = json.loads((bundled("data") / "recruitment_truth.json").read_text())
PARAMS = {"mean_lifetime": 7.0, "log_recruitment_age": 1.1, "detection": 0.55, "pup_detection": 0.4}
CODES = {"n": "nonbreeder", "b": "breeder", "u": "unknown"}
WIDE = {"mean_lifetime": "LogNormal(2, 1)"}


def study_of(histories, times=None):
    """Each history has a letter for each occasion after birth, or "." for unseen."""
    rows = [(str(i), 2001 + t, CODES[c]) for i, each in enumerate(histories) for t, c in enumerate(each) if c != "."]
    effort = pd.DataFrame({"year": range(2000, 2001 + len(histories[0])), "effort": 1.0})
    return sl.Study(
        animals=pd.DataFrame({"id": [str(i) for i in range(len(histories))], "cohort": 2000}),
        sightings=pd.DataFrame(rows, columns=["id", "year", "status"]),
        effort=effort if times is None else effort.assign(interval=[*np.diff([0, *times]), 1]),
    )


def integrated(history, params, times=None, sd=0.5**0.5):
    """[r's interval, d's interval]: the joint density of r, d and the history, integrated by quadrature."""
    times = np.arange(1, len(history) + 1) if times is None else times
    nodes, weights = np.polynomial.legendre.leggauss(60)
    edges = np.array([0, *times, 20, 100, 2000])
    points = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
    weights = (np.diff(edges)[:, None] * weights / 2).ravel()
    r, d = points[:, None], points[None]
    joint = stats.lognorm(sd, scale=np.exp(params["log_recruitment_age"])).pdf(r)
    joint = joint * stats.expon(scale=params["mean_lifetime"]).pdf(d)
    for t, code in zip(times, history, strict=True):
        look, with_pup = params["detection"] * (t <= d), params["pup_detection"] * (t > r)
        joint = joint * {".": 1 - look, "u": look, "b": look * with_pup, "n": look * (1 - with_pup)}[code]
    sums = (np.searchsorted(times, points) == np.arange(len(times) + 1)[:, None]) * weights
    return sums @ joint @ sums.T


@pytest.mark.parametrize("backend", ["kernel", "portable"])
@pytest.mark.parametrize("times", [None, [0.5, 2.0, 2.7, 4.5]])
def test_the_likelihood_is_the_integral_over_recruitment_and_death(backend, times):
    histories = ["....", "n.b.", "nbnb", ".u.n"]
    found = sl.log_likelihood(sl.models.recruitment_lifetime(), study_of(histories, times), PARAMS, backend=backend)
    expected = sum(np.log(integrated(each, PARAMS, times).sum()) for each in histories)
    assert found["histories"] == pytest.approx(expected, abs=1e-8)


@settings(max_examples=8)
@given(st.text(".nbu", min_size=3, max_size=3), st.floats(1, 30), st.floats(0.3, 2), st.floats(0.4, 1))
def test_any_history_is_that_integral(history, lifetime, log_age, sd):
    params = PARAMS | {"mean_lifetime": lifetime, "log_recruitment_age": log_age}
    found = sl.log_likelihood(sl.models.recruitment_lifetime(recruitment_sd=sd), study_of([history]), params)
    assert found["histories"] == pytest.approx(np.log(integrated(history, params, sd=sd).sum()), abs=1e-6)


def test_drawn_ages_follow_the_integrated_posterior():
    known = sl.models.recruitment_lifetime(**PARAMS | {"detection": None}, priors={"detection": "Beta(55000, 45000)"})
    histories = ["n...", "n.b."]
    fit = sl.fit(known, study_of(histories * 200), "map", progress=False)
    ages = sl.first_ages(fit, draws=50)
    assert (ages.sel(state="immature") == 0).all()
    for number, history in enumerate(histories):
        joint = integrated(history, PARAMS)
        joint /= joint.sum()
        hers = ages.sel(id=[str(i) for i in range(number, 400, 2)])
        # She is found parous only if she outlives the year of her recruitment.
        expected = {"dead": joint.sum(0)[:-1], "parous": np.triu(joint, 1).sum(1)[:-1]}
        for state, chances in expected.items():
            found = [(hers.sel(state=state) == age).mean() for age in (1, 2, 3, 4, np.inf)]
            assert found == pytest.approx([*chances, 1 - chances.sum()], abs=0.02)
    assert ages.equals(sl.first_ages(fit, draws=50))
    assert not ages.equals(sl.first_ages(fit, draws=50, seed=1))


def test_the_bundled_study_is_a_plausible_draw_from_its_truth(tmp_path):
    runpy.run_path(str(bundled("data") / "simulate_recruitment.py"))["main"](tmp_path)
    study, model = sl.datasets.recruitment(), sl.models.recruitment_lifetime()
    assert sl.read_study(tmp_path / "recruitment").animals.equals(study.animals)
    assert json.loads((tmp_path / "recruitment_truth.json").read_text()) == TRUTH
    assert cases.misfit(model, study, TRUTH) < 3.5 < cases.misfit(model, study, TRUTH | {"detection": 0.5})
    assert sl.datasets.recruitment().simulated


@pytest.mark.parametrize("method", ["mle", "map", "svi", pytest.param("nuts", marks=pytest.mark.slow)])
def test_each_method_recovers_the_configs_truth(method):
    config = Config.of("recruitment")
    fit = sl.fit(config.model(), config.study(), **config.fit_settings() | {"method": method}, progress=False)
    table = fit.summary()
    assert ((table["estimate"] - pd.Series(TRUTH)).abs() < 3 * table["sd"]).all()
    assert not fit.diagnostics["notes"]
    assert not fit.diagnostics["warnings"]


@pytest.mark.slow
def test_likelihood_intervals_cover_the_truth_over_many_studies():
    model, covered = sl.models.recruitment_lifetime(), []
    for seed in range(50):
        table = sl.fit(
            model, sl.simulate(model, sl.datasets.recruitment(), TRUTH, seed), "mle", progress=False
        ).summary()
        covered += [table["lower"][name] <= value <= table["upper"][name] for name, value in TRUTH.items()]
    print(f"{sum(covered)} of {len(covered)} covered")
    assert 0.9 < np.mean(covered) < 0.99


@pytest.fixture(scope="module")
def california(real_data):
    wide = pd.read_csv(real_data / "california" / "histories.csv", dtype={"id": str})
    return wide.loc[wide["cohort"] == 1991, ["id", *map(str, range(1991, 2009)), "cohort"]]


def test_the_real_1991_cohort_conflicts_with_the_default_prior(california):
    seen = california.iloc[:, 2:-1].to_numpy() == 1
    study = sl.Study.from_histories(california)
    assert len(study.animals) == 259

    def deviance(x):  # summed over the whole years of d
        ends = np.append(-np.diff(np.exp(-np.arange(18) / x[0])), np.exp(-17 / x[0]))
        look = x[1] * (np.arange(1, 18) <= np.arange(18)[:, None])
        return -2 * np.log(np.where(seen[:, None], look, 1 - look).prod(-1) @ ends).sum()

    best = optimize.minimize(deviance, [8, 0.5], method="Nelder-Mead", options={"xatol": 1e-6, "fatol": 1e-8})
    with pytest.warns(sl.FitWarning, match="cannot separate.*(log_recruitment_age|pup_detection)"):
        fit = sl.fit(sl.models.recruitment_lifetime(), study, "mle", progress=False)
    assert fit.deviance == pytest.approx(best.fun, abs=1e-4)
    assert [fit.estimates["mean_lifetime"], fit.estimates["detection"]] == pytest.approx(best.x, rel=1e-3)
    notes = " ".join(fit.diagnostics["notes"])
    assert "conflicts with the data" in notes
    assert "rest on their priors" in notes
    assert "conflicts" not in " ".join(sl.models.recruitment_lifetime(priors=WIDE).bind(study).notes)


def test_real_steller_females_recruit_before_their_first_pup_is_seen(real_data):
    study = sl.read_study(real_data / "steller")
    with warnings.catch_warnings():
        warnings.simplefilter("error", sl.FitWarning)
        fit = sl.fit(sl.models.recruitment_lifetime(priors=WIDE), study, "map", progress=False)
    assert 4 < np.exp(fit.estimates["log_recruitment_age"]) < 7
    ages, seen = sl.first_ages(fit, draws=5), study.sightings.merge(study.animals[["id", "cohort"]])
    seen["age"] = seen["year"] - seen["cohort"]
    first_pup, last = seen[seen["status"] == "breeder"].groupby("id")["age"].min(), seen.groupby("id")["age"].max()
    assert (ages.sel(state="parous", id=list(first_pup.index)) <= first_pup.to_numpy()).all()
    assert (ages.sel(state="dead", id=list(last.index)) > last.to_numpy()).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"animals": pd.DataFrame({"id": ["0"], "cohort": 1995, "marked": 2000})}, "marked at birth"),
        ({"animals": pd.DataFrame({"id": ["0"], "cohort": 2000, "mark": "phantom"})}, "is a phantom"),
        ({"sightings": pd.DataFrame({"id": ["0"], "year": 2001, "status": "breder"})}, "Did you mean 'breeder'"),
    ],
)
def test_what_the_model_cannot_hold_is_refused(change, message):
    with pytest.raises(sl.StudyError, match=message):
        sl.models.recruitment_lifetime().bind(study_of(["n."]).replace(**change))


def test_the_priors_are_the_notes():
    quantities = sl.models.recruitment_lifetime().bind(study_of(["nb"])).quantities
    for name, prior in {
        "mean_lifetime": stats.gamma(125, scale=0.2),
        "log_recruitment_age": stats.norm(1.6, 0.125**0.5),
    }.items():
        found = quantities[name].distribution()
        assert [found.mean.item(), found.variance.item()] == pytest.approx([prior.mean(), prior.var()])
