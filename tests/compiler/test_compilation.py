"""What the compiler simplifies, what it refuses, and how a tape is called."""

import contextlib
import copy
import itertools
import math
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
import torch

from pyro_sealion._support.native import native
from pyro_sealion.compiler import Unsupported, compile_function

EXAMPLE = torch.tensor([0.5, 1.0, 2.0], dtype=torch.float64)


def size(fn):
    return compile_function(fn, EXAMPLE).size


def test_constants_repeats_and_dead_code_cost_nothing():
    assert size(lambda x: (x * 1 + 0 + 0 * x.exp()) / 1) == 0
    assert size(lambda x: x.repeat(100).exp()) == 3
    assert size(lambda x: x.exp()[0]) == 1
    assert size(lambda x: torch.stack([x[0] * x[1], x[1] * x[0]])) == 1
    assert size(lambda x: torch.eye(3).double() @ x) == 0
    assert size(lambda x: torch.cat([x[:1], EXAMPLE]).log()) == 1


def test_a_branch_not_taken_leaves_no_nan():
    tape = compile_function(lambda x: torch.where(x > 0, x.sqrt() * x.log(), x).sum(), EXAMPLE)
    value, gradient = tape.value_and_gradient([-1.0, 0.0, 1.0])
    assert (value, gradient.tolist()) == (-1.0, [1.0, 1.0, 1.0])


@pytest.mark.parametrize(
    "fn",
    [
        lambda x: torch.maximum(x[0], x[1]) + (-(x[0] - x[1]).abs()).exp().log1p(),
        lambda x: x[:2].amax() + (x[:2].amin() - x[:2].amax()).exp().log1p(),
        lambda x: x[0].clamp(min=0) + x[1].clamp(max=0) + x[2].relu(),
        lambda x: torch.distributions.Binomial(5, logits=x, validate_args=False).log_prob(EXAMPLE).sum(),
        lambda x: x.logsumexp(0) + x.cumprod(0).sum() + (x**2).sum(),
    ],
)
def test_ties_at_zero_where_fits_start_have_torchs_gradient(fn):
    zeros = torch.zeros_like(EXAMPLE)
    gradient = compile_function(fn, zeros).value_and_gradient(np.zeros(3))[1]
    assert gradient == pytest.approx(torch.func.grad(fn)(zeros).numpy())


def test_logsumexp_of_nothing_but_minus_infinity():
    tape = compile_function(lambda x: torch.where(x > 0, x, -math.inf).logsumexp(0).exp(), EXAMPLE)
    value, gradient = tape.value_and_gradient([-1.0, -1.0, -1.0])
    assert (value, gradient.tolist()) == (0.0, [0.0, 0.0, 0.0])


def swallowing(x):
    with contextlib.suppress(Exception):
        if x[0] > 100:
            return -x
    return x


def hidden_from_autograd(x):
    with torch.no_grad():
        y = x.exp()
    return x * y


def stateful(x, calls=itertools.count()):  # noqa: B008
    return x * next(calls)


REFUSALS = {
    "if": (lambda x: x if x[0] < 100 else -x, "Python reads"),
    "item": (lambda x: x * x[0].item(), "Python reads"),
    "tolist": (lambda x: x * (x.tolist()[0] < 100), "Python reads"),
    "numpy": (lambda x: x * float(np.asarray(x.detach())[0] < 100), "Python reads"),
    "caught": (swallowing, "Python reads"),
    "validation": (lambda x: torch.distributions.Normal(x, 1.0, validate_args=True).log_prob(x), "validation"),
    "copied": (lambda x: x * torch.tensor([x[0] < 100]), "torch.stack"),
    "mask": (lambda x: x[x < 100], "index or mask"),
    "index": (lambda x: EXAMPLE[x.long()], "index or mask"),
    "position": (lambda x: x * x.max(0).indices, "position"),
    "sort": (lambda x: x.sort().values, "no rule for aten.sort"),
    "bits": (lambda x: x.view(torch.int64), "no rule for aten.view"),
    "bytes": (lambda x: copy.deepcopy(x), "another type"),
    "out": (lambda x: torch.exp(x, out=torch.empty_like(x)), "out="),
    "random": (lambda x: x + 0 * torch.rand(3), "random"),
    "float32": (lambda x: x.float(), "float64"),
    "state": (stateful, "value .* differs"),
    "no_grad": (hidden_from_autograd, "gradient .* differs"),
    "nowhere finite": (lambda x: (-x).log(), "not finite"),
}


