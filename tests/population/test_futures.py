"""Projections that carry on the fitted process, the counts that they give, and hindcasts."""

from dataclasses import replace

import numpy as np
import pytest
from analysis.populations import fit_at
from hypothesis import given, strategies as st
from population.designs import ADULTS, birds, counts, marked
from scipy import stats
from scipy.special import expit, logit

import pyro_sealion as sl
from pyro_sealion.analysis.selection.hindcast import crps

pytestmark = pytest.mark.filterwarnings("ignore::pyro_sealion.FitWarning")
YEARS, MANY = range(2000, 2013), 1e10
NOISE = np.random.default_rng(0).standard_normal((3, 13))


def fitted(survival, params, fecundity=2.0, **settings):
    study = marked(YEARS, census=counts(YEARS, 10))
    return fit_at(birds(survival, fecundity, **settings), study, [{"initial_adults": MANY, **params}])


def rates(future):
    """[draw, year] the logit of survival and the log of fecundity, from numbers too large for chance to matter."""
    pups, mature = (np.column_stack([future[f"start_{name}"], future[name]]) for name in ("pups", "mature"))
    return logit(mature[:, 1:] / (pups + mature)[:, :-1]), np.log(2 * pups / mature)[:, 1:]


def assert_normal(draws, mean, sd):
    assert stats.kstest(draws, stats.norm(mean, sd).cdf).pvalue > 0.001


def test_new_year_effects_have_the_fitted_spread_and_correlation():
    shared = 0.8 * NOISE[0] + 0.6 * NOISE[1]
    params = {"survival_coef": 0.1, "survival_year_sd": 0.4, "survival_year_noise": NOISE[0, :12]}
    params |= {"fecundity_coef": 0.6, "fecundity_year_sd": 0.2, "fecundity_year_noise": shared}
    future = sl.project(fitted("~ (1 | year)", params, "~ (1 | year)"), 3, draws=1500)
    survival, fecundity = rates(future)
    assert_normal(survival[:, 0], 0.1, 0.4)
    assert_normal(fecundity[:, 0], 0.6, 0.2)
    correlation = NOISE[0, :12] @ shared[:12] / np.linalg.norm(NOISE[0, :12]) / np.linalg.norm(shared)
    assert np.corrcoef(survival[:, 1], fecundity[:, 0])[0, 1] == pytest.approx(correlation, abs=0.05)  # both of 2013
    assert abs(np.corrcoef(survival[:, 1], survival[:, 2])[0, 1]) < 0.08
    assert future.attrs["future"] == "process"


@pytest.mark.long
@pytest.mark.parametrize(("term", "kept", "step"), [("ar1", 0.7, 0.3 * np.sqrt(0.51)), ("rw", 1.0, 0.3)])
def test_effects_that_persist_go_on_from_the_last_fitted(term, kept, step):
    stem = f"survival_year_{term}"
    params = {"survival_coef": 0.1, f"{stem}_sd": 0.3, f"{stem}_noise": NOISE[2, : 12 - (term == "rw")] + 0.5}
    fit = fitted(f"~ {term}(year)", params | ({f"{stem}_correlation": kept} if term == "ar1" else {}))
    survival, last = rates(sl.project(fit, 3, draws=1000))[0], fit.estimates[f"{stem}_effect"][-1]
    assert_normal(survival[:, 0], 0.1 + kept * last, step)
    assert_normal(survival[:, 2], 0.1 + kept**3 * last, step * np.sqrt(1 + kept**2 + kept**4))
    resampled = sl.project(fit, 1, draws=100, future="resample")
    assert np.abs(rates(resampled)[0] - logit(fit.estimates["survival"])).min(1).max() < 1e-3


def test_effects_by_group_keep_their_own_spread():
    params = {"survival_coef": 0.0, "survival_year_sd": [0.5, 1e-9], "survival_year_noise": NOISE[:2, :12].ravel()}
    future = sl.project(fitted("~ (1 | year, by=bins(age, [0, 1]))", params), 1, draws=1000)
    recruits = future["mature"].values[:, 0] - 0.5 * future["start_mature"].values
    assert_normal(logit(recruits / future["start_pups"].values), 0, 0.5)


@pytest.mark.long
def test_a_trend_is_the_users_choice():
    fit = fitted("~ time", {"survival_coef": [0.5, -0.05], "fecundity_coef": [-19.4, 0.01]}, "~ year")
    with pytest.raises(ValueError, match="survival, fecundity has a trend"):
        sl.project(fit, 3)
    with pytest.raises(ValueError, match="has a trend"):  # before any refit
        sl.hindcast(replace(fit, method="map"))
    for trend, time in [("continue", np.array([12, 13, 14])), ("hold", np.array([11, 11, 11]))]:
        survival, fecundity = rates(sl.project(fit, 3, draws=2, trend=trend))
        assert survival[0] == pytest.approx(0.5 - 0.05 * time, abs=1e-3)
        assert fecundity[0] == pytest.approx(0.6 + 0.01 * (time + 1), abs=1e-3)
    past = sl.project(fit, 3, draws=5, trend="resample")
    assert rates(past)[0] == pytest.approx(0.5 - 0.05 * (past["resampled"].values - 2000), abs=1e-3)
    with pytest.raises(ValueError, match="does nothing"):
        sl.project(fitted("~ 1", {"survival": 0.5}), 3, trend="hold")


