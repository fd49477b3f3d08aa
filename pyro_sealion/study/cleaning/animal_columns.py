"""Columns of `animals`, such as `marked` or `removed`, that come in a log or in `animal_years`."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pyro_sealion._support.messages import advice
from pyro_sealion.study import parsing
from pyro_sealion.study.cleaning import dates
from pyro_sealion.study.cleaning.column_warnings import warn_unused
from pyro_sealion.study.errors import Findings
from pyro_sealion.study.known_tables import ANIMALS, BIRTH_TIME
from pyro_sealion.study.table import SourceTable, distinct

TIMES = ("marked", "cohort", "removed")
LOST = "lost at this capture"  # a passing column: of a log, or of animals, where it is of the last capture
_YES, _NO = ("1", "true", "yes", "y", "t", "x"), ("0", "false", "no", "n", "f")
RECORDS = ("sightings", "animal_years")  # the tables that may repeat what is known of an animal on its rows


def with_losses_flagged(name: str, table: SourceTable) -> SourceTable:
    """With `LOST` in place of a `removed` that says yes or no, and not when."""
    if name not in (*RECORDS, "animals"):
        return table
    table = table.named(ANIMALS.columns if name == "sightings" else TIMES)
    if "removed" not in table or not _holds_flags(table, "removed"):
        return table
    words = table.texts("removed", parsing.normalise_label)
    if name == "animals":
        from_zero = "marked" in table and (table.texts("marked") == "0").any()
        if words.dropna().isin(["0", "1"] if from_zero else ["1"]).all():  # the numbers of occasions
            return table
    return table.holding(table.frame.drop(columns="removed").assign(**{LOST: words.isin(_YES).astype(float)}))


def _holds_flags(table: SourceTable, column: str) -> bool:
    words = set(table.texts(column, parsing.normalise_label).dropna().unique()) - parsing.BLANKS
    return bool(words) and words <= {*_YES, *_NO}


def carried_times(table: SourceTable, labels: list[str], in_years: bool, findings: Findings) -> list[str]:
    """The columns of a table of records that say when its animals were marked, born or removed.

    `labels` are those of the occasions, and `in_years` says whether a calendar year is one.
    """
    found = []
    for column in TIMES:
        if column not in table or not (findings.first_reading or column != "cohort"):
            continue
        cells = [parsing.text(cell) for cell in distinct(table.frame[column])[1]]
        cells = [cell for cell in cells if cell.lower() not in parsing.BLANKS]
        if column == "marked" and _holds_flags(table, column) and (cells != ["1"] or _has_calendar_years(table)):
            remedy = "Give the year or date of marking, unless each animal's first row is its marking."
            warn_unused(table.source, column, "it says yes or no, and not when", remedy, findings)
        elif odd := [cell for cell in cells if cell.lower() not in labels and not _is_time(cell)]:
            reason = f"{odd[0][:60]!r} is not a year, a date or an occasion"
            warn_unused(table.source, column, reason, "Correct it.", findings)
        elif column != "cohort" and not in_years and any(_is_year(cell) and cell not in labels for cell in cells):
            warn_unused(table.source, column, "a year is not one occasion here", "Give the date.", findings)
        elif in_years and _has_calendar_years(table) and cells and all(map(_is_small_number, cells)):
            warn_unused(table.source, column, "it holds small numbers, and not years", "Give the years.", findings)
        elif cells:
            found.append(column)
    return found


def _has_calendar_years(table: SourceTable) -> bool:
    if "year" not in table:
        return "date" in table
    return bool((table.numbers("year", Findings(), parsing.year) > 1000).any())


def _is_small_number(cell: str) -> bool:
    return len(cell) < 4 and cell.isdigit()


def _is_year(cell: str) -> bool:
    return len(cell) == 4 and cell.isdigit()


def _is_time(cell: str) -> bool:
    try:
        parsing.year(cell)
    except parsing.CellError:
        return dates.is_date(cell)
    return True


def lifted(
    tables: Mapping[str, SourceTable], carried: Mapping[str, list[str]], findings: Findings
) -> tuple[dict[str, SourceTable], list[SourceTable]]:
    """The placed tables without the `carried` columns, and for each table that had some, a row for each animal."""
    tables, lifts = dict(tables), []
    for name in RECORDS:
        table = tables.get(name)
        if table is None or table.clean or "id" not in table or "year" not in table:
            continue
        values = {
            column: table.numbers(column, Findings(), parsing.number if column == BIRTH_TIME else parsing.year)
            for column in carried.get(name, ())
        }
        if LOST in table:
            dead = table.texts("status", parsing.normalise_label).isin(["dead"]) if "status" in table else False
            lost = (table.frame[LOST] == 1) & np.logical_not(dead)
            years = pd.Series(table.numbers("year", Findings(), parsing.year))
            values["removed"] = years.where(lost).groupby(table.texts("id")).transform("max").to_numpy()
        frame = pd.DataFrame(values, table.frame.index).replace(np.inf, np.nan)
        if name == "sightings" and "mark" in table and findings.first_reading and table.texts("mark").count():
            frame["mark"] = table.texts("mark", parsing.normalise_label)
        tables[name] = table.holding(table.frame.drop(columns=[LOST, *_moved(name, list(frame))], errors="ignore"))
        if len(frame.columns):
            lifts.append(_by_animal(table.holding(frame.assign(id=table.texts("id"))), findings))
    return tables, lifts


def _moved(name: str, columns: list[str]) -> list[str]:
    """Sightings keep their cohort and mark too, unless that would part a cohort from its time of birth."""
    kept = ("cohort", "mark") if name == "sightings" and BIRTH_TIME not in columns else ("mark",)
    return [column for column in columns if column not in kept]


def _by_animal(table: SourceTable, findings: Findings) -> SourceTable:
    table = table.take(table.frame["id"].notna().to_numpy())
    ids = table.frame["id"]
    first = table.take(~ids.duplicated().to_numpy())
    frame = first.frame[["id"]].copy()
    for column in table.frame.columns.drop("id"):
        values = table.frame[column].groupby(ids, sort=False)
        differs = (values.nunique() > 1).to_numpy()
        rule = {"marked": "min", "removed": "max"}.get(column, "first")
        if column == "mark" and differs.any():
            problem = f"{table.source}: mark differs between the rows of an animal, so it was not added to animals."
            findings.note("unused_column", problem, "Give each animal's first mark in `animals`.", [column])
            continue
        frame[column] = values.agg(rule).mask(differs & (rule == "first")).array
        if column == "marked":  # each ring of a re-ringed animal has its own
            differs = differs & ~frame["id"].isin(table.aliases).to_numpy()
        if differs.any():
            at, name = int(differs.argmax()), "cohort" if column == BIRTH_TIME else column
            outcome = {"min": "the earliest stands", "max": "the latest stands", "first": "it was left blank"}[rule]
            findings.warn(
                "contradictory_columns",
                f"{first.where(at)}: {name} differs between the rows of {frame['id'][at]} ({differs.sum():,} such "
                f"animals), so {outcome}.",
                advice("Correct it; or if it means something else, give it another name with <columns=>."),
                [name],
            )
    return first.holding(frame)


def with_lifted(animals: SourceTable, lifts: list[SourceTable], findings: Findings) -> SourceTable:
    """Typed animals, with what other tables say of them wherever their own cells are blank."""
    frame = animals.frame.copy()
    for lift in lifts:
        row = _rows_of(frame["id"], lift.frame["id"])
        theirs = lift.frame.drop(columns="id").reindex(row).reset_index(drop=True)
        if BIRTH_TIME in theirs and "cohort" in frame:
            theirs[BIRTH_TIME] = theirs[BIRTH_TIME].where(frame["cohort"].isna())
        for column in theirs:
            if column not in frame:
                frame[column] = theirs[column]
                continue
            ours = frame[column] if column == "mark" else frame[column].astype(float)
            clash = (ours.notna() & theirs[column].notna() & (ours != theirs[column])).to_numpy(bool)
            if clash.any():
                at = int(clash.argmax())
                findings.warn(
                    "contradictory_columns",
                    f"{lift.where(row[at])}: {frame['id'][at]} has another {column} in {animals.source}, which stands "
                    f"({clash.sum():,} such animals).",
                    "Make the two agree.",
                    [column],
                )
            frame[column] = ours.fillna(theirs[column])
    return animals.holding(in_order(frame))


def _rows_of(ids: pd.Series, known: pd.Series) -> np.ndarray:
    """Where each id stands among `known`, in its own letter case or else in any; or -1."""
    row = pd.Index(known).get_indexer(ids)
    spare = known[~known.isin(ids)].str.lower().drop_duplicates()
    return np.where(row < 0, np.append(spare.index, -1)[pd.Index(spare).get_indexer(ids.str.lower())], row)


def in_order(animals: pd.DataFrame) -> pd.DataFrame:
    """With our columns first, and the others by name."""
    ours = [column for column in ANIMALS.columns if column in animals]
    return animals[[*ours, *sorted(set(animals) - set(ours))]]


def with_losses_dated(animals: SourceTable, sightings: SourceTable) -> SourceTable:
    """Linked animals, where each that is `LOST` is removed at its last capture."""
    if LOST not in animals:
        return animals
    frame, rows = animals.frame, sightings.frame
    last = np.fmax(frame["id"].map(rows.groupby("id")["year"].max()).to_numpy(float), animals.floats("marked"))
    removed = np.where(frame[LOST] == 1, last, animals.floats("removed"))
    return animals.holding(in_order(frame.drop(columns=LOST).assign(removed=removed)))
