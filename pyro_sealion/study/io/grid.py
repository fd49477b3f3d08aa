"""From the rows of a file or sheet to a table: find the header, and leave out what is not data."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from pyro_sealion.study import parsing
from pyro_sealion.study.cleaning.headers import looks_like_header
from pyro_sealion.study.cleaning.wide import ALIASES, WIDE_COLUMNS
from pyro_sealion.study.errors import Findings, StudyError
from pyro_sealion.study.known_tables import SCHEMAS
from pyro_sealion.study.limits import check_limit
from pyro_sealion.study.options import Options
from pyro_sealion.study.table import SourceTable, distinct

Row = tuple[int, Sequence[Any]]  # its number in the file, and its cells
Merged = tuple[int, int, int, int]  # its first and last row by number, and its first and last column from 0
HEAD = 50  # the header is among this many rows that are not empty
_CHUNK = 50_000
_OTHER_HEADERS = {"date", "start", "end", *ALIASES, *WIDE_COLUMNS}
_NUMBER_LIKE = re.compile(r"(?!0\d)[+−-]?[\d ,.'’]+(e[+-]?\d+)?")


def is_filled(row: Row) -> bool:
    for cell in row[1]:  # noqa: SIM110 (a generator for each of a million rows is slow)
        if cell.strip() if isinstance(cell, str) else cell is not None:
            return True
    return False


def _their_names(options: Options) -> list[str]:
    return [name for old, new in (options.columns or {}).items() for name in ([old] if isinstance(new, str) else new)]


def header_score(row: Sequence[Any], options: Options) -> int:
    """How many of a row's cells name a column that we know."""
    names = [parsing.text(cell) for cell in row]
    theirs = _their_names(options)
    ours = [header for name, schema in SCHEMAS.items() if name != "occasions" for header in schema.headers]
    known = len(
        {parsing.name_key(name) for name in names} & (_OTHER_HEADERS | set(map(parsing.name_key, [*ours, *theirs])))
    )
    # Data can look like a run of occasions, so such a run counts for less than two names.
    return 2 * known + looks_like_header(names, bool(known))


def find_header(head: Sequence[Row], options: Options) -> tuple[int, int]:
    """The score and position of the row that is most like a header; of equals, the first."""
    scores = [header_score(row, options) for _, row in head]
    # A lone cell such as "Year" above a wider table is a title.
    widest = max((sum(bool(parsing.text(cell)) for cell in row) for _, row in head), default=0)
    scores = [
        score if widest == 1 or sum(bool(parsing.text(cell)) for cell in row) > 1 else 0
        for score, (_, row) in zip(scores, head, strict=True)
    ]
    if not scores:
        return 0, 0
    rows = [[parsing.text(cell) for cell in row] for _, row in head]
    whole = (at for at, row in enumerate(rows) if (at == 0 or scores[at]) and _names_every_column(row, widest))
    first = next(whole, None)
    if first is not None and first < np.argmax(scores):
        # A record may hold a word of ours, such as "young", and numbers that look like occasions.
        scores = [
            score if at <= first or _outranks(row, rows[first], options) else 0
            for at, (score, row) in enumerate(zip(scores, rows, strict=True))
        ]
    return max(scores), int(np.argmax(scores))


def _names_every_column(row: list[str], width: int) -> bool:
    """Whether a row could be the header: a different word over each column, but for one of row numbers."""
    names = [name for name in row if name]
    if len(set(names)) < max(len(names), width - (not row[0])):
        return False
    return not any(map(_NUMBER_LIKE.fullmatch, names)) or looks_like_header(names, named=False)


def _outranks(row: list[str], first: list[str], options: Options) -> bool:
    """Whether a row is the header though `first` could be, as where long titles stand over short names."""
    needed = {"id", "ch", "year", "date", *map(parsing.name_key, _their_names(options))}
    names = [name for name in row if name]
    if len(needed & set(map(parsing.name_key, row))) > len(needed & set(map(parsing.name_key, first))):
        return True
    years = [name for name in names if re.fullmatch(r"(19|20)\d\d", name)]
    if 2 * len(years) > len(names):
        return not header_score(first, options)
    return header_score(row, options) // 2 > len(names) / 2 and not any(map(_NUMBER_LIKE.fullmatch, names))


def unmerged(rows: Sequence[Row], merged: Sequence[Merged], options: Options) -> list[Row]:
    """A sheet's rows, where below the header each merged cell gives its value to all that it covers."""
    head = list(islice(filter(is_filled, rows), HEAD))
    if not merged or not head:
        return list(rows)
    header_number, header = head[find_header(head, options)[1]]
    cells = {number: list(row) for number, row in rows}
    for top, bottom, left, right in merged:
        if top > header_number and left < len(cells.get(top, ())):
            right = max(min(right, len(header) - 1), left)
            for row in (cells[number] for number in range(top, min(bottom, rows[-1][0]) + 1) if number in cells):
                row += [None] * (right + 1 - len(row))
                row[left : right + 1] = [cells[top][left]] * (right + 1 - left)
    return list(cells.items())


