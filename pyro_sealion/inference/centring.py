"""Partial centring of random effects (Papaspiliopoulos, Roberts & Sköld 2007).

A model states an effect as its SD times standard noise. Where the data pin the effect, the noise must shrink as the SD
grows, and the posterior is a curved ridge. Multiplying the noise by a power of the SD straightens it: by a power near 1
for an effect that the data decide, and near 0 for one that the prior does.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pyro_sealion.inference.density.objective import Objective
from pyro_sealion.inference.density.potentials import Array

_STEP = 1e-3


def scaling(objective: Objective, x: Array) -> np.ndarray:
    """[coordinate] the coordinate that is the logarithm of its SD, or -1 for all but random effects that have one.

    With no noise an SD changes no rate, so the gradient of each of its effects is proportional to it.
    """
    owner, random = np.full(x.size, -1), objective.positions("random")
    if not random.size:
        return owner
    positive = {getattr(q, "site", None) for q in objective.bound.quantities.values() if q.kind == "positive"}
    potential, quiet = objective.potential("posterior"), x.copy()
    quiet[random] = 0.0
    before = potential(quiet)[1][random]
    for site in objective.sites:
        for candidate in range(site.span.start, site.span.stop) if site.name in positive else ():
            after = potential(quiet + _STEP * (np.arange(x.size) == candidate))[1][random]
            owner[random[np.abs(after - before * np.exp(_STEP)) < 0.01 * _STEP * np.abs(before)]] = candidate
    return owner


@dataclass(frozen=True, eq=False)
class Centring:
    """The change of variables y = x * exp(power * (x[owner] - origin)), on rows of coordinates."""

    owner: np.ndarray  # [coordinate], from `scaling`
    power: Array  # [coordinate], 0 where there is no owner
    origin: Array  # [coordinate]

    @classmethod
    def learned(cls, owner: np.ndarray, draws: Array, gradients: Array) -> Self:
        """Each power is the share of an effect's precision that the data give: the prior's is 1."""
        precision = np.maximum((gradients**2).mean(axis=0), 1.0)
        return cls(owner, np.where(owner < 0, 0.0, 1 - 1 / precision), draws.mean(axis=0)[owner])

    def log_factors(self, points: Array) -> Array:
        """log(y / x) at either x or y. Their sum is what the potential of y adds to that of x."""
        return self.power * (points[:, self.owner] - self.origin)

    def centred(self, x: Array) -> Array:
        return x * np.exp(self.log_factors(x))

    def uncentred(self, y: Array) -> Array:
        return y * np.exp(-self.log_factors(y))

    def gradients(self, x: Array, gradients: Array) -> Array:
        """The gradients of the potential of y, from those of the potential of x."""
        result = gradients * np.exp(-self.log_factors(x))
        through_sd = self.power * (1 - x * gradients)
        for sd in np.unique(self.owner[self.owner >= 0]):
            result[:, sd] += through_sd[:, self.owner == sd].sum(axis=1)
        return result
