"""Vector functions, lanes, parts, threads and calls give what plain arithmetic gives."""

import pickle

import numpy as np
import pytest
import torch
from compiler.agreement import assert_agrees
from scipy import special
from torch import nn

from pyro_sealion._support.modules import apply_module
from pyro_sealion._support.threads import share
from pyro_sealion.compiler import compile_function
from pyro_sealion.compiler.calls.network import InTorch, Perceptron
from pyro_sealion.inference.kernel import TapeNUTS

EXACT = {
    torch.exp: np.exp,
    torch.log: np.log,
    torch.tanh: np.tanh,
    torch.sigmoid: lambda x: 1 / (1 + np.exp(-x)),
    nn.functional.logsigmoid: lambda x: -np.logaddexp(0, -x),
}


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.mark.parametrize("function", EXACT)
def test_vector_functions_are_right_to_the_last_digits_over_all_floats(function):
    rng = np.random.default_rng(0)
    sizes = np.concatenate([10 ** rng.uniform(-323, 308, 3000), rng.uniform(0, 750, 3000), rng.uniform(0, 3, 9000)])
    x = np.concatenate([sizes, -sizes, [0.0, 1.0, np.inf, -np.inf, np.nan, 5e-324, 709.78, 709.79, -745.1, -745.2]])
    with np.errstate(all="ignore"):
        exact = EXACT[function](x.astype(np.longdouble)).astype(float)
    actual = compile_function(function, np.ones(5)).evaluate(x.reshape(-1, 5)).ravel()
    np.testing.assert_allclose(actual, exact, rtol=4 * 2.0**-52, atol=1e-308)


def test_lgamma_and_its_slope_are_right_over_all_floats():
    rng = np.random.default_rng(0)
    x = np.concatenate([10 ** rng.uniform(-305, 300, 3000), rng.uniform(0, 30, 6000), rng.uniform(-5, 0, 20), [1, 2]])
    tape = compile_function(lambda x: x.lgamma().sum(), np.ones(1))
    values, slopes = tape.batch_value_and_gradient(x[:, None])
    np.testing.assert_allclose(values, special.gammaln(x), rtol=2e-15, atol=2e-14)
    np.testing.assert_allclose(slopes[:-22, 0], special.digamma(x[:-22]), rtol=2e-15, atol=1e-14)
    np.testing.assert_allclose(slopes[-22:, 0], special.digamma(x[-22:]), rtol=1e-11)
    assert values[-2:].tolist() == [0, 0]
    np.testing.assert_equal(tape.evaluate([[0.0], [-3.0], [np.inf], [np.nan]])[:, 0], [np.inf] * 3 + [np.nan])


def test_whole_powers_are_right_at_zero_and_below():
    powers = torch.tensor([0.0, 1, 2, 3, 7, 64, 365, 1001, -2], dtype=torch.float64)
    tape = compile_function(lambda x: x**powers, np.ones(9))
    for x in -1.01, 0.0, 0.97:
        point = np.array([*[x] * 8, 0.5])
        assert tape.evaluate(point[None])[0] == pytest.approx(point ** powers.numpy(), rel=1e-13, abs=0)
        slopes = powers.numpy() * point ** np.where(powers == 0, 0, powers - 1)
        assert tape.weighted_gradient(point, np.ones(9)) == pytest.approx(slopes, rel=1e-13, abs=0)


def every_kind(x):
    a, b = x[:6], x[6:]
    positive = b.exp()
    singles = [torch.sin, torch.cos, torch.atan, torch.erf, torch.erfc, torch.expm1, torch.abs, torch.floor, torch.tanh]
    parts = [function(a) for function in singles] + [positive.lgamma(), positive.log1p(), positive.sqrt()]
    parts += [positive**a, a / positive, torch.special.log_ndtr(a), a.maximum(b), a.clamp(-0.3, 0.5), a.sigmoid()]
    parts += [torch.where(a > 0, a.log(), b), nn.functional.softplus(a), (a[:, None] * b).logsumexp(0)]
    return (torch.cat(parts) * torch.arange(6 * len(parts))).sum()


def groups(x, count=9000):
    """A large sum whose terms share only the inputs."""
    rng = np.random.default_rng(0)
    first, second = (torch.tensor(rng.normal(size=(count, 3))) for _ in range(2))
    return ((first @ x[:3]).sigmoid() * (second @ x[3:6]).sigmoid() + x[6].exp()).log().sum() - x.square().sum()


def test_a_large_sum_is_cut_into_parts_and_stays_right():
    tape = assert_agrees(lambda x: groups(x, 20_000))
    assert len(tape.programs) > 1
    assert max(program.registers - len(program.constants) for program in tape.programs) < tape.size / 8


