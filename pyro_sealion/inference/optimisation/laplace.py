"""Random effects integrated out by Laplace's approximation."""

import numpy as np

from pyro_sealion.inference.density.potentials import Array, Potential
from pyro_sealion.inference.optimisation.minimise import descend

PROBE = 0.01  # in standard deviations of the random effects


class Marginal(Potential):
    """The potential of the other coordinates, with those at `random` integrated out.

    After a call, `x` is the whole vector with the random effects at their mode, `spread` [coordinate, effect] is a
    square root of their covariance, and `lift` [coordinate, other] says how `x` moves with the others.
    """

    step = 1e-3
    noise = 1e-10
    tolerance = 1e-8

    def __init__(self, joint: Potential, start: Array, random: np.ndarray) -> None:
        self.joint, self.random = joint, random
        self.others = np.setdiff1d(np.arange(start.size), random)
        self.x = start.copy()
        self.lift = np.eye(start.size)[:, self.others]
        self.spread = np.eye(start.size)[:, random]
        self._inverse = np.eye(random.size)
        self._rewhiten(self.x, joint.slopes(self.x, self.spread))

    def _rewhiten(self, x: Array, slopes: Array) -> float:
        """Update `spread` and `lift` from the Hessian times `spread`; return half the log determinant."""
        inner = self.spread.T @ slopes
        curvature, directions = np.linalg.eigh((inner + inner.T) / 2)
        # The symmetric root barely turns axes that are nearly white already, so results vary smoothly with x.
        turn = (directions / np.sqrt(np.maximum(np.abs(curvature), 1e-6))) @ directions.T
        self.spread = self.spread @ turn
        self.lift = np.eye(x.size)[:, self.others] - self.spread @ (slopes @ turn)[self.others].T
        return -np.linalg.slogdet(self.spread[self.random])[1]

    def __call__(self, others: Array) -> tuple[float, Array]:
        before = self.x, self.spread, self.lift
        value, gradient = self._evaluate(others)
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            self.x, self.spread, self.lift = before
        return value, gradient

    def _evaluate(self, others: Array) -> tuple[float, Array]:
        x = self.x.copy()
        x[self.others] = others
        for _ in range(5):
            spread = self.spread

            def conditional(z: Array, x: Array = x, spread: Array = spread) -> tuple[float, Array]:
                value, gradient = self.joint(x + spread @ z)
                return value, spread.T @ gradient

            x = x + spread @ descend(conditional, np.zeros(self.random.size), self._inverse, 1e-18, 1e-13)
            value, gradient = self.joint(x)
            moves = PROBE * spread.T
            ahead, behind = np.split(self.joint.batch(np.concatenate([x + moves, x - moves]))[1], 2)
            if not np.isfinite(value + ahead.sum() + behind.sum()):
                return np.inf, np.zeros_like(others)
            slopes = (ahead - behind).T / (2 * PROBE)
            half_log_determinant = self._rewhiten(x, slopes)
            if np.abs(spread.T @ slopes - self._inverse).max() < 1e-4:
                break
        # Along white axes, second differences of the gradient sum to the gradient of the log determinant.
        gradient = gradient + (ahead + behind - 2 * gradient).sum(axis=0) / (2 * PROBE**2)
        self.x = x
        return value + half_log_determinant - self.random.size / 2 * np.log(2 * np.pi), self.lift.T @ gradient
