"""Plots of goodness of fit and identifiability."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyro_sealion.analysis import plot_style


def profiles(curves: pd.DataFrame, threshold: float, simulated: bool, ax: Any) -> Any:
    """A panel for each `parameter`: the `excess` deviance at each `value`."""
    from scipy.interpolate import PchipInterpolator

    groups = list(curves[np.isfinite(curves["excess"])].groupby("parameter", sort=False))
    panels = plot_style.panels(len(groups), ax)
    for number, (panel, (name, rows)) in enumerate(zip(panels, groups, strict=True)):
        rows = rows.drop_duplicates("value")
        x, y = rows["value"].to_numpy(), rows["excess"].clip(lower=0).to_numpy()
        if len(x) > 1:  # the signed root is nearly straight, so few points give the curve
            between = np.linspace(x[:-1], x[1:], 20).T.ravel()
            root = PchipInterpolator(x, np.sqrt(y) * np.sign(x - x[y.argmin()]))
            panel.plot(between, root(between) ** 2, **plot_style.series(0))
        panel.plot(x, y, "o", color=plot_style.COLOURS[0], markersize=3)
        panel.axhline(threshold, color=plot_style.GREY, linestyle="--", linewidth=1)
        panel.set_ylim(-0.05 * threshold, 2 * threshold)
        plot_style.finish(panel, f"Value of {name}", "Rise in deviance", simulated=simulated and not number)
    return panels if len(panels) > 1 else panels[0]


def correlation_matrix(matrix: pd.DataFrame, simulated: bool, ax: Any) -> Any:
    side = min(3.0 + 0.16 * len(matrix), 16.0)
    ax = plot_style.axes(ax, (side + 1.2, side))
    image = ax.imshow(matrix.to_numpy(), cmap="RdBu_r", vmin=-1, vmax=1)
    size = "small" if len(matrix) < 25 else "x-small"
    ax.set_xticks(range(matrix.shape[1]), map(plot_style.text, matrix.columns), rotation=90, fontsize=size)
    ax.set_yticks(range(matrix.shape[0]), map(plot_style.text, matrix.index), fontsize=size)
    ax.figure.colorbar(image, ax=ax, label="Correlation", shrink=0.6)
    return plot_style.finish(ax, "", "", simulated=simulated)


def overlaps(overlap: pd.Series, limit: float, simulated: bool, ax: Any) -> Any:
    """A bar for each parameter, and the `limit` beyond which it is weakly identified."""
    ax = plot_style.axes(ax, (7.0, 1.2 + 0.2 * len(overlap)))
    places = np.arange(len(overlap))[::-1]
    ax.barh(places, overlap, color=[plot_style.COLOURS[int(each > limit)] for each in overlap])
    ax.axvline(limit, color=plot_style.GREY, linestyle="--", linewidth=1)
    ax.set_yticks(places, map(plot_style.text, overlap.index), fontsize="small")
    ax.set(xlim=(0, 1), ylim=(-0.7, len(overlap) - 0.3))
    return plot_style.finish(ax, f"Overlap of prior and posterior (weak beyond {limit:g})", "", simulated=simulated)


def by_year(components: pd.DataFrame, tests: Sequence[str], simulated: bool, ax: Any) -> Any:
    """A panel for each test: its `chi2` in each `year`, against its `expected` value or else its `df`."""
    from scipy.stats import chi2

    components = components.assign(expected=components.get("expected", components["df"]))
    panels = plot_style.panels(len(tests), ax, columns=2, size=(4.0, 2.6))
    for number, (panel, test) in enumerate(zip(panels, tests, strict=True)):
        rows = components[components["test"] == test].groupby("year")[["chi2", "df", "expected"]].sum()
        label = None if number else "Expected, up to the 5% level"
        upper = chi2.isf(0.05, rows["df"]) * rows["expected"] / rows["df"]
        expected = rows.assign(estimate=rows["expected"], lower=0, upper=upper)
        plot_style.whiskers(panel, rows.index, expected, label)
        panel.plot(rows.index, rows["chi2"], "x", color="black", markersize=4.5, label=None if number else "Observed")
        if not len(rows):
            panel.text(0.5, 0.5, "too few data", ha="center", transform=panel.transAxes)
            panel.tick_params(bottom=False, left=False, labelbottom=False, labelleft=False)
        plot_style.finish(panel, "Year", "Chi-squared", title=test, simulated=simulated and not number)
    return panels
