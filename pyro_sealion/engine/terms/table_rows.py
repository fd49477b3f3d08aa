"""A kind of data's own rows: any rate at each of them, and a term for one of their columns."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_sealion._support.wording import suggest
from pyro_sealion.engine.core.animal_years import AnimalYears, look_up, when_sought
from pyro_sealion.engine.core.contexts import MissingValue, NoValue, distinct
from pyro_sealion.engine.core.setup import Setup
from pyro_sealion.engine.core.term import Term
from pyro_sealion.engine.core.values import Table, Values
from pyro_sealion.engine.core.variables import Variable, readable_columns, resolve
from pyro_sealion.engine.rates.base import RateLike, rate_of
from pyro_sealion.engine.terms.base import Data
from pyro_sealion.study import Study, StudyError
from pyro_sealion.study.parsing import text
from pyro_sealion.study.study import clock_of, schemas

ROW = "row"  # the unit of a table that declares none
_MOST_PANELS = 12


class TableRows:
    """The rows of a kind of data's table in which the column `observed` has a value. Make one in `Data.bind`.

    A rate can read the table's own columns, and those of any table whose key it holds: `covariates` if it has a
    `year`, or a table of sites if it has a `site`.

    Attributes:
        frame: the rows.
        units: the values of the data's `unit`, in the order in which they first come.
        unit: each row's place among the `units`.
    """

    def __init__(self, data: Data, setup: Setup, observed: str) -> None:
        self._setup, self._table, self._observed = setup, data.table_name, observed
        study = setup.study
        whole = study.tables[self._table]
        for column in filter(None, (observed, data.unit)):
            if column not in whole:
                raise StudyError(f"{self._table} needs the column {column!r}. {suggest(column, whole)}")
        self.frame = whole[whole[observed].notna()]
        if self.frame.empty:
            raise StudyError(f"{self._table} has no row with a value of {observed}. Fill it in.")
        if blank := len(whole) - len(self.frame):
            problem = f"{blank} rows of {self._table} have no {observed}, and are left out."
            setup.note("rows_left_out", problem, quantities=[self._table, observed])
        labels = self.frame[data.unit] if data.unit else self.frame.index.to_series()
        if labels.isna().any():
            raise StudyError(f"{self._where(int(labels.isna().argmax()))}: {data.unit} is blank. Fill it in.")
        self.unit, units = pd.factorize(labels)
        self.units = pd.Index(units, name=data.unit or ROW)

    def rate(self, rate: RateLike) -> Table:
        """[row] a rate's value at each row."""
        return self._encode(rate, np.arange(len(self.frame)))

    def rate_by_unit(self, rate: RateLike) -> Table:
        """[unit] a rate's value for each unit. It may read only what is the same in all of a unit's rows."""
        first = np.unique(self.unit, return_index=True)[1]
        for name in sorted(rate_of(rate).variables):
            codes = pd.factorize(self._values(name), use_na_sentinel=False)[0]
            if len(differing := np.flatnonzero(codes != codes[first][self.unit])):
                row, kind = int(differing[0]), self.units.name
                raise StudyError(
                    f"{self._where(row)}: {name} differs between the rows of {kind} {self.units[self.unit[row]]}, but "
                    f"{rate} has one value for each {kind}. Give {name} one value there, or take it out of {rate}."
                )
        return self._encode(rate, first)

    def term(self, distribution: Callable[..., Any], *tables: torch.nn.Module, **constants: Any) -> Term:
        """The term in which the observed column follows `distribution(*tables, **constants)`, each given as a tensor.

        That is anything with `log_prob`, `sample` and `mean`, such as a torch distribution. `sample()` and `mean` have
        a number for each row. `log_prob` has one for each unit, or one for each row if the rows are independent.
        """
        schema = schemas(self._setup.study)[self._table]
        key = [column for column in (*schema.key, *schema.splits) if column in self.frame]
        labels = self.frame[key] if key else pd.DataFrame({self.units.name: self.units[self.unit]})
        law = Table(lambda values, *rates, **known: distribution(*rates, **known), *tables, **constants)
        return _OwnColumn(labels, self._table, self.frame[self._observed], law, self.units, self.unit)

    def _where(self, row: int) -> str:
        return self._setup.study.where(self._table, self.frame.index[row])

    def _values(self, name: str) -> np.ndarray:
        return values_at(self._setup.study, self._table, self.frame, name)

    def _encode(self, rate: RateLike, rows: np.ndarray) -> Table:
        rate, setup = rate_of(rate), self._setup
        if any(part.imputed or (part.own_effects and setup.axes.integrates) for part in rate.walk()):
            raise ValueError(
                f"{rate} is read at the rows of {self._table}, so it cannot use imputed(), or the (1 | id) of marked "
                "animals. Fill in the gaps, or give the effect a column with another name."
            )
        for name in sorted(rate.variables):
            variable = resolve(setup.study, name, self._table)
            if (variable.table, variable.column) == (self._table, self._observed):
                raise ValueError(
                    f"{rate} reads {self._observed}, which it is to explain, so simulations would not follow "
                    "their own draws. To hold those values fixed as a covariate, copy them to another column."
                )
        if setup.surveying:
            own = [part for part in rate.walk() if setup.model.rows_of.get(part) == self._table]
            setup.survey.rows |= dict.fromkeys(own, self.frame.index[rows])
        columns = {name: self._values(name)[rows] for name in sorted(setup.variables(rate))}
        place, frame = distinct(pd.DataFrame(columns, rows), columns)
        try:
            return setup.encode(rate, frame).at(place)
        except MissingValue as gap:
            variable = resolve(setup.study, gap.variable, self._table)
            when = when_sought(setup.study, variable, self.frame["year"].iloc[gap.position]) if variable.lag else ""
            raise NoValue(
                f"{self._where(gap.position)}: {rate} needs {variable.column!r}{when}, which is missing. Fill in the "
                f"value in {variable.table or 'the study'}, or remove the row."
            ) from None


