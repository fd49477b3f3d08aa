from copy import deepcopy

import numpy as np
import pytest
import torch
from formulas.reference import by_hand, design, fit, model
from scipy.special import expit
from torch import nn

import pyro_sealion as sl
from pyro_sealion._support.seeding import seeded

GRID = np.linspace(6.5, 13.5, 15)
CURVE = expit(1.5 - 0.2 * (GRID - 10) ** 2)
INPUTS = ["(mass - 10) / 2"]


def small(*more):
    with seeded(0):
        return nn.Sequential(nn.Linear(1, 3), nn.Tanh(), *more, nn.Linear(3, 1))


def on_grid(module):
    return module(torch.tensor((GRID[:, None] - 10) / 2, dtype=torch.float32)).sigmoid().detach().numpy().ravel()


@pytest.fixture(scope="module")
def pups():
    """Simulated: survival peaks at a middling mass."""
    study = design(10_000, 4, mass=np.random.default_rng(0).uniform(6, 14, 10_000).round(1))
    return sl.simulate(sl.models.cjs("~ I((mass - 10) ** 2)"), study, {"survival_coef": [1.5, -0.2], "detection": 0.7})


@pytest.mark.parametrize(("prior", "method"), [(None, "mle"), ("Normal(0, 2)", "map")])
def test_a_network_recovers_a_curve_that_a_line_misses(pups, prior, method):
    module = small()
    before = deepcopy(module.state_dict())
    result = fit(sl.models.cjs(sl.Network(module, INPUTS, prior)), pups, method)
    curve = result.predict("survival", mass=GRID)["estimate"]
    line = fit(sl.models.cjs("~ mass"), pups).predict("survival", mass=GRID)["estimate"]
    assert np.abs(curve - CURVE).max() < 0.06
    assert np.abs(line - CURVE).max() > 0.25
    assert result.diagnostics["compiled"]
    torch.testing.assert_close(module.state_dict(), before, rtol=0, atol=0)
    assert on_grid(sl.Network.fitted(result)) == pytest.approx(curve, abs=1e-4)


def test_a_plain_optimiser_trains_the_users_own_module(pups):
    module = small()
    cjs = sl.models.cjs(sl.Network(module, INPUTS, None))
    likelihood = sl.Likelihood(cjs, pups)
    assert set(likelihood.parameters()) == {*module.parameters(), likelihood.unconstrained["detection"]}
    optimiser = torch.optim.Adam(likelihood.parameters(), 0.1)
    for _ in range(200):
        optimiser.zero_grad()
        (-likelihood()).backward()
        optimiser.step()
    assert np.abs(on_grid(module) - CURVE).max() < 0.06
    assert likelihood().item() == pytest.approx(sl.log_likelihood(cjs, pups, likelihood.estimates())["histories"])


@pytest.mark.parametrize("squashed", [False, True])
def test_the_likelihood_is_that_of_the_module_in_evaluation_mode(colony, squashed):
    module = small(nn.BatchNorm1d(3), nn.Dropout(0.5)).double()
    module[0].bias.requires_grad_(False)
    module[2].running_mean += 0.3
    plain = deepcopy(module).eval()
    expected = by_hand(colony, lambda a, *_: plain(torch.tensor([[a.mass]], dtype=torch.float64)).sigmoid().item())
    module = module.append(nn.Sigmoid()) if squashed else module
    module.inputs = ["mass"]
    likelihood = sl.Likelihood(model(module), colony, batch_size=100)
    assert likelihood().item() == pytest.approx(expected)
    assert np.mean([likelihood(chunk).item() for chunk in range(likelihood.chunks)]) == pytest.approx(expected)
    prior = sum(torch.distributions.Normal(0, 1).log_prob(w).sum() for w in module.parameters() if w.requires_grad)
    assert likelihood(priors=True).item() == pytest.approx(expected + prior.item())
    assert module.training
    assert "large inputs (mass)" in likelihood.bound.notes[0]


@pytest.mark.parametrize("device", ["meta", pytest.param("cuda", marks=pytest.mark.cuda)])
def test_the_likelihood_moves_with_its_network(colony, device):
    module = small(nn.BatchNorm1d(3))
    sl.Likelihood(sl.models.cjs(sl.Network(module, INPUTS)), colony).to(device)().backward()
    assert module[0].weight.grad.device.type == device


def test_mistakes_are_named(colony):
    with pytest.raises(TypeError, match="needs to know its inputs"):
        model(small())
    for network, message in [
        (sl.Network(small(), ["age", "mass"]), "but it fails"),
        (sl.Network(nn.Linear(1, 2), "age"), "one number a row"),
        (sl.Network(small(), "sex"), "sex must be a number"),
        (sl.Network(nn.Identity(), "age", output="natural"), "values that it cannot take"),
        (sl.Network(small(), "age", "HalfNormal(1)"), "must allow any number"),
    ]:
        with pytest.raises(ValueError, match=message):
            sl.Likelihood(model(network), colony)
