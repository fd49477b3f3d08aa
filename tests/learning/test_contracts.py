"""What users of torch and Pyro expect of a module and of a model."""

import io
import multiprocessing
import pickle
from copy import deepcopy
from functools import partial

import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from formulas.reference import fit, model
from learning.parts import some
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO, autoguide
from torch import nn

import pyro_sealion as sl
from pyro_sealion._support.seeding import seeded
from pyro_sealion.compiler import compile_function
from pyro_sealion.inference.kernel import TapeNUTS
from pyro_sealion.models import cjs


def through_a_file(content, **options):
    torch.save(content, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), **options)


def moved(likelihood):
    with torch.no_grad(), seeded(0):
        for each in likelihood.parameters():
            each += 0.3 * torch.randn_like(each)
    return likelihood


@pytest.mark.parametrize(
    "declared", [cjs("~ s(mass) + rw(year)", "~ (1 | id)"), sl.models.popan()], ids=["formulas", "popan"]
)
def test_a_bound_model_pickles(colony, declared):
    bound = declared.bind(colony)
    start = bound.setup.starting_values().known
    sl.engine.simulation.simulate.replicate(bound, bound.values(start), 0)  # which leaves a simulator in it
    for other in (pickle.loads(pickle.dumps(bound)), deepcopy(bound)):
        assert other.log_likelihood(other.values(start)) == bound.log_likelihood(bound.values(start))
    other.to(torch.float32)
    assert bound.log_likelihood(bound.values(start))["histories"].dtype == torch.float64


def test_a_saved_likelihood_goes_on_training_with_its_optimiser(colony):
    likelihood = moved(sl.Likelihood(cjs(sl.Network(nn.Linear(1, 1), "age / 5"), "~ site"), colony))
    pair = likelihood, torch.optim.Adam(likelihood.parameters(), 0.1)
    pairs, before = [pair, through_a_file(pair, weights_only=False), deepcopy(pair)], likelihood().item()
    for each, optimiser in pairs:
        (-each()).backward()
        optimiser.step()
    assert len({each().item() for each, _ in pairs} - {before}) == 1


def test_a_state_dict_brings_its_design(colony):
    declared, early = cjs("~ s(mass) + age", "~ site"), colony.animals["marked"] < 2004
    late = some(colony, ~early & (colony.animals["site"] != "a"))
    trained, other = moved(sl.Likelihood(declared, some(colony, early))), sl.Likelihood(declared, late)
    other.load_state_dict(through_a_file(trained.state_dict()))
    for name, value in trained.estimates().items():
        np.testing.assert_allclose(other.estimates()[name], value)
    assert other().item() == pytest.approx(trained.for_study(late)().item())
    expected = sl.log_likelihood(declared, late, trained.estimates())["histories"]
    noise = torch.distributions.Normal(0, 1).log_prob(other.unconstrained["survival_mass_spline_noise"]).sum()
    assert (other() - noise).item() == pytest.approx(expected)
    with pytest.raises(RuntimeError, match="no estimate at site = a"):
        trained.load_state_dict(sl.Likelihood(declared, late).state_dict())


def test_a_state_dict_without_a_design_loads_as_it_did(colony):
    first, second = moved(sl.Likelihood(cjs("~ mass"), colony)), sl.Likelihood(cjs("~ mass"), colony)
    second.load_state_dict({key: value for key, value in first.state_dict().items() if key != "design"})
    assert second().item() == first().item()


def test_a_state_dict_brings_frozen_weights_too(colony):
    modules = [nn.Sequential(nn.Linear(1, 2).requires_grad_(False), nn.Linear(2, 1)) for _ in range(2)]
    first, second = (sl.Likelihood(model(sl.Network(module, "age / 5")), colony) for module in modules)
    for other in (deepcopy(second), second):
        other.load_state_dict(first.state_dict())
        assert other().item() == first().item()


def test_other_animals_share_the_parameters(colony):
    odd = colony.animals.index % 2 == 1
    whole = sl.Likelihood(cjs("~ mass"), colony)
    parts = [whole.for_study(some(colony, each)) for each in (odd, ~odd)]
    moved(whole)
    assert sum(part().item() for part in parts) == pytest.approx(whole().item())


@pytest.mark.slow
def test_pyros_own_chains_run_in_spawned_processes(colony, monkeypatch):
    monkeypatch.setattr(torch.multiprocessing, "cpu_count", lambda: 3)
    bound = cjs("~ mass").bind(colony)
    mcmc = MCMC(NUTS(bound, max_tree_depth=3), 60, 60, num_chains=2, mp_context="spawn", disable_progbar=True)
    mcmc.run()
    first, second = mcmc.get_samples(group_by_chain=True)["detection"]
    assert not torch.equal(first, second)
    expected = float(fit(cjs("~ mass"), colony).estimates["detection"])
    assert [first.mean().item(), second.mean().item()] == pytest.approx([expected] * 2, abs=0.015)


