"""Whole fits on a stand-in for a GPU, held against the compiled ones. None of this has run on hardware."""

import threading
from dataclasses import replace
from unittest import mock

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from devices import stand_in
from devices.stand_in import on_stand_in, plugged_in
from devices.test_devices import CASES, colony, compare_with_the_tape
from inference.small_cases import binomial, constant
from population.designs import birds, counts as counts_of, islands, marked
from scipy import stats
from standard.test_agreement import MODELS

import pyro_sealion as sl
from pyro_sealion.analysis.refitting import Refitter
from pyro_sealion.blocks import Network
from pyro_sealion.inference import fitting, refit
from pyro_sealion.inference.density import devices, workloads
from pyro_sealion.inference.density.folded import Folded
from pyro_sealion.inference.density.objective import Objective
from pyro_sealion.inference.density.potentials import Eager
from pyro_sealion.inference.nuts import sampler
from pyro_sealion.inference.nuts.chains import Segment, run_segment, run_together
from pyro_sealion.inference.nuts.lockstep import in_lockstep
from pyro_sealion.inference.optimisation.search import descend_together
from pyro_sealion.inference.settings import GUIDES, resolve
from pyro_sealion.inference.workers import Failure

THERE = "standin:0"
SHORT = {"chains": 2, "warmup": 10, "draws": 25, "max_tree_depth": 2, "target_accept": 0.8, "starts": 1}
BETA = stats.beta(31, 11)


def fit(case, method="nuts", **settings):
    return sl.fit(*case, method, progress=False, **settings)


def objectives(case):
    here = Objective(case[0].bind(case[1]))
    return here, here.to(stand_in.device())


def assert_same_draws(ours, theirs, tolerance=1e-5):
    assert ours.posterior.sizes == theirs.posterior.sizes
    for name, draws in theirs.posterior.items():
        np.testing.assert_allclose(ours.posterior[name], draws, atol=tolerance)


@pytest.mark.long
@on_stand_in
def test_the_stand_in_keeps_cudas_rules_and_counts():
    with plugged_in() as counts:
        there = torch.ones(3).to(stand_in.device())
        assert float((there * 2).sum()) == 6
        assert (counts["uploads"], counts["launches"], counts["reads"]) == (1, 2, 1)
        with pytest.raises(RuntimeError, match="same device"):
            there + torch.ones(3)
        with pytest.raises(TypeError, match="numpy"):
            there.numpy()


@pytest.mark.long
@pytest.mark.parametrize("method", ["mle", "map"])
@on_stand_in
def test_a_point_fit_is_the_same(method):
    with plugged_in():
        there, here = (fit(constant(), method, device=device, draws=50, starts=3) for device in ("cuda", "cpu"))
    assert (there.diagnostics["device"], here.diagnostics["device"]) == (THERE, "cpu")
    assert there.diagnostics["deviance"] == pytest.approx(here.diagnostics["deviance"], abs=1e-6)
    np.testing.assert_allclose(there.summary()[["estimate", "sd"]], here.summary()[["estimate", "sd"]], atol=1e-5)


@pytest.mark.long
@on_stand_in
def test_svi_finds_a_beta_posterior():
    with plugged_in():
        there = fit(binomial(), "svi", device="cuda", steps=60, starts=1, refine=0, dtype="float32")
    row = there.summary().loc["survival"]
    assert there.diagnostics["device"] == THERE
    assert row.estimate == pytest.approx(BETA.mean(), abs=0.15 * BETA.std())
    assert row.sd == pytest.approx(BETA.std(), rel=0.1)


@pytest.mark.long
@on_stand_in
def test_nuts_gives_the_compiled_draws():
    settings = SHORT | {"draws": 10, "max_tree_depth": 4}
    with plugged_in():
        there, here = (fit(constant(), device=device, **settings) for device in ("cuda", "cpu"))
    assert (there.diagnostics["device"], here.diagnostics["compiled"]) == (THERE, True)
    assert_same_draws(there, here)
    assert there.sample_stats.n_steps.equals(here.sample_stats.n_steps)


@pytest.mark.long
@on_stand_in
def test_all_chains_share_each_read_and_none_waits_for_another():
    here, there = objectives(constant())
    first = Segment(here.potential("posterior"), np.ones(2), 0.2 * np.eye(2), 5, False, 0.3, 0.9, 5, 0)
    segments = [replace(first, seed=seed) for seed in range(8)]
    with plugged_in() as counts:
        together = run_together([replace(each, potential=there.potential("posterior")) for each in segments])
    steps = np.array([chain["n_steps"] for chain in together])
    assert counts["reads"] == counts["uploads"] == 1 + steps.sum(1).max()  # one for the starts
    assert counts["reads"] < steps.max(0).sum()
    for chain, segment in zip(together, segments, strict=True):
        np.testing.assert_allclose(chain["x"], run_segment(segment)["x"], atol=1e-9)


