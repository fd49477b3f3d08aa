"""Files of several tables other than .xlsx: Excel 97, OpenDocument and R's own."""

import io
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyro_sealion.study.errors import Findings, StudyError
from pyro_sealion.study.io.grid import Merged, Row
from pyro_sealion.study.io.workbook import (
    EPOCH_1904,
    Book,
    as_shown,
    check_unzipped_size,
    optional_module,
    unless_damaged,
)
from pyro_sealion.study.limits import check_limit
from pyro_sealion.study.options import Options
from pyro_sealion.study.table import SourceTable


class OldExcel(Book):
    def __init__(self, path: Path) -> None:
        self.path, self._xlrd = path, optional_module("xlrd")
        with unless_damaged(path, "an Excel 97 workbook without a password"):
            self._book = self._xlrd.open_workbook(path, formatting_info=True, logfile=io.StringIO())
        self.sheets, self.epoch = self._book.sheet_names(), EPOCH_1904 * self._book.datemode

    def cells(self, sheet: str, findings: Findings) -> tuple[list[Row], list[Merged]]:
        page = self._book.sheet_by_name(sheet)
        with unless_damaged(self.path, "an Excel 97 workbook"):
            rows: list[Row] = [(number, list(map(self._value, row))) for number, row in enumerate(page.get_rows(), 1)]
        return rows, [(top + 1, bottom, left, right - 1) for top, bottom, left, right in page.merged_cells]

    def _value(self, cell: Any) -> Any:
        xlrd, book = self._xlrd, self._book
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_NUMBER:
            return as_shown(cell.value, book.format_map[book.xf_list[cell.xf_index].format_key].format_str)
        return None if cell.value == "" else cell.value


class OpenDocument(Book):
    def __init__(self, path: Path) -> None:
        self.path, self._odf = path, optional_module("odf.opendocument", "odfpy")
        with unless_damaged(path, "an OpenDocument spreadsheet"):
            check_unzipped_size(path)
            pages = [node for node in self._odf.load(str(path)).spreadsheet.childNodes if node.qname[1] == "table"]
            self._pages = {self._attributes(page)["name"]: page for page in pages}
        self.sheets = list(self._pages)

    def cells(self, sheet: str, findings: Findings) -> tuple[list[Row], list[Merged]]:
        rows: list[Row] = []
        merged, number, size = [], 1, 0
        with unless_damaged(self.path, "an OpenDocument spreadsheet"):
            for row in self._rows(self._pages[sheet]):
                values: list[Any] = []
                column, times = 0, int(self._attributes(row).get("number-rows-repeated", 1))
                for cell in row.childNodes:
                    about = self._attributes(cell)
                    repeats = int(about.get("number-columns-repeated", 1))
                    down, across = (int(about.get(f"number-{each}-spanned", 1)) - 1 for each in ("rows", "columns"))
                    merged += [(number, number + down, column, column + across)] * bool(down or across)
                    if (value := self._value(cell, about)) is not None:
                        check_limit("columns", column + repeats, f"{self.source(sheet)} row {number}")
                        values += [None] * (column - len(values)) + [value] * repeats
                    column += repeats
                check_limit("cells", size := size + times * len(values), self.source(sheet))
                rows += [(number + copy, list(values)) for copy in range(times if values else 0)]
                number += times
        return rows, merged

    def _rows(self, node: Any) -> Iterator[Any]:
        for child in node.childNodes:
            if (kind := getattr(child, "qname", "  ")[1]) == "table-row":
                yield child
            elif kind in ("table-header-rows", "table-rows", "table-row-group"):
                yield from self._rows(child)

    @staticmethod
    def _attributes(node: Any) -> dict[str, str]:
        pairs = (getattr(node, "attributes", None) or {}).items()
        return {name: value for (space, name), value in pairs if "calcext" not in space}

    @staticmethod
    def _value(cell: Any, about: Mapping[str, str]) -> Any:
        paragraphs = [node for node in cell.childNodes if getattr(node, "qname", "  ")[1] == "p"]  # not its comments
        shown = " ".join(map(optional_module("odf.teletype", "odfpy").extractText, paragraphs))
        if shown.startswith(("#", "Err:")) or (shown.isdigit() and shown.startswith("0")):
            return shown
        if "date-value" in about:
            return pd.Timestamp(about["date-value"]).to_pydatetime()
        if "boolean-value" in about:
            return about["boolean-value"] == "true"
        return float(about["value"]) if "value" in about else shown or None


