"""Torch's reductions, scans and matrix products as instructions, with arguments as for the elementwise rules."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from pyro_sealion.compiler.elementwise import Rule
from pyro_sealion.compiler.graph import Graph, Ids
from pyro_sealion.compiler.interning import ONE, ZERO
from pyro_sealion.compiler.machine import instructions as code

Dims = int | Sequence[int] | None
Pairwise = Callable[[Graph, Ids, Ids], Ids]


def _reduce(last: Callable[[Graph, Ids], Ids], g: Graph, a: Ids, dim: Dims = None, keepdim: bool = False) -> Ids:
    """Apply `last`, which reduces the last axis, to the axes `dim`."""
    dims = [dim] if isinstance(dim, int) else dim or range(a.ndim)
    axes = sorted(d % a.ndim for d in dims) if a.ndim else []
    kept = [d for d in range(a.ndim) if d not in axes]
    out = last(g, a.transpose(kept + axes).reshape([a.shape[d] for d in kept] + [math.prod(a.shape[d] for d in axes)]))
    return np.expand_dims(out, axes) if keepdim else out


def _tree(pair: Pairwise, empty: float, g: Graph, a: Ids) -> Ids:
    if a.shape[-1] == 0:
        return g.constant(np.full(a.shape[:-1], empty))
    while (half := a.shape[-1] // 2) > 0:
        a = np.concatenate([pair(g, a[..., :half], a[..., half : 2 * half]), a[..., 2 * half :]], -1)
    return a[..., 0]


def _larger(g: Graph, a: Ids, b: Ids) -> Ids:
    lowest = g.constant(-math.inf)
    return np.where(a == lowest, b, np.where((b == lowest) | (a == b), a, g.apply(code.MAXIMUM, a, b)))


_largest = partial(_tree, _larger, -math.inf)
_smallest = partial(_tree, lambda g, a, b: g.apply(code.MINIMUM, a, b), math.inf)


def _extreme(last: Callable[[Graph, Ids], Ids], g: Graph, a: Ids, *along: int) -> Ids | tuple[Ids, Ids]:
    if not along:
        return _reduce(last, g, a)
    values = _reduce(last, g, a, along[0], bool(along[1]))
    return values, g.apply(code.UNKNOWN, values)  # the positions, which stop the tape only if they are used


def _shifted(g: Graph, a: Ids) -> tuple[Ids, Ids]:
    shift = g.apply(code.SHIFT, _largest(g, a))
    return g.subtract(a, shift[..., None]), shift


def _log_total(g: Graph, a: Ids) -> Ids:
    return g.apply(code.LOG, g.sum(g.apply(code.EXP, a)))


def _logsumexp(g: Graph, a: Ids) -> Ids:
    shifted, shift = _shifted(g, a)
    alone = (a != g.constant(-math.inf)).sum(-1) <= 1
    return np.where(alone, _largest(g, a), g.add(_log_total(g, shifted), shift))


def _logaddexp(g: Graph, a: Ids, b: Ids) -> Ids:
    return _logsumexp(g, np.stack(np.broadcast_arrays(a, b), -1))


def _along(last: Callable[[Graph, Ids], Ids], g: Graph, a: Ids, dim: int, _half: bool = False) -> Ids:
    """Apply `last`, which keeps the shape and works along the last axis, along `dim`."""
    return np.moveaxis(last(g, np.moveaxis(np.atleast_1d(a), dim, -1)), -1, dim).reshape(a.shape)


def _softmax(g: Graph, a: Ids) -> Ids:
    weights = g.apply(code.EXP, _shifted(g, a)[0])
    return g.divide(weights, g.sum(weights)[..., None])


def _log_softmax(g: Graph, a: Ids) -> Ids:
    shifted = _shifted(g, a)[0]
    return g.subtract(shifted, _log_total(g, shifted)[..., None])


def _scan(pair: Pairwise, g: Graph, a: Ids) -> Ids:
    """Running totals by pairs: twice the instructions of a loop, in a logarithmic number of levels."""
    length = a.shape[-1]
    if length < 2:
        return a
    out = a.copy()
    out[..., 1::2] = _scan(pair, g, pair(g, a[..., : length - 1 : 2], a[..., 1::2]))
    out[..., 2::2] = pair(g, out[..., 1 : length - 1 : 2], a[..., 2::2])
    return out


def _mean(g: Graph, a: Ids) -> Ids:
    return g.divide(g.sum(a), g.constant(a.shape[-1]))


def _variance(g: Graph, a: Ids, dim: Dims, correction: Ids | None, keepdim: bool) -> Ids:
    lost = 1.0 if correction is None else float(g.number(correction))

    def last(g: Graph, a: Ids) -> Ids:
        centred = g.subtract(a, _mean(g, a)[..., None])
        return g.divide(g.dot(centred, centred), g.constant(max(a.shape[-1] - lost, 0)))

    return _reduce(last, g, a, dim, keepdim)


def _layer_norm(
    g: Graph, a: Ids, shape: Sequence[int], weight: Ids | None, bias: Ids | None, eps: float
) -> tuple[Ids, Ids, Ids]:
    dims = range(-len(shape), 0)
    mean = _reduce(_mean, g, a, dims, True)
    variance = _variance(g, a, dims, g.constant(0), True)
    factor = g.divide(ONE, g.apply(code.SQRT, g.add(variance, g.constant(eps))))
    out = g.multiply(g.multiply(g.subtract(a, mean), factor), ONE if weight is None else weight)
    return g.add(out, ZERO if bias is None else bias), mean, factor


def _matmul(g: Graph, a: Ids, b: Ids) -> Ids:
    return g.dot(a[..., :, None, :], np.swapaxes(b, -1, -2)[..., None, :, :])


def _plus(product: Pairwise, g: Graph, start: Ids, a: Ids, b: Ids, beta: Ids, alpha: Ids) -> Ids:
    return g.add(g.multiply(beta, start), g.multiply(alpha, product(g, a, b)))


def _solve_triangular(g: Graph, a: Ids, b: Ids, upper: bool, left: bool, unit: bool) -> Ids:
    if not left:
        return _solve_triangular(g, a.swapaxes(-1, -2), b.swapaxes(-1, -2), not upper, True, unit).swapaxes(-1, -2)
    size = a.shape[-1]
    out = np.full(np.broadcast_shapes(a.shape[:-2], b.shape[:-2]) + b.shape[-2:], ZERO, np.int32)
    for i in reversed(range(size)) if upper else range(size):  # rows not yet solved are zeros, and drop out
        rest = g.subtract(b[..., i, :], g.dot(a[..., i, None, :], out.swapaxes(-1, -2)))
        out[..., i, :] = g.divide(rest, ONE if unit else a[..., i, i, None])
    return out


def _cholesky(g: Graph, a: Ids, upper: bool, _check: bool) -> tuple[Ids, Ids]:
    """The factor, with NaN where torch would raise; and a status that is always 0."""
    a = a.swapaxes(-1, -2) if upper else a
    out = np.full(a.shape, ZERO, np.int32)
    for j in range(a.shape[-1]):
        column = g.subtract(a[..., j:, j], g.dot(out[..., j:, :], out[..., j, None, :]))
        out[..., j:, j] = g.divide(column, g.apply(code.SQRT, column[..., :1]))
    return out.swapaxes(-1, -2) if upper else out, np.full(a.shape[:-2], ZERO)


RULES: dict[str, Rule] = {
    "sum": partial(_reduce, Graph.sum),
    "mean": partial(_reduce, _mean),
    "prod": partial(_reduce, partial(_tree, Graph.multiply, 1.0)),
    "amax": partial(_reduce, _largest),
    "amin": partial(_reduce, _smallest),
    "max": partial(_extreme, _largest),
    "min": partial(_extreme, _smallest),
    "any": partial(_reduce, lambda g, a: g.is_nonzero(g.sum(g.is_nonzero(a)))),
    "all": partial(_reduce, lambda g, a: g.is_zero(g.sum(g.is_zero(a)))),
    "var": _variance,
    "std": lambda g, *arguments: g.apply(code.SQRT, _variance(g, *arguments)),
    "native_layer_norm": _layer_norm,
    "logsumexp": partial(_reduce, _logsumexp),
    "logaddexp": _logaddexp,
    "_softmax": partial(_along, _softmax),
    "_log_softmax": partial(_along, _log_softmax),
    "cumsum": partial(_along, partial(_scan, Graph.add)),
    "cumprod": partial(_along, partial(_scan, Graph.multiply)),
    "logcumsumexp": partial(_along, partial(_scan, _logaddexp)),
    "dot": Graph.dot,
    "mv": Graph.dot,
    "mm": _matmul,
    "bmm": _matmul,
    "addmv": partial(_plus, Graph.dot),
    "addmm": partial(_plus, _matmul),
    "baddbmm": partial(_plus, _matmul),
    "linalg_cholesky_ex": _cholesky,
    "linalg_solve_triangular": _solve_triangular,
}
