"""Ridges of the likelihood that end on a boundary, where the Hessian cannot show them.

A prior, or the binomial term of a number never seen, tilts a ridge a little, and the optimum slides to its end. There
a rate is 0 or 1, and a step in its logit moves nothing. So each such rate is moved inside its range on its own scale.
It is on a ridge if the other parameters can then restore the probability of every history.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import linalg, special

from pyro_sealion.inference.delta_method import PERTURBATION
from pyro_sealion.inference.density.objective import Objective
from pyro_sealion.inference.density.potentials import Array, Potential

PROBE = 0.01  # how far a rate is moved from its boundary
WORTH_A_LOOK = 0.2  # the share of the probe's misfit that Newton's steps may leave, if a ridge is tilted
RESTORED = 1e-5  # and the share that is left on a ridge
_STEPS = 4
_NO_MISFIT = 1e-12


@dataclass(frozen=True)
class Edges:
    """The elements that are at an end of their range, such as a probability of 1."""

    linked: Array  # [element] logits, or logs of a positive quantity over its starting value
    slopes: Array  # [element, axis] along the axes that run into a boundary

    def step(self, direction: Array, distance: float) -> Array:
        """[axis] the move along `direction` at which the first element has come `distance` further inside."""
        inward = -np.sign(self.linked) * (self.slopes @ direction)
        depth = -np.abs(self.linked)
        wanted = special.logit(special.expit(depth) + distance) - depth
        moving = inward > 1e-3 * inward.max()
        return direction * (wanted[moving] / inward[moving]).min()


class _Misfit:
    """How far the fit to the data is from that at the optimum, without the tilt."""

    def __init__(self, objective: Objective, x: Array) -> None:
        self.objective = objective
        self.parts, self.totals = self._at(x)

    def _at(self, x: Array) -> tuple[Array, Array]:
        """Each history's log-likelihood and each freely fitted count in its SDs; and the other terms' totals."""
        objective, bound = self.objective, self.objective.bound
        with torch.no_grad():
            values = objective.values(torch.tensor(x, device=objective.device, dtype=objective.dtype))
            parts, totals = [] if bound.histories is None else [bound.animal_log_likelihood(values)], []
            for term in bound.other_terms.values():
                counts = term.freely_fitted(values)
                if counts is None:
                    totals.append(float(term(values)))
                else:
                    parts.append(2 * counts.sqrt())
        return np.concatenate([np.zeros(0), *(part.cpu().numpy() for part in parts)]), np.array(totals)

    def changes(self, x: Array) -> Array:
        """[history or count]"""
        return self._at(x)[0] - self.parts

    def __call__(self, x: Array) -> float:
        """In units of deviance, as the sum of the squared `changes` is."""
        parts, totals = self._at(x)
        return float(((parts - self.parts) ** 2).sum() + 2 * np.abs(totals - self.totals).sum())


class _Follower:
    """Moves the parameters that have standard errors, to make up for a move of one that is on a boundary."""

    def __init__(self, objective: Objective, potential: Potential, x: Array, root: Array, fixed: int) -> None:
        self.potential, self.x, self.root, self.fixed = potential, x, root, root[:, :fixed]
        self.gradient, self.misfit = potential(x)[1], _Misfit(objective, x)

    def restores(self, move: Array) -> bool:
        """Whether the fit can be made what it was before a move."""
        alone = self.misfit(self.x + move)
        if not _NO_MISFIT < alone < np.inf:
            return False
        point = self._descended(self.x + move)
        if not (np.isfinite(point).all() and self.misfit(point) < WORTH_A_LOOK * alone):
            return False
        return self.misfit(self._untilted(point)) < RESTORED * alone

    def completed(self, move: Array) -> Array:
        """A move that it `restores`, with that of the others."""
        return self._untilted(self._descended(self.x + move)) - self.x

    def _descended(self, point: Array) -> Array:
        """Newton's steps, with the Hessian of the optimum."""
        for _ in range(_STEPS):
            if np.isfinite(point).all():
                point = point - self.root @ (self.root.T @ (self.potential(point)[1] - self.gradient))
        return point

    def _untilted(self, point: Array) -> Array:
        """The nearest point at which the histories are as likely as they were, by Gauss-Newton steps."""
        if self.misfit.totals.size:  # a total does not show which of its parts have changed
            return point
        changes = self.misfit.changes(point)
        scores = [self.misfit.changes(point + PERTURBATION * axis) - changes for axis in self.fixed.T]
        solver = np.linalg.pinv(np.nan_to_num(np.transpose(scores)) / PERTURBATION, rcond=1e-4)
        for _ in range(2):
            point = point - self.fixed @ (solver @ np.nan_to_num(self.misfit.changes(point)))
        return point


def ridges_from_boundaries(
    objective: Objective, potential: Potential, x: Array, root: Array, fixed: int, boundaries: Array, edges: Edges
) -> tuple[Array, int]:
    """Axes in place of the [coordinate, axis] `boundaries`, and how many of them, at the end, follow ridges.

    `root` is a square root of the covariance at the optimum `x` of `potential`. Its first `fixed` columns are not those
    of random effects. A small step along a ridge's axis takes its rate as far inside on the rate's own scale.
    """
    if not (fixed and edges.slopes.size):
        return boundaries, 0
    units = edges.slopes / np.linalg.norm(edges.slopes, axis=1, keepdims=True)
    _, triangle, order = linalg.qr(units.T, mode="economic", pivoting=True)
    leading = order[: int((np.abs(np.diag(triangle)) > 0.05).sum())]  # one element for each independent boundary
    directions = -np.sign(edges.linked[leading]) * np.linalg.pinv(units[leading])
    follower, ridges, ended = _Follower(objective, potential, x, root, fixed), [], []
    for element, direction in zip(leading, directions.T, strict=True):
        if follower.restores(boundaries @ edges.step(direction, PROBE)):
            ridges.append(follower.completed(boundaries @ edges.step(direction, PERTURBATION)) / PERTURBATION)
            ended.append(element)
    if not ridges:
        return boundaries, 0
    return np.column_stack([boundaries @ linalg.null_space(units[ended]), *ridges]), len(ridges)
