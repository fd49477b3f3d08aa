"""The years and the animals over which a prediction is averaged."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from pyro_sealion._support.wording import listing
from pyro_sealion.engine.bound import BoundModel
from pyro_sealion.engine.core.animal_years import AnimalYears
from pyro_sealion.engine.core.contexts import cross, distinct
from pyro_sealion.engine.core.variables import resolve, unless_own
from pyro_sealion.engine.rates.base import Rate
from pyro_sealion.engine.terms.table_rows import values_at
from pyro_sealion.study import Study

WEIGHT = "(weight)"
CLOCKS = frozenset({"year", "occasion", "time"})
_FEWEST_KINDS = 200


def home(bound: BoundModel, rate: Rate, name: str) -> str | None:
    """The rows that a variable of a rate describes: the "occasions", the "animals", the "animal_years", or those of the
    table at which the rate is read. None for age, state and such."""
    rows_of = bound.model.rows_of.get(rate)
    variable = resolve(bound.prepared, name, rows_of)
    if name == "id" and rows_of is None:
        return "animals"
    if variable.column == "year" or (variable.by_occasion and not variable.by_animal):
        return None if variable.column == "looked" else "occasions"
    if rows_of is not None:
        return variable.table and rows_of
    if variable.column in ("age", "state"):
        return None
    return {"cohort": "animals", "effort": "animal_years"}.get(variable.column, variable.table)


def covariates_left(bound: BoundModel, rate: Rate, given: Collection[str]) -> set[str]:
    """What `average=True` stands for. Variables that follow from those `given`, and an animal's own effects, stay."""
    study = bound.prepared
    homes = {name: table for name in rate.variables - set(given) - {"id"} if (table := home(bound, rate, name))}
    if "id" in rate.variables and not bound.setup.axes.integrates and "id" not in given:
        homes["id"] = bound.model.rows_of.get(rate, "animals")
    if dated := bool(unless_own(study, CLOCKS.intersection(given))):
        homes = {name: table for name, table in homes.items() if table != "occasions"}
    return set(homes) - ({"cohort"} if dated or "year" in rate.variables else set())


def pool(bound: BoundModel, rate: Rate, averaged: set[str], given: Collection[str], most: int) -> pd.DataFrame:
    """Up to about `most` rows of the `averaged` variables, with a `WEIGHT`. An occasion or an animal counts once."""
    study = bound.prepared
    homes = {name: home(bound, rate, name) for name in sorted(averaged | rate.variables)}
    for name in (name for name in sorted(averaged) if homes[name] is None):
        raise ValueError(f"Only years and covariates can be averaged over, and not {name}. Give it some values.")
    if any(homes[name] == "occasions" for name in CLOCKS & averaged):  # with all that goes with the year
        averaged = averaged | {name for name in homes if homes[name] == "occasions" and name not in given}
    rows = pd.DataFrame({WEIGHT: [1.0]})
    own_table = bound.model.rows_of.get(rate)
    for table in ("occasions", own_table) if own_table else ("occasions", "animal_years", "animals"):
        if names := sorted(name for name in averaged if homes[name] == table):
            if table == "occasions":
                each = _occasions(bound, rate, names)
            else:
                each = _own_rows(bound, rate, names) if own_table else _animals(study, table, names)
            if each.empty:
                raise ValueError(f"The study has no values of {names[0]} to average over.")
            each = each if table == "occasions" else _thinned(each, max(most // len(rows), _FEWEST_KINDS))
            place, kinds = distinct(each, names)
            weights = np.outer(rows[WEIGHT], np.bincount(place)).ravel()
            rows = cross(rows, kinds).assign(**{WEIGHT: weights})
    return rows.reset_index(drop=True)


def _occasions(bound: BoundModel, rate: Rate, names: list[str]) -> pd.DataFrame:
    """A row for each occasion at which the rate applies."""
    study, observed = bound.prepared, bound.setup.frame(rate)
    if (clocks := CLOCKS & set(observed)) and set(names) <= set(observed):
        return distinct(observed, {*names, *clocks})[1][names].dropna()
    own_table = bound.model.rows_of.get(rate)
    if own_table and "year" in study.tables[own_table]:
        return _own_rows(bound, rate, sorted({"year", *names})).drop_duplicates("year")[names]
    every_occasion = bound.model.conditioning.explains_first_capture or rate in bound.model.rows_of
    years = [year for year in study.years[0 if every_occasion else 1 :] if year not in study.years_without_effort]
    if any(rate in each.walk() for step in bound.model.transition for each in step.rates):
        years = list(study.years[:-1])
    cells = AnimalYears.grid(study, year=years, age=[0])
    return pd.DataFrame({name: cells.values(name) for name in names}).dropna()


def _animals(study: Study, table: str, names: list[str]) -> pd.DataFrame:
    rows = study.tables[table]
    place = pd.Index(study.animals["id"]).get_indexer(rows["id"])
    cells = AnimalYears(study, study.animals, place, rows["marked" if table == "animals" else "year"].to_numpy())
    return pd.DataFrame({name: cells.values(name) for name in names}).dropna()


def _own_rows(bound: BoundModel, rate: Rate, names: list[str]) -> pd.DataFrame:
    """A row for each at which a kind of data reads the rate: each of its table's, or the first of each unit's."""
    study, table = bound.prepared, bound.model.rows_of[rate]
    readers = [term.table_name for term in bound.model.terms if any(rate in each.walk() for each in term.rates)]
    if len(set(readers)) > 1:
        raise ValueError(f"{rate} is read at the rows of {listing(readers)}. Give the values at which to predict it.")
    rows = study.tables[table].loc[bound.setup.survey.rows[rate]]
    return pd.DataFrame({name: values_at(study, table, rows, name) for name in names}).dropna()


def _thinned(rows: pd.DataFrame, most: int) -> pd.DataFrame:
    """If there are over `most` kinds, so many rows at even steps through their order."""
    if len(rows.drop_duplicates()) <= most:
        return rows
    ordered = rows.sort_values(rows.nunique().sort_values().index.tolist())
    return ordered.iloc[((np.arange(most) + 0.5) * len(rows) / most).astype(int)]
