"""Numbers by age and state, carried from year to year by the model's own transitions."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Literal

import torch
from torch import Tensor

from pyro_sealion._wording import listing, require_choice
from pyro_sealion.engine.core.animal_years import AnimalYears, unlagged
from pyro_sealion.engine.core.parameters import Parameter
from pyro_sealion.engine.core.setup import Encoded
from pyro_sealion.engine.core.states import Level
from pyro_sealion.engine.core.values import Derived, Table, Values
from pyro_sealion.engine.population.initial_numbers import PARAMETERS, add_initial_numbers
from pyro_sealion.engine.population.life_cycle import LifeCycle
from pyro_sealion.engine.population.unmarked import life_variables, marking_cautions, unmarked
from pyro_sealion.engine.process import ProcessSetup
from pyro_sealion.engine.transitions.steps import encode_transitions
from pyro_sealion.study import StudyError

YOUNG, MOTHERS = "pups", "breeders"  # the names under which a fit reports each year's young, and their mothers


@dataclass(frozen=True, eq=False)
class Population:
    """The females of the population that the marked animals belong to.

    Args:
        births: female young for each animal in a state. They start in the first state.
        oldest: the age that stands for all older ones.
        initial: the numbers in the first year are "free", near the "stable" age distribution, or exactly at that
            "equilibrium".
        mature: the age from which animals count as mature.
        typical: values for unmarked animals of any individual covariates that the transitions use. By default they
            are female, and as free of any effect of `time_since_marking` as the longest marked.

    >>> print(Population({"breeder": 0.5}, oldest=8))
    ages 0 to 8+; young for each breeder: 0.5; stable starting numbers
    """

    births: Mapping[Level, float]
    oldest: int = 8
    initial: Literal["free", "stable", "equilibrium"] = "stable"
    mature: int = 4
    typical: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        require_choice("initial", self.initial, PARAMETERS)
        if self.oldest < max(2, self.mature):
            raise ValueError(f"oldest must be at least 2, and at least the age of maturity; not {self.oldest}.")

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return PARAMETERS[self.initial]

    def __str__(self) -> str:
        births = listing(f"{state}: {young}" for state, young in self.births.items())
        return f"ages 0 to {self.oldest}+; young for each {births}; {self.initial} starting numbers"

    def life_cycle(self, setup: ProcessSetup, years: Iterable[int], path: Mapping[str, Any] | None = None) -> LifeCycle:
        """The transitions of unmarked animals over the intervals that start in `years`.

        `path` replaces some covariates in those years, and leaves their values in the years before.
        """
        model, years = setup.model, list(years)
        states = model.life_states
        states.levels("state", self.births)
        if not setup.study.is_yearly:
            raise StudyError("A population moves in steps of one year, but the study has other intervals.")
        cells = AnimalYears.grid(setup.study, year=years, age=range(self.oldest + 1))
        cells = cells.with_values(unmarked(setup, self.typical))
        if path:
            earlier = {name: cells.values(name) for name in life_variables(model) if unlagged(name)[0] in path}
            cells = cells.with_values(earlier | dict(path))
        index, table = encode_transitions(model.life_steps, states, cells, setup)
        births = [self.births.get(state["state"], 0.0) for state in states.live]
        return LifeCycle(Encoded(index.reshape(len(years), -1), table), births, states.labels[: len(births)])

    def cautions(self, setup: ProcessSetup, year: int) -> list[str]:
        """Where the marked animals' rates, as of some year, may not be the population's."""
        return _too_few_ages(self, year, setup) + marking_cautions(setup, self.typical, year, self.oldest)


class Numbers(torch.nn.Module):
    """[year, age, state] numbers, from the year before the first that data need to the end of the study."""

    def __init__(self, population: Population, needed: list[int], counted: bool, setup: ProcessSetup) -> None:
        super().__init__()
        self.counted = counted  # whether the data give the population a size
        self.years = range(min(needed) - 1, max(*needed, setup.study.years[-1]) + 1)
        self.life_cycle = population.life_cycle(setup, self.years[:-1])
        add_initial_numbers(population.initial, self.life_cycle, counted, setup)
        births = self.life_cycle.births.numpy()
        totals = {YOUNG: births, MOTHERS: (births > 0).astype(float)} if counted else {}
        if not counted:
            setup.notes.append("No count is fitted, so the population has an age structure but no known size.")
        for name, weights in totals.items():
            total = Table(lambda values, weights: (values.once(self)[1:, 1:] @ weights).sum(-1), weights=weights)
            setup.add(Derived(name, total, "positive", self.years[1:], "census_year", settable=False))
        if not setup.surveying:
            setup.cautions += population.cautions(setup, self.years[-2])

    def forward(self, values: Values) -> Tensor:
        cycle, matrices = self.life_cycle, values.once(self.life_cycle)
        numbers = [cycle.spread(values["initial_numbers"], matrices)]
        for matrix in matrices:
            numbers.append(cycle.advance(numbers[-1], matrix))
        return torch.stack(numbers)


def _too_few_ages(population: Population, year: int, setup: ProcessSetup) -> list[str]:
    """A caution if, in some year, a marked animal older than `oldest` has other transitions than one of that age."""
    study, animals = setup.study, setup.study.animals
    born = study.years[0] if animals is None else animals.get("cohort", animals["marked"]).fillna(study.years[0]).min()
    ages = range(population.oldest, study.years[-1] - int(born))
    if len(ages) < 2:
        return []
    cells = AnimalYears.grid(study, year=[year], age=ages)
    cells = cells.with_values({"cohort": year - ages[0], **unmarked(setup, population.typical)})
    with suppress(ValueError):  # a rate by age that has no value for some of these
        if len(set(encode_transitions(setup.model.life_steps, setup.model.state_space, cells, setup).index)) == 1:
            return []
    return [
        f"Rates still change after age {population.oldest}, but the population counts older animals as "
        f"{population.oldest}. Raise `oldest` until few animals reach it."
    ]
