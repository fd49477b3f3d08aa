"""The least likely histories.

A history is as unlikely as its least likely year, given the rest of it. Its whole likelihood would rank the longest
lives first, since every year lowers it.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from pyro_sealion.analysis.predictive.discrepancies import p_value
from pyro_sealion.engine.simulation.histories import Simulator
from pyro_sealion.study import Study

_LISTED = 20


def least_likely(simulator: Simulator, study: Study, probabilities: np.ndarray, lowest: np.ndarray) -> pd.DataFrame:
    """From [cell] the probability of each record, and [draw] the lowest such probability in each replicate."""
    order = np.argsort(probabilities, kind="stable")
    worst = order[np.sort(np.unique(simulator.owner[order], return_index=True)[1])[:_LISTED]]
    cells = replace(simulator.cells.take(worst), study=study)  # as the user wrote it, before any recoding
    ids, rows = cells.animals["id"].to_numpy()[cells.animal], cells.rows("sightings")
    theirs = study.sightings[study.sightings["id"].isin(ids)]
    extras = [name for name in simulator.observed.resightings.columns if name != "status" and name in theirs]

    def record(row: pd.Series) -> str:
        return ", ".join([row["status"], *(f"{name} {row[name]}" for name in extras if pd.notna(row[name]))])

    marked = simulator.marked[simulator.owner[worst]]
    years = [
        theirs["year"][(theirs["id"] == each) & (theirs["year"] > first)]
        for each, first in zip(ids, marked, strict=True)
    ]
    table = pd.DataFrame(
        {
            "id": ids,
            "year": cells.year,
            "record": [record(theirs.loc[row]) if row >= 0 else "not seen" for row in rows],
            "chance": probabilities[worst],
            "p_value": p_value(-np.log(probabilities[worst]), -np.log(lowest)[:, None]),
            "marked": marked,
            "seen": [" ".join(map(str, each)) for each in years],
            "source": [study.where("sightings", row) if row >= 0 else "" for row in rows],
        }
    )
    table.attrs["simulated"] = study.simulated
    return table
