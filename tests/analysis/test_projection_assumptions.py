"""A scenario differs from its baseline in nothing else, all that is given is used, and results say what they assume."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from analysis.populations import design, dominant, fit_at, life, small
from population.designs import birds, counts, marked
from scipy import stats
from scipy.special import expit, logit

import pyro_sealion as sl
from pyro_sealion.analysis.population.chosen_years import read_weights
from pyro_sealion.analysis.population.environmental_noise import FutureYears
from pyro_sealion.analysis.population.fitted_process import NewYearEffects
from pyro_sealion.analysis.population.scenarios import Scenario
from pyro_sealion.analysis.population.yearly_matrices import YearlyMatrices
from pyro_sealion.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::pyro_sealion.FitWarning")
YEARS = range(2000, 2013)
RATES = {"young": 0.5, "adult": 0.9, "pupping": 0.6}
YOUNG = np.array([0.2, 0.6, 0.3, 0.7, 0.4, 0.5, 0.8, 0.25, 0.55, 0.1])
EFFECTS = np.random.default_rng(0).standard_normal(12) - 1  # the fitted years were worse than the process's mean


@pytest.fixture(scope="module")
def varying():
    return fit_at(life("~ C(year)"), design(census=True), [RATES | {"young": YOUNG, "initial_pups": 500}])


def with_birds(survival, params, fecundity=2.0, **tables):
    study = marked(YEARS, census=counts(YEARS, 10), **tables)
    return fit_at(birds(survival, fecundity), study, [{"initial_adults": 1e9, **params}])


@pytest.fixture(scope="module")
def random_years():
    return with_birds("~ (1 | year)", {"survival_coef": 0.1, "survival_year_sd": 0.3, "survival_year_noise": EFFECTS})


def unused(future):
    return [each.quantities[0] for each in future.remarks if each.code == "unused_setting"]


def first_logit(future, prefix=""):
    """[draw] the logit of the birds' survival in the first step."""
    return logit(future[f"{prefix}mature"].values[..., 0] / (future["start_pups"] + future["start_mature"]).values)


def test_a_scenario_that_resamples_is_compared_with_a_baseline_that_does(random_years):
    same = sl.growth_rate(random_years).attrs["years"]
    future = sl.project(random_years, 2, [{"resample": same}, {"deaths": {"0+": 0}}, {"resample": 2003}], draws=50)
    assert (future["mature"][:2] == future["baseline_mature"]).all()
    assert (future["baseline_mature"] == sl.project(random_years, 2, future="resample", draws=50)["mature"]).all()
    picked = future["resampled"].values[0, :, 0] - 2000
    gap = first_logit(future)[2] - first_logit(future, "baseline_")
    assert gap == pytest.approx(0.3 * (EFFECTS[3] - EFFECTS[picked]), abs=1e-3)
    assert future.attrs["future"] == "resample"
    assert not future.remarks


def test_under_the_process_a_scenario_keeps_the_baselines_new_effects(random_years):
    future = sl.project(random_years, 2, {"resample": 2003}, future="process", draws=20)
    assert (future["mature"] == future["baseline_mature"]).all()
    assert unused(future) == ["resample"]

    params = {"survival_coef": [0.1, 0.5], "survival_year_sd": 0.3, "survival_year_noise": EFFECTS}
    food = np.cos(np.arange(13))
    fit = with_birds("~ food + (1 | year)", params, covariates=pd.DataFrame({"year": YEARS, "food": food}))
    future = sl.project(fit, 1, [{}, {"resample": 2003}], future="process", draws=20)
    picked = future["resampled"].values[0, :, 0] - 2000
    assert np.diff(first_logit(future), axis=0)[0] == pytest.approx(0.5 * (food[3] - food[picked]), abs=1e-3)
    assert not unused(future)


def test_years_that_share_an_estimate_count_once_in_a_scenario_as_in_its_baseline():
    fit = with_birds("~ C(maximum(year, 2005))", {"survival": expit(0.1 * EFFECTS[:7])})
    scenarios = [{"resample": sl.growth_rate(fit).attrs["years"]}, {"resample": {"2000-2009": 1, 2010: 2}}]
    future = sl.project(fit, 2, scenarios, draws=200)
    assert (future["mature"][0] == future["baseline_mature"]).all()
    assert np.unique(future["resampled"][1]).tolist() == list(range(2000, 2011))


def sea_lions(beta):
    params = {"survival": [0.4, 0.9, 0.9], "breeding": 0.5, "returning": 0.8, "chip_read": 0.9, "tag_loss": 0.1}
    params |= {"initial_numbers": 1e8, "tau": 0.6, "eta": 0.1, "beta": beta, "pup_survival_noise": -1.0}
    return fit_at(sl.models.edwards_roberts(sigma=0.7), sl.datasets.auckland_published(), [params])


