"""What a user must be told where `year`, `cohort` or a lag may not mean what it seems to."""

from collections.abc import Iterator

import numpy as np

from pyro_sealion._support.diagnostics import Diagnostic, note, warning
from pyro_sealion._support.wording import abridged
from pyro_sealion.engine.core.setup import Setup
from pyro_sealion.engine.core.variables import Variable
from pyro_sealion.engine.rates.base import Rate
from pyro_sealion.study import Study
from pyro_sealion.study.clock import Clock
from pyro_sealion.study.study import clock_of

_KEEP_YEARS = "Or give each occasion its own year, with effort 0 in the years that were skipped."


def time_remarks(rates: tuple[Rate, ...], setup: Setup) -> list[Diagnostic]:
    """Notes and warnings on how some rates read time. A yearly study has none."""
    study, clock = setup.study, clock_of(setup.study)
    if study.is_yearly and not clock.is_dated:
        return []
    found: list[Diagnostic] = []
    for rate in rates:
        if not (rate.name and setup.covers(rate)):
            continue
        for variable in setup.resolved_for(rate).values():
            if clock.leaves_calendar:
                found += _after_skipped_years(variable, bool(rate.measured), clock)
            elif clock.drifts and not clock.is_counted and _goes_by_year(variable):
                problem = "The intervals are not years, so `year` and `cohort` in the tables number the occasions."
                found.append(note("year_is_a_number", problem, quantities=["year"]))
            if clock.is_dated and not clock.counts_years:
                found += _in_dated_occasions(variable, rate)
            if variable.lag and variable.by_occasion:
                found += _of_lag(variable, study)
        if any(use.lag for use in rate.measured) and not clock.covariates_by_calendar:
            found.append(_counts_occasions(f"The lag of measured() in {rate.name}", rate.name, clock))
    return list(dict.fromkeys(found))


def _goes_by_year(variable: Variable) -> bool:
    return variable.table in ("covariates", "animal_years") or variable.column in ("year", "cohort")


def _after_skipped_years(variable: Variable, is_measured: bool, clock: Clock) -> Iterator[Diagnostic]:
    """Where intervals have taken the occasions away from the years by which they are numbered."""
    parted = (
        f"The occasions are numbered {clock.years[0]} to {clock.years[-1]}, but by their intervals they fall in the "
        f"years {abridged(clock.calendar_year(clock.years))}."
    )
    if variable.table == "covariates" or is_measured:
        if clock.covariates_by_calendar:
            say = warning if clock.is_counted else note
            remedy = "If its rows are occasions, remove those after the last." if clock.is_counted else ""
            yield say("calendar_years", f"{parted} Covariates are read by those years.", remedy, ["covariates"])
        else:
            problem = f"{parted} The rows of covariates match the numbers, and are read by those."
            remedy = (
                f"If they are calendar years, make them end in {clock.calendar_year(clock.years[-1])}. {_KEEP_YEARS}"
            )
            yield warning("year_is_a_number", problem, remedy, ["covariates"])
    elif variable.table == "animal_years":
        problem = f"{parted} The rows of animal_years are read by the numbers."
        yield warning("year_is_a_number", problem, f"Check that they were written so. {_KEEP_YEARS}", ["animal_years"])
    elif variable.built_in and variable.column == "year":
        problem = f"{parted} `year` in a rate, and in its labels, is the number."
        remedy = f"For a trend or a condition use `time`, and for a value each use C(occasion). {_KEEP_YEARS}"
        yield warning("year_is_a_number", problem, remedy, ["year"])
    elif variable.built_in and variable.column in ("age", "cohort") and "cohort" in clock.animals:
        if clock.cohorts_by_calendar:
            yield note("calendar_years", f"{parted} Cohorts are read as calendar years.", quantities=["cohort"])
        elif (clock.animals["cohort"] < clock.animals["marked"]).any():
            problem = f"{parted} Cohorts are read as the numbers."
            yield warning("year_is_a_number", problem, f"Check that they were written so. {_KEEP_YEARS}", ["cohort"])


def _in_dated_occasions(variable: Variable, rate: Rate) -> Iterator[Diagnostic]:
    """Where dated occasions are not a year apart."""
    name = variable.column
    if not (variable.built_in and name in ("year", "cohort")):
        return
    problem = f"`{name}` in {rate.name} is the number of an occasion in this study, and not a calendar year."
    remedy = "For calendar years write calendar_year. For occasions write occasion, or time for a trend."
    if name == "cohort":
        remedy = "For years of birth, give animals a column of those under another name."
    # A class for each value shows its occasion in its label. A slope or an SD does not.
    is_hidden = variable.name in rate.numeric_variables | rate.grouped_by
    yield (warning if is_hidden else note)("year_is_a_number", problem, remedy, [name])


def _of_lag(variable: Variable, study: Study) -> Iterator[Diagnostic]:
    clock, subject = clock_of(study), f"lag({variable.column}, {variable.lag})"
    table = study.tables.get(variable.table or "")
    is_yearly = table is not None and clock.is_yearly_value(table, variable.column)
    if variable.table == "covariates" and (clock.goes_by_calendar(variable.column) or clock.covariates_by_calendar):
        problem = f"{variable.column} goes by calendar year, so {subject} counts those years."
        yield note("lag_meaning", problem, quantities=[variable.name])
    elif is_yearly:
        problem = f"{subject} counts occasions, though {variable.column} has one value for each calendar year."
        yield warning("lag_meaning", problem, "For an earlier year's value, give it a column.", [variable.name])
    else:
        yield _counts_occasions(subject, variable.name, clock)


def _counts_occasions(subject: str, name: str, clock: Clock) -> Diagnostic:
    """A lag in occasions is a fixed time only if they are evenly spaced."""
    intervals = clock.intervals
    if len(intervals) and np.abs(intervals / np.median(intervals) - 1).max() >= 0.5:
        apart = f"{intervals.min():.3g} to {intervals.max():.3g} {clock.period}s apart"
        problem = f"{subject} counts occasions, which are {apart}."
        return warning("lag_meaning", problem, "For the value a fixed time before, give it a column.", [name])
    return note("lag_meaning", f"{subject} counts occasions.", quantities=[name])
