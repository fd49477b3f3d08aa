"""From a torch function to a tape that has been checked against it."""

from collections.abc import Callable

import numpy as np
import torch

from pyro_sealion._support.native import JIT_DISABLED
from pyro_sealion.compiler.graph import Unsupported
from pyro_sealion.compiler.schedule import schedule
from pyro_sealion.compiler.tape import Tape
from pyro_sealion.compiler.tracer import trace

Function = Callable[[torch.Tensor], torch.Tensor]


def compile_function(fn: Function, example: torch.Tensor | np.ndarray, limit: int = 4_000_000) -> Tape:
    """Compile a torch function of one float64 vector, by running it once at `example`.

    Raises `Unsupported` if one run cannot stand for all, if an operator has no rule, if more than `limit` terms are
    needed, or if the tape's value or gradient differs from torch's at a second point near `example`.

    >>> import torch
    >>> tape = compile_function(lambda x: (x**2).sum(), torch.zeros(2, dtype=torch.float64))
    >>> tape.value_and_gradient([3.0, 4.0])
    (25.0, array([6., 8.]))
    """
    example = torch.as_tensor(example).detach()
    if example.ndim != 1:
        raise ValueError(f"the example must be a vector, not of shape {list(example.shape)}")
    if example.dtype != torch.float64 or not example.is_cpu:
        raise Unsupported(f"tapes run in float64 on the CPU, not in {example.dtype} on {example.device}")
    if JIT_DISABLED:
        raise Unsupported("NUMBA_DISABLE_JIT is set, and tapes need Numba's machine code")
    with torch.inference_mode(False), torch.enable_grad():
        graph, outputs = trace(fn, example, limit)
        tape, varies = schedule(graph, outputs), not graph.is_constant(outputs).all()
        del graph
        _check(tape, fn, example.numpy(), varies)
    return tape


def _check(tape: Tape, fn: Function, example: np.ndarray, varies: bool) -> None:
    rng = np.random.default_rng(0)
    for distance in 0.1, 1e-2, 1e-4:  # the function may be finite only near the example
        point = example + distance * rng.standard_normal(len(example))
        x = torch.tensor(point, requires_grad=True)
        result = fn(x.clone()).reshape(-1).double()
        expected = result.detach().numpy()
        finite = np.isfinite(expected)
        if varies and not finite.any():
            continue
        _compare("value", tape.evaluate(point[None])[0], expected, 1e-9, 0.0)
        weights = rng.uniform(0.5, 1.5, len(expected)) * finite
        gradient = np.zeros(len(point))
        if result.requires_grad:
            total = result[torch.from_numpy(finite)] @ torch.from_numpy(weights[finite])
            try:
                gradient = torch.autograd.grad(total, x, materialize_grads=True)[0].numpy()
            except RuntimeError as error:
                raise Unsupported(f"torch gives no gradient to check the tape against: {error}") from error
        known = np.isfinite(gradient)  # torch makes NaN of 0 × infinity in a branch not taken, where the tape has 0
        largest = np.abs(gradient[known]).max(initial=0.0)
        _compare("gradient", tape.weighted_gradient(point, weights)[known], gradient[known], 1e-7, 1e-11 * largest)
        return
    raise Unsupported("the function is not finite near the example, so its tape cannot be checked")


def _compare(what: str, actual: np.ndarray, expected: np.ndarray, tolerance: float, floor: float) -> None:
    if actual.shape != expected.shape:
        raise Unsupported("the shape of the result changes from run to run")
    wrong = ~np.isclose(actual, expected, rtol=tolerance, atol=tolerance + floor, equal_nan=True)
    if wrong.any():
        raise Unsupported(
            f"the tape's {what} ({actual[wrong][0]:.12g}) differs from torch's ({expected[wrong][0]:.12g}) "
            "at a second point"
        )
