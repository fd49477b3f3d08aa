"""From a log with a row for each encounter to a row for each animal and season."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pyro_sealion._support.messages import advice
from pyro_sealion._support.wording import abridged, did_you_mean
from pyro_sealion.study import parsing
from pyro_sealion.study.cleaning.columns import ranks
from pyro_sealion.study.cleaning.linking import positions_in
from pyro_sealion.study.cleaning.timing.calendars import AFTER_SURVEY
from pyro_sealion.study.cleaning.timing.placing import SURVEY
from pyro_sealion.study.errors import Findings, StudyError
from pyro_sealion.study.table import PART, SourceTable

_SURVEYED = (("animals", "marked"), ("occasions", "year"))


def by_season(table: SourceTable, others: Mapping[str, SourceTable], findings: Findings) -> SourceTable:
    """Reduce typed encounters. The rules are those under "A log of encounters" in docs/data.md."""
    findings.used |= {"conflicts", "combine"}
    table = table.take(table.frame[["id", "year", "status"]].notna().all(axis=1).to_numpy())  # blanks are reported
    copies = table.frame.duplicated().to_numpy()
    table = table.take(~copies)
    if "date" in table:
        table = _with_deaths_moved(table, others, findings)
    if not len(table):
        return table.holding(table.frame.drop(columns=["date", SURVEY], errors="ignore"))
    frame = table.frame
    day = frame["date"].to_numpy(float) if "date" in table else np.full(len(table), np.nan)
    keys = np.stack([day, frame["year"].to_numpy(), ranks(frame["id"])])
    order = np.lexsort(keys)
    table, keys = table.take(order), keys[:, order]
    starts = np.r_[True, (keys[1:, 1:] != keys[1:, :-1]).any(axis=0)]
    season, day = np.cumsum(starts) - 1, keys[0]  # [encounter]
    reduced = table.take(_deciding_rows(table, season, day, findings))
    frame = _combined(table, season, reduced.frame[["id", "year", "status"]].copy(), findings)
    if SURVEY in table:
        frame["survey_history"] = _survey_histories(table, season, frame["year"], others["occasions"])
    if "date" in table:
        whole = np.floor(day)
        counted = np.bincount(season, (starts | np.r_[True, whole[1:] != whole[:-1]]) & ~np.isnan(day))
        frame["days_seen"] = np.fmax(np.where(counted > 0, counted, np.nan), frame.get("days_seen", np.nan))
    repeats = f", after {copies.sum():,} exact repeats were counted once" if copies.any() else ""
    unit = "animal-occasions" if "occasions" in others else "animal-years"
    problem = f"{table.source}: {len(table):,} encounters became {len(frame):,} {unit}{repeats}."
    findings.note("encounters_combined", problem)
    return reduced.holding(frame)


def _with_deaths_moved(table: SourceTable, others: Mapping[str, SourceTable], findings: Findings) -> SourceTable:
    """A death belongs to the next occasion if it follows the survey, or if the animal was alive at this one."""
    frame = table.frame
    dead = frame["status"].isin(["dead"])
    if not dead.any():
        return table
    died = frame["date"].where(dead).groupby(frame["id"]).transform("min")
    after = ~dead & (np.floor(frame["date"]) > np.floor(died))
    table.flag(findings, after, "{id} is seen after the day it was found dead. Correct the id or a date.")
    moved = (~dead).groupby([frame["id"], frame["year"]]).transform("any") | (table.floats(AFTER_SURVEY) == 1)
    ends = [table.floats("year"), *(others[name].floats(column) for name, column in _SURVEYED if name in others)]
    if "animals" in others and "marked" in (animals := others["animals"]).frame:
        marked = np.append(animals.floats("marked"), np.nan)[positions_in(animals.frame["id"], frame["id"])]
        moved |= (marked == frame["year"]) & frame["date"].notna()
    if "effort" in others:
        ends.append(others["effort"].floats("year")[others["effort"].floats("effort") != 0])
    moved &= dead
    late = moved & (frame["year"] == np.nanmax(np.concatenate(ends)))
    if (moved & ~late).any():
        findings.note(
            "deaths_moved",
            f"{table.source}: {(moved & ~late).sum():,} deaths follow a live sighting or the survey of their occasion, "
            "and count for the next.",
        )
    if late.any():
        findings.note(
            "outside_occasions",
            f"{table.source}: the deaths in rows {abridged(table.rows[late] % PART)} follow a live sighting or the "
            "survey of the last occasion, so they fall after the study.",
        )
    frame = frame.drop(columns=AFTER_SURVEY, errors="ignore").assign(year=frame["year"] + moved)
    return table.holding(frame).take(~late.to_numpy())


def _survey_histories(table: SourceTable, season: np.ndarray, years: pd.Series, occasions: SourceTable) -> pd.Series:
    """For each animal-season, a 0 or 1 for each survey."""
    survey = table.floats(SURVEY)
    seen = np.zeros((len(years), int(occasions.floats("surveys").max())), bool)
    seen[season[survey >= 0], survey[survey >= 0].astype(int)] = True
    return survey_histories(seen, pd.Series(occasions.floats("surveys"), occasions.floats("year"))[years].to_numpy())


def survey_histories(seen: np.ndarray, surveys: np.ndarray) -> pd.Series:
    """[row, survey] flags as text of each row's own length; missing where there is no sighting."""
    characters = np.where(np.arange(seen.shape[1]) < surveys[:, None], ord("0") + seen, 0).astype(np.uint8, order="C")
    return pd.Series(characters.view(f"S{seen.shape[1]}").ravel().astype(str), dtype=str).where(seen.any(axis=1))


