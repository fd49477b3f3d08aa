"""Demographic noise in the fit, against exact sums over whole animals."""

import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from hypothesis import given, strategies as st
from population.designs import ADULTS, birds, counts, marked
from scipy import special, stats

import pyro_sealion as sl
from pyro_sealion.engine.population.demographic_noise import Continuous, NoiseLayout, Uncertain
from pyro_sealion.engine.population.numbers import _given_counts
from pyro_sealion.inference.density.objective import Objective

YEARS = range(2000, 2006)
NOISY = {"demographic_noise": True}


def step_matrix(young, adult, immigration, most=160):
    """[adults, adults next year]: binomial survivors, and Poisson recruits and immigrants."""
    sizes = np.arange(most)
    arrivals = stats.poisson.pmf(sizes, sizes[:, None] * (young + immigration))
    return np.array([np.convolve(stats.binom.pmf(sizes, n, adult), arrivals[n])[:most] for n in sizes])


def exact(observed, first, *rates):
    matrix = step_matrix(*rates)
    chances = np.eye(len(matrix))[first]
    for count in observed:
        chances = chances * stats.norm.pdf(count, np.arange(len(matrix)), 1.5)
        total, chances = chances.sum(), chances @ matrix
    return np.log(total)


def approximate(bound, params, draws=4000):
    """The census's likelihood with the noise integrated out, by importance sampling."""
    values, shape = bound.values(params), bound.quantities["demographic_noise"].shape
    rng, mean, root = np.random.default_rng(0), np.zeros(shape), np.eye(*shape)
    for _ in range(3):  # each proposal has the weighted moments of the last
        standard = rng.standard_normal((draws, *shape))
        noise = mean + standard @ root.T
        logs = values.fresh(values.known | {"demographic_noise": torch.tensor(noise)}).apply(
            bound.terms["census"].factor
        )
        logs = logs.numpy() + (standard**2 - noise**2).sum(1) / 2 + np.linalg.slogdet(root)[1]
        weights = special.softmax(logs)
        mean, root = weights @ noise, np.linalg.cholesky(0.9 * np.cov(noise.T, aweights=weights) + 0.2 * np.eye(*shape))
    return special.logsumexp(logs) - np.log(draws)