def test_a_chain_that_fails_leaves_the_others_going():
    potential = Eager([lambda x: (x - x.log()).sum()], torch.device("cpu"), torch.float64)
    good = Segment(potential, np.ones(1), np.eye(1), 3, False, 0.3, 0.9, 3, 0)
    lost, kept = run_together([replace(good, start=-np.ones(1)), good])
    assert isinstance(lost, Failure)
    assert "not finite where the chain starts" in lost.message
    np.testing.assert_array_equal(kept["x"], run_segment(good)["x"])


def test_ctrl_c_leaves_no_chain_waiting():
    def endless(evaluate):
        while True:
            evaluate(np.zeros(1))

    before = threading.active_count()
    batch = mock.Mock(side_effect=[(np.zeros(3), np.zeros((3, 1))), KeyboardInterrupt])
    with pytest.raises(KeyboardInterrupt):
        in_lockstep(batch, [endless] * 3)
    assert threading.active_count() <= before


@on_stand_in
def test_a_hessian_is_one_batch_and_so_is_a_step_of_all_starts():
    here, there = objectives((sl.models.cjs("~ C(year) + mass", alive=[1, 2]), colony(40)))
    potential, axes = there.potential("map"), np.eye(here.start.size)
    with plugged_in() as counts:
        hessian = potential.hessian(here.start, axes)
        assert counts["reads"] == 1
        descend_together(potential.batch, np.random.default_rng(0).normal(size=(16, len(axes))), axes, steps=3)
        assert counts["reads"] == 1 + 4
    np.testing.assert_allclose(hessian, here.potential("map").hessian(here.start, axes), atol=1e-6)


@on_stand_in
def test_a_batch_that_is_too_large_for_the_memory_is_split():
    here, there = objectives(constant())
    points, potential = np.random.default_rng(0).normal(size=(40, 2)), there.potential("posterior")
    with plugged_in(elements=600):
        for ours, theirs in zip(potential.batch(points), here.potential("posterior").batch(points), strict=True):
            np.testing.assert_allclose(ours, theirs)
    assert 1 < potential.at_once < 40
    with plugged_in(elements=10), pytest.raises(torch.OutOfMemoryError):
        potential.batch(points[:2])


PRIORS = {
    "kumaraswamy": lambda: dist.Kumaraswamy(torch.tensor(2.0).double(), torch.tensor(3.0).double()),
    "transformed": lambda: dist.TransformedDistribution(
        dist.Normal(*torch.tensor([0.5, 2.0]).double()), dist.transforms.SigmoidTransform()
    ),
    "bounded": lambda: dist.AffineBeta(*torch.tensor([2.0, 2.0, 0.25, 0.5]).double()),
}


@pytest.mark.parametrize("name", PRIORS)
@on_stand_in
def test_a_prior_that_is_an_object_moves_and_the_users_stays(name):
    prior = PRIORS[name]()
    here, there = objectives((sl.models.cjs("~ C(year)", alive=[1, 2], priors={"survival": prior}), colony(40)))
    compare_with_the_tape(here, there)
    here.bound.to(stand_in.device())
    assert prior.log_prob(torch.tensor(0.5).double()).is_cpu


@pytest.mark.parametrize(
    ("method", "settings", "batches"),
    [
        ("nuts", {"chains": 6}, [(6,)]),
        ("svi", {"particles": 5, "batch_size": 50, "dtype": "float32"}, [(5,)]),
        ("mle", {}, [(), (4,)]),
    ],
)
@on_stand_in
def test_auto_times_the_work_of_the_method(method, settings, batches):
    model, study = constant()
    there = Objective(model.bind(study, batch_size=settings.get("batch_size"))).to(stand_in.device())
    settings = resolve(method, settings)
    with mock.patch.object(Eager, "tensors", autospec=True, side_effect=Eager.tensors) as tensors:
        for work, _ in workloads.fitting(there, fitting.TARGETS[method], settings, None):
            work()
    assert [call.args[1].shape[:-1] for call in tensors.call_args_list] == batches
    for potential, points in (call.args for call in tensors.call_args_list):
        assert (len(potential.parts), str(points.dtype)) == (1, f"torch.{settings['dtype']}")


def timed_as(cpu, gpu):
    """Have each piece of work take so many seconds."""

    def seconds_for(work):
        before = stand_in.COUNTS["launches"]
        work()
        return gpu if stand_in.COUNTS["launches"] > before else cpu

    return mock.patch.object(devices, "seconds_for", seconds_for)


