"""Plots of how a fit went: its chains, its ELBO, and its draws beside another fit's."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats

from pyro_sealion.analysis import plot_style
from pyro_sealion.analysis.arguments import matching, quantity_of
from pyro_sealion.inference import Fit, compare as differences
from pyro_sealion.inference.results.draws import element_draws, require_fit
from pyro_sealion.inference.results.fit import METHODS

Names = str | Sequence[str] | None
_PANELS = 9


def _require_method(fit: Fit, method: str, what: str) -> None:
    require_fit(fit)
    if fit.method != method:
        raise ValueError(f"Only a fit by {method!r} has {what}, and this one is by {fit.method!r}.")


def traces(fit: Fit, parameters: Names = None, ax: Any = None) -> Any:
    """Each chain's draws, in a panel for each parameter: those named, or the nine with the highest R-hat.

    >>> import pyro_sealion as sl
    >>> fit = sl.fit(sl.models.cjs(), sl.datasets.recruitment(), progress=False)  # doctest: +SKIP
    >>> axes = sl.plots.traces(fit, "survival")  # doctest: +SKIP
    """
    _require_method(fit, "nuts", "chains")
    summary = fit.summary()
    worst = summary[summary["sd"] != 0].sort_values("r_hat", ascending=False, na_position="first").index[:_PANELS]
    names = list(worst) if parameters is None else matching(summary.index, parameters, quantity_of(fit))
    if not names:
        raise ValueError("The summary has no parameter to draw. A network's weights are in fit.posterior.")
    panels = plot_style.panels(len(names), ax, size=(3.4, 2.1))
    for panel, name, chains in zip(panels, names, element_draws(fit, names), strict=True):
        for number, chain in enumerate(chains):
            colour = plot_style.series(number)["color"]
            panel.plot(np.arange(1, len(chain) + 1), chain, color=colour, linewidth=0.5, alpha=0.7)
        title = f"R-hat {summary['r_hat'][name]:.3f}"
        plot_style.finish(panel, "Draw", name, title=title, simulated=fit.study.simulated and panel is panels[0])
    return panels if len(panels) > 1 else panels[0]


def elbo(fit: Fit, ax: Any = None) -> Any:
    """SVI's evidence lower bound at each step, with its running mean. It should end level.

    >>> import pyro_sealion as sl
    >>> fit = sl.fit(sl.models.cjs(), sl.datasets.recruitment(), "svi", progress=False)  # doctest: +SKIP
    >>> ax = sl.plots.elbo(fit)  # doctest: +SKIP
    """
    _require_method(fit, "svi", "an ELBO")
    values, ax = fit.elbo.to_series().reset_index(drop=True), plot_style.axes(ax)
    window = max(len(values) // 25, 1)
    ax.plot(values.index + 1, values, color=plot_style.GREY, linewidth=0.5, alpha=0.6, label="Each step")
    ax.plot(values.index + 1, values.rolling(window).mean(), label=f"Mean of {window} steps", **plot_style.series(0))
    ax.ticklabel_format(axis="y", useOffset=False)
    return plot_style.finish(ax, "Step", "ELBO", simulated=fit.study.simulated)


def compare(
    first: Fit, second: Fit, parameters: Names = None, ax: Any = None, *, labels: Sequence[str] | None = None
) -> Any:
    """The first fit's densities over the second's: for the parameters named, or the nine that overlap least.

    >>> import pyro_sealion as sl
    >>> mle, map_ = (sl.fit(sl.models.cjs(), sl.datasets.recruitment(), m, progress=False) for m in ("mle", "map"))
    >>> sl.plots.compare(mle, map_, "survival").get_xlabel()
    'survival'
    """
    fits = first, second
    overlap = differences(first, second)["overlap"].dropna()
    names = (
        list(overlap.nsmallest(_PANELS).index)
        if parameters is None
        else matching(overlap.index, parameters, quantity_of(first))
    )
    if not names:
        raise ValueError("No parameter has an interval in both fits, so there are no densities to draw.")
    if labels is None:
        labels = [METHODS[fit.method] for fit in fits] if first.method != second.method else ["First", "Second"]
    panels, simulated = plot_style.panels(len(names), ax, size=(3.4, 2.2)), any(fit.study.simulated for fit in fits)
    for panel, name, *pair in zip(panels, names, *(element_draws(fit, names) for fit in fits), strict=True):
        ends = np.array([np.quantile(draws, [0.001, 0.999]) for draws in pair])
        for number, (draws, label) in enumerate(zip(pair, labels, strict=True)):
            look = {**plot_style.series(1 - number), "label": plot_style.text(label) if panel is panels[0] else None}
            if not np.ptp(draws):
                panel.axvline(draws.flat[0], **look)
                continue
            x = np.linspace(ends[number, 0], ends[number, 1], 120)
            density = stats.gaussian_kde(draws.ravel())(x)
            panel.plot(x, density, zorder=3 - number, **look)
            panel.fill_between(x, density, color=look["color"], alpha=0.2 * number, linewidth=0)
        panel.set(yticks=[], ylim=(0, None))
        panel.locator_params(axis="x", nbins=5)
        title = f"Overlap {overlap[name]:.2f}"
        plot_style.finish(panel, name, "Density", title=title, simulated=simulated and panel is panels[0])
    return panels if len(panels) > 1 else panels[0]
