"""The data of one population, checked and ready for any model."""

import hashlib
import json
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from html import escape
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pyro_sealion._support.diagnostics import Diagnostic, HasRemarks, warn, warning
from pyro_sealion._support.messages import advice
from pyro_sealion._support.wording import abridged, did_you_mean
from pyro_sealion.study import doubts
from pyro_sealion.study.cleaning.assembly import assemble
from pyro_sealion.study.cleaning.linking import dated_records, span
from pyro_sealion.study.cleaning.renaming import recoded, renamed
from pyro_sealion.study.cleaning.wide import unfold
from pyro_sealion.study.clock import Clock
from pyro_sealion.study.errors import Findings, StudyError
from pyro_sealion.study.known_tables import SCHEMAS, STANDARD
from pyro_sealion.study.limits import within_memory
from pyro_sealion.study.options import Options
from pyro_sealion.study.parsing import identifier
from pyro_sealion.study.schema import VARIABLE_TABLES, Schema
from pyro_sealion.study.table import SourceTable

_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def _own_copy(table: SourceTable) -> pd.DataFrame:
    return table.frame.copy(deep=not _COPIES_ON_WRITE)


class _TableAttribute:
    """A table of a study: a DataFrame of the caller's own, or None where the study has none."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, study: "Study | None", owner: type) -> Any:
        if study is None:
            return self
        table = study._tables.get(self.name)
        return None if table is None else _own_copy(table)


class Study(HasRemarks):
    """Sightings of marked animals and the tables that go with them. It does not change once made.

    Each table is a DataFrame; docs/data.md gives their columns. Bad data raises `StudyError`. `years` is the range of
    occasions, and `notes` says what was done to the input, such as repeated rows counted once. `remarks` has the same
    as diagnostics, each with a `code` and a `severity`. A table that a kind of data of your own declares goes by its
    name too, and is in `tables`.

    >>> import pandas as pd
    >>> study = Study(sightings=pd.DataFrame({"id": ["a", "a", "b"], "year": [2001, 2003, 2002]}))
    >>> study.years, study.animals["marked"].tolist()
    (range(2001, 2004), [2001, 2002])
    """

    sightings = _TableAttribute()
    animals = _TableAttribute()
    effort = _TableAttribute()
    census = _TableAttribute()
    covariates = _TableAttribute()
    animal_years = _TableAttribute()
    tag_counts = _TableAttribute()
    age_composition = _TableAttribute()
    resight_totals = _TableAttribute()
    productivity = _TableAttribute()
    occasions = _TableAttribute()
    years: range
    simulated: bool
    description: str
    remarks: tuple[Diagnostic, ...]
    unusable: Mapping[str, str] = MappingProxyType({})  # why, for columns that a formula must not take as they are
    _tables: dict[str, SourceTable]

    def __init__(
        self,
        sightings: pd.DataFrame | None = None,
        animals: pd.DataFrame | None = None,
        *,
        effort: pd.DataFrame | None = None,
        census: pd.DataFrame | None = None,
        covariates: pd.DataFrame | None = None,
        animal_years: pd.DataFrame | None = None,
        tag_counts: pd.DataFrame | None = None,
        age_composition: pd.DataFrame | None = None,
        resight_totals: pd.DataFrame | None = None,
        productivity: pd.DataFrame | None = None,
        occasions: pd.DataFrame | None = None,
        simulated: bool = False,
        description: str = "",
        **tables: pd.DataFrame | None,
    ) -> None:
        given = locals()
        require_tables(tables, SCHEMAS)
        self._fill({name: given.get(name) for name in STANDARD} | tables, Options(), Findings(), simulated, description)

    def _fill(
        self,
        given: Mapping[str, Any],
        options: Options,
        findings: Findings,
        simulated: bool,
        description: str,
        before: "Study | None" = None,
    ) -> "Study":
        tables = {name: SourceTable.of(table, name) for name, table in given.items() if table is not None}
        for name, schema in schemas(before).items() if before else ():
            if name in tables and not tables[name].clean:
                tables[name] = replace(tables[name], declared=schema)
        listed, effort = "animals" in tables and "histories" not in tables, tables.get("effort")
        with within_memory():
            if (wide := tables.pop("histories", None)) is not None:
                if "sightings" in tables:
                    raise StudyError("Give the animals' records once: as sightings or as histories.")
                tables = unfold(wide, tables, findings)
            tables = assemble(tables, options, findings)
        unusable = doubts.review(tables, {} if before is None else before._tables, options, findings)
        if before is None and "animals" in tables:
            doubts.review_ids(tables, listed, options, findings)
            explained = tables["effort"].floats("year") if effort and "effort" in tables else np.zeros(0)
            doubts.review_gaps(tables, explained, findings)
        if not simulated:
            doubts.review_simulated(tables, findings)
        findings.warnings += options.without_effect(findings.used)
        self._hold(tables, simulated, description, findings.notes + findings.warnings)
        vars(self).update(unusable=unusable | ({} if before is None else before._still_unusable(tables)))
        for diagnostic in dict.fromkeys(findings.warnings):
            warn(diagnostic)
        return self

    def _hold(
        self, tables: dict[str, SourceTable], simulated: bool, description: str, remarks: Iterable[Diagnostic]
    ) -> "Study":
        vars(self).update(simulated=bool(simulated), description=str(description), _tables=tables, years=span(tables))
        vars(self).update(remarks=tuple(dict.fromkeys(remarks)))
        return self

    @classmethod
    def from_histories(
        cls, wide: pd.DataFrame, *, simulated: bool = False, description: str = "", **tables_and_settings: Any
    ) -> "Study":
        """A study from a row an animal: an `id`, a column an occasion (or one `ch` string), and any covariates.

        An animal is marked at its first sighting, and a `freq` of n is n animals. Other tables go by their names, and
        so do the settings of `read_study`: 0 means unseen unless `unseen=` says otherwise, and `codes=` maps each code
        to a status, or to columns such as `{"status": "breeder", "tags": 2}`.

        >>> import pandas as pd
        >>> wide = pd.DataFrame({"id": ["a", "b"], "2001": [1, 9], "2002": [2, 1], "sex": ["f", "m"]})
        >>> Study.from_histories(wide, unseen=9, codes={1: "pup", 2: "immature"}).sightings["status"].tolist()
        ['pup', 'immature', 'pup']
        """
        listed, settings = listed_occasions(tables_and_settings)
        given = (
            {name: settings.pop(name, None) for name in SCHEMAS if name != "occasions"} | {"histories": wide} | listed
        )
        options = Options.of(settings, also=SCHEMAS)
        parts = {name: [SourceTable.of(frame, name, options)] for name, frame in given.items() if frame is not None}
        return study_of(
            {name: table for name, (table,) in renamed(parts, options).items()},
            options,
            Findings(),
            simulated,
            description,
        )

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables that the study has, by name."""
        return {name: _own_copy(table) for name, table in self._tables.items()}

    @property
    def years_without_effort(self) -> list[int]:
        """The years, in order, whose `effort` is 0: nobody looked for live animals then."""
        return [] if self.effort is None else self.effort["year"][self.effort["effort"] == 0].tolist()

    @cached_property
    def period(self) -> str:
        """What survival is for, and the unit of ages: "year", "month", "week", "day" or the "interval" of occasions."""
        return self._clock.period

    @property
    def is_yearly(self) -> bool:
        """Whether the occasions are one year apart."""
        return self.period == "year" and np.allclose(self._clock.intervals, 1)

    @property
    def surveys(self) -> np.ndarray:
        """The number of surveys in each occasion: 1, unless the occasions are the sessions of a robust design."""
        return self.occasions["surveys"].to_numpy() if self._lists("surveys") else np.ones(len(self.years), np.int64)

    @cached_property
    def own_variables(self) -> frozenset[str]:
        """The columns that a rate can depend on."""
        tables = (self._tables[name].frame for name in VARIABLE_TABLES if name in self._tables)
        return frozenset(column for table in tables for column in table)

    def labels(self, years: Iterable[int]) -> list[str]:
        """What the user calls these occasions: by default, their years."""
        if not self._lists("label"):
            return [str(year) for year in years]
        known = dict(zip(self.years, self.occasions["label"], strict=True))
        first = self.years[0]
        return [known.get(y) or (f"{first - y} y before {known[first]}" if y < first else str(y)) for y in years]

    def own_labels(self, variable: str = "year") -> dict[int, str]:
        """The label of each value of `year`, `occasion` or `cohort`; none where the occasions have no labels."""
        known = range(1, len(self.years) + 1) if variable == "occasion" else self.years
        return {number: label for number in known if (label := self.label(variable, number)) != number}

    def label(self, variable: str, level: Any) -> Any:
        """A level of a formula's variable as the user knows it: that of an occasion by its label, if it has one."""
        if not self._lists("label") or type(level) is not int:
            return level
        if variable == "occasion" and self.surveys.max() == 1 and variable not in self.own_variables:
            return self.labels([self.years[0] + level - 1])[0]  # in a robust design it may count the surveys
        return self.labels([level])[0] if variable in ("year", "cohort") else level

    def clock(self, years: ArrayLike) -> np.ndarray:
        """The time of these occasions, in periods from any origin. Intervals that the study does not give are 1."""
        return self._clock.at(years)

    @cached_property
    def _clock(self) -> Clock:
        names = ("occasions", "effort", "covariates", "unsurveyed_years", "animals")
        frames = {name: self._tables[name].frame if name in self._tables else pd.DataFrame() for name in names}
        return Clock(self.years, **frames)

    def _lists(self, column: str) -> bool:
        return "occasions" in self._tables and column in self._tables["occasions"]

    def replace(self, **changes: Any) -> "Study":
        """A new study with some tables, `simulated` or `description` changed. None drops a table.

        >>> from pyro_sealion import datasets
        >>> datasets.auckland_published().replace(census=None).census is None
        True
        """
        simulated, description = changes.pop("simulated", self.simulated), changes.pop("description", self.description)
        require_tables(changes, dict.fromkeys([*SCHEMAS, *self._tables]))
        is_stale = "unsurveyed_years" in self._tables.keys() - changes.keys() and "covariates" in changes
        is_stale = is_stale and not _is_part_of(changes["covariates"], self.covariates)
        tables = self._tables | changes | ({"unsurveyed_years": None} if is_stale else {})
        findings = Findings(first_reading=False)
        study = Study.__new__(Study)._fill(tables, Options(), findings, simulated, description, self)
        if is_stale and study.covariates is not None and "unsurveyed_years" not in study._tables:
            problem = "The covariates of years without a survey were dropped, since the others have changed."
            warn(warning("unused_table", problem, "If a lag needs them, give the new covariates by calendar year."))
        return study

    def _still_unusable(self, tables: Mapping[str, SourceTable]) -> dict[str, str]:
        return {
            column: reason
            for column, reason in self.unusable.items()
            for name, table in tables.items()
            if name in self._tables
            and column in table
            and table.frame[column].equals(self._tables[name].frame.get(column))
        }

    def column_named(self, variable: str) -> str:
        """The column that a formula means: of that name, or else with the same letters and digits, as "Mass (kg)"."""
        return column_meant(variable, self.own_variables) or variable

    def where(self, table: str, position: int) -> str:
        """Where a row of one of the study's tables came from, such as "sightings.csv row 412"."""
        return self._tables[table].where(position)

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the tables, the same for the same data on any machine."""
        digest = hashlib.sha256()
        for name, table in self._tables.items():
            for column, values in table.frame.items():
                digest.update(json.dumps([name, column, len(values)]).encode())
                if values.dtype.kind in "bif":
                    digest.update(values.astype(float).fillna(float("inf")).to_numpy("<f8").tobytes())
                else:
                    digest.update(json.dumps(values.fillna("").tolist()).encode())
        return digest.hexdigest()

    def __eq__(self, other: object) -> bool:
        """Studies are equal when their tables are."""
        return self.fingerprint == other.fingerprint if isinstance(other, Study) else NotImplemented

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A study does not change. Make a new one with study.replace({name}=...).")

    def _printed(self) -> list[str]:
        """The lines of the repr, in which the notes keep their parts."""
        lines = [_heading(self), self.description, *(f"  {name:<16}" + fact for name, fact in _facts(self))]
        return [line for line in lines if line]

    def __repr__(self) -> str:
        return "\n".join(self._printed())

    def _repr_html_(self) -> str:
        left, title = 'style="text-align:left"', escape(_heading(self))
        rows = "".join(f"<tr><th {left}>{name}</th><td {left}>{escape(fact)}</td></tr>" for name, fact in _facts(self))
        return f"<div><strong>{title}</strong><p>{escape(self.description)}</p><table>{rows}</table></div>"


def require_tables(names: Iterable[str], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            raise StudyError(f"There is no table {name!r}.{did_you_mean(name, known)} There are {abridged(known)}.")


def listed_occasions(settings: Mapping[str, Any]) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
    """The table `occasions`, if that setting holds one (as rows, columns or pairs of dates), and the other settings."""
    given = settings.get("occasions")
    if not isinstance(given, pd.DataFrame | Mapping | list | tuple):
        return {}, dict(settings)
    try:
        table = pd.DataFrame(given).rename(columns={0: "start", 1: "end"})
    except (TypeError, ValueError):
        problem = advice('<occasions=> must list dates as [["2021-03-01", "2021-03-05"], ...], or be a table.')
        raise StudyError(problem) from None
    return {"occasions": table}, {name: value for name, value in settings.items() if name != "occasions"}


def study_of(
    tables: Mapping[str, Any], options: Options, findings: Findings, simulated: bool, description: str
) -> Study:
    """A study from tables that know their source, among which may be wide `histories`."""
    return Study.__new__(Study)._fill(recoded(tables, options, findings), options, findings, simulated, description)


def schemas(study: Study) -> dict[str, Schema]:
    """The declaration of each of a study's tables."""
    return {name: table.schema(name) for name, table in study._tables.items()}


