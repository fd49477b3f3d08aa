"""Plots of a population: tables of estimates, and projected fans."""

from collections.abc import Mapping, Sequence
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyro_sealion.analysis import plot_style
from pyro_sealion.engine.population.population import MATURE, YOUNG

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ALONG = {"year": "Year", "cohort": "Cohort", "age": "Age at the start of the year"}
_TITLE_WIDTH = 52  # characters
_TITLE_LINES = 6


def total_labels(young: str) -> dict[str, str]:
    """The words for each total that a projection gives, with the model's own word for its young."""
    return {YOUNG: f"Female {young}", MATURE: "Mature females"}


def plot_estimates(
    table: pd.DataFrame,
    ax: Any = None,
    *,
    label: str = "Estimate",
    simulated: bool = False,
    level: float | None = None,
    years: str | None = None,
    apart: str | None = None,
    assumes: str | None = None,
) -> Any:
    """Estimates along year, cohort or age, with a series for the other labels and a panel for each of `apart`.

    `level` is a line to compare them with, and `assumes`, or else `years`, says which years they describe.
    """
    if apart in table.index.names and table.index.nlevels > 1:
        groups = table.groupby(level=apart, sort=False)
        panels = plot_style.panels(len(groups), ax, size=(3.8, 3.2))
        for panel, (name, rows) in zip(panels, groups, strict=True):
            words = str(name).replace("_", " ").capitalize()
            plot_estimates(rows.droplevel(apart), panel, label=words, simulated=simulated and panel is panels[-1])
        panels[0].set_title(label, loc="left", fontsize="medium")
        return panels
    ax, names = plot_style.axes(ax), list(table.index.names)
    along = next((name for name in _ALONG if name in names), names[0])
    others = [name for name in names if name != along]
    places = table.index.unique(along)
    numeric = pd.api.types.is_numeric_dtype(places)
    series = {
        ", ".join(map(_series_name, others, key)): rows
        for key, rows in (table.reset_index().groupby(others, sort=False) if others else [((), table.reset_index())])
    }
    if along == "year" and len(series) > len(plot_style.COLOURS):
        _stack(ax, places, series)
    else:
        for number, (name, rows) in enumerate(series.items()):
            x = rows[along].to_numpy() if numeric else places.get_indexer(rows[along])
            if along == "year" and "informed" not in rows:
                plot_style.band(ax, x, rows, name or None, number)
                continue
            x = x + 0.5 * (number - (len(series) - 1) / 2) / len(series)
            plot_style.whiskers(ax, x, rows, name or None, number)
            if "informed" in rows and (weak := ~rows["informed"].to_numpy()).any():
                ax.plot(
                    x[weak], rows["estimate"][weak], "o", color=plot_style.GREY, mfc="white", label="barely informed"
                )
    if level is not None:
        ax.axhline(level, color=plot_style.GREY, linewidth=0.8, zorder=0)
    elif along == "year":
        ax.set_ylim(bottom=0)
    title = _wrapped(assumes) if assumes else years
    if assumes and simulated:
        title = f"{title}\n"  # the last line is for that label
    plot_style.finish(ax, _ALONG.get(along, str(along).capitalize()), label, title=title, simulated=simulated)
    if not numeric and along == "year":
        plot_style.label_occasions(ax, dict(enumerate(places)))
    elif not numeric:
        ax.set_xticks(range(len(places)), map(plot_style.text, places))
        ax.set_xlim(-0.6, len(places) - 0.4)
    if along == "year" and len(series) > len(plot_style.COLOURS):
        columns = 1 + len(series) // 19
        ax.legend(
            frameon=False, fontsize="x-small", loc="upper left", bbox_to_anchor=(1, 1), ncols=columns, reverse=True
        )
    return ax


def _wrapped(text: str) -> str:
    return fill(text, _TITLE_WIDTH, break_on_hyphens=False, max_lines=_TITLE_LINES)


def _series_name(variable: str, value: object) -> str:
    return f"{variable.replace('_', ' ')} {value}" if variable.endswith("age") else str(value)


def _stack(ax: "Axes", years: pd.Index, series: Mapping[str, pd.DataFrame]) -> None:
    """Too many series for their intervals to be read: the estimates, one on another."""
    from matplotlib import colormaps

    shown = {plot_style.text(name): rows["estimate"] for name, rows in series.items() if rows["estimate"].any()}
    colours = colormaps["viridis"](np.linspace(1, 0, len(shown)))
    ax.stackplot(years, *shown.values(), labels=list(shown), colors=colours, edgecolor="white", linewidth=0.4)


def plot_fans(
    table: pd.DataFrame,
    quantities: Sequence[str],
    thresholds: Mapping[str, float],
    ax: Any,
    simulated: bool,
    young: str,
    assumes: str,
) -> Any:
    """A panel for each quantity of a table by scenario, quantity and year. The first says what it `assumes`."""
    panels = plot_style.panels(len(quantities), ax, size=(5.0, 3.8))
    for panel, quantity in zip(panels, quantities, strict=True):
        for number, (name, rows) in enumerate(table.xs(quantity, level="quantity").groupby("scenario", sort=False)):
            years = rows.index.get_level_values("year")
            plot_style.band(panel, years, rows, name, number)
            panel.plot(years, rows[["lower", "upper"]].to_numpy(), linewidth=0.5, **plot_style.series(number))
        if quantity in thresholds:
            panel.axhline(thresholds[quantity], color="black", linewidth=0.8, label="threshold")
        panel.set_ylim(bottom=0)
        title = "Median and 95% interval"
        if assumes and panel is panels[0]:
            title = f"{_wrapped(assumes)}\n{title}"
        plot_style.finish(panel, "Year", total_labels(young)[quantity], title=title, simulated=simulated)
    return panels if len(panels) > 1 else panels[0]