def table_of(
    rows: Iterable[Row], source: str, options: Options, findings: Findings, delimiter: str | None
) -> SourceTable:
    """`delimiter` is None for a sheet, whose cells may be of any type and whose rows end at their last value."""
    filled = filter(is_filled, rows)
    head = list(islice(filled, HEAD))
    if not head:
        raise StudyError(f"{source} is empty. Give it a header and rows, or remove it.")
    _, at = find_header(head, options)
    if at:
        problem = f"{source}: the header is row {head[at][0]}; what stands above it was taken for a title."
        findings.note("title_rows", problem)
    header = list(head[at][1])
    check_limit("columns", len(header), source)
    body = _squared(chain(head[at + 1 :], filled), header, source, findings, delimiter)
    frames, numbers = [], []
    while chunk := list(islice(body, _CHUNK)):
        numbers.append(np.array([number for number, _ in chunk]))
        frames.append(pd.DataFrame([row for _, row in chunk], dtype=str if delimiter else object))
        check_limit("cells", sum(frame.size for frame in frames), source)
    frame = pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=range(len(header)), dtype=object)
    names = [parsing.text(name) for name in header]
    kept = [i for i, name in enumerate(names) if not _is_furniture(name, frame[i], first=i == 0, names=names)]
    frame = frame[kept].set_axis([names[i] for i in kept], axis=1)
    decimal = options.decimal or _decimal_mark(frame) or ("?" if delimiter == ";" else None)
    table = SourceTable(frame, source, np.concatenate(numbers) if numbers else np.zeros(0, int), options, decimal)
    if _ends_in_totals(table):
        raise StudyError(f"{table.where(len(table) - 1)}: this looks like a row of totals. Remove it.")
    return table


def _ends_in_totals(table: SourceTable) -> bool:
    """Whether the last row is called Total and adds up a column, so that it cannot be an animal of that name."""
    if len(table) < 3 or not re.match(r"(grand )?(totals?|sum)\b", parsing.text(table.frame.iat[-1, 0]).lower()):
        return False
    table = table.holding(table.frame.set_axis(list(map(str, range(table.frame.shape[1]))), axis=1))
    columns = (table.numbers(column, Findings()) for column in table.frame.columns[1:])
    return any(1 < values[-1] < np.inf and np.isclose(np.nansum(values[:-1]), values[-1]) for values in columns)


def _squared(
    rows: Iterable[Row], header: list[Any], source: str, findings: Findings, delimiter: str | None
) -> Iterator[Row]:
    """Rows of the header's width, without repeats of the header."""
    width, short, long = len(header), [], []
    named = max((i + 1 for i, name in enumerate(header) if parsing.text(name)), default=0)
    has_names = not all(parsing.text(name).isdigit() for name in header)
    for number, row in rows:
        if len(row) > width:
            if is_filled((number, row[width:])):
                long.append(number)
            row = row[:width]
        elif len(row) < width:
            if delimiter and len(row) < named:
                short.append(number)
            row = [*row, *[None] * (width - len(row))]
        if row != header or not has_names:
            yield number, row
    remedy = f"Put quotes round a cell that holds {delimiter!r}" if delimiter else "Name the column"
    findings.flag(
        [True] * len(long),
        lambda i: f"{source} row {long[i]}: there are more cells than the header has names. {remedy}, or remove them.",
    )
    if short:
        findings.warn(
            "short_rows",
            f"{source} row {short[0]}: there are fewer cells than the header has names ({len(short):,} such rows), "
            "so the last were read as blank.",
            "Check that no cell was skipped.",
        )


def _is_furniture(name: str, column: pd.Series, first: bool, names: list[str]) -> bool:
    """Whether a column without a name is empty, or holds the row numbers that R and pandas write."""
    if name not in ("", "Unnamed: 0"):
        return False
    words = [parsing.text(cell) for cell in column]
    if not any(words):
        return True
    if not first or not all(word.isascii() and word.isdigit() and len(word) < 10 for word in words):
        return False
    counting = words in ([str(i + start) for i in range(len(words))] for start in (0, 1))
    return counting or bool({"id", "year", "age"} & set(map(parsing.name_key, names)))


def _decimal_mark(frame: pd.DataFrame) -> str | None:
    """The mark that the file's columns of numbers prove it to use; "?" if they use both."""
    marks = set()
    for name, column in frame.items():
        if parsing.name_key(name) in ("id", "status", "mark", "ch", "date"):
            continue
        seen = set()
        for cell in distinct(column)[1]:
            if isinstance(cell, str) and (word := parsing.text(cell).lower()) not in parsing.BLANKS:
                if not _NUMBER_LIKE.fullmatch(word):
                    break
                seen.add(parsing.decimal_mark(word))
        else:
            marks |= seen - {None}
    return "?" if len(marks) > 1 else next(iter(marks), None)
