"""The plain factors of a formula, each a number or a category in every row of a frame."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from pyro_sealion._support.wording import listing
from pyro_sealion.engine.core.contexts import MissingValue, NoValue
from pyro_sealion.engine.core.design import Memory
from pyro_sealion.engine.core.expressions import Expression
from pyro_sealion.study import StudyError

_CATEGORIES = ("state", "to", "code", "tags", "tag", "mark")
WHOLE_YEARS = ("age", "cohort", "time_since_marking", "year")
_NUMBERS = (*WHOLE_YEARS, "effort", "interval")
CLOCKS = ("year", "time", "occasion")
TREND = "trend at "  # prefixes a frame's column that numbers read in place of one of the clocks


@dataclass(frozen=True)
class Factor:
    """An expression: as it is, `forced` to be a category, cut at lower `edges`, or `imputed` within some groups."""

    text: str
    forced: bool = False
    edges: tuple[float, ...] = ()
    imputed: tuple[str, ...] | None = None
    variables: frozenset[str] = field(init=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "variables", self._expression.variables)

    def __str__(self) -> str:
        if self.edges:
            return f"bins({self.text}, [{listing(map(plain, self.edges))}])"
        return self.text

    def treats_alike(self, factors: Collection[str]) -> bool:
        """Whether it reads none of these factors, or is one of them as it stands."""
        return self.variables.isdisjoint(factors) or (self.text in factors and not self.edges)

    @cached_property
    def _expression(self) -> Expression:
        return Expression(self.text)

    @property
    def categorical(self) -> bool | None:
        """Whether it is a category. None where only a study can tell."""
        if self.forced or self.edges or self.text in _CATEGORIES:
            return True
        numeric = self.text in _NUMBERS or self._expression.is_arithmetic or self.imputed is not None
        return False if numeric else None

    @property
    def is_number(self) -> bool:
        """Whether it is neither written as a category nor a condition."""
        return not (self.categorical or self._expression.is_condition)

    def __call__(self, frame: pd.DataFrame) -> pd.Series:
        """[row] categories, conditions or floats."""
        if self.edges:
            return self._bins(frame)
        with np.errstate(all="ignore"):
            column = frame[self.text] if self.text in self.variables else pd.Series(self._expression(frame))
        column = column.reset_index(drop=True)
        if self.categorical or column.dtype.kind not in "biuf":
            return _categories(column)
        if column.dtype.kind != "b" and not (finite := np.isfinite(column.to_numpy(float))).all():
            if self.text in self.variables and pd.isna(column[finite.argmin()]):
                raise MissingValue(self.text, frame.index[finite.argmin()])
            raise NoValue(f"{self.text} is not a finite number at {case(frame, finite.argmin(), self.variables)}.")
        return column if column.dtype.kind == "b" else column.astype(float)

    def numbers(self, frame: pd.DataFrame) -> np.ndarray:
        if self.is_number:
            frame = frame.assign(**{name: frame[TREND + name] for name in CLOCKS if TREND + name in frame})
        column = Factor(self.text)(frame)
        if is_category(column) and pd.api.types.infer_dtype(column.cat.categories) != "integer":
            raise StudyError(f"{self.text} must be a number here, but it holds {listing(column.cat.categories[:5])}.")
        return column.to_numpy(float)

    def _bins(self, frame: pd.DataFrame) -> pd.Series:
        numbers = self.numbers(frame)
        if (numbers < self.edges[0]).any():
            raise NoValue(
                f"{self.text} can be {numbers.min():g}, which is below the first edge of its bins, {self.edges[0]:g}. "
                "The edges are lower edges: add one, or fix the rate there."
            )
        if self.text in WHOLE_YEARS and all(edge == int(edge) for edge in self.edges):
            labels = [f"{a:g}" if b == a + 1 else f"{a:g}-{b - 1:g}" for a, b in pairwise(self.edges)]
        else:
            labels = [f"{plain(a)} to {plain(b)}" for a, b in pairwise(self.edges)]
        codes = np.searchsorted(self.edges, numbers, "right") - 1
        return pd.Series(pd.Categorical.from_codes(codes, pd.Index([*labels, f"{plain(self.edges[-1])}+"], object)))


def plain(value: Any) -> Any:
    """A Python value, with 1990.0 as 1990."""
    value = value.item() if isinstance(value, np.generic) else value
    return int(value) if isinstance(value, float) and value.is_integer() else value


def case(frame: pd.DataFrame, row: int | np.integer, variables: frozenset[str]) -> str:
    """A row's values, for a message."""
    return listing(f"{name} = {plain(frame[name].iloc[row])}" for name in sorted(variables))


