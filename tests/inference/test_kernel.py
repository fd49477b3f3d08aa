import json

import numpy as np
import pyro
import pytest
import torch
from pyro.infer import MCMC, NUTS
from scipy import stats

from pyro_sealion.compiler import compile_function
from pyro_sealion.inference.nuts.kernel import TapeNUTS


def kernel_for(potential, size, **settings):
    return TapeNUTS(compile_function(potential, np.zeros(size)), np.zeros(size), np.eye(size), **settings)


def normal(x):
    return (x**2).sum() / 2


def advance(kernel, count, params=None):
    params, draws, rows = params or kernel.initial_params, [], []
    for _ in range(count):
        params = kernel.sample(params)
        draws.append(params["z"].numpy())
        rows.append(kernel.statistics)
    return np.array(draws), {key: np.array([row[key] for row in rows]) for key in rows[0]}


def test_a_whitened_correlated_normal_has_its_moments_under_pyros_mcmc():
    mean, root = np.array([3.0, -1.0, 0.5]), np.array([[2.0, 0, 0], [1.5, 0.3, 0], [-1.0, 0.2, 0.05]])
    target = torch.distributions.MultivariateNormal(
        torch.tensor(mean), scale_tril=torch.tensor(root), validate_args=False
    )
    tape = compile_function(lambda x: -target.log_prob(x), mean)
    shift, scale = mean + 0.05, root @ np.array([[1.0, 0.5, 0], [0, 1.5, 0], [0.3, 0, 0.7]])
    chain = MCMC(TapeNUTS(tape, shift, scale), num_samples=4000, warmup_steps=150, disable_progbar=True)
    chain.run()
    x = shift + chain.get_samples()["z"].numpy() @ scale.T
    standard = np.linalg.solve(root, (x - mean).T)
    assert np.abs(standard.mean(1)).max() < 0.08
    assert np.abs(np.cov(standard) - np.eye(3)).max() < 0.1
    assert chain.diagnostics()["divergences"] == {"chain 0": []}


@pytest.mark.parametrize(("step_size", "depth"), [(0.9, 10), (0.3, 2)])
def test_a_skewed_target_is_exact_even_with_coarse_steps_or_short_trees(step_size, depth):
    # Large energy errors make the weights of the points matter.
    kernel = kernel_for(lambda x: (x.exp() - 2 * x).sum(), 2, step_size=step_size, max_tree_depth=depth)
    draws, statistics = advance(kernel, 10_000)
    assert stats.kstest(np.exp(draws[::5]).ravel(), stats.gamma(2).cdf).pvalue > 0.01
    assert statistics["tree_depth"].max() <= depth
    assert statistics["n_steps"].max() < 2**depth


@pytest.mark.long
def test_draws_and_trajectory_lengths_agree_with_pyros_nuts():
    def banana(x):
        return x[0] ** 2 / 2 + (x[1] - 0.3 * x[0] ** 2) ** 2

    calls = []

    def counted(params):
        calls.append(1)
        return banana(params["z"])

    theirs = NUTS(potential_fn=counted, step_size=0.4, adapt_step_size=False, adapt_mass_matrix=False)
    with torch.random.fork_rng(), pyro.validation_enabled(False):
        torch.manual_seed(0)
        start = {"z": torch.zeros(2, dtype=torch.float64)}
        chain = MCMC(theirs, num_samples=600, warmup_steps=0, initial_params=start, disable_progbar=True)
        chain.run()
    expected = chain.get_samples()["z"].numpy()
    draws, statistics = advance(kernel_for(banana, 2, step_size=0.4), 4000)
    # Draws are autocorrelated, so the first two moments are compared by batch means.
    batches = [np.hstack([each, each**2]).reshape(-1, 40, 4).mean(1) for each in (draws, expected)]
    assert np.abs(stats.ttest_ind(*batches).statistic).max() < 3
    assert statistics["n_steps"].mean() == pytest.approx(len(calls) / 600, rel=0.15)


@pytest.mark.parametrize("target", [0.7, 0.95])
def test_warm_up_reaches_the_target_acceptance_and_then_holds_the_step(target):
    kernel = kernel_for(lambda x: normal(30 * x), 20, target_accept=target)
    kernel.setup(500)
    draws, statistics = advance(kernel, 1500)
    assert statistics["acceptance_rate"][500:].mean() == pytest.approx(target, abs=0.06)
    assert set(statistics["step_size"][500:]) == {kernel.step_size}
    assert statistics["lp"] == pytest.approx(-450 * (draws**2).sum(1))
    kinetic = (statistics["energy"] + statistics["lp"])[500:]
    assert kinetic.mean() == pytest.approx(10, abs=0.4)


def test_not_a_number_is_a_divergence_and_is_never_drawn():
    kernel = kernel_for(lambda x: normal(x) + 1e-30 * (1 - x).sqrt().sum(), 1, step_size=0.3)
    draws, statistics = advance(kernel, 4000)
    assert kernel.diagnostics()["divergences"] == np.flatnonzero(statistics["diverging"]).tolist() != []
    assert draws.max() < 1
    assert draws.mean() == pytest.approx(stats.truncnorm(-np.inf, 1).mean(), abs=0.08)


def test_an_unstable_step_diverges():
    _, statistics = advance(kernel_for(normal, 5, step_size=50.0), 5)
    assert statistics["diverging"].all()


@pytest.mark.parametrize("stop", [7, 20, 31])
def test_a_restored_chain_goes_on_exactly(stop):
    whole = kernel_for(normal, 3, seed=4)
    whole.setup(20)
    expected, _ = advance(whole, 40)
    first = kernel_for(normal, 3, seed=4)
    first.setup(min(stop, 20))
    before, _ = advance(first, stop)
    second = kernel_for(normal, 3, seed=99)
    second.restore(json.loads(json.dumps(first.state())))
    second.setup(max(20 - stop, 0))
    after, _ = advance(second, 40 - stop, {"z": torch.tensor(before[-1])})
    assert np.array_equal(np.concatenate([before, after]), expected)
    assert not np.array_equal(advance(kernel_for(normal, 3, seed=5), 3)[0], advance(kernel_for(normal, 3), 3)[0])


def test_bad_settings_and_a_bad_start_are_named():
    tape = compile_function(lambda x: -x.log().sum(), np.ones(2))
    with pytest.raises(ValueError, match="2 inputs"):
        TapeNUTS(tape, np.zeros(3), np.eye(3))
    for name, value in ("target_accept", 1.0), ("max_tree_depth", 0), ("step_size", -1.0):
        with pytest.raises(ValueError, match=name):
            TapeNUTS(tape, np.ones(2), np.eye(2), **{name: value})
    with pytest.raises(ValueError, match="not finite where the chain starts"):
        advance(TapeNUTS(tape, -np.ones(2), np.eye(2)), 1)