def has_occasions(study: Study) -> bool:
    """Whether the records have years. Those of a single survey may have none."""
    return bool(dated_records(study._tables))


def restored(
    tables: Mapping[str, pd.DataFrame],
    declared: Mapping[str, Schema],
    simulated: bool,
    description: str,
    remarks: Iterable[Diagnostic],
) -> Study:
    """A study from the tables of a saved one. They are not checked again, since the checks may have grown stricter."""
    held = {
        name: replace(SourceTable.of(frame, name), clean=True, declared=declared.get(name))
        for name, frame in tables.items()
    }
    return Study.__new__(Study)._hold(held, simulated, description, remarks)


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _tally(column: pd.Series) -> str:
    return abridged(f"{label} ({count:,})" for label, count in column.value_counts().sort_index().items())


def extent(study: Study) -> str:
    """How much a study holds, such as "5,143 animals" or "89 rows of resight_totals"."""
    if study.animals is not None:
        return _counted(len(study.animals), "animal")
    records = (name for name, schema in schemas(study).items() if schema.stands_alone)
    return " and ".join(f"{_counted(len(study._tables[name]), 'row')} of {name}" for name in records)


def period_covered(study: Study) -> str | None:
    """Such as "1990 to 2019"; None if the records have no years."""
    return " to ".join(study.labels([study.years[0], study.years[-1]])) if has_occasions(study) else None


