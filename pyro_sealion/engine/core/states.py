"""The hidden states of a model."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import product

from pyro_sealion._support.wording import listing, require_choice

Level = int | str
JUST_DEAD, DEAD = "just dead", "dead"
MIXTURE = "mixture"  # the factor of hidden classes


class States:
    """Every combination of the levels of some factors, and then death.

    The first factor is `state`. "Just dead" comes before "dead" where the dead can be recovered.
    """

    def __init__(self, factors: Mapping[str, Sequence[Level]], recoveries: bool = False) -> None:
        self.factors = {name: tuple(levels) for name, levels in factors.items()}
        for name, levels in self.factors.items():
            if not levels or len(set(map(str, levels))) < len(levels):
                raise ValueError(f"The levels of {name!r} must be distinct, and at least one: got {list(levels)}.")
        self.live = [dict(zip(self.factors, levels, strict=True)) for levels in product(*self.factors.values())]
        self.dead = (JUST_DEAD, DEAD) if recoveries else (DEAD,)
        self.labels = (*(self._label(state) for state in self.live), *self.dead)

    def __len__(self) -> int:
        return len(self.labels)

    def __str__(self) -> str:
        first, *others = ((name, listing(levels)) for name, levels in self.factors.items())
        return " × ".join([first[1], *(f"{name} ({levels})" for name, levels in others)]) + f"; {listing(self.dead)}"

    def levels(self, factor: str, used: Iterable[Level] = ()) -> tuple[Level, ...]:
        """A factor's levels, which must include those `used`."""
        require_choice("A factor of the state", factor, self.factors)
        for level in used:
            require_choice(f"A level of {factor!r}", level, self.factors[factor])
        return self.factors[factor]

    def moved(self, number: int, factor: str, level: Level) -> int:
        """The live state that differs from state `number` only by having this level."""
        return self.live.index({**self.live[number], factor: level})

    def without(self, factors: Iterable[str]) -> "States":
        """These states with some factors held at their first level."""
        held = set(factors)
        return States({name: levels[:1] if name in held else levels for name, levels in self.factors.items()})

    def _label(self, state: Mapping[str, Level]) -> str:
        shown = [name for name, levels in self.factors.items() if name == "state" or len(levels) > 1]
        words = {name: (name, state[name]) for name in shown if name == MIXTURE or isinstance(state[name], float)}
        return listing(
            state[name] if name == "state" else "{} {}".format(*words.get(name, (state[name], name))) for name in shown
        )