@pytest.mark.parametrize("context", ["fork", pytest.param("spawn", marks=pytest.mark.slow)])
@pytest.mark.filterwarnings("ignore:.*fork", "ignore:num_chains")
def test_parallel_chains_of_the_compiled_kernel_differ(context, monkeypatch):
    if context not in multiprocessing.get_all_start_methods():
        pytest.skip(f"this system cannot {context}")
    monkeypatch.setattr(torch.multiprocessing, "cpu_count", lambda: 3)  # with fewer, Pyro runs them in turn
    kernel = TapeNUTS(compile_function(lambda x: (x**2).sum() / 2, np.zeros(2)), np.zeros(2), np.eye(2))
    mcmc = MCMC(kernel, 200, 30, num_chains=2, mp_context=context, disable_progbar=True)
    assert type(mcmc.sampler).__name__ == "_MultiSampler"
    with seeded(0):
        mcmc.run()
    draws = mcmc.get_samples(group_by_chain=True)["z"][..., 0].numpy()
    assert abs(np.corrcoef(draws)[0, 1]) < 0.3
    assert draws.std(1) == pytest.approx([1, 1], abs=0.25)


def test_autogaussian_finds_the_posterior(colony):
    declared = cjs("~ mass")
    guide = autoguide.AutoGaussian(bound := declared.bind(colony))
    with seeded(0), pyro.get_param_store().scope():
        svi = SVI(bound, guide, pyro.optim.Adam({"lr": 0.05}), Trace_ELBO())
        for _ in range(100):
            svi.step()
        median = guide.median()
    assert median["detection"].item() == pytest.approx(fit(declared, colony, draws=10).estimates["detection"], abs=0.04)


@pytest.mark.long
@pytest.mark.parametrize("setting", [torch.inference_mode, lambda: torch.device("meta")], ids=["inference", "device"])
@pytest.mark.parametrize("method", ["mle", pytest.param("svi", marks=pytest.mark.slow), "nuts"])
def test_a_fit_is_the_same_whatever_torch_is_set_to(colony, setting, method):
    def run():
        declared = cjs("~ mass", {"fixed": {"year == 2001": 0.7}}, priors={"detection": "Beta(2, 2)"})
        fitted = fit(declared, colony, method, draws=40, chains=2, warmup=30, steps=100, refine=0, starts=1)
        return fitted.predict("survival", mass=9)["estimate"].item(), sl.score(fitted, colony).sum()

    with setting():
        changed = run()
        assert torch.is_inference_mode_enabled() or torch.zeros(1).is_meta
    assert changed == run()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pyro_sealion.FitWarning")
def test_so_is_every_analysis(colony, tmp_path):
    counted = colony.replace(census=pd.DataFrame({"year": range(2000, 2008), "count": range(100, 132, 4)}))
    declared = cjs("~ sst", "~ (1 | id)", fecundity="~ 1", population={"mature": 2})
    whole, plain = fit(declared, counted, "map", draws=100, starts=1), fit(cjs(), colony, "map", draws=100, starts=1)
    quickly = {"workers": 1, "progress": False}
    analyses = [
        whole.individual_effects,
        lambda: whole.posterior["detection_id_effect"][0, :2].values,
        lambda: whole.predict("detection", id="average"),
        lambda: sl.project(whole, 2, draws=10, progress=False).summary(),
        lambda: sl.hindcast(whole, 1, last_years=2006, trajectories=10, **quickly),
        *(partial(each, whole) for each in (sl.abundance, sl.growth_rate, sl.elasticities, sl.stable_structure)),
        *(partial(each, plain) for each in (sl.cohort_survival, sl.correlations, sl.goodness_of_fit)),
        lambda: sl.state_paths(plain, draws=2),
        lambda: sl.profile(plain, "survival"),
        lambda: sl.predictive_check(plain, 3, progress=False),
        lambda: sl.validate(plain, 2, **quickly),
        lambda: sl.retrospective(plain, 1, **quickly),
    ]
    for analysis in analyses:
        with torch.device("meta"), torch.inference_mode():
            changed = analysis()
        assert repr(changed) == repr(analysis())


def test_a_warning_names_the_users_line(colony):
    fitted = fit(cjs(fecundity=0.6, population={"mature": 2}), colony, "map", draws=10, starts=1)
    with pytest.warns(sl.FitWarning, match="no bad years") as caught:
        sl.project(fitted, 2, start_pups=100, draws=10, progress=False)
    assert {each.filename for each in caught} == {__file__}
