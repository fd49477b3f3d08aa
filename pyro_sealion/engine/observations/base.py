"""What is recorded of an animal at an occasion, given its state.

A model's observations are a chain. The first decides whether it is seen, and each later one gives a column of
`sightings` its probability, given that and the columns before it.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_sealion._support.messages import message_of
from pyro_sealion._support.wording import listing, suggest
from pyro_sealion.engine.core.animal_years import RECORDED, AnimalYears
from pyro_sealion.engine.core.contexts import group
from pyro_sealion.engine.core.setup import Encoded, Setup
from pyro_sealion.engine.core.states import DEAD, Level, States
from pyro_sealion.engine.core.values import Table
from pyro_sealion.engine.matrices import REST, Block, Entry, Probability, Rest, rates_in
from pyro_sealion.engine.rates.base import Cases, Rate, RateLike, combine, rate_of
from pyro_sealion.study import Study, StudyError, normalise_label

Row = Mapping[str, Any]  # `seen`, and the value of each column; NaN where nothing is recorded


class Unreadable(ValueError):
    """A sighting holds something that a block cannot use. The text follows the animal and year in a message."""


class Observation(Block):
    """A block that explains part of what was recorded of an animal in a year, given its state."""

    columns: tuple[str, ...] = ()  # the columns of `sightings` that it reads
    recovers = False  # whether it can see the dead
    starts_hidden: tuple[str, ...] = ()  # the factors of the state whose level at marking it leaves uncertain
    sees_alone = False  # whether it can see an animal that the blocks before it missed

    @property
    def at_marking(self) -> "Observation | None":
        """For a block that decides whether an animal is seen: what explains its record at marking, given that it is."""
        return None

    def prepare(self, study: Study) -> Study:
        """The study with its records as this block reads them."""
        return study

    def read(self, row: Row, states: States) -> Sequence[float]:
        """The numbers that stand for a record in `chance`."""
        raise NotImplementedError

    def chance(self, matrix: Tensor, record: Tensor) -> Tensor:
        """[context, state, column] and [context, number] -> [context, state]. By default a record picks columns."""
        return (matrix * record.unsqueeze(1)).sum(-1)

    def sample(self, rows: Tensor, record: Mapping[str, np.ndarray], setup: Setup) -> dict[str, np.ndarray]:
        """Draw `seen` or its columns, from each cell's [cell, column] row of the matrix and the record so far."""
        raise NotImplementedError


def choose(probabilities: Tensor) -> np.ndarray:
    """[n, option] -> [n], each drawn in proportion to its row."""
    running = np.maximum(probabilities.numpy().T, 0, order="C").cumsum(0)
    return (running <= torch.rand(len(probabilities), dtype=probabilities.dtype).numpy() * running[-1]).sum(0)


class Detect(Observation):
    """The animal is seen or not. `recovery` is the probability of being found at the first occasion after its death.

    Nobody is seen without effort; nor recovered, unless `recovery_needs_effort` is false.

    >>> print(Detect(0.7, recovery=0.1))
    seen with probability 0.7; recovered dead with probability 0.1
    """

    def __init__(
        self, detection: RateLike, *, recovery: RateLike | None = None, recovery_needs_effort: bool = True
    ) -> None:
        self.rates = tuple(rate_of(rate) for rate in (detection, recovery) if rate is not None)
        self.recovers = recovery is not None
        self._alive = Cases({"looked": detection})
        self._dead = Cases({"looked" if recovery_needs_effort else "True": recovery or 0.0})

    def width(self, states: States) -> int:
        return 2

    def entries(self, states: States) -> list[Entry]:
        seen = [Entry(number, 1, self._alive, state) for number, state in enumerate(states.live)]
        recovered = [Entry(len(states.live), 1, self._dead)] if self.recovers else []
        return [*seen, *recovered, *(Entry(number, 0, REST) for number in range(len(states)))]

    def read(self, row: Row, states: States) -> Sequence[float]:
        return [not row["seen"], row["seen"]]

    def sample(self, rows: Tensor, record: Mapping[str, np.ndarray], setup: Setup) -> dict[str, np.ndarray]:
        return {"seen": choose(rows) == 1}

    def __str__(self) -> str:
        return "seen with probability " + "; recovered dead with probability ".join(map(str, self.rates))