def _deciding_rows(table: SourceTable, season: np.ndarray, day: np.ndarray, findings: Findings) -> np.ndarray:
    """For each animal-season, the position of an encounter that has the status that stands."""
    rule = table.options.conflicts
    if rule in ("first", "last") and "date" not in table:
        problem = advice("{}: <conflicts={!r}> needs a date column.", table.source, rule)
        raise StudyError(problem + " Give a list of statuses instead.")
    code, statuses = pd.factorize(table.frame["status"])
    encounters = pd.DataFrame({"season": season, "code": code, "day": day, "row": np.arange(len(table))})
    claims = encounters.groupby(["season", "code"], as_index=False).agg(
        first=("day", "min"), last=("day", "max"), commonest=("row", "size"), row=("row", "min")
    )
    order = [] if rule is None or isinstance(rule, str) else [parsing.normalise_label(status) for status in rule]
    if "unknown" in statuses and "unknown" not in order:
        claims = claims[(claims["code"] != statuses.get_loc("unknown")) | ~claims["season"].duplicated(keep=False)]
    if isinstance(rule, str):
        strength = -claims[rule] if rule == "first" else claims[rule]
    else:
        strength = claims["code"].map({i: -order.index(status) for i, status in enumerate(statuses) if status in order})
    strength = strength.astype(float)
    # A status that the rule cannot place leaves its season undecided.
    unplaced = strength.isna().groupby(claims["season"]).transform("any")
    best = claims[unplaced | (strength == strength.groupby(claims["season"]).transform("max"))]
    tied, rows = best["season"].duplicated().to_numpy(), best["row"].to_numpy()
    ids, year, status = (table.frame[column] for column in ("id", "year", "status"))
    remedy = advice(
        '<Set conflicts=> to a list with both statuses, the strongest first, such as ["breeder", "nonbreeder"], '
        "or correct a row."
    )
    findings.flag(
        tied,
        lambda i: (
            f"{table.where(rows[i])}: {ids[rows[i]]} is {status[rows[i]]} here and {status[rows[i - 1]]} in "
            f"{table.row(rows[i - 1])}, both in {year[rows[i]]:.0f}. " + remedy
        ),
    )
    if rule is not None and (settled := claims["season"][claims["season"].duplicated()].nunique()):
        problem = advice("{}: <conflicts={!r}> settled the status of {:,} animal-years.", table.source, rule, settled)
        findings.note("status_conflicts", problem, quantities=["status"])
    return rows[~tied]


def _combined(table: SourceTable, season: np.ndarray, reduced: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    others = [column for column in table.frame.columns if column not in (*reduced.columns, "date", SURVEY)]
    rules = dict(table.options.combine or {})
    findings.problems += [
        advice("{}: <combine=> names {!r}, which is not a column to combine.", table.source, column)
        + did_you_mean(column, others)
        for column in rules
        if column not in others
    ]
    for column in others:
        values = table.frame[column].groupby(season)
        rule = rules.get(column, "max" if column in ("tags", "days_seen") else None)
        numeric = table.frame[column].dtype.kind in "if"
        if rule is None and (values.nunique() > 1).any():
            rest = ["first", "last"] * ("date" in table) + ["sum", "mean", "min", "max"] * numeric
            alternatives = f" (or {', '.join(rest)})" if rest else ""
            findings.note(
                "column_left_out",
                f"{table.source}: {column} differs within a season and was left out.",
                advice('To keep it, <set combine={{"{}": "commonest"}}>{}.', column, alternatives),
                [column],
            )
        elif rule in ("first", "last") and "date" not in table:
            findings.problems.append(
                f"{table.source}: the {rule} {column} of a season needs a date column. " + advice("Change <combine=>.")
            )
        elif rule == "commonest":  # of equals, the earliest
            times = table.frame[column].groupby([season, table.frame[column]]).transform("size").fillna(0)
            reduced[column] = table.frame[column][times.groupby(season).idxmax()].array
        elif rule not in (None, "first", "last") and not numeric:
            findings.problems.append(
                f"{table.source}: {column} is text, so it has no {rule}. " + advice("Change it or <combine=>.")
            )
        else:
            reduced[column] = (values.sum(min_count=1) if rule == "sum" else values.agg(rule or "first")).array
    return reduced
