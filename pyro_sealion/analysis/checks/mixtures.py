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
# Animals added to each weight of the model that is simulated. The best fit has many weights at 0, and its replicates
# would fit worse than the data do.
_PRIOR_COUNT = 0.35
_TINY = 1e-20  # a count that keeps probabilities from 0, and from the subnormal numbers on which arithmetic is slow


def pearson(counts: np.ndarray, bases: int, rng: np.random.Generator) -> Statistic:
    """The test of a [row, column] table that has been pooled."""
    missed = len(counts) - bases
    weights = np.random.default_rng(0).dirichlet(np.ones(bases), (_STARTS, len(counts)))[:, :missed]
    fitted = _fitted(np.tile(counts, (_STARTS, 1, 1)), weights, _EXACT)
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
    """[replicate, row, column] tables with the same row totals, from a mixture fitted to `counts`."""
    chances = _roughly_fitted(counts[None], bases, _PRIOR_COUNT)[0]
    return rng.multinomial(counts.sum(1), chances / chances.sum(1, keepdims=True), (REPLICATES, len(counts)))


def _roughly_fitted(tables: np.ndarray, bases: int, prior_count: float = 0.0) -> np.ndarray:
    weights = np.full((len(tables), tables.shape[1] - bases, bases), 1 / bases)
    return _fitted(tables, weights, _ROUGH * np.sqrt(tables[0].size), prior_count)


def _fitted(tables: np.ndarray, weights: np.ndarray, tolerance: float, prior_count: float = 0.0) -> np.ndarray:
    """[table, row, column] each row's probabilities, by EM from [table, missed row, base] `weights`."""
    missed, seen = np.split(tables.astype(float), [weights.shape[1]], axis=1)
    seen, prior_count = seen + _TINY, prior_count + _TINY
    shares = _normalised(seen + 0.5)  # [table, base, column]
    before = np.full(len(tables), -np.inf)
    for _ in range(_MOST_BLOCKS):
        for _ in range(_BLOCK):
            ratio = missed / (weights @ shares)
            by_base = weights * (ratio @ shares.swapaxes(1, 2))
            by_column = shares * (weights.swapaxes(1, 2) @ ratio)
            weights, shares = _normalised(by_base + prior_count), _normalised(seen + by_column)
        fitted = np.concatenate([weights @ shares, shares], axis=1)
        after = _log_likelihood(tables, fitted)
        if np.abs(after - before).mean() < tolerance:
            break
        before = after
    return fitted


def _normalised(counts: np.ndarray) -> np.ndarray:
    return counts / counts.sum(-1, keepdims=True)


def _log_likelihood(tables: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    return (tables * np.log(fitted)).sum((-2, -1))


def _chi_squared(tables: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    means = fitted * tables.sum(-1, keepdims=True)
    return np.where(means >= 0.01, tables * (tables / means - 1), 0.0).sum((-2, -1)).clip(min=0.0)
