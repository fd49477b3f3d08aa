"""Carrying shares of animals forward through transitions, with nothing observed."""

from collections.abc import Iterable
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

Shares = TypeVar("Shares", Tensor, np.ndarray)


def propagate(initial: Shares, transitions: Iterable[Shares]) -> list[Shares]:
    """The [..., state] shares at the start, and after each step's [..., from, to] transitions. Tensors or arrays.

    A step with fewer rows than the one before carries on only the first rows, so put the longest followed first.

    >>> [float(shares[0]) for shares in propagate(np.ones(1), np.full((2, 1, 1), 0.5))]
    [1.0, 0.5, 0.25]
    """
    path = [initial]
    for matrices in transitions:
        shares = path[-1][: len(matrices)] if matrices.ndim > 2 and len(matrices) < len(path[-1]) else path[-1]
        if isinstance(shares, np.ndarray):
            path.append(np.einsum("...f,...ft->...t", shares, matrices))
        else:
            path.append(shares @ matrices if matrices.ndim == 2 else (shares.unsqueeze(-1) * matrices).sum(-2))
    return path


def by_doubling(initial: Tensor, transitions: Tensor) -> Tensor:
    """`propagate` for [state] shares and [step, from, to] transitions, stacked, in a logarithmic number of launches.

    >>> by_doubling(torch.ones(1), torch.full((3, 1, 1), 0.5)).flatten().tolist()
    [1.0, 0.5, 0.25, 0.125]
    """
    same, span = torch.eye(len(initial), dtype=initial.dtype, device=initial.device), 1
    while span < len(transitions):  # each is the product of the last `span` steps
        transitions, span = torch.cat([same.expand(span, -1, -1), transitions[:-span]]) @ transitions, 2 * span
    return torch.cat([initial[None], (initial[:, None] * transitions).sum(1)])
