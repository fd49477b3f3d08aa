"""The sweep over shared steps for any device: one batched log-space product for each level of the plan."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from pyro_sealion.hmm.logspace import NEVER, finite_log


def level_sizes(steps: np.ndarray, roots: int) -> list[int]:
    """How many of the [step, 3] rows lie at each depth, when the first `roots` nodes are given."""
    furthest = np.maximum.accumulate(steps[:, 0])
    sizes, done = [], 0
    while done < len(steps):
        end = int(np.searchsorted(furthest, roots + done))
        sizes.append(end - done)
        done = end
    return sizes


def sweep(
    initial: Tensor,
    transition: Tensor,
    emission: Tensor,
    ahead: Tensor,
    behind: Tensor,
    pieces: Tensor,
    levels: tuple[Sequence[int], Sequence[int]],
) -> Tensor:
    """What `kernel.sweep` computes, given the `level_sizes` of `ahead` and `behind`."""
    certain = torch.eye(initial.shape[-1], dtype=initial.dtype, device=initial.device)
    tables = finite_log(transition), finite_log(emission)
    forward = _grow(_ahead, torch.cat([initial, certain]), *tables, ahead, levels[0])
    backward = _grow(_behind, torch.cat([certain, torch.ones_like(certain[:1])]), *tables, behind, levels[1])
    log_pieces = (forward.index_select(0, pieces[:, 0]) + backward.index_select(0, pieces[:, 1])).logsumexp(-1)
    return log_pieces.masked_fill(log_pieces < NEVER / 2, -torch.inf)


def _ahead(vector: Tensor, step: Tensor) -> Tensor:
    return (vector.unsqueeze(-1) + step).logsumexp(-2)


def _behind(vector: Tensor, step: Tensor) -> Tensor:
    return (vector.unsqueeze(-2) + step).logsumexp(-1)


def _grow(
    step: Callable[[Tensor, Tensor], Tensor],
    roots: Tensor,
    transition: Tensor,
    emission: Tensor,
    steps: Tensor,
    sizes: Sequence[int],
) -> Tensor:
    vectors, offset = [finite_log(roots)], 0
    if sizes:
        # One gather for all levels, so that the backward pass scatters into each table once.
        matrices = transition.index_select(0, steps[:, 1]) + emission.index_select(0, steps[:, 2]).unsqueeze(-2)
        for parents, matrix in zip(steps[:, 0].split(list(sizes)), matrices.split(list(sizes)), strict=True):
            previous = vectors[-1]
            vectors.append(step(previous.index_select(0, parents - offset), matrix))
            offset += len(previous)
    return torch.cat(vectors)
