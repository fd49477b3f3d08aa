"""Plots of the marked animals: how many were marked and seen, and one animal's decoded life."""

from typing import Any

import numpy as np

from pyro_sealion.analysis import plot_style
from pyro_sealion.inference import Fit
from pyro_sealion.inference.results.draws import require_fit
from pyro_sealion.study import Study
from pyro_sealion.study.study import by_year

_HATCHES = ("", "//", "..", "\\\\", "xx")


def sightings(study: Study, ax: Any = None) -> Any:
    """The animals marked in each year and those seen again, with the years in which nobody looked.

    >>> import pyro_sealion as sl
    >>> sl.plots.sightings(sl.datasets.auckland_published()).get_ylabel()
    'Animals'
    """
    if not isinstance(study, Study):
        raise TypeError(f"Expected a study, such as fit.study, not {type(study).__name__}.")
    if study.animals is None and study.resight_totals is None:
        raise ValueError("This study has no marked animals, and so no sightings to draw.")
    if study.animals is None:
        counts = study.resight_totals.groupby("year")[["marked", "resighted"]].sum()
    else:
        counts = by_year(study).set_index("year")
        counts["resighted"] = counts.drop(columns=["marked", "seen:dead"], errors="ignore").sum(axis=1)
    ax = plot_style.axes(ax, (7.0, 3.4))
    ax.bar(counts.index, counts["marked"], color=plot_style.COLOURS[5], label="Marked")
    seen = counts["resighted"].mask(counts.index.isin(study.years_without_effort) & (counts["resighted"] == 0))
    ax.plot(seen, "o-", color="black", markersize=3.5, linewidth=1, label="Seen again, alive")
    for number, year in enumerate(study.years_without_effort):
        label = None if number else "Nobody looked"
        ax.axvspan(year - 0.5, year + 0.5, color=plot_style.GREY, alpha=0.15, linewidth=0, zorder=0, label=label)
    plot_style.finish(ax, "Year", "Animals", simulated=study.simulated)
    plot_style.label_occasions(ax, study.own_labels())
    return ax


def history(fit: Fit, animal: object, ax: Any = None, *, draws: int = 10) -> Any:
    """One animal's probability of each state by year, given its whole history, under what was recorded of it.

    `animal` is its id. The probabilities are averaged over `draws` draws of the parameters.

    >>> import pyro_sealion as sl
    >>> fit = sl.fit(sl.models.cjs(), sl.datasets.recruitment(), "mle", progress=False)
    >>> sl.plots.history(fit, fit.study.animals["id"][0]).get_ylabel()
    'Probability of each state'
    """
    require_fit(fit)
    study, animal = fit.study, str(animal)
    if study.animals is None:
        raise ValueError("This study has no individual histories.")
    if not (study.animals["id"] == animal).any():
        raise ValueError(f"The study has no animal {animal!r}. Its ids are like {study.animals['id'].iloc[0]!r}.")
    shares = fit.states(draws).sel(id=animal).dropna("year").to_series().unstack(sort=False)
    shares, ax, below = shares.loc[:, shares.max() > 1e-9], plot_style.axes(ax, (8.0, 3.8)), np.zeros(len(shares))
    for number, state in enumerate(shares):
        colour = plot_style.COLOURS[number % 6]
        look = {"color": "#CCCCCC"} if state == "dead" else {"color": colour, "hatch": _HATCHES[number % 5]}
        ax.bar(shares.index, shares[state], 0.9, below, label=plot_style.text(state), edgecolor="white", **look)
        below = below + shares[state].to_numpy()
    seen = study.sightings.set_index("id").loc[lambda rows: rows.index == animal].set_index("year")["status"]
    records = dict.fromkeys(study.years_without_effort, "no effort") | dict(seen.replace("1", "seen").fillna("seen"))
    for year in shares.index.intersection(list(records)):
        colour = "black" if year in seen.index else plot_style.GREY
        ax.text(year, 1.03, plot_style.text(records[year]), rotation=90, ha="center", fontsize="small", color=colour)
    ax.set(ylim=(0, 1.4), yticks=np.linspace(0, 1, 5))
    ax.spines["left"].set_bounds(0, 1)
    title = f"Animal {animal}, with its records above the bars"
    plot_style.finish(ax, "Year", "Probability of each state", title=title, simulated=study.simulated)
    plot_style.label_occasions(ax, study.own_labels())
    ax.legend(frameon=False, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.4), reverse=True)
    return ax
