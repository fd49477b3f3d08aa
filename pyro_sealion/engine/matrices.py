"""Matrices whose entries are rates. Every transition and observation is declared as one."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_sealion.engine.core.animal_years import AnimalYears
from pyro_sealion.engine.core.contexts import cross, distinct, group
from pyro_sealion.engine.core.setup import Encoded, Setup
from pyro_sealion.engine.core.states import Level, States
from pyro_sealion.engine.core.values import Table, Values
from pyro_sealion.engine.rates.base import Rate, RateLike, rate_of, stack


class Rest(Enum):
    REST = "the rest"

    def __str__(self) -> str:
        return self.value


REST = Rest.REST  # stands for whatever the other entries of a row leave of 1
Probability = RateLike | Rest


@dataclass(frozen=True)
class Entry:
    """One entry. Its rate can read `variables`, such as the state, as well as those of the animal-year."""

    row: int
    column: int
    rate: Probability
    variables: Mapping[str, Level] = field(default_factory=dict)
    among: Hashable = None  # the entries that `REST` completes to 1; by default those of the row


class Block:
    """A part of a model that is a [state, column] matrix of rates."""

    rates: tuple[Rate, ...] = ()

    def entries(self, states: States) -> list[Entry]:
        """The entries that are not zero."""
        raise NotImplementedError

    def width(self, states: States) -> int:
        return len(states)

    def encode(self, states: States, cells: AnimalYears, setup: Setup) -> Encoded:
        """Its [context, state, column] matrices, and each cell's context. By default they are made of `entries`."""
        return _encode_entries(self, states, cells, setup)


def rates_in(probabilities: Iterable[Probability]) -> tuple[Rate, ...]:
    return tuple(dict.fromkeys(each for each in probabilities if isinstance(each, Rate)))


def _encode_entries(block: Block, states: States, cells: AnimalYears, setup: Setup) -> Encoded:
    entries = block.entries(states)
    by_rate: dict[Rate, list[Entry]] = {}
    for entry in entries:
        if not isinstance(entry.rate, Rest):
            by_rate.setdefault(rate_of(entry.rate), []).append(entry)
    own = {rate: setup.variables(rate).intersection(*(e.variables for e in each)) for rate, each in by_rate.items()}
    place, frame = cells.distinct(frozenset().union(*(setup.variables(rate) - own[rate] for rate in by_rate)))

    encodings, layouts = [], []
    with cells.naming_gaps():
        for rate, members in by_rate.items():
            row, rows = distinct(frame, setup.variables(rate) - own[rate])
            level, levels = distinct(_state_frame(members, own[rate], states), own[rate])
            encodings.append(setup.encode(rate, cross(rows, levels)))
            layouts.append((row, len(levels), level))
    indices, numbers = stack(encodings)
    codes = [index.reshape(-1, count) for index, (_, count, _) in zip(indices, layouts, strict=True)]
    context, first = group(
        (group(c.T, len(c))[0][row] for c, (row, *_) in zip(codes, layouts, strict=True)), len(frame)
    )
    gather = np.hstack([c[row[first]][:, level] for c, (row, _, level) in zip(codes, layouts, strict=True)])

    explicit = [entry for members in by_rate.values() for entry in members]
    rests = [entry for entry in entries if isinstance(entry.rate, Rest)]
    layout = np.full((len(states), block.width(states)), len(entries))
    for number, entry in enumerate([*explicit, *rests]):
        layout[entry.row, entry.column] = number
    together = np.array([[_among(entry) == _among(rest) for rest in rests] for entry in explicit], float)
    whole, together = np.append(np.ones(len(rests)), 0.0), np.column_stack([together, np.zeros(len(explicit))])
    table = Table(_fill, Encoded(gather, numbers).at(), whole=whole, together=together, layout=layout)
    return Encoded(context[place], table)


def _among(entry: Entry) -> Hashable:
    return entry.row if entry.among is None else entry.among


def _state_frame(entries: Sequence[Entry], variables: Iterable[str], states: States) -> pd.DataFrame:
    columns: dict[str, Any] = {}
    for name in variables:
        used = [entry.variables[name] for entry in entries]
        fits = (
            levels for levels in [states.factors.get(name, ()), *states.factors.values()] if set(used) <= set(levels)
        )
        on_grid = all(isinstance(level, float) for level in used)
        columns[name] = used if on_grid else pd.Categorical(used, next(fits, list(dict.fromkeys(used))))
    return pd.DataFrame(columns, range(len(entries)))


def _fill(values: Values, explicit: Tensor, whole: Tensor, together: Tensor, layout: Tensor) -> Tensor:
    columns = torch.cat([explicit, whole - explicit @ together], 1)  # then each `REST`, and a zero
    return columns.index_select(1, layout.flatten()).view(-1, *layout.shape)
