"""The hidden Markov process of one animal, which the histories, the population and the data terms all follow."""

from typing import Any, Protocol

from pyro_sealion.engine.core.expressions import Expression
from pyro_sealion.engine.core.setup import Declared, Setup
from pyro_sealion.engine.core.states import States
from pyro_sealion.engine.observations.base import Observation
from pyro_sealion.engine.transitions.steps import Step


class Process(Declared, Protocol):
    start: tuple[Observation, ...]
    transition: tuple[Step, ...]
    observation: tuple[Observation, ...]
    known_fate: Expression | None
    abundance: Any  # the term that explains first captures, if there is one
    population: Any

    @property
    def life_steps(self) -> list[Step]: ...
    @property
    def life_states(self) -> States: ...


class ProcessSetup(Setup):
    """A setup as the parts above the blocks see it."""

    model: Process
