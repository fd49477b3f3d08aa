"""A yearly covariate that is read with error, and not every year."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_sealion._support.wording import suggest
from pyro_sealion.engine.core.new_levels import NEW_NOISE
from pyro_sealion.engine.core.parameters import Parameter
from pyro_sealion.engine.core.setup import Setup
from pyro_sealion.engine.core.term import Readings
from pyro_sealion.engine.core.values import Derived, Table, Values
from pyro_sealion.engine.core.variables import resolve
from pyro_sealion.engine.rates.formulas.factors import Factor
from pyro_sealion.engine.rates.formulas.structured import Bound, Groups, Piece, Structure, draw_noise, year_positions
from pyro_sealion.study import Study, StudyError
from pyro_sealion.study.parsing import identifier
from pyro_sealion.study.study import clock_of

TRUE = "true "  # prefixes a frame's column of values to use in place of the estimated ones


@dataclass(frozen=True)
class Measured(Structure):
    """A slope on the true value of `column`, less its mean, `lag` years before.

    `error` is the SD of a reading: a number, a column of `covariates`, or None to estimate it.
    """

    column: str
    lag: int = 0
    error: float | str | None = None
    factors = (Factor("year"),)

    def __post_init__(self) -> None:
        if type(self.lag) is not int or abs(self.lag) > 100:
            raise ValueError(f"A lag must be a whole number of years, at most 100; not {self.lag!r}.")
        if not isinstance(self.error, str | None) and not (type(self.error) in (int, float) and 0 <= self.error < 1e99):
            raise ValueError(f"error must be an SD of 0 or more, or the column that holds it; not {self.error!r}.")

    @property
    def label(self) -> str:  # type: ignore[override]
        return self.column + (f"_{'lag' if self.lag > 0 else 'lead'}{abs(self.lag)}" if self.lag else "")

    def parameters(self, stem: str, scaled: bool) -> tuple[Parameter, ...]:
        x, per = self.column, ", over the size of any number that it multiplies" * scaled
        error = [Parameter(f"{x}_error", "HalfNormal(SD of the readings / 2)", kind="positive")]
        return (
            Parameter(f"{stem}_slope", f"Normal(0, 1 / SD of the readings){per}", kind="real", meaning="coefficient"),
            Parameter(f"{x}_mean", "Normal(mean of the readings, 2 × their SD)", kind="real"),
            Parameter(f"{x}_sd", "HalfNormal(2 × SD of the readings)", kind="positive", meaning="sd"),
            *(error if self.error is None else []),
        )

    def bind(self, stem: str, groups: Groups, setup: Setup) -> Bound:
        years, size = setup.once(("measured", self.column), lambda: self._bind_readings(setup))
        slope, mean = (each.name for each in self.parameters(stem, False)[:2])
        true, prior = f"{self.column}_true", f"Normal(0, {1 / (size * groups.size):.4g})"
        setup.draw(Parameter(slope, prior, kind="real", labels=groups.labels, meaning="coefficient"))

        def piece(rows: pd.DataFrame, group: np.ndarray) -> Piece:
            if TRUE + self.label in rows:
                weight = np.column_stack([rows[TRUE + self.label].to_numpy(float), -np.ones(len(rows))])
                return Piece(
                    2 * group[:, None] + np.arange(2),
                    weight,
                    lambda values: torch.stack([values[slope], values[slope] * values[mean]], -1).flatten(),
                )
            place = year_positions(true, "year", years, self._sought(setup.study, rows["year"]))
            return Piece(
                (group * len(years) + place)[:, None],
                np.ones((len(rows), 1)),
                lambda values: (values[slope].reshape(-1, 1) * (values[true] - values[mean])).flatten(),
            )

        def extended(rows: pd.DataFrame, group: np.ndarray, setup: Setup) -> Piece:
            wanted = self._sought(setup.study, rows["year"])
            if TRUE + self.label in rows or not len(new := np.setdiff1d(wanted, years)):
                return piece(rows, group)
            known, more = [*years, *new], self._new_years(new, setup)

            def source(values: Values) -> Tensor:
                return (values[slope].reshape(-1, 1) * torch.cat([values[true] - values[mean], more(values)])).flatten()

            place = group * len(known) + year_positions(true, "year", known, wanted)
            return Piece(place[:, None], np.ones((len(rows), 1)), source)

        return Bound(piece, true, extended)

    def _sought(self, study: Study, years: pd.Series) -> np.ndarray:
        """The years of the readings that some occasions need."""
        return clock_of(study).covariate_year(years.to_numpy(np.int64)) - self.lag

    def _new_years(self, years: np.ndarray, setup: Setup) -> Callable[[Values], Tensor]:
        """[year] true values less their mean, drawn given any readings that the setup's study has for these years."""
        assert setup.new_levels is not None
        x, readings = self.column, _column(setup.study, self.column).reindex(years)
        at, read = setup.new_levels.places(x, years.tolist()), torch.tensor(readings.notna().to_numpy())
        known, observed = np.ones(len(years)), torch.tensor(readings.fillna(0.0).to_numpy())
        if self.error is not None:
            known[read.numpy()] = self._known_error(setup.study, readings.dropna())

        def departures(values: Values) -> Tensor:
            sd, noise = values[f"{x}_sd"], values[NEW_NOISE][at]
            error = values[f"{x}_error"] if self.error is None else torch.tensor(known)
            return torch.where(read, _departure(observed - values[f"{x}_mean"], sd, error, noise), sd * noise)

        return departures

    def _bind_readings(self, setup: Setup) -> tuple[range, float]:
        """The years of the true values, which every rate that uses them shares, and the SD of the readings."""
        x, readings = self.column, _column(setup.study, self.column).dropna()
        if readings.nunique() < 2:
            raise StudyError(f"covariates: measured({x}) needs at least two different readings.")
        if clock_of(setup.study).is_yearly_value(setup.study.covariates, resolve(setup.study, x).column):
            raise StudyError(
                f"covariates: {x} has one value for each calendar year, and measured() would count it as a new reading "
                f"at each occasion. Write {x} or lag({x}, 1), without measured()."
            )
        if x in setup.terms or x in ("histories", *setup.model.term_names):
            raise ValueError(f"The model already uses {x!r} as data, so it cannot also have measured({x}).")
        needed = [*readings.index, *setup.study.years]
        for rate in setup.model.rates:
            for use in rate.measured if setup.covers(rate) else ():
                if resolve(setup.study, use.column).column != resolve(setup.study, x).column:
                    continue
                if use.column != x:
                    raise ValueError(f"measured({x}) and measured({use.column}) read one column. Spell them alike.")
                if use.error != self.error:
                    raise ValueError(f"Every measured({x}) in a model must have the same error.")
                needed += use._sought(setup.study, setup.frame(rate)["year"].agg(["min", "max"])).tolist()
        years, size = range(min(needed), max(needed) + 1), float(readings.std())
        priors = [f"Normal({readings.mean():.10g}, {2 * size:.4g})", *(f"HalfNormal({size * k:.4g})" for k in (2, 0.5))]
        starts = [readings.mean(), 0.8 * size, 0.4 * size]
        for parameter, prior, start in zip(self.parameters("", False)[1:], priors, starts, strict=False):
            setup.draw(replace(parameter, prior=prior, start=start))
        draw_noise(x, years, setup)
        term = setup.terms[x] = _Readings(readings, self._known_error(setup.study, readings), years)
        setup.add(Derived(term.latent, Table(term.true), "real", years, "year"))
        return years, size

    def _known_error(self, study: Study, readings: pd.Series) -> np.ndarray | None:
        if not isinstance(self.error, str):
            return None if self.error is None else np.full(len(readings), float(self.error))
        error = _column(study, self.error)[readings.index]
        if len(bad := error.index[~(error > 0)]):
            raise StudyError(
                f"covariates: {self.error} must be above 0 in {bad[0]}, where {self.column} has a reading."
            )
        return error.to_numpy()


