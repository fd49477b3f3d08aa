from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from inference.small_cases import THREE_YEARS, binomial, constant, yearly
from scipy import stats

import pyro_sealion as sl
from pyro_sealion.inference import refit
from pyro_sealion.inference.density.objective import Objective
from pyro_sealion.inference.nuts.chains import STEP_CYCLE
from pyro_sealion.inference.optimisation import modes
from pyro_sealion.inference.settings import GUIDES
from pyro_sealion.inference.variational.energies import minibatch_energy

REFERENCE = pd.read_csv(Path(__file__).parents[1] / "checks" / "auckland_posterior.csv", index_col=0)
BETA = stats.beta(31, 11)
pytestmark = pytest.mark.filterwarnings("ignore::pyro_sealion.FitWarning")


def against_reference(fit):
    summary = fit.summary().loc[REFERENCE.index]
    return (summary.estimate - REFERENCE["mean"]) / REFERENCE.sd, summary.sd / REFERENCE.sd


@pytest.mark.long
def test_default_nuts_on_auckland():
    fit = sl.fit(sl.models.edwards_roberts(), sl.datasets.auckland(), workers=1, progress=False)
    shift, ratio = against_reference(fit)
    assert fit.diagnostics["compiled"]
    assert fit.summary().r_hat.max() < 1.01
    assert fit.summary().ess_bulk.min() > 400
    assert shift.abs().max() < 0.25
    assert ratio.between(0.85, 1.15).all()
    assert fit.sample_stats.diverging.mean() < 0.005
    assert fit.sample_stats.n_steps.mean() < 45


@pytest.mark.long
def test_default_svi_on_auckland():
    fit = sl.fit(sl.models.edwards_roberts(), sl.datasets.auckland(), "svi", progress=False)
    shift, ratio = against_reference(fit)
    assert shift.abs().max() < 0.5
    assert ratio.between(1 / 1.5, 1.5).all()
    assert fit.diagnostics["converged"]
    assert len(fit.elbo) == fit.diagnostics["steps"] < 2000


@pytest.mark.slow
@pytest.mark.parametrize("case", ["published", "steller"])
def test_default_nuts_converges_on_real_data(case, request):
    if case == "published":
        model, study = sl.models.edwards_roberts(), sl.datasets.auckland_published()
    else:
        model, study = sl.models.edwards_roberts("base"), sl.read_study(request.getfixturevalue("real_data") / case)
    fit = sl.fit(model, study, progress=False)
    assert fit.diagnostics["r_hat"] < 1.01
    assert fit.diagnostics["ess_bulk"] > 400
    assert fit.sample_stats.diverging.mean() < 0.005


@pytest.mark.parametrize(("compile", "draws", "tolerance"), [(True, 4000, 0.06), (False, 200, 0.3)])
def test_nuts_finds_a_beta_posterior(compile, draws, tolerance):
    fit = sl.fit(*binomial(), chains=1, warmup=70, draws=draws, compile=compile, progress=False)
    row, statistics = fit.summary().loc["survival"], fit.sample_stats
    assert row.estimate == pytest.approx(BETA.mean(), abs=tolerance * BETA.std())
    assert row.sd == pytest.approx(BETA.std(), rel=tolerance)
    share = fit.posterior["survival"].values
    assert statistics.lp.values == pytest.approx(31 * np.log(share) + 11 * np.log1p(-share))
    assert (statistics.energy + statistics.lp).mean() == pytest.approx(0.5, abs=tolerance)  # the kinetic energy
    assert (statistics.step_size / statistics.step_size.max()).values[0] == pytest.approx(np.resize(STEP_CYCLE, draws))
    assert fit.diagnostics["compiled"] == compile


@pytest.mark.parametrize("guide", GUIDES)
def test_each_guide_finds_a_beta_posterior_and_its_evidence(guide):
    fit = sl.fit(*binomial(), "svi", guide=guide, progress=False)
    row = fit.summary().loc["survival"]
    assert row.estimate == pytest.approx(BETA.mean(), abs=0.15 * BETA.std())
    assert row.sd == pytest.approx(BETA.std(), rel=0.1)
    assert fit.elbo[-100:].mean() == pytest.approx(-np.log(41 * 847660528), abs=0.03)  # 40 choose 10
    assert fit.diagnostics["efficiency"] > 0.8
    assert fit.diagnostics["warnings"] == []


def test_an_unrefined_guide_warns_of_a_posterior_that_no_normal_fits():
    ridge = yearly({history: 20 * count for history, count in THREE_YEARS.items()})
    with pytest.warns(sl.FitWarning, match="Pareto k"):
        sl.fit(*ridge, "svi", refine=0, progress=False)


