"""Histories whose likelihood is a weighted sum over nodes, such as those of a quadrature rule.

Given a node, animals are alike again. So the plan is swept once for each node, and only the last sum is by history.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.overrides import wrap_torch_function

from pyro_sealion.hmm import logspace
from pyro_sealion.hmm.likelihood import Backend
from pyro_sealion.hmm.plan import Histories, Plan


class MixturePlan(Plan):
    """A plan whose three tables each have a leading axis of nodes, of length 1 where they do not vary by node.

    It is made from tables without that axis, true where any node can be above zero. `log_weights` is [node]; weights
    that differ between histories can multiply `initial`. Histories of the same pieces are one *pattern*.
    """

    pattern: Tensor  # [history]
    frequency: Tensor  # [pattern] how many histories it stands for
    pattern_members: Tensor  # [2, member] a pattern and one of its pieces, by pattern and then by time

    def __init__(self, histories: Histories, initial: np.ndarray, transition: np.ndarray, emission: np.ndarray) -> None:
        super().__init__(histories, initial, transition, emission)
        owner, piece = self.members.numpy()[:, np.argsort(self.members[0].numpy(), kind="stable")]
        length = np.bincount(owner, minlength=self.histories)
        start, key = np.cumsum(length) - length, np.zeros(self.histories, np.int64)
        for place in range(length.max()):
            who = np.flatnonzero(length > place)
            key[who] = np.unique(key[who] * len(self.pieces) + piece[start[who] + place], return_inverse=True)[1]
        _, first, pattern = np.unique(length * self.histories + key, return_index=True, return_inverse=True)
        kept = np.flatnonzero(first[pattern[owner]] == owner)
        kept = kept[np.argsort(pattern[owner[kept]], kind="stable")]
        arrays = {
            "pattern": pattern,
            "frequency": np.bincount(pattern).astype(float),
            "pattern_members": np.stack([pattern[owner[kept]], piece[kept]]),
        }
        for name, array in arrays.items():
            self.register_buffer(name, torch.from_numpy(array), persistent=False)

    def by_pattern(self, initial: Tensor, transition: Tensor, emission: Tensor, backend: Backend = "auto") -> Tensor:
        """[pattern, node] log-likelihoods, given the node."""
        tables = initial, transition, emission
        if len({len(table) for table in tables} - {1}) > 1 or [table.dim() for table in tables] != [3, 4, 3]:
            raise ValueError(f"Each table needs a leading axis of nodes, or of 1: {[list(t.shape) for t in tables]}.")
        varies = [len(table) > 1 or (number == 0 and max(map(len, tables)) == 1) for number, table in enumerate(tables)]
        axes = tuple(0 if each else None for each in varies)
        pieces = torch.vmap(partial(self._pieces, backend=backend), axes, 1)(
            *(table if each else table[0] for table, each in zip(tables, varies, strict=True))
        )
        owner, piece = self.pattern_members
        return pieces.new_zeros(len(self.frequency), pieces.shape[1]).index_add(0, owner, pieces.index_select(0, piece))

    def by_node(self, initial: Tensor, transition: Tensor, emission: Tensor, backend: Backend = "auto") -> Tensor:
        """[history, node] log-likelihoods, given the node."""
        return self.by_pattern(initial, transition, emission, backend).index_select(0, self.pattern)

    def mixed_each(
        self, initial: Tensor, transition: Tensor, emission: Tensor, log_weights: Tensor, backend: Backend = "auto"
    ) -> Tensor:
        """[history] log-likelihoods."""
        given = self.by_pattern(initial, transition, emission, backend)
        return logspace.logsumexp(given + log_weights, -1).index_select(0, self.pattern)

    def mixed(
        self, initial: Tensor, transition: Tensor, emission: Tensor, log_weights: Tensor, backend: Backend = "auto"
    ) -> Tensor:
        """The summed log-likelihood."""
        return mixed_sweep(self, initial, transition, emission, log_weights, backend)


@wrap_torch_function(lambda plan, *arguments: arguments[:4])
def mixed_sweep(
    plan: MixturePlan, initial: Tensor, transition: Tensor, emission: Tensor, log_weights: Tensor, backend: Backend
) -> Tensor:
    """`MixturePlan.mixed`, as a function that the compiler can take over whole."""
    given = plan.by_pattern(initial, transition, emission, backend)
    return (logspace.logsumexp(given + log_weights, -1) * plan.frequency).sum()
