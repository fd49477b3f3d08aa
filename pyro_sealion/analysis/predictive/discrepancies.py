"""The labelled data behind a predictive check."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyro_sealion._support.wording import require_choice
from pyro_sealion.analysis.predictive import plots


def p_value(observed: np.ndarray, replicated: np.ndarray) -> np.ndarray:
    """The share of draws (the first axis) in which the replicate exceeds the study. Ties, and the study, count half."""
    ties = np.isclose(observed, replicated, rtol=1e-10, atol=1e-12)
    return (np.where(ties, 0.5, replicated > observed).sum(0) + 0.5) / (len(replicated) + 1)


def freeman_tukey(counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Each cell's part of the Freeman-Tukey distance."""
    return (np.sqrt(counts) - np.sqrt(expected)) ** 2


def scores(observed: np.ndarray, replicated: np.ndarray) -> np.ndarray:
    """[2, draw, statistic] both sets of statistics, in SDs of the replicates' from their mean.

    Taking the largest of each draw gives one p-value, which allows for how many statistics there are.
    """
    spread = replicated.std(0)
    return (np.array([observed, replicated]) - replicated.mean(0)) / np.where(spread > 1e-12, spread, np.inf)


def summing(rows: pd.DataFrame, columns: list[str]) -> tuple[pd.DataFrame, sparse.csr_array]:
    """The distinct values of some columns, and the [row, distinct] matrix that sums by them."""
    grouped = rows.groupby(columns, dropna=False, observed=True)
    ones = sparse.csr_array((np.ones(len(rows)), (np.arange(len(rows)), grouped.ngroup().to_numpy())))
    return grouped.size().index.to_frame(index=False), ones


class _Shown:
    table: Any

    def __repr__(self) -> str:
        table = self.table
        return "Simulated data.\n" * table.attrs["simulated"] + table.to_string(
            max_rows=30, float_format="{:.4g}".format
        )


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(_Shown):
    """Observed numbers beside their expected values and replicates. `rows` labels the cells."""

    rows: pd.DataFrame
    observed: np.ndarray  # [cell]
    expected: np.ndarray  # [draw, cell]
    replicated: np.ndarray  # [draw, cell]
    quantity: str  # what the numbers are
    shown_by: tuple[str, ...]  # the columns that make a plot's panels, and then its x axis
    simulated: bool
    adds_up: bool = True

    @property
    def table(self) -> pd.DataFrame:
        """Each cell's `observed` number, its expected one (`estimate`), and the range of 95% of its replicates."""
        lower, upper = pd.DataFrame(self.replicated).quantile([0.025, 0.975]).to_numpy()
        table = self.rows.assign(observed=self.observed, estimate=self.expected.mean(0), lower=lower, upper=upper)
        table.attrs["simulated"] = self.simulated
        return table

    def by(self, *columns: str) -> "Comparison":
        """The counts summed over all other columns. Its plot has the last of these along x, and panels for the rest."""
        if not self.adds_up or not columns:
            raise ValueError(f"by() needs counts to add up, and some of their columns: {', '.join(self.rows)}.")
        for column in columns:
            require_choice("A column", column, list(self.rows))
        rows, ones = summing(self.rows, list(columns))
        sums = {name: getattr(self, name) @ ones for name in ("observed", "expected", "replicated")}
        return replace(self, rows=rows, shown_by=columns, **sums)

    def plot(self, ax: Any = None) -> Any:
        """The observed numbers against the range of their replicates."""
        table = (self.by(*self.shown_by) if self.adds_up else self).table
        return plots.against_replicates(table, self.shown_by, self.quantity, self.simulated, ax)


@dataclass(frozen=True, eq=False, repr=False)
class Discrepancy(_Shown):
    """A statistic of the study and of its replicate at each draw, for each group of animals in `rows`."""

    rows: pd.DataFrame
    observed: np.ndarray  # [draw, group]
    replicated: np.ndarray  # [draw, group]
    statistic: str
    simulated: bool

    @classmethod
    def whole(cls, observed: Any, replicated: Any, statistic: str, simulated: bool) -> "Discrepancy":
        """That of a single group, from [draw] values."""
        return cls(pd.DataFrame(index=[0]), np.c_[observed], np.c_[replicated], statistic, simulated)

    @property
    def table(self) -> pd.DataFrame:
        """Each group's mean statistic, and the share of draws in which the replicate's is the larger."""
        table = self.rows.assign(
            observed=self.observed.mean(0),
            replicated=self.replicated.mean(0).round(12) + 0.0,  # so that a mean score prints as 0
            p_value=p_value(self.observed, self.replicated),
        )
        table.attrs["simulated"] = self.simulated
        return table

    def plot(self, ax: Any = None) -> Any:
        """Replicated against observed, a point for each draw. They straddle the line if the model is right."""
        p_values = p_value(self.observed, self.replicated)
        return plots.paired(self.rows, self.observed, self.replicated, p_values, self.statistic, self.simulated, ax)


Part = Comparison | Discrepancy
Checked = tuple[Part, Discrepancy]  # what is shown, and the statistic that gives its p-value


def by_freeman_tukey(counts: Comparison) -> Checked:
    distances = (freeman_tukey(each, counts.expected).sum(1) for each in (counts.observed, counts.replicated))
    return counts, Discrepancy.whole(next(distances), next(distances), "Freeman-Tukey", counts.simulated)
