"""An animal's state when it is marked. The likelihood is conditional on its being caught then."""

from collections.abc import Mapping, Sequence

import pandas as pd

from pyro_sealion._support.wording import listing, suggest
from pyro_sealion.engine.core.states import Level, States
from pyro_sealion.engine.matrices import Entry, Probability, rates_in
from pyro_sealion.engine.observations.base import Observation, Row, Unreadable
from pyro_sealion.study import normalise_label


class Start(Observation):
    """The level of the factor `by` at marking."""

    by: str


class StartAs(Start):
    """The level is known: from the code in `column` of the sighting at marking, or else it is `default`.

    >>> print(StartAs("status", {"pup": "nonbreeder", "breeder": "breeder"}, default="nonbreeder"))
    state is as status records it, or else nonbreeder
    """

    def __init__(
        self,
        column: str | None = None,
        codes: Mapping[Level, Level] | None = None,
        *,
        default: Level | None = None,
        by: str = "state",
    ) -> None:
        self.columns, self.by, self.default = (column,) if column else (), by, default
        self.codes = {normalise_label(code): level for code, level in (codes or {}).items()}

    def width(self, states: States) -> int:
        return len(states.levels(self.by))

    def entries(self, states: States) -> list[Entry]:
        levels = states.levels(self.by, [*self.codes.values(), *([] if self.default is None else [self.default])])
        return [Entry(number, levels.index(state[self.by]), 1.0) for number, state in enumerate(states.live)]

    def read(self, row: Row, states: States) -> Sequence[float]:
        level = self.default
        if self.columns and pd.notna(value := row[self.columns[0]]):
            if (code := normalise_label(value)) not in self.codes:
                raise Unreadable(
                    f"it cannot be marked with the {self.columns[0]} {code!r}. {suggest(code, self.codes)}"
                )
            level = self.codes[code]
        if level is None:
            raise Unreadable(f"the model needs its {self.by} at marking. Add a sighting for that year that gives it.")
        return [each == level for each in states.levels(self.by)]

    def __str__(self) -> str:
        recorded = [f"as {column} records it" for column in self.columns]
        return f"{self.by} is " + ", or else ".join(recorded + ([] if self.default is None else [str(self.default)]))


class StartShares(Start):
    """The level is hidden, with these probabilities. Follow it with the `Record` that the first sighting comes from.

    >>> from pyro_sealion.engine.matrices import REST
    >>> print(StartShares({"breeder": 0.3, "nonbreeder": REST}))
    state is breeder: 0.3, nonbreeder: the rest
    """

    def __init__(self, chances: Mapping[Level, Probability], *, by: str = "state") -> None:
        self.chances, self.by, self.rates = dict(chances), by, rates_in(chances.values())
        self.starts_hidden = (by,)

    def width(self, states: States) -> int:
        return 1

    def entries(self, states: States) -> list[Entry]:
        first = states.levels(self.by, self.chances)[0]
        return [
            Entry(number, 0, self.chances[state[self.by]], state, among=states.moved(number, self.by, first))
            for number, state in enumerate(states.live)
            if state[self.by] in self.chances
        ]

    def read(self, row: Row, states: States) -> Sequence[float]:
        return [1.0]

    def __str__(self) -> str:
        return f"{self.by} is {listing(f'{level}: {share}' for level, share in self.chances.items())}"
