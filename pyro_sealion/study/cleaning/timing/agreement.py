"""Dates beside columns for their year, month or day, which must say the same."""

import numpy as np
import pandas as pd

from pyro_sealion._support.messages import advice
from pyro_sealion.study import parsing
from pyro_sealion.study.cleaning import dates
from pyro_sealion.study.errors import Findings
from pyro_sealion.study.table import SourceTable, distinct


def checked_days(table: SourceTable, days: np.ndarray, findings: Findings) -> np.ndarray:
    """The table's dates, with a warning for each column that contradicts them. A `month` undoes swapped dates."""
    if not np.isfinite(days).any():
        return days
    columns = {parsing.name_key(column): str(column) for column in table.frame.columns}
    if "month" in columns:
        days = _by_month(table, columns["month"], days, findings)
    year, within = dates.calendar(np.where(np.isfinite(days), days, 0))
    if "day" in columns:
        stated = _whole_numbers(table, columns["day"], days, 1, 31)
        wrong = np.isfinite(stated) & (stated != within % 100)
        if 2 * wrong.sum() < np.isfinite(stated).sum():  # or else it counts something else, such as nights of trapping
            warn_of_disagreement(table, columns["day"], days, wrong, findings)
    if "year" in columns:
        stated = _whole_numbers(table, columns["year"], days, 1000, 9999)
        if "status" in table:  # a death may be given the year of the next survey
            stated[table.texts("status", parsing.normalise_label).isin(["dead"]).to_numpy()] = np.nan
        wrong = _outside_season(stated - year, within, days, stated)
        warn_of_disagreement(table, columns["year"], days, wrong, findings)
    return days


def _whole_numbers(table: SourceTable, column: str, days: np.ndarray, low: int, high: int) -> np.ndarray:
    """[row] NaN where the cell or the date is blank; and everywhere, if some cell cannot be that part of a date."""
    codes, cells = distinct(table.frame[column])
    values = np.full(len(cells), np.nan)
    for code, word in enumerate(map(parsing.text, cells)):
        try:
            values[code] = (dates.month_named(word) if high == 12 else None) or parsing.year(word)
        except parsing.CellError:
            return np.full(len(table), np.nan)
    if ((values < low) | (values > high)).any():
        return np.full(len(table), np.nan)
    return np.where(np.isfinite(days), values[codes], np.nan)


def _by_month(table: SourceTable, column: str, days: np.ndarray, findings: Findings) -> np.ndarray:
    stated = _whole_numbers(table, column, days, 1, 12)
    year, within = dates.calendar(np.where(np.isfinite(days), days, 0))
    month, day = np.divmod(within, 100)
    known = np.isfinite(stated)
    wrong = known & (stated != month)
    if not wrong.any():
        return days
    could_swap = known & (day <= 12) & (day != month)
    if (day == stated)[wrong].all() and 2 * wrong.sum() > could_swap.sum() and table.options.swapped_dates is not False:
        findings.warn(
            "swapped_dates",
            f"{table.where(int(wrong.argmax()))}: the date disagrees with {column}, and agrees with it once its day "
            f"and month are swapped ({wrong.sum():,} such rows). They were swapped back.",
            advice("Correct the file, or <set swapped_dates=False> if the dates were right."),
            [column],
        )
        starts = (12 * (year - 1970) + day - 1).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
        return np.where(wrong, starts + month - 1 + np.where(wrong, days, 0) % 1, days)
    counted = pd.Series(stated[known]).groupby((12 * year + month)[known])
    counts_months = (counted.nunique() == 1).all() and counted.first().is_unique and (wrong == known).all()
    if not counts_months:  # as from the start of the study
        warn_of_disagreement(table, column, days, wrong, findings)
    return days


def _outside_season(ahead: np.ndarray, within: np.ndarray, days: np.ndarray, stated: np.ndarray) -> np.ndarray:
    """[row] whether its year is not that of its season, for the start of the season that fits the most rows.

    `ahead` is the stated year less that of the date, and `within` is the date's month and day.
    """
    known = np.isfinite(ahead)
    if not ahead[known].any():
        return np.zeros(len(days), bool)
    kinds, which, counts = np.unique(np.c_[within, ahead][known], axis=0, return_inverse=True, return_counts=True)
    starts = [0, *np.unique(kinds[:, 0])]
    misfits = [kinds[:, 1] != (kinds[:, 0] >= start) - behind for start in starts for behind in (1, 0)]
    wrong = np.zeros(len(days), bool)
    wrong[known] = min(misfits, key=lambda misfit: counts @ misfit)[which.ravel()]
    if wrong.any():
        return wrong
    # A mistyped year on the season's first or last day fits some start, but leaves that row far from its fellows.
    middle = pd.Series(np.where(known, days, np.nan)).groupby(stated).transform("median").to_numpy()
    return known & (ahead != 0) & (np.abs(days - middle) > dates.YEAR - 30)


def warn_of_disagreement(
    table: SourceTable, column: str, days: np.ndarray, wrong: np.ndarray, findings: Findings
) -> None:
    """Warn if the mask `wrong` holds in any row, whose date and `column` then disagree."""
    if not wrong.any():
        return
    at = int(wrong.argmax())
    findings.warn(
        "contradictory_columns",
        f"{table.where(at)}: the date {dates.written_as_iso(days[[at]])[0]} disagrees with {column}, which is "
        f"{parsing.text(table.frame[column].iloc[at])} ({wrong.sum():,} such rows).",
        advice("Correct one of the two; or if {} means something else, give it another name with <columns=>.", column),
        [column],
    )
