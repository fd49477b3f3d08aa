import numpy as np
import pytest
from inference.small_cases import binomial, study_of
from scipy import special, stats

import pyro_sealion as sl
from pyro_sealion.blocks import Classes, Detect, Survive
from pyro_sealion.inference.density.objective import Objective
from pyro_sealion.inference.optimisation.modes import posterior_modes
from pyro_sealion.inference.prior_conflict import against_limits

pytestmark = pytest.mark.filterwarnings("ignore::pyro_sealion.FitWarning")
SHORT = {"warmup": 100, "draws": 500, "chains": 1, "workers": 1, "progress": False}


def ordered(first, second, prior="Uniform(0, 1)"):
    """So many of 400 animals survive in each of two groups. The difference has a standard error of 14."""
    survival = Classes("survival", {"a": "group == 0", "b": "group == 1"}, prior, increasing=True)
    study = study_of({"11": first + second, "10": 800 - first - second})
    groups = np.repeat([0, 1, 0, 1], [first, second, 400 - first, 400 - second])
    model = sl.Model(transition=Survive(survival), observation=Detect(1.0))
    return model, study.replace(animals=study.animals.assign(group=groups))


def limits(model, study):
    objective = Objective(model.bind(study))
    mode = posterior_modes(objective, 1, lambda: None)[0]
    return against_limits(objective, mode.x, mode.whitening())


@pytest.mark.parametrize("prior", ["Uniform(0, 1)", "LogitNormal(0, 2)"])
@pytest.mark.parametrize("z", [-6, 0, 1.5, 3.5, 12])
def test_an_order_is_contradicted_by_a_significant_reversal(prior, z):
    expected = ["survival[a] <= survival[b]"] * (z > 2.5)
    assert limits(*ordered(200 + round(7 * z), 200 - round(7 * z), prior)) == expected


@pytest.mark.parametrize(
    ("survivors", "prior", "expected"),
    [
        (160, "Uniform(0.5, 1)", ["survival >= 0.5"]),
        (240, "Uniform(0.1, 0.5)", ["survival <= 0.5"]),
        (190, "Uniform(0.5, 1)", []),
        (400, "Uniform(0.5, 1)", []),
        (0, "Uniform(0, 1)", []),
    ],
)
def test_the_end_of_a_uniform_prior_is_contradicted_but_not_that_of_the_range(survivors, prior, expected):
    model, study = binomial(survivors, 400)
    assert limits(model.with_priors({"survival": prior}), study) == expected


@pytest.mark.parametrize("method", ["nuts", "svi"])
def test_a_fit_warns_of_a_contradicted_order(method):
    with pytest.warns(sl.FitWarning, match=r"insists that survival\[a\] <= survival\[b\]"):
        sl.fit(*ordered(240, 160), method, **SHORT)


@pytest.mark.parametrize("method", ["nuts", "map"])
@pytest.mark.parametrize(
    ("survivors", "prior", "conflict"),
    [(50, "Beta(45, 5)", True), (50, "Beta(900, 100)", True), (82, "Beta(45, 5)", False), (100, "Beta(3, 1)", False)],
)
def test_data_in_the_tail_of_the_prior_predictive_distribution(method, survivors, prior, conflict):
    fit = sl.fit(*binomial(survivors, 100), method, priors={"survival": prior}, **SHORT)
    assert fit.diagnostics["prior_conflicts"] == ["survival"] * conflict
    assert any("contradict the prior of survival" in warning for warning in fit.diagnostics["warnings"]) == conflict


@pytest.mark.parametrize(("counts", "conflict"), [([20, 200], True), ([110, 110], False), ([1, 1], False)])
def test_shares_can_contradict_a_dirichlet_prior(counts, conflict):
    model = sl.models.cjs({"fixed": {"mixture == 1": 1.0, "mixture == 2": 0.0}}, 1.0, mixture=2)
    priors = {"mixture_share": f"Dirichlet({counts})"}
    fit = sl.fit(model, study_of({"11": 200, "10": 200}), "map", priors=priors, starts=1, progress=False)
    assert fit.diagnostics["prior_conflicts"] == ["mixture_share[1]", "mixture_share[2]"] * conflict


def yearly_survival(sd, years=30, marked=200):
    """Simulated: each year's cohort is seen for certain a year later, and no more."""
    rng = np.random.default_rng(0)
    survivors = rng.binomial(marked, special.expit(sd * rng.standard_normal(years)))
    histories = {}
    for year, count in enumerate(survivors):
        for fate, animals in ("11", count), ("10", marked - count):
            histories["0" * year + fate + "0" * (years - year - 1)] = animals
    survival = {"formula": "~ 0 + (1 | year)", "fixed": {"age > 0": 0.0}}
    return sl.models.cjs(survival, 1.0), study_of(histories), survivors


def exact_sd(survivors, prior, marked=200):
    """The posterior mean and SD of the years' SD, by quadrature."""
    grid = prior.ppf(np.linspace(0, 1, 4001)[1::2])
    nodes = np.linspace(-6, 6, 241)
    chance = special.expit(grid[:, None] * nodes)
    log_density = sum(np.log(stats.binom.pmf(n, marked, chance) @ stats.norm.pdf(nodes)) for n in survivors)
    weights = special.softmax(log_density)
    return weights @ grid, np.sqrt(weights @ grid**2 - (weights @ grid) ** 2)


@pytest.mark.parametrize(
    ("prior", "exact"), [("Uniform(0, 5)", stats.uniform(0, 5)), ("HalfNormal(5)", stats.halfnorm(0, 5))]
)
def test_svi_finds_a_small_sd_under_a_wide_prior(prior, exact):
    model, study, survivors = yearly_survival(0.0)
    mean, sd = exact_sd(survivors, exact)
    for refine, error in (None, 0.3), (0, 1.0):
        fit = sl.fit(model, study, "svi", priors={"survival_year_sd": prior}, refine=refine, progress=False)
        assert fit.summary()["estimate"]["survival_year_sd"] == pytest.approx(mean, abs=error * sd)
        assert fit.diagnostics["prior_limits"] == []


@pytest.mark.parametrize(
    ("sd", "prior", "expected"),
    [
        (0.0, "Uniform(0, 5)", []),
        (0.5, "Uniform(0, 0.8)", []),
        (1.0, "Uniform(0, 0.4)", ["survival_year_sd <= 0.4"]),
        (0.0, "Uniform(0.5, 5)", ["survival_year_sd >= 0.5"]),
    ],
)
def test_the_sd_of_random_effects_is_judged_with_them_integrated_out(sd, prior, expected):
    model, study, _ = yearly_survival(sd)
    assert sl.fit(model, study, priors={"survival_year_sd": prior}, **SHORT).diagnostics["prior_limits"] == expected
