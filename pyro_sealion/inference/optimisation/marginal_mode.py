"""The posterior's mode with the random effects integrated out.

An effect is its SD times standard noise. So the joint density is highest where the noise is tiny and the SD as large as
its prior allows, however small the data show it to be. That point has almost no mass, and says nothing of the SD.

Laplace's approximation adds half the log determinant of the noise's precision to the potential. While the data's
information about the effects is held fixed, that is a function of the SDs alone, and costs no further gradients.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline

from pyro_sealion.inference.coordinates.centring import scaling
from pyro_sealion.inference.density.objective import Objective
from pyro_sealion.inference.density.potentials import Array, Potential
from pyro_sealion.inference.optimisation.minimise import Optimum, minimise

_ROUNDS = 2  # the information is found again once the effects have shrunk
_MOVES = np.linspace(-20, 10, 61)  # of an SD's coordinate, at which the SD is tabulated


class _Integrated(Potential):
    """The `joint` potential plus half the log determinant, with the information that the data give at `x`."""

    def __init__(self, joint: Potential, x: Array, owner: np.ndarray, random: np.ndarray) -> None:
        self.joint, self.noise, self.tolerance = joint, joint.noise, joint.tolerance
        effects = np.flatnonzero(owner >= 0)
        self.sds, self.groups = np.unique(owner[effects], return_inverse=True)
        self.log_ratios = [_log_ratio(joint, x, sd, owner == sd, random) for sd in self.sds]
        precisions, directions = np.linalg.eigh(joint.hessian(x, np.eye(x.size)[:, effects]))
        self.information = (directions * np.maximum(precisions - 1, 0.0)) @ directions.T

    def __call__(self, x: Array) -> tuple[float, Array]:
        values, gradients = self.batch(x[None])
        return float(values[0]), gradients[0]

    def batch(self, points: Array) -> tuple[Array, Array]:
        values, gradients = (each.copy() for each in self.joint.batch(points))
        # Most points of a Hessian share their SDs.
        distinct, places = np.unique(points[:, self.sds], axis=0, return_inverse=True)
        halves, slopes = (np.array(each) for each in zip(*map(self._half_log_determinant, distinct), strict=True))
        gradients[:, self.sds] += slopes[places.ravel()]
        return values + halves[places.ravel()], gradients

    def _half_log_determinant(self, sds: Array) -> tuple[float, Array]:
        """Its value and gradient at the SDs' coordinates."""
        logs, slopes = np.array([(curve(sd), curve(sd, 1)) for curve, sd in zip(self.log_ratios, sds, strict=True)]).T
        ratios = np.exp(logs)[self.groups]
        precision = np.eye(ratios.size) + self.information * np.outer(ratios, ratios)
        learned = 1 - np.diag(np.linalg.inv(precision))
        return np.linalg.slogdet(precision)[1] / 2, slopes * np.bincount(self.groups, learned)


def _log_ratio(joint: Potential, x: Array, sd: int, effects: np.ndarray, random: np.ndarray) -> CubicSpline:
    """The logarithm of some `effects`' SD over its value at `x`, as a function of its coordinate `sd`."""
    # With no noise, the effects' gradient is proportional to the SD, whatever transform its prior calls for.
    quiet = np.tile(x, (_MOVES.size, 1))
    quiet[:, random] = 0.0
    quiet[:, sd] += _MOVES
    sizes = np.linalg.norm(joint.batch(quiet)[1][:, effects], axis=1)
    logs = np.log(np.nan_to_num(sizes).clip(min=1e-300))
    return CubicSpline(quiet[:, sd], logs - logs[_MOVES == 0], bc_type="natural")


def marginal_mode(objective: Objective, joint: Optimum, tick: Callable[[], object]) -> Optimum:
    """The mode that the `joint` one leads to, with the effects at their own mode given the rest.

    The joint mode is kept if no random effect has an SD to estimate, or if the search fails.
    """
    owner = scaling(objective, joint.x, least_elasticity=0.0)
    if (owner < 0).all():
        return joint
    potential, mode = objective.potential("posterior"), joint
    for _ in range(_ROUNDS):
        integrated = _Integrated(potential, mode.x, owner, objective.positions("random"))
        mode = minimise(integrated, mode.x, np.eye(mode.x.size), (1e-3,), tick)
    return replace(mode, value=potential(mode.x)[0]) if mode.converged else joint
