"""Plan the forward pass so that histories share their work.

A history is cut wherever its state is certain, and its likelihood is the product of its pieces. Equal pieces pool,
pieces that begin alike share those steps, and the unseen years that end a history are summed once, backwards.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_sealion._support.torch_internals import outside_transforms
from pyro_sealion.hmm import kernel, portable, products
from pyro_sealion.hmm.likelihood import Backend, uses_kernel
from pyro_sealion.hmm.rows import distinct


@dataclass(frozen=True)
class Histories:
    """Histories as indices into three tables. The steps of all of them lie end to end."""

    start: np.ndarray  # [history] -> initial
    length: np.ndarray  # [history] number of steps
    transition: np.ndarray  # [step] -> transition
    emission: np.ndarray  # [step] -> emission
    seen: np.ndarray  # [history] steps up to the last sighting; any value is correct, this one shares most

    @property
    def offset(self) -> np.ndarray:
        return np.cumsum(self.length) - self.length


class ImpossibleHistories(ValueError):
    """`histories` have no path, from their step `steps` on (0 is the start)."""

    def __init__(self, histories: np.ndarray, steps: np.ndarray) -> None:
        super().__init__(f"{len(histories)} histories are impossible")
        self.histories, self.steps = histories, steps


class Plan(torch.nn.Module):
    """The distinct steps of `histories`, given boolean tables of the entries that can ever be above zero."""

    ahead: Tensor
    behind: Tensor
    pieces: Tensor
    counts: Tensor
    members: Tensor

    def __init__(self, histories: Histories, initial: np.ndarray, transition: np.ndarray, emission: np.ndarray) -> None:
        super().__init__()
        count, size = initial.shape
        self.histories = len(histories.start)
        certain = _certain_states(histories, initial, transition, emission)  # [history, point]
        point = np.arange(certain.shape[1], dtype=np.int32)
        last_cut = np.maximum.accumulate(np.where(certain >= 0, point, 0), 1)
        turn = np.maximum(last_cut[:, -1], histories.seen)  # where the forward and the backward pass meet
        every, offset = np.arange(self.histories), histories.offset

        # `reached` is the node at each point, and `leaving` the node that the next step starts from.
        forward = _Tree(histories, count + size)
        reached = np.zeros(certain.shape, np.int32)
        reached[:, 0] = histories.start
        leaving = np.where(certain >= 0, count + certain, reached)
        who, at = np.nonzero(((certain >= 0) | (point == 0)) & (point < turn[:, None]))
        while len(who):
            reached[who, at + 1] = forward.extend(leaving[who, at], offset[who] + at)
            still_open = certain[who, at + 1] < 0
            who, at = who[still_open], at[still_open] + 1
            leaving[who, at] = reached[who, at]
            who, at = who[at < turn[who]], at[at < turn[who]]

        backward = _Tree(histories, size + 1)
        tail, remaining = np.full(self.histories, size), histories.length - turn
        for depth in range(1, remaining.max(initial=0) + 1):
            who = np.flatnonzero(remaining >= depth)
            tail[who] = backward.extend(tail[who], offset[who] + histories.length[who] - depth)

        who, at = np.nonzero(certain >= 0)
        unfinished = every[(remaining > 0) | (certain[every, turn] < 0)]
        ends = (
            np.concatenate([reached[who, at], leaving[unfinished, turn[unfinished]]]),
            np.concatenate([certain[who, at], tail[unfinished]]),
        )
        pieces, piece = distinct(*ends)
        steps = forward.steps(), backward.steps()
        self.levels = portable.level_sizes(steps[0], count + size), portable.level_sizes(steps[1], size + 1)
        self.products: products.Products | None = None
        # Made only when needed, since the CPU's kernel has no use for them.
        small = (len(steps[0]) + len(steps[1]) + len(pieces)) * size**3 <= products.MOST_WORK
        self._for_products = (*steps, pieces, count, size) if small else None
        members = np.stack([np.concatenate([who, unfinished]), piece])
        for name, array in {"ahead": steps[0], "behind": steps[1], "pieces": pieces, "members": members}.items():
            self.register_buffer(name, torch.from_numpy(array.astype(np.int32)), persistent=False)
        self.register_buffer("counts", torch.from_numpy(np.bincount(piece).astype(float)), persistent=False)

    @property
    def steps(self) -> int:
        """How many vector-matrix products one evaluation takes."""
        return len(self.ahead) + len(self.behind)

    def forward(self, initial: Tensor, transition: Tensor, emission: Tensor, backend: Backend = "auto") -> Tensor:
        """The summed log-likelihood, from tables of probabilities."""
        return (self._pieces(initial, transition, emission, backend) * self.counts).sum()

    def each(self, initial: Tensor, transition: Tensor, emission: Tensor, backend: Backend = "auto") -> Tensor:
        """[history] log-likelihoods."""
        pieces = self._pieces(initial, transition, emission, backend)
        history, piece = self.members.long()  # torch 2.6 cannot map over draws with smaller integers
        return pieces.new_zeros(self.histories).index_add(0, history, pieces.index_select(0, piece))

    def _pieces(self, initial: Tensor, transition: Tensor, emission: Tensor, backend: Backend) -> Tensor:
        if uses_kernel(backend, initial):
            return kernel.sweep(initial, transition, emission, self.ahead, self.behind, self.pieces)
        self._make_products()
        if self.products:
            return self.products(initial, transition, emission)
        ahead, behind, pieces = self.ahead.long(), self.behind.long(), self.pieces.long()
        return portable.sweep(initial, transition, emission, ahead, behind, pieces, self.levels)

    def _make_products(self) -> None:
        if self._for_products:
            with outside_transforms(), torch.inference_mode(False):  # its buffers outlive this call
                self.products, self._for_products = products.Products(*self._for_products), None

    def _apply(self, fn: Any, recurse: bool = True) -> "Plan":
        if self._for_products and not fn(self.pieces[:0]).is_cpu:
            self._make_products()
        return super()._apply(fn, recurse)


class _Tree:
    """Distinct (parent, transition, emission) steps, grown a level at a time."""

    def __init__(self, histories: Histories, roots: int) -> None:
        self.histories, self.nodes = histories, roots
        self.levels = [np.zeros((0, 3), np.int64)]

    def extend(self, parents: np.ndarray, steps: np.ndarray) -> np.ndarray:
        level, node = distinct(parents, self.histories.transition[steps], self.histories.emission[steps])
        self.levels.append(level)
        self.nodes += len(level)
        return self.nodes - len(level) + node

    def steps(self) -> np.ndarray:
        return np.concatenate(self.levels)


def _certain_states(
    histories: Histories, initial: np.ndarray, transition: np.ndarray, emission: np.ndarray
) -> np.ndarray:
    """[history, point]: the only state that the whole history allows after so many steps, or -1."""
    longest, offset = int(histories.length.max()), histories.offset
    possible = np.zeros((longest + 1, len(histories.start), initial.shape[1]), bool)
    possible[0] = initial[histories.start]

    def steps(point: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        who = np.flatnonzero(histories.length > point)
        step = offset[who] + point
        return who, transition[histories.transition[step]], emission[histories.emission[step]]

    for point in range(longest):
        who, moves, records = steps(point)
        possible[point + 1, who] = np.einsum("hi,hij->hj", possible[point, who], moves) & records
    reached = possible.any(-1).sum(0)
    if len(stuck := np.flatnonzero(reached <= histories.length)):
        raise ImpossibleHistories(stuck, reached[stuck])
    for point in reversed(range(longest)):
        who, moves, _ = steps(point)
        possible[point, who] &= np.einsum("hij,hj->hi", moves, possible[point + 1, who])
    return np.stack([np.where(states.sum(-1) == 1, states.argmax(-1), -1).astype(np.int32) for states in possible], 1)
