"""Plots of validation and calibration."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from pyro_sealion.analysis import plot_style
from pyro_sealion.analysis.plot_style import label_of


def validation(table: pd.DataFrame, replicates: pd.DataFrame, ax: Any) -> np.ndarray:
    """Errors in SDs (the middle half and 95%, and their mean), beside the coverage."""
    errors, coverage = axs = plot_style.panels(2, ax, size=(4.5, 1.3 + 0.24 * len(table)))
    places, each = np.arange(len(table)), replicates["estimate"] - replicates["truth"]
    spread = each.groupby(replicates["parameter"]).quantile([0.025, 0.25, 0.75, 0.975]).unstack().reindex(table.index)
    spread = spread.div(table["sd"], axis=0).to_numpy()
    errors.axvline(0, color=plot_style.GREY, linewidth=0.8)
    errors.hlines(places, spread[:, 0], spread[:, 3], color=plot_style.COLOURS[0], linewidth=1)
    errors.hlines(places, spread[:, 1], spread[:, 2], color=plot_style.COLOURS[0], linewidth=5, alpha=0.5)
    errors.plot(table["bias"] / table["sd"], places, "o", color="black", markersize=3.5)
    count = table["intervals"].fillna(0).clip(lower=1)
    low, high = (bound / count for bound in stats.binom.interval(0.99, count, 0.95))
    coverage.barh(places, high - low, height=1, left=low, color=plot_style.GREY, alpha=0.2, linewidth=0)
    coverage.axvline(0.95, color=plot_style.GREY, linewidth=0.8)
    coverage.plot(table["coverage"], places, "o", color="black", markersize=3.5)
    coverage.use_sticky_edges = False
    for each_ax, labels in ((errors, map(label_of, table.index)), (coverage, [""] * len(table))):
        each_ax.set_yticks(places, list(labels))
        each_ax.set_ylim(len(table) - 0.5, -0.5)
    plot_style.finish(errors, "Estimate − truth, in SDs of the error", "", title="Mean, middle 50% and 95%")
    plot_style.finish(coverage, "Coverage of 95% intervals", "", title="Grey: sampling error (99%)", simulated=True)
    return axs


def ranks(table: pd.DataFrame, replicates: pd.DataFrame, ax: Any) -> np.ndarray:
    """Histograms of ranks, over the band that holds 99% of the bars of a uniform one."""
    axs = plot_style.panels(len(table), ax, size=(3.6, 2.6))
    for each, (name, verdict) in zip(axs, table["verdict"].items(), strict=True):
        ranked = replicates.loc[replicates["parameter"] == name, "rank"]
        bins = int(np.clip(len(ranked) // 10, 5, 20))
        each.axhspan(*stats.binom.interval(0.99, len(ranked), 1 / bins), color=plot_style.GREY, alpha=0.2, linewidth=0)
        each.hist(ranked, bins, range=(0, 1), color=plot_style.COLOURS[0], alpha=0.7, rwidth=0.92)
        plot_style.finish(each, "Rank of the truth", "Replicates", title=f"{name}\n{verdict}", simulated=each is axs[0])
    return axs
