"""Whether the animals missed at an occasion are a mixture of those seen in each state, with a parametric bootstrap.

A table has the rows of the missed and then one row, a base, for each state. Its columns are the next sighting.
The weights of the mixture cannot be negative, so with many states Pearson's statistic far exceeds its df.
"""

import numpy as np

from pyro_sealion.analysis.checks.references import Statistic, scaled_tail

REPLICATES = 200
_STARTS = 8
_BLOCK, _MOST_BLOCKS = 20, 1000  # steps of EM between checks of convergence
_EXACT = 1e-8  # the gain in log likelihood over a block at which EM stops
_ROUGH = 1e-3  # the same for replicates, times the root of the number of cells
# Animals added to each weight of the model that is simulated (Jeffreys's prior). The best fit has many weights at 0,
# and its replicates would fit worse than the data do.
_PRIOR_COUNT = 0.5
_TINY = 1e-20  # a count that keeps probabilities from 0, and from the subnormal numbers on which arithmetic is slow


def pearson(counts: np.ndarray, bases: int, rng: np.random.Generator) -> Statistic:
    """The test of a [row, column] table that has been pooled."""
    missed = len(counts) - bases
    weights = np.random.default_rng(0).dirichlet(np.ones(bases), (_STARTS, len(counts)))[:, :missed]
    fitted = _probabilities(*_fitted(np.tile(counts, (_STARTS, 1, 1)), weights, _EXACT))
    chi2 = float(_chi_squared(counts, fitted[_log_likelihood(counts, fitted).argmax()]))
    replicates = _replicates(counts, bases, rng)
    null = _chi_squared(replicates, _roughly_fitted(replicates, bases))
    mean, variance = float(null.mean()), float(null.var(ddof=1))
    log_tail = float(np.log(max(float(scaled_tail(chi2, mean, variance)), 1e-300)))
    return Statistic(chi2, missed * (counts.shape[1] - bases), np.nan, "mixture", mean, variance, log_tail)


def excess(counts: np.ndarray, bases: int, columns: int, rng: np.random.Generator) -> tuple[float, float]:
    """How many more of the missed are in the first `columns` than a true model would leave there, and its variance."""
    tables = np.concatenate([counts[None], _replicates(counts, bases, rng)])
    residuals = tables - _roughly_fitted(tables, bases) * tables.sum(-1, keepdims=True)
    observed, *null = residuals[:, :-bases, :columns].sum((1, 2))
    return float(observed - np.mean(null)), float(np.var(null, ddof=1))


def _replicates(counts: np.ndarray, bases: int, rng: np.random.Generator) -> np.ndarray:
    """[replicate, row, column] tables with the margins of `counts`, from a mixture fitted to them.

    Each missed animal's state is drawn from the fit, and the animals in a state then exchange their next sightings.
    Drawing those from the fit too would make false alarms: a sparse table's fit is less varied than the truth.
    """
    (weights,), (shares,) = _fitted(counts[None], *_rough(counts[None], bases), _PRIOR_COUNT)
    rows, columns = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), counts.shape[1])
    missed = rows < len(weights)
    limits = _normalised(weights[rows[missed]] * shares.T[columns[missed]]).cumsum(1)[:, :-1]
    states = (rows - len(weights)).astype(np.int16)
    tables = np.empty((REPLICATES, counts.size), int)
    for table in tables:
        states[missed] = (rng.random((len(limits), 1)) > limits).sum(1)
        shuffled = rng.permutation(len(states))
        takers, givers = np.argsort(states, kind="stable"), shuffled[np.argsort(states[shuffled], kind="stable")]
        table[:] = np.bincount(rows[takers] * counts.shape[1] + columns[givers], minlength=counts.size)
    return tables.reshape(-1, *counts.shape)


def _rough(tables: np.ndarray, bases: int) -> tuple[np.ndarray, float]:
    """The starting weights and the tolerance of a quick fit."""
    return np.full((len(tables), tables.shape[1] - bases, bases), 1 / bases), _ROUGH * np.sqrt(tables[0].size)


def _roughly_fitted(tables: np.ndarray, bases: int) -> np.ndarray:
    return _probabilities(*_fitted(tables, *_rough(tables, bases)))


def _probabilities(weights: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """[table, row, column] each row's probabilities."""
    return np.concatenate([weights @ shares, shares], axis=1)


def _fitted(
    tables: np.ndarray, weights: np.ndarray, tolerance: float, prior_count: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """The [table, missed row, base] weights and [table, base, column] shares, by EM from some `weights`."""
    missed, seen = np.split(tables.astype(float), [weights.shape[1]], axis=1)
    seen, prior_count = seen + _TINY, prior_count + _TINY
    shares = _normalised(seen + 0.5)
    before = np.full(len(tables), -np.inf)
    for _ in range(_MOST_BLOCKS):
        for _ in range(_BLOCK):
            ratio = missed / (weights @ shares)
            by_base = weights * (ratio @ shares.swapaxes(1, 2))
            by_column = shares * (weights.swapaxes(1, 2) @ ratio)
            weights, shares = _normalised(by_base + prior_count), _normalised(seen + by_column)
        after = _log_likelihood(tables, _probabilities(weights, shares))
        if np.abs(after - before).mean() < tolerance:
            break
        before = after
    return weights, shares


def _normalised(counts: np.ndarray) -> np.ndarray:
    return counts / counts.sum(-1, keepdims=True)


def _log_likelihood(tables: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    return (tables * np.log(fitted)).sum((-2, -1))


def _chi_squared(tables: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    means = fitted * tables.sum(-1, keepdims=True)
    return np.where(means >= 0.01, tables * (tables / means - 1), 0.0).sum((-2, -1)).clip(min=0.0)
