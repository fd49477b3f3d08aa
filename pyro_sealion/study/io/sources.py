"""Files and sheets: what kind each is, and which table of a study it holds."""

import fnmatch
import re
from collections.abc import Callable, Mapping
from difflib import get_close_matches
from itertools import islice
from pathlib import Path

import numpy as np

from pyro_sealion._support.messages import advice
from pyro_sealion._support.wording import abridged, as_setting, did_you_mean
from pyro_sealion.study import parsing
from pyro_sealion.study.cleaning.headers import lettered_occasions, occasion_columns
from pyro_sealion.study.cleaning.renaming import renaming_for, with_names
from pyro_sealion.study.errors import Findings, StudyError, problems_of
from pyro_sealion.study.io import mark_input
from pyro_sealion.study.io.grid import HEAD, find_header, is_filled
from pyro_sealion.study.io.other_books import OldExcel, OpenDocument, RData
from pyro_sealion.study.io.replacements import REPLACEMENTS, is_named_for_replacements
from pyro_sealion.study.io.stacking import RECOVERIES, year_in
from pyro_sealion.study.io.text import choose_delimiter, read_delimited, read_text
from pyro_sealion.study.io.workbook import Book, Workbook, optional_module, unless_damaged
from pyro_sealion.study.known_tables import SCHEMAS, STANDARD, record_tables
from pyro_sealion.study.limits import check_limit
from pyro_sealion.study.options import Options
from pyro_sealion.study.schema import Schema
from pyro_sealion.study.table import SourceTable

SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".xlsx", ".xlsm", ".xls", ".ods", ".parquet", ".inp")
_R_SUFFIXES = (".rds", ".rda", ".rdata")
# What people call their sheets. These are taken unasked only where nothing has one of our own names for the records.
_OTHER_NAMES = {
    "sightings": "re_?sight(ing)?s?|recaptures?|retraps?|encounters|observations",
    "animals": "(ring|band|mark|tagg|brand)(ings?|ed)",
    RECOVERIES: "(dead_)?recover(y|ies)|deaths|dead|mortalities",
}
Parts = dict[str, list[SourceTable]]


def table_names() -> list[str]:
    """The names that a file or sheet may have, to be read as a table."""
    return [*SCHEMAS, "histories"]


def record_names() -> list[str]:
    """Those of `table_names` that can be all of a study's data."""
    return ["sightings", "histories", *(name for name in record_tables() if name != "sightings")]


def book_at(path: Path) -> Book | None:
    """A file of several tables, known by its first bytes rather than its name where they tell."""
    check_limit("bytes", path.stat().st_size, path.name, "Leave out the columns that no model needs.")
    with path.open("rb") as file:
        start = file.read(100)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        return OldExcel(path)
    if start.startswith(b"PK\x03\x04"):
        return OpenDocument(path) if b"opendocument" in start else Workbook(path)
    return RData(path) if path.suffix.lower() in _R_SUFFIXES or start.startswith((b"RDX", b"X\n\0")) else None


def read_file(path: Path, options: Options, findings: Findings) -> list[SourceTable]:
    """The one table in a file, in a part for each year if it has a sheet for each."""
    if (book := book_at(path)) is None:
        return [_read_flat(path, options, findings)]
    named = [sheet for sheet in book.sheets if parsing.name_key(sheet) == parsing.name_key(path.stem)]
    chosen = named[:1] or _yearly({sheet: sheet for sheet in book.sheets}, ".*") or book.sheets[:1]
    if others := [sheet for sheet in book.sheets if sheet not in chosen]:
        tables = [sheet for sheet in others if holds_table(book, sheet, options)]
        problem = f"{path.name}: only the sheet {abridged(chosen)} was read."
        if tables:
            remedy = f"{abridged(tables)} holds a table too: if it belongs, put its rows in that sheet."
            findings.warn("file_not_read", problem, remedy)
        else:
            findings.note("file_not_read", problem)
    return [book.table(sheet, options, findings) for sheet in chosen]


def holds_table(book: Book, sheet: str, options: Options) -> bool:
    """Whether a sheet has a header with a column that we know."""
    return find_header(list(islice(filter(is_filled, book.cells(sheet, Findings())[0]), HEAD)), options)[0] > 0


