"""Carrying shares of animals forward through transitions, with nothing observed."""

from collections.abc import Iterable
from typing import TypeVar

import numpy as np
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