class RData(Book):
    """An .rds or .rda file. Its data frames and matrices, and those of a list in it, are its sheets."""

    def __init__(self, path: Path) -> None:
        self.path, rdata = path, optional_module("rdata")
        self._zoneless: list[pd.DatetimeIndex] = []
        classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": _r_dates, "POSIXct": self._times}
        with unless_damaged(path, "R data"), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about classes, such as a tibble's, that are data frames too
            content = rdata.conversion.convert(rdata.parser.parse_file(path), classes, default_encoding="utf-8")
        self._frames = dict(_r_tables(path.stem, content))
        if not self._frames:
            raise StudyError(f"{path.name} holds no data frame or matrix. Save one, or export it with write.csv.")
        self.sheets = list(self._frames)

    def _times(self, seconds: Any, attributes: Mapping[str, Any]) -> Any:
        """As R prints them: in their own zone, or else in this computer's."""
        zone = str(np.ravel(attributes.get("tzone", ""))[0])
        moments = pd.to_datetime(np.ma.filled(np.ma.asarray(seconds).astype(float), np.nan), unit="s", utc=True)
        local = moments.tz_convert(zone or "tzlocal()").tz_localize(None)
        if not zone:
            self._zoneless.append(local.dropna())
        return local.array

    def _remark_on_zone(self, findings: Findings) -> None:
        problem = f"{self.path.name} has times with no zone, which were read in this computer's, as R does."
        remedy = 'If they were recorded in another, give it in R, as in attr(x, "tzone") <- "Pacific/Auckland".'
        if any(map(_like_midnight_elsewhere, self._zoneless)):
            problem += " They look like the midnights of another zone, so the dates may be a day out."
            findings.warn("time_zone_assumed", problem, remedy)
        elif self._zoneless:
            findings.note("time_zone_assumed", problem, remedy)

    def source(self, sheet: str) -> str:
        return self.path.name + f" object {sheet}" * (len(self.sheets) > 1)

    def cells(self, sheet: str, findings: Findings) -> tuple[list[Row], list[Merged]]:
        return [(0, list(self._frames[sheet].columns))], []

    def table(self, sheet: str, options: Options, findings: Findings) -> SourceTable:
        frame = self._frames[sheet]
        check_limit("cells", frame.size, self.source(sheet))
        self._remark_on_zone(findings)
        return SourceTable(frame, self.source(sheet), np.arange(len(frame)) + 1, options, options.decimal)


def _r_dates(days: Any, attributes: Mapping[str, Any]) -> Any:
    return pd.to_datetime(np.ma.filled(np.ma.asarray(days).astype(float), np.nan), unit="D").array


def _like_midnight_elsewhere(times: pd.DatetimeIndex) -> bool:
    """Whether several times are all at one hour, but for summer time, and that hour is not midnight."""
    hours = np.unique((times - times.normalize()) / pd.Timedelta(hours=1))
    return times.nunique() > 2 and hours[0] > 0 and set(hours - hours[0]) <= {0, 1} and hours[0] % 0.25 == 0


def _r_tables(name: str, content: Any) -> Iterator[tuple[str, pd.DataFrame]]:
    if isinstance(content, Mapping):
        shapes = {getattr(part, "shape", ()) for part in content.values()}
        if len(shapes) == 1 and len(shapes.pop()) == 1:  # a list of columns
            content = pd.DataFrame(content)
    if isinstance(content, Mapping):
        for key, part in content.items():
            yield from _r_tables(str(key), part)
    elif isinstance(content, pd.DataFrame):
        frame = content.reset_index(drop=True).rename(columns=str)
        yield name, frame.astype({column: object for column in frame if frame[column].dtype.kind not in "fM"})
    elif getattr(content, "ndim", 0) == 2:
        named = [content.coords.get(dim) for dim in content.dims] if hasattr(content, "dims") else [None, None]
        columns = np.arange(1, content.shape[1] + 1) if named[1] is None else named[1].values
        frame = pd.DataFrame(getattr(content, "values", content), columns=list(map(str, columns)))
        yield name, frame if named[0] is None else frame.assign(id=named[0].values)
