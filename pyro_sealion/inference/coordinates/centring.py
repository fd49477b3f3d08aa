"""Partial centring of random effects (Papaspiliopoulos, Roberts & Sköld 2007).

A model states an effect as its SD times standard noise. Where the data pin the effect, the noise must shrink as the SD
grows, and the posterior is a curved ridge. Dividing the noise by its own SD, given the effect's, straightens it. That
centres an effect where the data decide it, and leaves it alone where the SD is so small that the prior does.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch

from pyro_sealion.inference.density.objective import Objective
from pyro_sealion.inference.density.potentials import Array

_STEP = 1e-3


def scaling(objective: Objective, x: Array, least_elasticity: float = 0.5) -> np.ndarray:
    """[coordinate] the coordinate that is the logarithm of its SD, or -1 for all but random effects that have one.

    With no noise an SD changes no rate, so the gradient of each of its effects is proportional to it. Under a
    uniform prior the coordinate is a logit, which serves as the logarithm while the SD is in the lower half of its
    range: that is, while the slope of log SD on the coordinate is over `least_elasticity`.
    """
    owner, random = np.full(x.size, -1), objective.positions("random")
    if not random.size:
        return owner
    positive = {q.site: q.name for q in objective.bound.quantities.values() if q.kind == "positive"}
    potential, quiet = objective.potential("posterior"), x.copy()
    quiet[random] = 0.0
    before = potential(quiet)[1][random]
    for site in objective.sites:
        for candidate in range(site.span.start, site.span.stop) if site.name in positive else ():
            moved = quiet + _STEP * (np.arange(x.size) == candidate)
            growth = _log_growth(objective, positive[site.name], quiet, moved)
            if growth > least_elasticity * _STEP:
                after = potential(moved)[1][random]
                owner[random[np.abs(after - before * np.exp(growth)) < 0.01 * growth * np.abs(before)]] = candidate
    return owner


def _log_growth(objective: Objective, name: str, x: Array, moved: Array) -> float:
    """The most that the logarithm of an element of a positive quantity grows, from `x` to `moved`."""
    with torch.no_grad():
        before, after = (
            objective.values(torch.tensor(point, dtype=objective.dtype, device=objective.device))[name]
            for point in (x, moved)
        )
    return float((after / before).log().max())


@dataclass(frozen=True, eq=False)
class Centring:
    """The change of variables y = x * sqrt(1 + information * sd ** 2) / typical, on rows of coordinates."""

    effects: np.ndarray  # [effect] its coordinate
    owners: np.ndarray  # [effect] the coordinate of its log SD
    information: Array  # [effect] the precision that the data give it
    typical: Array  # [effect] so that y is near x at the usual SD

    @classmethod
    def learned(cls, owner: np.ndarray, draws: Array, gradients: Array) -> Self:
        """Given its SD, the noise has the precision 1 + information * sd ** 2, which is its gradient's mean square."""
        effects = np.flatnonzero(owner >= 0)
        variances = np.exp(2 * draws[:, owner[effects]])
        information = np.maximum((gradients[:, effects] ** 2).mean(axis=0) - 1, 0.0) / variances.mean(axis=0)
        return cls(effects, owner[effects], information, np.sqrt(1 + information * np.median(variances, axis=0)))

    def _odds(self, points: Array) -> Array:
        """The data's precision over the prior's."""
        with np.errstate(over="ignore", invalid="ignore"):
            return self.information * np.exp(2 * points[..., self.owners])

    def log_factors(self, points: Array) -> Array:
        """log(y / x) at either x or y. Their sum is what the potential of y adds to that of x."""
        result = np.zeros(points.shape)
        result[..., self.effects] = 0.5 * np.log1p(self._odds(points)) - np.log(self.typical)
        return result

    def centred(self, x: Array) -> Array:
        return x * np.exp(self.log_factors(x))

    def uncentred(self, y: Array) -> Array:
        return y * np.exp(-self.log_factors(y))

    def gradients(self, x: Array, gradients: Array) -> Array:
        """The gradients of the potential of y, from those of the potential of x."""
        result = gradients * np.exp(-self.log_factors(x))
        through_sd = (1 - 1 / (1 + self._odds(x))) * (1 - (x * gradients)[..., self.effects])
        np.add.at(result.T, self.owners, through_sd.T)
        return result
