"""One table from several files or sheets: a year in each, or the dead apart from the living."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pyro_sealion.study import parsing
from pyro_sealion.study.cleaning.columns import without_empty_rows
from pyro_sealion.study.errors import Findings, StudyError
from pyro_sealion.study.table import PART, SourceTable

RECOVERIES = "recoveries"  # read as sightings whose status is dead
_ALIVE = r"\b(?:a?live|living|released|resight|recapture|retrap|control)"


def year_in(name: str) -> str | None:
    """The year or season with which the name of a file or sheet ends."""
    match = re.search(r"(?<!\d)((?:19|20)\d\d)(?:[ _-](\d\d|\d{4}))?(?:\.\w+)?$", name)
    return match and match[1] + f"/{match[2]}" * bool(match[2])


def stacked(parts: Mapping[str, Sequence[SourceTable]], findings: Findings) -> dict[str, SourceTable]:
    every = {name: list(tables) for name, tables in parts.items() if name != RECOVERIES and tables}
    if dead := parts.get(RECOVERIES):
        if "histories" in every:
            raise StudyError(f"{dead[0].source}: recoveries go with sightings. In histories, write `dead` in a cell.")
        dead = [table.named(["status"]) for table in dead]
        for table in (table for table in dead if "status" in table):
            if (alive := table.texts("status").str.lower().str.contains(_ALIVE, na=False).to_numpy(bool)).any():
                findings.warn(
                    "live_recoveries",
                    f"{table.where(int(alive.argmax()))}: the status says that the animal lived ({alive.sum():,} such "
                    "rows), but every recovery counts as dead.",
                    "Move those rows to the sightings.",
                    ["status"],
                )
        every["sightings"] = [*every.get("sightings", ()), *(t.holding(t.frame.assign(status="dead")) for t in dead)]
    return {
        name: tables[0] if len(tables) == 1 else _stack(name, tables, len(tables) - len(dead or ()), findings)
        for name, tables in every.items()
    }


def _stack(name: str, tables: list[SourceTable], living: int, findings: Findings) -> SourceTable:
    spelling: dict[str, str] = {key: key for key in ("year", "date", "status")}
    for column in (column for table in tables for column in table.frame):
        spelling.setdefault(parsing.name_key(column), str(column))
    tables = [without_empty_rows(table.named((), spelling)) for table in tables]
    frames = [table.frame.astype(object) for table in tables]
    for at, table in enumerate(tables):
        if name != "animals" and not {"year", "date"} & set(table.frame) and (year := year_in(table.source)):
            frames[at]["year"] = year
        if name == "sightings" and "status" not in table and any("status" in other for other in tables):
            frames[at]["status"] = "unknown" if any("status" in other for other in tables[:living]) else "1"
    if name == "histories" and len({frozenset(frame) for frame in frames}) > 1:
        raise StudyError(f"{tables[0].source} and the other histories have different columns. Give them the same.")
    if len({table.epoch for table in tables}) > 1:
        problem = f"{tables[0].source} and the others count dates from different years."
        findings.warn("ambiguous_dates", problem, "Format each as a date.")
    marks = {table.decimal for table in tables} - {None}
    sources = tuple(table.source for table in tables)
    findings.note("tables_joined", f"{name} joins {', '.join(sources)}.")
    return replace(
        tables[0],
        frame=pd.concat(frames, ignore_index=True),
        source=f"{sources[0]} (with {len(sources) - 1} more)",
        rows=np.concatenate([table.rows + PART * number for number, table in enumerate(tables)]),
        decimal="?" if len(marks) > 1 else next(iter(marks), None),
        parts=sources,
    )
