"""What happens to an animal between one occasion and the next. `year` and `age` are those at the start."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_sealion._support.diagnostics import warning
from pyro_sealion._support.messages import advice
from pyro_sealion._support.wording import listing
from pyro_sealion.engine.core.animal_years import AnimalYears
from pyro_sealion.engine.core.setup import Encoded, Setup
from pyro_sealion.engine.core.states import Level, States
from pyro_sealion.engine.core.values import Table
from pyro_sealion.engine.matrices import REST, Block, Entry, Probability, rates_in
from pyro_sealion.engine.rates.base import Apply, Cases, Known, Rate, RateLike, Watched, combine, interior, rate_of

BREEDER, NONBREEDER = "breeder", "nonbreeder"  # the states between which `Breed` moves
ONE_YEAR = "abs(interval - 1) < 1e-9"
_SEASON = 0.25  # years by which a survey may miss a birthday, and still be that year's
_BEND, _STEEPNESS = 1e-4, 1.5  # of the limit on survival + recovery; at a steeper one NUTS diverges
_AT_LIMIT = warning(
    "out_of_range",
    "survival + recovery reaches 1 for some animals or intervals, as if all their deaths were reported. Beyond that "
    "the likelihood is cut down, where MARK's is not, and results there are unreliable.",
    advice('Simplify the model, or use <form="seber">.'),
    ["survival", "recovery"],
)


class Step(Block):
    """A [from, to] matrix. Steps follow one another by `>>`."""

    mark_factor: str | None = None  # the factor that it changes, if that concerns only an animal's marks
    at_new_age = False  # whether it happens once a year, on reaching a new age, which is the age that its rates read
    per_period: tuple[Rate, ...] = ()  # the rates that it raises to the length of the interval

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
        self.rates = self.per_period = (yearly,)
        self._lives: Rate = Cases({ONE_YEAR: yearly}, yearly ** Known("interval"))
        self._deaths: tuple[Probability, ...] = (REST,)  # one for each dead state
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


class SurviveOrBeReported(Survive):
    """`recovery` is the probability that the animal dies and is reported; with `given_death`, that its death is.

    The reported are "just dead", so follow it with `Detect(..., recovery=1.0)`. Without `given_death`, survival and
    recovery may sum to over 1. Both are then scaled down by more than the excess, so that every entry is still a
    probability, and the likelihood falls away from the limit and leads any method back to it.
    """

    def __init__(self, survival: RateLike, recovery: RateLike, *, given_death: bool) -> None:
        super().__init__(survival)
        self.rates, self.given_death = (*self.rates, rate_of(recovery)), given_death
        dies = 1 - self._lives
        if given_death:
            self._deaths = dies * recovery, _Possible(dies - dies * recovery)
            return
        rest = dies - recovery
        scale = Apply(lambda rest: 1 / (1 + _STEEPNESS * _hinge(-rest)), Watched(rest, rest - 10 * _BEND, _AT_LIMIT))
        self._lives, self._deaths = scale * self._lives, (scale * recovery, _Possible(scale * Apply(_hinge, rest)))

    def __str__(self) -> str:
        how = "be reported if dead" if self.given_death else "die and be reported"
        return f"{super().__str__()}, or {how} with probability {self.rates[1]}"


def _hinge(x: Tensor) -> Tensor:
    """max(x, 0), with a corner that is round enough for an optimum to lie in it."""
    return (x + _BEND).clamp(0, 2 * _BEND) ** 2 / (4 * _BEND) + (x - _BEND).relu()


class _Possible(Rate):
    """A rate that is no structural zero, though it may be 0 at the starting values."""

    def __init__(self, rate: Rate) -> None:
        self.parts = (rate,)

    def encode(self, frame: pd.DataFrame, setup: Setup) -> Encoded:
        index, table = setup.encode(self.parts[0], frame)
        return Encoded(index, interior(table))


class Move(Step):
    """One factor of the state changes: `{from: {to: probability}}`. Levels without a row stay, and rates can read `to`.

    >>> print(Move({"young": {"adult": 0.3, "young": REST}}))
    young -> adult: 0.3, young: the rest
    """

    def __init__(self, chances: Mapping[Level, Mapping[Level, Probability]], *, by: str = "state") -> None:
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
        rows = (f"{level} -> {listing(f'{to}: {c}' for to, c in row.items())}" for level, row in self.chances.items())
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
    steps, every = list(steps), np.arange(len(cells))
    parts = [_Bury().encode(states, cells, setup)] if len(states.dead) > 1 else []
    uneven = any(step.at_new_age for step in steps) and not np.allclose(cells.values("interval"), 1, rtol=0, atol=1e-9)
    for rows, piece, birthday in _split_at_birthdays(cells) if uneven else [(every, cells, every)]:
        for step in steps:
            at, some = rows, piece
            if step.at_new_age:
                at, some = rows[birthday], piece.take(birthday) if uneven else piece
                some = some.with_values({"age": np.round(some.values("age") + some.values("interval"), 9)})
            if len(at):
                parts.append(_elsewhere_unchanged(step.encode(states, some, setup), at, len(cells), states))
    return combine(lambda *matrices: reduce(torch.bmm, matrices), parts)


def _split_at_birthdays(cells: AnimalYears) -> Iterator[tuple[np.ndarray, AnimalYears, np.ndarray]]:
    """Each interval's first piece, then any second, and so on: their rows, the pieces, and which end in a birthday."""
    age, since = (cells.values(name).astype(float) for name in ("age", "time_since_marking"))
    before, span, after = (replace(cells, year=cells.year + shift).values("interval") for shift in (-1, 0, 1))
    now = np.where(np.isnan(age), since, age)
    first, end = np.floor(_rounded(now, before, span)), _rounded(now + span, span, after)
    count = np.ceil(end) - first
    for number in range(int(count.max())):
        rows, last = np.flatnonzero(count > number), count == number + 1
        begins = (first + number - now) * (number > 0)
        ends = np.where(last, span, first + number + 1 - now)
        values = {"age": age + begins, "time_since_marking": since + begins, "interval": ends - begins}
        piece = cells.take(rows).with_values({name: value[rows].round(9) for name, value in values.items()})
        yield rows, piece, np.flatnonzero((~last | (end % 1 == 0))[rows])


def _rounded(age: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Ages at an occasion, made whole where it is the nearest one to a birthday and within a season of it."""
    gap = age.round() - age
    return np.where((np.abs(gap) <= _SEASON) & (-before / 2 < gap) & (gap <= after / 2), age.round(), age)


def _elsewhere_unchanged(matrices: Encoded, rows: np.ndarray, count: int, states: States) -> Encoded:
    """The matrices of some rows, with the identity for the rest of `count`."""
    if len(rows) == count:
        return matrices
    index = np.zeros(count, np.int64)
    index[rows] = matrices.index + 1
    return Encoded(
        index, Table(lambda values, some, same: torch.cat([same, some]), matrices.table, same=np.eye(len(states))[None])
    )
