"""Whole fits: of real data, and of simulated populations whose rates are known."""

from itertools import product

import numpy as np
import pytest
from population import real_studies
from population.designs import birds, counts, marked
from scipy import special, stats

import pyro_sealion as sl
from pyro_sealion.analysis.selection.retrospective import until

pytestmark = pytest.mark.slow
SITES = ["east", "west"]


@pytest.mark.filterwarnings("error::pyro_sealion.FitWarning")
def test_the_hoopoe_posterior_is_the_printed_one(real_data):
    fit = sl.fit(real_studies.hoopoe_model(), real_studies.hoopoe_study(real_data), progress=False)
    draws, printed = fit.posterior.stack(row=("chain", "draw")), real_studies.HOOPOE
    logs = np.vstack([draws["immigration_coef"], draws["fecundity_coef"]])
    central = [*special.expit(draws["survival_coef"].values).mean(1), *np.exp(logs).mean(1)]
    means = {**fit.summary()["estimate"], **dict(zip(printed, central, strict=False))}
    for name, (mean, sd) in printed.items():
        assert abs(means[name] - mean) < 0.3 * sd, name


def test_the_stochastic_variant_fits_the_real_tables_and_its_forecasts_hold():
    study = sl.datasets.auckland_published()
    fit = sl.fit(sl.models.edwards_roberts("stochastic"), study, progress=False)
    assert fit.diagnostics["warnings"] == []
    assert (sl.predictive_check(fit, 1000, progress=False).table["verdict"] == "no sign of misfit").all()
    ours = sl.hindcast(fit, progress=False).table.loc["all"]
    published = sl.hindcast(sl.fit(sl.models.edwards_roberts(), study, progress=False), progress=False).table.loc["all"]
    assert ours["counts"] == 23
    assert ours["coverage"] >= 0.85
    assert (ours[["crps", "interval_score"]] < published[["crps", "interval_score"]]).all()


def test_three_regions_of_steller_sea_lions_follow_their_pup_counts(real_data):
    study = real_studies.steller_study(real_data)
    fit = sl.fit(real_studies.steller_model(), study, progress=False)
    assert fit.diagnostics["converged"]
    rows = sl.predictive_check(fit, 100, progress=False)["census"].table
    assert rows["observed"].between(rows["lower"], rows["upper"]).mean() > 0.9
    for region, own in study.census.groupby("colony"):
        counted = np.polyfit(own["year"], np.log(own["count"]), 1)[0]
        assert np.log(sl.growth_rate(fit, colony=region).loc["realised", "estimate"]) == pytest.approx(
            counted, abs=0.01
        )
    assert sl.project(fit, 3, draws=100, progress=False)["counts"].shape == (100, 3, 3)


def test_density_dependence_and_movement_are_recovered():
    model = sl.models.multistate(
        SITES,
        survival="~ 0 + bins(age, [0, 1]) + I(age < 1):density(state)",
        detection="~ 1",
        fecundity="~ state",
        population={"mature": 1, "oldest": 2, "initial": "adults", "colonies": "state", "demographic_noise": True},
        census={"of": "age >= 1", "error": "lognormal", "estimated": True},
    )
    truth = {"survival_coef": [0.0, 0.5], "survival_density_slope": -0.6, "detection": 0.6, "fecundity": [2.4, 3.0]}
    truth |= {"transition_odds": [0.25, 0.1], "initial_adults": [30, 30, 40, 40], "census_cv": 0.08}
    years = range(2000, 2014)
    design = marked(years, 120, SITES, census=counts(years, 100, colony=SITES))
    fit = sl.fit(model, sl.simulate(model, design, truth), chains=2, draws=500, workers=1, progress=False)
    assert fit.diagnostics["divergences"] == 0
    for name, true in truth.items():
        draws = fit.posterior[name].values.reshape(1000, -1)
        print(name, true, draws.mean(0), draws.std(0))
        assert (np.abs(draws.mean(0) - true) < 3 * draws.std(0)).all(), name
    assert fit.posterior["survival_density_slope"].std() < 0.15
    assert (fit.posterior["transition_odds"].std(["chain", "draw"]) < 0.03).all()


@pytest.mark.filterwarnings("ignore::pyro_sealion.FitWarning")
def test_forecasts_of_simulated_populations_cover_at_their_stated_rate():
    """Each population is drawn from the priors, so the truth's rank among the forecasts is uniform."""
    priors = {"survival_coef": "Normal(0, 0.1)", "survival_year_ar1_sd": "Gamma(8, 40)", "census_cv": "Gamma(8, 100)"}
    priors |= {"survival_year_ar1_correlation": "Beta(4, 3)", "initial_adults": "Gamma(20, 0.4)"}
    census = {"of": "age >= 1", "error": "lognormal", "estimated": True}
    model = birds("~ ar1(year)", population={"demographic_noise": True}, census=census, priors=priors)
    years, ranks = range(2000, 2013), []
    design, rng = marked(years, 15, census=counts(years, 100)), np.random.default_rng(0)
    for seed in range(40):
        truth = {"survival_coef": rng.normal(0, 0.1), "survival_year_ar1_sd": rng.gamma(8, 1 / 40)}
        truth |= {"survival_year_ar1_correlation": rng.beta(4, 3), "survival_year_ar1_noise": rng.standard_normal(12)}
        truth |= {"census_cv": rng.gamma(8, 1 / 100), "initial_adults": rng.gamma(20, 1 / 0.4, 2)}
        study = sl.simulate(model, design, truth, seed)
        fit = sl.fit(model, until(model, study, 2008), chains=1, warmup=200, draws=300, starts=1, progress=False)
        forecast = sl.project(fit, 4, seed=seed, draws=600, progress=False)["counts"].values
        ranks.append((forecast < study.census["count"].to_numpy()[-4:]).mean(0))
    distance = np.abs(np.array(ranks) - 0.5)
    print([(distance < level / 2).mean(0) for level in (0.5, 0.8, 0.95)], np.mean(ranks, 0))
    for ahead, level in product(range(4), (0.5, 0.95)):
        assert stats.binomtest(int((distance[:, ahead] < level / 2).sum()), len(ranks), level).pvalue > 0.002
    assert min(stats.kstest(each, "uniform").pvalue for each in np.transpose(ranks)) > 0.002
