"""Ranking, sweeps, selection, breakpoints, retrospectives and the worth of a covariate."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from analysis.small_studies import HERE, constant, design, fitted, plain_fit
from scipy import special

import pyro_sealion as sl
from pyro_sealion.analysis.selection.retrospective import until
from pyro_sealion.inference.results.arviz_adapter import arviz, from_groups
from pyro_sealion.inference.results.draws import draws

cjs = sl.models.cjs


@pytest.fixture(autouse=True)
def _close_plots():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def by_sex():
    return sl.simulate(cjs("~ sex"), design(), {"survival": {"f": 0.85, "m": 0.55}, "detection": 0.6})


def test_the_information_criteria_follow_their_formulas(by_sex):
    fits = [fitted(cjs(formula), by_sex) for formula in ("~ 1", "~ sex", "~ C(year)")]
    deviance, k = np.array([fit.deviance for fit in fits]), np.array([2, 3, 6])
    small = 2 * k * (k + 1) / ((by_sex.sightings["year"] < 2005).sum() - k - 1)
    names = ["survival=~ 1", "survival=~ sex", "survival=~ C(year)"]
    expected = {"aic": deviance + 2 * k, "aicc": deviance + 2 * k + small, "qaicc": deviance / 2.7 + 2 * k + small}
    for criterion, value in expected.items():
        ranking = sl.rank(fits, criterion, c_hat=2.7 if criterion == "qaicc" else None)
        support = np.exp((value.min() - value) / 2)
        np.testing.assert_allclose(ranking.table.loc[names, [criterion, "weight"]].T, [value, support / support.sum()])
        assert ranking.best == "survival=~ sex"
    assert ranking.plot().get_yticklabels()[0].get_text() == "survival=~ sex"


def test_the_dippers_aicc_is_marks(real_data):
    study = sl.read_study(real_data / "dipper" / "dipper.inp", groups=["male", "female"], first_year=1981)
    assert sl.rank([fitted(cjs(), study)]).table["aicc"].item() == pytest.approx(670.866, abs=1e-3)


def test_fits_to_different_data_are_refused(by_sex):
    fit, study = plain_fit(), constant()
    with pytest.raises(ValueError, match="differ in the histories"):
        sl.rank([fit, fitted(cjs(), by_sex)])
    fed = study.replace(covariates=pd.DataFrame({"year": range(2000, 2006), "food": [1.0, 3, 2, 5, 4, 2]}))
    assert len(sl.rank([fit, fitted(cjs("~ food"), fed)]).table) == 2
    with pytest.raises(ValueError, match="only 'measured' explains the food"):
        sl.rank({"plain": fitted(cjs(), fed), "measured": fitted(cjs("~ measured(food, error=1)"), fed)})
    staged = study.replace(sightings=study.sightings.assign(status=np.resize(["1", "2", "2"], len(study.sightings))))
    pair = {"cjs": cjs(alive=[1, 2]), "states": sl.models.multistate(states=[1, 2])}
    with pytest.raises(ValueError, match="only 'states' explains the sightings' status"):
        sl.rank({name: fitted(model, staged) for name, model in pair.items()})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"criterion": "loo"}, "needs fits by 'nuts'"),
        ({"criterion": "qaicc"}, "needs c_hat"),
        ({"criterion": "aic", "c_hat": 2}, "no other criterion"),
        ({"c_hat": 0.5}, "at least 1"),
        ({"criterion": "bic"}, "criterion"),
    ],
)
def test_a_criterion_must_suit_the_fits(settings, message):
    with pytest.raises(ValueError, match=message):
        sl.rank([plain_fit()], **settings)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::pyro_sealion.FitWarning")
def test_loo_matches_exact_cross_validation_and_arviz(by_sex):
    fits = {f: fitted(cjs(f, 0.6), by_sex, "nuts", chains=1, warmup=100, draws=600) for f in ("~ 1", "~ sex")}
    table = sl.rank(fits).table
    assert table.index[0] == "~ sex"
    assert not table["high_k"].any()

    def each(fit, values):
        with torch.no_grad():
            return np.array([fit.bound.animal_log_likelihood(at).numpy() for at in values])

    # With one parameter and a flat prior, leaving each animal out is a sum over a grid.
    grid = each(fits["~ 1"], [fits["~ 1"].bound.values({"survival": s}) for s in np.linspace(0.6, 0.85, 60)])
    whole = grid.sum(1, keepdims=True)
    exact = special.logsumexp(whole) - special.logsumexp(whole - grid, axis=0)
    assert table["loo"]["~ 1"] == pytest.approx(-2 * exact.sum(), abs=0.6)

    def unpooled(fit):
        found = xr.Dataset({"histories": (("chain", "draw", "animal"), each(fit, draws(fit, 600))[None])})
        return arviz().loo(from_groups({"posterior": fit.posterior, "log_likelihood": found}), pointwise=True, reff=1)

    theirs = arviz().compare({name: unpooled(fit) for name, fit in fits.items()})
    np.testing.assert_allclose(table["weight"], theirs["weight"].astype(float), atol=0.02)
    np.testing.assert_allclose(table["delta_se"], 2 * theirs["dse"].astype(float), atol=1.0)
    with pytest.raises(ValueError, match="cannot be ranked together"):
        sl.rank([fits["~ 1"], fitted(cjs(), by_sex)])


def test_a_sweep_is_the_fits_made_one_by_one():
    result = sl.sweep(plain_fit(), "detection", np.array([0.3, 0.6, 0.9]), **HERE)
    alone = fitted(cjs(detection=0.9), constant()).summary()
    assert result.table["estimate"][0.9, "survival"] == pytest.approx(alone["estimate"]["survival"])
    assert result.prediction_error["estimate"].idxmin() == (0.6, "histories")
    assert result.plot()[0].get_xlabel() == "Detection"
    assert result.plot(parameters="survival")[0].get_title("left") == "survival"
    priors = sl.sweep(plain_fit(), "priors.survival", ["Beta(1, 1)", "Beta(500, 500)"], method="map", **HERE)
    weak, strong = priors.table["estimate"].xs("survival", level="parameter")
    assert 0.5 < strong < weak - 0.1
    with pytest.raises(TypeError, match="no setting 'sigma'"):
        sl.sweep(plain_fit(), "sigma", [1, 2])


def test_selection_finds_the_true_rates_and_carries_each_choice_on(by_sex):
    candidates = {"survival": ["~ 1", "~ sex", "~ C(year)"], "detection": ["~ C(year)", "~ weight"]}
    with pytest.warns(sl.FitWarning, match="1 of 5 candidates failed"):
        result = sl.select(fitted(cjs(), by_sex), candidates, **HERE)
    assert result.chosen == {"survival": "~ sex"}
    assert list(result.failures) == [("detection", "~ weight")]
    assert result.table["aic"]["detection", "~ C(year)"] == pytest.approx(fitted(cjs("~ sex", "~ C(year)"), by_sex).aic)
    assert result.fit.aic == result.table["aic"].min()
    assert len(result.plot().get_yticks()) == 5


@pytest.mark.long
def test_planted_breakpoints_are_found():
    truth = {"survival": [0.85] * 3 + [0.55] * 2 + [0.85] * 3, "detection": 0.7}
    study = sl.simulate(cjs("~ C(year)"), design(1200, 9), truth)
    result = sl.breakpoints(fitted(cjs(), study), "survival", **HERE)
    assert result.breaks == [2003, 2005]
    np.testing.assert_allclose(result.fit.estimates["survival"], [0.85, 0.55, 0.85], atol=0.05)
    assert "Chosen" in result.plot().get_legend_handles_labels()[1]


def test_no_breakpoint_is_found_where_there_is_none(by_sex):
    fit = fitted(cjs("~ sex"), by_sex)
    result = sl.breakpoints(fit, "survival", **HERE)
    assert result.breaks == []
    assert result.fit.aic == pytest.approx(fit.aic)
    assert sorted(result.table.loc[1].index) == [2001, 2002, 2003, 2004]
    with pytest.raises(ValueError, match="Say how survival"):
        sl.breakpoints(fitted(cjs("~ C(year)"), by_sex), "survival")


def test_a_retrospective_is_the_fits_to_the_shorter_studies():
    study, model = constant(), cjs("~ C(year)")
    result = sl.retrospective(fit := fitted(model, study), 2, **HERE)
    changes = []
    for last in (2004, 2003):
        short = fitted(model, sl.Study(sightings=study.sightings.query("year <= @last")))
        assert result.fits[last].deviance == pytest.approx(short.deviance)
        changes.append(short.estimates["survival"][-1] / fit.estimates["survival"][last - 2001] - 1)
    assert result.revisions["mohn_rho"]["survival", 1] == pytest.approx(np.mean(changes), abs=1e-5)
    assert result.plot()[0].get_legend_handles_labels()[1] == ["All data", "To 2004", "To 2003"]
    assert "mohn_rho" in repr(result)
    assert "survival" in repr(sl.retrospective(plain_fit(), 1, **HERE))
    with pytest.raises(ValueError, match="at most 4"):
        sl.retrospective(fit, 5)


def test_every_table_with_years_is_cut():
    model = sl.models.edwards_roberts()
    short = model.prepare(until(model, sl.datasets.auckland(), 2005))  # which refuses a phantom with no death
    assert short.years[-1] == 2005
    assert {table["year"].max() for table in short.tables.values() if "year" in table} == {2005}


def test_a_covariate_that_drives_a_rate_lowers_its_cv():
    food = np.array([-1.0, 1, 0, 2, -2, 0])
    fed = design().replace(covariates=pd.DataFrame({"year": range(2000, 2006), "food": food}))
    study = sl.simulate(cjs("~ C(year)"), fed, {"survival": special.expit(0.5 + 0.4 * food[:5]), "detection": 0.6})
    fit = fitted(cjs("~ food"), study)
    result = sl.covariate_worth(fit, {"survival": "~ C(year)"}, "survival", year=range(2000, 2005))
    yearly = fitted(cjs("~ C(year)"), study).summary().filter(like="survival", axis=0)
    np.testing.assert_allclose(result.table["cv_without"], yearly["sd"] / yearly["estimate"], rtol=1e-3)
    assert (result.table["cv_ratio"] < 1).all()
    assert len(result.plot()) == 2
    with pytest.raises(ValueError, match="different studies"):
        sl.covariate_worth(fit, plain_fit(), "survival")


@pytest.mark.slow
def test_the_reports_analyses_run_on_the_auckland_study():
    fit = fitted(sl.models.edwards_roberts(), sl.datasets.auckland(), "map")
    errors = sl.sweep(fit, "sigma", [0.25, 1.0], **HERE).prediction_error["estimate"]
    assert {"histories", "census", "pup_mass", "tag_counts"} <= set(errors[1.0].index)
    assert errors[1.0, "census"] < errors[0.25, "census"]
    worth = sl.covariate_worth(fit, {"variant": "naive"}, "pup_survival")
    assert worth.table["cv_ratio"].loc[2017:].max() < 1
    assert "pup_survival" in sl.retrospective(fit, 1, **HERE).revisions.index
    with pytest.raises(ValueError, match="explains the pup_mass term"):
        sl.rank([fit, worth.without])
