"""A study's one clock: each occasion's place, time and calendar year, and how old an animal is then.

The tables know an occasion by a whole number, their column `year`. That is its calendar year only in a yearly study.
Whatever needs a time, an age, a lag or a calendar year asks the `Clock`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pyro_sealion.study.schema import PERIODS

_CALENDAR_FROM = 1000  # smaller numbers count occasions
_FEW_DAYS = 3.5 * PERIODS["day"]  # by which months differ in length
_A_SEASON = 0.25  # years, by which yearly surveys may be early or late
_TWO_MONTHS = 2 * PERIODS["month"]


@dataclass(frozen=True, eq=False)
class Clock:
    """When a study's occasions took place. The tables are the study's own, or empty where it has none."""

    years: range
    occasions: pd.DataFrame
    effort: pd.DataFrame
    covariates: pd.DataFrame
    unsurveyed_years: pd.DataFrame
    animals: pd.DataFrame

    @cached_property
    def period(self) -> str:
        """The unit of times and ages."""
        return self.occasions["period"].iloc[0] if "period" in self.occasions else "year"

    @property
    def is_dated(self) -> bool:
        """Whether the occasions have dates."""
        return "start" in self.occasions

    def at(self, years: ArrayLike) -> np.ndarray:
        """The time of these occasions, in periods from any origin. Intervals that the study does not give are 1."""
        years = np.asarray(years)
        if "time" in self.occasions:
            times = self.occasions["time"].to_numpy() / PERIODS[self.period]
            # Before a dated study, where only births and lags lie, a step is a year whatever the period.
            steps_before = np.minimum(years - self.years[0], 0) if self.is_dated else 0
            longer = steps_before * (1 / PERIODS[self.period] - 1)
            return np.round(np.interp(years, self.years, times - self.years) + years + longer, 12)
        if "interval" not in self.effort:
            return years
        excess = np.append(0, (self.effort["interval"].fillna(1) - 1).cumsum())
        return years + excess[np.searchsorted(self.effort["year"].to_numpy(), years)]

    @cached_property
    def intervals(self) -> np.ndarray:
        """[interval] its length, in periods."""
        return np.diff(self.at(self.years))

    def elapsed(self, years: ArrayLike) -> np.ndarray:
        """The time in years from the first occasion to these."""
        return np.round((self.at(years) - self.at(self.years[:1])) * PERIODS[self.period], 9)

    # The calendar

    @cached_property
    def drifts(self) -> bool:
        """Whether the occasions are numbered as years, but their intervals take them a year or more from those."""
        if self.period != "year" or self.is_dated:
            return False
        return bool(np.abs(self.elapsed(self.years) - np.arange(len(self.years))).max() >= 1 - 1e-6)

    @cached_property
    def skips_years(self) -> bool:
        """Whether they drift because some years are left out of a yearly series."""
        whole = np.maximum(np.round(self.intervals), 1)
        return self.drifts and bool(np.abs(self.intervals - whole).max() <= _A_SEASON and whole.max() > 1)

    @cached_property
    def leaves_calendar(self) -> bool:
        """Whether they drift, and the study shows that its user thinks in calendar years and not in their numbers."""
        rows = set(self.covariates.get("year", ()))
        runs_on = max(rows, default=self.years[-1]) > self.years[-1]
        if self.is_counted:
            return self.skips_years and runs_on
        falls_short = bool(rows) and not rows.issuperset(self.years[1:-1])
        return self.skips_years or (self.drifts and (runs_on or falls_short))

    @property
    def is_counted(self) -> bool:
        """Whether the occasions are numbered from 1 or so, and not from a calendar year."""
        return self.years[0] < _CALENDAR_FROM

    @cached_property
    def _calendar(self) -> np.ndarray:
        """[occasion] its calendar year; or its number, where the study says nothing of the calendar."""
        if self.is_dated:
            return self.occasions["calendar_year"].to_numpy(np.int64)
        if not self.leaves_calendar:
            return np.array(self.years)
        elapsed = self.elapsed(self.years)
        nearest = np.floor(elapsed + 0.5)
        one_a_year = (np.diff(nearest) > 0).all()
        return self.years[0] + (nearest if one_a_year else np.floor(elapsed + 1e-6)).astype(np.int64)

    def calendar_year(self, years: ArrayLike) -> np.ndarray:
        """The calendar year of these occasions. Outside the study, a step is a year."""
        years = np.asarray(years)
        within = np.clip(years, self.years[0], self.years[-1])
        return self._calendar[(within - self.years[0]).astype(np.int64)] + (years - within)

    @property
    def shares_years(self) -> bool:
        """Whether the study spans several calendar years, and some of those hold more than one occasion."""
        return 1 < len(set(self._calendar)) < len(self._calendar)

    @property
    def counts_years(self) -> bool:
        """Whether each occasion is about a year after the last, so that a step in `year` is one."""
        return bool((np.abs(np.diff(self.elapsed(self.years)) - 1) < 0.5).all())

    # Joins and lags

    @cached_property
    def covariates_by_calendar(self) -> bool:
        """Whether the `year` of `covariates` is a calendar year that differs from the occasion's number.

        A table that has a row for each number, and none for a later occasion's year, was written for the numbers.
        """
        if not self.leaves_calendar or self.covariates.empty:
            return False
        rows = set(self.covariates["year"])
        runs_on = min(max(rows), self._calendar[-1]) > self.years[-1]
        return bool(runs_on) or not rows.issuperset(self.years[1:-1])

    def is_yearly_value(self, table: pd.DataFrame, column: str) -> bool:
        """Whether a column by occasion has one value for each calendar year, where those hold several occasions."""
        if not (self.is_dated and self.shares_years):
            return False
        rows = table.dropna(subset=[column])
        animal = [rows["id"]] if "id" in rows else []
        by_year = rows.groupby([self.calendar_year(rows["year"]), *animal])[column]
        return bool(by_year.size().max() > 1 and by_year.nunique().max() == 1)

    def covariate_year(self, years: ArrayLike) -> np.ndarray:
        """The `year` under which `covariates` holds the values of these occasions."""
        return self.calendar_year(years) if self.covariates_by_calendar else np.asarray(years)

    def goes_by_calendar(self, column: str) -> bool:
        """Whether a column of `covariates` holds a value for each calendar year of dated occasions."""
        return column in self.unsurveyed_years or self.is_yearly_value(self.covariates, column)

    def covariate(
        self, column: str, years: ArrayLike, lag: int = 0, *, of_rows: bool = False
    ) -> tuple[pd.Series, np.ndarray]:
        """A covariate's values, and the place among them of its value `lag` before each of these occasions, or -1.

        A lag counts calendar years for a covariate that goes by them, and otherwise occasions. `of_rows` says that
        the years are those of another table of data, which a user numbers as they do the covariates.
        """
        table, others = self.covariates, self.unsurveyed_years
        if not (lag and self.goes_by_calendar(column)):
            wanted = np.asarray(years) if of_rows else self.covariate_year(years)
            return table[column], pd.Index(table["year"]).get_indexer(wanted - lag)
        values = table[column].set_axis(self.calendar_year(table["year"]))
        if column in others:
            values = pd.concat([values, others[column].set_axis(others["unsurveyed_year"].to_numpy())])
        values = values.dropna().groupby(level=0).first()
        return values, values.index.get_indexer(self.calendar_year(years) - lag)

    def year_sought(self, column: str, year: int, lag: int) -> int:
        """The year that `covariate` looks for, for a message."""
        return int((self.calendar_year(year) if self.goes_by_calendar(column) else self.covariate_year(year)) - lag)

    # Animals

    @cached_property
    def cohorts_by_calendar(self) -> bool:
        """Whether the `cohort` of `animals` is a calendar year that differs from the occasion's number.

        It is the number if it equals that of the marking: for all animals, or for some both before and after a skip.
        """
        if not (self.leaves_calendar and self.skips_years) or "cohort" not in self.animals:
            return False
        marked = self.animals["marked"].to_numpy()
        newborn = (self.animals["cohort"] == marked).fillna(False).to_numpy(bool)
        parted = self.calendar_year(marked) != marked
        if newborn.sum() == self.animals["cohort"].count():
            return False
        return not (newborn[parted].any() and newborn[~parted].any())

    def cohort_year(self, cohorts: np.ndarray) -> np.ndarray:
        """Some animals' cohorts, as calendar years if skipped years have put the occasions' numbers behind those."""
        if not (self.leaves_calendar and self.skips_years) or self.cohorts_by_calendar:
            return cohorts
        known = ~pd.isna(cohorts)
        years = cohorts.copy()
        years[known] = self.calendar_year(cohorts[known])
        return years

    def birth(self, cohorts: np.ndarray) -> np.ndarray:
        """The time at which animals of these cohorts were born."""
        if not self.cohorts_by_calendar:
            return self.at(cohorts)
        first = pd.Series(self.at(self.years)).groupby(self._calendar).first()
        times = first.reindex(cohorts).to_numpy(float)  # a birth is at its year's first occasion, if it has one
        return np.where(np.isnan(times), self.at(self.years[0]) + cohorts - self.years[0], times)

    def since(self, start: np.ndarray, years: np.ndarray, exact: np.ndarray | None = None) -> np.ndarray:
        """The time in periods from each `start` to an occasion. `exact` replaces it with a `BIRTH_TIME`, unless NaN.

        Dates drift, and months differ in length. So the occasion nearest to an anniversary counts as that: a survey a
        few days early must still find a yearling one year old.
        """
        is_exact = np.zeros(len(years), bool)
        if exact is not None and self.is_dated:
            is_exact = ~np.isnan(exact)
            first = self.at(self.years[0]) - self.occasions["time"].iloc[0] / PERIODS[self.period]
            start = np.where(is_exact, np.minimum(first + exact / PERIODS[self.period], self.at(years)), start)
        ages = np.round(self.at(years) - start, 9)  # so that sums of fractional intervals land on the edges of classes
        if not self.is_dated:
            return ages
        now = self.at(years)
        before, after = now - self.at(years - 1), self.at(years + 1) - now
        snapped = ages
        for unit, slack in self._anniversaries():
            count = unit / PERIODS[self.period]
            whole = np.round(ages / count) * count
            allowed = np.where(is_exact & (unit < 1), min(slack, _FEW_DAYS, unit / 8), slack) / PERIODS[self.period]
            to_neighbour = np.where(ages < whole, after, before)
            snapped = np.where(np.abs(ages - whole) < np.minimum(to_neighbour / 2, allowed), whole, snapped)
        return snapped

    def _anniversaries(self) -> list[tuple[float, float]]:
        """The units to whose whole numbers an age may be moved, and how far at most; in years, the shortest first."""
        unit = PERIODS[self.period]
        if self.period == "year":
            return [(PERIODS["month"], _FEW_DAYS), (unit, _TWO_MONTHS)]
        return [] if self.period == "interval" else [(unit, unit / 2)]
