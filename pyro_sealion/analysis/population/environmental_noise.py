"""The transitions of future years: fitted years, resampled and then changed as a scenario says."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch

from pyro_sealion._wording import listing, suggest
from pyro_sealion.analysis.population.scenarios import Changed, Scenario
from pyro_sealion.analysis.population.yearly_matrices import YearlyMatrices, Years, life_rates
from pyro_sealion.engine.core.animal_years import unlagged
from pyro_sealion.engine.core.values import Values
from pyro_sealion.engine.population.life_cycle import LifeCycle
from pyro_sealion.engine.rates.base import Rate
from pyro_sealion.inference.delta_method import Array
from pyro_sealion.inference.results.draws import evaluate

YEARS, INDEX, FATES, DEATHS, BIRTHS, START = range(6)


def stream(seed: int, purpose: int, *keys: int) -> np.random.Generator:
    """Each use of random numbers has its own stream, so that no scenario shifts the numbers that another use gets."""
    return np.random.default_rng([seed, purpose, *keys])


class ResampledYears:
    """Iterating gives each step's [draw, age, from, to] transitions. `rows` are the draws' rows of the sample."""

    def __init__(
        self, yearly: YearlyMatrices, rows: np.ndarray, scenario: Scenario, resample: Years | None, seed: int
    ) -> None:
        self.yearly, self.rows, self.scenario, self.seed, self.fit = yearly, rows, scenario, seed, yearly.sample.fit
        self.pool, self.cautions = yearly.choose(resample if scenario.resample is None else scenario.resample)
        self.years = np.array(yearly.years)[self.pool]
        # Each fitted year draws a ticket and the pool's lowest wins, so two pools agree as often as they can.
        size = (len(rows), len(yearly.years))
        tickets = (stream(seed, YEARS, step).random(size) for step in range(len(scenario.active)))
        self.picks = np.column_stack([each[:, self.pool].argmin(1) for each in tickets])  # [draw, step] into the pool

        rates = life_rates(self.fit.model)
        table = list(self.fit.study.tables.get("covariates", ()))
        variables = sorted({name for rate in rates for name in rate.variables})
        self.plain = {name: (name, 0) if name in table else unlagged(name) for name in variables}  # column and lag
        measured = sorted({(use.column, use.lag) for rate in rates for use in getattr(rate, "measured", ())})
        # In the order of the terms, since what one measures may rest on what an earlier one does.
        self.lags = [(column, lag) for name in self.fit.bound.terms for column, lag in measured if column == name]
        used = {column for column, _ in (*self.plain.values(), *self.lags)}
        self.columns = [name for name in table if name != "year" and name in used]
        for column, path in scenario.covariates.items():
            self._check_path(column, [value for value in path if value is not None])

    def __iter__(self) -> Iterator[Array]:
        scenario, params = self.scenario, {name: v[self.rows] for name, v in self.yearly.sample.params.items()}
        cycles: dict[Any, LifeCycle] = {}
        matrices, made_for = np.empty(0), None
        for step, pick in enumerate(self.picks.T):
            paths = {name: scenario.value(column, step - lag) for name, (column, lag) in self.plain.items()}
            given = {name: value for name, value in paths.items() if value is not None}
            changing, measured = bool(scenario.changes and scenario.active[step]), self._measured(params, step)
            if not (given or changing or measured):
                yield self.yearly.matrices[self.rows, self.pool[pick]]
                continue
            if (key := (changing, *given.items())) not in cycles:
                cycles[key] = self._cycle(given, changing)
            if measured or key != made_for:
                matrices, made_for = self._matrices(cycles[key], measured or params), None if measured else key
            yield matrices[np.arange(len(pick)), pick]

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
            self.cautions.append(
                f"The path of {column} leaves the range seen in the study, {seen.min():g} to {seen.max():g}, so its "
                "effect is extrapolated."
            )

    def _cycle(self, covariates: dict[str, Any], changing: bool) -> LifeCycle:
        population, changes, made = self.yearly.population, dict[Rate, Rate](), []
        for change in self.scenario.changes if changing else ():
            made.append(Changed(changes.get(change.rate, change.rate), change, population.oldest))
            changes[change.rate] = made[-1]
        cycle = population.life_cycle(self.fit.bound.setup.changing(changes), self.years.tolist(), covariates)
        for change in (each.change for each in made if not each.used):
            where = f" where {change.where}" if change.where else ""
            raise ValueError(f"The life cycle never reads {change.rate}{where}, so changing it would do nothing.")
        return cycle

    def _matrices(self, cycle: LifeCycle, params: dict[str, Array]) -> Array:
        def checked(values: Values) -> torch.Tensor:
            whole = cycle.table(values)  # with the dead
            valid = (whole >= -1e-9).all() & ((whole.sum(-1) - 1).abs() < 1e-9).all()
            return torch.where(valid, cycle(values), torch.nan)

        matrices = evaluate(self.fit, checked, params)
        if wrong := int(np.isnan(matrices[:, 0, 0, 0, 0]).sum()):
            names = listing(dict.fromkeys(str(change.rate) for change in self.scenario.changes))
            raise ValueError(
                f"In {wrong} of {len(matrices)} draws, changing {names} leaves a probability outside 0 to 1, or "
                "probabilities that no longer sum to 1. Multiplying its `odds` keeps a probability in range."
            )
        return matrices

    def _measured(self, params: dict[str, Array], step: int) -> dict[str, Array]:
        """Parameters in which the resampled year has effects drawn given this step's readings; none without any."""
        bound, years = self.fit.bound, self.years[self.picks[:, step]]
        # Whatever is derived must follow from the new effects.
        sampled = {name: value for name, value in params.items() if bound.quantities[name].sampled}
        drawn: dict[str, Array] = {}
        for column, lag in self.lags:
            if (reading := self.scenario.value(column, step - lag)) is None:
                continue
            term, rng = bound.terms[column], stream(self.seed, INDEX, max(step - lag, 0), self.columns.index(column))
            noise = {term.noise: rng.standard_normal((len(years), 1)) * np.ones_like(params[term.noise])}
            given = evaluate(self.fit, partial(term.given_reading, reading=reading), sampled | drawn | noise)
            place = np.arange(len(years)), pd.Index(bound.quantities[term.latent].labels).get_indexer(years - lag)
            drawn.setdefault(term.latent, params[term.latent].copy())[place] = given[place]
        return sampled | drawn if drawn else {}
