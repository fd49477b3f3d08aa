"""Plots of validation, calibration and the choice between models."""

from collections.abc import Mapping
from textwrap import shorten
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from pyro_sealion.plotting import style


def _label(key: Any) -> str:
    return style.text(shorten(": ".join(map(str, key)) if isinstance(key, tuple) else str(key), 70, placeholder=" …"))


def _places(ax: Any, index: pd.Index) -> np.ndarray:
    """Where an index's values go on the x axis: numbers at themselves, and anything else in order."""
    if index.nlevels == 1 and index.dtype.kind in "iuf":
        return index.to_numpy()
    ax.set_xticks(range(len(index)), [_label(key) for key in index], rotation=30, ha="right")
    return np.arange(len(index))


def _name(index: pd.Index) -> str:
    return ", ".join(map(str, index.names)).replace("_", " ").capitalize()


def validation(table: pd.DataFrame, replicates: pd.DataFrame, ax: Any) -> np.ndarray:
    """Errors in SDs (the middle half and 95%, and their mean), beside the coverage."""
    errors, coverage = axs = style.panels(2, ax, size=(4.5, 1.3 + 0.24 * len(table)))
    places, each = np.arange(len(table)), replicates["estimate"] - replicates["truth"]
    spread = each.groupby(replicates["parameter"]).quantile([0.025, 0.25, 0.75, 0.975]).unstack().reindex(table.index)
    spread = spread.div(table["sd"], axis=0).to_numpy()
    errors.axvline(0, color=style.GREY, linewidth=0.8)
    errors.hlines(places, spread[:, 0], spread[:, 3], color=style.COLOURS[0], linewidth=1)
    errors.hlines(places, spread[:, 1], spread[:, 2], color=style.COLOURS[0], linewidth=5, alpha=0.5)
    errors.plot(table["bias"] / table["sd"], places, "o", color="black", markersize=3.5)
    count = table["intervals"].fillna(0).clip(lower=1)
    low, high = (bound / count for bound in stats.binom.interval(0.99, count, 0.95))
    coverage.barh(places, high - low, height=1, left=low, color=style.GREY, alpha=0.2, linewidth=0)
    coverage.axvline(0.95, color=style.GREY, linewidth=0.8)
    coverage.plot(table["coverage"], places, "o", color="black", markersize=3.5)
    coverage.use_sticky_edges = False
    for each_ax, labels in ((errors, map(_label, table.index)), (coverage, [""] * len(table))):
        each_ax.set_yticks(places, list(labels))
        each_ax.set_ylim(len(table) - 0.5, -0.5)
    style.finish(errors, "Estimate − truth, in SDs of the error", "", title="Mean, middle 50% and 95%")
    style.finish(coverage, "Coverage of 95% intervals", "", title="Grey: by chance (99%)", simulated=True)
    return axs


