"""One table at a time: from cells as they were typed to typed columns in a fixed order."""

import math
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyro_sealion._support.messages import advice
from pyro_sealion._support.wording import abridged, as_setting, did_you_mean
from pyro_sealion.study import parsing
from pyro_sealion.study.cleaning.codes import UNSEEN
from pyro_sealion.study.errors import Findings, StudyError
from pyro_sealion.study.limits import LARGEST_WHOLE, check_limit
from pyro_sealion.study.schema import Column, Schema
from pyro_sealion.study.table import SourceTable

PLUS = "plus"  # the flag that says which rows of an open-ended column were written as "15+"
_AND_OVER = re.compile(r"(\d+) ?\+|(?:>=|≥) ?(\d+)")
FLAGS = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False, "": False}


def typed(name: str, table: SourceTable, findings: Findings) -> SourceTable:
    """Read every column. Numbers stay floats for now, with NaN where a cell is blank or has a problem."""
    schema = table.schema(name)
    given = without_empty_rows(with_our_headers(table, schema, findings))
    table = _with_defaults(name, given)
    absent = [column for column in schema.needed if column not in table]
    others = [column for column in table.frame.columns if column not in schema.columns]
    if name == "sightings" and others and "status" not in given and not absent:
        lead = f"{table.source} has no status column, so every sighting has the status 1."
        if alike := next(filter(_is_other_status, others), None):
            remedy = advice('If {} is the state to model, <set columns={{"{}": "status"}}>.', alike, alike)
            findings.warn("no_status_column", lead, remedy, ["status", alike])
        else:
            findings.note("no_status_column", lead, quantities=["status"])
    if absent:
        headless = " Has the file a header?" * (not set(given.frame) & set(schema.columns))
        raise StudyError(
            [
                f"{table.source}: there is no column {column!r} among {abridged(given.frame.columns)}. "
                + advice('Add it, or name yours with <columns={{"your name": "{}"}}>.{}', column, headless)
                for column in absent
            ]
        )
    columns = {
        column: _column(table, column, rule, findings) for column, rule in schema.columns.items() if column in table
    }
    unused = [column for column in schema.columns if column not in table]
    for column in sorted(others):
        columns[column] = table.inferred(column, findings)
        if hint := did_you_mean(column, unused, cutoff=0.82):
            problem = f"{table.source}: the column {column!r} is kept, with no meaning of its own."
            findings.warn("possible_misspelt_column", problem, hint.lstrip(), [column])
    table = table.holding(pd.DataFrame(columns))
    if name == "sightings":
        _check_all_seen(table, findings)
    return table


def with_our_headers(table: SourceTable, schema: Schema, findings: Findings) -> SourceTable:
    """With known columns spelt our way. An alias is taken for a column that the table otherwise lacks."""
    table = table.named(schema.columns)
    for column, rule in schema.columns.items():
        aliases = set(map(parsing.name_key, rule.aliases))
        found = [str(header) for header in table.frame if parsing.name_key(header) in aliases]
        if column in table or not found:
            continue
        if len(found) > 1:
            remedy = advice("Choose one with <columns={}>.", as_setting({found[0]: column}))
            raise StudyError(f"{table.source}: {abridged(found)} could each be the column {column!r}. " + remedy)
        problem = f"{table.source}: the column {found[0]!r} was read as {column!r}."
        findings.note("column_renamed", problem, quantities=[column])
        table = table.named((), {found[0]: column})
    return table


def _check_all_seen(table: SourceTable, findings: Findings) -> None:
    """Every row is a sighting, so doubt the signs of a table that also has rows for the years unseen."""
    statuses = set(table.frame["status"].unique())
    check_limit("statuses", len(statuses), table.source, "Is `status` the right column?")
    signs = [("status", status) for status in ("na", "n/a", "nan", "-", ".") if status in statuses]
    if statuses == {"0", "1"}:
        signs.append(("status", "0"))
    signs += [
        (column, "0 or no")
        for column in table.frame.columns
        if column.lower() in ("seen", "detected", "observed", "present", "captured", "resighted")
        and table.texts(column, parsing.normalise_label).isin(UNSEEN).any()
    ]
    for column, value in signs:
        problem = f"{table.source}: rows with {column} {value} count as sightings."
        findings.warn("possible_unseen_code", problem, "If they mean unseen, remove them.", [column])


