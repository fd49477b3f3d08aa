"""Plots of the choice between models."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyro_sealion.analysis import plot_style
from pyro_sealion.analysis.plot_style import label_of


def _places(ax: Any, index: pd.Index) -> np.ndarray:
    """Where an index's values go on the x axis: numbers at themselves, and anything else in order."""
    if index.nlevels == 1 and index.dtype.kind in "iuf":
        return index.to_numpy()
    ax.set_xticks(range(len(index)), [label_of(key) for key in index], rotation=30, ha="right")
    return np.arange(len(index))


def _name(index: pd.Index) -> str:
    return ", ".join(map(str, index.names)).replace("_", " ").capitalize()


def ranking(table: pd.DataFrame, criterion: str, simulated: bool, ax: Any) -> Any:
    ax, places = plot_style.axes(ax, (7.0, 1.3 + 0.3 * len(table))), np.arange(len(table))
    ax.axvline(0, color=plot_style.GREY, linewidth=0.8)
    error = 1.96 * table["delta_se"] if "delta_se" in table else None
    ax.errorbar(table["delta"], places, xerr=error, fmt="o", color=plot_style.COLOURS[0], markersize=5)
    ax.set_yticks(places, [label_of(key) for key in table.index])
    ax.set_ylim(len(table) - 0.5, -0.5)
    return plot_style.finish(ax, f"{criterion} above the best", "", simulated=simulated)


def folds(table: pd.DataFrame, simulated: bool, ax: Any) -> Any:
    ax = plot_style.axes(ax)
    ax.plot(range(len(table)), table["elpd"] / table["animals"], "o", color=plot_style.COLOURS[0], markersize=5)
    ax.set_xticks(range(len(table)), map(plot_style.text, table["held_out"]), rotation=30, ha="right")
    return plot_style.finish(ax, "Held out", "Log predictive density for each animal", simulated=simulated)


def breaks(table: pd.DataFrame, criterion: str, simulated: bool, ax: Any) -> Any:
    ax = plot_style.axes(ax)
    for number, (step, rows) in enumerate(table.groupby(level="step")):
        rows = rows.droplevel("step").sort_index()
        ax.plot(
            rows["gain"], marker=plot_style.MARKERS[number % 7], ms=4, label=f"Step {step}", **plot_style.series(number)
        )
        ax.plot(rows["needed"], color=plot_style.GREY, linewidth=0.8, label=None if number else "Needed")
    if len(chosen := table[table["chosen"]].droplevel("step")):
        ax.plot(chosen["gain"], "o", color="black", markersize=11, fillstyle="none", label="Chosen")
    label = f"{str(table.index.names[1]).capitalize()} in which a new block starts"
    return plot_style.finish(ax, label, f"Fall in {criterion}", simulated=simulated)


def against_setting(tables: Mapping[str, pd.DataFrame], label: str, simulated: bool, ax: Any) -> np.ndarray:
    """A panel for each table, whose index holds the values of a setting."""
    axs = plot_style.panels(len(tables), ax, columns=2 if len(tables) == 4 else 3, size=(3.8, 2.8))
    for each, (name, rows) in zip(axs, tables.items(), strict=True):
        plot_style.whiskers(each, _places(each, rows.index), rows)
        if rows.index.dtype.kind == "i":
            each.locator_params(axis="x", integer=True, nbins=5)
        plot_style.finish(each, _name(rows.index), label, title=name, simulated=simulated and each is axs[0])
    return axs


def prediction_errors(tables: Mapping[str, pd.DataFrame], simulated: bool, ax: Any) -> np.ndarray:
    """From zero, so that an error which hardly changes looks flat."""
    axs = against_setting(tables, "Mean prediction error", simulated, ax)
    for each in axs:
        each.set_ylim(0, 1.1 * each.get_ylim()[1])
    return axs


def retrospective(series: Mapping[str, Mapping[int, pd.DataFrame]], simulated: bool, ax: Any) -> np.ndarray:
    """For each quantity, the whole study's series in its interval, and each shorter one with a mark at its end."""
    axs = plot_style.panels(len(series), ax, columns=1, size=(8.0, 3.2))
    for each, (name, tables) in zip(axs, series.items(), strict=True):
        for number, (last, rows) in enumerate(tables.items()):
            if not number:
                plot_style.band(each, rows.index, rows, "All data")
            elif len(known := rows["estimate"].where(rows["sd"].notna()).loc[:last]):
                marks = {"marker": plot_style.MARKERS[number % 7], "markevery": [-1], "markersize": 5, "linewidth": 1}
                each.plot(known, label=f"To {last}", **marks, **plot_style.series(number))
        plot_style.finish(each, "Year", name, simulated=simulated and each is axs[0])
        each.legend(frameon=False, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    return axs


def worth(table: pd.DataFrame, rate: str, simulated: bool, ax: Any) -> np.ndarray:
    estimates, cv = axs = plot_style.panels(2, ax, columns=1, size=(8.0, 3.0))
    places, _ = (_places(each, table.index) for each in axs)
    for number, (label, suffix) in enumerate((("With the covariate", ""), ("Without", "_without"))):
        rows = {column: table[column + suffix] for column in ("estimate", "lower", "upper", "cv")}
        plot_style.whiskers(estimates, places + 0.24 * number - 0.12, rows, label, number)
        cv.plot(places, rows["cv"], marker=plot_style.MARKERS[number], ms=4, label=label, **plot_style.series(number))
    cv.set_ylim(bottom=0)
    plot_style.finish(estimates, _name(table.index), rate, simulated=simulated)
    plot_style.finish(cv, _name(table.index), "Coefficient of variation")
    return axs
