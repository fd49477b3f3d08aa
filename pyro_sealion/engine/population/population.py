"""The population that the marked animals belong to, as a model declares it."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real
from typing import Any, Literal

import numpy as np
import torch

from pyro_sealion._support.diagnostics import Diagnostic, warning
from pyro_sealion._support.wording import listing, require_choice
from pyro_sealion.engine.core.animal_years import AnimalYears
from pyro_sealion.engine.core.contexts import NoValue
from pyro_sealion.engine.core.parameters import Parameter
from pyro_sealion.engine.core.setup import Encoded
from pyro_sealion.engine.core.states import Level, States
from pyro_sealion.engine.core.values import Table
from pyro_sealion.engine.core.variables import Variables, resolve
from pyro_sealion.engine.matrices import Block, Entry
from pyro_sealion.engine.population.colonies import classes_of, colony_levels
from pyro_sealion.engine.population.initial_numbers import PARAMETERS
from pyro_sealion.engine.population.life_cycle import LifeCycle
from pyro_sealion.engine.population.unmarked import marking_cautions, unmarked
from pyro_sealion.engine.process import ProcessSetup
from pyro_sealion.engine.rates.base import Rate, RateLike, rate_of
from pyro_sealion.engine.transitions.steps import encode_transitions
from pyro_sealion.study import StudyError

YOUNG, MOTHERS, MATURE = "pups", "breeders", "mature"  # the names under which a fit reports each year's totals
FUTURES = ("process", "resample")


@dataclass(frozen=True, eq=False)
class Population:
    """The females of the population that the marked animals belong to.

    Args:
        births: female young for each animal in a state, as a number or a rate. A rate reads the `year` of the birth
            and the mother's `age` then. The young start in the first state, in their mother's colony.
        oldest: the age that stands for all older ones.
        initial: the numbers in the year before the first count are "free", near the "stable" age distribution, or
            exactly at that "equilibrium". Or the "adults", aged 1 and over, are free in the year of the first count.
        mature: the age from which animals count as mature.
        typical: values for unmarked animals of any individual covariates that the transitions use. By default they
            are female, and as free of any effect of `time_since_marking` as the longest marked.
        immigration: the females that arrive in a year, for each mature female at its start.
        immigrant_age: their age on arrival; by default `mature`.
        colonies: a column of `animals`, for colonies that keep their animals; or a factor of the state, for colonies
            that they move between.
        demographic_noise: whether a fit lets animals survive, move and breed at random, as projections always do.
        future: what `project` does by default. It is "process", unless births are numbers and none of the four
            settings above is used: then it is "resample".

    >>> print(Population({"breeder": 0.5}, oldest=8))
    ages 0 to 8+; young for each breeder: 0.5; stable starting numbers
    """

    births: Mapping[Level, RateLike]
    oldest: int = 8
    initial: Literal["free", "stable", "equilibrium", "adults"] = "stable"
    mature: int = 4
    typical: Mapping[str, Any] = field(default_factory=dict)
    _: KW_ONLY
    immigration: RateLike | None = None
    immigrant_age: int | None = None
    colonies: str | None = None
    demographic_noise: bool = False
    future: Literal["process", "resample"] | None = None

    def __post_init__(self) -> None:
        require_choice("initial", self.initial, PARAMETERS)
        require_choice("future", self.future or "process", FUTURES)
        if self.oldest < max(2, self.mature):
            raise ValueError(f"oldest must be at least 2, and at least the age of maturity; not {self.oldest}.")
        given = {f"births of {state}": young for state, young in self.births.items()}
        for what, value in (given | {"immigration": self.immigration or 0}).items():
            if not isinstance(value, Rate) and not (isinstance(value, Real) and 0 <= float(value) < np.inf):
                raise ValueError(f"{what} must be a number of 0 or more, or a rate such as a Formula; not {value!r}.")
        if self.immigration is None and self.immigrant_age is not None:
            raise ValueError("immigrant_age needs immigration.")
        if self.immigration is not None and self._arrival not in range(1, self.oldest + 1):
            raise ValueError(f"immigrant_age must be a whole number from 1 to {self.oldest}, not {self._arrival}.")
        if self.colonies and self.initial == "free":
            raise ValueError("Colonies cannot have 'free' starting numbers. Use 'adults', 'stable' or 'equilibrium'.")

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return PARAMETERS[self.initial]

    @property
    def rates(self) -> tuple[Rate, ...]:
        """Those that are its own, and not the marked animals'."""
        own = [*self.births.values(), self.immigration]
        return tuple(dict.fromkeys(rate for rate in own if isinstance(rate, Rate)))

    @property
    def has_mothers(self) -> bool:
        """Whether an animal's state says that it gave birth. Where births are a rate, nothing does."""
        return not any(isinstance(young, Rate) for young in self.births.values())

    @property
    def is_plain(self) -> bool:
        """Whether it is one closed population, whose numbers follow from the marked animals' rates alone."""
        return self.has_mothers and self.immigration is None and not (self.colonies or self.demographic_noise)

    @property
    def _arrival(self) -> int | None:
        return None if self.immigration is None else self.mature if self.immigrant_age is None else self.immigrant_age

    def __str__(self) -> str:
        births = listing(f"{state}: {young}" for state, young in self.births.items())
        parts = [f"ages 0 to {self.oldest}+", f"young for each {births}"]
        if self.immigration is not None:
            parts.append(f"immigrants aged {self._arrival} for each animal aged {self.mature}+: {self.immigration}")
        parts += [f"a colony for each {self.colonies}"] * bool(self.colonies)
        start = "free starting numbers of adults" if self.initial == "adults" else f"{self.initial} starting numbers"
        return "; ".join([*parts, *["demographic noise"] * self.demographic_noise, start])

    def life_cycle(
        self,
        setup: ProcessSetup,
        years: Iterable[int],
        path: Mapping[str, Any] | None = None,
        born: Iterable[int] | None = None,
    ) -> LifeCycle:
        """The rates of unmarked animals over the intervals that start in `years`, and their births a year later.

        `path` gives values to some of the variables, by their names in the rates; a lag is a variable of its own.
        `born` replaces the years of the births.
        """
        model, years, states = setup.model, list(years), setup.model.life_states
        states.levels("state", self.births)
        if not setup.study.is_yearly:
            raise StudyError("A population moves in steps of one year, but the study has other intervals.")
        classes = classes_of(self.colonies, setup)
        copies = len(classes.colonies) if classes.isolated else 1
        index, table = encode_transitions(model.life_steps, states, self._cells(setup, years, 0, path), setup)
        moves = Encoded(index.reshape(len(years), self.oldest + 1, *[copies] * classes.isolated), table)
        births = [self.births.get(state["state"], 0.0) for state in states.live] * copies
        marks = [1.0 if isinstance(young, Rate) else young for young in births]
        own = () if self.has_mothers and self.immigration is None else self.own_rates(setup, years, path, born)
        return LifeCycle(moves, marks, classes, self.mature, own, self._arrival)

    def own_rates(
        self, setup: ProcessSetup, years: Sequence[int], path: Any = None, born: Iterable[int] | None = None
    ) -> list[Table]:
        """[year, age, state, 1] births and immigration."""

        def column(rates: Mapping[Level, RateLike], years: Sequence[int], youngest: int) -> Table:
            cells, shape = self._cells(setup, years, youngest, path), (len(years), self.oldest + 1 - youngest, -1)
            index, table = _ByState(rates).encode(states, cells, setup)
            return Table(
                lambda values, each: torch.nn.functional.pad(
                    each[..., : len(states.live), :].flatten(2, 3), (0, 0, 0, 0, youngest, 0)
                ),
                Encoded(index.reshape(shape), table).at(),
            )

        states = setup.model.life_states
        births = column(self.births, [year + 1 for year in years] if born is None else list(born), 1)
        return [births, column(dict.fromkeys(states.levels("state"), self.immigration or 0.0), years, self.mature)]

    def _cells(
        self, setup: ProcessSetup, years: Sequence[int], youngest: int, path: Mapping[str, Any] | None
    ) -> AnimalYears:
        apart = self._isolated(setup)
        cells = AnimalYears.grid(setup.study, year=years, age=range(youngest, self.oldest + 1), **apart)
        colonies = {name: cells.values(name) for name in apart}
        return cells.with_traits(self._typical(setup, colonies)).with_values(path or {})

    def _typical(self, setup: ProcessSetup, colonies: Mapping[str, Any]) -> dict[str, Any]:
        """The traits of unmarked animals in these colonies."""
        taken = Variables(setup.study, colonies).columns
        typical = unmarked(setup, self.typical)
        return {name: typical[name] for name in typical if resolve(setup.study, name).column not in taken} | dict(
            colonies
        )

    def _isolated(self, setup: ProcessSetup) -> dict[str, list[Any]]:
        """The column that names colonies which keep their animals, and its values."""
        if self.colonies is None or self.colonies in setup.model.life_states.factors:
            return {}
        return {self.colonies: colony_levels(self.colonies, setup)}

    def cautions(self, setup: ProcessSetup, year: int) -> list[Diagnostic]:
        """Where the marked animals' rates, as of some year, may not be the population's."""
        typical = {**self.typical, **{name: levels[0] for name, levels in self._isolated(setup).items()}}
        return _too_few_ages(self, typical, year, setup) + marking_cautions(setup, typical, year, self.oldest)


