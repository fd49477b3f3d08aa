"""Rates: numbers that depend on what is known of an animal-year and on its state, and ways to combine them."""

from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_sealion._support.diagnostics import Diagnostic, as_diagnostics
from pyro_sealion.engine.core.contexts import distinct, group, require
from pyro_sealion.engine.core.expressions import Expression
from pyro_sealion.engine.core.parameters import Parameter
from pyro_sealion.engine.core.setup import Encoded, Setup
from pyro_sealion.engine.core.values import Gather, Kind, Table


class Rate:
    """A declaration. Bound to a study, it becomes a torch module that computes each of its distinct values once.

    Rates combine by `*`, `/`, `+`, `-` and `**`, with each other and with numbers.
    """

    name: str | None = None
    kind: Kind = "probability"
    parts: tuple["Rate", ...] = ()
    parameters: tuple[Parameter, ...] = ()  # all that it may have; binding leaves out those it does not need
    reads: frozenset[str] = frozenset()  # the variables that it reads itself
    imputed: Mapping[str, tuple[str, ...]] = MappingProxyType({})  # those that may have gaps, and their groups
    own_effects: tuple[str, ...] = ()  # the stems of its terms such as (1 | id)
    links: tuple[str, ...] = ()  # the words by which those are correlated, as in (1 | a | id)
    grouped_by: frozenset[str] = frozenset()  # the variables of its random effects
    measured: tuple[Any, ...] = ()  # the yearly covariates that it takes to be read with error
    reads_density = False
    can_order_classes = False  # whether its parameters can fix the order of a mixture's classes
    is_written_out = False  # whether its `definition` is a formula, network or number that a methods section can quote
    is_effect = False  # whether it is a departure on the link scale, to be added to others

    @property
    def numeric_variables(self) -> frozenset[str]:
        """The variables that it reads as numbers, and so would follow beyond the study's range, as a trend does."""
        return frozenset()

    def treats_alike(self, factors: Collection[str]) -> bool:
        """Whether, apart from its `parts`, it could fit as well with two levels of one of these factors swapped."""
        return self.reads.isdisjoint(factors)

    @property
    def needs_ids(self) -> bool:
        """Whether it tells animals apart by more than their own effects."""
        return "id" in self.reads

    @cached_property
    def variables(self) -> frozenset[str]:
        return self.reads.union(*(part.variables for part in self.parts))

    def walk(self) -> Iterator["Rate"]:
        yield self
        for part in self.parts:
            yield from part.walk()

    def encode(self, frame: pd.DataFrame, setup: Setup) -> Encoded:
        """Its value in each row of a frame. Call it through `setup.encode`."""
        raise NotImplementedError

    def encode_with_trends_at(self, dates: Mapping[str, float], frame: pd.DataFrame, setup: Setup) -> Encoded:
        """With these values for the year and other clocks, wherever they are among its `numeric_variables`."""
        return setup.encode(self, frame.assign(**dates))

    def definition(self) -> str:
        """What it is, in words. By default it stands for its first part."""
        return str(self.parts[0]) if self.parts else type(self).__name__

    def rate_signature(self) -> Hashable:
        """What it is, however it is written. Rates of one name and signature can share a design."""
        return self.definition()

    def __str__(self) -> str:
        return self.name or self.definition()

    def __mul__(self, other: "RateLike") -> "Rate":
        return Apply(torch.mul, self, other, text="{} × {}")

    def __truediv__(self, other: "RateLike") -> "Rate":
        return Apply(torch.div, self, other, text="{} / ({})")

    def __add__(self, other: "RateLike") -> "Rate":
        return Apply(torch.add, self, other, text="({} + {})")

    def __sub__(self, other: "RateLike") -> "Rate":
        return Apply(torch.sub, self, other, text="({} - {})")

    def __rsub__(self, other: float) -> "Rate":
        return Fixed(other) - self

    def __rtruediv__(self, other: float) -> "Rate":
        return Fixed(other) / self

    def __neg__(self) -> "Rate":
        return Apply(torch.neg, self, text="-{}", kind="real")

    def __rpow__(self, other: float) -> "Rate":
        return Fixed(other) ** self

    def __pow__(self, other: "RateLike") -> "Rate":
        return Apply(torch.pow, self, other, text="{} ^ {}")

    __rmul__ = __mul__
    __radd__ = __add__