@pytest.mark.parametrize("function", [every_kind, lambda x: groups(x, 20_000)])
def test_a_point_gets_the_same_bits_alone_in_any_batch_and_on_any_threads(function, threads):
    tape, points = compile_function(function, np.ones(12)), np.random.default_rng(0).normal(size=(27, 12))
    threads(1)
    values, gradients = map(np.array, zip(*map(tape.value_and_gradient, points), strict=True))
    assert np.isfinite(gradients).all()
    threads(2)
    for count in 0, 1, 3, 8, 10, 27:
        batch = tape.batch_value_and_gradient(points[:count])
        np.testing.assert_array_equal(batch[0], values[:count])
        np.testing.assert_array_equal(batch[1], gradients[:count])
        np.testing.assert_array_equal(tape.evaluate(points[:count])[:, 0], values[:count])
    np.testing.assert_array_equal(tape.value_and_gradient(points[0])[1], gradients[0])


def test_a_nan_spoils_neither_its_neighbours_in_the_lanes_nor_the_next_call():
    tape, points = compile_function(every_kind, np.ones(12)), np.random.default_rng(0).normal(size=(8, 12))
    clean = tape.batch_value_and_gradient(points)[1]
    spoilt = tape.batch_value_and_gradient(np.where(np.arange(8)[:, None] == 2, np.nan, points))
    assert np.isnan(spoilt[0][2])
    np.testing.assert_array_equal(np.delete(spoilt[1], 2, 0), np.delete(clean, 2, 0))
    np.testing.assert_array_equal(tape.batch_value_and_gradient(points)[1], clean)


def test_tapes_add():
    total = compile_function(lambda x: x.sum(), np.zeros(2)) + compile_function(lambda x: x.prod(), np.zeros(2))
    value, gradient = total.value_and_gradient([2.0, 5.0])
    assert (value, gradient.tolist()) == (17.0, [6.0, 3.0])
    with pytest.raises(ValueError, match="no sum"):
        total + compile_function(lambda x: x, np.zeros(2))


def hooked():
    module = nn.Sequential(nn.Linear(3, 9), nn.Tanh(), nn.Linear(9, 1))
    module[0].register_forward_hook(lambda module, inputs, output: 2 * output)
    return module


NETWORKS = {
    "odd widths": (
        lambda: nn.Sequential(nn.Linear(3, 7), nn.Tanh(), nn.Linear(7, 5), nn.ReLU(), nn.Linear(5, 1)),
        True,
    ),
    "no bias": (lambda: nn.Sequential(nn.Linear(3, 16, False), nn.Dropout(), nn.Linear(16, 1), nn.Sigmoid()), True),
    "other layers": (lambda: nn.Sequential(nn.Linear(3, 8), nn.BatchNorm1d(8), nn.GELU(), nn.Linear(8, 1)), False),
    "hooked": (hooked, False),
}


@pytest.mark.parametrize("name", NETWORKS)
def test_a_large_network_is_one_call_that_agrees_with_torch(name, threads):
    threads(2)
    make, own_kernel = NETWORKS[name]
    module = make().double().eval().requires_grad_(False)
    shapes = {key: weight.shape for key, weight in module.named_parameters()}
    sizes, inputs = [s.numel() for s in shapes.values()], torch.tensor(np.random.default_rng(0).normal(size=(4003, 3)))

    def outputs(x):
        weights = {key: part.view(shapes[key]) for key, part in zip(shapes, x.split(sizes), strict=True)}
        return apply_module(module, dict(module.named_buffers()) | weights, inputs) * x[0]

    tape = assert_agrees(outputs, sum(sizes), spread=0.5)
    assert type(tape.stops[0].call) is (Perceptron if own_kernel else InTorch)
    if name != "hooked":
        point = np.full((1, tape.inputs), 0.1)
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(tape)).evaluate(point), tape.evaluate(point))


def test_nuts_takes_the_same_path_on_a_tape_that_it_must_call_back(monkeypatch):
    half = compile_function(lambda x: x.square().sum() / 4, np.zeros(3))
    whole = compile_function(lambda x: x.square().sum() / 2, np.zeros(3))
    direct, called = (TapeNUTS(tape, np.zeros(3), np.eye(3), step_size=0.5) for tape in (whole, half + half))
    for _ in range(5):
        torch.testing.assert_close(called.sample(called.initial_params), direct.sample(direct.initial_params))

    answers = iter([(0.0, np.zeros(3))])
    monkeypatch.setattr(type(half), "value_and_gradient", lambda *_: next(answers))
    called = TapeNUTS(half + half, np.zeros(3), np.eye(3), step_size=0.5)
    with pytest.raises(StopIteration):  # and not a divergence
        called.sample(called.initial_params)


def test_shared_work_is_all_done_and_its_errors_are_raised(threads):
    threads(2)
    done = []
    share(done.append, range(100))
    assert sorted(done) == list(range(100))
    with pytest.raises(ZeroDivisionError):
        share(lambda n: 1 / n, range(-50, 50))
