"""Plots of a study beside its replicates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyro_sealion.analysis import plot_style


def _words(column: str) -> str:
    return {"marked": "Year of marking", "released": "Year of release"}.get(
        column, column.replace("_", " ").capitalize()
    )


def _title(labels: pd.Series) -> str:
    return ", ".join(f"age {value:g}" if name == "age" else str(value) for name, value in labels.items())


def _panels(count: int, ax: Any) -> np.ndarray:
    if count == 1:
        return np.array([plot_style.axes(ax if ax is None else np.ravel(ax)[0])])
    return plot_style.panels(count, ax, columns=4 if count == 4 or count > 9 else 3)


def against_replicates(table: pd.DataFrame, shown_by: Sequence[str], quantity: str, simulated: bool, ax: Any) -> Any:
    """`observed` against `estimate`, `lower` and `upper`. The last of `shown_by` is x; the rest make panels."""
    *split, along = shown_by
    table = table.dropna(subset=along)
    groups = [rows for _, rows in table.groupby(split, dropna=False, observed=True)] if split else [table]
    panels = _panels(len(groups), ax)
    for number, (panel, rows) in enumerate(zip(panels, groups, strict=True)):
        rows = rows.sort_values(along)
        numeric = pd.api.types.is_numeric_dtype(rows[along])
        x = rows[along].to_numpy(float) if numeric else [plot_style.text(each) for each in rows[along]]
        label = None if number else "Expected, and 95% of replicates"
        plot_style.whiskers(panel, x, rows, label)
        panel.plot(x, rows["observed"], "x", color="black", markersize=4.5, label=None if number else "Observed")
        if numeric and (np.mod(x, 1) == 0).all():
            panel.locator_params(axis="x", integer=True, min_n_ticks=1)
        if along in ("years_seen", "years_to_next_sighting"):  # the misfit is in their long tails
            panel.set_yscale("symlog", linthresh=1, linscale=0.4)
            panel.set_ylim(bottom=-0.3)
            panel.yaxis.set_major_formatter("{x:g}")
        title = _title(rows[split].iloc[0]) if split else None
        plot_style.finish(panel, _words(along), quantity, title=title, simulated=simulated and not number)
    if ax is None and len(panels) > 1:  # small panels have no room for it
        panels[0].get_legend().remove()
        panels[0].figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize="small")
    return panels if len(panels) > 1 else panels[0]


def paired(
    rows: pd.DataFrame,
    observed: np.ndarray,
    replicated: np.ndarray,
    p_value: np.ndarray,
    statistic: str,
    simulated: bool,
    ax: Any,
) -> Any:
    """A panel for each of the `rows`, with its [draw, row] statistics and its p-value."""
    panels = _panels(len(rows), ax)
    for number, panel in enumerate(panels):
        x, y = observed[:, number], replicated[:, number]
        ends = [min(x.min(), y.min()), max(x.max(), y.max())]
        panel.plot(ends, ends, color=plot_style.GREY, linewidth=1)
        panel.plot(x, y, "o", color=plot_style.COLOURS[0], markersize=3, alpha=0.5, markeredgewidth=0)
        panel.text(0.04, 0.96, f"p = {p_value[number]:.3f}", transform=panel.transAxes, va="top", fontsize="small")
        labels = f"Observed {statistic}", f"Replicated {statistic}"
        plot_style.finish(panel, *labels, title=_title(rows.iloc[number]), simulated=simulated and not number)
    return panels if len(panels) > 1 else panels[0]


def p_values(table: pd.DataFrame, simulated: bool, ax: Any) -> Any:
    """A row for each check, with its `p_value` and `verdict`."""
    ax = plot_style.axes(ax, (7.0, 1.2 + 0.26 * len(table)))
    places = np.arange(len(table))[::-1]
    looks = {"no sign of misfit": (0, "o"), "doubtful": (4, "s"), "does not fit": (1, "X")}
    ax.axvspan(0, 0.05, color=plot_style.GREY, alpha=0.15, linewidth=0)
    for verdict, (colour, marker) in looks.items():
        if (these := (table["verdict"] == verdict).to_numpy()).any():
            ax.plot(table["p_value"][these], places[these], marker, color=plot_style.COLOURS[colour], label=verdict)
    ax.set_yticks(places, [plot_style.text(name) for name in table.index])
    ax.set(xlim=(-0.02, 1.02), ylim=(-0.7, len(table) - 0.3))
    ax.grid(axis="y", alpha=0.3)
    plot_style.finish(ax, "p-value", "", simulated=simulated)
    if ax.get_legend():
        ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax
