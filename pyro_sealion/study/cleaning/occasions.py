"""The table of occasions: their labels, dates and times, where they are not simply years."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyro_sealion._support.messages import advice
from pyro_sealion._support.wording import abridged
from pyro_sealion.study import parsing
from pyro_sealion.study.cleaning import dates
from pyro_sealion.study.errors import Findings, StudyError
from pyro_sealion.study.known_tables import SURVEYS_LOOKED
from pyro_sealion.study.limits import check_limit
from pyro_sealion.study.schema import PERIODS
from pyro_sealion.study.table import SourceTable

CALENDAR_UNITS = ("month", "week", "day")
_IN_A_YEAR = {"month": 12, "week": 53, "day": 366}
_NAMES = {"name": "label", "session": "label", "occasion": "label", "from": "start", "to": "end", "date": "start"}


def numbered(labels: list[str], source: str, **columns: Any) -> SourceTable:
    """Occasions 1, 2, 3 and so on."""
    check_limit("occasions", len(labels), source, "Choose longer occasions.")
    frame = pd.DataFrame({"year": np.arange(1, len(labels) + 1), "label": labels, **columns})
    return SourceTable.of(frame, f"occasions of {source}")


def dated_columns(start: np.ndarray, end: np.ndarray, middle: np.ndarray) -> dict[str, object]:
    """The columns of occasions that run between these days, and count as taking place on the `middle` ones."""
    # A yearly rate from days or weeks would be near 0, where it can neither be estimated nor given a vague prior.
    gap = np.median(np.diff(middle)) if len(middle) > 1 else dates.YEAR
    year, within = dates.calendar(middle)
    return {
        "time": (middle - middle[0]) / dates.YEAR,
        "start": dates.written_as_iso(start),
        "end": dates.written_as_iso(end),
        "period": "year" if gap >= 25 else "week" if gap >= 4 else "day",
        "calendar_year": year,
        "month": within // 100,
    }


def of_calendar(unit: str, days: np.ndarray, source: str) -> tuple[SourceTable, np.ndarray]:
    """An occasion for each month, week or day that holds any of `days`, and the mean of its days."""
    whole = np.floor(days).astype(np.int64)
    if unit == "month":
        start = whole.astype("datetime64[D]").astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
    else:
        start = whole - (whole + 3) % 7 if unit == "week" else whole  # 1970 began on a Thursday
    start, which = np.unique(start, return_inverse=True)
    middle, stamps = np.bincount(which, whole) / np.bincount(which), start.astype("datetime64[D]")
    if unit == "month":
        end = (stamps.astype("datetime64[M]") + np.timedelta64(1, "M")).astype("datetime64[D]").astype(np.int64) - 1
        labels = stamps.astype("datetime64[M]").astype(str).tolist()
    elif unit == "week":
        end, labels = start + 6, [day.strftime("%G-W%V") for day in stamps.tolist()]
    else:
        end, labels = start, dates.written_as_iso(start)
    return numbered(labels, source, **dated_columns(start, end, middle)), middle


def of_sessions(
    names: pd.Series, days: np.ndarray, source: str, findings: Findings, unit: str
) -> tuple[SourceTable, np.ndarray]:
    """An occasion for each different name, in the order of their dates, and the mean of its days."""
    spans = pd.Series(np.floor(days)).groupby(names.to_numpy(), sort=False).agg(["min", "max", "mean"])
    if spans.empty:
        remedy = advice("Fill in the column of <occasions=>.")
        raise StudyError(f"{source}: no sighting of a live animal has an occasion. " + remedy)
    if spans["mean"].isna().any():
        return of_labels(spans.index.tolist(), source, findings, unit), np.full(len(spans), np.nan)
    spans = spans.sort_values("mean")
    start, end, middle = spans.to_numpy().T
    if len(clash := np.flatnonzero(start[1:] <= end[:-1])):
        one, other = spans.index[clash[0] : clash[0] + 2]
        raise StudyError(
            f"{source}: the dates of the occasions {one} and {other} overlap. Correct a date, or give each occasion a "
            "name of its own, such as one with its year."
        )
    return numbered(spans.index.tolist(), source, **dated_columns(start, end, middle)), middle


def of_labels(labels: list[str], source: str, findings: Findings, unit: str = "") -> SourceTable:
    """Occasions that have only names. Dates, months and numbers in those give their order and spacing."""
    if all(map(dates.is_date, labels)):
        days = dates.read_days(SourceTable.of(pd.DataFrame({"date": labels}), source), findings)
        return of_days(labels, days, source, findings)
    if None not in (months := [dates.month_of(label) for label in labels]):
        return of_months(labels, np.array(months), source)
    stems, numbers = zip(*map(parsing.numbered, labels), strict=True)
    if len(set(stems)) == 1 and None not in numbers and len(set(numbers)) == len(labels):
        order, period = np.argsort(numbers), stems[0] if stems[0] in PERIODS else "interval"
        if _passes_new_year(np.array(numbers), unit := stems[0] or unit):
            findings.warn(
                "occasion_order",
                f"{source}: the {unit}s were put in the order {abridged([labels[i] for i in order])}.",
                f"If the study runs past New Year, that is wrong: give dates, or number the {unit}s through the whole "
                "study.",
            )
        time = (np.sort(numbers) - min(numbers)) * PERIODS[period]
        timing = {"time": time} if np.ptp(numbers) >= len(labels) else {}
        return numbered([labels[i] for i in order], source, **timing, period=period)
    findings.warn(
        "occasion_order",
        f"{source}: the occasions have no dates, so they were taken in the order {', '.join(labels[:6])} and so on, "
        "equally spaced.",
        "To change that, list them in order in a table `occasions`, by `label`.",
    )
    return numbered(labels, source, period="interval")


def _passes_new_year(numbers: np.ndarray, unit: str) -> bool:
    """Whether these may be a calendar's numbers from two years: they start again, or lie closer across New Year."""
    if len(numbers) < 2 or (across := _IN_A_YEAR.get(unit, 0) - numbers.max()) < 0:
        return False
    start_again = len(numbers) > 2 and (np.diff(numbers) < 0).sum() == 1 and numbers[-1] < numbers[0]
    return bool(start_again or np.diff(np.sort(numbers)).max() > across + numbers.min())


