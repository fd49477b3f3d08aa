"""The numbers at each age in the population's first year.

Animals of the two oldest ages are in one class by the next year, so the data see only their sum, and they start as one.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pyro
import torch
from torch import Tensor

from pyro_sealion.engine.core.distributions import Flat, soft_positive
from pyro_sealion.engine.core.parameters import Drawn, Parameter
from pyro_sealion.engine.core.priors import PriorLike
from pyro_sealion.engine.core.setup import Setup
from pyro_sealion.engine.core.values import Derived, Table, Values
from pyro_sealion.engine.population.colonies import COLONY
from pyro_sealion.engine.population.life_cycle import LifeCycle
from pyro_sealion.study import normalise_label

_NUMBERS = Parameter("initial_numbers", "Flat()", kind="positive", dim="initial_age", meaning="count")
_YOUNG = Parameter("initial_pups", "LogNormal(7, 3)", kind="positive", meaning="count")
_DEPARTURE = Parameter("initial_departure", "Normal(0, 0.5)", kind="real", dim="initial_age", listed=False)
ADULTS = "initial_adults"
_ADULTS = Parameter(ADULTS, "Flat()", kind="positive", dim="initial_age", meaning="count")
_LOOSE = 0.25  # the CV that the first count leaves the adults in the sampler's coordinates
PARAMETERS = {"free": (_NUMBERS,), "stable": (_YOUNG, _DEPARTURE), "equilibrium": (_YOUNG,), "adults": (_ADULTS,)}


Misses = Callable[[Values, Tensor], Tensor | None]


def add_initial_numbers(
    form: str, cycle: LifeCycle, rates: torch.nn.Module, counted: bool, misses: Misses, setup: Setup
) -> Table:
    """Give the model its starting numbers, and return them by [age, state].

    `rates` gives the life cycle's matrices, and `misses` compares numbers with the first counts, as in `Numbers`.
    Unless animals are `counted`, the numbers are those that give each colony one young.
    """
    colonies, young = cycle.classes.colonies, _first_counts(cycle, setup) if counted else np.full(1, 1000.0)

    def labelled(ages: range) -> list[str]:
        labels = [*map(str, ages[:-1]), f"{ages[-1]}+"]
        return [f"{colony}, {age}" for colony in colonies for age in labels] or labels

    def adults(values: Values) -> Tensor:
        totals = (cycle.home @ values[_ADULTS.name].reshape(len(young), -1)).T
        return torch.nn.functional.pad(totals, (0, 0, 1, 0)) * cycle.shares(cycle.cohort(values.once(rates)[0]))

    def against_counts(values: Values) -> Tensor:
        """[2, colony] the first counts and what the adults would make them, in SDs and summed; or 0 without any."""
        numbers = cycle.breed(adults(values), values.once(rates)[0])
        each = misses(values, numbers * torch.nn.functional.pad(cycle.home.T, (0, 0, 1, 0))[:, None])
        if each is None:
            return numbers.new_zeros(2, len(young))
        expected = each[0] - each[1:]
        return torch.stack([torch.where(expected > 0, each[0], 0.0).sum(1), expected.sum(1)])

    def settled(values: Values) -> Tensor:
        """The settled ages, with any log-normal departures, scaled to give `initial_pups` next year."""
        matrices = values.once(rates)
        ages = (cycle.iterated_structure(matrices) @ cycle.home).T
        shape = torch.cat([ages[:, :-2], ages[:, -2:].sum(1, keepdim=True)], 1)
        size = values[_YOUNG.name].reshape(-1, 1) if counted else 1.0
        if colonies:  # their sizes first, on which each one's young depend where animals move between them
            shape = shape / ages[:, :1] * size
        if departs:
            shape = shape * values[_DEPARTURE.name].exp().reshape(shape.shape)
        born = cycle.advance(cycle.spread(shape, matrices), matrices[0])[0] @ cycle.home
        return (shape * size / born[:, None]).flatten()

    labels, departs = labelled(range(cycle.oldest)), form == "stable"
    if form in ("free", "adults") and not counted:
        raise ValueError("Free starting numbers need a census. Fit one, or start 'stable' or at 'equilibrium'.")
    if form == "adults":
        start = np.repeat(young / cycle.oldest, cycle.oldest)
        parameter = replace(_ADULTS, labels=labelled(range(1, cycle.oldest + 1)), start=start.tolist())
        setup.add(_Adults(parameter, setup.prior(parameter), len(young), against_counts))
        return Table(adults)
    if form != "free":
        if counted:
            setup.draw(replace(_YOUNG, labels=colonies or None, start=young.tolist() if colonies else young[0]))
        if departs:
            setup.draw(replace(_DEPARTURE, labels=labels))
        setup.add(
            Derived(
                _NUMBERS.name,
                Table(settled),
                "positive",
                labels,
                _NUMBERS.dim,
                listed=counted and departs,
                meaning="count",
            )
        )
    elif not setup.surveying:
        setup.add(_Free(replace(_NUMBERS, labels=labels, start=young[0] * 8 / len(labels)), cycle, rates, setup))
    return Table(lambda values: cycle.spread(values[_NUMBERS.name], values.once(rates)))


def _first_counts(cycle: LifeCycle, setup: Setup) -> np.ndarray:
    """[colony] a guess at its size, from which a fit starts."""
    colonies, census = cycle.classes.colonies, setup.study.census
    if census is None or not len(census := census.dropna(subset="count")):
        return np.full(len(colonies) or 1, 1000.0)
    own = census.groupby(census[COLONY].map(normalise_label))["count"].first() if COLONY in census else {}
    first = float(census["count"].iloc[0])
    return np.maximum([own.get(normalise_label(colony), first) for colony in colonies] or [first], 1.0)


class _Adults(Drawn):
    """By default flat on the log of each colony's total, with the shares of its ages Dirichlet(2).

    A precise first count pins that total, so the sampler moves numbers that it then draws in towards the count.
    """

    site_role = "fixed"  # or "random", for a point fit to integrate them out with the demographic noise

    def __init__(
        self, parameter: Parameter, prior: PriorLike, colonies: int, against_counts: Callable[[Values], Tensor]
    ) -> None:
        super().__init__(parameter, prior)
        self.site, self.colonies, self.against_counts = f"{self.name}_loose", colonies, against_counts

    def distribution(self, values: Values | None = None) -> Any:
        prior = super().distribution()
        if values is None or values.from_prior:
            return prior

        def log_density(loose: Tensor) -> Tensor:
            numbers, log_slope = self._drawn_in(loose, values)
            if self.prior.family != "Flat":
                return prior.log_prob(numbers) + log_slope
            by_colony = numbers.unflatten(-1, (self.colonies, -1))
            shares = by_colony / by_colony.sum(-1, keepdim=True)
            return (2 * shares.log() - by_colony.log()).sum((-2, -1)) + log_slope

        return _Unnormalised(self.initial, prior.support, log_density)

    def forward(self, values: Values) -> Tensor:
        loose = pyro.sample(self.site, self.distribution(values), infer={"role": self.site_role})
        return loose if values.from_prior else self._drawn_in(loose, values)[0]

    def _check(self) -> None:
        super()._check()
        if self.prior.family in ("Uniform", "LogitNormal"):
            raise ValueError(f"The prior of {self.name} can have no upper limit. Use Gamma, LogNormal or HalfNormal.")

    def _drawn_in(self, loose: Tensor, values: Values) -> tuple[Tensor, Tensor]:
        """The numbers, whose log ratio to the count is a share of the loose ones', and the map's log determinant."""
        counted, expected = values.fresh(values.known | {self.name: loose}).apply(self.against_counts).unbind(-2)
        share = (1 + (_LOOSE * counted) ** 2).rsqrt()
        log_scale = (share - 1) * (expected.clamp(min=1e-100) / counted.clamp(min=1e-100)).log()
        by_colony = loose.unflatten(-1, (self.colonies, -1))
        numbers = (by_colony * log_scale.exp().unsqueeze(-1)).flatten(-2)
        return numbers, (share.log() + by_colony.shape[-1] * log_scale).sum(-1)


class _Free(Drawn):
    """By default flat on the total, and on the shares of every age and state that can occur.

    The sampler moves the first age's survivors rather than its numbers, since the data see only those.
    """

    states_at_age: Tensor

    def __init__(self, parameter: Parameter, cycle: LifeCycle, rates: torch.nn.Module, setup: Setup) -> None:
        super().__init__(parameter, setup.prior(parameter))
        self.site, self.bend = "initial_survivors", float(self.initial.mean()) / 12
        self.first_survival = Table(lambda values: values.once(rates)[0, 0, 0, : len(cycle.states)].sum())
        possible = cycle.cohort(rates(setup.starting_values(generic=True))[0]).numpy() != 0
        counts = np.maximum(possible.sum(1), 1)
        counts = np.append(counts[:-2], counts[-2:].sum())
        self.register_buffer("states_at_age", torch.tensor(counts, dtype=torch.float64), persistent=False)

    def forward(self, values: Values) -> Tensor:
        scale = self._scale(values)
        prior = _Unnormalised(
            self.initial * scale,
            soft_positive(self.bend),
            lambda survivors: self._log_prior(survivors / scale) - scale.log().sum(-1),
        )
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


class _Unnormalised(Flat):
    def __init__(self, start: Tensor, support: Any, log_density: Callable[[Tensor], Tensor]) -> None:
        super().__init__(start, support)
        self.log_density = log_density

    def log_prob(self, value: Tensor) -> Tensor:
        return self.log_density(value)
