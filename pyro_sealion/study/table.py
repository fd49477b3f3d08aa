"""A table that remembers where its rows came from, and reads its columns."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pyro_sealion._support.messages import advice, message_of
from pyro_sealion._support.wording import abridged, as_setting
from pyro_sealion.study import parsing
from pyro_sealion.study.errors import Findings, StudyError
from pyro_sealion.study.known_tables import SCHEMAS, STANDARD
from pyro_sealion.study.limits import LARGEST_WHOLE, check_limit
from pyro_sealion.study.options import Options
from pyro_sealion.study.schema import Schema

PART = 10**9


@dataclass(frozen=True, eq=False)
class SourceTable:
    frame: pd.DataFrame
    source: str
    rows: np.ndarray  # [row]: its number as the user sees it
    options: Options = field(default_factory=Options)
    decimal: str | None = None  # as for `parsing.number`
    clean: bool = False
    epoch: int = 0  # the days by which its workbook's dates start after 1900
    aliases: frozenset[str] = frozenset()  # the ids that others were joined to
    parts: tuple[str, ...] = ()  # the sources of a stacked table, whose `rows` count on by `PART` for each
    declared: Schema | None = None  # what it was checked against. It is kept, as another process may not know it

    @classmethod
    def of(cls, given: Any, name: str, options: Options | None = None) -> "SourceTable":
        """A user's DataFrame, whose rows are counted from 0 as by `iloc`."""
        if isinstance(given, SourceTable):
            return given
        if not isinstance(given, pd.DataFrame):
            raise StudyError(f"{name} must be a DataFrame, not {type(given).__name__}. For files, use read_study.")
        if name == "histories" and given.index.names == [None] and given.index.dtype.kind == "O":
            given = given.rename_axis(None if "id" in map(parsing.name_key, given.columns) else "id")
        named_index = [level for level in given.index.names if level is not None and level not in given.columns]
        frame = given.reset_index(level=named_index) if named_index else given
        options = options or Options(unseen=[])  # a DataFrame given without settings means what it says
        return cls(frame.reset_index(drop=True), name, np.arange(len(frame)), options, options.decimal)

    def schema(self, name: str) -> Schema:
        """Its declaration, as the table `name`."""
        return STANDARD.get(name) or self.declared or SCHEMAS[name]

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, column: str) -> bool:
        return column in self.frame.columns

    def where(self, position: int) -> str:
        part, row = divmod(self.rows[position], PART)
        return f"{self.parts[part] if self.parts else self.source} row {row}"

    def row(self, position: int) -> str:
        """As `where`, for a message that has named the source already."""
        return self.where(position) if self.parts else f"row {self.rows[position]}"

    def floats(self, column: str) -> np.ndarray:
        """A column that has been read as numbers; all NaN if there is none."""
        return self.frame[column].to_numpy(float, na_value=np.nan) if column in self else np.full(len(self), np.nan)

    def flag(self, findings: Findings, wrong: Any, fault: str, remedy: str = "", **values: Any) -> None:
        """Record a problem for each row under the mask `wrong`.

        `fault` is a template of columns and `values`. A `remedy` follows it as it is, and so can name settings.
        """
        cells = {**self.frame, **values}

        def describe(row: int) -> str:
            problem = f"{self.where(row)}: " + fault.format_map({key: cells[key][row] for key in cells})
            return problem + " " + remedy if remedy else problem

        findings.flag(wrong, describe)

    def holding(self, frame: pd.DataFrame) -> "SourceTable":
        return replace(self, frame=frame)

    def take(self, positions: np.ndarray) -> "SourceTable":
        """The rows at some positions, or under a mask."""
        return replace(self, frame=self.frame.iloc[positions].reset_index(drop=True), rows=self.rows[positions])

    def named(self, known: Iterable[str], renaming: Mapping[Any, str] | None = None) -> "SourceTable":
        """With the user's `renaming` applied, and known columns spelt our way."""
        check_limit("columns", self.frame.shape[1], self.source)
        spelling = {name: name for name in known}
        theirs = {parsing.name_key(old): new for old, new in (renaming or {}).items()}
        names = [theirs.get(parsing.name_key(name), parsing.text(name)) for name in self.frame.columns]
        names = [spelling.get(parsing.name_key(name), name) or f"column_{i + 1}" for i, name in enumerate(names)]
        index = pd.Index(names, dtype=str)
        if index.has_duplicates:
            twice = abridged(index[index.duplicated()].unique())
            written = abridged(map(parsing.text, self.frame.columns[index.duplicated(keep=False)]))
            raise StudyError(
                f"{self.source}: more than one column is named {twice}, from the headers {written}. Give each a name "
                "of its own."
            )
        return self.holding(self.frame.set_axis(index, axis=1))

    def texts(self, column: str, tidy: Callable[[Any], str] = parsing.text) -> pd.Series:
        """A column as text, missing where blank."""
        series = self.frame[column]
        if tidy is parsing.text and series.dtype == "str" and series.str.fullmatch("[!-~]+").all():
            return series.copy()  # plain ids need no tidying, and there may be millions
        codes, values = distinct(series)
        return pd.Series([tidy(value) or None for value in values], dtype=str).take(codes).reset_index(drop=True)

    def numbers(self, column: str, findings: Findings, read: Callable[..., float] = parsing.number) -> np.ndarray:
        """A column as floats: NaN where blank, and infinite where a problem has been recorded."""
        series = self.frame[column]
        if read in (parsing.number, parsing.count) and series.dtype.kind in "biuf":
            values = series.to_numpy(float, na_value=np.nan)
            if not np.isinf(values).any():
                return values + 0.0  # a copy, without negative zeros
        codes, written = distinct(series)
        values, reasons = np.full(len(written), np.inf), {}
        for code, cell in enumerate(written):
            try:
                values[code] = read(cell, self.decimal) + 0.0
            except parsing.CellError as error:
                reasons[code] = message_of(error)
        findings.flag(
            np.isinf(values)[codes],
            lambda i: f"{self.where(i)}: {column} is {parsing.text(written[codes[i]])[:60]!r}, " + reasons[codes[i]],
        )
        return values[codes]

    def inferred(self, column: str, findings: Findings) -> pd.Series:
        """A column that we do not know: numbers if every cell is one, else text."""
        series = self.frame[column]
        if series.dtype.kind == "O" and (failed := self.error_cells(column)).any():
            findings.warn(
                "spreadsheet_error",
                f"{self.where(int(failed.argmax()))}: {column} is the spreadsheet error {series[failed].iloc[0]}, "
                f"which was read as missing ({failed.sum():,} such rows).",
                "Correct its formula, or clear the cell.",
                [column],
            )
            return self.holding(series.mask(failed).to_frame(column)).inferred(column, findings)
        if series.dtype.kind not in "bf" and not self._holds_numbers(column, findings):
            return self._labels(column, findings)
        values = self.numbers(column, findings)
        whole = (np.abs(values) < LARGEST_WHOLE).all() and (values == np.round(values)).all()
        return pd.Series(values.astype(np.int64) if whole else values)

    def error_cells(self, column: str) -> np.ndarray:
        """[row] whether it holds the result of a failed formula, such as #DIV/0!."""
        return self.frame[column].isin(parsing.SPREADSHEET_ERRORS).to_numpy()

    def _labels(self, column: str, findings: Findings) -> pd.Series:
        labels = self.texts(column)
        different = labels.dropna().drop_duplicates()
        alike = different[different.str.lower().duplicated(keep=False)]
        settled = parsing.name_key(column) in map(parsing.name_key, self.options.recode or {})
        if len(alike) and len(different) <= 100 and not settled:  # categories, rather than remarks or brands
            recode = as_setting({column: dict(zip(alike, alike.str.lower(), strict=True))})
            findings.warn(
                "similar_labels",
                f"{self.source}: {column} has labels that differ only in letter case ({abridged(sorted(alike))}), "
                "and they were kept apart.",
                advice("Spell them alike if they mean the same, or <set recode={}>.", recode),
                [column],
            )
        return labels

    def _holds_numbers(self, column: str, findings: Findings) -> bool:
        series = self.frame[column]
        if series.dtype.kind in "iu":
            return not (series.astype(float).abs() >= 1e15).any()
        codes, written = distinct(series)
        words: list[int] = []
        for code, cell in enumerate(written):
            # Leading zeros and very long runs of digits are labels, such as brands and chip numbers.
            if isinstance(cell, str) and re.fullmatch(r"0\d+|\d{16,}", cell.strip()):
                return False
            try:
                parsing.number(cell, self.decimal)
            except parsing.AmbiguousCell:
                continue
            except parsing.CellError:
                words.append(code)
                if len(words) > 100:
                    return False
        with_unit = words and re.fullmatch(r"\d+([.,]\d+ ?| )[a-z%°]{1,3}", parsing.text(written[words[0]]))
        if words and (with_unit or len(written) - 1 >= 2 * len(words) > 0) and len(written) > 3:
            first = int(np.argmax(codes == words[0]))
            findings.warn(
                "numbers_as_text",
                f"{self.where(first)}: {column} is {parsing.text(written[words[0]])[:60]!r}, so the column was read "
                "as text, though it looks like numbers.",
                "If it is a measurement, leave only a number in each cell.",
                [column],
            )
        return not words


def distinct(values: Any) -> tuple[np.ndarray, list[Any]]:
    """Codes and the distinct values that they index, so that each is read once. The last value is the missing one."""
    try:
        codes, uniques = pd.factorize(values)
    except (TypeError, NotImplementedError):  # cells that hold lists or other things without a hash
        codes, uniques = pd.factorize(np.array([parsing.text(value) for value in values], dtype=object))
    return np.where(codes < 0, len(uniques), codes), [*uniques.tolist(), None]
