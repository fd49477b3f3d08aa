"""Profile-likelihood intervals of a point fit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from pyro_sealion._support.diagnostics import warn, warning
from pyro_sealion._support.host import on_host
from pyro_sealion._support.messages import advice
from pyro_sealion._support.progress import progress_bar
from pyro_sealion.analysis.arguments import estimated
from pyro_sealion.analysis.checks import plots
from pyro_sealion.analysis.checks.constrained import Constrained
from pyro_sealion.inference import Fit, FitWarning
from pyro_sealion.inference.delta_method import Z, link
from pyro_sealion.inference.results.draws import stored_elements
from pyro_sealion.inference.workers import EXCLUSIVE

_NATURAL = {"probability": special.expit, "positive": np.exp, "real": np.float64}
_EDGE = 10.0  # a probability whose logit is beyond this counts as 0 or 1
_DOUBLINGS = 9


@dataclass(frozen=True, eq=False, repr=False)
class Profile:
    """`table` has the 95% intervals, and `curves` the rise in deviance (`excess`) at each `value` that was tried."""

    table: pd.DataFrame
    curves: pd.DataFrame
    threshold: float
    simulated: bool

    def plot(self, ax: Any = None) -> Any:
        """Each parameter's curve, with the threshold that gives its interval."""
        return plots.profiles(self.curves, self.threshold, self.simulated, ax)

    def _printed(self) -> list[str]:
        table = self.table.to_string(float_format="{:.4g}".format)
        return ["Simulated data.", table] if self.simulated else [table]

    def __repr__(self) -> str:
        return "\n".join(self._printed())


@on_host()
def profile(
    fit: Fit, parameters: str | Sequence[str] | None = None, *, c_hat: float = 1.0, progress: bool = True
) -> Profile:
    """95% intervals from refitting with a parameter held fixed. Unlike the summary's, they hold at a boundary.

    Args:
        fit: by "mle", or by "map", whose priors then count as part of the likelihood.
        parameters: rows of `fit.summary()`, or a name such as "survival" for all of its rows; by default all but
            by-products such as `pups`.
        c_hat: overdispersion, by which the rise in deviance is divided.

    >>> import pyro_sealion as sl
    >>> fit = sl.fit(sl.models.cjs(), sl.datasets.recruitment(), method="mle", progress=False)
    >>> list(profile(fit, "survival", progress=False).table)
    ['estimate', 'lower', 'upper']
    """
    names, rows, curves = estimated(fit, parameters), [], []
    if not 1 <= c_hat < math.inf:
        raise ValueError(advice("<c_hat> must be at least 1, not {}.", c_hat))
    summary, kinds, threshold = fit.summary(), stored_elements(fit)["kind"], c_hat * Z**2
    with EXCLUSIVE:
        constrained = Constrained(fit)
        for name in progress_bar(names, "Profiling", disable=not progress, leave=False):
            search = _Search(constrained, name, kinds[name], summary.loc[name], threshold)
            rows.append((summary.loc[name, "estimate"], search.end(-1), search.end(1)))
            curves += [(name, search.natural(at), excess) for at, excess in sorted(search.tried.items())]
    table = pd.DataFrame(rows, pd.Index(names, name="parameter"), ["estimate", "lower", "upper"])
    tried = pd.DataFrame(curves, columns=["parameter", "value", "excess"])
    table.attrs["simulated"] = tried.attrs["simulated"] = fit.study.simulated
    if (best := tried.loc[tried["excess"].idxmin()])["excess"] < -0.05:
        problem = (
            f"The deviance is {-best['excess']:.2f} lower with {best['parameter']} at {best['value']:.4g}, so the fit "
            "is not at the best optimum, and these intervals are too wide."
        )
        warn(warning("local_optimum", problem, quantities=[best["parameter"]]), FitWarning)
    return Profile(table, tried, threshold, fit.study.simulated)


class _Search:
    """The ends of one interval, found on the link scale."""

    def __init__(self, constrained: Constrained, name: str, kind: str, row: pd.Series, threshold: float) -> None:
        self.constrained, self.name, self.threshold, self.natural = constrained, name, threshold, _NATURAL[kind]
        centre, upper = link(row[["estimate", "upper"]].to_numpy(float), np.array([kind, kind]))
        self.edge = _EDGE if kind == "probability" else 600.0 if kind == "positive" else np.inf
        self.centre = float(np.clip(centre, -self.edge, self.edge))
        self.step = float(min(upper - centre, 2.0) if kind != "real" else upper - centre) if upper > centre else 1.0
        rivals = constrained.rivals(name).items()
        self.tried = {float(np.clip(at, -self.edge, self.edge)): rise for at, rise in rivals if rise < threshold}
        self.tried[self.centre] = 0.0
        self.optima = list(self.tried)  # the interval spans them all, though values between them may lie outside it

    def _beyond(self, at: float) -> float:
        """How far outside the interval a value lies, on a scale on which a quadratic profile is straight."""
        if at not in self.tried:
            self.tried[at] = self.constrained.excess(self.name, float(self.natural(at)))
        return math.sqrt(np.clip(self.tried[at] / self.threshold, 0, 100)) - 1

    def end(self, side: int) -> float:
        inside = centre = max(self.optima) if side > 0 else min(self.optima)
        for doubling in range(-1, _DOUBLINGS):
            at = float(np.clip(centre + side * self.step * 1.2 * 2**doubling, -self.edge, self.edge))
            if self._beyond(at) > 0:
                tolerance = 1e-4 * abs(at - inside)
                return float(self.natural(optimize.brentq(self._beyond, inside, at, xtol=tolerance)))
            inside = at
        return float(self.natural(side * np.inf))
