"""Questions to a bound model: a rate at given values of its variables, and each animal's states."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_sealion._wording import listing, require_choice, suggest
from pyro_sealion.engine.bound import BoundModel
from pyro_sealion.engine.core.animal_years import AnimalYears, unlagged
from pyro_sealion.engine.core.contexts import cross, distinct
from pyro_sealion.engine.core.values import Values
from pyro_sealion.engine.declaration import Declaration
from pyro_sealion.engine.decoding import state_probabilities as state_probabilities
from pyro_sealion.engine.rates.base import Rate
from pyro_sealion.engine.rates.formulas import Formula
from pyro_sealion.engine.rates.formulas.measured import TRUE
from pyro_sealion.study import Study, StudyError
from pyro_sealion.study.parsing import identifier

_MOST_ROWS = 5000


def vital_rates(model: Declaration) -> list[str]:
    """The names of the rates that describe the animals' lives, and not how they are observed."""

    def outermost(rate: Rate) -> list[str]:
        return [rate.name] if rate.name else [name for part in rate.parts for name in outermost(part)]

    names = [name for step in model.life_steps for rate in step.rates for name in outermost(rate)]
    return list(dict.fromkeys(names + [rate.name for rate in model.rates if rate.name in ("growth", "recruitment")]))


def rate_table(bound: BoundModel, name: str, at: Mapping[str, Any]) -> tuple[pd.DataFrame, Callable[[Values], Tensor]]:
    """Rows of a rate's variables, and what computes the rate in each.

    The variables in `at` take every combination of the values given. The others follow from those where they can,
    as a yearly covariate does from the year, and otherwise take the values that occur in the study.
    """
    rate, setup = bound.model.rate(name), bound.setup
    observed, at = setup.frame(rate), {identifier(variable): wanted for variable, wanted in at.items()}
    measured = {use.label for part in rate.walk() if isinstance(part, Formula) for use in part.measured}
    known = rate.variables | measured | {"age", "year", "occasion", "state"}
    given = pd.DataFrame(index=[0])
    for variable, wanted in at.items():
        if variable not in known:
            raise ValueError(f"{name!r} does not depend on {variable!r}. {suggest(variable, known)}")
        given = cross(given, _column(variable, _numbered(setup.study, variable, wanted), observed).to_frame(variable))
    given = _with_implied(given.reset_index(drop=True), rate.variables, setup.study)
    free = sorted(rate.variables - set(given), key=lambda variable: (variable in ("to", "code", "year"), variable))
    others = distinct(observed.dropna(subset=free), free)[1][free].sort_values(free)
    if len(others) > _MOST_ROWS:
        raise ValueError(f"{name!r} takes very many values. Say at which values of {listing(free)} to give it.")

    def encode(rows: pd.DataFrame) -> tuple[pd.DataFrame, Callable[[Values], Tensor]]:
        imposed = {TRUE + label: rows[label] for label in measured & set(at)}
        index, table = setup.encode(rate, rows.assign(**imposed))
        if imposed and "year" in free:  # the year may only have stood for the covariate that is now given
            rest = rows.columns.drop("year")
            number, shorter = distinct(rows, rest)
            if (index[shorter.index][number] == index).all():
                rows, index = shorter[rest], index[shorter.index]
        return rows, lambda values: table(values)[torch.from_numpy(np.array(index))]

    rows = cross(given, others).reset_index(drop=True)
    try:
        return encode(rows)
    except StudyError:
        # Some combinations have no estimate, as for a move from a state to itself: keep those that occur.
        shared = [
            variable for variable in given if variable in observed and observed[variable].isin(given[variable]).any()
        ]
        both = [*shared, *free]
        occur = pd.MultiIndex.from_frame(rows[both]).isin(pd.MultiIndex.from_frame(observed[both])) if free else None
        if occur is None or not occur.reshape(len(given), -1).any(1).all():
            raise
        return encode(rows[occur].reset_index(drop=True))


def _numbered(study: Study, variable: str, wanted: Any) -> Any:
    """Values to predict at, with the number of an occasion in place of its label."""
    listed = wanted if isinstance(wanted, list | tuple | pd.Series) else [wanted]
    numbers = {label: number for number, label in study.own_labels(variable).items()}
    if not numbers or not all(isinstance(label, str) for label in listed):
        return wanted
    for label in listed:
        require_choice(variable, label, numbers)
    return [numbers[label] for label in listed]


def _column(variable: str, wanted: Any, observed: pd.DataFrame) -> pd.Series:
    wanted = wanted.tolist() if isinstance(wanted, Tensor | np.ndarray) else wanted
    column = pd.Series(list(wanted) if pd.api.types.is_list_like(wanted) else [wanted])
    if column.empty or column.isna().any():
        raise ValueError(f"Give {variable} at least one value to predict at, and none that is missing.")
    if variable in observed and isinstance(kind := observed[variable].dtype, pd.CategoricalDtype):
        levels = {str(level): level for level in kind.categories}
        for level in column:
            require_choice(variable, str(level), levels)
        return column.astype(str).map(levels).astype(kind)
    numeric = observed[variable].dtype.kind in "iuf" if variable in observed else variable != "state"
    if numeric and column.dtype.kind not in "biuf":
        raise ValueError(f"{variable} must be given as numbers, not as {column.iloc[0]!r}.")
    return column


def _with_implied(given: pd.DataFrame, needed: frozenset[str], study: Study) -> pd.DataFrame:
    """With the third of age, year and cohort where two are given, and with the covariates of the year."""
    if study.is_yearly:
        for variable, first, sign, second in (
            ("cohort", "year", -1, "age"),
            ("age", "year", -1, "cohort"),
            ("year", "cohort", 1, "age"),
        ):
            if variable in needed and variable not in given and {first, second} <= set(given):
                given = given.assign(**{variable: given[first] + sign * given[second]})
    if "year" not in given and "occasion" in given and "occasion" not in study.own_variables:
        given = given.assign(year=given["occasion"] + study.years[0] - 1)
    if "year" in given:  # what the occasion settles
        cells = AnimalYears.grid(study, year=given["year"], age=[0])
        implied = ({"occasion", "time"} | set(study.tables.get("occasions", ()))) - study.own_variables
        given = given.assign(**{name: cells.values(name) for name in sorted(implied & needed - set(given))})
    yearly = set(study.tables.get("covariates", ()))
    for variable in sorted(needed - set(given)) if "year" in given else ():
        column, lag = (variable, 0) if study.column_named(variable) in yearly else unlagged(variable)
        if (column := study.column_named(column)) in yearly:
            found = (given["year"] - lag).map(study.covariates.set_index("year")[column])
            if found.isna().any():
                year = given["year"][found.isna()].iloc[0] - lag
                raise ValueError(f"covariates has no {column} for {year}. Give {variable}= a value to predict at.")
            given = given.assign(**{variable: found})
    return given