@pytest.mark.parametrize("method", ["resample", "process"])
def test_a_path_of_a_covariate_that_has_no_effect_gives_the_baseline(method):
    future = sl.project(sea_lions(beta=0.0), 6, {"covariates": {"pup_mass": 1.5}}, future=method, draws=20)
    assert future["mature"].values == pytest.approx(future["baseline_mature"].values, rel=1e-6)


def test_a_year_given_its_own_reading_is_itself_and_a_new_year_has_the_conditional_law():
    fit = sea_lions(beta=1.3)
    mass = fit.study.covariates.set_index("year")["pup_mass"]
    future = sl.project(fit, 5, {"covariates": {"pup_mass": mass[2005]}}, resample=2005, draws=2)
    assert future["mature"].values == pytest.approx(future["baseline_mature"].values, rel=1e-6)

    yearly = YearlyMatrices.of(fit, 1)
    rows, years = np.zeros(1000, int), range(2019, 2023)
    effects = NewYearEffects(fit, {name: each[rows] for name, each in yearly.sample.params.items()}, years.stop, 0)
    heavy = Scenario.read({"covariates": {"pup_mass": 1.5}}, "", fit.model, yearly.cycle.oldest, years)
    drawn = logit(FutureYears(yearly, rows, heavy, None, 0, effects).matrices(3)[:, 0, 0].sum(-1))
    index, variance = (1.5 - mass.mean()) / mass.var(), 1.3**2 * 0.6 + 0.4
    law = stats.norm(logit(0.4) + 1.3 * 0.6 * (index - 0.1) / variance, 0.7 * np.sqrt(0.6 * 0.4 / variance))
    assert stats.kstest(drawn, law.cdf).pvalue > 0.001


@pytest.mark.parametrize(
    "weights",
    [
        {2000: 0.1, "2001-2003": 0.2, "2006": 0.3, 2009: 0},
        [2000, *[2001, 2002, 2003] * 2, *[2006] * 3],
        "2000, 2001-2003: 2, 2006=3",
        "2000-2003, 2001, 2002, 2003, 2006, 2006, 2006",
        pd.Series({2000: 1, 2001: 2, 2002: 2, 2003: 2, 2006: 3}),
    ],
)
def test_years_are_drawn_and_averaged_by_their_weights(varying, weights):
    shares = np.array([0.1, 0.2, 0.2, 0.2, 0.3])
    future = sl.project(varying, 2, resample=weights, draws=1000)
    years, times = np.unique(future["resampled"], return_counts=True)
    assert years.tolist() == [2000, 2001, 2002, 2003, 2006]
    assert stats.chisquare(times, 2000 * shares).pvalue > 0.001
    growth = sl.growth_rate(varying, weights)
    assert growth.loc["asymptotic", "estimate"] == pytest.approx(dominant(small(shares @ YOUNG[years - 2000]))[0])
    assert growth.attrs["years"] == future.attrs["resampled_years"]


def test_weights_reach_every_analysis_and_the_starting_structure(varying):
    weights, young = {2000: 3, 2003: 1}, 0.75 * YOUNG[0] + 0.25 * YOUNG[3]
    growth, shares, worth = dominant(small(young))
    assert sl.stable_structure(varying, weights, by="age")["estimate"].to_numpy() == pytest.approx(shares)
    elasticity = sl.elasticities(varying, weights).loc[("survival", "0"), "estimate"]
    assert elasticity == pytest.approx(worth[1] * shares[0] * young / growth)
    change = sl.growth_contributions(varying, weights, 2001)["estimate"].sum()
    assert change == pytest.approx(dominant(small(YOUNG[1]))[0] - growth, abs=1e-6)
    mature = sl.abundance(varying, "age")["estimate"].unstack()[["2", "3+"]].sum(axis=1)
    realised = (mature[2003] / mature[2002]) ** 0.75 * (mature[2006] / mature[2005]) ** 0.25
    assert sl.growth_rate(varying, {2002: 3, 2005: 1}).loc["realised", "estimate"] == pytest.approx(realised)
    with pytest.warns(sl.FitWarning, match="weights are not used"):
        sl.growth_rate(varying, weights, by_year=True)
    uncounted = fit_at(varying.model, design(), [RATES | {"young": YOUNG}])
    start = sl.project(uncounted, 1, resample=weights, start_pups=1e6, draws=1)["start_mature"]
    assert start.item() == pytest.approx(1e6 * shares[2:].sum() / shares[0], abs=2)


