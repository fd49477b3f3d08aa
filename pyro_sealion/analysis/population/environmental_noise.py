"""The rates of future years: new year effects, whatever else a fitted year had, and a scenario's changes."""

from copy import copy
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch

from pyro_sealion._support.diagnostics import warning
from pyro_sealion._support.wording import listing, suggest
from pyro_sealion.analysis.population.chosen_years import WeightedYears
from pyro_sealion.analysis.population.fitted_process import (
    YEARS,
    NewYearEffects,
    TrendAt,
    at_draws,
    stream,
    trending,
)
from pyro_sealion.analysis.population.scenarios import Changed, Scenario
from pyro_sealion.analysis.population.yearly_matrices import YearlyMatrices, life_rates
from pyro_sealion.engine.core.term import Readings
from pyro_sealion.engine.core.values import Values
from pyro_sealion.engine.core.variables import resolve
from pyro_sealion.engine.population.life_cycle import BIRTHS, LifeCycle
from pyro_sealion.engine.rates.base import Rate
from pyro_sealion.engine.rates.formulas.density import DENSITY
from pyro_sealion.inference.delta_method import Array

_CROWDED = 1.1  # a density at which terms that are crossed with it do not vanish


class OutOfRange(ValueError):
    """A scenario's changes leave rates that cannot be."""


