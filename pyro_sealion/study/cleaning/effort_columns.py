"""An `effort` or `interval` that comes in another table than that of effort."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pyro_sealion.study import parsing
from pyro_sealion.study.cleaning.column_warnings import warn_unused
from pyro_sealion.study.errors import Findings
from pyro_sealion.study.table import SourceTable


def with_effort_from_others(tables: Mapping[str, SourceTable], findings: Findings) -> SourceTable | None:
    """The table of effort, with an `effort` or `interval` that another table gives. None if none does."""
    effort = tables.get("effort")
    frame = (effort.frame if effort else pd.DataFrame({"year": np.zeros(0)})).astype({"year": float}).set_index("year")
    changed = False
    for name in ("occasions", "covariates", "sightings", "animals"):
        for header in tables[name].frame if name in tables else ():
            table, column = tables[name], parsing.name_key(header)
            if column not in ("effort", "interval") or (column == "interval" and name in ("sightings", "animals")):
                continue
            values, reason = _by_occasion(table, str(header))
            if name == "covariates":  # where it may be a fishery's effort, or the days between surveys
                if column == "interval" or (values == 0).any():
                    remedy = "For that, give it in the table `effort`."
                    warn_unused(table.source, column, "it is a covariate", remedy, findings)
                continue
            if column == "interval" and "occasions" in tables and "time" in tables["occasions"]:
                reason = "the occasions have their own times"
            ours = frame[column].reindex(values.index) if column in frame else values * np.nan
            if (ours.notna() & ~np.isclose(ours, values)).any():
                reason = "the table of effort has other values"
            if reason:
                remedy = "Give it in the table `effort`, or for each animal and occasion in `animal_years`."
                warn_unused(table.source, column, reason, remedy, findings)
            elif ours.isna().any():
                frame, changed = frame.combine_first(values.to_frame(column)), True
                findings.note("column_moved", f"{table.source}: {header} was added to effort.", quantities=[column])
    return SourceTable.of(frame.reset_index(), "effort") if changed else None


def _by_occasion(table: SourceTable, column: str) -> tuple[pd.Series, str]:
    """A column's one value for each occasion, or else why it has none."""
    if "year" not in table or "marked" in table or table.frame[column].dtype.kind not in "if":
        return pd.Series(dtype=float), "it is not a number for each occasion"
    values = pd.Series(table.floats(column), pd.Index(table.floats("year"), name="year")).dropna()
    if (values < 0).any():
        return pd.Series(dtype=float), "it has values below 0"
    if (values.groupby("year").nunique() > 1).any():
        return pd.Series(dtype=float), "it differs within an occasion"
    return values.groupby("year").first(), ""