def _heading(study: Study) -> str:
    heading = f"{'Simulated study' if study.simulated else 'Study'}: {extent(study)}"
    if study.animals is None:
        heading += " without histories"
    if has_occasions(study):
        heading += f", {period_covered(study)} ({_counted(len(study.years), 'occasion')})"
    return heading


def _facts(study: Study) -> list[tuple[str, str]]:
    facts = [
        (name, f"{_counted(len(frame), 'row')}: {abridged(frame.columns)}") for name, frame in study.tables.items()
    ]
    if study.sightings is not None and len(study.sightings):
        facts.append(("statuses", _tally(study.sightings["status"])))
    if study.animals is not None and "mark" in study.animals:
        facts.append(("marks", _tally(study.animals["mark"])))
    if idle := study.years_without_effort:
        facts.append(("no effort", abridged(study.labels(idle))))
    if study.surveys.max() > 1:
        facts.append(("surveys", abridged(study.surveys)))
    if study.occasions is not None and len(steps := np.diff(study.clock(study.years))) and not study.is_yearly:
        lengths = " to ".join(dict.fromkeys(f"{step:.3g}" for step in (steps.min(), steps.max())))
        facts.append(("intervals", f"{lengths} {study.period}s; rates over time are per {study.period}"))
    return facts + [("note", remark) for remark in study.remarks]


