"""Dates and calendar years of birth, in a study whose occasions are dated."""

from dataclasses import dataclass

import numpy as np

from pyro_sealion._support.messages import advice
from pyro_sealion.study.cleaning import dates
from pyro_sealion.study.errors import Findings
from pyro_sealion.study.known_tables import BIRTH_TIME
from pyro_sealion.study.table import SourceTable

_HALF_A_YEAR = 6  # months


@dataclass(frozen=True)
class Timeline:
    """Dated occasions. Each field is [occasion]."""

    years: np.ndarray  # its number
    middle: np.ndarray  # the day on which it counts as taking place
    times: np.ndarray  # the same, in years

    def time_of(self, days: np.ndarray) -> np.ndarray:
        outside = days - np.clip(days, self.middle[0], self.middle[-1])
        return np.round(np.interp(days, self.middle, self.times) + outside / dates.YEAR, 12)

    def cohort_of(self, times: np.ndarray) -> np.ndarray:
        """The nearest occasion. Before the first, the numbers go back a year at a time."""
        before = np.minimum(np.round(times - self.times[0]), 0)
        return np.round(np.interp(times, self.times, self.years)) + before

    def birthday(self, years: np.ndarray) -> np.ndarray:
        """The day of each calendar year on which its births are taken to be: the first of the field season.

        That is the earliest day that any occasion has, unless the season runs across New Year.
        """
        within = dates.calendar(self.middle)[1]
        order = np.lexsort([self.middle % 1, within])
        months_off = np.diff(within[order] // 100, prepend=within[order[0]] // 100)
        earliest = order[months_off.argmax() if months_off.max() > _HALF_A_YEAR else 0]
        month, day = divmod(within[earliest], 100)
        months = (12 * (years - 1970) + month - 1).astype(np.int64).astype("datetime64[M]")
        return months.astype("datetime64[D]").astype(np.int64) + day - 1 + self.middle[earliest] % 1

    def occasions_in(self, years: np.ndarray) -> np.ndarray:
        """How many occasions each calendar year holds."""
        held = dates.calendar(self.middle)[0]
        return np.searchsorted(held, years, "right") - np.searchsorted(held, years)


def with_true_birth_times(table: SourceTable, timeline: Timeline, is_ours: bool, findings: Findings) -> SourceTable:
    """Without a `BIRTH_TIME` that would set ages wrongly: a user's own column, or one left from another `cohort`."""
    if BIRTH_TIME not in table:
        return table
    times = table.numbers(BIRTH_TIME, Findings())
    if not is_ours or "cohort" not in table or np.isinf(times).any():
        if findings.first_reading:
            findings.warn(
                "column_renamed",
                f"{table.source}: {BIRTH_TIME} is our name for the time from which ages count, so that column is kept "
                f"as {BIRTH_TIME}_in_file.",
                advice("Give dates of birth in `cohort`, and the column another name with <columns=>."),
                [BIRTH_TIME],
            )
        return table.named((), {BIRTH_TIME: f"{BIRTH_TIME}_in_file"})
    cohort, nearest = table.numbers("cohort", Findings()), timeline.cohort_of(times)
    marked = table.numbers("marked", Findings()) if "marked" in table else cohort
    stale = np.isfinite(times) & (cohort != nearest) & (cohort != np.fmin(nearest, marked))
    if stale.any():
        findings.warn(
            "contradictory_columns",
            f"{table.where(int(stale.argmax()))}: {BIRTH_TIME} disagrees with cohort ({stale.sum():,} such rows), so "
            "ages count from the cohort.",
            f"Correct or clear {BIRTH_TIME}.",
            ["cohort", BIRTH_TIME],
        )
    return table.holding(table.frame.assign(**{BIRTH_TIME: np.where(stale, np.nan, times)}))
