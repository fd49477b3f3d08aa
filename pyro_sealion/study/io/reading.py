"""Reading a study from a folder, a workbook or one file."""

import tomllib
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from pyro_sealion._support.messages import advice
from pyro_sealion._support.wording import did_you_mean
from pyro_sealion.study import parsing
from pyro_sealion.study.cleaning.columns import without_empty_rows
from pyro_sealion.study.cleaning.renaming import renamed
from pyro_sealion.study.errors import Findings, StudyError
from pyro_sealion.study.io.grid import is_filled
from pyro_sealion.study.io.other_books import RData
from pyro_sealion.study.io.replacements import REPLACEMENTS, is_named_for_replacements, replaced_ids
from pyro_sealion.study.io.sources import (
    Parts,
    book_at,
    holds_table,
    read_file,
    read_named,
    record_names,
    records_in,
    table_names,
)
from pyro_sealion.study.io.stacking import RECOVERIES, stacked
from pyro_sealion.study.io.text import read_text
from pyro_sealion.study.io.workbook import Book
from pyro_sealion.study.limits import within_memory
from pyro_sealion.study.options import Options
from pyro_sealion.study.study import Study, listed_occasions, require_tables, study_of
from pyro_sealion.study.table import SourceTable

ABOUT = "study"  # the name of the file or sheet in which a study describes itself
_FLAGS = ("simulated", "description")
_Contents = tuple[Parts, Options, dict[str, Any]]  # the tables, how they were read, and the flags


def read_study(source: str | PathLike[str] | Mapping[str, pd.DataFrame], **settings: Any) -> Study:
    """Read a folder of tables, an Excel workbook, one file of sightings or histories, or DataFrames by table name.

    Files may be CSV, TSV, Excel, OpenDocument, R, Parquet, MARK `.inp` or E-SURGE. Problems raise one `StudyError`,
    and `study.notes` says what was skipped or settled (`study.remarks` has the same with codes). Settings, which a
    folder may also keep in `study.toml`:

    - `files`: the files or sheets of each table, as `{"sightings": ["2020", "2021"], "recoveries": "Dead"}`.
    - `columns`: your names for ours, as `{"AnimalID": "id"}`, or for one table `{"census": {"pups": "count"}}`.
    - `codes`: the status of each code, or its columns, as `{"B": "breeder", 4: {"status": "pup", "tags": 2}}`.
    - `unseen`: the code or codes for not seen; 0 by default.
    - `missing`: codes for a missing value, as `[-999, "?"]` or `{"mass": [0]}`. Rows with such an id are left out.
    - `recode`: other labels for a column's, as `{"sex": {"Female": "F"}}`.
    - `same_animal`: the earlier id of each re-tagged animal, as `{"B7": "A1"}`, or the column that holds it. A
      table `replacements`, with columns `old` and `new`, does the same.
    - `first_year`: the year of the first occasion of wide histories.
    - `groups`, `covariate_names`, `live_dead`: what the numbers and characters of a MARK file are.
    - `occasions`: "year", "month", "week", "day", a column's name, or a table of `start` and `end` dates.
    - `period`: what survival is for, such as "month". `surveys`: those within the sessions of a robust design.
    - `season_start` (as "12-01"), `day_first`, `year_first`, `swapped_dates`: how dates are read and become years.
    - `conflicts`: statuses from the strongest down, or "first", "last" or "commonest".
    - `combine`: how other columns of a log are reduced to seasons, as `{"suckling": "sum"}`.
    - `decimal`, `encoding`: for files that leave them in doubt.
    - `simulated`, `description`: as for `Study`.

    >>> import pandas as pd
    >>> log = pd.DataFrame({"Tag": ["007", "007", "007"], "date": ["2000-12-20", "2001-01-05", "2002-01-09"]})
    >>> read_study({"sightings": log}, columns={"Tag": "id"}, season_start="12-01").sightings
        id  year status  days_seen
    0  007  2001      1          2
    1  007  2002      1          1
    """
    findings, (listed, settings) = Findings(), listed_occasions(settings)
    if isinstance(source, Mapping):
        options, flags = _split(settings)
        require_tables(source, (*table_names(), RECOVERIES, REPLACEMENTS))
        parts = {name: [SourceTable.of(frame, name, options)] for name, frame in source.items()}
    elif isinstance(source, str | PathLike):
        try:
            with within_memory():
                parts, options, flags = _read(Path(source).expanduser(), settings, findings)
        except OSError as error:
            raise StudyError(f"{error.filename or source} cannot be read: {error.strerror}.") from None
        if "sightings" in parts and not any(map(len, parts["sightings"])):
            problem = f"{parts['sightings'][0].source} has no rows, so no animal was ever seen again."
            findings.warn("empty_table", problem)
    else:
        raise StudyError(
            f"read_study takes a path or a dict of DataFrames, not {type(source).__name__}. "
            "For one DataFrame, use Study(sightings=...) or Study.from_histories(...)."
        )
    listed = flags.pop("occasions", {}) | listed
    parts |= {name: [SourceTable.of(frame, name, options)] for name, frame in listed.items()}
    _warn_of_empty(parts, findings)
    parts = parts if findings.unreadable else renamed(parts, options, findings)
    options = replace(options, replaced_ids=replaced_ids(parts.pop(REPLACEMENTS, ()), findings))
    return study_of(stacked(parts, findings), options, findings, **flags)


