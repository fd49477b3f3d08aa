"""The settings `columns`, `missing` and `recode`: a user's own names and codes, for all tables or for some."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyro_sealion._support.messages import Message, Setting, advice
from pyro_sealion._support.wording import abridged, did_you_mean
from pyro_sealion.study import parsing
from pyro_sealion.study.cleaning.headers import occasion_columns
from pyro_sealion.study.errors import Findings, StudyError
from pyro_sealion.study.options import Options
from pyro_sealion.study.table import SourceTable, distinct


def renaming_for(name: str, options: Options) -> dict[str, str]:
    columns = options.columns or {}
    own = columns.get(name, columns.get("animals") if name == "histories" else None)
    return {old: new for old, new in columns.items() if isinstance(new, str)} | (
        dict(own) if isinstance(own, Mapping) else {}
    )


def with_names(table: SourceTable, renaming: Mapping[str, str], findings: Findings) -> SourceTable:
    """With a user's `renaming`. A column that had one of the new names already, such as a row number ID, gives way."""
    present = {parsing.name_key(column): parsing.text(column) for column in table.frame.columns}
    moves = {parsing.name_key(old): new for old, new in renaming.items() if parsing.name_key(old) in present}
    displaced = {}
    for old, new in moves.items():
        key = parsing.name_key(new)
        if key in present and key not in moves:
            displaced[present[key]] = f"{key}_in_file"
            problem = advice("{}: <columns=> makes {} the {}, ", table.source, present[old], new)
            findings.note("column_renamed", problem + f"so the column {present[key]} is kept as {key}_in_file.")
    return table.named((), {**renaming, **displaced})


def renamed(
    parts: Mapping[str, Sequence[SourceTable]], options: Options, findings: Findings | None = None
) -> dict[str, list[SourceTable]]:
    """Apply `columns`, and refuse a name that no table has: a column left unmapped would be ignored in silence."""
    problems = []
    for entry, value in (options.columns or {}).items():
        scope = [
            table
            for name in parts
            if isinstance(value, str) or name in (entry, "histories" * (entry == "animals"))
            for table in parts[name]
        ]
        present = [parsing.text(column) for table in scope for column in table.frame.columns]
        problems += [
            advice("<columns=> names {!r}, which is not a column of the study.{} ", old, did_you_mean(old, present))
            + 'Map your names to ours, as in {"AnimalID": "id"}.'
            for old in ([entry] if isinstance(value, str) else value)
            if parsing.name_key(old) not in map(parsing.name_key, present)
        ]
    if problems:
        raise StudyError(problems)
    findings = findings or Findings()
    return {name: [with_names(table, renaming_for(name, options), findings) for table in parts[name]] for name in parts}


def recoded(tables: Mapping[str, SourceTable], options: Options, findings: Findings) -> dict[str, SourceTable]:
    """Apply `missing` and `recode` to the cells as they were written."""
    present = [str(column) for table in tables.values() for column in table.frame]
    for setting in ("missing", "recode"):
        for column in named if isinstance(named := getattr(options, setting), Mapping) else ():
            if parsing.name_key(column) not in map(parsing.name_key, present):
                problem = Message(Setting(setting, ""), f" had no effect on {column!r}, which is no column.")
                findings.warn("unused_setting", problem, did_you_mean(column, present).lstrip(), [column])
    if options.missing is None and not options.recode:
        return dict(tables)
    met: set[str] = set()
    tables = {name: _recoded(name, table, options, met, findings) for name, table in tables.items()}
    lists = options.missing.values() if isinstance(options.missing, Mapping) else [options.missing]
    if absent := [code for codes in lists for code in _listed(codes) if _key(code) not in met]:
        findings.note(
            "unused_setting", advice("<missing=> had no effect for {}, which no cell holds.", abridged(absent))
        )
    if absent := [old for labels in (options.recode or {}).values() for old in labels if _key(old) not in met]:
        findings.warn(
            "unused_setting", advice("<recode=> had no effect for {}, which no cell holds.", abridged(absent))
        )
    return tables


def _listed(codes: Any) -> list[Any]:
    return list(codes) if isinstance(codes, list | tuple | set) else [] if codes is None else [codes]


def _key(cell: Any) -> str:
    """The same for -999, "-999.0" and "-999,00", and for any letter case."""
    return re.sub(
        r"^(-?\d+)[.,]0+$|^(-?\d+)[.,](\d+?)0*$",
        lambda m: m[1] or f"{m[2]}.{m[3]}",
        parsing.text(cell).lower().replace("−", "-"),
    )


def _for(setting: Any, column: str) -> Any:
    return next((value for name, value in setting.items() if parsing.name_key(name) == parsing.name_key(column)), None)


def _recoded(name: str, table: SourceTable, options: Options, met: set[str], findings: Findings) -> SourceTable:
    frame, unidentified = table.frame.copy(), np.zeros(len(table), bool)
    occasions = occasion_columns(list(frame))[1] if name == "histories" else []
    for column in map(str, table.frame):
        key = parsing.name_key(column)
        if isinstance(options.missing, Mapping):
            codes = _listed(_for(options.missing, column))
        else:  # 999 may well be an animal's number
            codes = [code for code in _listed(options.missing) if key not in ("id", "ch") or not _key(code).isdigit()]
        blank = "." if column in occasions else "unknown" if (name, key) == ("sightings", "status") else None
        changes = {_key(old): new for old, new in (_for(options.recode or {}, column) or {}).items()}
        if not (changes := changes | dict.fromkeys(map(_key, codes), blank)):
            continue
        which, cells = distinct(frame[column])
        keys = [_key(cell) for cell in cells]
        if (name, key) == ("histories", "ch"):  # a code for missing is one character of a history
            for code in (code for code in map(_key, codes) if len(code) == 1):
                met |= {code} if any(code in each for each in keys) else set()
                cells = [re.sub(re.escape(code), ".", c, flags=re.I) if isinstance(c, str) else c for c in cells]
            frame[column] = pd.Series(cells, dtype=object).array[which]
        if hit := set(keys) & set(changes):
            met |= hit
            frame[column] = pd.Series(
                [changes.get(k, cell) for k, cell in zip(keys, cells, strict=True)], dtype=object
            ).array[which]
            unidentified |= (key == "id") & np.isin(keys, [_key(code) for code in codes])[which]
    if unidentified.any():
        problem = f"{table.source}: {unidentified.sum():,} rows whose id means missing were left out."
        findings.note("unidentified_rows", problem, quantities=["id"])
    return table.holding(frame).take(~unidentified)
