"""Checks of how sightings are spread among animals and years. Their expected values are means over the replicates."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pyro_sealion.analysis.predictive.parts import Checked, Comparison, by_freeman_tukey
from pyro_sealion.analysis.predictive.replicates import Replicator, Sample

Tallies = dict[str, pd.DataFrame]  # each has columns of labels, and `_count`


def tallies(replicator: Replicator, sample: Sample) -> Tallies:
    """The years seen by animal, the years to each next sighting, and the values in each column of counts or codes."""
    records = sample.resightings
    at = records.at[records.alive]
    order = np.lexsort([replicator.cells.year[at], replicator.owner[at]])
    owner, year = replicator.owner[at][order], replicator.cells.year[at][order]
    released = np.where(np.diff(owner, prepend=-1) > 0, replicator.marked[owner], np.roll(year, 1))
    found = {
        "years_seen": {"years_seen": np.bincount(owner, minlength=len(replicator.animals))},
        "next_sighting": {"released": released, "years_to_next_sighting": year - released},
    }
    for name in sorted(records.columns.keys() - {"status"}):
        when = {"marked": replicator.marked[replicator.owner[at]], "year": replicator.cells.year[at]}
        found[name] = when | {name: records.columns[name][records.alive]}
    return {
        name: pd.DataFrame(each).value_counts(sort=False).reset_index(name="_count") for name, each in found.items()
    }


def histogram_checks(observed: Tallies, replicated: Sequence[Tallies], simulated: bool) -> dict[str, Checked]:
    checks = {}
    for name, ours in observed.items():
        if not len(ours):
            continue
        frames = [ours, *(each[name] for each in replicated)]
        joined, columns = pd.concat([frame for frame in frames if len(frame)]), list(ours)[:-1]
        grouped = joined.groupby(columns)
        counts = np.zeros((len(frames), grouped.ngroups))
        counts[np.repeat(np.arange(len(frames)), list(map(len, frames))), grouped.ngroup()] = joined["_count"]
        # The study is in the mean too, so that it and a replicate are judged alike.
        expected = np.broadcast_to(counts.mean(0), counts[1:].shape)
        rows, quantity = grouped.size().index.to_frame(index=False), "Animals" if name == "years_seen" else "Sightings"
        part = Comparison(rows, counts[0], expected, counts[1:], quantity, (columns[-1],), simulated)
        checks[name] = part, by_freeman_tukey(part.by(columns[-1]))[1]
    return checks