class _ByState(Block):
    """One column, with a rate for each level of `state`."""

    def __init__(self, by_level: Mapping[Level, RateLike]) -> None:
        self.by_level = by_level

    def width(self, states: States) -> int:
        return 1

    def entries(self, states: States) -> list[Entry]:
        rates = (self.by_level.get(state["state"], 0.0) for state in states.live)
        return [
            Entry(number, 0, rate if isinstance(rate, Rate) else rate_of(float(rate)), states.live[number])
            for number, rate in enumerate(rates)
        ]


def _too_few_ages(
    population: Population, typical: Mapping[str, Any], year: int, setup: ProcessSetup
) -> list[Diagnostic]:
    """A caution if, in some year, a marked animal older than `oldest` has other rates than one of that age."""
    study, animals, model = setup.study, setup.study.animals, setup.model
    born = study.years[0] if animals is None else animals.get("cohort", animals["marked"]).fillna(study.years[0]).min()
    ages = range(population.oldest, study.years[-1] - int(born))
    if len(ages) < 2:
        return []
    cells = AnimalYears.grid(study, year=[year], age=ages)
    cells = cells.with_traits({"cohort": year - ages[0], **unmarked(setup, typical)})
    with suppress(NoValue):  # a rate by age that has no value for some of these
        rates = [encode_transitions(model.life_steps, model.state_space, cells, setup)]
        if not population.has_mothers:
            later = cells.with_values({"year": year + 1})
            rates.append(_ByState(population.births).encode(model.life_states, later, setup))
        if all(len(set(each.index)) == 1 for each in rates):
            return []
    oldest = population.oldest
    problem = f"Rates still change after age {oldest}, but the population counts older animals as {oldest}."
    return [warning("too_few_ages", problem, "Raise `oldest` until few animals reach it.")]