def _column(study: Study, name: str) -> pd.Series:
    table, variable = study.covariates, resolve(study, name)
    column = variable.column
    if variable.lag:
        raise ValueError(f"Give measured() its lag apart, as in measured({identifier(column)}, lag={variable.lag}).")
    if table is None or column not in table:
        hint = "The study has no such table." if table is None else suggest(name, table.columns.drop("year"))
        raise StudyError(f"measured() needs {name!r} as a column of `covariates`, with a row for each year. {hint}")
    if table[column].dtype.kind not in "iuf":
        raise StudyError(f"covariates: measured() needs {name} to hold numbers, and it holds text.")
    return table.set_index("year")[column].astype(float).rename(name)


class _Readings(Readings):
    """Reading ~ Normal(true value, error), and true value ~ Normal(mean, sd)."""

    known: Tensor | None

    def __init__(self, readings: pd.Series, error: np.ndarray | None, years: range) -> None:
        super().__init__(readings, years)
        self.latent, self.noise = f"{self.column}_true", f"{self.column}_noise"
        self.exact = error is not None and not error.any()
        self.register_buffer("known", None if error is None else torch.tensor(error), persistent=False)

    def get(self, values: Values, what: str) -> Tensor:
        return self.known if what == "error" and self.known is not None else values[f"{self.column}_{what}"]

    def marginal(self, values: Values) -> Any:
        spread = (self.get(values, "sd") ** 2 + self.get(values, "error") ** 2).sqrt()
        return dist.Normal(self.get(values, "mean"), spread, validate_args=False)

    def distribution(self, values: Values) -> Any:
        if self.exact:
            return self.marginal(values)
        return dist.Normal(values[self.latent].index_select(0, self.at), self.get(values, "error"), validate_args=False)

    def replicate(self, values: Values) -> Tensor:
        return values[self.latent].index_select(0, self.at) if self.exact else super().replicate(values)

    def true(self, values: Values) -> Tensor:
        """[year] the true values."""
        mean, sd, error, noise = (self.get(values, what) for what in ("mean", "sd", "error", "noise"))
        if values.from_prior:
            return mean + sd * noise
        given = _departure(self.observed - mean, sd, error, noise.index_select(0, self.at))
        return mean + (sd * noise).scatter(0, self.at, given)

    def given_reading(self, values: Values, reading: float) -> Tensor:
        mean, sd, error, noise = (self.get(values, what) for what in ("mean", "sd", "error", "noise"))
        return mean + _departure(reading - mean, sd, error.square().mean().sqrt(), noise)


def _departure(residual: Tensor, sd: Tensor, error: Tensor, noise: Tensor) -> Tensor:
    """A true value less its mean, given a reading less that mean."""
    share = sd / (sd**2 + error**2).sqrt()
    return share**2 * residual + share * error * noise
