"""What a goodness-of-fit statistic is compared with: chi-squared, or where that fails its own null distribution.

A test sums independent tables, so its null mean and variance are the sums of theirs. A scaled chi-squared with those
two moments gives the p-value (Satterthwaite 1946).
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

CHI_SQUARED, BOOTSTRAP = "chi-squared", "bootstrap"
# The shift of the null mean from the degrees of freedom, in SDs, at which a test at 5% rejects about 3% or 7%.
TOLERATED_SHIFT = 0.2


class Statistic(NamedTuple):
    """One table's part of a test."""

    chi2: float
    df: int
    direction: float  # the signed root, or for M.ITEC the standardised `excess`
    method: str
    mean: float  # of `chi2`, if the model is true
    variance: float
    log_tail: float  # the log probability of a `chi2` at least as large
    excess: float = 0.0  # for M.ITEC: missed animals seen at the next occasion, beyond those that the model expects
    excess_variance: float = 0.0


MOMENTS = ["mean", "variance", "log_tail", "excess", "excess_variance"]  # each adds up over tables


@lru_cache(maxsize=10_000)
def fisher_moments(total: int, first_row: int, first_column: int) -> tuple[float, float]:
    """The exact null mean and variance of the chi-squared that stands for Fisher's p-value, given a table's margins."""
    corners = np.arange(max(first_row + first_column - total, 0), min(first_row, first_column) + 1)
    chances = np.sort(stats.hypergeom.pmf(corners, total, first_row, first_column))
    p_values = chances.cumsum()[chances.searchsorted(chances * (1 + 1e-9), "right") - 1]
    chi2 = stats.chi2.isf(p_values.clip(1e-300, 1), 1)
    mean = float(chances @ chi2)
    return mean, float(chances @ (chi2 - mean) ** 2)


def scaled_tail(chi2: np.ndarray | float, mean: np.ndarray | float, variance: np.ndarray | float) -> np.ndarray:
    """The upper tail of the scaled chi-squared with this mean and variance."""
    mean, variance = np.maximum(mean, 1e-12), np.maximum(variance, 1e-12)
    return stats.gamma.sf(chi2, mean**2 / variance, scale=variance / mean)


def referred(sums: pd.DataFrame) -> pd.DataFrame:
    """The `expected` value, `p_value` and `reference` of each row of `chi2`, `df` and `MOMENTS`."""
    df = sums["df"].where(sums["df"] > 0)
    fails = (sums["mean"] - df).abs() > TOLERATED_SHIFT * np.sqrt(2 * df)
    # A few sparse tables have few outcomes. Their sum is as large at least whenever each of them is.
    p_value = np.maximum(scaled_tail(sums["chi2"], sums["mean"], sums["variance"]), np.exp(sums["log_tail"]))
    # Pooling many states hides trap dependence from chi-squared, so the excess is tested too, by Bonferroni's rule.
    directed = 2 * stats.norm.sf(np.abs(standard_excess(sums)))
    p_value = np.where(np.isnan(directed), p_value, np.minimum(2 * np.minimum(p_value, directed), 1.0))
    columns = {
        "expected": sums["mean"].where(fails, df),
        "p_value": np.where(fails, p_value, stats.chi2.sf(sums["chi2"], df)),
        "reference": np.where(fails, BOOTSTRAP, CHI_SQUARED),
    }
    return pd.DataFrame(columns, sums.index)


def standard_excess(sums: pd.DataFrame) -> pd.Series:
    """Each row's `excess` in standard errors, or NaN if it has none."""
    return sums["excess"] / np.sqrt(sums["excess_variance"].where(sums["excess_variance"] > 0))
