"""The path that a GPU takes. Without one it is checked on devices that hold no data, and by counting operators."""

import traceback
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

import pyro_sealion as sl
from pyro_sealion.blocks import Network
from pyro_sealion.cli.config import Config
from pyro_sealion.inference.density.objective import Objective
from pyro_sealion.study.bundled import bundled


def colony(count):
    rng = np.random.default_rng(0)
    wide = pd.DataFrame(rng.choice(3, (count, 8), p=[0.5, 0.3, 0.2]), columns=range(2000, 2008)).assign(id=range(count))
    wide[2000] = 1
    covariates = pd.DataFrame({"year": range(2000, 2008), "food": [1, 2, np.nan, 0, 1, 3, 2, 1]})
    return sl.Study.from_histories(wide.assign(mass=rng.normal(size=count)), covariates=covariates)


def config(name):
    found = Config.of(str(bundled("configs") / f"{name}.toml"))
    return found.model(), found.study()


def network():
    layers = torch.nn.Sequential(torch.nn.Linear(1, 3), torch.nn.Tanh(), torch.nn.Linear(3, 1))
    return Network(layers, inputs=["mass"], prior="Normal(0, 1)")


CASES = {
    **{
        name: lambda name=name: config(name)
        for name in ("auckland", "mackenzie", "gilbert_chilvers", "roberts", "recruitment")
    },
    "totals": lambda: (
        sl.models.edwards_roberts(tag_loss="hidden", initial="stable"),
        sl.datasets.auckland_published(),
    ),
    "counted": lambda: config("sandy_bay_tags"),
    "cjs": lambda: (
        sl.models.cjs("~ s(mass) + measured(food) + ar1(year)", "~ rw(year) + (1 | year)", alive=[1, 2]),
        colony(40),
    ),
    "multistate": lambda: (sl.models.multistate([1, 2], network(), transition="~ state + mass"), colony(40)),
}


@pytest.fixture(scope="module", params=CASES)
def objective(request):
    model, study = CASES[request.param]()
    return Objective(model.bind(study))


class Operators(TorchDispatchMode):
    """Counts operators, and notes those that would copy between host and device or wait for the device."""

    def __init__(self, device=None):
        super().__init__()
        self.device, self.counts, self.crossings = device, Counter(), []

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **kwargs or {})
        self.counts[operator] += 1
        inputs, outputs = ([t for t in tree_leaves(x) if isinstance(t, torch.Tensor)] for x in ((args, kwargs), result))
        there = [t for t in inputs + outputs if t.device.type == self.device]
        # A host scalar goes to the device as a kernel's argument, unless it is itself being copied there.
        copied = "copy" in str(operator)
        here = [t for t in inputs + outputs if t.device.type != self.device and (t.dim() or copied)]
        waits = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & set(operator.tags)
        masked = any(t.dtype == torch.bool for t in inputs)
        if there and (here or (waits and (masked or operator != torch.ops.aten.index.Tensor))):
            ours = [frame for frame in traceback.extract_stack() if "pyro_sealion" in frame.filename]
            self.crossings.append(f"{operator} at {[f'{frame.filename}:{frame.lineno}' for frame in ours[-1:]]}")
        return result


def blank(device):
    return lambda tensor: torch.empty(tensor.shape, dtype=tensor.dtype, device=device)


class Indexing(TorchFunctionMode):
    """A CPU build cannot index even a fake CUDA tensor, so that is done on the meta device."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function is not torch.Tensor.__getitem__ or not args[0].is_cuda:
            return function(*args, **kwargs or {})
        tensors = [leaf for leaf in tree_leaves(args) if isinstance(leaf, torch.Tensor)]
        assert all(tensor.is_cuda and tensor.dtype != torch.bool for tensor in tensors[1:])
        return blank("cuda")(function(*tree_map_only(torch.Tensor, blank("meta"), args)))


def test_the_watch_notices_a_transfer():
    with Operators("meta") as watch:
        torch.ones(3).to("meta")
    assert watch.crossings


@pytest.mark.long
def test_a_batch_of_gradients_stays_on_the_meta_device(objective):
    moved = objective.to(torch.device("meta"), torch.float32)
    for shape in [(), (4,)]:
        points = torch.empty(*shape, objective.start.size, device="meta")
        with Operators("meta") as watch:
            value, gradient = moved.eager("posterior").tensors(points)
        assert (value.shape, gradient.shape, gradient.dtype) == (shape, points.shape, torch.float32)
        assert watch.crossings == []


@pytest.mark.long
def test_the_density_stays_on_a_fake_gpu(objective):
    """Forward only: autograd needs a real CUDA build."""
    moved = objective.to(torch.device("meta"))
    with FakeTensorMode(), torch.no_grad():
        moved.bound._apply(blank("cuda"))
        point = torch.empty(objective.start.size, dtype=torch.float64, device="cuda")
        with Indexing(), Operators("cuda") as watch:
            energy = moved.energy(point, "posterior")
    assert energy.device.type == "cuda"
    assert watch.crossings == []


def compare_with_the_tape(objective, other):
    point = objective.start + 0.1 * np.random.default_rng(0).normal(size=objective.start.size)
    for ours, theirs in zip(other.eager("posterior")(point), objective.potential("posterior")(point), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-7)


@pytest.mark.long
def test_the_portable_back_end_agrees_with_the_tape(objective):
    assert type(objective.potential("posterior")).__name__ == "Compiled"
    compare_with_the_tape(objective, Objective(objective.bound.model.bind(objective.bound.study, backend="portable")))


def test_operators_do_not_grow_with_animals_or_particles():
    counts = []
    for animals, particles in [(200, 2), (2000, 2), (200, 8)]:
        objective = Objective(sl.models.cjs("~ mass", alive=[1, 2]).bind(colony(animals), backend="portable"))
        with Operators() as watch:
            objective.eager("posterior").tensors(torch.tensor(objective.start).expand(particles, -1))
        counts.append(watch.counts.total())
    assert counts[0] == counts[2]
    assert counts[1] <= counts[0] + 2 * 50  # more animals may include a longer run of unseen years
    assert counts[1] < 8 * 200


@pytest.mark.cuda
def test_the_gpu_gives_the_same_gradient(objective):
    compare_with_the_tape(objective, objective.to(torch.device("cuda")))


@pytest.mark.cuda
def test_a_gradient_never_waits_for_the_gpu(objective):
    potential, point = objective.to(torch.device("cuda")).eager("posterior"), torch.tensor(objective.start).cuda()
    torch.cuda.set_sync_debug_mode("error")
    try:
        gradient = potential.tensors(point)[1]
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert gradient.isfinite().all()


@pytest.mark.cuda
@pytest.mark.parametrize("method", ["mle", "svi", "nuts"])
def test_the_gpu_gives_the_same_fit(method):
    model, study = sl.models.cjs("~ mass", alive=[1, 2]), colony(200)
    gpu, cpu = (sl.fit(model, study, method, device=d, chains=2, draws=300, progress=False) for d in ("cuda", "cpu"))
    assert sl.compare(gpu, cpu)["mean_shift"].abs().max() < 0.4
