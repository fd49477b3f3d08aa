"""A table of replaced rings or tags, with the old id and the new one in each row."""

import re
from collections.abc import Sequence

from pyro_sealion._support.messages import advice
from pyro_sealion._support.wording import abridged
from pyro_sealion.study import parsing
from pyro_sealion.study.cleaning import dates
from pyro_sealion.study.errors import Findings
from pyro_sealion.study.table import SourceTable

REPLACEMENTS = "replacements"
_MARK = "(id|ring|band|tag|mark|chip|collar)"
_NAMES = rf"({_MARK}s?_?)?(replace(d|ments?)|changes?d?)(_?{_MARK}s?)?|re_?(ring|band|tagg?)(ings?|ed|s)?(_{_MARK}s?)?"
_SIDES = {"old": "old|former|previous|prev|original|earlier|replaced|from", "new": "new|replacement|current|later|to"}


def is_named_for_replacements(stem: str) -> bool:
    key = parsing.name_key(stem)
    return bool(re.fullmatch(_NAMES, key)) and not key.startswith("change")


def replaced_ids(tables: Sequence[SourceTable], findings: Findings) -> tuple[tuple[str, str], ...]:
    """Pairs of a new id and the one that it replaced."""
    pairs: list[tuple[str, str]] = []
    for table in tables:
        old, new = _column(table, "old"), _column(table, "new")
        if old is None or new is None or old == new:
            findings.warn(
                "file_not_read",
                f"{table.source} was not read as replaced ids, since it is not clear which of "
                f"{abridged(table.frame.columns)} are the old and the new.",
                advice('Name them with <columns={{"replacements": {{"yours": "old", "your other": "new"}}}}>.'),
            )
            continue
        pairs += zip(table.texts(new).fillna(""), table.texts(old).fillna(""), strict=True)
        findings.note(
            "ids_replaced",
            f"{table.source}: each animal in {new} goes by its id in {old}. A replacement is not a sighting.",
            quantities=["id"],
        )
    return tuple(pairs)


def _column(table: SourceTable, side: str) -> str | None:
    """The one column named as old_ring or "Ring (new)" are; or else a plain one, such as `id`."""
    keys = {str(column): re.sub(r"[\W_]+", "", str(column).lower()) for column in table.frame.columns}
    keys = {column: key for column, key in keys.items() if key != "replaced" and not _holds_times(table, column)}
    words, mark = f"({_SIDES[side]})", f"{_MARK}?(id|no|nr|number|code)?"
    for pattern in (f"{words}{mark}|{mark}{words}", mark):
        if found := [column for column, key in keys.items() if re.fullmatch(pattern, key)]:
            return found[0] if len(found) == 1 else None
    return None


def _holds_times(table: SourceTable, column: str) -> bool:
    """Whether it says when a mark was replaced, as `from` and `to` may."""
    cells = table.texts(column).dropna()
    is_year = cells.str.fullmatch(r"(19|20)\d\d").all() and parsing.name_key(column) in ("from", "to")
    return bool(len(cells) and (is_year or cells.map(lambda cell: not cell.isdigit() and dates.is_date(cell)).all()))
