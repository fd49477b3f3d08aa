"""Excel workbooks, read and written."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from pyro_sealion.study.errors import Findings, StudyError
from pyro_sealion.study.io.grid import Row
from pyro_sealion.study.limits import check_limit

_MOST_ROWS = 1_048_575


def optional_module(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise StudyError(f"This kind of file needs {name}. Run: pip install {name.partition('.')[0]}") from None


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


class Workbook:
    def __init__(self, path: Path) -> None:
        self.path = path
        openpyxl, data = optional_module("openpyxl"), path.read_bytes()
        with unless_damaged(path, "an Excel workbook"):
            unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
            check_limit("bytes", unpacked, path.name, "Split the workbook, or save it as CSV.")
            self._load = lambda values: openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)
            self._book = self._load(True)
            self.sheets = [sheet.title for sheet in self._book.worksheets]

    def source(self, sheet: str) -> str:
        return f"{self.path.name} sheet {sheet}"

    def rows(self, sheet: str, findings: Findings) -> list[Row]:
        rows: list[Row] = []
        gaps = set()
        with unless_damaged(self.path, "an Excel workbook"):
            for number, row in self._cells(self._book, sheet):
                values = [_value(cell) for cell in row]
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
        return rows

    def _cells(self, book: Any, sheet: str) -> Iterator[Row]:
        book[sheet].reset_dimensions()  # the size that a file declares is often wrong
        for number, row in enumerate(book[sheet].iter_rows(), 1):
            if number > _MOST_ROWS + 1:
                raise StudyError(f"{self.source(sheet)} has more rows than a sheet can hold. Save it again.")
            yield number, row


def _value(cell: Any) -> Any:
    """What the user sees: 7 in the format 000 is the label 007."""
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))
    return cell.value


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
