"""A rate with a parameter of its own at each value of a variable, such as each year."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from pyro_sealion._wording import listing
from pyro_sealion.engine.core.parameters import Parameter
from pyro_sealion.engine.core.priors import PriorLike
from pyro_sealion.engine.core.setup import Encoded, Setup
from pyro_sealion.engine.core.values import Derived, Kind, Table, Values
from pyro_sealion.engine.rates.base import Encoder, Estimated
from pyro_sealion.study import StudyError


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
        self.parameters = (Parameter(name, prior, kind=kind, dim=by, start=start),)

    def _add(self, labels: list[int | str], setup: Setup) -> None:
        setup.draw(replace(self.parameters[0], labels=labels))

    def build(self, frame: pd.DataFrame, setup: Setup) -> Encoder:
        levels = pd.Index(frame[self.by].dropna().unique().tolist()).sort_values()
        fixed = [] if self.last is None else [float(self.last)]
        if free := [_label(level) for level in levels[: len(levels) - len(fixed)]]:
            self._add(free, setup)

        def table(values: Values, fixed: torch.Tensor) -> torch.Tensor:
            return torch.cat([values[self.name], fixed]) if free else fixed

        def encode(rows: pd.DataFrame) -> Encoded:
            index = levels.get_indexer(pd.Index(rows[self.by].tolist()))
            if (index < 0).any():
                raise StudyError(
                    f"{self.name} has a value for {self.by} {listing(map(_label, levels))}, "
                    f"and none for {_label(rows[self.by].iloc[np.argmin(index)])}."
                )
            return Encoded(index, Table(table, fixed=np.array(fixed)))

        return encode

    def definition(self) -> str:
        return f"one for each {self.by}" + ("" if self.last is None else f", and {self.last:g} for the last")


class Effects(Each):
    """A normal random effect with mean 0 for each value of `by`, with the standard deviation `{name}_sd`."""

    def __init__(self, name: str, by: str, sd_prior: PriorLike) -> None:
        super().__init__(name, by, kind="real")
        self.parameters = (
            Parameter(f"{name}_sd", sd_prior, kind="positive", start=0.3),
            Parameter(f"{name}_noise", "Normal(0, 1)", kind="real", dim=by, role="random", listed=False),
        )

    def _add(self, labels: list[int | str], setup: Setup) -> None:
        sd, noise = setup.draw(self.parameters[0]).name, setup.draw(replace(self.parameters[1], labels=labels)).name
        setup.add(Derived(self.name, Table(lambda values: values[sd] * values[noise]), "real", labels, self.by))

    def definition(self) -> str:
        return f"a normal effect for each {self.by}"


def _label(level: object) -> int | str:
    return int(level) if isinstance(level, int | float | np.number) and float(level).is_integer() else str(level)
