"""Checks of the numbers seen by mark, status, cohort and year, whose expected values are known."""

from collections.abc import Mapping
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
from pyro_sealion.engine.core.values import Values
from pyro_sealion.engine.simulation.histories import AtValues, Replicate, Simulator
from pyro_sealion.engine.simulation.records import Observer

_NEGLIGIBLE = 1e-9


def _statuses(simulator: Simulator) -> list[str]:
    codes = simulator.observer.codes.get("status")
    return ["seen" if pd.isna(label) else str(label) for label in (codes.labels if codes else [np.nan])]


def counted(simulator: Simulator, sample: Replicate) -> np.ndarray:
    """[stratum, status] the number of sightings."""
    (at, columns), codes = sample.resightings, simulator.observer.codes.get("status")
    counts = np.zeros((len(simulator.strata), len(_statuses(simulator))))
    np.add.at(counts, (simulator.observer.stratum[at], codes.numbers(columns["status"]) if codes else 0 * at), 1)
    return counts


def expected_counts(at: AtValues) -> np.ndarray:
    """[stratum, status] the expected number of sightings."""
    return np.sum([_expected_counts(*part) for part in at.expectations()], 0)


def _expected_counts(observer: Observer, values: Values, seen: np.ndarray) -> np.ndarray:
    for block, (context, table) in zip(observer.blocks, observer.matrices, strict=True):
        if block.columns == ("status",) and "status" in observer.codes:
            true = np.einsum("ns,nsc->cn", seen, values.once(table).numpy().take(context, 0))
            totals = np.array([np.bincount(observer.stratum, each) for each in true])
            return np.einsum("cg,gcl->gl", totals, observer.blurring["status"])
    return np.bincount(observer.stratum, seen.sum(1))[:, None]


def m_array(
    simulator: Simulator, expected: list[np.ndarray], replicated: list[np.ndarray], by: list[str], simulated: bool
) -> Comparison:
    """The cells that can hold a sighting, from each draw's [stratum, status] numbers."""
    rows = simulator.strata.merge(pd.DataFrame({"status": _statuses(simulator)}), "cross")
    observed, means = counted(simulator, simulator.observed).ravel(), np.reshape(expected, (len(expected), -1))
    kept = (observed > 0) | (means.max(0) > _NEGLIGIBLE)
    copies = np.reshape(replicated, means.shape)[:, kept]
    shown_by = (*by, "status", "year")
    return Comparison(
        rows[kept].reset_index(drop=True), observed[kept], means[:, kept], copies, "Sightings", shown_by, simulated
    )


def sighting_checks(
    counts: Comparison, by: list[str], oldest: int | None, breeding: Mapping[str, bool]
) -> dict[str, Checked]:
    checks = {"m_array": by_freeman_tukey(counts), **_by_class(counts, by, oldest)}
    for axis in ("year", "age"):
        if counts.rows[axis].nunique() > 1:
            checks[f"sightings_by_{axis}"] = by_freeman_tukey(counts.by("status", axis))
    breeds = counts.rows["status"].map(breeding)
    if breeds.nunique() == 2:
        checks |= {f"breeding_by_{axis}": _share_breeding(counts, breeds, axis) for axis in ("year", "age")}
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
        in_sds = scores(ours, theirs)
        worst = (np.abs(in_sds) if statistic == "D" else in_sds).max(-1)
        checks[name] = (
            Discrepancy(groups, ours, theirs, statistic, counts.simulated),
            Discrepancy.whole(worst[0], worst[1], f"{statistic} of the worst class, in SDs", counts.simulated),
        )
    return checks


def _share_breeding(counts: Comparison, breeds: pd.Series, axis: str) -> Checked:
    """Breeders as a share of the animals whose status names a state, at the ages at which breeders can be seen."""
    rows, breeder = counts.rows, breeds.eq(True).to_numpy()
    classified = (breeds.notna() & ~(rows["age"] < rows["age"][breeder].min())).to_numpy()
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
