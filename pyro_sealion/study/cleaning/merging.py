"""Tables that wide histories imply, merged with the user's own tables of the same names."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pyro_sealion._support.wording import abridged
from pyro_sealion.study.cleaning.columns import typed
from pyro_sealion.study.cleaning.linking import positions_in, spelt_as_in
from pyro_sealion.study.errors import Findings
from pyro_sealion.study.known_tables import SCHEMAS
from pyro_sealion.study.table import SourceTable


def merged_effort(
    wide: SourceTable, years: np.ndarray, idle: np.ndarray, given: SourceTable | None, findings: Findings
) -> SourceTable:
    span = np.arange(years[0], years[-1] + 1)
    looked = years[~idle]
    frame = pd.DataFrame({"year": span, "effort": np.where(np.isin(span, looked), np.nan, 0.0)})
    if len(looked) < len(span):
        skipped = abridged(np.setdiff1d(span, looked))
        findings.note(
            "zero_effort", f"{wide.source}: no live records for {skipped}: effort is 0.", quantities=["effort"]
        )
    if given is None:
        return SourceTable.of(frame, f"occasions of {wide.source}")
    effort = typed("effort", given, findings)
    year = effort.floats("year")
    findings.flag(
        (effort.floats("effort") != 0) & (year > years[0]) & ~np.isin(year, looked),
        lambda i: (
            f"{effort.where(i)}: there was effort in {year[i]:.0f}, but {wide.source} has no records for that year. "
            "Add its column (0 where unseen), or set the effort to 0."
        ),
    )
    added = frame[~np.isin(span, year)]
    rows = np.concatenate([effort.rows, np.zeros(len(added), int)])
    return replace(effort, frame=pd.concat([effort.frame, added], ignore_index=True), rows=rows)


def merged(name: str, made: SourceTable, given: SourceTable | None, findings: Findings) -> SourceTable:
    """A table made from the histories, with the columns of the user's own table of that name."""
    if given is None:
        return made
    made, key = typed(name, made, findings), list(SCHEMAS[name].key)
    extra = typed(name, given, findings)
    if name == "animals":
        extra = spelt_as_in(made, extra)
        ids = extra.frame["id"]
        findings.flag(
            positions_in(made.frame["id"], ids) < 0,
            lambda i: f"{extra.where(i)}: {ids[i]} has no history in {made.source}. Add one, or correct the id.",
        )
    both = made.frame.assign(_row=made.rows).merge(extra.frame, "outer", on=key, suffixes=("", "_given"))
    joined = replace(made, frame=both, rows=both.pop("_row").fillna(0).to_numpy(int))
    for column in made.frame.columns.intersection(extra.frame.columns).difference(key):
        ours, theirs = both[column], both.pop(f"{column}_given")
        if column != "marked":  # ours is only its first sighting
            findings.flag(
                ours.notna() & theirs.notna() & (ours.astype(object) != theirs.astype(object)),
                lambda i, column=column: (  # type: ignore[misc]
                    f"{joined.where(i)}: {both['id'][i]} has another {column} in {extra.source}. Make the two agree."
                ),
            )
        both[column] = theirs.astype(object).where(theirs.notna(), ours.astype(object))
    return joined
