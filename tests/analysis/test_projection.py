import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from analysis.populations import FOOD, design, dominant, fit_at, life, small
from hypothesis import given, strategies as st
from scipy import stats
from scipy.special import expit, logit

import pyro_sealion as sl
from pyro_sealion.analysis.population.environmental_noise import FutureYears
from pyro_sealion.analysis.population.scenarios import Scenario
from pyro_sealion.analysis.population.yearly_matrices import YearlyMatrices
from pyro_sealion.engine.population import demographic_noise

pytestmark = pytest.mark.filterwarnings("ignore::pyro_sealion.FitWarning")
RATES = {"young": 0.5, "adult": 0.9, "pupping": 0.6}
YOUNG = np.array([0.2, 0.6, 0.3, 0.7, 0.4, 0.5, 0.8, 0.25, 0.55, 0.1])
MANY = 1e8  # pups enough for chance deaths to be negligible


@pytest.fixture(scope="module")
def steady():
    return fit_at(life(), design(), [RATES])


@pytest.fixture(scope="module")
def varying():
    return fit_at(life("~ C(year)"), design(census=True), [RATES | {"young": YOUNG, "initial_pups": 500}])


def stable(pups, **rates):
    shares = dominant(small(**rates))[1]
    return shares * pups / shares[0]


def assert_follows(result, numbers, steps):
    """Each of `steps` is a matrix, or a function of the numbers."""
    for year, step in enumerate(steps):
        numbers = step(numbers) if callable(step) else step @ numbers
        assert result["pups"].values[..., year] == pytest.approx(numbers[0], rel=1e-3)
        assert result["mature"].values[..., year] == pytest.approx(numbers[2:].sum(), rel=1e-3)


def assert_mean(draws, expected):
    assert abs(np.mean(draws) - expected) < 4 * np.std(draws) / np.sqrt(len(draws))


def test_a_large_population_grows_at_its_eigenvalue(steady):
    result = sl.project(steady, 8, draws=3, start_pups=MANY)
    assert isinstance(result, xr.Dataset)
    assert result["pups"].dims == result["mature"].dims == ("draw", "year")
    assert result["year"].values.tolist() == list(range(2011, 2019))
    assert_follows(result, stable(MANY), [small()] * 8)


@pytest.mark.parametrize("births", [0.5, 2.0])
def test_demographic_variation_is_that_of_a_branching_process(births):
    result = sl.project(fit_at(life(births=births), design(), [RATES]), 1, draws=4000, start_pups=400)
    older = stable(400, births=births)[1:].sum()
    mean = 0.9 * 0.6 * births
    variance = mean * (1 - mean) if births < 1 else mean + births**2 * 0.54 * 0.46
    for name, each, spread in [("mature", 0.9, 0.09), ("pups", mean, variance)]:
        draws = result[name].values[:, 0]
        assert_mean(draws, older * each)
        assert draws.var() == pytest.approx(older * spread, rel=0.09)  # four standard errors


def test_risks_match_the_binomial():
    fit = fit_at(life(), design(), [RATES | {"young": 1e-9, "adult": 0.9}])  # no recruits: adults only die
    result = sl.project(fit, 3, draws=4000, start_pups=9)  # 30 adults have 9 pups
    assert (result["start_mature"] == 30).all()
    risks = result.summary(20).loc["baseline", "mature"]
    assert risks["below_threshold"] == pytest.approx(stats.binom.cdf(19, 30, 0.9**3), abs=0.025)
    assert risks["decline"] == pytest.approx(1 - 0.9**90, abs=0.002)
    assert risks["estimate"] == stats.binom.median(30, 0.9**3)


def test_a_threshold_counts_any_year_and_decline_only_the_last(steady):
    dip = {"rates": {"breeding": {"times": 0.1}}, "during": 2010}
    risks = sl.project(steady, 10, dip, draws=20, start_pups=1e4).summary({"pups": 5000})
    assert risks["below_threshold"].xs("pups", level="quantity").tolist() == [0, 1]
    assert risks["decline"].tolist() == [0] * 4
    assert risks.loc[("scenario", "mature"), "worse"] == 1


def test_each_draw_keeps_its_own_parameters():
    fit = fit_at(life(), design(), [RATES, RATES | {"adult": 0.7}])
    result = sl.project(fit, 5, draws=4, start_pups=MANY)
    for draw, adult in enumerate([0.9, 0.9, 0.7, 0.7]):
        assert_follows(result.sel(draw=draw), stable(MANY, adult=adult), [small(adult=adult)] * 5)


