"""Abundance from the animals caught: closed populations, Jolly-Seber models and the robust design."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from pyro_sealion._support.wording import require_choice
from pyro_sealion.analysis.population.estimates import Estimates
from pyro_sealion.inference import Fit
from pyro_sealion.inference.delta_method import Z
from pyro_sealion.inference.results.draws import evaluate, perturbed, point_axes, stacked
from pyro_sealion.inference.results.labels import describe

_ALL_SEEN = 1e-4  # a number within this share of those seen has none unseen


def from_captures(fit: Fit, by: Iterable[str] | None, draws: int) -> Estimates:
    """The numbers by year, if they change, and `by` some groups or the state; by default all that the model has."""
    counts = fit.bound.abundance_rows
    columns = list(counts.rows)
    by = [name for name in columns if name not in counts.summed] if by is None else list(by)
    for name in by:
        require_choice("by", name, columns)
    kept = sorted((name for name in columns if name in (*by, "year")), key=lambda name: name != "year")
    grouped = counts.rows.groupby(kept or np.full(len(counts.rows), "all"), observed=True)
    sums = grouped.ngroup().to_numpy()[:, None] == np.arange(grouped.ngroups)
    axes, seen = point_axes(fit), counts.seen @ sums
    numbers, variance = np.moveaxis(
        evaluate(fit, counts.table, perturbed(fit) if axes else stacked(fit, draws)) @ sums, 1, 0
    )

    # What is uncertain is the number never seen, so intervals are made for that and cannot go under the number seen.
    certain = seen * counts.whole
    rest = (numbers - certain).clip(min=1e-300)
    if axes:
        sd = np.sqrt(axes.table(rest, np.full(len(seen), "positive"))["sd"].to_numpy() ** 2 + variance[0])
        factor = np.exp(Z * np.sqrt(np.log1p((sd / rest[0]) ** 2)))
        table = pd.DataFrame({"estimate": rest[0], "sd": sd, "lower": rest[0] / factor, "upper": rest[0] * factor})
    elif variance.any():
        variance = variance.clip(min=1e-12)
        table = describe(np.random.default_rng(fit.seed).gamma(rest**2 / variance, variance / rest)).assign(
            estimate=rest.mean(0)
        )
    else:
        table = describe(rest)
    for column in ("estimate", "lower", "upper"):
        table[column] = np.maximum(table[column] + certain, seen)
    if axes and not axes.spread.all():  # with detection at its boundary of 1, the interval would take that as known
        table.loc[np.abs(numbers[0] - seen) < _ALL_SEEN * seen, ["sd", "lower", "upper"]] = np.nan
    table.loc[(seen == 0) & (numbers == 0).all(0), ["sd", "lower", "upper"]] = np.nan  # none caught to scale up
    table.loc[sums[list(counts.unknown)].any(0)] = np.nan
    index = grouped.size().index
    result = Estimates(table.assign(seen=seen).set_axis(index if kept else index.rename("animals")))
    if "year" in kept:
        result = result.rename(fit.study.own_labels(), level="year")
    result.attrs = {"label": "Animals", "simulated": fit.study.simulated}
    return result
