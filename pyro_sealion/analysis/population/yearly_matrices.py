"""A fitted population's transitions in each year, and which years the data inform."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Self, TypeVar

import numpy as np

from pyro_sealion._support.diagnostics import Diagnostic, as_diagnostics, warn, warning, warnings_in
from pyro_sealion._support.messages import advice
from pyro_sealion._support.wording import spans
from pyro_sealion.analysis.population.chosen_years import ChosenYears, WeightedYears, read_weights
from pyro_sealion.analysis.population.estimates import ParameterDraws
from pyro_sealion.analysis.population.leslie import Leslie
from pyro_sealion.engine.core.contexts import NoValue
from pyro_sealion.engine.core.states import Level
from pyro_sealion.engine.model import Model
from pyro_sealion.engine.population.life_cycle import LifeCycle
from pyro_sealion.engine.population.occupied import empty_states, reached_classes
from pyro_sealion.engine.population.population import Population
from pyro_sealion.engine.rates.base import Rate
from pyro_sealion.engine.rates.multinomial import find_level
from pyro_sealion.inference import Fit, FitWarning
from pyro_sealion.inference.delta_method import Array
from pyro_sealion.models.registry import takes

T = TypeVar("T")
FEW = 10  # animals of known fate
FEWEST_YEARS = 5  # that can show how years vary


class NoInformedYears(ValueError):
    """No fitted year has all its rates well enough estimated to stand for the future."""


def outer_rates(model: Model) -> list[Rate]:
    own = model.population.rates if model.population else ()
    return [*(rate for step in model.life_steps for rate in step.rates), *own]


def life_rates(model: Model) -> list[Rate]:
    """Every rate in the model's life steps and its population, each before its parts."""
    return list(dict.fromkeys(part for rate in outer_rates(model) for part in rate.walk()))


def estimable(wanted: Sequence[int], encode: Callable[[Sequence[int]], T]) -> tuple[list[int], T]:
    """The years or cohorts for which the model has every rate, and their encoding."""
    try:
        return list(wanted), encode(wanted)
    except NoValue:
        covered = []
        for each in wanted:
            with suppress(NoValue):
                encode([each])
                covered.append(each)
        if not covered:
            raise
    return covered, encode(covered)


def warn_of(cautions: Iterable[Diagnostic]) -> None:
    """Give each distinct warning once, at the line that called an analysis."""
    for caution in dict.fromkeys(cautions):
        warn(caution, FitWarning)


