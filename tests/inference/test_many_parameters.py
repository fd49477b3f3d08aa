"""Thousands of parameters under every method, with nothing dense in their number. All data are simulated."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, special, stats
from torch import nn
from tqdm.auto import tqdm

import pyro_sealion as sl
from pyro_sealion._support.seeding import seeded
from pyro_sealion.inference.coordinates.whitening import MOST_DENSE, LowRank, rewhiten
from pyro_sealion.inference.density.objective import Objective
from pyro_sealion.inference.optimisation import many_effects, modes
from pyro_sealion.inference.optimisation.laplace import Marginal
from pyro_sealion.inference.optimisation.many_effects import GroupedMarginal, Grouping
from pyro_sealion.inference.variational.large_guide import large_guide
from pyro_sealion.inference.variational.training import Schedule

pytestmark = pytest.mark.filterwarnings("ignore::pyro_sealion.FitWarning")
HERE = {"progress": False, "workers": 1}
NESTS = sl.models.cjs("~ (1 | nest)", 1.0, priors={"survival_coef": "Normal(0, 2)"})


def broods(nests, size, sd=0.8):
    """One interval with certain detection, so that each nest's survivors are binomial. Also returns their numbers."""
    rng, nest = np.random.default_rng(0), np.arange(nests).repeat(size)
    lived = rng.random(nest.size) < special.expit(rng.normal(0.5, sd, nests))[nest]
    ids = np.arange(nest.size)
    sightings = pd.DataFrame({"id": [*ids, *ids[lived]], "year": [2000] * ids.size + [2001] * lived.sum()})
    study = sl.Study(sightings=sightings, animals=pd.DataFrame({"id": ids, "nest": nest}), simulated=True)
    return study, np.bincount(nest, lived)


def exact_log_likelihood(survivors, size, mean, sd):
    """By quadrature, for arrays of means and SDs."""
    nodes, weights = special.roots_hermitenorm(80)
    counts, nests = np.unique(survivors, return_counts=True)
    p = special.expit(np.asarray(mean)[..., None, None] + np.asarray(sd)[..., None, None] * nodes)
    return np.log(p ** counts[:, None] * (1 - p) ** (size - counts[:, None]) @ weights / weights.sum()) @ nests


@pytest.fixture
def nothing_dense(monkeypatch):
    """Fail at any attempt to make or factorise a square matrix of over `MOST_DENSE` rows."""

    def guarded(function):
        def call(first, *others, **keywords):
            assert min(np.shape(first)[-2:] or [first]) <= MOST_DENSE
            return function(first, *others, **keywords)

        return call

    for module, name in [(np, "eye"), *((np.linalg, name) for name in ("eigh", "svd", "solve", "qr", "slogdet"))]:
        monkeypatch.setattr(module, name, guarded(getattr(module, name)))


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "nests", "settings"),
    [
        ("svi", 600, {}),
        ("nuts", 600, {"chains": 2, "warmup": 200, "draws": 300}),
        pytest.param("svi", 3000, {}, marks=pytest.mark.slow),
        pytest.param("nuts", 3000, {}, marks=pytest.mark.slow),
    ],
)
def test_the_posterior_of_many_effects_is_that_by_quadrature(method, nests, settings, nothing_dense):
    study, survivors = broods(nests, 6)
    mean, sd = np.meshgrid(np.linspace(0.1, 0.9, 81), np.linspace(0.4, 1.2, 81))
    mass = special.softmax(exact_log_likelihood(survivors, 6, mean, sd) - mean**2 / 8 - sd**2 / 2)
    fit = sl.fit(NESTS, study, method, **settings, **HERE)
    for name, grid in {"survival_coef[Intercept]": mean, "survival_nest_sd": sd}.items():
        row, middle = fit.summary().loc[name], (mass * grid).sum()
        spread = np.sqrt((mass * (grid - middle) ** 2).sum())
        assert row.estimate == pytest.approx(middle, abs=0.3 * spread)
        assert 1 / 1.3 < row.sd / spread < 1.3
    assert method == "nuts" or (fit.settings["guide"], fit.diagnostics["warnings"]) == ("low_rank", [])