def without_empty_rows(table: SourceTable) -> SourceTable:
    empty = np.ones(len(table), bool)
    for _, column in table.frame.items():
        if not empty.any():
            break
        empty &= column.isna().to_numpy() | (column.isin([""]).to_numpy() if column.dtype.kind == "O" else False)
    return table.take(~empty) if empty.any() else table


def _is_other_status(column: Any) -> bool:
    """Whether a name is such as band_status, which may or may not be the status that a model reads."""
    return "status" in parsing.name_key(column) != "status"


def _with_defaults(name: str, table: SourceTable) -> SourceTable:
    frame, schema = table.frame, table.schema(name)
    if frame.shape == (0, 0):
        frame = pd.DataFrame(columns=schema.needed)
    if frame.empty and schema.by_occasion and "year" not in frame:  # it has no dates to give it one
        frame = frame.drop(columns=[name for name in frame if parsing.name_key(name) == "date"]).assign(year=np.nan)
    if name == "sightings" and "status" not in frame:
        others = [column for column in frame if column not in (*schema.columns, "date")]
        if hint := did_you_mean("status", [name for name in others if not _is_other_status(name)], cutoff=0.7):
            raise StudyError(f'{table.source}: there is no column "status".{hint} Rename it, or add a status column.')
        frame = frame.assign(status="1")
    if name == "effort" and "interval" in frame and "effort" not in frame:
        frame = frame.assign(effort=np.nan)
    for column, rule in schema.columns.items():
        if rule.open_ended and column in frame:
            frame = _without_open_ends(frame, column, flagged=PLUS in schema.columns)
    return table.holding(frame)


def _without_open_ends(frame: pd.DataFrame, column: str, flagged: bool) -> pd.DataFrame:
    """With 15 for "15+". If the table has a flag for that, it is set in those rows."""
    over = [_AND_OVER.fullmatch(parsing.text(cell)) for cell in frame[column]]
    numbers = [match[1] or match[2] if match else cell for match, cell in zip(over, frame[column], strict=True)]
    frame = frame.assign(**{column: pd.Series(numbers, dtype=object)})
    if flagged:
        given = frame[PLUS] if PLUS in frame else [False] * len(frame)
        frame[PLUS] = [bool(match) or cell for match, cell in zip(over, given, strict=True)]
    return frame


def check_open_end(table: SourceTable, schema: Schema, findings: Findings) -> None:
    """In a sorted table that flags a number as standing for that and over, only the last may."""
    for column, rule in schema.columns.items():
        if rule.open_ended and PLUS in schema.columns and schema.key == (column,):
            early = table.floats(PLUS)[:-1] == 1
            table.flag(findings, early, f"only the oldest {column} can stand for that {column} and over. Remove the +.")


def _flag(cell: Any, decimal: str | None) -> float:
    if (word := parsing.normalise_label(cell)) not in FLAGS:
        raise parsing.CellError("which is neither true nor false. Write one of the two.")
    return FLAGS[word]


_READERS: dict[str, Any] = {"year": parsing.year, "flag": _flag, "whole": parsing.count, "real": parsing.number}


def _column(table: SourceTable, column: str, rule: Column, findings: Findings) -> pd.Series:
    if rule.kind in ("id", "text", "label"):
        series = table.texts(column, parsing.normalise_label if rule.kind == "label" else parsing.text)
        blank, failed = series.isna().to_numpy(), table.error_cells(column)
        if failed.any():
            cell = table.frame[column][failed].iloc[0]
            findings.warn(
                "spreadsheet_error",
                f"{table.where(int(failed.argmax()))}: {column} is the spreadsheet error {cell}, and was kept as a "
                "label.",
                advice("Correct its formula, or <set missing={}>.", as_setting({column: [cell]})),
                [column],
            )
        if rule.kind == "id":
            findings.flag(
                series.str.fullmatch(r"\d([.,]\d+)?[Ee]\+\d\d", na=False).to_numpy(bool),
                lambda i: (
                    f"{table.where(i)}: the id {series[i]} is a long number that a spreadsheet has rounded, so animals "
                    "may have been merged. Export the ids again as text."
                ),
            )
    else:
        values = table.numbers(column, findings, _READERS[rule.kind])
        blank = table.texts(column).isna().to_numpy() if rule.kind == "flag" else np.isnan(values)
        values[np.isinf(values)] = np.nan
        wrong = (values < rule.low) | (values > min(rule.high, LARGEST_WHOLE))
        if rule.kind == "whole":
            wrong |= values > np.floor(values)
        findings.flag(wrong, lambda i: f"{table.where(i)}: {column} is {values[i]:g}. It must be {_described(rule)}.")
        series = pd.Series(np.where(wrong, np.nan, values))
    if rule.filled:
        remedy = "Write `unknown` if it was not recorded" if column == "status" else "Fill it in"
        findings.flag(blank, lambda i: f"{table.where(i)}: {column} is blank. {remedy}, or remove the row.")
    return series