@on_stand_in
def test_auto_takes_the_gpu_only_where_it_is_sooner():
    here = objectives(constant())[0]

    def chosen(chains, cpu):
        settings = resolve("nuts", {"chains": chains})
        with timed_as(cpu, gpu=0.03):
            place = devices.DeviceChoice("auto").place
            return str(place(here, lambda each: workloads.fitting(each, "posterior", settings, 2)).device)

    with plugged_in() as counts:
        assert chosen(16, cpu=1e-4) == "cpu"
        assert not counts  # the GPU was not even woken
        assert (chosen(2, cpu=0.01), chosen(16, cpu=0.01)) == ("cpu", THERE)


@pytest.mark.parametrize("launches", [10, 1000])  # while it is timed, and while it optimises
@on_stand_in
def test_auto_falls_back_with_a_note_but_a_device_that_was_asked_for_does_not(launches):
    with plugged_in(launches=launches), timed_as(1.0, 0.0):
        found = fit(constant(), "mle", draws=20)
        with pytest.raises(RuntimeError, match="launch failure"):
            fit(constant(), "mle", device="cuda")
    assert found.diagnostics["device"] == "cpu"
    assert any("fell back to the CPU" in note and "launch failure" in note for note in found.diagnostics["notes"])
    assert found.posterior.identical(fit(constant(), "mle", draws=20).posterior)


def failing_after(segments):
    """Have the device fail for good once the chains have taken so many segments."""
    calls = []

    def counted(together):
        calls.append(together)
        if len(calls) > segments:
            stand_in.LIMITS["launches"] = 0
        return run_together(together)

    return mock.patch.object(sampler, "run_together", counted)


def segments_on_the_cpu():
    return mock.patch.object(sampler, "run_segment", side_effect=run_segment)


@pytest.mark.long
@on_stand_in
def test_a_run_that_loses_its_gpu_goes_on_from_where_it_was(tmp_path):
    checkpoint = tmp_path / "run.npz"
    with plugged_in():
        unbroken = fit(binomial(), device="cuda", **SHORT)
    with plugged_in(), failing_after(2), timed_as(1.0, 0.0), segments_on_the_cpu() as rest:
        fallen_back = fit(binomial(), workers=1, **SHORT)
    with plugged_in(), failing_after(2), pytest.raises(RuntimeError, match="launch failure"):
        fit(binomial(), device="cuda", checkpoint=checkpoint, **SHORT)
    with segments_on_the_cpu() as more:  # on a machine without one
        resumed = fit(binomial(), checkpoint=checkpoint, workers=1, **SHORT)
    for found, segments in (fallen_back, rest), (resumed, more):
        assert sorted(call.args[0].length for call in segments.call_args_list) == [5, 5, 10, 10]
        assert (found.diagnostics["device"], found.diagnostics["complete"]) == ("cpu", True)
        assert_same_draws(found, unbroken)


def with_a_network(**training):
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        layer = torch.nn.Linear(1, 1)
    return sl.models.cjs(Network(layer, ["mass"], prior=None, **training), alive=[1, 2]), colony(20)


@on_stand_in
def test_a_checkpoint_keeps_the_trained_weights_and_the_modes(tmp_path):
    settings = SHORT | {"warmup": 3, "draws": 12, "max_tree_depth": 1, "checkpoint": tmp_path / "run.npz"}
    case = with_a_network(holdout=0.3, epochs=1)
    with plugged_in(), failing_after(2), pytest.raises(RuntimeError, match="launch failure"):
        fit(case, device="cuda", **settings)
    with mock.patch.multiple(fitting, hold_weights=None, posterior_modes=None):  # neither is found again
        resumed = fit(case, **settings)
    assert resumed.diagnostics["complete"]
    assert sum("still improving" in warning for warning in resumed.diagnostics["warnings"]) == 1
    with pytest.raises(ValueError, match="another run: its model"):
        fit(case, priors={"detection": "Beta(9, 1)"}, **settings)


@on_stand_in
def test_a_fit_from_a_gpu_opens_and_refits_without_one(tmp_path):
    with plugged_in():
        fit((sl.models.cjs(), constant()[1]), "mle", device="cuda", draws=20, starts=1).save(tmp_path / "fit.nc")
    opened = sl.load(tmp_path / "fit.nc")
    again = refit(opened)
    assert (opened.settings["device"], again.diagnostics["device"]) == ("cuda", "cpu")
    assert any("cuda, which this machine lacks" in note for note in again.diagnostics["notes"])
    assert_same_draws(again, opened)
    assert Refitter.like(opened, None, {})().diagnostics["device"] == "cpu"  # as every analysis refits
    with pytest.raises(ValueError, match="not available"):
        refit(opened, device="cuda")


