"""The years that a user names, and their weights."""

import math
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from itertools import groupby
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pyro_sealion._support.wording import listing, spans
from pyro_sealion.engine.core.expressions import read_range
from pyro_sealion.inference.delta_method import Array

Years = Iterable[int] | int | str
WeightedYears = Years | Mapping[Any, float]


def read_years(years: Years) -> list[int]:
    """From a year, several, or text such as "2005-2012, 2015"."""
    if isinstance(years, Mapping):
        raise TypeError(f'These years can have no weights. Write a list or "2005-2012", not {years!r}.')
    every = {year for part in _parts(years) for year in _span(part)}
    if not every:
        raise ValueError("Give at least one year.")
    return sorted(every)


def read_weights(years: WeightedYears, fitted: Collection[int]) -> dict[int, float]:
    """Each year's weight, from a mapping, from text such as "1998: 0.5, 2005-2012: 2", or from how often it is named.

    A Series holds weights if its index, and not its values, is of the `fitted` years.
    """
    if isinstance(years, pd.Series) and years.index.isin(fitted).any() and not years.isin(fitted).all():
        pairs = list(years.astype(float).items())
    elif isinstance(years, Mapping):
        pairs = list(years.items())
    elif isinstance(years, str) and re.search("[:=]", years):
        pairs = [_weighted_part(part) for part in years.split(",")]
    else:
        named = [_span(part) for part in _parts(years)]
        in_ranges = Counter({year for span in named if len(span) > 1 for year in span})  # which may overlap
        pairs = list((in_ranges + Counter(span[0] for span in named if len(span) == 1)).items())
    if not pairs:
        raise ValueError("Give at least one year.")
    weights: dict[int, float] = {}
    for which, weight in pairs:
        if isinstance(weight, bool) or not isinstance(weight, Real) or not 0 <= float(weight) < math.inf:
            raise ValueError(f"The weight of {which} must be a finite number, 0 or more; not {weight!r}.")
        own = read_years(which)
        if twice := set(own) & set(weights):
            raise ValueError(f"There are two weights for {spans(twice)}. Give each year one.")
        weights |= dict.fromkeys(own, float(weight))
    if not any(weights.values()):
        raise ValueError("Give at least one year a weight above 0.")
    return dict(sorted(weights.items()))


def _parts(years: Years) -> Iterable[Any]:
    if isinstance(years, str):
        return years.split(",")
    return years if isinstance(years, Iterable) else [years]


def _span(part: Any) -> range:
    ends = read_range(part)
    if ends is None or ends[1] > 9999:
        raise ValueError(f'Cannot read {part!r} as years. Write a list of whole years, or "2005-2012".')
    return range(ends[0], int(ends[1]) + 1)


def _weighted_part(part: str) -> tuple[str, float]:
    """Years that have no weight written have 1."""
    named, *weight = re.split("[:=]", part, maxsplit=1)
    try:
        _span(named)
        number = float(weight[0]) if weight else 1.0
    except ValueError:
        number = math.nan
    if not number < 1000:  # as in "2005:2012", which is a range in R
        raise ValueError(
            f'Cannot read {part.strip()!r} as years and a weight under 1000. Write "2005-2012" for a range, and '
            '"1998: 0.5, 2005-2012: 2" for weights.'
        )
    return named.strip(), number


@dataclass(frozen=True)
class ChosenYears:
    """Some of the fitted years. Its text can be read back by `read_weights`."""

    positions: np.ndarray  # [chosen] among the fitted years
    years: np.ndarray  # [chosen]
    weights: np.ndarray  # [chosen] above 0, on any scale

    def __len__(self) -> int:
        return len(self.years)

    def __str__(self) -> str:
        if self.is_even:
            return spans(self.years)
        return listing(f"{years}: {weight:g}" for years, weight in self._runs())

    @property
    def words(self) -> str:
        """For a sentence."""
        if self.is_even:
            return spans(self.years)
        return listing(f"{years} (weight {weight:.3g})" for years, weight in self._runs())

    @property
    def is_even(self) -> bool:
        return bool(np.ptp(self.weights) == 0)

    @property
    def effective_number(self) -> float:
        """How many years of equal weight would be as varied."""
        relative = self.weights / self.weights.max()
        return float(relative.sum() ** 2 / np.square(relative).sum())

    def only(self, kept: np.ndarray) -> "ChosenYears":
        """Those under a [chosen] mask."""
        return ChosenYears(self.positions[kept], self.years[kept], self.weights[kept])

    def mean(self, values: Array) -> Array:
        """[row, fitted year, ...] -> [row, ...] the weighted mean over these years."""
        return np.average(values[:, self.positions], 1, None if self.is_even else self.weights)

    def _runs(self) -> list[tuple[str, float]]:
        """Each run of consecutive years that have one weight."""
        starts = self.years - np.arange(len(self))  # the same throughout a run
        runs = groupby(range(len(self)), lambda at: (starts[at], self.weights[at]))
        return [(spans(self.years[list(places)]), float(weight)) for (_, weight), places in runs]