def _described(rule: Column) -> str:
    noun = "a whole number" if rule.kind == "whole" else "a number"
    if math.isfinite(rule.high):
        return f"{noun} from 0 to {rule.high:g}"
    return noun + (" above 0" if rule.low > 0 else ", 0 or more," if rule.low == 0 else "") + " of a plausible size"


def ranks(column: pd.Series) -> np.ndarray:
    """Integers that sort as the column does. Shorter text comes first, so that id 9 comes before id 10."""
    if column.dtype.kind in "if":
        return column.to_numpy()
    before, after = column.array[:-1], column.array[1:]
    if len(column) > 1 and column.notna().all():
        longer = np.diff(column.str.len().to_numpy(int))
        if np.where(longer == 0, before <= after, longer > 0).all():  # in order already, as a study's own tables are
            return np.r_[0, np.cumsum(np.asarray(before != after, bool))]
    codes, words = pd.factorize(column, sort=True)
    order = np.argsort(words.str.len().to_numpy(int), kind="stable") if len(words) else np.zeros(0, int)
    return np.append(np.argsort(order), len(order))[codes]


def ordered(name: str, table: SourceTable, findings: Findings) -> SourceTable:
    """Sort by the table's key, keep one of each set of equal rows, and flag rows that share a key but differ."""
    schema = table.schema(name)
    key = list(schema.key)
    if not key:
        return table
    table = table.take(table.frame[key].notna().all(axis=1).to_numpy())  # a blank key has been reported
    key += [column for column in schema.splits if column in table]
    keys = np.stack([ranks(table.frame[column]) for column in reversed(key)])
    order = np.lexsort(keys)
    table, keys = table.take(order), keys[:, order]
    again = np.zeros(len(table), bool)
    again[1:] = (keys[:, 1:] == keys[:, :-1]).all(axis=0)
    if not again.any():
        return table
    copies = table.frame.duplicated().to_numpy()
    if copies.any():
        note_duplicates(table, copies, findings)
    first = np.maximum.accumulate(np.where(again, 0, np.arange(len(table))))
    findings.flag(again & ~copies, lambda i: _conflict(table, key, int(first[i]), i))
    return table.take(~again)


def note_duplicates(table: SourceTable, copies: np.ndarray, findings: Findings) -> None:
    problem = f"{table.source}: {copies.sum():,} rows that repeat another exactly were counted once."
    findings.note("duplicate_rows", problem)


def _conflict(table: SourceTable, key: list[str], first: int, second: int) -> str:
    one, other = (table.frame.iloc[position].map(parsing.text) for position in (first, second))
    column = one.index[one != other][0]
    if column == "status":
        remedy = advice("Correct a row, or <set conflicts=> to a list of statuses, the strongest first.")
    elif "status" in table and len(key) > 1:
        remedy = advice(
            'If both are encounters, <set combine={{"{}": "commonest"}}> to make them one, or <set occasions=> to '
            '"month" or a column of sessions to keep them apart.',
            column,
        )
    elif key == ["id"]:
        remedy = advice("Correct the id if they are two animals, or else make the rows agree.")
    elif "effort" in table and key == ["year"]:
        remedy = advice("If both count, give each row its `date`, and they are added up. If not, correct a row.")
    else:
        remedy = advice("If both count, join them in one row, by their sum or their mean. If not, correct a row.")
    problem = (
        f"{table.where(second)}: {', '.join(f'{name} {one[name]}' for name in key)} has {column} {other[column]!r} "
        f"here and {one[column]!r} in {table.row(first)}. "
    )
    return problem + remedy


def finished(name: str, table: SourceTable) -> SourceTable:
    """Give a table that has no problems its final types."""
    types: dict[str, Any] = {}
    schema = table.schema(name)
    for column, rule in schema.columns.items():
        if column not in table:
            continue
        if rule.kind == "flag":
            types[column] = bool
        elif rule.kind == "year":
            types[column] = "int64" if rule.filled or column == "marked" else "Int64"
        elif rule.kind == "whole" and table.frame[column].notna().all():
            types[column] = "int64"
    return replace(table, frame=table.frame.astype(types), clean=True, aliases=frozenset(), declared=schema)