@dataclass(frozen=True)
class YearlyMatrices:
    """`matrices` is [row of the sample, year, age, from, to], for the intervals that start in `years`."""

    sample: ParameterDraws
    population: Population
    cycle: LifeCycle
    years: list[int]
    matrices: Array
    colony: int | None = None  # the one to which it is kept

    @classmethod
    def of(cls, fit: Fit, draws: int, seed: int = 0, colony: Level | None = None) -> Self:
        sample = ParameterDraws.of(fit, draws, seed)
        population, bound = fit.model.population, fit.bound
        if population is None:
            remedy = advice(
                "Use cjs or multistate with <fecundity=>, edwards_roberts, or a life cycle with a Population"
            )
            if takes(fit.model, "fecundity"):
                remedy = advice(
                    "Fit it with the young of each mature female, as a number or a formula, and the age of maturity: "
                    "<{}(..., |><fecundity=0.6><,|> <population={{'mature': 4}}><)|>",  # a shell shows no call
                    fit.model.made_by,
                )
            problem = f"{fit.model.name} has no fecundity term, so it has no population to grow or project. "
            raise ValueError(problem + remedy + advice(".< sl.cohort_survival works for any model.|>"))
        span = [*fit.study.years, *(bound.population.years if bound.population else ())]
        years, cycle = estimable(range(min(span), max(span)), lambda some: population.life_cycle(bound.setup, some))
        if colony is None:
            return cls(sample, population, cycle, years, sample(cycle))
        if not cycle.classes.isolated:
            raise ValueError("colony= is for colonies that keep their animals. Any others grow as one.")
        number = cycle.classes.colonies.index(str(find_level("colony", colony, cycle.classes.colonies)))
        return cls(sample, population, cycle, years, sample(cycle), number)

    @property
    def last(self) -> int:
        """The last fitted year."""
        fit = self.sample.fit
        return (fit.bound.population or fit.study).years[-1]

    @property
    def dense(self) -> bool:
        """Whether any rate reads density."""
        population = self.sample.fit.bound.population
        return bool(population and population.dense)

    @property
    def kept(self) -> np.ndarray:
        """[state] whether it is in the chosen colony."""
        return (self.cycle.classes.home == self.colony) | (self.colony is None)

    @cached_property
    def reached(self) -> np.ndarray:
        """[age, state] whether a newborn or an immigrant can get there."""
        return self._reached_anywhere & self.kept

    @cached_property
    def _reached_anywhere(self) -> np.ndarray:
        return reached_classes(self.cycle, (self.matrices != 0).any((0, 1)))

    @cached_property
    def _probabilities(self) -> Array:
        """[row, year, probability] survival, where survivors go, and other rates as odds, wherever years differ."""
        moves, others = np.split(self.matrices[:, :, self.reached], [len(self.cycle.states)], -1)
        survival = moves.sum(-1, keepdims=True)
        each = np.concatenate([survival, moves / np.maximum(survival, 1e-300), others / (1 + others)], -1)
        each = each.reshape(*moves.shape[:2], -1)
        return each[..., np.ptp(each, axis=1).max(0) > 1e-10]

    @property
    def varies(self) -> bool:
        return bool(self._probabilities.shape[-1])

    @cached_property
    def _worth(self) -> Array:
        """[year, probability] how many animals of known fate would tell a year's departure from the others as well."""
        # The arcsine of a binomial share has variance 1 / 4n whatever its mean, so good and bad years are judged alike.
        angles = np.arcsin(np.sqrt(self._probabilities[self.sample.lead :].clip(0, 1)))
        return 0.25 / np.maximum((angles - angles.mean(1, keepdims=True)).var(0), 1e-12)

    @property
    def leslie(self) -> Leslie:
        return Leslie(self.cycle.births.numpy(), self.reached, self.cycle.natal.numpy(), self.cycle.immigrant_age)

    @cached_property
    def effects(self) -> Array:
        """[draw, year] how far each year's rates move growth from that of the mean year, to first order."""
        matrices = self.matrices[self.sample.lead :]
        effects = np.einsum("dyaft,aft->dy", matrices, self.leslie.eigenanalysis(matrices.mean((0, 1))[None])[2][0])
        return effects - effects.mean(1, keepdims=True)

    @cached_property
    def informed(self) -> np.ndarray:
        """[year] whether the data say enough about it for it to stand for other years."""
        weak = (self._worth < np.minimum(FEW, np.quantile(self._worth, 0.75, axis=0) / 2)).any(1)
        doubt = self.effects.std(0)
        weak &= doubt > 2 * np.quantile(doubt, 0.25)  # a vague rate that hardly matters is no reason to lose a year
        weak |= self.sample.confounded(self._probabilities).any(1)
        if self.varies and len(self.years) > 2:  # survival to the last occasion trades off with being seen at it
            weak |= np.array(self.years) >= self.sample.fit.study.years[-1] - 1
        return ~weak

    def evenly(self, positions: np.ndarray) -> ChosenYears:
        """The years at some positions, with equal weights."""
        return ChosenYears(positions, np.array(self.years)[positions], np.ones(len(positions)))

    def choose(self, years: WeightedYears | None) -> tuple[ChosenYears, list[Diagnostic]]:
        """Some years, by default the informed ones, and any cautions about using them."""
        known = np.array(self.years)
        weights = dict.fromkeys(known[self.informed].tolist(), 1.0) if years is None else read_weights(years, known)
        wanted = [year for year, weight in weights.items() if weight > 0]
        if not wanted:
            raise NoInformedYears(
                "In every year some rate is confounded or barely informed. Fit fewer yearly rates, or a random effect "
                f"such as (1 | year); or name the years to use all the same, from {spans(known)}."
            )
        if absent := set(wanted) - set(self.years):
            raise ValueError(f"The fit has rates for the years starting in {spans(known)}, not for {spans(absent)}.")
        chosen = np.searchsorted(known, wanted)
        cautions: list[Diagnostic] = []
        if weak := set(wanted) & set(known[~self.informed]):
            problem = f"The data barely inform some rates of {spans(weak)}, which are used as you asked."
            cautions.append(warning("weak_years", problem))
        elif (np.median(self._worth[chosen], axis=0) < FEW).any():
            problem = (
                f"In most years some rate is known no better than from {FEW} animals, so its yearly variation is "
                "largely the prior's or the estimates' own noise."
            )
            cautions.append(warning("weak_years", problem))
        if years is None and 3 * (len(known) - len(chosen)) > len(known) + 2:
            problem = (
                f"The data barely inform some rates of {spans(known[~self.informed])}, so only {spans(wanted)} are "
                "used. Those years may not be typical."
            )
            cautions.append(warning("years_left_out", problem))
        if self.sample.confounded(self.matrices[:, chosen][:, :, self.reached]).any():
            cautions.append(warning("confounded", "Some rates are confounded, so their values here are arbitrary."))
        used = ChosenYears(chosen, known[chosen], np.array([weights[year] for year in wanted]))
        return used, cautions + self.cautions

    def are_default(self, chosen: ChosenYears) -> bool:
        """Whether these are the years that are chosen when none are named."""
        try:
            return np.array_equal(chosen.years, self.choose(None)[0].years)
        except NoInformedYears:
            return False

    def pooled_once(self, pool: ChosenYears) -> ChosenYears:
        """Less all but the last of each run of years that share one estimate, where most estimates are one year's.

        Years with unequal weights stay as they were given.
        """
        by_year = self.varies and any("year" in rate.variables for rate in life_rates(self.sample.fit.model))
        if not (by_year and pool.is_even):
            return pool
        chosen = pool.positions
        last = np.append(np.abs(np.diff(self._probabilities[:, chosen], axis=1)).max((0, 2)) > 1e-10, True)
        alone = int((last & np.append(True, last[:-1])).sum())
        distinct = len(np.unique(self._probabilities[0, chosen[last]].round(10), axis=0)) == last.sum()
        return pool.only(last) if distinct and alone >= max(FEWEST_YEARS, 2 * (last.sum() - alone)) else pool

    @cached_property
    def cautions(self) -> list[Diagnostic]:
        fit = self.sample.fit
        own = as_diagnostics(self.population.cautions(fit.bound.setup, self.years[-1]), "warning")
        return own + warnings_in(empty_states(self.cycle, self._reached_anywhere, fit.model.life_states))


def by_class(values: Array, cycle: LifeCycle) -> tuple[Array, dict[str, Sequence[str]]]:
    """[..., age, state] values, with any colonies on an axis of their own, and the labels of those axes."""
    classes, kinds = cycle.classes, list(dict.fromkeys(cycle.classes.kinds))
    kinds += [classes.newborn] if classes.newborn else []
    axes: dict[str, Sequence[str]] = {"age": [*map(str, range(cycle.oldest)), f"{cycle.oldest}+"], "state": kinds}
    apart = np.zeros((*values.shape[:-1], len(kinds), len(classes.colonies) or 1))
    apart[..., [kinds.index(kind) for kind in classes.kinds], classes.home] = values
    if classes.newborn:
        apart[..., 0, :, :] = np.eye(len(kinds))[:, -1:] * apart[..., 0, :, :].sum(-2, keepdims=True)
    return (apart, axes | {"colony": classes.colonies}) if classes.colonies else (apart[..., 0], axes)