def test_a_year_that_takes_most_of_the_weight_is_too_few(varying):
    future = sl.project(varying, 1, resample={2000: 100, "2001-2008": 1}, draws=2)
    assert [each.code for each in future.remarks] == ["few_years"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"resample": {2000: -1, 2001: 2}}, "0 or more"),
        ({"resample": {2000: float("nan")}}, "finite"),
        ({"resample": {2000: 0}}, "weight above 0"),
        ({"resample": {"2000-2005": 1, 2003: 2}}, "two weights for 2003"),
        ({"resample": "2000:2005"}, "for a range"),
        ({"resample": {}}, "at least one year"),
        ({"scenario": {"deaths": {"2+": 1}, "during": {2010: 0.5}}}, "no weights"),
        ({"scenario": {"covariates": {"food": {2011: 2, "2010-2012": 1}}}}, "a later entry replaces"),
        ({"future": ""}, "future"),
    ],
)
def test_what_cannot_be_used_is_refused(varying, settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sl.project(varying, 3, draws=2, **settings)


def test_the_command_line_takes_weights_as_text_and_in_a_scenario_file(random_years, tmp_path, capsys):
    random_years.save(tmp_path / "fit.nc")
    (tmp_path / "plan.toml").write_text('[resample]\n2003 = 1\n"2004-2005" = 4.5\n')
    options = ["--years", "2", "--draws", "1000", "--resample", "2000:9,2001:1", "--scenario", tmp_path / "plan.toml"]
    assert main(list(map(str, ["project", tmp_path / "fit.nc", "--out", tmp_path, "--quiet", *options]))) == 0
    assert "2000 (weight 9), 2001 (weight 1)" in capsys.readouterr().out
    with xr.open_dataset(tmp_path / "projection.nc") as written:
        assert (written["resampled"] == 2003).mean() == pytest.approx(0.1, abs=0.025)
        in_2001 = np.isclose(first_logit(written, "baseline_"), 0.1 + 0.3 * EFFECTS[1], atol=1e-3)
        assert in_2001.mean() == pytest.approx(0.1, abs=0.035)
        assert json.loads(written.attrs["scenarios"]) == [{"resample": {"2003": 1, "2004-2005": 4.5}}]
        assert set(pd.read_csv(tmp_path / "risks.csv")["assumes"]) == {written.attrs["assumes"]}


def test_a_setting_that_changes_no_rate_is_warned_of(varying):
    def idle(fit, scenario=None, **settings):
        return unused(sl.project(fit, 2, scenario, draws=2, **settings))

    steady = fit_at(life(), design(census=True), [RATES | {"initial_pups": 500}])
    assert idle(steady, resample="2001-2006") == idle(steady, {"resample": 2001}) == ["resample"]
    assert idle(varying, future="process") == ["future"]
    assert idle(varying, trend="resample") == ["trend"]
    works = {"survival": {"times": 0.9}}
    assert idle(varying, {"rates": works | {"breeding": {"value": 0.3, "where": "age < 2"}}}) == ["breeding"]
    assert idle(varying, {"rates": {"adult": [{"times": 0.5}, {"value": 0.8}]}}) == ["adult"]
    assert idle(varying, {"rates": {"adult": [{"plus": 0.2}, {"times": 0.5}], "young": {"times": 1}}}) == []
    assert idle(varying, {"rates": works, "during": 2011}) == []
    food = pd.DataFrame({"year": YEARS, "food": np.cos(np.arange(13))})
    fit = with_birds("~ 1", {"survival": 0.5, "fecundity_coef": [0.6, 0.2]}, "~ food", covariates=food)
    assert idle(fit, {"covariates": {"food": {2012: 0.5}}}) == ["food"]  # the first births are those of 2013
    assert idle(fit, {"covariates": {"food": {2013: 0.5}}}) == []


def test_each_result_says_which_years_or_process_it_assumes(random_years):
    growth = sl.growth_rate(random_years)
    assert "Asymptotic: at the mean rates of 2000-2010" in repr(growth)
    assert "mean rates of 2002-2004" in repr(sl.stable_structure(random_years, "2002-2004"))
    drawn = sl.project(random_years, 2, draws=2)
    assert drawn.attrs["resampled_years"] == ""
    assert "new year effects, drawn from the process fitted to 2000-2011" in repr(drawn.summary())
    assert "new year effects" in drawn.plot()[0].get_title("left")
    past = sl.project(random_years, 2, {"name": "lean", "resample": "2001-2002"}, draws=2).by_year().attrs["assumes"]
    assert past == (
        "Each future year repeats the rates of a year picked at random from 2000-2010. In 'lean', years are picked "
        "from 2001-2002."
    )
    trending = with_birds("~ time", {"survival_coef": [0.5, -0.05]})
    assert "The trend in survival continues" in sl.project(trending, 1, trend="continue", draws=2).attrs["assumes"]


def test_realised_growth_names_the_years_that_the_census_spans(varying):
    assumes = sl.growth_rate(varying).attrs["assumes"]
    assert "mean rates of 2000-2008" in assumes
    assert "mature females over 2001-2008" in assumes


def test_ranges_that_overlap_give_no_year_more_weight():
    assert read_weights("2000-2002, 2002-2004", range(2000, 2005)) == dict.fromkeys(range(2000, 2005), 1.0)
