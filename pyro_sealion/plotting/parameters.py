"""Plots of how well the data tell a fit's parameters."""

from typing import Any

import numpy as np
import pandas as pd

from pyro_sealion.plotting import style


def profiles(curves: pd.DataFrame, threshold: float, simulated: bool, ax: Any) -> Any:
    """A panel for each `parameter`: the `excess` deviance at each `value`."""
    from scipy.interpolate import PchipInterpolator

    groups = list(curves[np.isfinite(curves["excess"])].groupby("parameter", sort=False))
    panels = style.panels(len(groups), ax)
    for number, (panel, (name, rows)) in enumerate(zip(panels, groups, strict=True)):
        rows = rows.drop_duplicates("value")
        x, y = rows["value"].to_numpy(), rows["excess"].clip(lower=0).to_numpy()
        if len(x) > 1:  # the signed root is nearly straight, so few points give the curve
            between = np.linspace(x[:-1], x[1:], 20).T.ravel()
            root = PchipInterpolator(x, np.sqrt(y) * np.sign(x - x[y.argmin()]))
            panel.plot(between, root(between) ** 2, **style.series(0))
        panel.plot(x, y, "o", color=style.COLOURS[0], markersize=3)
        panel.axhline(threshold, color=style.GREY, linestyle="--", linewidth=1)
        panel.set_ylim(-0.05 * threshold, 2 * threshold)
        style.finish(panel, f"Value of {name}", "Rise in deviance", simulated=simulated and not number)
    return panels if len(panels) > 1 else panels[0]


def correlation_matrix(matrix: pd.DataFrame, simulated: bool, ax: Any) -> Any:
    side = min(3.0 + 0.16 * len(matrix), 16.0)
    ax = style.axes(ax, (side + 1.2, side))
    image = ax.imshow(matrix.to_numpy(), cmap="RdBu_r", vmin=-1, vmax=1)
    size = "small" if len(matrix) < 25 else "x-small"
    ax.set_xticks(range(matrix.shape[1]), map(style.text, matrix.columns), rotation=90, fontsize=size)
    ax.set_yticks(range(matrix.shape[0]), map(style.text, matrix.index), fontsize=size)
    ax.figure.colorbar(image, ax=ax, label="Correlation", shrink=0.6)
    return style.finish(ax, "", "", simulated=simulated)


def overlaps(overlap: pd.Series, limit: float, simulated: bool, ax: Any) -> Any:
    """A bar for each parameter, and the `limit` beyond which it is weakly identified."""
    ax = style.axes(ax, (7.0, 1.2 + 0.2 * len(overlap)))
    places = np.arange(len(overlap))[::-1]
    ax.barh(places, overlap, color=[style.COLOURS[int(each > limit)] for each in overlap])
    ax.axvline(limit, color=style.GREY, linestyle="--", linewidth=1)
    ax.set_yticks(places, map(style.text, overlap.index), fontsize="small")
    ax.set(xlim=(0, 1), ylim=(-0.7, len(overlap) - 0.3))
    return style.finish(ax, f"Overlap of prior and posterior (weak beyond {limit:g})", "", simulated=simulated)
