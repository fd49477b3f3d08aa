"""Workbooks, and Excel's in particular, read and written."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from pyro_sealion.study.errors import Findings, StudyError
from pyro_sealion.study.io.grid import Merged, Row, table_of, unmerged
from pyro_sealion.study.limits import check_limit
from pyro_sealion.study.options import Options
from pyro_sealion.study.table import SourceTable

EPOCH_1904 = 1462  # days; workbooks from old Macs count from 1904
_MOST_ROWS = 1_048_575


def optional_module(name: str, package: str | None = None) -> Any:
    try:
        return import_module(name)
    except ImportError:
        package = package or name.partition(".")[0]
        raise StudyError(f"This kind of file needs {package}. Run: pip install {package}") from None


@contextmanager
def unless_damaged(path: Path, kind: str) -> Iterator[None]:
    """Report as a `StudyError` whatever another library raises on a damaged file, which may be almost anything."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and other things that we do not read
            yield
    except (StudyError, MemoryError):
        raise
    except Exception as error:
        raise StudyError(f"{path.name} cannot be read as {kind} ({error}). Save it again.") from None


def check_unzipped_size(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        size = sum(part.file_size for part in archive.infolist())
    check_limit("bytes", size, path.name, "Split the workbook, or save it as CSV.")


class Book:
    """A file of several named tables."""

    path: Path
    sheets: list[str]
    epoch = 0  # as for `SourceTable`

    def source(self, sheet: str) -> str:
        return f"{self.path.name} sheet {sheet}"

    def cells(self, sheet: str, findings: Findings) -> tuple[list[Row], list[Merged]]:
        raise NotImplementedError

    def table(self, sheet: str, options: Options, findings: Findings) -> SourceTable:
        rows, merged = self.cells(sheet, findings)
        if merged:
            problem = f"{self.source(sheet)}: merged cells below the header gave their value to all they cover."
            findings.note("merged_cells", problem)
        table = table_of(unmerged(rows, merged, options), self.source(sheet), options, findings, None)
        return replace(table, epoch=self.epoch)


class Workbook(Book):
    def __init__(self, path: Path) -> None:
        self.path = path
        openpyxl, data = optional_module("openpyxl"), path.read_bytes()
        with unless_damaged(path, "an Excel workbook"):
            check_unzipped_size(path)
            self._load = lambda values: openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)
            self._book = self._load(True)
            self.sheets = [sheet.title for sheet in self._book.worksheets]
            self.epoch = EPOCH_1904 * (self._book.epoch.year == 1904)

    def cells(self, sheet: str, findings: Findings) -> tuple[list[Row], list[Merged]]:
        rows: list[Row] = []
        gaps = set()
        with unless_damaged(self.path, "an Excel workbook"):
            for number, row in self._cells(self._book, sheet):
                values = [as_shown(cell.value, cell.number_format) for cell in row]
                # A blank that is in the file is either a styled cell or a formula that was never calculated.
                gaps |= {c.coordinate for c in row if c.value is None and c.data_type == "n" and hasattr(c, "row")}
                while values and values[-1] is None:
                    values.pop()
                check_limit("columns", len(values), f"{self.source(sheet)} row {number}")
                if values:
                    rows.append((number, values))
            if gaps:
                formulas = [
                    cell.coordinate
                    for _, row in self._cells(self._load(False), sheet)
                    for cell in row
                    if cell.data_type == "f" and cell.coordinate in gaps
                ]
                findings.flag(
                    [True] * len(formulas),
                    lambda i: (
                        f"{self.source(sheet)} cell {formulas[i]}: this formula has no stored result. "
                        "Open the workbook in a spreadsheet program and save it."
                    ),
                )
            # Reading row by row, as large sheets need, openpyxl does not give the merged cells.
            with self._book[sheet]._get_source() as source:
                ranges = re.findall(rb"<(?:\w+:)?mergeCell ref=[\"']([A-Z]+\d+:[A-Z]+\d+)", source.read())
            corners = (optional_module("openpyxl.utils").range_boundaries(each.decode()) for each in ranges)
            return rows, [(top, bottom, left - 1, right - 1) for left, top, right, bottom in corners]

    def _cells(self, book: Any, sheet: str) -> Iterator[Row]:
        book[sheet].reset_dimensions()  # the size that a file declares is often wrong
        for number, row in enumerate(book[sheet].iter_rows(), 1):
            if number > _MOST_ROWS + 1:
                raise StudyError(f"{self.source(sheet)} has more rows than a sheet can hold. Save it again.")
            yield number, row


def as_shown(value: Any, number_format: str | None) -> Any:
    """What the user sees: 7 in the format 000 is the label 007."""
    if type(value) in (int, float) and value % 1 == 0 and re.fullmatch("00+", number_format or ""):
        return str(int(value)).zfill(len(number_format or ""))
    return value


def workbook_bytes(sheets: Mapping[str, pd.DataFrame]) -> bytes:
    openpyxl = optional_module("openpyxl")
    if full := [name for name, frame in sheets.items() if len(frame) > _MOST_ROWS]:
        raise StudyError(f"{full[0]} has more rows than an Excel sheet can hold. Write a folder of CSV files.")
    book = openpyxl.Workbook(write_only=True)

    def cell_for(sheet: Any, value: Any) -> Any:
        if pd.isna(value) or isinstance(value, bool):
            return None if pd.isna(value) else value
        # The type is set by hand so that text is never a formula, and a number keeps all 17 of its digits.
        cell = openpyxl.cell.WriteOnlyCell(sheet, str(value))
        cell.data_type = "s" if isinstance(value, str) else "n"
        if isinstance(value, str):
            cell.number_format = "@"
        return cell

    for name, frame in sheets.items():
        sheet = book.create_sheet(name)
        for row in (frame.columns, *frame.astype(object).itertuples(index=False)):
            sheet.append([cell_for(sheet, value) for value in row])
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()