def test_years_are_resampled_whole_evenly_and_independently(varying):
    result = sl.project(varying, 6, draws=2000)
    picked = result["resampled"].values
    assert np.unique(picked).tolist() == list(range(2000, 2009))
    assert result.attrs["unused_years"] == "2009"
    assert stats.chisquare(np.bincount((picked[:, 0] - 2000) * 9 + picked[:, 1] - 2000)).pvalue > 0.001
    start = sl.abundance(varying, "age").loc[2010, "estimate"].to_numpy()
    assert_mean(result["pups"].values[:, -1], (np.linalg.matrix_power(small(YOUNG[:-1].mean()), 6) @ start)[0])

    large = fit_at(varying.model, varying.study, [RATES | {"young": YOUNG, "initial_pups": MANY}])
    result = sl.project(large, 6, {"resample": "2001-2003"}, draws=3).sel(draw=2)
    assert set(result["resampled"].values) <= {2001, 2002, 2003}
    assert_follows(result, start * MANY / 500, [small(YOUNG[year - 2000]) for year in result["resampled"].values])


def test_null_scenarios_are_exactly_the_baseline_and_small_ones_are_near_it(varying):
    nulls = [{}, {"deaths": {"0+": 0}}, {"rates": {"survival": {"times": 1}}}, {"resample": "2000-2008"}]
    nulls.append({"rates": {"breeding": {"odds": 1, "where": "age > 2"}, "adult": {"value": 0.9}}})
    little = [{"deaths": {"2+": 0.5}}, {"rates": {"survival": {"times": 0.9998}}}]
    result, alone = sl.project(varying, 10, nulls + little, draws=200), sl.project(varying, 10, draws=200)
    for name in ("pups", "mature"):
        assert (result[f"baseline_{name}"] == alone[name]).all()
        assert (result[name][: len(nulls)] == alone[name]).all()
    for gap in (result["mature"] - alone["mature"]).values[-2:, :, -1]:
        assert -15 < gap.mean() < -2
        assert gap.std() < 0.03 * alone["mature"].values[:, -1].std()


def test_a_seed_repeats_and_a_longer_projection_extends_a_shorter(varying):
    short, long, other = (sl.project(varying, years, seed=seed, draws=20) for years, seed in [(3, 1), (5, 1), (3, 2)])
    assert (long["pups"].values[:, :3] == short["pups"].values).all()
    assert (other["pups"] != short["pups"]).any()


def test_extra_deaths_are_exactly_so_many_and_cost_their_pups(steady):
    result = sl.project(steady, 1, {"deaths": {"1-2": 7, "3+": 2.25}}, draws=2000, start_pups=500)
    lost = (result["baseline_mature"] - result["mature"]).values[:, 0]
    assert set(lost) == {9, 10}
    assert_mean(lost, 9.25)
    assert_mean((result["baseline_pups"] - result["pups"]).values[:, 0], 9.25 * 0.6 * 0.5)

    result = sl.project(steady, 4, {"deaths": {"3+": 1e7}, "during": "2011-2012"}, draws=2, start_pups=MANY)
    killed = [lambda numbers: small() @ numbers - [0.3e7, 0, 0, 1e7]] * 2
    assert_follows(result, stable(MANY), [small(), *killed, small()])


def test_more_deaths_than_animals_leave_none_and_warn(steady):
    with pytest.warns(sl.FitWarning, match="fewer are killed than you asked"):
        result = sl.project(steady, 3, {"deaths": {"0+": 1000}}, draws=5, start_pups=10)
    assert not result["mature"].any()
    assert "fewer are killed" in result.attrs["warnings"]


@pytest.mark.parametrize(
    ("rates", "expected"),
    [
        ({"survival": {"times": 0.8, "where": "age < 1"}}, {"young": 0.4}),
        ({"survival": {"odds": 3}}, {"young": 0.75, "adult": 27 / 28}),
        ({"adult": [{"plus": -0.1}, {"times": 0.5}]}, {"adult": 0.4}),
        ({"breeding": {"value": 0.9}}, {"pupping": 0.9}),  # and yearlings still do not breed
    ],
)
def test_a_changed_rate_gives_the_matrix_with_that_rate(steady, rates, expected):
    result = sl.project(steady, 4, {"rates": rates}, draws=2, start_pups=MANY)
    assert_follows(result, stable(MANY), [small(**expected)] * 4)