class Recurrent(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.RNN(1, 1, batch_first=True)

    def forward(self, sequence):
        assert sequence.is_cpu or not torch.backends.cudnn.enabled  # which has no gradient in evaluation mode
        return self.layer(sequence)[0][:, -1]


@on_stand_in
def test_a_recurrent_network_has_a_batch_of_gradients():
    survival = Network(Recurrent(), [["mass"], ["time_since_marking / 8"]])
    here, there = objectives((sl.models.cjs(survival, alive=[1, 2]), colony(20)))
    points = here.start + np.random.default_rng(0).normal(size=(2, here.start.size))
    for ours, theirs in zip(there.potential("map").batch(points), here.eager("map").batch(points), strict=True):
        np.testing.assert_allclose(ours, theirs)
    assert torch.backends.cudnn.enabled


def cost_of_a_gradient(here, there):
    """Its launches. It must be the tape's, and touch the host once each way."""
    with plugged_in() as counts:
        compare_with_the_tape(here, there)
    assert (counts["uploads"], counts["reads"]) == (1, 1)
    return counts["launches"]


@pytest.mark.long
@pytest.mark.parametrize("name", ["totals", "roberts", "cjs", "multistate"])
@on_stand_in
def test_a_gradient_is_the_tapes_and_touches_the_host_once(name):
    cost_of_a_gradient(*objectives(CASES[name]()))


def counted(model, **columns):
    years = range(2000, 2007)
    return model, marked(years, 1, columns.get("colony", ()), census=counts_of(years, [30, 35, 28], **columns))


POPULATIONS = {
    "immigrants": lambda: counted(birds(fecundity="~ 1", immigration="~ 1")),
    "equilibrium": lambda: counted(birds(population={"initial": "equilibrium"})),
    "colonies": lambda: counted(islands(), colony=["east", "west"]),
    "density": lambda: counted(birds("~ bins(age, [0, 1]) + density()")),
    "noise": lambda: counted(birds(population={"demographic_noise": True})),
}


@pytest.mark.long
@pytest.mark.parametrize("name", POPULATIONS)
@on_stand_in
def test_so_is_that_of_a_population(name):
    cost_of_a_gradient(*objectives(POPULATIONS[name]()))


@on_stand_in
def test_so_is_that_of_two_modes_folded_into_one():
    modes = np.array([[0.0, 0.0], [1.0, 2.0]]), np.array([0.0, 1.0]), [np.eye(2), np.diag([0.5, 2.0])]
    cost_of_a_gradient(*(Folded(each, *modes) for each in objectives(constant())))


@on_stand_in
def test_the_launches_in_a_gradient_of_auckland():
    assert cost_of_a_gradient(*objectives(CASES["auckland"]())) <= 1060


@on_stand_in
def test_the_launches_in_a_gradient_of_california(real_data):
    assert cost_of_a_gradient(*objectives(MODELS["california"](real_data))) <= 330


@pytest.mark.slow
@pytest.mark.parametrize("guide", GUIDES)
@on_stand_in
def test_every_guide_trains_in_minibatches(guide):
    settings = {"guide": guide, "steps": 20, "starts": 1, "batch_size": 80, "refine": 0}
    with plugged_in():
        there, here = (fit(constant(), "svi", device=device, **settings) for device in ("cuda", "cpu"))
    assert sl.compare(there, here).mean_shift.abs().max() < 0.1


RICH = {
    "year effects": lambda: (sl.models.cjs("~ mass + (1 | year)", alive=[1, 2]), colony(60)),
    "own effects": lambda: (sl.models.cjs(detection="~ (1 | id)", alive=[1, 2]), colony(60)),
    "abundance": lambda: (sl.models.popan(), constant()[1]),
    "network": with_a_network,
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"),
    [*((name, "mle") for name in RICH), ("year effects", "svi"), ("year effects", "nuts")],
)
@on_stand_in
def test_richer_models_fit_as_on_the_cpu(name, method):
    settings = {
        "mle": {"draws": 50},
        "svi": {"refine": 1, "steps": 20},
        "nuts": {"chains": 2, "warmup": 60, "draws": 10, "max_tree_depth": 2, "target_accept": 0.9},
    }[method]
    found, search = [], fitting.posterior_modes

    def once(*arguments):
        """Both whiten alike, though rounding can turn an eigenvector round."""
        found.append(found[0] if found else search(*arguments))
        return found[0]

    with plugged_in(), mock.patch.object(fitting, "posterior_modes", once):
        there, here = (fit(RICH[name](), method, device=device, starts=1, **settings) for device in ("cuda", "cpu"))
    assert there.diagnostics["device"] == THERE
    if method == "mle":
        assert there.diagnostics["deviance"] == pytest.approx(here.diagnostics["deviance"], abs=1e-4)
    elif method == "svi":
        assert there.diagnostics["refined"]
        assert sl.compare(there, here).mean_shift.abs().max() < 0.3
    else:
        assert_same_draws(there, here, 1e-3)
