"""Yearly departures of first-year survival, and an index of the young's condition that measures them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_sealion._support.messages import advice
from pyro_sealion._support.wording import listing
from pyro_sealion.engine.core.animal_years import AnimalYears
from pyro_sealion.engine.core.contexts import NoValue, require
from pyro_sealion.engine.core.new_levels import NEW_NOISE
from pyro_sealion.engine.core.parameters import Parameter
from pyro_sealion.engine.core.setup import Encoded, Setup
from pyro_sealion.engine.core.term import Readings
from pyro_sealion.engine.core.values import Derived, Table, Values
from pyro_sealion.engine.core.year_effects import YearEffects
from pyro_sealion.engine.population.unmarked import SINCE
from pyro_sealion.engine.rates.base import Rate, interior
from pyro_sealion.engine.rates.formulas.measured import Measured
from pyro_sealion.study import Study, StudyError

_EDGE = 1e-15  # keeps the logit of a survival of 0 or 1 finite
_TAU = Parameter("tau", start=0.5)
_ETA = Parameter("eta", "Normal(0, 1)", kind="real")
_BETA = Parameter("beta", "Normal(0, 1)", kind="real", start=0.5)
_NOISE = Parameter(
    "pup_survival_noise", "Normal(0, 1)", kind="real", dim="year", role="random", listed=False, meaning="effect"
)


class PupSurvival(Rate):
    """logit `pup_survival`[year] = logit `mean` at age 0 + e[year].

    Without an `index`, e ~ N(0, sigma²). With one, e ~ N(0, tau sigma²), and the column of `covariates` that it
    names, less its mean and divided by its variance, is N(eta + beta e, (1 - tau) sigma²).
    """

    name = "pup_survival"

    def __init__(self, mean: Rate, sigma: float, index: str | None = None) -> None:
        if not 0 < sigma < np.inf:
            raise ValueError(f"sigma must be above 0, not {sigma}.")
        if others := mean.variables - {"age", "time_since_marking", "state", "year", "cohort"}:
            problem = f"A yearly pup survival needs one mean a year, but survival also uses {listing(sorted(others))}. "
            remedy = advice("Use <variant='base'>, and put the year effect or measured(pup_mass) in the formula.")
            raise ValueError(problem + remedy)
        self.parts, self.sigma, self.index, self.reads = (mean,), sigma, index, frozenset({"year"})
        self.parameters = (_TAU, _ETA, _BETA) if index else ()
        self.measured = (Measured(index),) if index else ()

    def encode(self, frame: pd.DataFrame, setup: Setup) -> Encoded:
        require(frame, self.reads)
        wanted = frame["year"].to_numpy(np.int64)
        if setup.surveying:
            years = self._years(setup.study, wanted)
            self._mean(years, setup)
        else:
            years = setup.once(self, lambda: self._build(setup))
        if (outside := sorted(set(wanted) - set(years))) and setup.new_levels:
            place = pd.Index([*years, *outside]).get_indexer(wanted)
            return Encoded(place, interior(self._with_new_years(outside, setup)))
        if outside:
            raise NoValue(f"pup_survival is estimated for {years[0]} to {years[-1]}, not for {listing(outside)}.")
        return Encoded(wanted - years[0], interior(Table(lambda values: values["pup_survival"])))

    def definition(self) -> str:
        linked = f", measured by {self.index}" if self.index else ""
        return f"{self.parts[0]} at age 0, with a yearly effect on the logit scale (sigma = {self.sigma:g}){linked}"

    def _readings(self, study: Study) -> pd.Series:
        if study.covariates is None or self.index not in study.covariates:
            return pd.Series([], pd.Index([], np.int64), float)
        return study.covariates.set_index("year")[self.index].dropna()

    def _years(self, study: Study, wanted: Any) -> range:
        known = [*wanted, *study.years, *self._readings(study).index]
        return range(min(known), max(known) + 1)

    def _with_new_years(self, new: list[int], setup: Setup) -> Table:
        """[year] the fitted years and then some others, whose effects are drawn given any readings of the index."""
        assert setup.new_levels is not None
        term, readings = setup.made((self, _Index)), self._readings(setup.study).reindex(new)

        def yearly(values: Values, mean: Tensor, at: Tensor, read: Tensor, reading: Tensor) -> Tensor:
            effect = self.sigma * values[NEW_NOISE][at] * (values["tau"].sqrt() if self.index else 1.0)
            if term is not None:
                effect = torch.where(read, term._given((reading - term.centre) / term.scale, effect, values), effect)
            return torch.cat([values[self.name], (mean + effect).sigmoid()])

        at = setup.new_levels.places(self.name, map(int, new))
        return Table(yearly, self._mean(new, setup), at=at, read=readings.notna(), reading=readings.fillna(0.0))

    def _mean(self, years: Sequence[int], setup: Setup) -> Table:
        """[year] the logit of the mean."""
        mean, levels = self.parts[0], setup.model.state_space.levels("state")
        # A mean that changes by year has no value for years whose young were never followed, so it takes the nearest.
        followed = np.clip(years, years[0], max(years[0], setup.study.years[-1] - 1))
        frame = AnimalYears.grid(setup.study, year=followed, age=[0])
        place, rows = frame.distinct(mean.variables - {"state"})
        means = setup.encode(mean, rows.assign(state=pd.Categorical([levels[0]] * len(rows), levels)))
        return Table(lambda values, mean: mean.logit(_EDGE), means.at(place))

    def _build(self, setup: Setup) -> range:
        years, readings = self._years(setup.study, setup.frame(self)["year"]), self._readings(setup.study)
        mean, term = self._mean(years, setup), None
        if SINCE in self.parts[0].variables:
            setup.warn(
                "marking_effect",
                f"pup_survival is that of marked pups, so the effect of {SINCE} falls on the unmarked pups too.",
                advice("Use <variant='base'>, with any year effect in the formula."),
                ["pup_survival", SINCE],
            )
        if self.index:
            setup.draw(_TAU)
            if self.index in setup.terms:
                raise ValueError(f"{self.index} already measures pup survival, so drop measured({self.index}).")
            if len(readings):
                setup.draw(_ETA)
                setup.draw(_BETA)
                term = setup.terms[self.index] = _Index(readings, years, mean, self.sigma)
            else:
                problem = f"covariates has no {self.index}, so pup survival varies by year without its help."
                setup.note("missing_covariate", problem, quantities=[self.index])
        setup.draw(replace(_NOISE, labels=years))
        setup.once((self, _Index), lambda: term)

        def yearly(values: Values, mean: Tensor) -> Tensor:
            noise = values[_NOISE.name]
            effect = self.sigma * (values["tau"].sqrt() * noise if self.index else noise)
            return (
                mean + (effect if term is None or values.from_prior else term.conditioned(effect, values))
            ).sigmoid()

        setup.add(Derived("pup_survival", Table(yearly, mean), "probability", years, "year", meaning="rate"))

        def law(values: Values) -> tuple[Tensor, Tensor]:
            sd = self.sigma * (values["tau"].sqrt()[None] if self.index else values[_NOISE.name].new_ones(1))
            return 0 * sd, sd

        effects = YearEffects(
            self.name,
            self.name,
            np.array(years),
            np.zeros(len(years), int),
            law,
            lambda values: values[self.name].logit(_EDGE) - mean(values),
            lambda values, effects: (mean(values) + effects).sigmoid(),
        )
        setup.year_effects.append(effects)
        return years


class _Index(Readings):
    """`observed` is the readings, less their mean and over their variance."""

    latent, noise = PupSurvival.name, _NOISE.name

    def __init__(self, readings: pd.Series, years: range, mean: Table, sigma: float) -> None:
        if readings.dtype.kind not in "iuf" or readings.nunique() < 2:
            raise StudyError(f"covariates: {readings.name} needs at least two different numbers, and no text.")
        super().__init__((readings - readings.mean()) / readings.var(), years)
        self.centre, self.scale, self.mean, self.sigma = readings.mean(), readings.var(), mean, sigma

    def distribution(self, values: Values) -> Any:
        effect = (values["pup_survival"].logit(_EDGE) - self.mean(values)).index_select(0, self.at)
        spread = self.sigma * (1 - values["tau"]).sqrt()
        return dist.Normal(values["eta"] + values["beta"] * effect, spread, validate_args=False)

    def marginal(self, values: Values) -> Any:
        return dist.Normal(values["eta"], self.sigma * self._variance(values).sqrt(), validate_args=False)

    def as_recorded(self, numbers: np.ndarray) -> np.ndarray:
        return self.centre + self.scale * numbers

    def conditioned(self, effect: Tensor, values: Values) -> Tensor:
        """[year] effects drawn from their prior -> effects drawn given the index."""
        return effect.scatter(0, self.at, self._given(self.observed, effect.index_select(0, self.at), values))

    def given_reading(self, values: Values, reading: float) -> Tensor:
        effect = self.sigma * values["tau"].sqrt() * values[self.noise]
        return (self.mean(values) + self._given((reading - self.centre) / self.scale, effect, values)).sigmoid()

    def written(self, drawn: Tensor, tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        # Standardising these readings gives back the draws, less their mean.
        return super().written(self.centre + (drawn - drawn.mean()) / drawn.var(), tables)

    def _given(self, index: Tensor | float, effect: Tensor, values: Values) -> Tensor:
        tau, variance = values["tau"], self._variance(values)
        return values["beta"] * tau * (index - values["eta"]) / variance + ((1 - tau) / variance).sqrt() * effect

    @staticmethod
    def _variance(values: Values) -> Tensor:
        return values["beta"] ** 2 * values["tau"] + 1 - values["tau"]
