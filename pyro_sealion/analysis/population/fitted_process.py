"""The years after a fit's last, as its own process would go on: new year effects, and trends held or continued."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_sealion._support.messages import advice
from pyro_sealion._support.wording import listing
from pyro_sealion.analysis.population.yearly_matrices import life_rates
from pyro_sealion.engine.core.setup import Encoded, Setup
from pyro_sealion.engine.core.values import Values
from pyro_sealion.engine.core.variables import unless_own
from pyro_sealion.engine.core.year_effects import YearEffects
from pyro_sealion.engine.rates.base import Rate
from pyro_sealion.engine.rates.formulas.factors import CLOCKS
from pyro_sealion.inference import Fit
from pyro_sealion.inference.delta_method import Array
from pyro_sealion.inference.density.objective import DRAWS_AT_ONCE

YEARS, DEMOGRAPHY, DEATHS, BIRTHS, START, EFFECTS, IMMIGRANTS, COUNTS = 0, *range(2, 9)  # fixed, so that seeds repeat
TRENDS = ("continue", "hold", "resample")


def stream(seed: int, purpose: int, *keys: int) -> np.random.Generator:
    """Each use of random numbers has its own stream, so that no scenario shifts the numbers that another use gets."""
    return np.random.default_rng([seed, purpose, *keys])


def at_draws(fit: Fit, function: Callable[..., Tensor], params: Mapping[str, Array], *others: Array) -> Array:
    """[draw, ...] a function of each draw's values and of its row of `others`. Any quantity may be imposed."""

    def one(known: dict[str, Tensor], *rows: Tensor) -> Tensor:
        return function(Values(fit.bound.quantities, known), *rows)

    with torch.no_grad():
        known = {name: torch.tensor(value) for name, value in params.items()}
        return torch.vmap(one, chunk_size=DRAWS_AT_ONCE)(known, *map(torch.tensor, others)).numpy()


def year_effects(fit: Fit) -> list[YearEffects]:
    """Those on which the population depends."""
    names = {rate.name for rate in life_rates(fit.model)}
    return [effects for effects in fit.bound.setup.year_effects if effects.rate in names]


class NewYearEffects:
    """Each draw's year effects as far as `end`: those that the fit has, and after them new ones.

    A year's new steps are normal, with the correlation between series that the draw's own fitted steps have.
    """

    def __init__(self, fit: Fit, params: Mapping[str, Array], end: int, seed: int) -> None:
        self.fit, self.effects = fit, year_effects(fit)
        if not self.effects:
            return
        self.first = min(int(each.year.min()) for each in self.effects)
        span = max(end, *(int(each.year.max()) for each in self.effects)) + 1 - self.first
        paths, laws = [], []
        for each in self.effects:
            laws.append(at_draws(fit, partial(_law, each), params))
            paths.append(np.full((len(laws[0]), each.series.max() + 1, span), np.nan))
            paths[-1][:, each.series, each.year - self.first] = at_draws(fit, each.read, params)
        self.offsets = np.cumsum([0, *(path.shape[1] for path in paths)])
        self.paths = path = np.concatenate(paths, 1)  # [draw, series, year]
        persistence, sd = np.concatenate(laws, 2).swapaxes(0, 1)
        before = np.pad(path[..., :-1], [(0, 0), (0, 0), (1, 0)], constant_values=np.nan)
        steps = np.nan_to_num(path - np.where(persistence[..., None] == 0, 0, persistence[..., None] * before))
        steps = steps[..., steps.any((0, 1))]
        size = np.linalg.norm(steps, axis=-1)
        # Any normal mixture of the fitted years' steps has their correlation, with no matrix to factor.
        mixing = steps / np.maximum(size, 1e-300)[..., None]
        self.noise = np.full(path.shape, np.nan)  # the new steps, in SDs
        for year in np.flatnonzero(np.isnan(path[0]).any(0)).tolist():
            rng = stream(seed, EFFECTS, year)
            mixed = np.einsum("dsy,dy->ds", mixing, rng.standard_normal((len(path), mixing.shape[-1])))
            self.noise[..., year] = np.where(size > 0, mixed, rng.standard_normal(size.shape))
            new = sd * self.noise[..., year]
            new += persistence * np.nan_to_num(path[..., year - 1]) * (year > 0)
            path[..., year] = np.where(np.isnan(path[..., year]), new, path[..., year])

    def noise_of(self, quantity: str, year: int) -> Array | None:
        """[draw] the standard normal step of a quantity's effect in a new year; None if it has no year effects."""
        for number, each in enumerate(self.effects):
            if each.quantity == quantity:
                return self.noise[:, self.offsets[number], year - self.first]
        return None

    def imposed(self, params: Mapping[str, Array], year: int | None) -> dict[str, Array]:
        """The quantities in which every fitted year has the effects of `year`, or none."""
        quantities = {}
        for number, each in enumerate(self.effects):
            effects = self.paths[:, self.offsets[number] + each.series, max((year or 0) - self.first, 0)]
            effects = effects[: len(next(iter(params.values())))] * (year is not None)
            quantities[each.quantity] = at_draws(self.fit, each.write, params, effects)
        return quantities


def _law(effects: YearEffects, values: Values) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*effects.law(values)))


def trending(fit: Fit, rates: Iterable[Rate] | None = None) -> list[Rate]:
    """The population's rates that read the date as a number."""
    clocks = unless_own(fit.study, CLOCKS)
    chosen = life_rates(fit.model) if rates is None else rates
    return [rate for rate in chosen if clocks & rate.numeric_variables and fit.bound.covers(rate)]


def check_trend(fit: Fit, trend: str | None, carries_on: bool) -> None:
    names = listing(rate.name for rate in trending(fit))
    if trend is None and carries_on and names:
        remedy = advice(
            "Give <trend='continue'>, <trend='hold'> to stay at its last fitted value, or <trend='resample'> for the "
            "values of past years."
        )
        raise ValueError(f"{names} has a trend, and the data cannot say whether it will last. " + remedy)
    if trend in ("continue", "hold"):
        if not names:
            raise ValueError(
                advice("No rate of the population has a trend in year or time, so <trend={!r}> does nothing.", trend)
            )
        for rate in (fit.model.rate(effects.rate) for effects in year_effects(fit) if effects.quantity == effects.rate):
            if trending(fit, list(rate.walk())[1:]):
                raise ValueError(f"{rate} holds a trend that it cannot carry on. Write it all as one formula.")


class TrendAt(Rate):
    """A rate whose trend stands at `year`, while all else about it is that of the year asked for."""

    def __init__(self, rate: Rate, year: int) -> None:
        self.parts, self.kind, self.year = (rate,), rate.kind, year

    def encode(self, frame: pd.DataFrame, setup: Setup) -> Encoded:
        (rate,), elapsed = self.parts, self.year - setup.study.years[0]
        clocks = {"time": float(elapsed), "occasion": elapsed + 1}
        dates = {"year": self.year} | {name: clocks[name] for name in unless_own(setup.study, clocks)}
        return rate.encode_with_trends_at(dates, frame, setup)
