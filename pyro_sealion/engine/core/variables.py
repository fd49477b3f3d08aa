"""What each name in a formula or a condition stands for in a study.

A formula may spell a column in several ways, or lag it. This is the only place that reads the spelling: everything
else asks a `Variable` for its table, column and lag.
"""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

from pyro_sealion._support.diagnostics import Diagnostic, warning
from pyro_sealion._support.messages import advice
from pyro_sealion.study import Study
from pyro_sealion.study.known_tables import STANDARD
from pyro_sealion.study.parsing import identifier
from pyro_sealion.study.schema import VARIABLE_TABLES
from pyro_sealion.study.study import column_meant, schemas

SEEN_LAST = "seen_last"  # whether an animal was seen at the occasion that starts the interval
BUILT_IN = ("age", "cohort", "effort", "interval", "looked", "time_since_marking", "year")
UNLESS_OWN = ("caught_before", "occasion", "time")  # built in, unless the study has a column of that name
_OF_OCCASIONS = ("effort", "interval", "looked", "occasion", "time", "year")  # built-in variables, by what they vary by
_OF_ANIMALS = ("cohort",)
_HOMES = {"cohort": ["animals"], "effort": ["animal_years"]}  # the columns that built-in variables read


@dataclass(frozen=True)
class Variable:
    """A name, resolved. It has no `table` if it is built in, or if a block supplies it, as with `state`."""

    name: str  # as the model writes it, which is also its column in a frame
    column: str  # as the study spells it, without any lag
    table: str | None = None
    lag: int = 0
    built_in: bool = False
    by_animal: bool = False
    by_occasion: bool = False
    clashes_with: tuple[str, ...] = ()  # other tables with that column, which leave the name ambiguous

    def is_same(self, other: "Variable") -> bool:
        """Whether the two are spellings of one variable."""
        same_time = self.lag == other.lag or not self.by_occasion  # a trait for life is the same at any lag
        return (self.table, self.column) == (other.table, other.column) and same_time


def lagged(name: str, years: int) -> str:
    """The name of the variable that is `name` so many years before."""
    return f"{name}_lag{years}" if years else name


def _unlagged(name: str) -> tuple[str, int]:
    match = re.fullmatch(r"(.+)_lag([1-9][0-9]{0,2})", name)
    return (match[1], int(match[2])) if match else (name, 0)


def may_mean(name: str, column: str) -> bool:
    """Whether a name is a spelling of this column at some lag, for use before there is a study to resolve it in."""
    return _unlagged(name)[0].lower() == identifier(column).lower()


class _Columns:
    """A study's columns, and the names that have been resolved in it. It holds no reference to the study."""

    def __init__(self, study: Study) -> None:
        self.of = {name: tuple(table.columns) for name, table in study.tables.items()}
        self.keys = {name: schema.key for name, schema in schemas(study).items()}
        self.resolved: dict[tuple[str, str | None], Variable] = {}

    def resolve(self, name: str, rows_of: str | None) -> Variable:
        if (name, rows_of) not in self.resolved:
            self.resolved[name, rows_of] = self._resolve(name, rows_of)
        return self.resolved[name, rows_of]

    def _resolve(self, name: str, rows_of: str | None) -> Variable:
        own = None if rows_of is None else column_meant(name, self.of[rows_of])
        if rows_of and own:
            return replace(self._column(own, rows_of), name=name)
        if found := self._exact(name, rows_of):
            return found
        if column := self._spelt_otherwise(name, rows_of):
            return replace(self._in_tables(column, rows_of) or Variable(name, column), name=name)
        stem, lag = _unlagged(name)
        if lag:
            earlier = self.resolve(stem, rows_of)
            return replace(earlier, name=name, lag=earlier.lag + lag)
        return Variable(name, name, by_animal=name == SEEN_LAST, by_occasion=name == SEEN_LAST)

    def _exact(self, name: str, rows_of: str | None) -> Variable | None:
        found = self._in_tables(name, rows_of)
        if name not in BUILT_IN and (found or name not in UNLESS_OWN):
            return found
        by_animal = name not in _OF_OCCASIONS or (name == "effort" and name in self.of.get("animal_years", ()))
        return Variable(name, name, built_in=True, by_animal=by_animal, by_occasion=name not in _OF_ANIMALS)

    def _in_tables(self, column: str, rows_of: str | None) -> Variable | None:
        tables = [table for table in self.tables_for(rows_of) if column in self.of[table]]
        if tables and (tables[0] == rows_of or column == "id"):  # which the other tables hold only as their key
            tables = tables[:1]
        if "occasions" in tables and (len(tables) > 1 or column in UNLESS_OWN):
            tables.remove("occasions")
        return replace(self._column(column, tables[0]), clashes_with=tuple(tables[1:])) if tables else None

    def _column(self, column: str, table: str) -> Variable:
        key = self.keys[table]
        by_occasion = column == "year" or ("year" in key and set(key) <= {"id", "year"})
        return Variable(column, column, table, by_animal="id" in key, by_occasion=by_occasion)

    def _spelt_otherwise(self, name: str, rows_of: str | None) -> str | None:
        """The column with the same letters and digits, such as "Mass (kg)" for mass_kg."""
        return column_meant(name, {column for table in self.tables_for(rows_of) for column in self.of[table]})

    def tables_for(self, rows_of: str | None) -> list[str]:
        """The tables that a rate can read: at the rows of one table, those whose keys it holds; else an animal's."""
        shared = [table for table in (*VARIABLE_TABLES, "occasions") if table in self.of]
        if rows_of is None:
            return shared
        others = [table for table in (*shared, *(name for name in self.of if name not in STANDARD)) if table != rows_of]
        return [rows_of, *(table for table in others if set() < set(self.keys[table]) <= set(self.of[rows_of]))]