def _read_flat(path: Path, options: Options, findings: Findings) -> SourceTable:
    with path.open("rb") as file:
        if file.read(4) == b"PAR1":
            parquet = optional_module("pyarrow.parquet")
            with unless_damaged(path, "Parquet"), parquet.ParquetFile(path) as table:
                check_limit("cells", table.metadata.num_rows * table.metadata.num_columns, path.name)
                frame = SourceTable.of(table.read().to_pandas(integer_object_nulls=True), path.name).frame
            return SourceTable(frame, path.name, np.arange(len(frame)) + 1, options, options.decimal)
    text = read_text(path, options.encoding, findings)
    if mark_input.esurge_header(text):
        return mark_input.read_esurge(text, path.name, options, findings)
    if path.suffix.lower() == ".inp" or re.match(r"\s*(/\*|[\dA-Z.]{2,}[ \t]+-?\d[\d. \t-]*;\s*\n)", text):
        return mark_input.read_inp(text, path.name, options, findings)
    delimiter, score = choose_delimiter(text, path.name, options)
    bare = re.fullmatch(r"\s*\d[\d\s,;.-]*", text) and (not score or options.groups is not None)
    if bare or (not score and re.match(r"\s*(\d[ \t,;]+){3}", text)):
        return mark_input.read_matrix(text, path.name, options, findings)
    return read_delimited(text, delimiter, path.name, options, findings)


def records_in(table: SourceTable, options: Options) -> str:
    """Which table a file of the animals' records is, judged by its columns."""
    renaming = renaming_for("histories", options) | renaming_for("sightings", options)
    table = with_names(table, renaming, Findings())
    names = [parsing.name_key(name) for name in table.frame.columns]
    for name in record_tables():
        if _has_columns_of(SCHEMAS[name], names):
            return name
    kind, columns = occasion_columns([parsing.text(name) for name in table.frame.columns])
    long = {"year", "date", parsing.name_key(options.occasions)} & set(names)
    wide = {"ch", "history"} & set(names) or (columns and (kind == "years" or not long))
    wide = wide or (not long and lettered_occasions(table))
    return "histories" if wide and not {"status", "year"} <= set(names) else "sightings"


def _has_columns_of(schema: Schema, names: list[str]) -> bool:
    """Whether headers name all that a table needs besides its key, and no animals unless that table does."""
    meanings = {parsing.name_key(header): column for header, column in schema.headers.items()}
    telling = set(schema.needed) - set(schema.key)
    return bool(telling) and telling <= set(map(meanings.get, names)) and ("id" in schema.columns or "id" not in names)


def read_named(
    place: str,
    stems: dict[str, str],
    read: Callable[[str], list[SourceTable]],
    options: Options,
    findings: Findings,
    is_table: Callable[[str], bool] = lambda entry: False,
) -> Parts:
    """The tables among a folder's files or a workbook's sheets. `stems` has each one's name without its suffix."""
    findings.used.add("files")
    chosen = _choose(place, stems, options, findings)
    parts: Parts = {}
    for name, entries in chosen.items():
        try:
            tables = [table for entry in entries for table in read(entry)]
        except StudyError as error:
            findings.problems += problems_of(error)
            findings.unreadable = True
            continue
        if name == "occasions" and name not in (options.files or {}) and not _lists_occasions(tables[0]):
            findings.warn(
                "file_not_read",
                f"{tables[0].source} was not read as the occasions, since it has no `start` and `end` or `label`.",
            )
        elif tables:
            parts[records_in(tables[0], options) if name in ("sightings", "histories") else name] = tables
    taken = {entry for entries in chosen.values() for entry in entries}
    if unread := [entry for entry in stems if entry not in taken and not entry.endswith(".toml")]:
        findings.note("file_not_read", f"Not read: {abridged(unread, 30)}.")
    for entry in (entry for entry in unread if _is_readable(entry, stems[entry])):
        name = _resembles(stems[entry], chosen) or ""
        if name and name not in (options.files or {}):
            with_it = as_setting({name: [*chosen.get(name, ()), entry]})
            without_it = as_setting({name: chosen.get(name, [])})
            remedy = advice(
                "Did you mean {!r}? Rename it, or <set files={}>; <files={}> leaves it out.", name, with_it, without_it
            )
            findings.warn("file_not_read", f"{entry} was not read, as no table has that name.", remedy)
        elif not name and not options.files and is_table(entry):
            remedy = advice("Say with <files=> which sheets hold which tables.")
            findings.warn("file_not_read", f"{entry} holds a table, and was not read.", remedy)
    return parts


