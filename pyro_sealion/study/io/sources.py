"""Files and sheets: what kind each is, and which table of a study it holds."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from pyro_sealion._wording import abridged, did_you_mean
from pyro_sealion.study import parsing
from pyro_sealion.study.cleaning.headers import occasion_columns
from pyro_sealion.study.cleaning.renaming import renaming_for
from pyro_sealion.study.cleaning.wide import ALIASES
from pyro_sealion.study.errors import Findings, StudyError
from pyro_sealion.study.io import mark_input
from pyro_sealion.study.io.grid import table_of
from pyro_sealion.study.io.text import choose_delimiter, read_delimited, read_text
from pyro_sealion.study.io.workbook import Workbook, optional_module, unless_damaged
from pyro_sealion.study.limits import check_limit
from pyro_sealion.study.options import Options
from pyro_sealion.study.schema import SCHEMAS
from pyro_sealion.study.table import SourceTable

TABLES = (*SCHEMAS, "histories")
SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".xlsx", ".xlsm", ".xls", ".ods", ".parquet", ".inp")


def kind_of(path: Path) -> str:
    """Whether a file is a "workbook", "parquet" or "text", by its first bytes rather than its name."""
    check_limit("bytes", path.stat().st_size, path.name, "Leave out the columns that no model needs.")
    with path.open("rb") as file:
        start = file.read(100)
    if start.startswith(b"\xd0\xcf\x11\xe0") or b"opendocument" in start:
        raise StudyError(f"{path.name} is an old, encrypted or OpenDocument spreadsheet. Save it as .xlsx or as CSV.")
    return "workbook" if start.startswith(b"PK\x03\x04") else "parquet" if start.startswith(b"PAR1") else "text"


def read_sheet(book: Workbook, sheet: str, options: Options, findings: Findings) -> SourceTable:
    return table_of(book.rows(sheet, findings), book.source(sheet), options, findings, None)


def read_file(path: Path, options: Options, findings: Findings) -> SourceTable:
    """The one table in a file."""
    kind = kind_of(path)
    if kind == "parquet":
        parquet = optional_module("pyarrow.parquet")
        with unless_damaged(path, "Parquet"), parquet.ParquetFile(path) as file:
            check_limit("cells", file.metadata.num_rows * file.metadata.num_columns, path.name)
            frame = SourceTable.of(file.read().to_pandas(integer_object_nulls=True), path.name).frame
        return SourceTable(frame, path.name, np.arange(len(frame)) + 1, options, options.decimal)
    if kind == "workbook":
        book = Workbook(path)
        named = [sheet for sheet in book.sheets if parsing.name_key(sheet) == parsing.name_key(path.stem)]
        sheet, *others = dict.fromkeys([*named, *book.sheets])
        if others:
            findings.note(f"{path.name}: only the sheet {sheet} was read.")
        return read_sheet(book, sheet, options, findings)
    text = read_text(path, options.encoding, findings)
    if mark_input.esurge_header(text):
        return mark_input.read_esurge(text, path.name, options, findings)
    if path.suffix.lower() == ".inp" or re.match(r"\s*(/\*|[\dA-Z.]{2,}[ \t]+-?\d[\d. \t-]*;\s*\n)", text):
        return mark_input.read_inp(text, path.name, options, findings)
    delimiter, score = choose_delimiter(text, path.name, options)
    if re.fullmatch(r"\s*\d[\d\s,;.-]*", text) and (not score or options.groups is not None):
        return mark_input.read_matrix(text, path.name, options, findings)
    return read_delimited(text, delimiter, path.name, options, findings)


def records_in(table: SourceTable, options: Options) -> str:
    """Which table a file of the animals' records is, judged by its columns."""
    renaming = ALIASES | renaming_for("histories", options) | renaming_for("sightings", options)
    names = [parsing.name_key(name) for name in table.named((), renaming).frame.columns]
    if {"marked", "resighted"} <= set(names) and "id" not in names:
        return "resight_totals"
    kind, columns = occasion_columns([parsing.text(name) for name in table.frame.columns])
    long = {"year", "date", parsing.name_key(options.occasions)} & set(names)
    wide = "ch" in names or (columns and (kind == "years" or not long))
    return "histories" if wide and not {"status", "year"} <= set(names) else "sightings"


def read_named(
    place: str, stems: dict[str, str], read: Callable[[str], SourceTable], options: Options, findings: Findings
) -> dict[str, SourceTable]:
    """The tables among a folder's files or a workbook's sheets. `stems` has each one's name without its suffix."""
    chosen = _choose(place, stems, options, findings)
    tables = {}
    for name, entry in chosen.items():
        try:
            table = read(entry)
            tables[records_in(table, options) if name in ("sightings", "histories") else name] = table
        except StudyError as error:
            findings.problems += error.problems
            findings.unreadable = True
    if unread := [entry for entry in stems if entry not in chosen.values() and not entry.endswith(".toml")]:
        findings.note(f"Not read: {abridged(unread, 30)}.")
    for entry in unread:
        absent = [name for name in SCHEMAS if name not in chosen]
        if Path(entry).suffix.lower() in ("", *SUFFIXES) and (hint := _resembles(stems[entry], absent)):
            findings.warn(f"{entry} was not read, as no table has that name.{hint} Rename it, or set files=.")
    return tables


def _resembles(stem: str, names: list[str]) -> str:
    key = parsing.name_key(stem)
    return did_you_mean(next((name for name in names if name in key), key), names, cutoff=0.8)


def _choose(place: str, stems: dict[str, str], options: Options, findings: Findings) -> dict[str, str]:
    chosen = dict(options.files or {})
    for name, entry in chosen.items():
        if name not in TABLES:
            findings.problems.append(
                f"files= names the table {name!r}.{did_you_mean(name, TABLES)} There are {abridged(TABLES)}."
            )
        elif entry not in stems:
            findings.problems.append(f"files= names {entry!r}, which is not in {place}.{did_you_mean(entry, stems)}")
    if {"sightings", "histories"} <= set(chosen):
        findings.problems.append("files= names both sightings and histories. Give the animals' records once.")
    for name in TABLES:
        if name in chosen or (name in ("sightings", "histories") and {"sightings", "histories"} & set(chosen)):
            continue
        entries = [
            entry
            for entry, stem in stems.items()
            if parsing.name_key(stem) == name and (entry == stem or Path(entry).suffix.lower() in SUFFIXES)
        ]
        if len(entries) > 1:
            findings.problems.append(
                f"{place} has {abridged(entries)}. Keep one, or choose with files={{{name!r}: ...}}."
            )
        elif entries:
            chosen[name] = entries[0]
    if not {"sightings", "histories", "resight_totals"} & set(chosen) and not findings.problems:
        findings.problems.append(
            f"{place} has no sightings, histories or resight_totals among: {abridged(stems) or 'no files'}. "
            'Rename the one with the animals\' records, or name it with files={"sightings": "..."}.'
        )
    findings.stop_if_any()
    return chosen
