"""Factors that any model's state can gain: a class for life, and a covariate that changes between measurements."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from pyro_sealion._support.diagnostics import Diagnostic
from pyro_sealion._support.messages import advice
from pyro_sealion.engine.core.parameters import Parameter
from pyro_sealion.engine.core.setup import Encoded, Setup
from pyro_sealion.engine.core.states import MIXTURE, States
from pyro_sealion.engine.core.values import Table, Values
from pyro_sealion.engine.matrices import Entry
from pyro_sealion.engine.observations.base import Observation, Row, Unreadable, choose
from pyro_sealion.engine.observations.first_capture import StartShares
from pyro_sealion.engine.rates.base import Cases, Encoder, Estimated, Rate, Remarked
from pyro_sealion.engine.rates.estimated import Classes
from pyro_sealion.engine.transitions.steps import Move, Step
from pyro_sealion.study import StudyError

_MOST_CLASSES, _MOST_BINS = 10, 100


class HiddenFactor:
    """A factor of the state, the rate that gives its `shares` at marking, and the blocks that it adds to a model."""

    name: str
    levels: tuple[Any, ...]
    shares: Rate
    steps: tuple[Step, ...] = ()
    records: tuple[Observation, ...] = ()
    methods = ""  # a sentence for the report's methods paragraph

    @property
    def start(self) -> tuple[Observation, ...]:
        return _Shares(dict.fromkeys(self.levels, self.shares), by=self.name), *self.records


class _Shares(StartShares):
    def __str__(self) -> str:
        return f"{self.by} is hidden, in the shares of {self.rates[0]}"


class Mixture(HiddenFactor):
    """Each animal is in one of so many classes: for life, or if they are `redrawn`, for one interval."""

    def __init__(self, count: int, *, redrawn: bool = False) -> None:
        if isinstance(count, bool) or not isinstance(count, int | np.integer) or not 1 <= count <= _MOST_CLASSES:
            raise ValueError(f"mixture is the number of hidden classes, from 1 to {_MOST_CLASSES}; not {count!r}.")
        self.name, self.levels = MIXTURE, tuple(range(1, count + 1))
        uneven = np.linspace(1.2, 0.8, count)  # equal shares would start some models at a saddle point
        self.shares = Classes(
            f"{MIXTURE}_share",
            {str(level): f"{MIXTURE} == {level}" for level in self.levels},
            f"Dirichlet({[1] * count})",
            start=(uneven / uneven.sum()).tolist(),
        )
        self.shares.parameters = (replace(self.shares.parameters[0], meaning="share"),)
        self.methods = f"Each animal belonged to one of {count} hidden classes (Pledger 2000)."
        self.steps = (Redraw(self),) if redrawn else ()


class Changing(HiddenFactor):
    """A column of `sightings` that changes from year to year, as the middle of one of the bins between `edges`."""

    def __init__(self, name: str, edges: Iterable[float]) -> None:
        try:
            ends = np.array(list(edges), float)
        except (TypeError, ValueError):
            ends = np.zeros(0)
        if (
            ends.ndim != 1
            or not 4 <= len(ends) <= _MOST_BINS + 1
            or not np.isfinite(ends).all()
            or min(np.diff(ends)) <= 0
        ):
            raise ValueError(
                f"changing gives {name} the increasing edges of 3 to {_MOST_BINS} bins, as in "
                f"{{{name!r}: range(10, 42, 2)}}; not {edges!r}."
            )
        self.name, self.levels = name, tuple(float(f"{(low + high) / 2:.10g}") for low, high in pairwise(ends))
        self.shares, change = _Normal(name, ends, at_marking=True), _Normal(name, ends, at_marking=False)
        self.steps = (Move(dict.fromkeys(self.levels, dict.fromkeys(self.levels, change)), by=name),)
        self.records = (Measurement(name, ends),)


def hidden_factors(mixture: int, changing: Mapping[str, Iterable[float]] | None) -> list[HiddenFactor]:
    """The factors that a model's settings `mixture` and `changing` ask for."""
    if not isinstance(changing, Mapping | None):
        raise ValueError(f"changing gives columns their bins, as in {{'mass': range(10, 42, 2)}}; not {changing!r}.")
    return [Mixture(mixture), *(Changing(*each) for each in (changing or {}).items())]