RateLike = Rate | float


def rate_of(rate: RateLike) -> Rate:
    if isinstance(rate, Rate):
        return rate
    if isinstance(rate, int | float):
        return Fixed(float(rate))
    raise TypeError(f"Expected a rate or a number, not {rate!r}.")


def outermost_names(rates: Iterable[Rate]) -> list[str]:
    """The names of some rates; for one that has none, those of its parts."""
    names = (name for rate in rates for name in ([rate.name] if rate.name else outermost_names(rate.parts)))
    return list(dict.fromkeys(names))


def treat_alike(rates: Iterable[Rate], factors: Collection[str]) -> bool:
    """Whether nothing in some rates gives a level of one of these factors a meaning of its own."""
    return all(part.treats_alike(factors) for rate in rates for part in rate.walk())


def constant_table(numbers: np.ndarray | list[float]) -> Table:
    return Table(lambda values, numbers: numbers, numbers=np.asarray(numbers, float))


@dataclass(frozen=True)
class Fixed(Rate):
    """A number that is not estimated."""

    value: float
    is_written_out = True

    def encode(self, frame: pd.DataFrame, setup: Setup) -> Encoded:
        return Encoded(np.zeros(len(frame), np.int64), constant_table([self.value]))

    def definition(self) -> str:
        return f"{self.value:g}"


class Known(Rate):
    """A number worked out from the data. A condition counts as 1 or 0.

    >>> print(Known("effort / 30"))
    [effort / 30]
    """

    def __init__(self, expression: str) -> None:
        self.expression = Expression(expression)
        self.reads = self.expression.variables

    def encode(self, frame: pd.DataFrame, setup: Setup) -> Encoded:
        require(frame, self.reads)
        index, numbers = pd.factorize(self.expression(frame).astype(float), use_na_sentinel=False)
        return Encoded(index, constant_table(numbers))

    def definition(self) -> str:
        return f"[{self.expression}]"


def route(conditions: list[Expression], frame: pd.DataFrame) -> np.ndarray:
    """[row] the first condition that holds, or `len(conditions)`."""
    choice, rows = np.full(len(frame), len(conditions)), np.arange(len(frame))
    for number, condition in enumerate(conditions):
        if len(rows):
            left = frame.iloc[rows]
            require(left, condition.variables)
            holds = condition.holds(left)
            choice[rows[holds]], rows = number, rows[~holds]
    return choice


def stack(encodings: list[Encoded]) -> tuple[list[np.ndarray], Table]:
    """One table for several rates, and each one's indices into it."""
    indices, tables, offset = [], [], 0
    for index, table in encodings:
        place, used = pd.factorize(index)
        indices.append(place + offset)
        tables.append((table, used))
        offset += len(used)
    return indices, Gather(*tables)


def combine(function: Callable[..., Tensor], parts: list[Encoded]) -> Encoded:
    """`function` of several encodings of the same rows, computed once for each distinct combination."""
    index, first = group((part.index for part in parts), len(parts[0].index))
    return Encoded(index, Table(lambda values, *tables: function(*tables), *(part.at(first) for part in parts)))


