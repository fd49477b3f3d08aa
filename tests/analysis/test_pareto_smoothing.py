"""PSIS-LOO agrees with ArviZ, but depends on neither its settings nor chains that move."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from analysis.small_studies import constant, fitted
from scipy import special, stats

import pyro_sealion as sl
from pyro_sealion.analysis.selection.loo import smoothed
from pyro_sealion.inference.results.arviz_adapter import arviz, from_groups


def normal_mean(draws=1000):
    """[draw, record] log-likelihoods under the posterior of a normal mean, with an outlier among the records."""
    rng = np.random.default_rng(0)
    records = np.append(rng.standard_normal(7), 7.0)
    return stats.norm.logpdf(records, rng.normal(records.mean(), 8**-0.5, (draws, 1)))


def test_each_record_agrees_with_arviz():
    logs = normal_mean()
    draws = xr.Dataset({"records": (("chain", "draw", "record"), logs[None])})
    with warnings.catch_warnings(action="ignore"):  # of the outlier's k
        groups = from_groups({"posterior": draws.isel(record=0), "log_likelihood": draws})
        theirs = arviz().loo(groups, pointwise=True, reff=1.0)
    elpd, k = smoothed(logs)
    if hasattr(theirs, "loo_i"):
        assert elpd == pytest.approx(np.asarray(theirs.loo_i), abs=1e-6)
        assert k == pytest.approx(np.asarray(theirs.pareto_k), abs=1e-6)
    else:  # ArviZ 1.x itself differs a little from 0.23
        assert elpd == pytest.approx(np.asarray(theirs.elpd_i), abs=0.02)
        assert k == pytest.approx(np.asarray(theirs.pareto_k), abs=0.05)


@pytest.mark.parametrize("distinct", [2, 4, 12])
def test_a_stuck_chain_gets_plain_importance_sampling_and_an_infinite_k(distinct):
    logs = np.repeat(normal_mean(distinct), 600 // distinct, axis=0)
    elpd, k = smoothed(logs)
    assert elpd == pytest.approx(np.log(600) - special.logsumexp(-logs, axis=0))
    assert np.isposinf(k).all()


@pytest.mark.filterwarnings("ignore::pyro_sealion.FitWarning")
def test_a_ranking_ignores_the_settings_of_arviz():
    models = {"true": sl.models.cjs(), "wrong": sl.models.cjs(survival=0.4)}
    fits = {name: fitted(each, constant(), "nuts", chains=1, warmup=100, draws=200) for name, each in models.items()}
    usual = sl.rank(fits)
    unusual = {"stats.ic_scale": "deviance", "stats.ic_pointwise": False, "data.index_origin": 1}
    with arviz().rc_context({name: value for name, value in unusual.items() if name in arviz().rcParams}):
        pd.testing.assert_frame_equal(sl.rank(fits).table, usual.table)
    assert usual.best == "true"