def test_minibatches_average_to_the_whole_and_agree_with_it_at_the_anchor():
    model, study = constant()
    objective = Objective(model.bind(study, batch_size=40))
    whole, anchor = Objective(model.bind(study)).eager("posterior").tensors, torch.tensor([0.5, 0.7]).double()
    energy, points = minibatch_energy(objective, anchor, seed=0), torch.stack([anchor, anchor - 1])
    values, gradients = map(torch.stack, zip(*(energy(points) for _ in range(objective.bound.chunks)), strict=True))
    assert objective.bound.chunks == 4
    torch.testing.assert_close((values.mean(0), gradients.mean(0)), whole(points))
    torch.testing.assert_close(gradients[:, 0], whole(anchor)[1].expand(4, 2))


@pytest.mark.long
@pytest.mark.parametrize("settings", [{"dtype": "float32"}, {"batch_size": 30, "compile": False}])
def test_float32_and_minibatches_agree_with_the_default(settings, monkeypatch):
    monkeypatch.setattr(modes, "PILOT_ANIMALS", 30)
    usual = sl.fit(*constant(), "svi", steps=200, progress=False)
    other = refit(usual, **settings)
    difference = sl.compare(other, usual)
    assert not other.diagnostics["compiled"]
    assert difference.mean_shift.abs().max() < 0.1
    assert difference.sd_ratio.between(0.9, 1.1).all()
    assert difference.overlap.min() > 0.9


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "settings"),
    [
        ("nuts", {"chains": 2, "warmup": 30}),
        ("nuts", {"chains": 1, "warmup": 5, "compile": False}),
        ("svi", {"steps": 5}),
        ("mle", {}),
    ],
)
def test_a_seed_repeats_a_fit_and_nothing_global_changes(method, settings):
    def state():
        torch_state = torch.get_rng_state().tolist(), torch.get_default_dtype(), torch.get_num_threads()
        return torch_state, list(pyro.get_param_store()), pyro.settings.get(), np.random.get_state()[1].tolist()  # noqa: NPY002

    before = state()
    first, again, other = (sl.fit(*constant(), method, draws=8, seed=s, progress=False, **settings) for s in (1, 1, 2))
    assert first.posterior.identical(again.posterior)
    assert not first.posterior.equals(other.posterior)
    assert state() == before


@pytest.mark.parametrize(
    ("method", "settings", "words"),
    [
        ("nuts", {"warmup": 30, "draws": 20}, "too few effective draws .* Try warmup="),
        ("nuts", {"warmup": 30, "draws": 2}, "too few, or move too little"),
        ("nuts", {"warmup": 100, "draws": 100, "target_accept": 0.02}, "diverged.* Try target_accept="),
        ("nuts", {"warmup": 30, "draws": 40, "max_tree_depth": 1, "target_accept": 0.999}, "chains disagree"),
        ("nuts", {"warmup": 30, "draws": 40, "max_tree_depth": 1}, "cut short"),
        ("svi", {"steps": 20}, "limit of 20 steps"),
    ],
)
def test_a_poor_run_warns_and_keeps_the_warning(method, settings, words):
    with pytest.warns(sl.FitWarning) as caught:
        fit = sl.fit(*constant(), method, progress=False, **settings)
    assert [str(warning.message) for warning in caught] == fit.diagnostics["warnings"]
    assert pd.Series(fit.diagnostics["warnings"]).str.contains(words).any()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"method": "mcmc"}, "one of nuts, svi, map, mle"),
        ({"draws": 0}, "draws must be"),
        ({"chains": 2.5}, "chains must be"),
        ({"seed": -1}, "seed must be"),
        ({"target_accept": 95}, "between 0 and 1"),
        ({"dtype": torch.float32}, "float32 for method='svi'"),
        ({"method": "svi", "guide": "full"}, "full_rank"),
        ({"method": "svi", "checkpoint": "run.npz"}, "is for method='nuts'"),
        ({"device": "gpu"}, "device must be"),
        ({"device": "cuda:99"}, "not available"),
    ],
)
def test_a_bad_setting_is_named(settings, words):
    with pytest.raises(ValueError, match=words):
        sl.fit(*binomial(), **settings)


def test_a_gradient_of_a_batch_of_particles_never_leaves_the_device():
    bound = sl.models.edwards_roberts().bind(sl.datasets.auckland())
    objective = Objective(bound).to(torch.device("meta"), torch.float32)
    values, gradients = objective.eager("posterior").tensors(torch.empty(3, objective.start.size, device="meta"))
    assert (values.shape, gradients.dtype, gradients.is_meta) == ((3,), torch.float32, True)
    assert not next(bound.buffers()).is_meta


@pytest.mark.cuda
@pytest.mark.parametrize("method", ["mle", "svi", "nuts"])
def test_cuda_agrees_with_the_cpu(method):
    here, there = (sl.fit(*constant(), method, draws=400, device=d, progress=False) for d in ("cpu", "cuda"))
    assert there.diagnostics["device"] == "cuda"
    assert sl.compare(there, here).mean_shift.abs().max() < (1e-3 if method == "mle" else 0.25)