class Cases(Rate):
    """The rate of the first condition that holds, or else `otherwise`. This is also how values are fixed.

    >>> print(Cases({"mark == 'brand'": 1.0}, otherwise=0.8))
    (1 where mark == 'brand', otherwise 0.8)
    """

    def __init__(self, cases: Mapping[str, RateLike], otherwise: RateLike = 0.0, *, name: str | None = None) -> None:
        self.name, self.conditions = name, [Expression(text) for text in cases]
        self.parts = tuple(map(rate_of, [*cases.values(), otherwise]))
        self.reads = frozenset().union(*(condition.variables for condition in self.conditions))
        self.kind = next((part.kind for part in self.parts if part.kind != "probability"), "probability")
        self.is_written_out = not cases and not self.parts[0].name and self.parts[0].is_written_out

    def encode(self, frame: pd.DataFrame, setup: Setup) -> Encoded:
        choice = route(self.conditions, frame)
        taken = np.unique(choice)
        if len(taken) == 1:
            return setup.encode(self.parts[taken[0]], frame)
        indices, table = stack([setup.encode(self.parts[number], frame[choice == number]) for number in taken])
        index = np.empty(len(frame), np.int64)
        for number, part in zip(taken, indices, strict=True):
            index[choice == number] = part
        return Encoded(index, table)

    def definition(self) -> str:
        cases = [f"{rate} where {condition}" for condition, rate in zip(self.conditions, self.parts, strict=False)]
        text = ", ".join([*cases, f"otherwise {self.parts[-1]}"]) if cases else str(self.parts[-1])
        return text if self.name else f"({text})"


class Apply(Rate):
    """An elementwise torch function of other rates. `text` shows it in `print(model)`.

    >>> print(Apply(torch.minimum, Known("effort / 30"), 1.0))
    minimum([effort / 30], 1)
    """

    def __init__(
        self,
        function: Callable[..., Tensor],
        *rates: RateLike,
        text: str | None = None,
        name: str | None = None,
        kind: Kind = "probability",
    ) -> None:
        self.function, self.parts, self.name, self.kind = function, tuple(map(rate_of, rates)), name, kind
        self.text = text or f"{getattr(function, '__name__', 'f')}({', '.join(['{}'] * len(rates))})"

    def encode(self, frame: pd.DataFrame, setup: Setup) -> Encoded:
        return combine(self.function, [setup.encode(part, frame) for part in self.parts])

    def definition(self) -> str:
        return self.text.format(*self.parts)


class Remarked(Rate):
    """`rate` itself. A study that needs it also gains the notes and warnings that `remarks` gives."""

    def __init__(self, rate: Rate, remarks: Callable[[Setup], Iterable[Diagnostic]]) -> None:
        self.parts, self.kind, self.remarks = (rate,), rate.kind, remarks

    def encode(self, frame: pd.DataFrame, setup: Setup) -> Encoded:
        if not setup.surveying:
            setup.once(self, lambda: setup.remarks.add(as_diagnostics(self.remarks(setup), "note")))
        return setup.encode(self.parts[0], frame)


class Watched(Rate):
    """`rate` itself. A fit, or values from the user, at which `margin` is negative anywhere gains the `warning`."""

    def __init__(self, rate: Rate, margin: Rate, warning: Diagnostic) -> None:
        self.parts, self.kind, self.warning = (rate, margin), rate.kind, warning

    def encode(self, frame: pd.DataFrame, setup: Setup) -> Encoded:
        if not (setup.surveying or setup.quantities.finished):
            setup.remarks.watched.append((self.warning, setup.encode(self.parts[1], frame).at()))
        return setup.encode(self.parts[0], frame)


Encoder = Callable[[pd.DataFrame], Encoded]


class Estimated(Rate):
    """A rate with parameters of its own. A subclass sets `name`, `parameters` and `reads`, and writes `build`."""

    name: str

    def build(self, frame: pd.DataFrame, setup: Setup) -> Encoder:
        """Add the parameters that `frame` needs to `setup`, and return what encodes any frame of distinct rows."""
        raise NotImplementedError

    def encode(self, frame: pd.DataFrame, setup: Setup) -> Encoded:
        require(frame, self.reads)
        if setup.surveying:
            return Fixed(0.5).encode(frame, setup)
        place, rows = distinct(frame, self.variables)
        index, table = setup.once(self, lambda: self.build(setup.frame(self), setup))(rows)
        return Encoded(index[place], interior(table) if self.kind == "probability" else table)


def interior(table: torch.nn.Module) -> Table:
    """An estimated probability, which `generic` values keep from passing for a structural 0 or 1."""
    return Table(lambda values, rate: rate.clamp(0.01, 0.99) if values.generic else rate, table)