def test_a_trend_goes_on_beside_new_year_effects_and_a_scenario():
    params = {"survival_coef": [0.5, -0.05], "survival_year_sd": 0.2, "survival_year_noise": NOISE[0, :12]}
    fit = fitted("~ time + (1 | year)", params)
    future = sl.project(fit, 2, [{}, {"rates": {"survival": {"odds": 2}}}], draws=500, trend="continue")
    same, better = (rates(future.isel(scenario=number))[0] for number in range(2))
    assert (future["mature"][0] == future["baseline_mature"]).all()
    assert_normal(same[:, 1], 0.5 - 0.05 * 13, 0.2)
    assert better - same == pytest.approx(np.full(same.shape, np.log(2)), abs=1e-3)


def test_years_that_share_one_estimate_are_resampled_as_one():
    survival = {"survival": expit(0.1 * NOISE[0, :7])}
    pooled = sl.project(fitted("~ C(maximum(year, 2005))", survival), 1, draws=2)
    assert pooled.attrs["resampled_years"] == "2005-2010"
    periods = sl.project(fitted("~ bins(year, [2000, 2009])", {"survival": [0.5, 0.4]}), 1, draws=2)
    assert periods.attrs["resampled_years"] == "2000-2010"


def test_counts_are_the_counted_females_with_the_censuss_error():
    census = counts(YEARS, 10).assign(female_share=0.4)
    model = birds("~ 1", census={"error": "lognormal_median", "of": "age >= 1", "cv": 0.1, "estimated": True})
    fit = fit_at(model, marked(YEARS, census=census), [{"survival": 0.5, "initial_adults": 500, "census_cv": 0.2}])
    future = sl.project(fit, 2, {"deaths": {"0+": 0}}, draws=1500)
    assert future["counts"].dims == ("draw", "year")
    assert (future["counted"] == future["mature"]).all()
    assert (future["counts"] == future["baseline_counts"]).all()
    errors = np.log(future["counts"] / future["mature"] * 0.4).values
    assert_normal(errors[:, 1], 0, np.sqrt(np.log(1.05)))
    assert abs(np.corrcoef(errors.T)[0, 1]) < 0.08


@given(st.integers(0, 1000), st.floats(-3, 3))
def test_the_score_is_its_definition(seed, observed):
    draws = np.random.default_rng(seed).standard_normal(7)
    wanted = np.abs(draws - observed).mean() - np.abs(draws - draws[:, None]).sum() / (2 * 7 * 6)
    assert crps(draws[:, None], [observed]) == pytest.approx([wanted])


@pytest.mark.slow
def test_a_hindcast_sees_no_later_year_and_scores_against_the_last_count(tmp_path):
    model = birds("~ 1", census={**ADULTS, "sd": 20})
    study = sl.simulate(model, marked(YEARS, 30, census=counts(YEARS, 1)), {"survival": 0.53, "initial_adults": 500})
    changed = study.census.assign(count=study.census["count"].mask(study.census["year"] == 2012, 10**5))
    fit = fit_at(model, study.replace(census=changed), [{"survival": 0.53, "initial_adults": 500}])
    fit._settings.update(device="cpu", compile=True)
    result = sl.hindcast(fit, 2, last_years=[2008, 2010], method="map", trajectories=300, out=tmp_path, progress=False)
    rows, counted = result.forecasts.set_index("year"), changed.set_index("year")["count"]
    assert [each.study.years[-1] for each in result.fits.values()] == [2008, 2010]
    assert rows["inside"].tolist() == [True, True, True, False]
    assert rows["estimate"].tolist() == pytest.approx((1000 * 1.06 ** np.arange(9, 13)).tolist(), rel=0.05)
    assert rows["naive"].tolist() == pytest.approx(
        abs(counted[rows.index] - counted[rows["last_year"]].values).tolist()
    )
    assert result.table["coverage"].to_dict() == {1: 1, 2: 0.5, "all": 0.75}
    width, missed = (rows["upper"] - rows["lower"]).mean(), 10**5 - rows["upper"][2012]
    assert result.table.loc["all", "interval_score"] == pytest.approx(width + 40 * missed / 4)
    assert result.table.loc[1, "skill"] > 0.5
    assert "3 of 4" in result.plot().get_title("left")
    again = sl.hindcast(fit, 2, last_years=[2008, 2010], method="map", trajectories=300, out=tmp_path, progress=False)
    assert again.table.equals(result.table)
    with pytest.raises(ValueError, match="last_years can be from 2002-2011"):
        sl.hindcast(fit, last_years=2012, method="map")
