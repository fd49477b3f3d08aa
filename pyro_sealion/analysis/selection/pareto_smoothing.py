"""Pareto-smoothed importance sampling (Vehtari et al. 2024).

ArviZ has this, and the tests compare with it. But its results follow the user's `rcParams`, and from version 1.0 it
refuses the tied weights of a chain that has stuck.
"""

import math

import numpy as np
import torch
from pyro.ops.stats import fit_generalized_pareto
from scipy import special

from pyro_sealion.inference.delta_method import Array

_SHORTEST_TAIL = 5


def smoothed_weights(log_ratios: Array) -> tuple[Array, float]:
    """[draw] log importance ratios -> log weights that sum to one, and the shape k of their tail.

    The draws are taken to be independent. A tail with too few distinct values to fit is left as it is, with k infinite.
    """
    logs = log_ratios - log_ratios.max()
    order = np.argsort(logs)
    length = math.ceil(min(0.2 * logs.size, 3 * math.sqrt(logs.size)))
    cutoff = max(logs[order[-length - 1]], math.log(np.finfo(float).tiny))
    tail = order[logs[order] > cutoff]
    shape = math.inf
    if np.unique(logs[tail]).size >= _SHORTEST_TAIL:
        shape, scale = fit_generalized_pareto(torch.from_numpy(np.exp(logs[tail]) - math.exp(cutoff)))
    if math.isfinite(shape):
        survival = 1 - (np.arange(tail.size) + 0.5) / tail.size
        quantiles = -scale * special.boxcox(survival, -shape)
        logs[tail] = np.minimum(np.log(quantiles + math.exp(cutoff)), 0.0)
    return logs - special.logsumexp(logs), shape if math.isfinite(shape) else math.inf
