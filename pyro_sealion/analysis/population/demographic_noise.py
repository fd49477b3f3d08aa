"""Whole animals living, dying and giving birth at random.

Every count is the inverse of its distribution function at a uniform number. Two runs that share those numbers then
differ only as much as their rates do.
"""

import numpy as np
from scipy import stats

from pyro_sealion.engine.population.life_cycle import ageing
from pyro_sealion.inference.delta_method import Array


def apportion(weights: Array, total: Array, uniform: Array) -> Array:
    """[draw, ...] whole numbers in proportion to `weights`. Each, and their sum, is right on average and within 1."""
    running = weights.reshape(len(weights), -1).cumsum(1)
    running = running / np.maximum(running[:, -1:], 1e-300) * total[:, None]
    return np.diff(np.floor(running.round(6) + uniform[:, None]), axis=1, prepend=0).reshape(weights.shape)


def binomial(count: Array, probability: Array, uniform: Array) -> Array:
    drawn, unsure = np.where(probability >= 1, count, 0.0), (count > 0) & (probability > 0) & (probability < 1)
    drawn[unsure] = stats.binom.ppf(uniform[unsure], count[unsure], probability[unsure])
    return drawn.clip(0, count)


def survivors(numbers: Array, matrices: Array, rng: np.random.Generator) -> Array:
    """[draw, age, state] and [draw, age, from, to] -> [draw, age, to], still by their age at the start."""
    uniform = rng.random((matrices.shape[-1], *numbers.shape))
    onward = matrices[..., ::-1].cumsum(-1)[..., ::-1]  # the probability of this state or a later one
    left, moved = binomial(numbers, onward[..., 0], uniform[0]), np.empty(numbers.shape)
    for to in range(1, len(uniform)):
        later = binomial(left, onward[..., to] / np.maximum(onward[..., to - 1], 1e-300), uniform[to])
        moved[..., to - 1], left = (left - later).sum(-1), later
    moved[..., -1] = left.sum(-1)
    return moved


def next_year(moved: Array, births: Array, rng: np.random.Generator) -> Array:
    """The survivors a year older, with their young: binomial where each has at most one, and otherwise Poisson."""
    mothers, numbers = moved.sum(1), ageing(moved.shape[1]) @ moved
    uniform = rng.random(mothers.shape)
    for state in np.flatnonzero(births):
        count, each, at = mothers[:, state], births[state], uniform[:, state]
        born = binomial(count, np.full(len(at), each), at) if each <= 1 else stats.poisson.ppf(at, count * each)
        numbers[:, 0, 0] += born.clip(0)
    return numbers