def of_days(labels: list[str], days: np.ndarray, source: str, findings: Findings) -> SourceTable:
    findings.stop_if_any()
    order, days = np.argsort(days), np.sort(days)
    return numbered([labels[i] for i in order], source, **dated_columns(days, days, days))


def of_months(labels: list[str], months: np.ndarray, source: str) -> SourceTable:
    order, months = np.argsort(months), np.sort(months)
    start, after = ((months + step).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64) for step in (0, 1))
    columns = dated_columns(start, after - 1, start + 14) | {"time": (months - months[0]) / 12}
    return numbered([labels[i] for i in order], source, **columns)


def completed(table: SourceTable, findings: Findings) -> SourceTable:
    """A user's table of occasions, with a number for each, and with what follows from their dates."""
    keys = {parsing.name_key(name) for name in table.frame.columns}
    names = {ours: theirs for theirs, ours in reversed(_NAMES.items()) if theirs in keys and ours not in keys}
    table = table.named(("year", "label", "start", "end", "time"), {theirs: ours for ours, theirs in names.items()})
    if not {"year", "label", "start"} & set(table.frame.columns) or not len(table):
        raise StudyError(f"{table.source}: give each occasion a row, with its `start` and `end` dates or its `label`.")
    if "start" in table:
        ends = pd.concat([table.frame["start"], table.frame.get("end", table.frame["start"])], ignore_index=True)
        both = replace(table, frame=ends.to_frame("start"), rows=np.tile(table.rows, 2))
        start, end = np.floor(dates.read_days(both, findings, "start")).reshape(2, -1)
        table.flag(findings, np.isnan(start + end), "a date is blank. Fill it in, or remove the row.")
        table.flag(findings, end < start, "the occasion ends before it starts. Correct one of the dates.")
        findings.stop_if_any()
        table, (start, end) = table.take(np.argsort(start)), np.array([start, end])[:, np.argsort(start)]
        table.flag(findings, np.r_[False, start[1:] <= end[:-1]], "it overlaps the occasion before. Correct a date.")
        implied = dated_columns(start, end, (start + end) / 2)
        implied = {name: value for name, value in implied.items() if name in ("start", "end") or name not in table}
        table = table.holding(table.frame.assign(**implied))
    frame = table.frame
    if "year" in table:
        years = table.numbers("year", findings, parsing.year)
        if (np.diff(years if "start" in table else np.sort(years)) == 1).all():
            return table
        if "start" not in table and "label" not in table:
            raise StudyError(f"{table.source}: give every year from the first to the last one row.")
    if "label" not in table:
        frame = frame.assign(label=frame["start"])
    if not {"start", "time", "period"} & set(frame):
        frame = frame.assign(period="interval")
    return table.holding(frame.assign(year=np.arange(1, len(frame) + 1)))


def with_columns(tables: dict[str, SourceTable], years: range, **columns: Any) -> SourceTable:
    """The table of occasions with further columns. A study that had none gets one that lists its `years`."""
    table = tables.get("occasions") or SourceTable.of(pd.DataFrame({"year": years}), "occasions")
    if len(table) != len(years) and any(
        np.ndim(values) and len(table) != np.size(values) for values in columns.values()
    ):
        raise StudyError(f"{table.source} has {len(table)} rows, for {len(years)} occasions. Give each one row.")
    return replace(table, frame=table.frame.assign(**columns), clean=False)


def in_period(tables: dict[str, SourceTable], years: range, period: str) -> SourceTable:
    """The table of occasions with this period. Calendar years and numbered weeks or months stay as far apart."""
    table, effort = tables.get("occasions"), tables.get("effort")
    step = table.frame["period"].iloc[0] if table and "period" in table else "year" if years[0] > 1000 else "interval"
    timed = (table and "time" in table) or (effort and not np.isnan(effort.floats("interval")).all())
    if timed or step == period or "interval" in (step, period):
        return with_columns(tables, years, period=period)
    return with_columns(tables, years, period=period, time=np.arange(len(years)) * PERIODS[step])


