"""What one cell means, however it was typed."""

import keyword
import math
import re
import unicodedata
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from pyro_sealion._support.messages import advice
from pyro_sealion.study.limits import LAST_YEAR

BLANKS = frozenset({"", "na", "n/a", "#n/a", "nan", "<na>", "null", "none", "-", "–", "—", "."})
# In English, German, French, Spanish and Dutch, and as LibreOffice writes them.
SPREADSHEET_ERRORS = (
    *"#DIV/0! #N/A #NAME? #NULL! #NUM! #REF! #VALUE! #SPILL! #CALC! #NV #WERT! #BEZUG! #ZAHL! #VALEUR! #NOM?".split(),  # noqa: SIM905
    *"#NOMBRE! #¡DIV/0! #¡VALOR! #¡REF! #N/D #DEEL/0! #WAARDE! #VERW! #N/B".split(),  # noqa: SIM905
    *(f"Err:{number}" for number in range(501, 540)),
)
_INVISIBLE = re.compile("[\0-\x08\x0e-\x1b\x7f\u200b-\u200f\u2060\ud800-\udfff\ufeff\ufffe\uffff]")
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([ ,.'’])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?", re.ASCII)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)
_SEASON = re.compile(r"(\d{4}) ?[/–-] ?(\d{1,2}|\d{4})", re.ASCII)
_EITHER_MARK = advice('which may hold a decimal mark or a thousands mark. <Set decimal=","> or <decimal=".">.')


class CellError(ValueError):
    """The end of a sentence that starts with a cell's place and content."""


class AmbiguousCell(CellError):
    """A cell that a setting would settle."""


def text(cell: Any) -> str:
    """A cell as trimmed text; empty where it is missing."""
    if isinstance(cell, str):
        if not (cell.isascii() and cell.isprintable()):
            cell = unicodedata.normalize("NFC", _INVISIBLE.sub("", cell).translate(_FULL_WIDTH))
        return " ".join(cell.split())
    if cell is None or pd.isna(cell) is True:
        return ""
    if isinstance(cell, bool | np.bool_) or (isinstance(cell, float | np.floating) and float(cell).is_integer()):
        return str(int(cell))
    if isinstance(cell, datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    return text(cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell))


def normalise_label(label: Any) -> str:
    """A status or mark as a study holds it.

    >>> [normalise_label(label) for label in (" Non-breeder", 1.0, "S+-")]
    ['nonbreeder', '1', 's+-']
    """
    word = re.sub(r"^(\d+)[.,]0+$", r"\1", text(label).lower())
    return re.sub(r"^(non|pre|post|sub)[ _\u2010-\u2013-]+(?=[a-z]{3})", r"\1", word)


def name_key(name: Any) -> str:
    """The form in which names of columns, files and sheets are compared."""
    return re.sub(r"[ _.-]+", "_", text(name).lower()).strip("_")


def identifier(name: str) -> str:
    """The name by which a formula knows a column, such as Mass_kg for "Mass (kg)"."""
    word = re.sub(r"\W+", "_", unicodedata.normalize("NFKC", name)).strip("_") if not name.isidentifier() else name
    return word if word.isidentifier() and not keyword.iskeyword(word) else f"_{word}"


def numbered(label: str) -> tuple[str, int | None]:
    """The word and the number of a label such as "Week 3"."""
    match = re.fullmatch(r"([^\W\d_]*)[ _.-]?(\d{1,4})", label.lower())
    return (match[1], int(match[2])) if match else (label, None)


def decimal_mark(cell: str) -> str | None:
    """The decimal mark that a cell proves its file to use, if any."""
    match = re.fullmatch(r"[+−-]?(?:\d[\d ,.'’]*)?([.,])\d+", cell)
    return match[1] if match and cell.count(match[1]) == 1 and not _EITHER.fullmatch(cell) else None


def number(cell: Any, decimal: str | None = None) -> float:
    """A cell as a number, or NaN where blank.

    `decimal` settles 1,259 and 1.259: it is "." or ",", None for a point by default, or "?" for no default.
    """
    word = text(cell).replace("−", "-")
    if word.lower() in BLANKS:
        return math.nan
    if isinstance(cell, str) and (either := _EITHER.fullmatch(word)):
        if decimal == "?" or (decimal is None and either[1] == ","):
            raise AmbiguousCell(_EITHER_MARK)
        return float(word.replace(either[1], "." if either[1] == (decimal or ".") else ""))
    if not _PLAIN.fullmatch(word):
        grouped = _GROUPED.fullmatch(word)
        word = (word.replace(grouped[1], "") if grouped else word).replace(",", ".")
    if not _PLAIN.fullmatch(word) or math.isinf(float(word)):
        raise CellError("which is not a number. Correct it, or leave it blank if it is not known.")
    return float(word)


def count(cell: Any, decimal: str | None = None) -> float:
    """As `number`, for a cell that must be whole: then 1,213 can only hold a thousands mark."""
    try:
        return number(cell, decimal)
    except AmbiguousCell:
        if text(cell).endswith("000"):
            raise
        return float(re.sub("[.,]", "", text(cell)))


def year(cell: Any, decimal: str | None = None) -> float:
    """A year, or NaN where blank. A season such as 1999/00 takes its later year."""
    word = text(cell)
    if season := _SEASON.fullmatch(word):
        later = int(season[1]) + 1
        if later % 10 ** len(season[2]) == int(season[2]):
            return float(later)
    try:
        # A year has no fraction, so 1,999 and 1.999 hold a thousands mark; a bare 7.000 is still 7.
        grouped = isinstance(cell, str) and re.fullmatch(r"1[.,][89]\d\d|2[.,][01]\d\d", word)
        value = float(re.sub("[.,]", "", word)) if grouped else number(cell, decimal)
    except CellError:
        value = math.inf
    if not math.isnan(value) and not (value.is_integer() and abs(value) <= LAST_YEAR):
        raise CellError(f"which is not a year. Write a whole year up to {LAST_YEAR}, or a season such as 1999/00.")
    return value
