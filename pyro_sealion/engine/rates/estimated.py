"""Rates that are parameters themselves, or a function of a few."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_sealion._support.wording import listing
from pyro_sealion.engine.core.contexts import NoValue
from pyro_sealion.engine.core.expressions import Expression
from pyro_sealion.engine.core.parameters import Parameter
from pyro_sealion.engine.core.priors import PriorLike
from pyro_sealion.engine.core.setup import Encoded, Setup
from pyro_sealion.engine.core.values import Kind, Table, Values
from pyro_sealion.engine.rates.base import Encoder, Estimated, route
from pyro_sealion.engine.rates.formulas.factors import case


class Constant(Estimated):
    """One estimated number.

    >>> print(Constant("chip_read", "Beta(9, 1)").definition())
    constant
    """

    def __init__(
        self, name: str, prior: PriorLike = "Uniform(0, 1)", *, kind: Kind = "probability", start: float | None = None
    ) -> None:
        self.name, self.kind = name, kind
        self.parameters = (Parameter(name, prior, kind=kind, start=start, meaning="rate"),)

    def build(self, frame: pd.DataFrame, setup: Setup) -> Encoder:
        setup.draw(self.parameters[0])
        return lambda rows: Encoded(np.zeros(len(rows), np.int64), Table(lambda values: values[self.name][None]))

    def definition(self) -> str:
        return "constant"


class Classes(Estimated):
    """One estimated number for each labelled condition. The first condition that holds decides.

    >>> print(Classes.by_age("survival", {"young": 0, "immature": 1, "mature": 4}, increasing=True).definition())
    young (0 <= age < 1), immature (1 <= age < 4), mature (age >= 4)
    """

    def __init__(
        self,
        name: str,
        classes: Mapping[str, str],
        prior: PriorLike = "Uniform(0, 1)",
        *,
        increasing: bool = False,
        kind: Kind = "probability",
        start: float | Sequence[float] | None = None,
    ) -> None:
        self.name, self.kind = name, kind
        self.conditions = {str(label): Expression(text) for label, text in classes.items()}
        self.reads = frozenset().union(*(condition.variables for condition in self.conditions.values()))
        labels = tuple(self.conditions)
        self.parameters = (
            Parameter(name, prior, kind=kind, labels=labels, increasing=increasing, start=start, meaning="rate"),
        )

    @classmethod
    def by_age(cls, name: str, youngest: Mapping[str, int], *prior: PriorLike, **options: Any) -> Self:
        """Classes from the youngest age in each. The last has no upper end."""
        edges = list(youngest.values())
        conditions = [f"{low} <= age < {high}" for low, high in pairwise(edges)]
        return cls(name, dict(zip(youngest, [*conditions, f"age >= {edges[-1]}"], strict=True)), *prior, **options)

    def build(self, frame: pd.DataFrame, setup: Setup) -> Encoder:
        setup.draw(self.parameters[0])

        def encode(rows: pd.DataFrame) -> Encoded:
            index = route(list(self.conditions.values()), rows)
            if (outside := index == len(self.conditions)).any():
                where = case(rows, outside.argmax(), self.reads)
                raise NoValue(f"No class of {self.name!r} covers {where}. Add a class, or fix the rate there.")
            return Encoded(index, Table(lambda values: values[self.name]))

        return encode

    def definition(self) -> str:
        return listing(f"{label} ({condition})" for label, condition in self.conditions.items())


class Each(Estimated):
    """One estimated number for each value of `by` at which it is needed, with its prior on the natural scale.

    `last` fixes it at the last value, as a set of multipliers needs.

    >>> print(Each("intensity", "year", "LogNormal(0, 1)", kind="positive", last=1).definition())
    one for each year, and 1 for the last
    """

    def __init__(
        self,
        name: str,
        by: str,
        prior: PriorLike = "Uniform(0, 1)",
        *,
        kind: Kind = "probability",
        start: float | None = None,
        last: float | None = None,
    ) -> None:
        self.name, self.by, self.kind, self.last, self.reads = name, by, kind, last, frozenset({by})
        self.parameters = (Parameter(name, prior, kind=kind, dim=by, start=start, meaning="rate"),)

    def treats_alike(self, factors: Collection[str]) -> bool:
        return self.last is None or self.by not in factors

    def build(self, frame: pd.DataFrame, setup: Setup) -> Encoder:
        present = frame[self.by].dropna().unique().tolist()
        levels = pd.Index(setup.memory.part(self.name).keep(f"levels of {self.by}", lambda: sorted(present)))
        fixed = [] if self.last is None else [float(self.last)]
        if free := [_label(level) for level in levels[: len(levels) - len(fixed)]]:
            setup.draw(replace(self.parameters[0], labels=free))

        def table(values: Values, fixed: Tensor) -> Tensor:
            return torch.cat([values[self.name], fixed]) if free else fixed

        def encode(rows: pd.DataFrame) -> Encoded:
            index = levels.get_indexer(pd.Index(rows[self.by].tolist()))
            if (index < 0).any():
                raise NoValue(
                    f"{self.name} has a value for {self.by} {listing(map(_label, levels))}, "
                    f"and none for {_label(rows[self.by].iloc[np.argmin(index)])}."
                )
            return Encoded(index, Table(table, fixed=np.array(fixed)))

        return encode

    def definition(self) -> str:
        return f"one for each {self.by}" + ("" if self.last is None else f", and {self.last:g} for the last")


def _label(level: object) -> int | str:
    return int(level) if isinstance(level, int | float | np.number) and float(level).is_integer() else str(level)


class Curve(Estimated):
    """A torch function of some parameters and numeric variables, each passed to it by name.

    >>> import torch
    >>> peak = Parameter("peak", "Normal(10, 3)", kind="real")
    >>> print(Curve("breeding", lambda peak, age: torch.exp(-((age - peak) ** 2) / 50), [peak], ["age"]).definition())
    a curve in age, with peak
    """

    def __init__(
        self,
        name: str,
        function: Callable[..., Tensor],
        parameters: Iterable[Parameter],
        variables: Iterable[str],
        *,
        kind: Kind = "probability",
    ) -> None:
        self.name, self.function, self.kind = name, function, kind
        self.parameters, self.reads = tuple(parameters), frozenset(variables)
        self.inputs = {each.name: each.name for each in self.parameters}  # the quantity that each argument takes

    @property
    def numeric_variables(self) -> frozenset[str]:
        return self.reads

    def build(self, frame: pd.DataFrame, setup: Setup) -> Encoder:
        for parameter in self.parameters:
            setup.draw(parameter)

        def curve(values: Values, **columns: Tensor) -> Tensor:
            return self.function(**{each: values[name] for each, name in self.inputs.items()}, **columns).reshape(-1)

        return lambda rows: Encoded(
            np.arange(len(rows)), Table(curve, **{v: rows[v].to_numpy(float) for v in self.reads})
        )

    def definition(self) -> str:
        return f"a curve in {listing(sorted(self.reads))}, with {listing(each.name for each in self.parameters)}"
