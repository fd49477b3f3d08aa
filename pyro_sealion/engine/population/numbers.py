"""Numbers by age and state, carried from year to year by the model's own rates."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from pyro_sealion.engine.core.parameters import Parameter
from pyro_sealion.engine.core.values import Derived, Table, Values
from pyro_sealion.engine.population.colonies import colony_levels, mismatches
from pyro_sealion.engine.population.demographic_noise import (
    EXPECTED,
    Continuous,
    Noise,
    NoiseLayout,
    Normal,
    Uncertain,
    Whole,
)
from pyro_sealion.engine.population.initial_numbers import ADULTS, add_initial_numbers
from pyro_sealion.engine.population.occupied import empty_states, reached_classes
from pyro_sealion.engine.population.population import MATURE, MOTHERS, YOUNG, Population
from pyro_sealion.engine.process import ProcessSetup
from pyro_sealion.engine.rates.base import Rate
from pyro_sealion.engine.rates.formulas.density import DENSITY, Densities, dense_rates
from pyro_sealion.hmm.propagation import by_doubling

NUMBERS, NOISE = "numbers", "demographic_noise"


class CountsByYear(Protocol):
    def misses(self, values: Values, year: int, numbers: Tensor) -> Tensor | None:
        """[row, count] for [row, age, state] numbers: the year's counts less those expected, in SDs of their error."""


def population_span(needed: Sequence[int], setup: ProcessSetup) -> Densities | None:
    """The colonies, and the years from the one before the first that is needed. Density needs all of the study's."""
    study, population = setup.study, setup.model.population
    if not needed:
        return None
    if population is None:
        raise ValueError("Counts of the population need the model to have one. Give it population=Population(...).")
    earliest = [study.years[0] + (population.initial != "adults")] if dense_rates(setup.model.rates) else []
    years = range(min([*needed, *earliest]) - 1, max(*needed, study.years[-1]) + 1)
    colonies = colony_levels(population.colonies, setup) if population.colonies else []
    return Densities(years, population.colonies, colonies)


def bind_population(counted: bool, with_data: Sequence[Rate], setup: ProcessSetup) -> "Numbers | None":
    """The numbers, if data need them. The population's own rates are parameters even if none do."""
    population = setup.model.population
    if setup.densities is not None:
        return Numbers(population, setup.densities.years, counted, setup)
    if population is not None and population.rates:
        population.own_rates(setup, setup.study.years[:-1])
        steps = (rate for step in setup.model.transition for rate in step.rates)
        informed = {part for rate in (*with_data, *steps) for part in rate.walk()}
        parts = dict.fromkeys(part for rate in population.rates for part in rate.walk())
        for part in parts:
            if part.parameters and setup.covers(part) and part not in informed and part.name not in setup.model.priors:
                setup.warn(
                    "prior_only",
                    f"No data inform {part.name}, so it and any growth or projection only follow its prior.",
                    "Add a `census` or, for fecundity, `productivity`; or give it as a number.",
                    [part.name],
                )
    return None


