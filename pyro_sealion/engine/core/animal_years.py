"""Animal-years, and the variables known for each."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from pyro_sealion._support.messages import advice
from pyro_sealion._support.wording import suggest
from pyro_sealion.engine.core.contexts import MissingValue, NoValue, group
from pyro_sealion.engine.core.states import MIXTURE
from pyro_sealion.engine.core.variables import BUILT_IN, SEEN_LAST, UNLESS_OWN, Variable, resolve
from pyro_sealion.study import Study, StudyError
from pyro_sealion.study.known_tables import BIRTH_TIME
from pyro_sealion.study.parsing import identifier
from pyro_sealion.study.study import clock_of

Coded = tuple[np.ndarray, np.ndarray]  # [cell] codes, and the value that each code stands for
RECORDED = "recorded "  # prefixes the columns of `sightings`, which may share a name with a state variable
_INDICES: WeakKeyDictionary[Study, dict[str, pd.Index]] = WeakKeyDictionary()  # made once, for all chunks


def coded(values: Any) -> Coded:
    """Codes for a column, with NaN for a missing value."""
    codes, levels = pd.factorize(values, use_na_sentinel=False)
    if isinstance(levels.dtype, pd.api.extensions.ExtensionDtype):
        numeric, levels = pd.api.types.is_numeric_dtype(levels.dtype), pd.Series(levels)
        levels = levels.to_numpy(float if numeric else object, na_value=np.nan) if levels.hasnans else levels.tolist()
        return codes, np.asarray(levels, None if numeric else object)
    return codes, np.asarray(levels)


def look_up(column: pd.Series, rows: np.ndarray) -> Coded:
    """Codes for some rows of a column, with NaN for row -1."""
    if len(rows) < len(column):  # so that a chunk of a large study takes time in proportion to itself
        present = rows >= 0
        column, rows = column.iloc[rows[present]], np.where(present, np.cumsum(present) - 1, -1)
    codes, levels = coded(column)
    if (rows >= 0).all():
        return codes[rows], levels
    padded = np.append(levels.astype(float if levels.dtype.kind in "biuf" else object), np.nan)
    merged, levels = coded(padded)
    return merged[np.append(codes, len(padded) - 1)[rows]], levels


def when_sought(study: Study, variable: Variable, year: int) -> str:
    """For a message, such as " for 2003": the year whose value an occasion needs, if that is not its own."""
    sought = year - variable.lag
    if variable.table == "covariates":
        sought = clock_of(study).year_sought(variable.column, year, variable.lag)
    return "" if sought == year else f" for {sought}"


@dataclass(frozen=True, eq=False)
class AnimalYears:
    """Pairs of an animal and a year. `animals` is the study's table, or stands for animals that were never marked."""

    study: Study
    animals: pd.DataFrame
    animal: np.ndarray  # [cell] -> row of animals
    year: np.ndarray  # [cell]
    given: Mapping[str, Coded] = field(default_factory=dict)  # values that override the study's, by name
    traits: Mapping[str, Coded] = field(default_factory=dict)  # and by column, under any spelling and at any lag
    of_rows: bool = False  # whether the years are those of a table of other data, and not animals' occasions

    @classmethod
    def grid(cls, study: Study, **axes: Iterable[Any]) -> "AnimalYears":
        """Animals marked at birth, at every combination of `year`, `age` and any other variables, the last fastest."""
        frame = pd.MultiIndex.from_product([list(axis) for axis in axes.values()], names=list(axes)).to_frame(False)
        born = frame["year"] - frame["age"]
        given = {name: coded(frame[name]) for name in frame} | {"looked": coded(np.ones(len(frame), bool))}
        animals = pd.DataFrame({"cohort": born, "marked": born})
        return cls(study, animals, np.arange(len(frame)), frame["year"].to_numpy(), given)

    def __len__(self) -> int:
        return len(self.year)

    def take(self, rows: np.ndarray) -> "AnimalYears":
        given = {name: (codes[rows], levels) for name, (codes, levels) in self.given.items()}
        traits = {name: (codes[rows], levels) for name, (codes, levels) in self.traits.items()}
        return replace(self, animal=self.animal[rows], year=self.year[rows], given=given, traits=traits)

    def with_values(self, values: Mapping[str, Any]) -> "AnimalYears":
        """These cells with some variables set, each to a scalar or a [cell] array."""
        new = {
            name: coded(value) if np.ndim(value) else (np.zeros(len(self), np.int8), coded(pd.Series([value]))[1])
            for name, value in values.items()
        }
        return replace(self, given={**self.given, **new})

    def with_traits(self, values: Mapping[str, Any]) -> "AnimalYears":
        """`with_values`, for what these animals have in every year, however a formula spells or lags it."""
        cells, variables = self.with_values(values), [resolve(self.study, name) for name in values]
        traits = {variable.column: cells.given[variable.name] for variable in variables if not variable.lag}
        return replace(cells, traits={**self.traits, **traits})

    def with_sightings(self, columns: Iterable[str]) -> "AnimalYears":
        """These cells with `seen`, and with what the study's sightings recorded in `columns`."""
        sightings, rows = self.study.sightings, self.rows("sightings")
        blank = np.zeros(len(self), np.int8), np.array([np.nan])
        recorded = {RECORDED + name: look_up(sightings[name], rows) if name in sightings else blank for name in columns}
        return replace(self, given={**self.given, **recorded}).with_values({"seen": rows >= 0})

    def seen(self) -> np.ndarray:
        """[cell] whether the animal was seen, or marked."""
        return (self.rows("sightings") >= 0) | (self.year == self.animals["marked"].to_numpy()[self.animal])

    def rows(self, table: str) -> np.ndarray:
        """[cell] its row of one of the study's tables by `id` and `year`, or -1."""
        if "id" not in self.animals:
            return np.full(len(self), -1)
        count, indices = len(self.animals), _INDICES.setdefault(self.study, {})
        if table not in indices:
            frame = self.study.tables[table]
            indices[table] = pd.Index(
                frame["year"].to_numpy() * count + pd.Index(self.animals["id"]).get_indexer(frame["id"])
            )
        return indices[table].get_indexer(self.year * count + self.animal)

    def distinct(self, variables: Iterable[str]) -> tuple[np.ndarray, pd.DataFrame]:
        """The frame of distinct values of some variables, and each cell's row in it."""
        columns = {name: self._variable(name) for name in sorted(variables)}
        number, first = group((codes for codes, _ in columns.values()), len(self))
        return number, pd.DataFrame({name: levels[codes[first]] for name, (codes, levels) in columns.items()}, first)

    def values(self, variable: str) -> np.ndarray:
        codes, levels = self._variable(variable)
        return levels[codes]

    def describe(self, position: int, table: str = "sightings") -> str:
        """Where a cell is, for a message: its row of `table` or else of `animals`, the animal and the year."""
        if "id" not in self.animals:
            return (
                f"Animals of the {self.animals['cohort'].iloc[self.animal[position]]} cohort in {self.year[position]}"
            )
        cell = self.take(np.array([position]))
        if table in ("covariates", "occasions"):
            year = clock_of(self.study).covariate_year(cell.year) if table == "covariates" else cell.year
            row = pd.Index(self.study.tables[table]["year"]).get_indexer(year)[0]
        else:
            row = cell.rows(table)[0] if table in ("sightings", "animal_years") else -1
        where = self.study.where(*((table, row) if row >= 0 else ("animals", cell.animal[0])))
        return f"{where}: {self.animals['id'].iloc[cell.animal[0]]} in {self.study.labels(cell.year)[0]}"

    @contextmanager
    def naming_gaps(self) -> Iterator[None]:
        """Turn a `MissingValue` into an error that names the variable, animal and year."""
        try:
            yield
        except MissingValue as gap:
            variable = resolve(self.study, gap.variable)
            name, table = variable.column, variable.table or "the study"
            if name in ("age", "cohort") and "cohort" in self.study.tables.get("animals", ()):
                table = "animals"
            when = when_sought(self.study, variable, self.year[gap.position])
            problem = f"{self.describe(gap.position, table)}: a rate needs {name!r}{when}, which is missing. "
            raise NoValue(problem + self._remedy(variable, table) + ".") from None

    def _remedy(self, variable: Variable, table: str) -> str:
        name, is_marked = variable.column, "id" in self.animals
        fill_in = f"Fill in {'its cohort' if name == 'age' else 'the value'} in {table}"
        if name == "id":
            return advice(
                "Numbers of unmarked animals cannot follow from a rate with (1 | id), as the frail die first. Keep "
                "that to the observations, or use <mixture=2>"
            )
        if variable.table == "animals" and is_marked and self.animals[name].dtype.kind == "f":
            return f"{fill_in}, or write imputed({identifier(name)}) in a formula to integrate out the gaps"
        if table == "covariates" and clock_of(self.study).is_yearly_value(self.study.covariates, name):
            return f"{fill_in}, with a row for each calendar year that is needed"
        if table == "covariates" and variable.lag and clock_of(self.study).is_dated:
            return f"{fill_in}. A lag cannot reach a date before the first occasion: give such values their own column"
        if table == "covariates":
            return f"{fill_in}, or write measured({identifier(name)}) in a formula to estimate the gaps"
        if not is_marked:
            return "The population includes unmarked animals: give it a `typical` value of that variable"
        return fill_in

    def _variable(self, name: str) -> Coded:
        if name in self.given:
            return self.given[name]
        variable = resolve(self.study, name)
        if variable.column in self.traits:
            return self.traits[variable.column]
        if variable.table == "covariates" and not variable.clashes_with and variable.column not in self.animals:
            clock = clock_of(self.study)
            return look_up(*clock.covariate(variable.column, self.year, variable.lag, of_rows=self.of_rows))
        cells = replace(self, year=self.year - variable.lag, given={}) if variable.lag else self
        return coded(cells._built_in(variable.column)) if variable.built_in else cells._column(variable)

    def _column(self, variable: Variable) -> Coded:
        name = variable.column
        if name in self.animals and name not in self.study.tables.get("animals", ()):
            return look_up(self.animals[name], self.animal)
        if variable.clashes_with:
            tables = " and ".join([str(variable.table), *variable.clashes_with])
            raise StudyError(f"{name!r} is a column of both {tables}. Rename one of them.")
        match variable.table:
            case "animals":
                column = self.animals[name] if name in self.animals else pd.Series(np.nan, self.animals.index)
                return look_up(column, self.animal)
            case "animal_years":
                return look_up(self.study.animal_years[name], self.rows("animal_years"))
            case str(source):
                table = self.study.tables[source]
                return look_up(table[name], pd.Index(table["year"]).get_indexer(self.year))
        raise StudyError(self._why_unknown(name))

    def _why_unknown(self, name: str) -> str:
        if name == SEEN_LAST:
            return (
                f"A rate uses {SEEN_LAST}, which an animal has only after its marking. Keep it out "
                "of whatever applies at marking or before, and of the transitions that a population follows."
            )
        if name == "density":
            return (
                "A rate uses density, which is no column of the study. For the population's own numbers, write "
                "density() as a term of a formula."
            )
        if name == MIXTURE:
            return advice(
                "A rate uses mixture, but the model has no hidden classes here. Give it <mixture=2>. If it has them, "
                "keep them out of this rate: the dead have no class, and nor have the rows of other data."
            )
        if name in self.study.tables.get("sightings", ()):
            return advice(
                "A rate uses {!r}, which is known only at sightings and differs between those of one animal. "
                "Give one value for each animal in animals, or for each animal and year in animal_years; if it "
                "differs by a code for unknown, name that with <missing=>.",
                name,
            )
        known = [*BUILT_IN, *UNLESS_OWN, SEEN_LAST, "state", *map(identifier, self.study.own_variables)]
        return f"A rate uses {name!r}, which the study does not have here. {suggest(name, known)}"

    def _built_in(self, name: str) -> np.ndarray:
        if name == "year":
            return self.year
        if name == "caught_before":
            return self.year > self.animals["marked"].to_numpy()[self.animal]
        if name == "occasion":
            return self.year - self.study.years[0] + 1
        if name == "time":
            return clock_of(self.study).elapsed(self.year)
        if name == "interval":
            return self.study.clock(self.year + 1) - self.study.clock(self.year)
        if name in ("effort", "looked"):
            effort = self._effort()
            return effort if name == "effort" else effort != 0
        clock = clock_of(self.study)
        since = "cohort" if name != "time_since_marking" and "cohort" in self.animals else "marked"
        codes, years = look_up(self.animals[since], self.animal)
        if name == "cohort":
            return clock.cohort_year(years)[codes]
        if since == "marked":
            return clock.since(clock.at(years)[codes], self.year)
        timed = BIRTH_TIME in self.animals and "start" in self.study.tables.get("occasions", ())  # else a user's own
        exact = self.animals[BIRTH_TIME].to_numpy(float)[self.animal] if timed else None
        return clock.since(clock.birth(years)[codes], self.year, exact)

    def _effort(self) -> np.ndarray:
        effort, table, own = np.full(len(self), np.nan), self.study.effort, self.study.animal_years
        if table is not None:
            effort = table.set_index("year")["effort"].reindex(self.year).to_numpy(float)
        if own is not None and "effort" in own:
            codes, levels = look_up(own["effort"], self.rows("animal_years"))
            effort = np.where(np.isnan(levels.astype(float))[codes] | (effort == 0), effort, levels[codes])
        return effort