@pytest.mark.long
@pytest.mark.parametrize(
    ("observed", "tolerance"),
    [([30, 36, 29, 25, 33, 38], 0.1), ([10, 12, 8, 7, 11, 13], 0.15), ([4, 5, 3, 2, 4, 6], 0.3)],
)
def test_the_likelihood_is_near_the_exact_sum_over_whole_animals(observed, tolerance):
    bound = birds(immigration=0.1, population=NOISY).bind(marked(YEARS, census=counts(YEARS, observed)))
    for young, adult in [(0.3, 0.6), (0.2, 0.8), (0.45, 0.4), (0.25, 0.55)]:
        params = {"survival": [young, adult], "initial_adults": [observed[0] // 2, observed[0] // 2]}
        gap = approximate(bound, params) - exact(observed, observed[0], young, adult, 0.1)
        assert abs(gap) < tolerance


@given(st.integers(0, 1000), st.integers(1, 3))
def test_the_guide_is_the_normal_distribution_given_linear_counts(seed, count):
    rng = np.random.default_rng(seed)
    loadings, residuals = 3 * rng.standard_normal((count, 4)), rng.standard_normal(count)
    misses = torch.tensor(np.vstack([residuals, residuals - loadings.T]))
    mean, log_slope = _given_counts(torch.zeros(4, dtype=torch.float64), misses)
    root = np.column_stack([_given_counts(unit, misses)[0] - mean for unit in torch.eye(4, dtype=torch.float64)])
    covariance = np.linalg.inv(np.eye(4) + loadings.T @ loadings)
    assert root @ root.T == pytest.approx(covariance)
    assert mean.numpy() == pytest.approx(covariance @ loadings.T @ residuals)
    assert float(log_slope) == pytest.approx(np.linalg.slogdet(root)[1])


@pytest.mark.parametrize(("count", "probability"), [(0.3, 0.5), (2, 0.1), (8, 0.95), (20, 0.4), (5000, 0.7)])
def test_continuous_counts_stay_in_range_and_keep_their_mean(count, probability):
    count, probability = torch.tensor([count], dtype=torch.float64), torch.tensor([probability], dtype=torch.float64)
    uncertain = Uncertain()
    uncertain.binomial(count, probability, "one")
    normal = torch.tensor(stats.norm.ppf((np.arange(4000) + 0.5) / 4000))[:, None]
    noise, mean = Continuous(normal, NoiseLayout(uncertain)), float(count * probability)
    survivors, young = noise.binomial(count, probability, "one"), noise.poisson(count * probability, "one")
    assert 0 < survivors.min() <= survivors.max() < count
    assert young.min() > 0
    assert float(young.mean()) == pytest.approx(mean, rel=2e-3)
    assert float(survivors.mean()) == pytest.approx(mean, abs=0.03)
    if mean >= 8:
        assert float(survivors.var()) == pytest.approx(mean * (1 - float(probability)), rel=0.02)
        assert float(young.var()) == pytest.approx(mean, rel=0.02)


def test_the_starting_adults_have_their_prior_in_the_samplers_coordinates():
    model = birds(census={**ADULTS, "estimated": True}, priors={"initial_adults": "Gamma([2, 3], 0.1)"})
    bound = model.bind(marked(YEARS, census=counts(YEARS, 30)))

    def run(loose):
        data = bound.start() | {"initial_adults_loose": loose, "census_sd": torch.tensor(0.5, dtype=torch.float64)}
        return pyro.poutine.trace(pyro.poutine.condition(bound, data)).get_trace().nodes

    loose = torch.tensor([9.0, 40.0], dtype=torch.float64)
    nodes, slope = run(loose), torch.autograd.functional.jacobian(lambda v: run(v)["initial_adults"]["value"], loose)
    adults = nodes["initial_adults"]["value"].numpy()
    assert 30 < adults.sum() < 32
    wanted = stats.gamma([2, 3], scale=10).logpdf(adults).sum() + float(slope.logdet())
    assert float(nodes["initial_adults_loose"]["fn"].log_prob(loose)) == pytest.approx(wanted)


def test_a_simulation_draws_whole_animals_with_the_exact_distribution():
    model = birds(immigration=0.1, population=NOISY, census={**ADULTS, "sd": 1e-6})
    design, params = marked(YEARS[:3], census=counts(YEARS[:3], 10)), {"survival": [0.3, 0.6], "initial_adults": 5}
    bound = model.bind(design)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        values = bound.values(params)
        last = np.array([float(bound.population.realised(values)["mature"][-1]) for _ in range(300)])
    chances = np.linalg.matrix_power(step_matrix(0.3, 0.6, 0.1), 2)[10]
    edges = [0, 6.5, 8.5, 10.5, 12.5, 160]
    wanted = 300 * np.histogram(np.arange(160), edges, weights=chances)[0]
    assert stats.chisquare(np.histogram(last, edges)[0], wanted * 300 / wanted.sum()).pvalue > 0.001
    drawn = sl.simulate(model, design, params).census["count"]
    assert drawn.tolist() == pytest.approx(drawn.round().tolist(), abs=1e-4)
    assert drawn[0] == pytest.approx(10, abs=1e-4)


def test_noise_with_two_states_compiles_and_is_only_where_an_outcome_is_uncertain():
    model = sl.models.multistate(
        ["idle", "breeder"],
        forbidden=["to == 'breeder' and age < 1"],
        population={"births": {"breeder": 0.5}, "oldest": 2, "mature": 2, "initial": "equilibrium", **NOISY},
    )
    study = marked(YEARS[:3], census=counts(YEARS[:3], 50))
    bound = model.bind(study.replace(sightings=study.sightings.assign(status="idle")))
    assert bound.population.layout.size == 4 + 3 + 1  # survival of 4 classes, the moves of 3, and births
    objective = Objective(bound)
    objective.potential("posterior")
    assert objective.not_compiled is None


def test_counts_of_stages_each_have_their_own_estimated_error():
    stages = {"chicks": "age == 0", "old": "age >= 2"}
    census = counts(YEARS[:2], [22, 9, 17, 14], stage=["Chicks", "old"]).assign(cv=[0.1, None, 0.3, None])
    model = birds(census={"error": "normal", "of": stages, "estimated": True})
    params = {"survival": [0.3, 0.6], "initial_adults": [12, 8], "census_cv": [0.2, 0.4]}
    expected, cv = np.array([20, 8, 18, 12]), np.hypot([0.1, 0, 0.3, 0], [0.2, 0.4, 0.2, 0.4])
    found = sl.log_likelihood(model, marked(YEARS[:2], census=census), params)["census"]
    assert found == pytest.approx(stats.norm(expected, cv * expected).logpdf(census["count"]).sum())


def test_young_are_poisson_about_their_mothers():
    table = pd.DataFrame(
        {"year": [2000, 2000, 2001], "age": ["1", "2+", "1"], "mothers": [4, 5, 6], "young": [7, 9, 8]}
    )
    study = marked(YEARS, productivity=table)
    model = birds(fecundity="~ bins(age, [1, 2])", population={"initial": "stable"})
    params = {"survival": 0.5, "fecundity": [1.5, 2.0]}
    found = sl.log_likelihood(model, study, params)["productivity"]
    assert found == pytest.approx(stats.poisson([6, 10, 9]).logpmf([7, 9, 8]).sum())
    many = study.replace(productivity=table.assign(mothers=10**6))
    assert (sl.simulate(model, many, params).productivity["young"] / 1e6).tolist() == pytest.approx([1.5, 2, 1.5], 0.01)
    with pytest.raises(sl.StudyError, match="needs its `age`"):
        model.bind(marked(YEARS, productivity=table[1:].drop(columns="age")))


@pytest.mark.parametrize(
    ("census", "table", "message"),
    [
        ({"of": "age == 2"}, {}, "splits the oldest class"),
        ({"of": "age < 0"}, {}, "would count no animal"),
        ({"of": "year > 3"}, {}, "cannot read year"),
        ({"of": {"a": "age < 1"}}, {}, "needs a column `stage`"),
        ({"of": {"a": "age < 1"}}, {"stage": ["a", "b"]}, "no stage 'b'"),
        ({}, {"colony": ["a", "b"]}, "a count for each colony, but the model has one"),
        ({}, {"stage": ["a", "b"]}, "a count for each stage, but the model has one"),
        ({"estimate": True}, {}, "Did you mean 'estimated'"),
    ],
)
def test_a_census_that_cannot_mean_what_it_says_is_refused(census, table, message):
    with pytest.raises(ValueError, match=message):
        birds(census=census).bind(marked(YEARS, census=counts(YEARS, 10, **table)))
