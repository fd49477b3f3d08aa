"""Rates that are parameters themselves, or a function of a few."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd
from torch import Tensor

from pyro_sealion._wording import listing
from pyro_sealion.engine.core.expressions import Expression
from pyro_sealion.engine.core.parameters import Parameter
from pyro_sealion.engine.core.priors import PriorLike
from pyro_sealion.engine.core.setup import Encoded, Setup
from pyro_sealion.engine.core.values import Kind, Table
from pyro_sealion.engine.rates.base import Encoder, Estimated, route
from pyro_sealion.study import StudyError


class Constant(Estimated):
    """One estimated number.

    >>> print(Constant("chip_read", "Beta(9, 1)").definition())
    constant
    """

    def __init__(
        self, name: str, prior: PriorLike = "Uniform(0, 1)", *, kind: Kind = "probability", start: float | None = None
    ) -> None:
        self.name, self.kind = name, kind
        self.parameters = (Parameter(name, prior, kind=kind, start=start),)

    def build(self, frame: pd.DataFrame, setup: Setup) -> Encoder:
        setup.draw(self.parameters[0])
        return lambda rows: Encoded(np.zeros(len(rows), np.int64), Table(lambda values: values[self.name][None]))

    def definition(self) -> str:
        return "constant"


class Classes(Estimated):
    """One estimated number for each labelled condition. The first condition that holds decides.

    >>> print(Classes.by_age("survival", {"pup": 0, "immature": 1, "mature": 4}, increasing=True).definition())
    pup (0 <= age < 1), immature (1 <= age < 4), mature (age >= 4)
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
        self.parameters = (Parameter(name, prior, kind=kind, labels=labels, increasing=increasing, start=start),)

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
                case = listing(f"{name} = {value}" for name, value in rows[outside].iloc[0].items())
                raise StudyError(f"No class of {self.name!r} covers {case}. Add a class, or fix the rate there.")
            return Encoded(index, Table(lambda values: values[self.name]))

        return encode

    def definition(self) -> str:
        return listing(f"{label} ({condition})" for label, condition in self.conditions.items())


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

    def build(self, frame: pd.DataFrame, setup: Setup) -> Encoder:
        names = [setup.draw(parameter).name for parameter in self.parameters]

        def encode(rows: pd.DataFrame) -> Encoded:
            table = Table(
                lambda values, **columns: self.function(**{name: values[name] for name in names}, **columns).reshape(
                    -1
                ),
                **{name: rows[name].to_numpy(float) for name in self.reads},
            )
            return Encoded(np.arange(len(rows)), table)

        return encode

    def definition(self) -> str:
        return f"a curve in {listing(sorted(self.reads))}, with {listing(each.name for each in self.parameters)}"
