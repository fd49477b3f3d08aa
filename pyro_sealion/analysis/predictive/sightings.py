"""Checks of the numbers seen by mark, status, cohort and year, whose expected values are known."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pyro_sealion.analysis.predictive.discrepancies import (
    Checked,
    Comparison,
    Discrepancy,
    by_freeman_tukey,
    freeman_tukey,
    scores,
    summing,
)
from pyro_sealion.engine.simulation.histories import Replicate, Replicator

_NEGLIGIBLE = 1e-9


def counted(replicator: Replicator, sample: Replicate) -> np.ndarray:
    """[stratum, status] the number of sightings."""
    observer, records = replicator.observer, sample.resightings
    counts = np.zeros((len(replicator.strata), len(observer.statuses)))
    np.add.at(counts, (observer.stratum[records.at], observer.status_numbers(records)), 1)
    return counts


def m_array(
    replicator: Replicator, expected: list[np.ndarray], replicated: list[np.ndarray], by: list[str], simulated: bool
) -> Comparison:
    """The cells that can hold a sighting, from each draw's [stratum, status] numbers."""
    statuses = list(replicator.observer.statuses)
    rows = replicator.strata.merge(pd.DataFrame({"status": statuses}), "cross")
    observed, means = counted(replicator, replicator.observed).ravel(), np.reshape(expected, (len(expected), -1))
    kept = (observed > 0) | (means.max(0) > _NEGLIGIBLE)
    copies = np.reshape(replicated, means.shape)[:, kept]
    shown_by = (*by, "status", "year")
    return Comparison(
        rows[kept].reset_index(drop=True), observed[kept], means[:, kept], copies, "Sightings", shown_by, simulated
    )


def sighting_checks(counts: Comparison, by: list[str], oldest: int | None) -> dict[str, Checked]:
    checks = {"m_array": by_freeman_tukey(counts), **_by_class(counts, by, oldest)}
    for axis in ("year", "age"):
        if counts.rows[axis].nunique() > 1:
            checks[f"sightings_by_{axis}"] = by_freeman_tukey(counts.by("status", axis))
    if {"breeder", "nonbreeder"} <= set(counts.rows["status"]):
        checks |= {f"breeding_by_{axis}": _share_breeding(counts, axis) for axis in ("year", "age")}
    return checks


def _by_class(counts: Comparison, by: list[str], oldest: int | None) -> dict[str, Checked]:
    """D and the Freeman-Tukey distance for each mark and class."""
    rows, columns = counts.rows, [*by, "status"]
    if oldest is not None:
        rows, columns = rows.assign(age=rows["age"].clip(upper=oldest)), [*columns, "age"]
    groups, ones = summing(rows, columns)
    both, expected = (counts.observed, counts.replicated), counts.expected
    used = (counts.observed > 0) & (counts.replicated > 0) & (expected > 0)
    logs = [np.log(np.where(used, each, 1.0) / np.where(used, expected, 1.0)) @ ones for each in both]
    distances = [freeman_tukey(each, expected) @ ones for each in both]
    pairs = {"discrepancy": ("D", logs), "freeman_tukey": ("Freeman-Tukey", distances)}
    checks: dict[str, Checked] = {}
    for name, (statistic, (ours, theirs)) in pairs.items():
        found = scores(ours, theirs)
        worst = (np.abs(found) if statistic == "D" else found).max(-1)
        checks[name] = (
            Discrepancy(groups, ours, theirs, statistic, counts.simulated),
            Discrepancy.whole(worst[0], worst[1], f"{statistic} of the worst class, in SDs", counts.simulated),
        )
    return checks


def _share_breeding(counts: Comparison, axis: str) -> Checked:
    """Breeders as a share of breeders and non-breeders, at the ages at which breeders can be seen."""
    rows, breeder = counts.rows, (counts.rows["status"] == "breeder").to_numpy()
    mature = ~(rows["age"] < rows["age"][breeder].min()).to_numpy()
    classified = mature & rows["status"].isin(["breeder", "nonbreeder"]).to_numpy()
    labels, ones = summing(rows, [axis])
    kept = (counts.observed * classified) @ ones > 0
    numbers = (counts.observed, counts.expected, counts.replicated)
    totals = [((each * classified) @ ones)[..., kept] for each in numbers]
    with np.errstate(invalid="ignore"):
        shares = [((each * breeder) @ ones)[..., kept] / total for each, total in zip(numbers, totals, strict=True)]
    angles = [np.arcsin(np.sqrt(share)) for share in shares]
    ours, theirs = (np.nansum(4 * totals[n] * (angles[n] - angles[1]) ** 2, 1) for n in (0, 2))
    part = replace(
        counts,
        rows=labels[kept].reset_index(drop=True),
        observed=shares[0],
        expected=shares[1],
        replicated=shares[2],
        quantity="Share breeding, of mature animals classified",
        shown_by=(axis,),
        adds_up=False,
    )
    return part, Discrepancy.whole(ours, theirs, "arcsine distance", counts.simulated)
