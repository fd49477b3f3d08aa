import numpy as np
import pytest
from scipy import signal, stats

from pyro_sealion.inference.convergence import convergence, pareto_k
from pyro_sealion.inference.results.arviz_adapter import arviz
from pyro_sealion.inference.results.comparison import overlap


@pytest.mark.parametrize(("chains", "length"), [(4, 500), (2, 201), (3, 40)])
@pytest.mark.parametrize("memory", [-0.4, 0.0, 0.7, 0.98])
def test_ess_and_r_hat_are_those_of_arviz(chains, length, memory):
    noise = np.random.default_rng(length).standard_t(3, (chains, length))
    draws = signal.lfilter([1], [1, -memory], noise, axis=1) + 0.2 * np.arange(chains)[:, None]
    found = convergence(draws[..., None])
    assert found["r_hat"][0] == pytest.approx(float(arviz().rhat(draws)), rel=1e-9)
    assert found["ess_bulk"][0] == pytest.approx(float(arviz().ess(draws, method="bulk")), rel=0.01)
    tail = arviz().ess(draws, method="tail", prob=(0.05, 0.95))
    assert found["ess_tail"][0] == pytest.approx(float(tail), rel=0.01)


def test_a_constant_has_no_r_hat_but_stuck_chains_have_a_bad_one():
    draws = np.stack([np.ones((2, 50)), np.repeat([[0.0], [1.0]], 50, axis=1)], axis=-1)
    r_hat = convergence(draws)["r_hat"]
    assert np.isnan(r_hat[0])
    assert r_hat[1] > 2


@pytest.mark.parametrize("shape", [0.2, 0.6, 1.0])
def test_pareto_k_recovers_a_known_tail(shape):
    weights = stats.genpareto.rvs(shape, size=200_000, random_state=0)
    assert pareto_k(np.log(weights)) == pytest.approx(shape, abs=0.1)


@pytest.mark.parametrize("shift", [0.0, 0.5, 2.0, 20.0])
def test_overlap_of_two_normals_is_the_closed_form_on_any_scale(shift):
    first, second = np.random.default_rng(1).standard_normal((2, 4000))
    for scale in (np.positive, np.exp):
        assert overlap(scale(first), scale(second + shift)) == pytest.approx(2 * stats.norm.cdf(-shift / 2), abs=0.04)


@pytest.mark.parametrize("ratio", [3, 30, 300])
def test_overlap_of_a_narrow_and_a_wide_normal_is_the_closed_form(ratio):
    narrow, wide = np.random.default_rng(2).standard_normal((2, 4000)) * [[1], [ratio]]
    crossing = np.sqrt(2 * np.log(ratio) / (1 - ratio**-2))
    wanted = 2 * stats.norm.sf(crossing) + 2 * stats.norm.cdf(crossing / ratio) - 1
    assert overlap(narrow, wide) == overlap(wide, narrow) == pytest.approx(wanted, rel=0.12, abs=0.003)
    assert (overlap(0 * wide, wide), overlap(0 * wide, 0 * wide)) == (0, 1)