@pytest.mark.parametrize("name", REFUSALS)
def test_refusal(name):
    fn, message = REFUSALS[name]
    with pytest.raises(Unsupported, match=message):
        compile_function(fn, EXAMPLE)


def test_a_branch_on_constants_is_allowed():
    assert size(lambda x: x.exp() if (x * 0).sum() == 0 and EXAMPLE[0] > 0 else x) == 3


@pytest.mark.parametrize(
    "fn",
    [
        lambda x: x[0].expand(5000, 5000).sum(),
        lambda x: x[0].expand(5000, 1) * x[1].expand(5000),
        lambda x: x[0].expand(5000, 1) @ x[1].expand(1, 5000),
        lambda x: x.expand(5000, 3).index_select(1, torch.zeros(5000, dtype=torch.long)),
        lambda x: x.expand(5000, 3)[:, torch.zeros(5000, dtype=torch.long)],
        lambda x: x.repeat(5000, 2000),
    ],
)
def test_too_large_is_refused_before_it_is_laid_out(fn):
    size(torch.exp)
    tracemalloc.start()
    try:
        with (
            pytest.raises(Unsupported, match="limit of 100,000"),
            torch.autograd.profiler.profile(profile_memory=True) as profile,
        ):
            compile_function(fn, EXAMPLE, limit=100_000)
        assert tracemalloc.get_traced_memory()[1] < 20e6
        assert max(event.cpu_memory_usage for event in profile.function_events) < 1e6
    finally:
        tracemalloc.stop()


def test_calls_agree_across_batches_pickling_and_threads():
    tape = pickle.loads(pickle.dumps(compile_function(lambda x: (x**3).sum(), EXAMPLE)))
    points = np.random.default_rng(0).normal(size=(50, 3))
    with ThreadPoolExecutor(2) as pool:
        for values, gradients in pool.map(tape.batch_value_and_gradient, [points] * 4):
            assert values == pytest.approx((points**3).sum(1))
            assert gradients == pytest.approx(3 * points**2)
    assert np.array_equal(tape.evaluate(points), values[:, None])


def test_constant_functions_and_no_inputs():
    assert compile_function(lambda x: EXAMPLE.sum(), EXAMPLE).value_and_gradient(np.ones(3))[1].tolist() == [0, 0, 0]
    assert compile_function(lambda x: x.sum() + 2, np.zeros(0)).value_and_gradient([])[0] == 2
    assert compile_function(lambda x: x[:0], EXAMPLE).evaluate(np.ones((2, 3))).shape == (2, 0)


def test_compiling_leaves_the_example_alone_and_ignores_the_grad_mode():
    example = EXAMPLE.clone()
    with torch.no_grad():
        tape = compile_function(lambda x: x.mul_(2).sum(), example)
    assert torch.equal(example, EXAMPLE)
    assert tape.value_and_gradient(np.ones(3))[1].tolist() == [2, 2, 2]


def test_misuse_is_named():
    tape = compile_function(torch.exp, EXAMPLE)
    with pytest.raises(ValueError, match="one output"):
        tape.value_and_gradient(np.ones(3))
    with pytest.raises(ValueError, match=r"\[n, 3\]"):
        tape.evaluate(np.ones((2, 1)))
    with pytest.raises(ValueError, match="vector"):
        compile_function(torch.exp, EXAMPLE[None])
    with pytest.raises(Unsupported, match="float64"):
        compile_function(torch.exp, EXAMPLE.float())


def test_code_compiles_where_no_cache_can_be_kept():
    namespace = {}
    exec("def double(x): return 2 * x", namespace)  # with no file, it has no cache folder: as in a read-only install
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(namespace["double"])
    assert native(namespace["double"])(2) == 4