class _Normal(Estimated):
    """The probability of each bin: normal at marking, or autoregressive over an interval."""

    def __init__(self, column: str, edges: np.ndarray, at_marking: bool) -> None:
        self.column, self.edges, self.at_marking = column, edges, at_marking
        self.name, stem = (f"{column}_first", f"{column}_first") if at_marking else (f"{column}_change", column)
        self.reads = frozenset({column} if at_marking else {column, "to", "interval"})
        middle, span = (edges[0] + edges[-1]) / 2, edges[-1] - edges[0]
        self.parameters = (
            Parameter(f"{stem}_mean", f"Normal({middle:.10g}, {span / 2:.4g})", kind="real", start=middle),
            Parameter(f"{stem}_sd", f"HalfNormal({span / 4:.4g})", kind="positive", start=span / 5, meaning="sd"),
            *([] if at_marking else [Parameter(f"{column}_persistence", start=0.5)]),
        )

    def build(self, frame: pd.DataFrame, setup: Setup) -> Encoder:
        names = [setup.draw(parameter).name for parameter in self.parameters]

        def shares(values: Values, middles: Tensor, log_widths: Tensor, before: Tensor, interval: Tensor) -> Tensor:
            mean, sd = values[names[0]].expand(len(before)), values[names[1]].expand(len(before))
            if not self.at_marking:
                yearly = values[names[2]].clamp(1e-12, 1 - 1e-9).log()
                mean = mean + (interval * yearly).exp() * (before - mean)
                sd = sd * ((2 * interval * yearly).expm1() / (2 * yearly).expm1()).sqrt()
            return (log_widths - ((middles - mean[:, None]) / sd[:, None]) ** 2 / 2).softmax(1).flatten()

        def encode(rows: pd.DataFrame) -> Encoded:
            given = np.zeros((len(rows), 2)) if self.at_marking else rows[[self.column, "interval"]].to_numpy(float)
            contexts, context = np.unique(given, axis=0, return_inverse=True)
            middles = (self.edges[1:] + self.edges[:-1]) / 2
            place = _bin(self.edges, rows[self.column if self.at_marking else "to"].to_numpy(float))
            constants = {
                "before": contexts[:, 0],
                "interval": contexts[:, 1],
                "log_widths": np.log(np.diff(self.edges)),
            }
            return Encoded(context.ravel() * len(middles) + place, Table(shares, middles=middles, **constants))

        return encode

    def definition(self) -> str:
        mean, sd, *persistence = (parameter.name for parameter in self.parameters)
        towards = f" + {persistence[0]} × ({self.column} - {mean})" if persistence else ""
        return f"Normal({mean}{towards}, {sd}), over {len(self.edges) - 1} bins"


def _bin(edges: np.ndarray, numbers: Any) -> Any:
    return (np.searchsorted(edges, numbers, "right") - 1).clip(0, len(edges) - 2)


class Measurement(Observation):
    """A sighting gives the bin, unless it is blank. The last column is for the dead, of whom it says nothing."""

    def __init__(self, column: str, edges: np.ndarray) -> None:
        self.columns, self.edges = (column,), edges

    def width(self, states: States) -> int:
        return len(self.edges)

    def entries(self, states: States) -> list[Entry]:
        levels, (column,) = states.levels(self.columns[0]), self.columns
        places = [*(levels.index(state[column]) for state in states.live), *[len(levels)] * len(states.dead)]
        return [Entry(number, place, 1.0) for number, place in enumerate(places)]

    def read(self, row: Row, states: States) -> Sequence[float]:
        (column,), places = self.columns, np.arange(len(self.edges))
        if not row["seen"] or pd.isna(row[column]):
            return [1.0] * len(places)
        if not self.edges[0] <= (number := pd.to_numeric(row[column], errors="coerce")) <= self.edges[-1]:
            problem = f"{column} is {row[column]!r}, and its bins run from {self.edges[0]:g} to {self.edges[-1]:g}. "
            raise Unreadable(problem + advice("Widen them in <changing=>, or correct the value."))
        return np.isin(places, [_bin(self.edges, number), places[-1]]).tolist()

    def meaning(self, value: Any) -> str:
        """All that the likelihood reads of a measurement: its bin."""
        place = _bin(self.edges, float(value))
        return f"{self.edges[place]:.10g} to {self.edges[place + 1]:.10g}"

    def sample(self, rows: Tensor, record: Mapping[str, np.ndarray], setup: Setup) -> dict[str, np.ndarray]:
        return {self.columns[0]: np.array([*setup.model.state_space.levels(self.columns[0]), np.nan])[choose(rows)]}

    def __str__(self) -> str:
        return f"{self.columns[0]}: its bin, from {self.edges[0]:g} to {self.edges[-1]:g}"


class AtBirth(Step):
    """A population's young, who all start in the first state, are dealt a factor's levels as at marking."""

    def __init__(self, factor: HiddenFactor) -> None:
        self.by, shares = factor.name, Remarked(factor.shares, self._require_marking_at_birth)
        self._stay, self._leave = (Cases({"age == 0": shares}, later) for later in (1.0, 0.0))

    def _require_marking_at_birth(self, setup: Setup) -> list[Diagnostic]:
        animals = setup.study.animals
        if animals is not None and (animals.get("cohort", animals["marked"]) != animals["marked"]).any():
            raise StudyError(
                f"The rates of life depend on {self.by}, whose shares are estimated at marking. Some animals were not "
                "marked at birth, so the shares of the newborn are unknown, and no population can be followed."
            )
        return []

    def entries(self, states: States) -> list[Entry]:
        return [Entry(number, number, 1.0) for number in range(len(states.live), len(states))] + [
            Entry(
                number,
                states.moved(number, self.by, to),
                self._stay if to == state[self.by] else self._leave,
                {**state, self.by: to},
            )
            for number, state in enumerate(states.live)
            for to in states.levels(self.by)
        ]


class Redraw(Step):
    """The survivors are dealt a factor's levels afresh, as at marking."""

    def __init__(self, factor: HiddenFactor) -> None:
        self.by, self.rates = factor.name, (factor.shares,)

    def entries(self, states: States) -> list[Entry]:
        return [Entry(number, number, 1.0) for number in range(len(states.live), len(states))] + [
            Entry(number, states.moved(number, self.by, to), self.rates[0], {**state, self.by: to})
            for number, state in enumerate(states.live)
            for to in states.levels(self.by)
        ]

    def __str__(self) -> str:
        return f"{self.by} is drawn afresh"