def values_at(study: Study, table: str, rows: pd.DataFrame, name: str) -> np.ndarray:
    """[row] a variable at some rows of a table; NaN where it has no value."""
    variable = resolve(study, name, table)
    if variable.clashes_with:
        tables = " and ".join([str(variable.table), *variable.clashes_with])
        raise StudyError(f"{variable.column!r} is a column of both {tables}. Rename one of them.")
    if variable.built_in and "year" in rows and not variable.by_animal:
        return AnimalYears.grid(study, year=rows["year"], age=[0]).values(name)
    if variable.table is None:
        known = readable_columns(study, table)
        raise StudyError(f"The rows of {table} have no variable {name!r}. {suggest(name, known)}")
    if variable.table == "covariates":
        found = clock_of(study).covariate(variable.column, rows["year"], variable.lag, of_rows=True)
    else:
        found = study.tables[variable.table][variable.column], _matching(study, table, rows, variable)
    codes, levels = look_up(*found)
    return levels[codes]


def _matching(study: Study, table: str, rows: pd.DataFrame, variable: Variable) -> np.ndarray:
    """[row] the row of the variable's table that goes with it, or -1."""
    if variable.table == table and not variable.lag:
        return rows.index.to_numpy()
    source, schema = study.tables[str(variable.table)], schemas(study)[str(variable.table)]
    key = [column for column in (*schema.key, *schema.splits) if column in source]
    if variable.lag and "year" not in key:
        raise StudyError(f"{variable.column} cannot be lagged, since the rows of {variable.table} do not go by year.")
    if lacking := [column for column in key if column not in rows]:
        raise StudyError(f"{table} needs the column {lacking[0]!r}, to read {variable.column} in {variable.table}.")
    wanted = rows[key].assign(year=rows["year"] - variable.lag) if variable.lag else rows[key]
    theirs, ours = (pd.MultiIndex.from_frame(each.map(text)) for each in (source[key], wanted))
    return theirs.get_indexer(ours)


class _OwnColumn(Term):
    adds_up = True
    independent_units: pd.Index
    unit: Tensor  # [row]

    def __init__(
        self, labels: pd.DataFrame, table: str, observed: pd.Series, law: Table, units: pd.Index, unit: np.ndarray
    ) -> None:
        super().__init__(labels, observed)
        self.table, self.column, self.source_rows = table, str(observed.name), observed.index
        self.law, self.independent_units, self.axis_label = law, units, self.column.replace("_", " ").capitalize()
        self.register_buffer("unit", torch.tensor(unit), persistent=False)

    def distribution(self, values: Values) -> Any:
        return self.law(values)

    def each(self, values: Values) -> Tensor:
        log_densities = self.distribution(values).log_prob(self.observed)
        if log_densities.shape == (len(self.independent_units),):
            return log_densities
        if log_densities.shape != self.observed.shape:
            raise ValueError(
                f"The log_prob of {self.table} has the shape {list(log_densities.shape)}. It needs a number for each "
                f"of the {len(self.independent_units)} units, or for each of the {len(self.observed)} rows."
            )
        return log_densities.new_zeros(len(self.independent_units)).index_add(0, self.unit, log_densities)

    def forward(self, values: Values) -> Tensor:
        return self.each(values).sum()

    def by_unit(self, column: str, study: Study) -> pd.Series:
        if column == self.independent_units.name:
            return self.independent_units.to_series()
        rows, unit = study.tables[self.table].loc[self.source_rows], self.unit.cpu().numpy()
        values = pd.Series(values_at(study, self.table, rows, column))
        if values.isna().any() or (values.groupby(unit).nunique() > 1).any():
            unit_name = self.independent_units.name
            raise StudyError(f"{self.table}: {column} must have one value for each {unit_name}, and no blanks.")
        return values.groupby(unit).first().set_axis(self.independent_units)

    def tables_of(self, units: np.ndarray, study: Study) -> dict[str, pd.DataFrame]:
        return {self.table: study.tables[self.table].loc[self.source_rows[units[self.unit.cpu().numpy()]]]}

    def cells(self) -> tuple[pd.DataFrame, tuple[str, ...]]:
        *panels, along = super().cells()[1]
        few = len(self.rows[panels].drop_duplicates()) <= _MOST_PANELS
        return self.rows, (*panels, along) if few else (along,)

    def written(self, drawn: Tensor, tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        table = tables[self.table]
        return {self.table: table.assign(**{self.column: pd.Series(drawn.double().numpy(), self.source_rows)})}
