"""A network in each rate of each family, and rates that start or end where they cannot be. The data are simulated."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from families.cases import FAMILIES, PAIRS, marked, simulated

import pyro_sealion as sl
from pyro_sealion.models import dead_recovery, pradel

pytestmark = pytest.mark.filterwarnings("ignore::pyro_sealion.FitWarning")
slow = pytest.mark.slow
TIME, MASS = "occasion / 5", "mass"
RATES = {
    "closed": {"detection": TIME, "recapture": TIME},
    "huggins": {"detection": MASS, "recapture": MASS},
    "popan": {"survival": TIME, "detection": TIME, "entry": TIME},
    "popan_huggins": {"survival": MASS, "detection": MASS, "entry": TIME},
    "pradel": {"survival": TIME, "detection": MASS, "growth": TIME},
    "seniority": {"survival": TIME, "detection": TIME, "seniority": TIME},
    "recruitment": {"survival": TIME, "detection": TIME, "recruitment": TIME},
    "robust": {"survival": MASS, "detection": TIME, "emigration": TIME, "recapture": TIME},
    "robust_huggins": {"survival": TIME, "detection": MASS, "emigration": MASS},
    "known_fate": {"survival": TIME},
    "seber": {"survival": MASS, "recovery": TIME},
    "brownie": {"survival": MASS, "recovery": TIME},
    "burnham": {"survival": MASS, "detection": TIME, "recovery": TIME, "fidelity": TIME},
}
QUICK = {("brownie", "survival"), ("pradel", "growth")}


def linear(text, bias=0.0, **settings):
    layer = torch.nn.Linear(1, 1)
    torch.nn.init.constant_(layer.weight, 0.1)
    torch.nn.init.constant_(layer.bias, bias)
    return sl.Network(layer, [text], **settings)


def changed(name, **rates):
    model = FAMILIES[name][0]
    return sl.models.build(model.made_by, **model.settings | rates)


def quiet(model, study, method="mle", **settings):
    return sl.fit(model, study, method, progress=False, **settings)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "rate"),
    [pytest.param(name, rate, marks=[slow] * ((name, rate) not in QUICK)) for name in RATES for rate in RATES[name]],
)
def test_a_linear_network_gives_its_formulas_fit_from_a_poor_start(name, rate):
    study, text = simulated(name)[1], RATES[name][rate]
    specs = linear(text, -2.0 if rate == "growth" else 2.0), f"~ I({text})"
    network, formula = (quiet(changed(name, **{rate: spec}), study, draws=20) for spec in specs)
    assert network.deviance == pytest.approx(formula.deviance, abs=1e-4)
    assert sl.rank([network, formula]).table["delta"].max() < 1e-3
    if network.model.abundance:
        pd.testing.assert_frame_equal(sl.abundance(network), sl.abundance(formula), rtol=0.01)


@slow
@pytest.mark.parametrize("name", RATES)
def test_networks_in_every_rate_work_with_every_method_and_analysis(name, tmp_path, recwarn):
    model, study = changed(name, **{rate: linear(text) for rate, text in RATES[name].items()}), simulated(name)[1]
    fits = [quiet(model, study, method) for method in ("mle", "map", "svi")]
    fits.append(fit := quiet(model, study, "nuts", chains=2, warmup=200, draws=300, workers=1))
    assert fit.diagnostics["r_hat"] < 1.05
    for weights in (key for key in fit.estimates if key.endswith("_weights")):
        sds = fit.posterior[weights].std(["chain", "draw"]).to_numpy()
        assert all((np.abs(each.estimates[weights] - fit.estimates[weights]) < 1.2 * sds).all() for each in fits[1:3])
    assert fits[0].deviance < fits[1].deviance < fits[0].deviance + 10
    assert np.isfinite(sl.rank(fits[2:]).table["loo"]).all()
    assert (sl.predictive_check(fit, 40, progress=False).table["verdict"] != "does not fit").all()
    again = sl.simulate(model, study, fits[0].estimates, seed=1)
    assert len(again.sightings) == pytest.approx(len(study.sightings), rel=0.15)
    fit.save(tmp_path / "fit.nc")
    loaded, rate = sl.load(tmp_path / "fit.nc", model), next(iter(RATES[name]))
    pd.testing.assert_frame_equal(loaded.predict(rate), fit.predict(rate))
    sl.report(loaded, tmp_path / "report.html", replicates=5, progress=False)
    assert not [str(each.message) for each in recwarn if "incomplete" in str(each.message)]
    plt.close("all")


@slow
@pytest.mark.parametrize("name", ["huggins", "pradel", "brownie"])
def test_weights_that_stop_early_reach_the_formulas_fit(name):
    study, (rate, text) = simulated(name)[1], next(each for each in RATES[name].items() if each[1] == MASS)
    network = linear(text, 1.0, prior=None, holdout=0.2, learning_rate=0.05)
    trained, formula = (quiet(changed(name, **{rate: spec}), study) for spec in (network, f"~ {text}"))
    assert 0 <= trained.deviance - formula.deviance < 10


@pytest.fixture(scope="module")
def long_lived():
    """By chance, MARK's estimates of survival and recovery would sum to over 1 in some years."""
    return sl.simulate(dead_recovery(form="brownie"), marked(600, PAIRS, 2), {"survival": 0.92, "recovery": 0.07})


