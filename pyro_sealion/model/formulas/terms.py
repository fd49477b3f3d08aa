"""What the structured terms of a formula share: groups, and their part in the linear predictor."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_sealion.model.formulas.factors import Factor, Levels, is_category, no_estimate, plain
from pyro_sealion.model.parameters import Parameter
from pyro_sealion.model.setup import Setup
from pyro_sealion.model.values import Values
from pyro_sealion.study import StudyError


class Piece(NamedTuple):
    """A part of the linear predictor: in each row, the sum of `weight * source(values)[place]`."""

    place: np.ndarray  # [row, entry]
    weight: np.ndarray  # [row, entry]
    source: Callable[[Values], Tensor]


class Future(NamedTuple):
    """A series in the `length` years after its last: `path(values)` is [group, length]."""

    length: int
    path: Callable[[Values], Tensor]


Futures = Mapping[str, Future]


@dataclass(frozen=True)
class Series:
    """The quantity `name`, which holds a value for each group and each of `years`, with years changing fastest.

    `ahead(values, noise)` turns [group, year] standard normal noise into its values in the years that follow.
    """

    name: str
    variable: str
    years: Sequence[int]
    groups: int
    ahead: Callable[[Values, Tensor], Tensor]

    def locate(self, rate: str, years: np.ndarray, futures: Futures) -> tuple[np.ndarray, int]:
        """[row] each year's column in `read`, and the number of columns."""
        extra = futures[self.name].length if self.name in futures else 0
        known = [*self.years, *range(self.years[-1] + 1, self.years[-1] + 1 + extra)]
        place = pd.Index(known, float).get_indexer(years)
        if (place < 0).any():
            raise no_estimate(rate, f"{self.variable} = {plain(years[place.argmin()])}", known)
        return place, len(known)

    def read(self, values: Values, futures: Futures) -> Tensor:
        """[group, year]."""
        past = values[self.name].reshape(self.groups, -1)
        return torch.cat([past, futures[self.name].path(values)], 1) if self.name in futures else past


class Groups:
    """The factors that a structured term is crossed with. Categories split it, and the others multiply it."""

    def __init__(self, rate: str, factors: Sequence[Factor], frame: pd.DataFrame) -> None:
        splits = [factor for factor in factors if is_category(factor(frame))]
        self.rate, self._multipliers = rate, [factor for factor in factors if factor not in splits]
        weight = self.weight(frame)
        if not weight.any():
            raise StudyError(f"In the formula of {rate!r}, {':'.join(f.text for f in factors)} is 0 everywhere.")
        self.frame = frame[weight != 0]
        self.size = float(np.sqrt(np.mean(weight[weight != 0] ** 2)))
        self.levels = Levels(rate, splits, self.frame)
        self.labels = self.levels.labels if splits else None

    def __len__(self) -> int:
        return len(self.levels)

    def weight(self, frame: pd.DataFrame) -> np.ndarray:
        return np.prod([np.ones(len(frame)), *(factor.numbers(frame) for factor in self._multipliers)], 0)

    def each(self, labels: Sequence[Any]) -> list[Any]:
        """Labels for every group's copy of a vector."""
        return list(labels) if self.labels is None else [f"{g}, {label}" for g in self.labels for label in labels]


class Bound(NamedTuple):
    """A structured term in a study. `piece` takes rows and the group of each."""

    piece: Callable[[pd.DataFrame, np.ndarray, Futures], Piece]
    series: Series | None = None


class Structure:
    """A term with parameters of its own, whose names begin with a `stem`."""

    label: str  # for the stem
    factors: tuple[Factor, ...]  # what its value depends on

    def parameters(self, stem: str, scaled: bool) -> tuple[Parameter, ...]:
        """Those whose priors can be replaced. `scaled` says that a number may multiply the term."""
        raise NotImplementedError

    def unpenalised(self) -> list[tuple[Factor, ...]]:
        """The plain terms that it brings with it."""
        return []

    def bind(self, stem: str, groups: Groups, setup: Setup) -> Bound:
        raise NotImplementedError


def spread(stem: str, scaled: bool) -> Parameter:
    """A term's standard deviation, as declared."""
    prior = "HalfNormal(1), over the size of any number that it multiplies" if scaled else "HalfNormal(1)"
    return Parameter(f"{stem}_sd", prior, kind="positive")


def draw_spread(stem: str, groups: Groups, setup: Setup, size: float = 1.0) -> str:
    prior = f"HalfNormal({1 / (size * groups.size):.4g})"
    return setup.draw(replace(spread(stem, False), prior=prior, labels=groups.labels)).name


def draw_noise(stem: str, labels: Sequence[Any], setup: Setup) -> str:
    noise = Parameter(f"{stem}_noise", "Normal(0, 1)", kind="real", labels=labels, role="random", listed=False)
    return setup.draw(noise).name