def _lists_occasions(table: SourceTable) -> bool:
    names = set(map(parsing.name_key, table.frame))
    return any(each <= names for each in ({"start", "end"}, {"from", "to"}, {"label"})) or names <= {
        "year",
        *SCHEMAS["occasions"].columns,
    }


def _is_readable(entry: str, stem: str) -> bool:
    return entry == stem or Path(entry).suffix.lower() in (*SUFFIXES, *_R_SUFFIXES)


def _resembles(stem: str, chosen: Mapping[str, list[str]]) -> str | None:
    """The table that an unread file or sheet may belong to."""
    key, absent = parsing.name_key(stem), [name for name in SCHEMAS if name not in chosen]
    if "sightings" in chosen and (key.startswith("sightings_") or _yearly({stem: stem}, "")):
        return "sightings"
    usual = [name for name, pattern in _OTHER_NAMES.items() if re.fullmatch(pattern, key) and "histories" not in chosen]
    return next(iter([name for name in absent if name in key] or usual or get_close_matches(key, absent, 1, 0.8)), None)


def _yearly(stems: Mapping[str, str], lead: str) -> list[str]:
    """The entries named by a year, after what matches `lead`, if there are several or `lead` is empty."""
    entries = [
        entry
        for entry, stem in stems.items()
        if year_in(stem) and re.fullmatch(rf"({lead})[\d_]+", parsing.name_key(stem))
    ]
    return entries if len(entries) > 1 or not lead else []


def _choose(place: str, stems: dict[str, str], options: Options, findings: Findings) -> dict[str, list[str]]:
    chosen: dict[str, list[str]] = {}
    known = (*table_names(), RECOVERIES, REPLACEMENTS)
    for name, given in (options.files or {}).items():
        if name not in known:
            findings.problems.append(
                advice(
                    "<files=> names the table {!r}.{} There are {}.", name, did_you_mean(name, known), abridged(known)
                )
            )
        chosen[name] = []
        for entry in [given] if isinstance(given, str) else given:
            if not (matches := [entry] if entry in stems else fnmatch.filter(stems, entry)):
                findings.problems.append(
                    advice("<files=> names {!r}, which is not in {}.{}", entry, place, did_you_mean(entry, stems))
                )
            chosen[name] += matches
    if {"sightings", "histories"} <= set(chosen):
        findings.problems.append(advice("<files=> names both sightings and histories. Give the animals' records once."))
    free = {entry: stem for entry, stem in stems.items() if _is_readable(entry, stem)}
    for name in table_names():
        if name in chosen or (name in ("sightings", "histories") and {"sightings", "histories"} & set(chosen)):
            continue
        entries = [entry for entry, stem in free.items() if parsing.name_key(stem) == name]
        if name not in STANDARD:  # a file may have had that name before anything declared the table
            entries = [entry for entry in entries if not any(entry in each for each in chosen.values())]
        entries = [entry for entry in entries if Path(entry).suffix.lower() not in _R_SUFFIXES] or entries
        if len(entries) > 1:
            findings.problems.append(
                advice("{} has {}. Keep one, or choose with <files={{{!r}: ...}}>.", place, abridged(entries), name)
            )
        elif entries:
            chosen[name] = entries
    unchosen = [entry for entry in free if not any(entry in each for each in chosen.values())]
    replacements = [entry for entry in unchosen if is_named_for_replacements(free[entry])]
    if replacements and REPLACEMENTS not in chosen:
        chosen[REPLACEMENTS] = replacements
    if not set(record_names()) & set(chosen):
        free = {entry: stem for entry, stem in free.items() if not any(entry in each for each in chosen.values())}
        for name, pattern in _OTHER_NAMES.items():
            lead = f"{pattern}|{name}" + "|" * (name == "sightings")
            entries = [entry for entry, stem in free.items() if re.fullmatch(pattern, parsing.name_key(stem))]
            if name not in chosen and (entries := entries + _yearly(free, lead)):
                chosen[name] = entries
                findings.note("table_assumed", f"{abridged(entries)} was read as {name}.")
    if not {*record_names(), RECOVERIES} & set(chosen) and not findings.problems:
        *others, last = record_names()
        findings.problems.append(
            f"{place} has no {', '.join(others)} or {last} among: {abridged(stems) or 'no files'}. "
            + advice('Rename the one with the animals\' records, or name it with <files={{"sightings": "..."}}>.')
        )
    findings.stop_if_any()
    return chosen
