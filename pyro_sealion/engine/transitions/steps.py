"""What happens to an animal between one occasion and the next. `year` and `age` are those at the start."""

from collections.abc import Iterable, Mapping
from functools import reduce

import numpy as np
import torch

from pyro_sealion._wording import listing
from pyro_sealion.engine.core.animal_years import AnimalYears
from pyro_sealion.engine.core.setup import Encoded, Setup
from pyro_sealion.engine.core.states import Level, States
from pyro_sealion.engine.matrices import REST, Block, Chance, Entry, encode_matrix, rates_in
from pyro_sealion.engine.rates.base import Cases, Known, RateLike, combine, rate_of

BREEDER, NONBREEDER = "breeder", "nonbreeder"  # the states between which `Breed` moves


class Step(Block):
    """A [from, to] matrix. Steps follow one another by `>>`."""

    mark_factor: str | None = None  # the factor that it changes, if that concerns only an animal's marks
    at_new_age = False  # whether its rates read the age at the end of the interval

    def __rshift__(self, later: "Step") -> tuple["Step", ...]:
        return self, later

    def __rrshift__(self, earlier: Iterable["Step"]) -> tuple["Step", ...]:
        return *earlier, self


def _dead_stay(states: States) -> list[Entry]:
    return [Entry(number, number, 1.0) for number in range(len(states.live), len(states))]


class Survive(Step):
    """The animal survives or dies. The rate is yearly, and is raised to the length of the interval.

    Where the condition `unrecoverable` holds, such as "tags == 0", it cannot be recovered if it dies.

    >>> print(Survive(0.9))
    survive with probability 0.9
    """

    def __init__(self, survival: RateLike, *, unrecoverable: str | None = None) -> None:
        yearly = rate_of(survival)
        self.rates = (yearly,)
        self._lives = Cases({"abs(interval - 1) < 1e-9": yearly}, yearly ** Known("interval"))
        self._deaths: tuple[Chance, ...] = (REST,)  # one for each dead state
        if unrecoverable:
            dies = 1 - self._lives
            self._deaths = Cases({unrecoverable: 0.0}, dies), Cases({unrecoverable: dies})

    def entries(self, states: States) -> list[Entry]:
        entries = _dead_stay(states)
        for number, state in enumerate(states.live):
            entries.append(Entry(number, number, self._lives, state))
            for column, probability in enumerate(self._deaths if len(states.dead) > 1 else (REST,), len(states.live)):
                entries.append(Entry(number, column, probability, state))
        return entries

    def __str__(self) -> str:
        return f"survive with probability {self.rates[0]}"


class Move(Step):
    """One factor of the state changes: `{from: {to: probability}}`. Levels without a row stay, and rates can read `to`.

    >>> print(Move({"young": {"adult": 0.3, "young": REST}}))
    young → adult: 0.3, young: the rest
    """

    def __init__(self, chances: Mapping[Level, Mapping[Level, Chance]], *, by: str = "state") -> None:
        self.chances, self.by = {level: dict(row) for level, row in chances.items()}, by
        self.rates = rates_in(probability for row in chances.values() for probability in row.values())

    def entries(self, states: States) -> list[Entry]:
        states.levels(self.by, [level for source, row in self.chances.items() for level in (source, *row)])
        return _dead_stay(states) + [
            Entry(number, states.moved(number, self.by, to), probability, {**state, "to": to})
            for number, state in enumerate(states.live)
            for to, probability in self.chances.get(state[self.by], {state[self.by]: 1.0}).items()
        ]

    def __str__(self) -> str:
        if self.rates and {each for row in self.chances.values() for each in row.values()} == {self.rates[0]}:
            return f"change {self.by} with probability {self.rates[0]}"
        rows = (f"{level} → {listing(f'{to}: {c}' for to, c in row.items())}" for level, row in self.chances.items())
        return ("" if self.by == "state" else f"{self.by} ") + "; ".join(rows)


class Breed(Move):
    """The animal is a "breeder" or a "nonbreeder" at its new age, which is the `age` that the rate reads.

    >>> print(Breed(0.6))
    breed at the new age with probability 0.6
    """

    at_new_age = True

    def __init__(self, breeding: RateLike) -> None:
        self.breeding = rate_of(breeding)
        super().__init__({level: {BREEDER: self.breeding, NONBREEDER: REST} for level in (NONBREEDER, BREEDER)})

    def __str__(self) -> str:
        return f"breed at the new age with probability {self.breeding}"


class _Bury(Step):
    """Last year's dead can no longer be recovered."""

    def entries(self, states: States) -> list[Entry]:
        return [Entry(number, number + (number == len(states.live)), 1.0) for number in range(len(states))]


def encode_transitions(steps: Iterable[Step], states: States, cells: AnimalYears, setup: Setup) -> Encoded:
    """[context, from, to] matrices for the intervals that start at `cells`, and each cell's context."""
    parts = []
    for step in [_Bury(), *steps] if len(states.dead) > 1 else steps:
        ages = {"age": np.round(cells.values("age") + cells.values("interval"), 9)} if step.at_new_age else {}
        parts.append(encode_matrix(step, states, cells.with_values(ages), setup))
    return combine(lambda *matrices: reduce(torch.bmm, matrices), parts)