def test_an_ordinary_covariate_follows_its_path():
    fit = fit_at(life("~ food"), design(), [{"young_coef": [0.0, 0.7], "adult": 0.9, "pupping": 0.6}])
    start = stable(MANY, young=expit(0.7 * np.array(FOOD[:9])).mean())
    result = sl.project(fit, 5, {"covariates": {"food": {2010: 1.25, "2011-2012": -1}}}, draws=1, start_pups=MANY)
    food = [1.25, -1, -1, *(FOOD[year - 2000] for year in result["resampled"].values[0, 3:])]
    assert_follows(result, start, [small(expit(0.7 * each)) for each in food])
    with pytest.warns(sl.FitWarning, match="-2 to 2, so its effect is extrapolated"):
        sl.project(fit, 2, {"covariates": {"food": 3}}, draws=1, start_pups=10)
    with pytest.raises(ValueError, match="has 2 values, but needs one for each of 2010-2012"):
        sl.project(fit, 3, {"covariates": {"food": [1, 2]}}, start_pups=10)


def test_a_lagged_covariate_acts_a_year_after_its_path():
    study = design()
    study = study.replace(covariates=pd.DataFrame({"year": range(1999, 2011), "food": [0.0, *FOOD]}))
    fit = fit_at(life("~ lag(food, 1)"), study, [{"young_coef": [0.0, 0.7], "adult": 0.9, "pupping": 0.6}])
    drawn = first_survival(fit, {"covariates": {"food": [1.25, -1, 2]}}, range(2010, 2013))
    assert drawn[0] == pytest.approx(first_survival(fit, {}, range(2010, 2013))[0])
    assert drawn[1:] == pytest.approx(np.tile([[0.7 * 1.25], [-0.7]], 1500))


def first_survival(fit, scenario, years, noise=None):
    """[step, draw] the logit of survival at age 0. The quantity `noise` is standard normal over draws and years."""
    yearly = YearlyMatrices.of(fit, 1)
    read = Scenario.read(scenario, "", fit.model, yearly.cycle.oldest, years)
    future = FutureYears(yearly, np.zeros(1500, int), read, None, 0)
    if noise:
        future.params[noise][:] = np.random.default_rng(0).standard_normal(future.params[noise].shape)
    return logit([future.matrices(step)[:, 0, 0].sum(-1) for step in range(len(years))])


def assert_conditional(draws, centre, covariance, observed):
    """That `draws` are the first of a normal pair, given the second."""
    (first, both), (_, second) = covariance
    normal = stats.norm(centre[0] + both / second * (observed - centre[1]), np.sqrt(first - both**2 / second))
    assert stats.kstest(draws, normal.cdf).pvalue > 0.001


def test_the_year_effect_is_drawn_given_pup_mass():
    model, study = sl.models.edwards_roberts(sigma=0.7), sl.datasets.auckland_published()
    params = {"survival": [0.4, 0.9, 0.9], "breeding": 0.5, "returning": 0.8, "chip_read": 0.9, "tag_loss": 0.1}
    params |= {"initial_numbers": 1000, "tau": 0.6, "eta": 0.1, "beta": 1.3, "pup_survival_noise": 0.5}
    scenario = {"covariates": {"pup_mass": [0.5, 2]}}
    drawn = first_survival(fit_at(model, study, [params]), scenario, range(2019, 2021), "pup_survival_noise")
    mass, effect = study.covariates["pup_mass"], 0.6 * 0.49
    covariance = [[effect, 1.3 * effect], [1.3 * effect, 1.3**2 * effect + 0.4 * 0.49]]
    for each, reading in zip(drawn, [0.5, 2], strict=True):
        assert_conditional(each, [logit(0.4), 0.1], covariance, (reading - mass.mean()) / mass.var())
    assert abs(np.corrcoef(drawn)[0, 1]) < 0.1


