"""The compiled CPU sweep over shared steps, with its adjoint, as a torch operator.

Forward vectors are numbered: the K rows of `initial`, the S one-hot vectors, then one for each row
(parent, t, e) of `ahead`, equal to `(parent @ transition[t]) * emission[e]`. Backward vectors are numbered: the
S one-hot vectors, all ones, then one for each row of `behind`, equal to `transition[t] @ (emission[e] * parent)`.
Rows are sorted by depth. A piece's likelihood is the dot product of one forward and one backward vector.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_sealion._support.native import native
from pyro_sealion.hmm import portable


@native
def _fill(
    vectors: np.ndarray, totals: np.ndarray, scales: np.ndarray, tables: Any, steps: np.ndarray, ahead: bool
) -> None:
    transition, emission = tables
    size, roots = vectors.shape[1], len(vectors) - len(steps)
    for row in range(len(steps)):
        parent, t, e, node = steps[row, 0], steps[row, 1], steps[row, 2], roots + row
        for i in range(size):
            weight = vectors[parent, i]
            if weight == 0.0:
                continue
            if ahead:
                for j in range(size):
                    vectors[node, j] += weight * transition[t, i, j] * emission[e, j]
            else:
                for j in range(size):
                    vectors[node, j] += weight * transition[t, j, i] * emission[e, i]
        total = 0.0
        for j in range(size):
            total += vectors[node, j]
        if total == 0.0:
            total = 1.0
        for j in range(size):
            vectors[node, j] /= total
        totals[node] = total
        scales[node] = scales[parent] + np.log(total)


@native
def _unfill(
    vectors: np.ndarray, totals: np.ndarray, pulls: np.ndarray, tables: Any, grads: Any, steps: np.ndarray, ahead: bool
) -> None:
    # The likelihood is linear in each vector, so the rescaling counts as a constant.
    transition, emission = tables
    by_transition, by_emission = grads
    size, roots = vectors.shape[1], len(vectors) - len(steps)
    for row in range(len(steps) - 1, -1, -1):
        parent, t, e, node = steps[row, 0], steps[row, 1], steps[row, 2], roots + row
        for j in range(size):
            pull = pulls[node, j] / totals[node]
            if pull == 0.0:
                continue
            for i in range(size):
                source, target = (i, j) if ahead else (j, i)
                move, record = transition[t, source, target], emission[e, target]
                pulls[parent, i] += pull * move * record
                by_transition[t, source, target] += pull * vectors[parent, i] * record
                by_emission[e, target] += pull * vectors[parent, i] * move


def _array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.detach().numpy(), np.float64 if tensor.is_floating_point() else np.int32)


class _Side:
    """The forward or the backward vectors, each scaled to sum to one."""

    def __init__(self, roots: np.ndarray, tables: Any, steps: Tensor, ends: np.ndarray, ahead: bool) -> None:
        self.tables, self.steps, self.ends, self.ahead = tables, _array(steps), ends, ahead
        self.vectors = np.zeros((len(roots) + len(steps), roots.shape[1]))
        self.vectors[: len(roots)] = roots
        self.totals, self.scales = np.ones(len(self.vectors)), np.zeros(len(self.vectors))
        _fill(self.vectors, self.totals, self.scales, tables, self.steps, ahead)
        self.at_ends = self.vectors[ends]

    def pull_back(self, at_ends: np.ndarray, grads: Any) -> np.ndarray:
        pulls = np.stack([np.bincount(self.ends, column, len(self.vectors)) for column in at_ends.T], 1).astype(float)
        _unfill(self.vectors, self.totals, pulls, self.tables, grads, self.steps, self.ahead)
        return pulls


def _sides(
    initial: Tensor, transition: Tensor, emission: Tensor, ahead: Tensor, behind: Tensor, pieces: Tensor
) -> tuple[_Side, _Side, np.ndarray]:
    size, tables, ends = initial.shape[1], (_array(transition), _array(emission)), _array(pieces)
    forward = _Side(np.vstack([_array(initial), np.eye(size)]), tables, ahead, ends[:, 0], True)
    backward = _Side(np.vstack([np.eye(size), np.ones(size)]), tables, behind, ends[:, 1], False)
    return forward, backward, np.einsum("ps,ps->p", forward.at_ends, backward.at_ends)


def _sweep(
    initial: Tensor, transition: Tensor, emission: Tensor, ahead: Tensor, behind: Tensor, pieces: Tensor
) -> Tensor:
    """[K, state], [T, from, to] and [E, state] probabilities -> [piece] log-likelihoods; -inf where impossible."""
    forward, backward, overlap = _sides(initial, transition, emission, ahead, behind, pieces)
    scales = forward.scales[forward.ends] + backward.scales[backward.ends]
    return (torch.from_numpy(overlap).log() + torch.from_numpy(scales)).to(initial.dtype)


def _adjoint(
    grad: Tensor, initial: Tensor, transition: Tensor, emission: Tensor, ahead: Tensor, behind: Tensor, pieces: Tensor
) -> list[Tensor]:
    forward, backward, overlap = _sides(initial, transition, emission, ahead, behind, pieces)
    weight = np.divide(_array(grad), overlap, out=np.zeros_like(overlap), where=overlap != 0)[:, None]
    grads = np.zeros(transition.shape), np.zeros(emission.shape)
    backward.pull_back(weight * forward.at_ends, grads)
    by_initial = forward.pull_back(weight * backward.at_ends, grads)[: len(initial)].copy()
    return [torch.from_numpy(each).to(initial.dtype) for each in (by_initial, *grads)]


def _backward(context: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    inputs = context.saved_tensors
    if not torch.is_grad_enabled():
        return *torch.ops.pyro_sealion.sweep_adjoint(grad, *inputs), None, None, None
    # The adjoint has no derivative of its own, so second derivatives take the portable route.
    initial, _, _, ahead, behind, pieces = inputs
    count, size = initial.shape
    levels = portable.level_sizes(_array(ahead), count + size), portable.level_sizes(_array(behind), size + 1)
    _, pull_back = torch.func.vjp(lambda a, b, c: portable.sweep(a, b, c, ahead, behind, pieces, levels), *inputs[:3])[
        :2
    ]
    return *pull_back(grad), None, None, None


def _each(info: Any, dims: tuple[int | None, ...], *inputs: Tensor) -> tuple[Tensor, int]:
    members = (
        [x if dim is None else x.select(dim, member) for x, dim in zip(inputs, dims, strict=True)]
        for member in range(info.batch_size)
    )
    return torch.stack([sweep(*member) for member in members]), 0


# Registered piece by piece: `custom_op` would import TorchDynamo, which costs each process a second.
_library = torch.library.Library("pyro_sealion", "DEF")
_ARGUMENTS = "Tensor initial, Tensor transition, Tensor emission, Tensor ahead, Tensor behind, Tensor pieces"
_library.define(f"sweep({_ARGUMENTS}) -> Tensor")
_library.define(f"sweep_adjoint(Tensor grad, {_ARGUMENTS}) -> Tensor[]")
_library.impl("sweep", _sweep, "CPU")
_library.impl("sweep_adjoint", _adjoint, "CPU")
sweep = torch.ops.pyro_sealion.sweep.default
torch.library.register_autograd(
    sweep, _backward, setup_context=lambda ctx, inputs, output: ctx.save_for_backward(*inputs)
)
torch.library.register_vmap(sweep, _each)