def without_skipped_years(tables: dict[str, SourceTable], findings: Findings) -> pd.DataFrame | None:
    """The effort, with an `interval` that spans years without records shared among them. None if there is none."""
    effort = tables.get("effort")
    if effort is None or "interval" not in effort or "animals" not in tables:
        return None
    year, interval, sightings = effort.floats("year"), effort.floats("interval"), tables["sightings"]
    surveyed = sightings.floats("year")[~sightings.frame["status"].isin(["dead"])]
    listed = year[(effort.floats("effort") != 0) | ~np.isnan(interval)]
    held = np.unique(np.concatenate([surveyed, tables["animals"].floats("marked"), listed]))
    steps = np.append(np.diff(held), 1)[np.searchsorted(held, year).clip(0, len(held) - 1)]
    if not (spans := np.flatnonzero((steps > 1) & (np.abs(interval - steps) < 0.5))).size:
        return None
    frame = effort.frame.set_index(year.astype(int)).drop(columns="year")
    for row in spans:
        for step in range(int(steps[row])):
            frame.loc[int(year[row]) + step, "interval"] = interval[row] / steps[row]
        frame.loc[list(range(int(year[row]) + 1, int(year[row] + steps[row]))), "effort"] = 0.0
    findings.note(
        "zero_effort",
        f"{effort.source}: the interval of {abridged(year[spans].astype(int))} reaches to the next survey, so the "
        "years between were given effort 0 and their shares of it.",
        quantities=["effort", "interval"],
    )
    return frame.reset_index(names="year")


def check(tables: dict[str, SourceTable], findings: Findings) -> None:
    """Flag what does not agree with the table of occasions."""
    table = tables["occasions"]
    frame, years = table.frame, table.floats("year")
    table.flag(findings, np.diff(table.floats("time"), prepend=-np.inf) <= 0, "time must rise from row to row.")
    if "label" in table:
        table.flag(findings, frame["label"].duplicated(), "the label {label} is taken. Give each occasion its own.")
    if "period" in table:
        wrong = ~frame["period"].isin(PERIODS) | (frame["period"] != frame["period"].iloc[0])
        table.flag(findings, wrong, f"period must be the same in every row, and one of {', '.join(PERIODS)}.")
    if "time" in table and (effort := tables.get("effort")) and not np.isnan(effort.floats("interval")).all():
        findings.problems.append(
            f"The occasions have their own times, and {effort.source} or the model gives intervals too. Keep one."
        )
    for name, column in (("sightings", "year"), ("animals", "marked")):
        if name in tables and len(years):
            outside = (tables[name].floats(column) < years[0]) | (tables[name].floats(column) > years[-1])
            fault = f"{column} is {{{column}:.0f}}, but the occasions are numbered {years[0]:.0f} to {years[-1]:.0f}. "
            tables[name].flag(findings, outside, fault + "Give a date or an occasion's label, or add the occasion.")
    if (sightings := tables.get("sightings")) and "survey_history" in sightings and len(years):
        histories = sightings.frame["survey_history"]
        surveys = pd.Series(table.floats("surveys"), years).reindex(sightings.floats("year")).to_numpy()
        wrong = histories.notna() & ~(
            histories.str.fullmatch(r"0*1([01]*|([01]*1)?\.+)", na=False) & (histories.str.len() == surveys)
        )
        fault = "survey_history must be a 0 or 1 for each of the occasion's {surveys:.0f} surveys, with at least one 1."
        sightings.flag(findings, wrong, fault, surveys=surveys)
    if (yearly := tables.get("animal_years")) and SURVEYS_LOOKED in yearly and "sightings" in tables:
        _check_surveys_looked(yearly, tables["sightings"], pd.Series(table.floats("surveys"), years), findings)


def _check_surveys_looked(yearly: SourceTable, sightings: SourceTable, surveys: pd.Series, findings: Findings) -> None:
    patterns, counts = yearly.frame[SURVEYS_LOOKED], surveys.reindex(yearly.floats("year")).to_numpy()
    fits = patterns.str.fullmatch("0*1[01]*", na=False) & (patterns.str.len() == counts)
    fault = f"{SURVEYS_LOOKED} must be a 0 or 1 for each of the session's surveys, with at least one 1."
    yearly.flag(findings, patterns.notna() & ~fits & ~np.isnan(counts), fault)
    if "survey_history" not in sightings:
        return
    caught = sightings.frame[["id", "year", "survey_history"]]
    both = yearly.frame[["id", "year", SURVEYS_LOOKED]].merge(caught, "left", ["id", "year"]).fillna("")
    wrong = [("0", "1") in zip(*pair, strict=False) for pair in both[[SURVEYS_LOOKED, "survey_history"]].to_numpy()]
    yearly.flag(findings, wrong, "{id} is caught in a survey in which it was not looked for. Correct one of the two.")