class Numbers(torch.nn.Module):
    """[year, age, state] numbers. Where the "adults" start, the first year only holds those of the second."""

    layout: NoiseLayout | None
    cells: Tensor  # [age, state] its place among those that have animals, counted from 1; or 0
    reached: Tensor  # the places of those in a flattened year
    probes: Tensor  # [1 + variable, variable] no noise, and then one SD of each of a year's variables

    def __init__(self, population: Population, years: range, counted: bool, setup: ProcessSetup) -> None:
        super().__init__()
        self.years, self.counted = years, counted  # whether the data give the population a size
        self.from_adults, self.dense = population.initial == "adults", dense_rates(setup.model.rates)
        self.layout, self.counts = None, list[CountsByYear]()
        starts = [min(years[1], years[-2]) if self.from_adults else years[0], *years[1:-1]]
        self.life_cycle = cycle = population.life_cycle(setup, starts, born=years[1:])
        self.first_rates = Table(lambda values: self._rates(values, [torch.ones_like(cycle.home[0])]))
        if self.dense:
            table = Table(lambda values: self._densities(cycle.mature_animals(values.once(self))))
            setup.add(Derived(DENSITY, table, "positive", setup.densities.labels, listed=False, settable=False))
        first = partial(self._misses, years[1])
        self.initial = add_initial_numbers(population.initial, cycle, self.first_rates, counted, first, setup)
        if not counted:
            problem = "No count is fitted, so the population has an age structure but no known size."
            setup.note("unknown_population_size", problem)
        else:
            self._add_totals(population, setup)
        if not setup.surveying:
            setup.cautions.extend(population.cautions(setup, years[-2]))
            setup.remarks.add(mismatches(population.colonies, setup))
            with torch.no_grad():
                nonzero = (self.first_rates(setup.starting_values(generic=True)) != 0).any(0).numpy()
            setup.remarks.add(empty_states(cycle, reached_classes(cycle, nonzero), setup.model.life_states))
            if population.demographic_noise and counted:
                self._add_noise(setup)

    def _add_totals(self, population: Population, setup: ProcessSetup) -> None:
        cycle = self.life_cycle
        age, breeds = np.arange(cycle.oldest + 1)[:, None], cycle.births.numpy() > 0
        totals = {YOUNG: age == 0} | ({MOTHERS: (age > 0) & breeds} if population.has_mothers else {})
        for name, among in (totals if population.is_plain else totals | {MATURE: age >= cycle.mature}).items():
            total = Table(lambda values, among: (values.once(self)[1:] * among).sum((1, 2)), among=among.astype(float))
            setup.add(Derived(name, total, "positive", self.years[1:], "census_year", settable=False, meaning="count"))

    def _add_noise(self, setup: ProcessSetup) -> None:
        cycle, uncertain, values = self.life_cycle, Uncertain(), setup.starting_values(generic=True)
        with torch.no_grad():
            reached = (self._carried(values, lambda *_: uncertain) > 0).any(0)
            # A simulation's whole animals keep to the same cells, and the first step may have left some out.
            cycle.advance(reached.double(), self.first_rates(values)[0], uncertain)
        if self.from_adults:
            setup.quantities[ADULTS].site_role = "random"  # type: ignore[assignment]
        self.layout = layout = NoiseLayout(uncertain)
        self.register_buffer("cells", reached.flatten().cumsum(0).view(reached.shape) * reached, persistent=False)
        self.register_buffer("reached", reached.flatten().nonzero()[:, 0], persistent=False)
        self.register_buffer("probes", torch.eye(layout.size + 1, dtype=torch.float64)[:, 1:], persistent=False)
        labels = [f"{year}, {number + 1}" for year in self.years[1:] for number in range(layout.size)]
        setup.draw(
            Parameter(NOISE, "Normal(0, 1)", kind="real", labels=labels, role="random", listed=False, meaning="effect")
        )
        cells = [f"{age}, {cycle.states[state]}" for age, state in reached.nonzero().tolist()]
        self.drawn = Table(self._drawn)
        table = Table(lambda values: values.once(self.drawn)[1:])
        labels = [f"{year}, {cell}" for year in self.years for cell in cells]
        setup.add(Derived(NUMBERS, table, "positive", labels, listed=False, meaning="count"))

    def forward(self, values: Values) -> Tensor:
        if self.layout is None:
            linear = self.life_cycle.multiplies_years and not self.dense
            return self._multiplied(values) if linear else self._carried(values, lambda *_: EXPECTED)
        flat = torch.nn.functional.pad(values[NUMBERS].reshape(len(self.years), -1), (1, 0))
        return flat.index_select(1, self.cells.flatten()).unflatten(1, self.cells.shape)

    def observe(self, counts: CountsByYear, setup: ProcessSetup) -> None:
        """Let some counts guide the sampler. The starting adults must then be drawn after the counts' error."""
        self.counts.append(counts)
        if self.from_adults:
            setup.quantities.draw_last(ADULTS)

    def _misses(self, year: int, values: Values, numbers: Tensor) -> Tensor | None:
        each = [misses for counts in self.counts if (misses := counts.misses(values, year, numbers)) is not None]
        return torch.cat(each, 1) if each else None

    def correction(self, values: Values) -> Tensor | float:
        """What the log density of the sampler's noise lacks of that of the demographic noise."""
        return 0.0 if self.layout is None else values.once(self.drawn)[0]

    def realised(self, values: Values) -> Values:
        """With whole animals drawn from torch's generator, if there is noise that the values leave open."""
        if self.layout is None or NUMBERS in values.known or NOISE in values.known:
            return values
        rng = np.random.default_rng(int(torch.randint(2**62, ())))
        first = (self.initial(values) + torch.rand(self.cells.shape, dtype=torch.float64)).floor()
        numbers = self._carried(values, lambda *_: Whole(lambda use: rng), first)
        return values.fresh(values.known | {NUMBERS: self._packed(numbers)})

    def _packed(self, numbers: Tensor) -> Tensor:
        return numbers.flatten(1).index_select(1, self.reached).flatten()

    def _densities(self, mature: Tensor) -> Tensor:
        """[year, colony] for the first years -> [colony × year] over the first year's, with the latest kept up."""
        whole = torch.cat([mature, mature[-1:].expand(len(self.years) - len(mature), -1)])
        return (whole / mature[0].clamp(min=1e-9)).T.flatten()

    def _rates(self, values: Values, mature: list[Tensor]) -> Tensor:
        """The life cycle's matrices, which are right as far as the mature animals are known."""
        if not self.dense:
            return values.once(self.life_cycle)
        known = {k: v for k, v in values.known.items() if k not in self.dense or values.quantities[k].sampled}
        return self.life_cycle(values.fresh(known | {DENSITY: self._densities(torch.stack(mature))}))

    def _carried(
        self, values: Values, noise: Callable[[int, Tensor, Tensor], Noise], first: Tensor | None = None
    ) -> Tensor:
        """Every year's numbers, with the `noise` that goes with each step, its numbers and its matrices."""
        cycle, rates = self.life_cycle, values.once(self.first_rates)
        numbers = [self.initial(values) if first is None else first]
        mature = [cycle.mature_animals(numbers[0])] if self.dense else []
        for step in range(len(self.years) - 1):
            outcomes = noise(step, numbers[-1], rates[step])
            adults = self._adults(step, numbers[-1], rates[step], outcomes)
            if self.dense:
                mature.append(cycle.mature_animals(adults))
                rates = self._rates(values, mature)
            numbers.append(cycle.breed(adults, rates[step], outcomes))
        return torch.stack(numbers)

    def _multiplied(self, values: Values) -> Tensor:
        """`_carried` with no noise, in few launches."""
        cycle, rates, first = self.life_cycle, values.once(self.first_rates), self.initial(values)
        start, rates = (cycle.breed(first, rates[0]), rates[1:]) if self.from_adults else (first, rates)
        numbers = by_doubling(start.flatten(), cycle.yearly(rates)).unflatten(1, first.shape)
        return torch.cat([first[None], numbers]) if self.from_adults else numbers

    def _adults(self, step: int, numbers: Tensor, matrices: Tensor, noise: Noise) -> Tensor:
        return numbers if self.from_adults and not step else self.life_cycle.survive(numbers, matrices, noise)

    def _drawn(self, values: Values) -> Tensor:
        """The `correction`, and then the numbers that have demographic noise.

        Where counts are precise they pin the noise, and leave a thin curved ridge that no sampler can follow. So the
        sampler moves other variables, which each year's counts shift and shrink into the noise as a Kalman filter
        would. That is a change of variables, and exact however rough the filter is.
        """
        layout, parts = self.layout, []
        assert layout is not None
        standard = values[NOISE].reshape(-1, layout.size)

        def noise(step: int, numbers: Tensor, matrices: Tensor) -> Noise:
            own, probe = standard[step], Normal(self.probes, layout)
            tried = self.life_cycle.breed(self._adults(step, numbers, matrices, probe), matrices, probe)
            if values.from_prior or (misses := self._misses(self.years[step + 1], values, tried)) is None:
                return Continuous(own, layout)
            guided, log_slope = _given_counts(own, misses)
            parts.append(log_slope + (own.square().sum() - guided.square().sum()) / 2)
            return Continuous(guided, layout)

        numbers = self._packed(self._carried(values, noise))
        return torch.cat([sum(parts, numbers.new_zeros(1)), numbers])


def _given_counts(standard: Tensor, misses: Tensor) -> tuple[Tensor, Tensor]:
    """Standard normal variables -> the same given some counts that are linear in them, and the map's log determinant.

    `misses` is [1 + variable, count], without noise and then with one SD of each variable. This is Potter's update.
    """
    residuals, loadings, updates = misses[0], (misses[0] - misses[1:]).T, []
    for _ in range(len(residuals)):
        loading, variance = loadings[0], 1 + loadings[0].square().sum()
        shift, shrink = loading * (residuals[0] / variance), loading / (variance + variance.sqrt())
        updates.append((loading, shift, shrink, variance))
        residuals = residuals[1:] - loadings[1:] @ shift
        loadings = loadings[1:] - (loadings[1:] @ loading)[:, None] * shrink
    for loading, shift, shrink, _ in reversed(updates):
        standard = shift + standard - (loading @ standard) * shrink
    return standard, -torch.stack([variance for *_, variance in updates]).log().sum() / 2
