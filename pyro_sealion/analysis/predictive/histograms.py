"""Checks of how sightings are spread among animals and years. Their expected values are means over the replicates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyro_sealion.analysis.predictive.discrepancies import Checked, Comparison, by_freeman_tukey
from pyro_sealion.engine.core.contexts import group
from pyro_sealion.engine.simulation.histories import Replicate, Simulator


class Tally(NamedTuple):
    """Distinct labels, the last of them the value that is counted, and how often each occurs."""

    labels: dict[str, np.ndarray]
    counts: np.ndarray


def tallies(simulator: Simulator, sample: Replicate) -> dict[str, Tally]:
    """The years seen by animal, the years to each next sighting, and the values in each column of counts or codes."""
    records = sample.resightings
    at = records.at[records.alive]
    order = np.lexsort([simulator.cells.year[at], simulator.owner[at]])
    owner, year = simulator.owner[at][order], simulator.cells.year[at][order]
    released = np.where(np.diff(owner, prepend=-1) > 0, simulator.marked[owner], np.roll(year, 1))
    counted = {
        "years_seen": {"years_seen": np.bincount(owner, minlength=len(simulator.animals))},
        "next_sighting": {"released": released, "years_to_next_sighting": year - released},
    }
    for name in sorted(records.columns.keys() - {"status"}):
        when = {"marked": simulator.marked[simulator.owner[at]], "year": simulator.cells.year[at]}
        counted[name] = when | {name: records.columns[name][records.alive]}
    return {name: _tally(columns) for name, columns in counted.items()}


def _tally(columns: dict[str, np.ndarray]) -> Tally:
    written = ~pd.isna(list(columns.values())[-1])
    number, first = group((pd.factorize(each[written])[0] for each in columns.values()), written.sum())
    return Tally({name: each[written][first] for name, each in columns.items()}, np.bincount(number))


def histogram_checks(
    observed: dict[str, Tally], replicated: Sequence[dict[str, Tally]], simulated: bool
) -> dict[str, Checked]:
    checks: dict[str, Checked] = {}
    for name, ours in observed.items():
        if not len(ours.counts):
            continue
        every, columns = [ours, *(each[name] for each in replicated)], list(ours.labels)
        joined = pd.DataFrame({column: np.concatenate([each.labels[column] for each in every]) for column in columns})
        grouped, sample = joined.groupby(columns), np.repeat(range(len(every)), [len(each.counts) for each in every])
        counts = np.zeros((len(every), grouped.ngroups))
        counts[sample, grouped.ngroup()] = np.concatenate([each.counts for each in every])
        # The study is in the mean too, so that it and a replicate are judged alike.
        expected = np.broadcast_to(counts.mean(0), counts[1:].shape)
        rows, quantity = grouped.size().index.to_frame(index=False), "Animals" if name == "years_seen" else "Sightings"
        part = Comparison(rows, counts[0], expected, counts[1:], quantity, (columns[-1],), simulated)
        checks[name] = part, by_freeman_tukey(part.by(columns[-1]))[1]
    return checks
