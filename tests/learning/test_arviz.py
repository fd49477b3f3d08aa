"""ArviZ's own functions work on a fit. These run under 0.23 and under 1.x."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from formulas.reference import by_hand, fit

import pyro_sealion as sl
from pyro_sealion.inference.results import arviz_groups
from pyro_sealion.inference.results.arviz_adapter import arviz

az = arviz()
OLD = az.__version__.startswith("0.")


@pytest.fixture(scope="module")
def fits(colony):
    """One animal is marked at the last occasion, so its likelihood is the same in every draw."""
    last = pd.DataFrame({"id": ["late"], "year": [2007], "status": ["1"]})
    study = sl.Study(sightings=pd.concat([colony.sightings, last]), simulated=True)
    rates = {"constant": "~ 1", "yearly": "~ C(year)"}
    return {
        name: fit(sl.models.cjs(rate), study, "nuts", chains=2, warmup=100, draws=300) for name, rate in rates.items()
    }


@pytest.fixture(scope="module")
def converted(fits):
    return {name: each.to_arviz(replicates=40) for name, each in fits.items()}


def test_loo_and_compare_agree_with_rank(fits, converted):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        table = az.compare(converted)
        assert float(az.loo(converted["constant"], pointwise=True).pareto_k.max()) < 0.7
    ranking = sl.rank(fits).table
    assert table.index.tolist() == ranking.index.tolist() == ["yearly", "constant"]
    elpd = [az.loo(converted[name])["elpd_loo" if OLD else "elpd"] for name in table.index]
    assert [-2 * each for each in elpd] == pytest.approx(ranking["loo"].tolist(), abs=0.2)


def test_each_draw_has_its_own_likelihood(fits, converted):
    thinned = fits["constant"].to_arviz(draws=30, replicates=0)
    for data in (converted["constant"], thinned):
        draw = {name: float(data.posterior[name].sel(chain=1, draw=20)) for name in ("survival", "detection")}
        expected = by_hand(fits["constant"].study, lambda *_, draw=draw: draw["survival"], draw["detection"])
        assert float(data.log_likelihood["histories"].sel(chain=1, draw=20).sum()) == pytest.approx(expected)
    assert thinned.sample_stats.sizes["draw"] == thinned.log_likelihood.sizes["draw"] == 30


def test_the_replicates_are_like_the_data_and_can_be_plotted(fits, converted, monkeypatch):
    data, study = converted["yearly"], fits["yearly"].study
    observed = data.observed_data["resightings"].to_series()
    assert observed.to_dict() == (study.sightings["id"].value_counts() - 1).to_dict()
    seen, copies = data.observed_data["animals_seen"], data.posterior_predictive["animals_seen"]
    assert int(seen.sel(year=2003)) == (study.sightings["year"] == 2003).sum() - 60
    assert (np.abs(seen - copies.mean(["chain", "draw"])) < 2.5 * copies.std(["chain", "draw"])).all()
    if OLD:
        monkeypatch.setattr(az.Numba, "numba_flag", False)  # compiling takes ten seconds
        az.plot_ppc(data)
    else:
        az.plot_ppc_dist(data, num_samples=20)
    assert plt.get_fignums()
    plt.close("all")


def test_beyond_the_limit_the_draws_come_alone(fits, monkeypatch):
    monkeypatch.setattr(arviz_groups, "MOST_NUMBERS", 421 * 2 * 50)
    with pytest.warns(sl.FitWarning, match="draws=50 from each chain"):
        data = fits["constant"].to_arviz()
    assert data.posterior.sizes["draw"] == 300
    assert not hasattr(data, "log_likelihood")
    assert fits["constant"].to_arviz(50, replicates=0).log_likelihood.sizes["draw"] == 50


def test_other_data_and_own_effects_come_too(colony):
    fitted = fit(sl.models.cjs("~ measured(food, error=2)", "~ (1 | id)"), colony, "map", draws=20, starts=1)
    data = fitted.to_arviz()
    assert float(data.observed_data["food"].sel(food_row=2001)) == colony.covariates.set_index("year")["food"][2001]
    assert data.posterior_predictive["food"].shape == (1, 20, 12)
    assert data.log_likelihood["histories"].shape == (1, 20, 420)
