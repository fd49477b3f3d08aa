"""The plot of the goodness-of-fit tests."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from pyro_sealion.plotting import style


def by_year(components: pd.DataFrame, tests: Sequence[str], simulated: bool, ax: Any) -> Any:
    """A panel for each test: its `chi2` in each `year`, against the `df` that it should be near."""
    from scipy.stats import chi2

    panels = style.panels(len(tests), ax, columns=2, size=(4.0, 2.6))
    for number, (panel, test) in enumerate(zip(panels, tests, strict=True)):
        rows = components[components["test"] == test].groupby("year")[["chi2", "df"]].sum()
        label = None if number else "Expected, up to the 5% level"
        style.whiskers(panel, rows.index, rows["df"], 0 * rows["df"], chi2.isf(0.05, rows["df"]), label)
        panel.plot(rows.index, rows["chi2"], "x", color="black", markersize=4.5, label=None if number else "Observed")
        if not len(rows):
            panel.text(0.5, 0.5, "too few data", ha="center", transform=panel.transAxes)
            panel.tick_params(bottom=False, left=False, labelbottom=False, labelleft=False)
        style.finish(panel, "Year", "Chi-squared", title=test, simulated=simulated and not number)
    return panels