@pytest.mark.long
@pytest.mark.parametrize(("method", "size"), [("mle", 30), ("map", 30), ("mle", 2)])
def test_a_point_fit_of_many_effects_is_that_by_quadrature_or_says_how_far_off(method, size, nothing_dense):
    study, survivors = broods(1200, size, 0.8 if size > 2 else 2.0)
    best = optimize.minimize(lambda x: -exact_log_likelihood(survivors, size, *x), [0.5, 1], method="Nelder-Mead")
    fit = sl.fit(NESTS, study, method, **HERE)
    table = fit.summary().loc[["survival_coef[Intercept]", "survival_nest_sd"]]
    off = (np.abs(table.estimate - best.x) / table.sd).max()
    assert fit.diagnostics["converged"]
    assert (off < 0.3) == (size > 2) == (fit.diagnostics["laplace_shift"] < 0.3)
    assert "Laplace" in " ".join(fit.diagnostics["warnings"])  # over so many nests, small errors of deviance add up
    if method == "mle":
        error = abs(fit.deviance + 2 * exact_log_likelihood(survivors, size, *table.estimate))
        assert fit.diagnostics["laplace_error"] == pytest.approx(error, rel=0.2, abs=1)
    rates, draws = fit.predict("survival", nest=range(20)), fit.posterior
    logits = draws["survival_coef"].values[0] + draws["survival_nest_effect"].values[0, :, :20]
    assert logits.std(axis=0) == pytest.approx(rates.sd / (rates.estimate * (1 - rates.estimate)), rel=0.1)
    assert np.abs(np.corrcoef(draws["survival_nest_effect"].values[0, :, :20].T) - np.eye(20)).max() < 0.2


def test_a_checkpoint_keeps_a_scale_of_low_rank(tmp_path):
    settings = {"chains": 1, "warmup": 10, "draws": 5, "checkpoint": tmp_path / "run.npz", **HERE}
    study = broods(510, 2)[0]
    first, resumed = (sl.fit(NESTS, study, **settings) for _ in range(2))
    assert resumed.posterior.identical(first.posterior)
    with np.load(tmp_path / "run.npz") as arrays:
        assert arrays["directions"].shape == (512, 20)