def test_a_measured_covariate_is_drawn_given_its_reading_and_acts_after_its_lag():
    params = {"young_coef": -0.2, "young_food_lag1_slope": 0.8, "food_mean": 0.3, "food_sd": 1.0, "food_error": 0.5}
    params |= {"food_noise": 0.0, "adult": 0.9, "pupping": 0.6}
    fit = fit_at(life("~ measured(food, lag=1)"), design(), [params])
    drawn = first_survival(fit, {"covariates": {"food": [1.5, -2]}}, range(2010, 2012), "food_noise")
    assert drawn[0] == pytest.approx(first_survival(fit, {}, range(2010, 2012))[0])
    assert_conditional(drawn[1], [-0.2, 0.3], [[0.64, 0.8], [0.8, 1.25]], 1.5)


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"death": {"2+": 1}}, "Did you mean 'deaths'"),
        ({"deaths": 30}, "must be a mapping"),
        ({"deaths": {"2+": -1}}, "0 or more"),
        ({"deaths": {"2+": float("nan")}}, "finite"),
        ({"deaths": {"2-1": 1}}, "Cannot read"),
        ({"deaths": {"3": 1}}, "splits the oldest class"),
        ({"deaths": {"5+": 1}}, "splits the oldest class"),
        ({"deaths": {"2+": 1}, "during": 2009}, "start in 2010-2012"),
        ({"during": 2010}, "there are none"),
        ({"rates": {"detection": {"times": 2}}}, "no rate 'detection'"),
        ({"rates": {"adult": {"times": 1.2}}}, "outside 0 to 1"),
        ({"rates": {"breeding": {"plus": 0.5}}}, "outside 0 to 1"),
        ({"rates": {"adult": {"times": 1, "plus": 0}}}, "exactly one"),
        ({"rates": {"adult": {"times": 0.5, "where": "age < 1"}}}, "would do nothing"),
        ({"rates": {"adult": {"times": 0.5, "where": "age < 10"}}}, "splits the oldest class"),
        ({"rates": {"adult": {"times": 0.5, "where": "year > 2011"}}}, "use `during`"),
        ({"covariates": {"food": 1}}, "no yearly covariate 'food'"),
        ({"resample": [1990]}, "not for 1990"),
        ({"name": "baseline"}, "name of its own"),
        ([], "empty"),
    ],
)
def test_a_scenario_that_cannot_mean_what_it_says_is_refused(steady, scenario, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sl.project(steady, 3, scenario, draws=2, start_pups=100)


def test_size_comes_from_a_census_or_from_the_user_and_cannot_run_away(steady, varying):
    for fit, settings, message in [
        (steady, {}, "Give start_pups"),
        (varying, {"start_pups": 10}, "Leave out start_pups"),
        (steady, {"start_pups": 1e11, "years": 50}, "Nothing limits growth"),
        (varying, {"years": 0}, "at least 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            sl.project(fit, draws=2, **settings)


def test_doubtful_projections_say_why_and_sound_ones_say_nothing(steady, varying):
    def warned(fit, years=5, **settings):
        return sl.project(fit, years, draws=2, **settings).attrs["warnings"]

    trending = RATES | {"young": np.linspace(0.8, 0.2, 10), "initial_pups": 500}
    assert warned(varying) == ""
    assert "fitted over only 10" in warned(varying, 11)
    assert "Only 2 fitted years" in warned(varying, resample=[2001, 2002])
    assert "barely inform some rates of 2009" in warned(varying, resample="2000-2009")
    assert "same in every year" in warned(steady, start_pups=10)
    assert "has a trend" in warned(fit_at(varying.model, varying.study, [trending]))


@given(st.lists(st.integers(0, 50), min_size=1, max_size=6), st.floats(0, 1), st.floats(0, 0.999))
def test_deaths_are_shared_out_without_taking_more_than_there_are(counts, share, uniform):
    counts, total = np.array([counts], float), np.array([np.floor(share * sum(counts))])
    taken = demographic_noise.apportion(counts, total, np.array([uniform]))
    assert taken.sum() == total[0]
    assert ((taken >= 0) & (taken <= counts)).all()


def test_survivors_divide_among_three_states_as_a_multinomial():
    chances = np.array([0.2, 0.1, 0.4])
    numbers, matrices = np.tile([50.0, 0, 0], (4000, 1, 1)), np.tile(chances, (4000, 1, 3, 1))
    rng = np.random.default_rng(0)
    moved = demographic_noise.Whole(lambda use: rng).move(torch.tensor(numbers), torch.tensor(matrices))[:, 0].numpy()
    assert moved.mean(0) == pytest.approx(50 * chances, abs=0.2)
    assert np.cov(moved.T) == pytest.approx(50 * (np.diag(chances) - np.outer(chances, chances)), abs=0.8)


def test_a_selection_can_still_be_summarised(varying):
    result = sl.project(varying, 4, [{"name": "a", "deaths": {"2+": 5}}, {"name": "b"}], draws=20)
    pd.testing.assert_frame_equal(result.sel(scenario="a").summary(), result.summary().iloc[:4])
    early = result.sel(year=slice(None, 2012)).summary().loc[("a", "pups"), "estimate"]
    assert early == result.by_year().loc[("a", "pups", 2012), "estimate"]


def test_the_moves_of_a_multistate_model_cannot_be_scaled_into_deaths():
    model = sl.models.multistate([1, 2], population={"births": {2: 0.5}, "oldest": 3, "mature": 2})
    bound = model.bind(study := design())
    fit = fit_at(model, study, [bound.setup.starting_values().known])
    with pytest.raises(ValueError, match="no longer sum to 1"):
        sl.project(fit, 2, {"rates": {"transition": {"times": 0.5}}}, draws=1, start_pups=100)
    assert sl.elasticities(fit, by="rate")["estimate"].to_dict() == pytest.approx({"survival": 1})