class FutureYears:
    """Each step's rates for some `rows` of the sample. A step is built on a fitted year, picked at random.

    With `effects`, that year's random effects give way to new ones. It then `resamples` only if years differ otherwise.
    """

    def __init__(
        self,
        yearly: YearlyMatrices,
        rows: np.ndarray,
        scenario: Scenario,
        resample: WeightedYears | None,
        seed: int,
        effects: NewYearEffects | None = None,
        trend: str | None = None,
    ) -> None:
        self.yearly, self.rows, self.scenario, self.seed, self.fit = yearly, rows, scenario, seed, yearly.sample.fit
        self.effects, self.trend = effects, trend if trend in ("continue", "hold") else None
        self.params = {name: values[rows] for name, values in yearly.sample.params.items()}
        # Whatever is derived must follow from any new effects.
        self.sampled = {name: v for name, v in self.params.items() if self.fit.bound.quantities[name].sampled}
        self._cycles: dict[Any, LifeCycle] = {}
        self._latest: tuple[Any, Array] = None, np.empty(0)
        wanted = resample if scenario.resample is None else scenario.resample
        self.years_differ = self._years_differ()
        self.resamples = effects is None or self.years_differ
        self.pool, self.cautions = yearly.evenly(np.array([len(yearly.years) - 1])), list(yearly.cautions)
        if self.resamples:
            chosen, self.cautions = yearly.choose(wanted)
            is_default = wanted is None or yearly.are_default(chosen)
            self.pool = yearly.pooled_once(chosen) if is_default else chosen
        elif wanted is not None:
            yearly.choose(wanted)  # to refuse years that were not fitted
        self.years = self.pool.years
        self.picks = np.column_stack([self._pick(step) for step in range(len(scenario.active))])  # [draw, step]

        rates = life_rates(self.fit.model)
        study, table = self.fit.bound.prepared, list(self.fit.study.tables.get("covariates", ()))
        self.variables = self.fit.bound.setup.resolved(rates)
        measured = sorted({(use.column, use.lag) for rate in rates for use in rate.measured})
        # In the order of the terms, since what one measures may rest on what an earlier one does.
        self.lags = [(term, lag) for name in self.fit.bound.terms for term, lag in measured if term == name]
        self.measures = {term: resolve(study, term).column for term, _ in self.lags}
        used = {*self.variables.columns, *self.measures.values()}
        self.columns = [name for name in table if name != "year" and name in used]
        self.scenario = scenario = scenario.with_columns_of(study)
        for column, path in scenario.covariates.items():
            self._check_path(column, [value for value in path if value is not None])

    def matrices(self, step: int, density: Array | None = None, ahead: int = 0) -> Array:
        """[draw, age, from, to] at some [draw, colony] density. Births, a year later, need `ahead` to be 1."""
        scenario, pick = self.scenario, self.picks[:, step]
        along = min(step + ahead, len(scenario.active) - 1)  # the last births keep the path's last value
        paths = {name: scenario.value(each.column, along - each.lag) for name, each in self.variables.items()}
        given = {name: value for name, value in paths.items() if value is not None}
        changing = bool(scenario.changes and scenario.active[step])
        imposed = self._imposed(self.sampled, density, self.yearly.last + step + ahead)
        imposed |= self._measured(imposed, step, along, ahead)
        if not (given or changing or imposed or self.trend):
            return self.yearly.matrices[self.rows, self.pool.positions[pick]]
        date = self.yearly.last + ahead + (step if self.trend == "continue" else -1)
        if (key := (changing, self.trend and date, *given.items())) not in self._cycles:
            self._cycles[key] = self._cycle(self.years.tolist(), given, changing, date)
        if imposed or key != self._latest[0]:
            params = self.sampled | imposed if imposed else self.params
            self._latest = None if imposed else key, self._checked(self._cycles[key], params)
        return self._latest[1][np.arange(len(pick)), pick]

    def has_rates_of(self, scenario: Scenario) -> bool:
        """Whether another scenario, on the same picked years, gives every animal the same rates at every step."""
        other = copy(self)
        other.scenario, other._cycles, other._latest = scenario, {}, (None, np.empty(0))
        steps = np.argsort(~self.scenario.active, kind="stable").tolist()  # where they most likely differ comes first
        try:
            return all(np.allclose(self._met(step), other._met(step), rtol=1e-12, atol=0) for step in steps)
        except OutOfRange:  # the other lacks a change that keeps this one in range
            return False

    def _met(self, step: int) -> Array:
        """[draw, class, to] the rates that a step applies to the ages and states that have animals."""
        yearly = self.yearly
        density = np.full((len(self.rows), yearly.cycle.home.shape[1]), _CROWDED) if yearly.dense else None
        rates = self.matrices(step, density)
        if not yearly.population.has_mothers:
            rates[..., BIRTHS] = self.matrices(step, density, ahead=1)[..., BIRTHS]
        return rates[:, yearly.reached]

    def _pick(self, step: int) -> np.ndarray:
        """[draw] a place in the pool, with probability in proportion to its weight.

        Each fitted year draws an exponential waiting time, which its weight shortens, and the pool's first wins. So
        two pools agree as often as they can.
        """
        uniform = stream(self.seed, YEARS, step).random((len(self.rows), len(self.yearly.years)))
        return (-np.log1p(-uniform[:, self.pool.positions]) / self.pool.weights).argmin(1)

    def _imposed(self, params: dict[str, Array], density: Array | None, year: int | None) -> dict[str, Array]:
        """The quantities that give every fitted year this density, and the effects of `year`."""
        imposed = {}
        if density is not None:
            imposed[DENSITY] = np.repeat(density, self.params[DENSITY].shape[1] // density.shape[1], 1)
        return imposed | (self.effects.imposed(params | imposed, year) if self.effects else {})

    def _years_differ(self) -> bool:
        """Whether fitted years differ in more than random effects, density, and any trend that is carried on."""
        few, cycle = {name: values[:20] for name, values in self.sampled.items()}, self.yearly.cycle
        level = np.full((min(len(self.rows), 20), cycle.home.shape[1]), _CROWDED) if self.yearly.dense else None
        cycle = self._cycle(self.yearly.years, {}, False, self.yearly.last) if self.trend else cycle
        matrices = at_draws(self.fit, cycle, few | self._imposed(few, level, None))
        return bool(np.ptp(matrices[:, :, self.yearly.reached], axis=1).max() > 1e-10)

    def _check_path(self, column: str, values: list[Any]) -> None:
        if column not in self.columns:
            advice = suggest(column, self.columns) if self.columns else "It uses none."
            raise ValueError(f"The population's life cycle uses no yearly covariate {column!r}. {advice}")
        seen = self.fit.study.covariates[column].dropna()
        if not pd.api.types.is_numeric_dtype(seen):
            if unknown := [value for value in values if value not in set(seen)]:
                raise ValueError(f"{column} was never {unknown[0]!r}. {suggest(unknown[0], seen)}")
        elif any(isinstance(value, str) for value in values):
            raise ValueError(f"The path of {column} must hold numbers, not text.")
        elif any(not seen.min() <= value <= seen.max() for value in values):
            problem = (
                f"The path of {column} leaves the range seen in the study, {seen.min():g} to {seen.max():g}, so its "
                "effect is extrapolated."
            )
            self.cautions.append(warning("extrapolation", problem, quantities=[column]))

    def _cycle(self, years: list[int], covariates: dict[str, Any], changing: bool, date: int) -> LifeCycle:
        population, made = self.yearly.population, []
        changes: dict[Rate, Rate] = {rate: TrendAt(rate, date) for rate in trending(self.fit) if self.trend}
        for change in self.scenario.changes if changing else ():
            made.append(Changed(changes.get(change.rate, change.rate), change, population.oldest))
            changes[change.rate] = made[-1]
        cycle = population.life_cycle(self.fit.bound.setup.changing(changes), years, covariates)
        for change in (each.change for each in made if not each.used):
            where = f" where {change.where}" if change.where else ""
            raise ValueError(f"The life cycle never reads {change.rate}{where}, so changing it would do nothing.")
        return cycle

    def _checked(self, cycle: LifeCycle, params: dict[str, Array]) -> Array:
        def checked(values: Values) -> torch.Tensor:
            whole, rates = cycle.table(values), cycle(values)  # the first with the dead
            valid = (whole >= -1e-9).all() & ((whole.sum(-1) - 1).abs() < 1e-9).all() & (rates >= -1e-9).all()
            return torch.where(valid, rates, torch.nan)

        matrices = at_draws(self.fit, checked, params)
        if wrong := int(np.isnan(matrices[:, 0, 0, 0, 0]).sum()):
            names = listing(dict.fromkeys(str(change.rate) for change in self.scenario.changes))
            raise OutOfRange(
                f"In {wrong} of {len(matrices)} draws, changing {names} leaves a probability outside 0 to 1, a rate "
                "under 0, or probabilities that no longer sum to 1. Multiplying `odds` keeps a probability in range."
            )
        return matrices

    def _measured(self, imposed: dict[str, Array], step: int, along: int, ahead: int) -> dict[str, Array]:
        """Quantities in which the picked year has the effects that go with the path's readings; none without any."""
        bound, years, params = self.fit.bound, self.years[self.picks[:, step]] + ahead, self.params | imposed
        drawn: dict[str, Array] = {}
        for name, lag in self.lags:
            column = self.measures[name]
            if (reading := self.scenario.value(column, along - lag)) is None:
                continue
            term = bound.terms[name]
            noise = {term.noise: self._own_noise(term, self.yearly.last + step + ahead - lag)}
            known = self.sampled | {DENSITY: params[DENSITY]} if self.yearly.dense else self.sampled
            given = at_draws(self.fit, partial(term.given_reading, reading=reading), known | drawn | noise)
            labels = pd.Index(bound.quantities[term.latent].labels).get_indexer(years - lag)
            place = np.flatnonzero(labels >= 0), labels[labels >= 0]
            drawn.setdefault(term.latent, params[term.latent].copy())[place] = given[place]
        return drawn

    def _own_noise(self, term: Readings, year: int) -> Array:
        """[draw, fitted year] the part of a measured quantity that no reading explains. It is the baseline's own."""
        fitted = self.params[term.noise]
        new = self.effects.noise_of(term.latent, year) if self.effects else None
        if new is None:
            return fitted
        labels = list(self.fit.bound.quantities[term.latent].labels or ())
        own = fitted[:, labels.index(year)] if year in labels else new
        return own[:, None] * np.ones_like(fitted)