class Record(Observation):
    """What a sighting says in one column: `{level: {code: probability}}` for the levels of the factor `by`.

    Rates can read `code`. `composite` names codes that mean one of several others, and a blank means any. Outside
    `when`, and for levels without a row, the column says nothing. In the column "status", the dead are "dead".

    >>> print(Record("status", {"breeder": {"breeder": 0.9, "unknown": REST}}))
    status: breeder -> breeder: 0.9, unknown: the rest
    """

    def __init__(
        self,
        column: str,
        chances: Mapping[Level, Mapping[Level, Probability]],
        *,
        by: str = "state",
        composite: Mapping[str, Iterable[Level]] | None = None,
        when: str | None = None,
    ) -> None:
        self.columns, self.by, self.when = (column,), by, when
        self.chances = {level: dict(row) for level, row in chances.items()}
        self.rates = rates_in(probability for row in chances.values() for probability in row.values())
        self.codes = list(dict.fromkeys(code for row in chances.values() for code in row))
        self.meanings = {normalise_label(code): [number] for number, code in enumerate(self.codes)}
        for code, parts in (composite or {}).items():
            self.meanings[normalise_label(code)] = [self.codes.index(part) for part in parts]
        # Without effort the rates are not needed, so that years without it get no parameters.
        condition = f"looked and ({when})" if when else "looked"
        self._applied = {c: Cases({condition: c}) for row in chances.values() for c in row.values() if c is not REST}
        self._silent = Cases({condition: 0.0}, 1.0)

    def width(self, states: States) -> int:
        return len(self.codes) + 2  # then "dead", and "says nothing"

    def entries(self, states: States) -> list[Entry]:
        states.levels(self.by, self.chances)
        dead, silent = len(self.codes), len(self.codes) + 1
        gone = dead if self.columns == ("status",) else silent
        entries = [Entry(number, gone, 1.0) for number in range(len(states.live), len(states))]
        for number, state in enumerate(states.live):
            row = self.chances.get(state[self.by], {})
            entries.append(Entry(number, silent, self._silent if row else 1.0, state))
            for code, probability in row.items():
                rate = REST if isinstance(probability, Rest) else self._applied[probability]
                entries.append(Entry(number, self.codes.index(code), rate, {**state, "code": code}))
        return entries

    def read(self, row: Row, states: States) -> Sequence[float]:
        (column,), picked = self.columns, np.zeros(len(self.codes) + 3)  # the last says that it is blank
        if not row["seen"] or pd.isna(row[column]):
            picked[-1] = 1
        elif (code := normalise_label(row[column])) in self.meanings:
            picked[[*self.meanings[code], -2]] = 1
        elif code == DEAD and column == "status" and len(states.dead) > 1:
            picked[-3] = 1
        else:
            raise Unreadable(f"the model does not know the {column} {code!r}. {suggest(code, self.meanings)}")
        return picked.tolist()

    def chance(self, matrix: Tensor, record: Tensor) -> Tensor:
        return super().chance(matrix, record[:, :-1]) + record[:, -1:]

    def sample(self, rows: Tensor, record: Mapping[str, np.ndarray], setup: Setup) -> dict[str, np.ndarray]:
        return {self.columns[0]: np.array([*self.codes, DEAD, np.nan], object)[choose(rows)]}

    def __str__(self) -> str:
        rows = (
            f"{level} -> {listing(f'{code}: {c}' for code, c in row.items())}" for level, row in self.chances.items()
        )
        return f"{self.columns[0]}{f' (where {self.when})' if self.when else ''}: {'; '.join(rows)}"


def _rates_only_when_seen(block: Observation, setup: Setup) -> Setup:
    """A setup in which a record's rates that read `animal_years` are needed only in years that the animal was seen."""
    own = set(setup.study.tables.get("animal_years", ())) - {"id", "year"}
    chosen: list[Rate] = [rate for rate in block.rates if setup.resolved([rate]).columns & own and not block.sees_alone]
    return setup.changing({rate: Cases({"seen": rate}) for rate in chosen}) if chosen else setup


def encode_observations(
    blocks: Sequence[Observation], states: States, cells: AnimalYears, setup: Setup, *, detects: bool = True
) -> Encoded:
    """[context, state] probabilities of the records in `cells`, and their contexts. `detects`: by the first block."""
    setups = [setup if detects and block is blocks[0] else _rates_only_when_seen(block, setup) for block in blocks]
    matrices = [block.encode(states, cells, own) for block, own in zip(blocks, setups, strict=True)]
    return encode_records(blocks, matrices, states, cells)


def encode_records(
    blocks: Sequence[Observation], matrices: list[Encoded], states: States, cells: AnimalYears
) -> Encoded:
    """`encode_observations`, from each block's matrices for these cells."""
    parts, problems = [], []
    for block, (context, matrix) in zip(blocks, matrices, strict=True):
        coded = {"seen": cells.given["seen"]} | {column: cells.given[RECORDED + column] for column in block.columns}
        place, first = group((codes for codes, _ in coded.values()), len(cells))
        records = []
        for at, row in enumerate(
            zip(*(levels[codes[first]].tolist() for codes, levels in coded.values()), strict=True)
        ):
            try:
                records.append(block.read(dict(zip(coded, row, strict=True)), states))
            except Unreadable as problem:
                problems += _named(cells, np.flatnonzero(place == at), message_of(problem))
        if not problems:
            numbers, same = np.unique(np.array(records, float), axis=0, return_inverse=True)  # as values in one bin are
            place = same.ravel()[place]
            index, first = group([context, place], len(cells))
            table = Table(
                lambda values, matrix, rows, record, block=block: block.chance(matrix.index_select(0, rows), record),
                matrix,
                rows=context[first],
                record=numbers[place[first]],
            )
            parts.append(Encoded(index, table))
    if problems:
        raise StudyError(problems)
    return combine(lambda *probabilities: reduce(torch.mul, probabilities), parts)


def _named(cells: AnimalYears, positions: np.ndarray, problem: str, most: int = 5) -> list[str]:
    more = [f"{len(positions) - most} more rows: " + problem] if len(positions) > most else []
    return [*(f"{cells.describe(position)}: " + problem for position in positions[:most]), *more]
