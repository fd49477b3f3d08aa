"""Covariates of animals that change, written as for RMark: a column for each occasion, such as mass1 and mass2."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from pyro_sealion._support.messages import advice
from pyro_sealion._support.wording import abridged
from pyro_sealion.study import parsing
from pyro_sealion.study.cleaning.linking import span
from pyro_sealion.study.errors import Findings
from pyro_sealion.study.known_tables import ANIMALS, SIGHTINGS
from pyro_sealion.study.table import SourceTable

# Names with a meaning in a formula, and those that we give to unnamed columns.
_TAKEN = {*ANIMALS.columns, *SIGHTINGS.columns, "age", "time", "occasion", "interval", "looked", "state", "session"}
_TAKEN |= {"survey", "mixture", "cov", "column"}


def with_varying(tables: Mapping[str, SourceTable], findings: Findings) -> pd.DataFrame | None:
    """`animal_years` with a column for each such run in animals, which keeps its own. None if it has no run."""
    animals, given = tables["animals"], tables.get("animal_years")
    others = [tables[name] for name in ("animals", "covariates", "animal_years") if name in tables]
    taken = _TAKEN | {parsing.name_key(column) for table in others for column in table.frame}
    frame, last = None, span(dict(tables))[-1]
    for stem, run in _runs(animals).items():
        if parsing.name_key(stem) in taken:
            if stem.lower() == "effort" and not _has_effort(given, animals, run):
                problem = f"{animals.source}: {abridged(run.values())} were not used, since another table has effort."
                findings.warn("unused_column", problem, "Give all of it in animal_years.", ["effort"])
            continue
        if (years := _years_of(list(run), tables)) is None:
            if min(run) > 1000 > span(dict(tables))[0]:
                problem = f"{animals.source}: {abridged(run.values())} were not read as one covariate that changes."
                findings.note("unused_column", problem, advice("For that, <set first_year=>."), [stem])
            continue
        columns = {year: column for year, column in zip(years, run.values(), strict=True) if year <= last}
        years = list(columns)
        parts = [
            pd.DataFrame({"id": animals.frame["id"], "year": float(year), stem: animals.frame[column]})
            for year, column in columns.items()
        ]
        long = pd.concat(parts, ignore_index=True).dropna()
        so_far = given.frame if frame is None and given else frame
        frame = long if so_far is None else so_far.merge(long, "outer", ["id", "year"])
        is_by_position = years != list(run)[: len(years)] and max(run) - min(run) >= len(run)
        say = findings.warn if is_by_position else findings.note
        say(
            "time_varying_covariate",
            f"{animals.source}: {abridged(columns.values())} are also `{stem}` in animal_years, for {years[0]} to "
            f"{years[-1]}. Survival reads it at the start of an interval.",
            "Their numbers have a gap, so check that they are in those occasions' order." if is_by_position else "",
            quantities=[stem],
        )
    return frame


def _has_effort(yearly: SourceTable | None, animals: SourceTable, run: dict[int, str]) -> bool:
    """Whether animal_years has at least as many values, as when a study is read back."""
    filled = animals.frame[list(run.values())].count().sum()
    return yearly is not None and np.isfinite(yearly.floats("effort")).sum() >= filled


def _runs(animals: SourceTable) -> dict[str, dict[int, str]]:
    """For each name that several columns number, those columns in order. They are all numbers, or all text."""
    runs: dict[str, dict[int, str]] = {}
    for column in map(str, animals.frame):
        if match := re.fullmatch(r"(.*?[^\W\d_])[ _.]?(\d{1,4})", column):
            runs.setdefault(match[1], {})[int(match[2])] = column
    return {
        stem: dict(sorted(run.items()))
        for stem, run in runs.items()
        if len(run) > 1 and len({each.dtype.kind in "if" for each in _filled(animals, run)}) == 1
    }


def _filled(animals: SourceTable, run: dict[int, str]) -> list[pd.Series]:
    return [animals.frame[column] for column in run.values() if animals.frame[column].notna().any()]


def _years_of(numbers: list[int], tables: Mapping[str, SourceTable]) -> list[int] | None:
    """The occasions that these numbers name: as years, or as all the occasions, or all but the first or the last."""
    years, effort = span(dict(tables)), tables.get("effort")
    # Wide histories give every column a row in effort, though the study starts at the first marking.
    listed = effort.floats("year") if effort else np.zeros(0)
    first = int(min([years[0], *listed]))
    years = range(first, years.stop)
    idle = set(listed[effort.floats("effort") == 0]) & set(years[1:-1]) if effort else set()
    skipped = set(range(numbers[0], numbers[-1])) - set(numbers)
    leaves_out_years = bool(skipped - idle) and len(numbers) >= len(years) - 1  # as RMark does, given the intervals
    if numbers[0] > 1000 and set(numbers) <= set(years) and not leaves_out_years:
        return numbers
    if numbers[0] > 1000 and first > 1000:
        if numbers[-1] - numbers[0] < len(numbers):  # no year is skipped, so they cannot go by position
            return numbers if set(numbers) & set(years) else None
        if numbers[0] != first and (numbers[0] != first + 1 or len(numbers) == len(years)):
            return None
    if len(numbers) == len(years):
        return list(years)
    if len(numbers) != len(years) - 1 or (idle and first > 1000):
        return None
    if numbers[0] in (1, first):
        return list(years[:-1])
    return list(years[1:]) if numbers[0] in (2, first + 1) else None
