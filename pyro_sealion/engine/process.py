"""The hidden Markov process of one animal, which the histories, the population and the data terms all follow."""

from typing import Any, Protocol

from pyro_sealion.engine.core.expressions import Expression
from pyro_sealion.engine.core.setup import Declared, Setup
from pyro_sealion.engine.core.states import States
from pyro_sealion.engine.observations.base import Observation
from pyro_sealion.engine.transitions.steps import Step


class Process(Declared, Protocol):
    @property
    def start(self) -> tuple[Observation, ...]: ...
    @property
    def transition(self) -> tuple[Step, ...]: ...
    @property
    def observation(self) -> tuple[Observation, ...]: ...
    @property
    def known_fate(self) -> Expression | None: ...
    @property
    def conditioning(self) -> Any: ...
    @property
    def population(self) -> Any: ...
    @property
    def life_steps(self) -> list[Step]: ...
    @property
    def life_states(self) -> States: ...


class ProcessSetup(Setup):
    """A setup as the parts above the blocks see it."""

    model: Process