def surveys_before_marking(study: Study) -> list[int]:
    """The years with effort that a study leaves out, since without a table of occasions it starts at a marking."""
    if (effort := study.effort) is None or study.occasions is not None:
        return []
    return sorted(effort["year"][(effort["effort"] != 0) & (effort["year"] < study.years[0])])


def by_year(study: Study) -> pd.DataFrame:
    """Animals marked in each year, and the later sightings of each status, to hold against the field notes."""
    marked, sightings = study.animals.set_index("id")["marked"], study.sightings
    later = sightings[sightings["year"] > sightings["id"].map(marked)]
    counts = {f"seen:{status}": rows["year"].value_counts() for status, rows in later.groupby("status")}
    table = pd.DataFrame({"marked": marked.value_counts()} | counts)
    return table.reindex(study.years).fillna(0).astype(int).rename_axis("year").reset_index()


def _is_part_of(new: object, old: pd.DataFrame | None) -> bool:
    """Whether a table holds only rows of an old one, in the columns that they share."""
    if old is None or not isinstance(new, pd.DataFrame) or "year" not in new:
        return False
    shared = [column for column in old if column in new]
    known = set(old[shared].astype(str).itertuples(index=False, name=None))
    return known.issuperset(new[shared].astype(str).itertuples(index=False, name=None))


def clock_of(study: Study) -> Clock:
    """When the study's occasions took place, and its animals were born."""
    return study._clock


def column_meant(name: str, columns: Collection[str]) -> str | None:
    """The column of this name, or else the one with the same letters and digits, such as "Mass (kg)" for mass_kg."""
    if name in columns:
        return name
    alike = sorted(column for column in columns if identifier(column).lower() == name.lower())
    alike = [column for column in alike if identifier(column) == name] or alike
    if len(alike) > 1:
        raise StudyError(advice("{!r} may mean {}. Rename one with <columns=>.", name, " or ".join(map(repr, alike))))
    return alike[0] if alike else None
