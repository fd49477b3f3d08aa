"""Log-space arithmetic whose gradients stay finite where a probability is exactly zero."""

import math

import torch
from torch import Tensor

# Stands for the log of zero. Being finite, it allows torch's own logsumexp, which takes fewer operators than ours.
NEVER = -1e30


def log(probability: Tensor) -> Tensor:
    """The logarithm, with a zero gradient at zero."""
    zero = probability == 0
    return probability.masked_fill(zero, 1.0).log().masked_fill(zero, -math.inf)


def finite_log(probability: Tensor) -> Tensor:
    """`log`, with `NEVER` at zero."""
    zero = probability == 0
    return probability.masked_fill(zero, 1.0).log().masked_fill(zero, NEVER)


def logsumexp(x: Tensor, dim: int) -> Tensor:
    """`torch.logsumexp`, with a zero gradient where every term is -inf."""
    top = x.detach().amax(dim, keepdim=True).clamp(min=torch.finfo(x.dtype).min)
    return log((x - top).exp().sum(dim)) + top.squeeze(dim)


def step_ahead(vector: Tensor, transition: Tensor, emission: Tensor) -> Tensor:
    """[..., from], [..., from, to], [..., to] -> [..., to]"""
    return logsumexp(vector.unsqueeze(-1) + transition, -2) + emission