def _warn_of_empty(parts: Parts, findings: Findings) -> None:
    """A header with no rows may be a failed export. A study with no sightings at all may be a design."""
    for name, tables in parts.items():
        if name == "sightings" and not any(map(len, tables)):
            continue
        for table in tables:
            if not len(without_empty_rows(table)):
                problem = f"{table.source} has a header and no rows, so it adds nothing to the study."
                findings.warn("empty_table", problem, "Export it again, or leave it out if it is meant to be empty.")


def _split(settings: dict[str, Any]) -> tuple[Options, dict[str, Any]]:
    flags = {"simulated": settings.get("simulated", False), "description": settings.get("description", "")}
    if not isinstance(flags["simulated"], bool) or not isinstance(flags["description"], str):
        raise StudyError("The setting simulated must be true or false, and description must be text.")
    return Options.of({name: value for name, value in settings.items() if name not in _FLAGS}, also=_FLAGS), flags


def _read(path: Path, settings: dict[str, Any], findings: Findings) -> _Contents:
    if path.is_dir():
        # Names that start with . or ~ belong to the system, or to a program that has the file open.
        files = {file.name: file for file in sorted(path.iterdir()) if file.is_file() and file.name[0] not in ".~"}
        about = files.pop(f"{ABOUT}.toml", None)
        stored = read_toml(about) if about else {}
        listed, stored = listed_occasions(stored)
        options, flags = _split(stored | settings)
        stems = {name: file.stem for name, file in files.items()}
        parts = read_named(str(path), stems, lambda name: read_file(files[name], options, findings), options, findings)
        return parts, options, flags | {"occasions": {} if options.occasions else listed}
    if not path.is_file():
        nearby = [file.name for file in path.parent.iterdir()] if path.parent.is_dir() else []
        raise StudyError(f"There is no file or folder {path}.{did_you_mean(path.name, nearby)}")
    if book := book_at(path):
        return _read_book(book, settings, findings)
    options, flags = _split(settings)
    if options.files:
        raise StudyError(
            advice("<files=> chooses among the files of a folder, but {} is one file. Give the folder.", path.name)
        )
    tables = read_file(path, options, findings)
    return {records_in(tables[0], options): tables}, options, flags


def _read_book(book: Book, settings: dict[str, Any], findings: Findings) -> _Contents:
    stems = {sheet: sheet for sheet in book.sheets}
    if not isinstance(book, RData) and stems.pop(ABOUT, ""):
        about = {parsing.text(row[0]): row[1] for _, row in book.cells(ABOUT, findings)[0] if len(row) > 1}
        stored = {name: about[name] for name in _FLAGS if about.get(name) is not None}
        settings = stored | ({"unseen": []} if about.get("unseen") == "none" else {}) | settings
    keys = {parsing.name_key(sheet) for sheet in stems}
    if "files" not in settings and not keys & set(record_names()):
        others = [sheet for sheet in stems if parsing.name_key(sheet) not in table_names()]
        others = [sheet for sheet in others if not is_named_for_replacements(sheet)]
        if len(others) > 1:
            others = [sheet for sheet in others if any(map(is_filled, book.cells(sheet, Findings())[0]))]
        if len(others) == 1 and parsing.name_key(others[0]) != RECOVERIES:
            settings = settings | {"files": {"sightings": others[0]}}
    options, flags = _split(settings)

    def read(sheet: str) -> list[SourceTable]:
        return [book.table(sheet, options, findings)]

    parts = read_named(book.path.name, stems, read, options, findings, lambda sheet: holds_table(book, sheet, options))
    return parts, options, flags


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path, None, Findings()))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise StudyError(
            f"{path.name} is not valid TOML: {error}. Text needs quotes, true and false are in lower case, "
            "and a path takes / rather than \\."
        ) from None