_COLUMNS: WeakKeyDictionary[Study, _Columns] = WeakKeyDictionary()


def _columns(study: Study) -> _Columns:
    if study not in _COLUMNS:
        _COLUMNS[study] = _Columns(study)
    return _COLUMNS[study]


def resolve(study: Study, name: str, rows_of: str | None = None) -> Variable:
    """What a name means for a marked animal, or at the rows of the table `rows_of`."""
    return _columns(study).resolve(name, rows_of)


def unless_own(study: Study, names: Iterable[str]) -> set[str]:
    """Those of some built-in names that the study does not take over with a column of its own."""
    return {name for name in names if resolve(study, name).table not in VARIABLE_TABLES}


def readable_columns(study: Study, rows_of: str | None = None) -> list[str]:
    """The names by which a formula can read the study's columns."""
    columns = _columns(study)
    return [identifier(column) for table in columns.tables_for(rows_of) for column in columns.of[table]]


class Variables(Mapping[str, Variable]):
    """Some names, such as all that a model's rates read, resolved in a study. `factors` are those of the state."""

    def __init__(
        self, study: Study, names: Iterable[str], factors: Collection[str] = (), rows_of: str | None = None
    ) -> None:
        self._variables = {name: resolve(study, name, rows_of) for name in sorted(names) if name not in factors}
        self._variables |= {name: Variable(name, name) for name in sorted(names) if name in factors}

    def __getitem__(self, name: str) -> Variable:
        return self._variables[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._variables)

    def __len__(self) -> int:
        return len(self._variables)

    @property
    def columns(self) -> set[str]:
        """What they read, as the study spells it, at any lag. Built-in variables go by their names."""
        return {variable.column for variable in self.values()}

    def columns_of(self, table: str) -> set[str]:
        """What they read of one table."""
        return {variable.column for variable in self.values() if variable.table == table}

    def spellings(self, variable: Variable) -> list[str]:
        """Those of the names that mean this variable."""
        return [name for name, other in self.items() if other.is_same(variable)]


def other_meanings(study: Study, variable: Variable, rows_of: str | None = None) -> Iterator[Diagnostic]:
    """Warnings, where a name may have been written for something other than what it is read as."""
    name, tables = variable.name, study.tables
    if variable.table is None and variable.column in (*BUILT_IN, *UNLESS_OWN, "state"):
        yield from _hidden_columns(study, variable.column, rows_of)
    if variable.table is None or variable.lag or variable.column != name:
        return
    table = tables[variable.table]
    for column in table:
        if column != name and identifier(column) == name and not table[column].equals(table[name]):
            problem = f"`{name}` and `{column}` are both read as the column {name} of {variable.table}."
            yield warning("ambiguous_variable", problem, f"To use {column}, rename one of them.", [name, column])
    stem, lag = _unlagged(name)
    key = list(schemas(study)[variable.table].key)
    if lag and "year" in key and (earlier := resolve(study, stem)).table == variable.table:
        shifted = table[key].assign(year=table["year"] + lag, earlier=table[earlier.column])
        both = table[[*key, name]].merge(shifted, on=key).dropna()
        if (both[name] != both["earlier"]).any():
            problem = (
                f"`{name}` and lag({stem}, {lag}) are both read as the column {name} of {variable.table}, which does "
                f"not hold the earlier values of {stem}."
            )
            yield warning("ambiguous_variable", problem, "To use those, rename the column.", [name, stem])


def _hidden_columns(study: Study, name: str, rows_of: str | None) -> Iterator[Diagnostic]:
    """A warning for a column, however spelt, that a built-in variable hides."""
    columns = _columns(study)
    tables = [table for table in columns.tables_for(rows_of) if table != "occasions"]
    if name == "age" and rows_of is None and "sightings" in columns.of:
        tables.append("sightings")
    for table in tables:
        for column in columns.of[table]:
            is_ours = column == name and (table in _HOMES.get(name, ()) or name in columns.keys[table])
            if identifier(column).lower() == name and not is_ours:
                problem = (
                    f"`{name}` in a formula is the built-in variable, and not the column of that name in {table}, "
                    "which clashes with it."
                )
                remedy = advice(
                    'To use the column, rename it: <columns={{"{}": {{"{}": "my_{}"}}}}>.', table, column, name
                )
                yield warning("ambiguous_variable", problem, remedy, [name])
                return