def ranks(table: pd.DataFrame, replicates: pd.DataFrame, ax: Any) -> np.ndarray:
    """Histograms of ranks, over the band that holds 99% of the bars of a uniform one."""
    axs = style.panels(len(table), ax, size=(3.6, 2.6))
    for each, (name, verdict) in zip(axs, table["verdict"].items(), strict=True):
        found = replicates.loc[replicates["parameter"] == name, "rank"]
        bins = int(np.clip(len(found) // 10, 5, 20))
        each.axhspan(*stats.binom.interval(0.99, len(found), 1 / bins), color=style.GREY, alpha=0.2, linewidth=0)
        each.hist(found, bins, range=(0, 1), color=style.COLOURS[0], alpha=0.7, rwidth=0.92)
        style.finish(each, "Rank of the truth", "Replicates", title=f"{name}\n{verdict}", simulated=each is axs[0])
    return axs


def ranking(table: pd.DataFrame, criterion: str, simulated: bool, ax: Any) -> Any:
    ax, places = style.axes(ax, (7.0, 1.3 + 0.3 * len(table))), np.arange(len(table))
    ax.axvline(0, color=style.GREY, linewidth=0.8)
    error = 1.96 * table["delta_se"] if "delta_se" in table else None
    ax.errorbar(table["delta"], places, xerr=error, fmt="o", color=style.COLOURS[0], markersize=5)
    ax.set_yticks(places, [_label(key) for key in table.index])
    ax.set_ylim(len(table) - 0.5, -0.5)
    return style.finish(ax, f"{criterion} above the best", "", simulated=simulated)


def breaks(table: pd.DataFrame, criterion: str, simulated: bool, ax: Any) -> Any:
    ax = style.axes(ax)
    for number, (step, rows) in enumerate(table.groupby(level="step")):
        rows = rows.droplevel("step").sort_index()
        ax.plot(rows["gain"], marker=style.MARKERS[number % 7], ms=4, label=f"Step {step}", **style.series(number))
        ax.plot(rows["needed"], color=style.GREY, linewidth=0.8, label=None if number else "Needed")
    if len(chosen := table[table["chosen"]].droplevel("step")):
        ax.plot(chosen["gain"], "o", color="black", markersize=11, fillstyle="none", label="Chosen")
    label = f"{str(table.index.names[1]).capitalize()} in which a new block starts"
    return style.finish(ax, label, f"Fall in {criterion}", simulated=simulated)


def against_setting(tables: Mapping[str, pd.DataFrame], label: str, simulated: bool, ax: Any) -> np.ndarray:
    """A panel for each table, whose index holds the values of a setting."""
    axs = style.panels(len(tables), ax, columns=2 if len(tables) == 4 else 3, size=(3.8, 2.8))
    for each, (name, rows) in zip(axs, tables.items(), strict=True):
        style.whiskers(each, _places(each, rows.index), rows["estimate"], rows["lower"], rows["upper"])
        if rows.index.dtype.kind == "i":
            each.locator_params(axis="x", integer=True, nbins=5)
        style.finish(each, _name(rows.index), label, title=name, simulated=simulated and each is axs[0])
    return axs


def prediction_errors(tables: Mapping[str, pd.DataFrame], simulated: bool, ax: Any) -> np.ndarray:
    """From zero, so that an error which hardly changes looks flat."""
    axs = against_setting(tables, "Mean prediction error", simulated, ax)
    for each in axs:
        each.set_ylim(0, 1.1 * each.get_ylim()[1])
    return axs


def retrospective(series: Mapping[str, Mapping[int, pd.DataFrame]], simulated: bool, ax: Any) -> np.ndarray:
    """For each quantity, the whole study's series in its interval, and each shorter one with a mark at its end."""
    axs = style.panels(len(series), ax, columns=1, size=(8.0, 3.2))
    for each, (name, tables) in zip(axs, series.items(), strict=True):
        for number, (last, rows) in enumerate(tables.items()):
            if not number:
                style.band(each, rows.index, rows["estimate"], rows["lower"], rows["upper"], "All data")
            elif len(known := rows["estimate"].where(rows["sd"].notna()).loc[:last]):
                marks = {"marker": style.MARKERS[number % 7], "markevery": [-1], "markersize": 5, "linewidth": 1}
                each.plot(known, label=f"To {last}", **marks, **style.series(number))
        style.finish(each, "Year", name, simulated=simulated and each is axs[0])
        each.legend(frameon=False, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    return axs


def worth(table: pd.DataFrame, rate: str, simulated: bool, ax: Any) -> np.ndarray:
    estimates, cv = axs = style.panels(2, ax, columns=1, size=(8.0, 3.0))
    places, _ = (_places(each, table.index) for each in axs)
    for number, (label, suffix) in enumerate((("With the covariate", ""), ("Without", "_without"))):
        middle, lower, upper = (table[column + suffix] for column in ("estimate", "lower", "upper"))
        style.whiskers(estimates, places + 0.24 * number - 0.12, middle, lower, upper, label, number)
        cv.plot(places, table["cv" + suffix], marker=style.MARKERS[number], ms=4, label=label, **style.series(number))
    cv.set_ylim(bottom=0)
    style.finish(estimates, _name(table.index), rate, simulated=simulated)
    style.finish(cv, _name(table.index), "Coefficient of variation")
    return axs
