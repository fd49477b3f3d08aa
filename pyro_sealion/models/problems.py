"""Telling a user which rows of a study a model cannot hold."""

import pandas as pd

from pyro_sealion._support.messages import joined
from pyro_sealion.study import Study, StudyError

_MOST = 20


def name_rows(study: Study, table: str, rows: pd.DataFrame, message: str, remedy: str = "") -> list[str]:
    """`message`, filled in from each of some rows of a table, after the row's place.

    A `remedy` follows as it is, and so keeps any settings that it names.
    """
    if not len(rows):
        return []
    shown: list[str] = []
    for at, row in rows.head(_MOST).to_dict("index").items():
        problem = f"{study.where(table, at)}: {message.format(**row)}"
        shown.append(joined(" ", [problem, remedy]) if remedy else problem)
    return shown + ([f"{table}: {len(rows) - _MOST} more rows like that."] if len(rows) > _MOST else [])


def raise_any(problems: list[str]) -> None:
    if problems:
        raise StudyError(problems)