def colonies():
    """Nests of unequal number within sites, crossed with years."""
    nest = np.arange(40).repeat(8)
    animals = pd.DataFrame({"id": range(320), "nest": nest, "site": np.where(nest < 10, nest // 2, 10 + nest // 3)})
    effort = pd.DataFrame({"year": range(2000, 2004), "effort": 1})
    design = sl.Study(sightings=pd.DataFrame({"id": range(320), "year": 2000}), animals=animals, effort=effort)
    model = sl.models.cjs("~ (1 | nest) + (1 | site)", "~ (1 | year)")
    return model, sl.simulate(sl.models.cjs(), design, {"survival": 0.7, "detection": 0.6})


def test_grouped_effects_have_the_marginal_likelihood_of_dense_ones():
    model, study = colonies()
    objective = Objective(model.bind(study))
    joint, start, random = objective.potential("likelihood"), objective.start, objective.positions("random")
    grouping = Grouping.of(joint, start, random)
    assert (grouping.shared.size, grouping.bins.shape[1]) == (3, 4)  # the years; and a site with its three nests
    dense, grouped = Marginal(joint, start, random), GroupedMarginal(joint, start, grouping)
    others = start[dense.others] + np.random.default_rng(0).normal(0, 0.3, dense.others.size)
    for ours, theirs in zip(grouped(others), dense(others), strict=True):
        assert ours == pytest.approx(theirs, abs=1e-4)
    assert grouped.lift == pytest.approx(dense.lift, abs=1e-4)
    assert (grouped.spread**2).sum(1) == pytest.approx((dense.spread**2).sum(1), abs=1e-4)
    draws = grouped.draws(np.zeros((start.size, 0)), np.full(start.size, -1), 20_000, np.random.default_rng(0))
    assert np.cov(draws.T) == pytest.approx(dense.spread @ dense.spread.T, abs=0.035)


def test_many_effects_that_all_interact_are_refused_a_point_fit(monkeypatch):
    monkeypatch.setattr(many_effects, "MOST_LINKED", 3)
    monkeypatch.setattr(modes, "MOST_DENSE", 10)
    monkeypatch.setattr(modes, "MOST_POINT_ESTIMATES", 20)
    with pytest.raises(ValueError, match=r"too large to fit.* 40 are 'survival_nest_noise'.* Use method='svi'"):
        sl.fit(*colonies(), "mle", **HERE)


def spiked(size, stretch):
    rng = np.random.default_rng(0)
    directions = np.linalg.qr(rng.standard_normal((size, len(stretch))))[0]
    scale = LowRank(np.exp(rng.normal(-1, 1, size)), directions, np.array(stretch))
    inverse = np.linalg.inv(scale @ np.eye(size))
    return scale, inverse.T @ inverse, rng


def test_a_scale_of_low_rank_is_learned_from_fewer_draws_than_dimensions():
    scale, precision, rng = spiked(400, [0.2, 0.3, 6.0])
    assert np.ones((2, 400)) @ scale == pytest.approx(np.ones((2, 400)) @ (scale @ np.eye(400)))
    draws = (scale @ rng.standard_normal((400, 200))).T
    learned = rewhiten(LowRank(scale.diagonal * 2, np.zeros((400, 0)), np.zeros(0)), draws, draws @ precision)

    def condition(root):
        return np.linalg.cond(root.T @ precision @ root)

    assert learned.stretch.size < 10
    assert condition(learned @ np.eye(400)) < condition(np.diag(scale.diagonal)) / 30


def test_the_large_guide_finds_a_normal_posterior_and_its_evidence():
    _, precision, rng = spiked(300, [0.1, 0.1, 0.2])
    mean = rng.normal(0, 2, 300)

    def energy(points):
        gradients = (points - mean) @ precision
        return ((points - mean) * gradients).sum(1) / 2, gradients

    posterior, shortfalls = stats.multivariate_normal(mean, np.linalg.inv(precision)), []
    for rank in (0, 20):
        guide = large_guide(energy, np.zeros(300), 8, Schedule(50, 5000, tqdm(disable=True)), 2000, rng, rank)
        shortfalls.append((guide.log_density - posterior.logpdf(guide.draws)).mean())
        assert np.abs((guide.draws.mean(0) - mean) / np.sqrt(np.diag(posterior.cov))).max() < 0.15
    assert 0 < shortfalls[1] < shortfalls[0] / 4


@pytest.fixture(scope="module")
def curved():
    """Survival peaks at a middling mass; and a network of 1,153 weights for it."""
    mass = np.random.default_rng(0).uniform(-2, 2, 6000).round(1)
    design = sl.Study(
        sightings=pd.DataFrame({"id": range(6000), "year": 2000}),
        animals=pd.DataFrame({"id": range(6000), "mass": mass}),
        effort=pd.DataFrame({"year": range(2000, 2004), "effort": 1}),
    )
    study = sl.simulate(sl.models.cjs("~ I(mass ** 2)"), design, {"survival_coef": [1.5, -0.6], "detection": 0.7})
    with seeded(0):
        module = nn.Sequential(nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1))
    return sl.models.cjs(sl.Network(module, "mass")), study


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "settings", "words"),
    [
        ("map", {}, "too many survival_weights for standard errors"),
        ("mle", {}, "too many survival_weights for standard errors"),
        ("svi", {"draws": 500}, "intervals of survival are approximate"),
        pytest.param(
            "svi", {"draws": 500, "batch_size": 2000, "dtype": torch.float32}, "approximate", marks=pytest.mark.slow
        ),
        pytest.param(
            "nuts", {"chains": 1, "warmup": 100, "draws": 100, "max_tree_depth": 7}, "", marks=pytest.mark.slow
        ),
    ],
)
def test_a_large_network_recovers_a_curve(curved, method, settings, words, nothing_dense):
    fit, mass = sl.fit(*curved, method, **settings, **HERE), np.linspace(-1.8, 1.8, 10).round(1)
    error = fit.predict("survival", mass=mass).estimate - special.expit(1.5 - 0.6 * mass**2)
    assert np.sqrt((error**2).mean()) < 0.05
    assert fit.summary().estimate["detection"] == pytest.approx(0.7, abs=3 * fit.summary().sd["detection"])
    assert words in " ".join(fit.diagnostics["warnings"])
