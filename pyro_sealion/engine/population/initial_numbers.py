"""The numbers at each age in the population's first year.

Animals of the two oldest ages are in one class by the next year, so the data see only their sum, and they start as one.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pyro
import torch
from torch import Tensor

from pyro_sealion.engine.core.distributions import Flat, soft_positive
from pyro_sealion.engine.core.parameters import Drawn, Parameter
from pyro_sealion.engine.core.setup import Setup
from pyro_sealion.engine.core.values import Derived, Table, Values
from pyro_sealion.engine.population.life_cycle import LifeCycle

_NUMBERS = Parameter("initial_numbers", "Flat()", kind="positive", dim="initial_age")
_YOUNG = Parameter("initial_pups", "LogNormal(7, 3)", kind="positive")
_DEPARTURE = Parameter("initial_departure", "Normal(0, 0.5)", kind="real", dim="initial_age", listed=False)
PARAMETERS = {"free": (_NUMBERS,), "stable": (_YOUNG, _DEPARTURE), "equilibrium": (_YOUNG,)}


def add_initial_numbers(form: str, cycle: LifeCycle, counted: bool, setup: Setup) -> None:
    """Give the model `initial_numbers`. Unless animals are `counted`, they are those that give one young."""
    labels = [*map(str, range(cycle.oldest - 1)), f"{cycle.oldest - 1}+"]
    census = setup.study.census
    young = 1000.0 if census is None or not counted else max(float(census["count"].dropna().iloc[0]), 1.0)
    if form == "free":
        if not counted:
            raise ValueError("Free starting numbers need a census. Fit one, or start 'stable' or at 'equilibrium'.")
        if not setup.surveying:
            setup.add(_Free(replace(_NUMBERS, labels=labels, start=young * 8 / len(labels)), cycle, setup))
        return
    if counted:
        setup.draw(replace(_YOUNG, start=young))
    if departs := form == "stable":
        setup.draw(replace(_DEPARTURE, labels=labels))

    def numbers(values: Values) -> Tensor:
        """The settled ages, with any log-normal departures, scaled to give `initial_pups` next year."""
        matrices = values.once(cycle)
        ages = cycle.iterated_structure(matrices).sum(-1)
        shape = torch.cat([ages[:-2], ages[-2:].sum(0, keepdim=True)]) * (
            values[_DEPARTURE.name].exp() if departs else 1.0
        )
        born = cycle.advance(cycle.spread(shape, matrices), matrices[0])[0].sum()
        return shape * (values[_YOUNG.name] if counted else 1.0) / born

    setup.add(Derived(_NUMBERS.name, Table(numbers), "positive", labels, _NUMBERS.dim, listed=counted and departs))


class _Free(Drawn):
    """By default flat on the total, and on the shares of every age and state that can occur.

    The sampler moves the first age's survivors rather than its numbers, since the data see only those.
    """

    states_at_age: Tensor

    def __init__(self, parameter: Parameter, cycle: LifeCycle, setup: Setup) -> None:
        super().__init__(parameter, setup.prior(parameter))
        self.site, self.bend = "initial_survivors", float(self.initial.mean()) / 12
        self.first_survival = Table(lambda values: values.once(cycle)[0, 0, 0].sum())
        possible = cycle.cohort(cycle(setup.starting_values(generic=True))[0]).numpy() != 0
        counts = np.maximum(possible.sum(1), 1)
        counts = np.append(counts[:-2], counts[-2:].sum())
        self.register_buffer("states_at_age", torch.tensor(counts, dtype=torch.float64), persistent=False)

    def forward(self, values: Values) -> Tensor:
        scale = self._scale(values)
        prior = _Scaled(self.initial * scale, soft_positive(self.bend), scale, self._log_prior)
        return pyro.sample(self.site, prior, infer={"role": self.role}) / scale

    def start(self, values: Values) -> dict[str, Tensor]:
        return {self.site: self.initial * self._scale(values)}

    def _scale(self, values: Values) -> Tensor:
        survival = values.apply(self.first_survival).unsqueeze(-1)
        return torch.nn.functional.pad(survival, (0, len(self.initial) - 1), value=1.0)

    def _log_prior(self, numbers: Tensor) -> Tensor:
        if self.prior.family != "Flat":
            return self.distribution().log_prob(numbers)
        counts = self.states_at_age
        return ((counts - 1) * numbers.log()).sum(-1) - (counts.sum() - 1) * numbers.sum(-1).log()


class _Scaled(Flat):
    """The density of `scale` times a vector whose log density is `log_prior`."""

    def __init__(self, start: Tensor, support: Any, scale: Tensor, log_prior: Any) -> None:
        super().__init__(start, support)
        self.scale, self.log_prior = scale, log_prior

    def log_prob(self, value: Tensor) -> Tensor:
        return self.log_prior(value / self.scale) - self.scale.log().sum(-1)
