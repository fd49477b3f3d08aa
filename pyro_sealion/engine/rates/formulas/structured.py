"""What the structured terms of a formula share: groups, and their part in the linear predictor."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor

from pyro_sealion.engine.core.design import Memory
from pyro_sealion.engine.core.latent import effect_names
from pyro_sealion.engine.core.parameters import Parameter
from pyro_sealion.engine.core.setup import Setup
from pyro_sealion.engine.core.values import Values
from pyro_sealion.engine.rates.formulas.factors import Factor, Levels, is_category, no_estimate, plain
from pyro_sealion.study import StudyError

_NOISE = Parameter("noise", "Normal(0, 1)", kind="real", role="random", listed=False, meaning="effect")


class Piece(NamedTuple):
    """A part of the linear predictor: in each row, the sum of `weight * source(values)[place]`."""

    place: np.ndarray  # [row, entry]
    weight: np.ndarray  # [row, entry]
    source: Callable[[Values], Tensor]


def year_positions(rate: str, variable: str, known: Sequence[int], wanted: np.ndarray) -> np.ndarray:
    """[row] where each wanted year lies among those that have a value."""
    place = pd.Index(known, float).get_indexer(wanted)
    if (place < 0).any():
        raise no_estimate(rate, f"{variable} = {plain(wanted[place.argmin()])}", list(known))
    return place


def size_of(rows: np.ndarray) -> float:
    """The root mean square of some numbers, or of the lengths of some vectors."""
    return float(np.sqrt((rows**2).sum() / len(rows)))


class Groups:
    """The factors that a structured term is crossed with. Categories split it, and the others multiply it."""

    def __init__(self, memory: Memory, factors: Sequence[Factor], frame: pd.DataFrame) -> None:
        self.memory, rate = memory, memory.rate
        splits = [factor for factor in factors if is_category(factor(frame))]
        self.rate, self._multipliers = rate, [factor for factor in factors if factor not in splits]
        weight = self.weight(frame)
        if not weight.any():
            raise StudyError(f"In the formula of {rate!r}, {':'.join(f.text for f in factors)} is 0 everywhere.")
        self.frame = frame[weight != 0]
        self.size = memory.keep("scale", lambda: size_of(weight[weight != 0])) if self._multipliers else 1.0
        self.levels = Levels(memory, splits, self.frame)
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

    piece: Callable[[pd.DataFrame, np.ndarray], Piece]
    by_year: str | None = None  # the quantity that holds its yearly values, if it has one
    extended: Callable[[pd.DataFrame, np.ndarray, Setup], Piece] | None = None  # `piece`, with `setup.new_levels`


class Structure:
    """A term with parameters of its own, whose names begin with a `stem`."""

    label: str  # for the stem
    factors: tuple[Factor, ...]  # what its value depends on
    sd: Parameter | None = None  # a standard deviation that a model declares, in place of the usual one

    def parameters(self, stem: str, scaled: bool) -> tuple[Parameter, ...]:
        """Those whose priors can be replaced. `scaled` says that a number may multiply the term."""
        raise NotImplementedError

    def unpenalised(self) -> list[tuple[Factor, ...]]:
        """The plain terms that it brings with it."""
        return []

    def bind(self, stem: str, groups: Groups, setup: Setup) -> Bound:
        raise NotImplementedError

    def draw_sd(self, stem: str, groups: Groups, setup: Setup, size: float = 1.0) -> str:
        prior = f"HalfNormal({1 / (size * groups.size):.4g})"
        return setup.draw(self.sd or replace(spread(stem, False), prior=prior, labels=groups.labels)).name


def spread(stem: str, scaled: bool) -> Parameter:
    """A term's standard deviation, as declared."""
    prior = "HalfNormal(1), over the size of any number that it multiplies" if scaled else "HalfNormal(1)"
    return Parameter(f"{stem}_sd", prior, kind="positive", meaning="sd")


def draw_noise(
    stem: str, labels: Sequence[Any], setup: Setup, dim: str | None = None, basis: tuple[str, ...] = ()
) -> str:
    """Give the model a term's standardised random effects, and return their name."""
    noise = replace(_NOISE, name=effect_names(stem).noise, labels=labels, dim=dim, basis=basis)
    return setup.draw(noise).name
