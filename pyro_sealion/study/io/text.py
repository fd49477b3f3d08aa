"""Text files: their encoding, line ends and delimiters."""

import codecs
import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

from pyro_sealion._support.messages import advice
from pyro_sealion.study.errors import Findings, StudyError
from pyro_sealion.study.io.grid import HEAD, Row, find_header, is_filled, table_of
from pyro_sealion.study.options import Options
from pyro_sealion.study.table import SourceTable

# A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first.
FORMULA_START = r"'*[=+@-]"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_DELIMITERS = (",", ";", "\t", "|", " ")


def read_text(path: Path, encoding: str | None, findings: Findings) -> str:
    """A file's text, with \\n for every kind of line end."""
    data = path.read_bytes()
    findings.used.add("encoding")
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), encoding)
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    if encoding is None and max(even, odd) > len(data[:2000]) / 4:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        try:
            text = data.decode(encoding or "utf-8")
        except UnicodeError:
            if encoding:
                raise
            # Western text has no runs of accented letters, and no stretches that are valid UTF-8.
            if re.search(rb"[\x80-\xff]{4}|[\xc2-\xc5][\x80-\x90\xa1-\xbf]", data):
                raise
            text = data.decode("cp1252")
            # In a shell, "set encoding=" is worded with a comma of its own.
            remedy = advice('If letters look wrong, <set encoding=><,|> for example to "cp1250".')
            problem = f"{path.name} is not UTF-8, and was read as Western European (cp1252)."
            findings.note("encoding_assumed", problem, remedy)
    except UnicodeError:
        remedy = advice('Save it as CSV in UTF-8, or <set encoding=> to its code page, such as "cp1251".')
        raise StudyError(f"{path.name} is not text in {encoding or 'UTF-8 or cp1252'}. " + remedy) from None
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise StudyError(f"{path.name} is not a text file. Save it as CSV, Excel (.xlsx) or Parquet.")
    text = re.sub("\r+\n", "\n", text) if "\r\r" in text else text.replace("\r\n", "\n")
    return text.replace("\r", "\n").replace("\x85", "\n").replace("\u2028", "\n").replace("\ufeff", "")


def _rows(text: str, delimiter: str, source: str, findings: Findings) -> Iterator[Row]:
    lines: Iterable[str] = map(re.Match.group, re.finditer(r"[^\n]*\n|[^\n]+", text))
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = line = 0
    try:
        for number, row in enumerate(reader, 1):
            if reader.line_num > line + 1 and any(_swallows_rows(cell, delimiter, len(row)) for cell in row):
                findings.problems.append(
                    f"{source} row {number}: a quotation mark opens a cell that takes in the rows below. Remove it."
                )
            line = reader.line_num
            yield number, row
    except csv.Error:
        raise StudyError(f"{source} row {number + 1}: a cell does not end. Look for a stray quotation mark.") from None


def _swallows_rows(cell: str, delimiter: str, width: int) -> bool:
    return delimiter != " " and any(line.count(delimiter) >= max(width - 1, 1) for line in cell.split("\n")[1:])


def choose_delimiter(text: str, source: str, options: Options) -> tuple[str, int]:
    """The delimiter that gives the best header, and that header's score: 0 if no row looks like one."""
    start = text.lstrip()[:60_000]
    merits = {}
    for delimiter in _DELIMITERS:
        head = list(islice(filter(is_filled, _rows(start, delimiter, source, Findings())), HEAD))
        score, at = find_header(head, options)
        widths = [len(row) for _, row in head[at:]] or [0]
        # Spaces split titles and names too, so they count only where the rows below agree.
        regular = widths.count(widths[0]) > len(widths) / 2
        merits[delimiter] = (score if regular or delimiter != " " else 0, regular and widths[0] > 1)
    best = max(merits, key=merits.__getitem__)
    return best, merits[best][0]


def read_delimited(text: str, delimiter: str, source: str, options: Options, findings: Findings) -> SourceTable:
    table = table_of(_rows(text, delimiter, source, findings), source, options, findings, delimiter)
    if not re.search(f"'{FORMULA_START}", text):
        return table
    guard = f"^'({FORMULA_START})"
    frame = table.frame.replace(guard, r"\1", regex=True).rename(columns=lambda name: re.sub(guard, r"\1", name))
    return replace(table, frame=frame)