def is_category(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def _in_order(level: Any) -> tuple[Any, ...]:
    """Numbers by size, then text with "site 2" before "site 10"."""
    if not isinstance(level, str):
        return 0, level
    return 1, [int(part) if odd % 2 else part for odd, part in enumerate(re.split(r"([0-9]+)", level))]


def _categories(column: pd.Series) -> pd.Series:
    if is_category(column):
        return column
    codes, present = pd.factorize(column)
    levels = [plain(level) for level in present]
    order = sorted(range(len(levels)), key=lambda level: _in_order(levels[level]))
    codes = np.append(np.argsort(order), -1)[codes]  # -1 is a missing value
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index([levels[level] for level in order], object)))


def in_order(factor: Factor, frame: pd.DataFrame, memory: Memory) -> pd.Index:
    """A category's levels, in the order that the design has them."""
    return pd.Index(memory.keep(f"order of {factor}", lambda: list(_categories(factor(frame)).cat.categories)), object)


class Levels:
    """The combinations of some categories that the design has, in order. A new design takes those of `frame`."""

    def __init__(self, memory: Memory, factors: Sequence[Factor], frame: pd.DataFrame) -> None:
        self.rate, self.factors = memory.rate, tuple(factors)
        self._each = [in_order(factor, frame, memory) for factor in factors]
        self._present = np.zeros(1, np.int64)
        if factors:
            what = f"places taken by {':'.join(map(str, factors))}"
            self._present = np.array(memory.keep(what, lambda: np.unique(self._keys(frame))), np.int64)
        places = np.unravel_index(self._present, [len(each) for each in self._each]) if factors else ()
        parts = [each[place].tolist() for each, place in zip(self._each, places, strict=True)]
        self.labels: list[Any] = parts[0] if len(parts) == 1 else [listing(row) for row in zip(*parts, strict=True)]

    def __len__(self) -> int:
        return len(self._present)

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        """[row] its level."""
        codes = self.find(frame)
        if (codes < 0).any():
            variables = frozenset().union(*(factor.variables for factor in self.factors))
            raise no_estimate(self.rate, case(frame, codes.argmin(), variables), self.labels)
        return codes

    def find(self, frame: pd.DataFrame) -> np.ndarray:
        """[row] its level, or -1."""
        return pd.Index(self._present).get_indexer(self._keys(frame))

    def _keys(self, frame: pd.DataFrame) -> np.ndarray:
        keys, known = np.zeros(len(frame), np.int64), np.ones(len(frame), bool)
        for factor, each in zip(self.factors, self._each, strict=True):
            column = _categories(factor(frame))
            codes = each.get_indexer(pd.Index(list(column.cat.categories), object))[column.cat.codes]
            keys, known = keys * len(each) + codes, known & (codes >= 0) & column.notna().to_numpy()
        return np.where(known, keys, -1)


def no_estimate(rate: str, where: str, labels: Sequence[Any]) -> NoValue:
    shown = [*labels[:10], "...", *labels[-3:]] if len(labels) > 14 else labels
    return NoValue(
        f"{rate!r} has no estimate at {where}: no data bear on it there. It has: {'; '.join(map(str, shown))}."
    )