def test_brownies_form_stops_where_every_death_is_reported(long_lived):
    by_time = "~ C(occasion)"
    with pytest.warns(sl.FitWarning, match="survival . recovery reaches 1"):
        brownie = quiet(dead_recovery(by_time, by_time, "brownie"), long_lived)
    assert brownie.diagnostics["converged"]
    assert 0.999 < (brownie.estimates["survival"] + brownie.estimates["recovery"]).max() <= 1.0001
    assert brownie.deviance == pytest.approx(quiet(dead_recovery(by_time, by_time), long_lived).deviance, abs=0.01)


def test_values_beyond_the_limit_warn_and_are_the_same_on_every_back_end(long_lived):
    model, beyond = dead_recovery(form="brownie"), {"survival": 0.9, "recovery": 0.4}
    with pytest.warns(UserWarning, match="reaches 1"):
        kernel, portable = (sl.log_likelihood(model, long_lived, beyond, backend=b) for b in ("kernel", "portable"))
    assert kernel == pytest.approx(portable)
    with pytest.warns(UserWarning, match="reaches 1"):
        sl.simulate(model, long_lived, beyond)


@slow
@pytest.mark.parametrize("method", ["svi", "nuts"])
def test_a_posterior_at_the_limit_is_the_truncated_one(long_lived, method):
    fit = quiet(dead_recovery(form="brownie"), long_lived, method, **{"workers": 1} if method == "nuts" else {})
    survival, recovery = np.meshgrid(np.linspace(0.5, 1, 500), np.linspace(0.02, 0.15, 200))
    marking, dead = long_lived.animals.set_index("id")["marked"], long_lived.sightings.query("status == 'dead'")
    log = (dead["year"] - dead["id"].map(marking) - 1).sum() * np.log(survival) + len(dead) * np.log(recovery)
    for year, count in marking.drop(dead["id"]).value_counts().items():
        log += count * np.log(1 - recovery * sum(survival**later for later in range(6 - year)))
    weights = np.exp(log - log.max()) * (survival + recovery <= 1)
    row = fit.summary().loc["survival"]
    assert row["estimate"] == pytest.approx(np.average(survival, weights=weights), abs=0.15 * row["sd"])
    assert (fit.posterior["survival"] + fit.posterior["recovery"] > 1.01).mean() < 0.01
    assert np.nanmax(np.abs(fit.states(20).sum("state", skipna=False) - 1)) < 1e-9


def test_growth_under_survival_warns():
    with pytest.warns(UserWarning, match="recruitment is negative"):
        sl.log_likelihood(pradel(), simulated("pradel")[1], {"survival": 0.8, "detection": 0.2, "growth": 0.78})
