"""Random effects integrated out by Laplace's approximation, and a check of it."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pyro_sealion.inference.density.potentials import Array, Potential
from pyro_sealion.inference.optimisation.minimise import descend

PROBE = 0.01  # in standard deviations of the random effects
NEARLY_FLAT = 0.1  # a curvature that forward differences cannot be trusted to tell from none
CHECKED_PAIRS = 256


class LaplaceError(NamedTuple):
    """How far the approximation is from the integral, beyond what the check's own sampling error could explain."""

    deviance: float
    shift: float  # the most that any estimate would move, in standard errors


class Marginal(Potential):
    """The potential of the other coordinates, with those at `random` integrated out.

    After a call, `x` is the whole vector with the random effects at their mode, `spread` [coordinate, effect] is a
    square root of their covariance, and `lift` [coordinate, other] says how `x` moves with the others.
    """

    step = 1e-3
    noise = 1e-10
    tolerance = 1e-8
    dear_hessian = True

    def __init__(self, joint: Potential, start: Array, random: np.ndarray) -> None:
        self.joint, self.random = joint, random
        self.others = np.setdiff1d(np.arange(start.size), random)
        self.x, self._inverse = start.copy(), np.eye(random.size)
        self._last: tuple[Array, float, Array] | None = None
        self.spread = np.eye(start.size)[:, random]
        self.spread, self.lift = self._whitened(joint.slopes(self.x, self.spread))

    def _whitened(self, slopes: Array) -> tuple[Array, Array]:
        """A new `spread` and `lift`, from the Hessian times the present `spread`."""
        inner = self.spread.T @ slopes
        curvature, directions = np.linalg.eigh((inner + inner.T) / 2)
        # The symmetric root barely turns axes that are nearly white already, so results vary smoothly with x.
        turn = (directions / np.sqrt(np.maximum(np.abs(curvature), 1e-6))) @ directions.T
        spread = self.spread @ turn
        return spread, np.eye(len(spread))[:, self.others] - spread @ (slopes @ turn)[self.others].T

    def _probe(self, x: Array) -> tuple[float, Array, Array, Array]:
        """The joint value and gradient, the Hessian times `spread`, and the gradient of half the log determinant."""
        moves = PROBE * self.spread.T
        values, gradients = self.joint.batch(np.vstack([x, x + moves, x - moves]))
        gradient, (ahead, behind) = gradients[0], np.split(gradients[1:], 2)
        # Along white axes, second differences of the gradient sum to the gradient of the log determinant.
        tilt = (ahead + behind - 2 * gradient).sum(axis=0) / (2 * PROBE**2)
        return values[0], gradient, (ahead - behind).T / (2 * PROBE), tilt

    def __call__(self, others: Array) -> tuple[float, Array]:
        if self._last is None or not np.array_equal(others, self._last[0]):
            before = self.x, self.spread, self.lift
            with np.errstate(invalid="ignore", over="ignore"):
                value, gradient = self._evaluate(others)
            if not (np.isfinite(value) and np.isfinite(gradient).all()):
                self.x, self.spread, self.lift = before
                return np.inf, np.zeros_like(others)
            self._last = others.copy(), value, gradient
        return self._last[1:]

    def _guess(self, others: Array) -> Array:
        """Where to begin looking for the effects' mode."""
        guesses = np.array([self.x, self.x + self.lift @ (others - self.x[self.others])])
        guesses[:, self.others] = others
        return guesses[np.nan_to_num(self.joint.batch(guesses)[0], nan=np.inf).argmin()]

    def _evaluate(self, others: Array) -> tuple[float, Array]:
        x = self._guess(others)
        for attempt in range(5):
            spread = self.spread

            def conditional(z: Array, x: Array = x, spread: Array = spread) -> tuple[float, Array]:
                value, gradient = self.joint(x + spread @ z)
                return value, spread.T @ gradient

            x = x + spread @ descend(conditional, np.zeros(self.random.size), self._inverse, 1e-16, 1e-13)
            if not attempt:  # one-sided differences whiten the axes for half the price of a probe
                gradients = self.joint.batch(np.vstack([x, x + self.joint.step * spread.T]))[1]
                if not np.isfinite(gradients).all():
                    return np.inf, others
                self.spread = self._whitened((gradients[1:] - gradients[0]).T / self.joint.step)[0]
            value, gradient, slopes, tilt = self._probe(x)
            if not np.isfinite(value + tilt.sum()):
                return np.inf, others
            off_white = np.abs(self.spread.T @ slopes - self._inverse).max()
            self.spread, self.lift = self._whitened(slopes)
            if off_white < 1e-4 and np.abs(self.spread.T @ gradient).max() < 1e-5:
                break
        self.x = x
        volume = np.linalg.slogdet(self.spread[self.random])[1] + self.random.size / 2 * np.log(2 * np.pi)
        return value - volume, self.lift.T @ (gradient + tilt)

    def rough_hessian(self, x: Array, axes: Array) -> Array:
        """Without the log determinant's part, which costs a probe for each axis."""
        self(x)
        return self.joint.hessian(self.x, self.lift @ axes)

    def hessian(self, x: Array, axes: Array) -> Array:
        rough = self.rough_hessian(x, axes)
        curvature, directions = np.linalg.eigh(hessian := rough + self._determinant_hessian(axes, self.step))
        if (weak := directions[:, np.abs(curvature) < NEARLY_FLAT]).size:
            central = sum(self._determinant_hessian(axes @ weak, step) for step in (self.step, -self.step)) / 2
            hessian = hessian + weak @ (central + weak.T @ (rough - hessian) @ weak) @ weak.T
        return hessian

    def _determinant_hessian(self, axes: Array, step: float) -> Array:
        """The Hessian of half the log determinant, from one probe a `step` along each axis."""
        gradients, inners = [], []
        for move in [0.0, *(step * self.lift @ axes).T]:
            _, _, slopes, tilt = self._probe(self.x + move)
            slopes = np.nan_to_num(slopes, posinf=0.0, neginf=0.0)
            gradients.append(self._whitened(slopes)[1].T @ np.nan_to_num(tilt, posinf=0.0, neginf=0.0))
            inner = self.spread.T @ slopes
            inners.append((inner + inner.T).ravel() / 2)
        bends, changes = ((np.array(each[1:]) - each[0]) / step for each in (gradients, inners))
        # The probes keep the axes of `x`, which are no longer quite white; the second term makes up for that.
        hessian = bends @ axes - changes @ changes.T / 2
        return (hessian + hessian.T) / 2

    def error(self, others: Array, root: Array) -> LaplaceError:
        """By importance sampling from the normal approximation. `root` is a square root of the others' covariance."""
        self(others)
        noise = np.random.default_rng(0).standard_normal((CHECKED_PAIRS, self.random.size))
        noise = np.vstack([noise, -noise])
        values, gradients = self.joint.batch(np.vstack([self.x, self.x + noise @ self.spread.T]))
        ratios = np.nan_to_num(values[0] - values[1:] + (noise**2).sum(1) / 2, nan=-np.inf, neginf=-1e300)
        weights = special.softmax(ratios)

        def sampling_error(terms: Array) -> Array:
            """Of the sum of [draw, ...] terms with mean 0, which come in opposite pairs."""
            return np.linalg.norm(terms[:CHECKED_PAIRS] + terms[CHECKED_PAIRS:], axis=0)

        deviance = 2 * abs(special.logsumexp(ratios) - np.log(len(ratios)))
        deviance -= 4 * sampling_error(weights - weights.mean())
        # The integral's gradient is the mean of the joint's, and a Newton step on it is the estimates' shift.
        errors = np.maximum(np.linalg.norm(root, axis=1), 1e-12)
        shifts = np.nan_to_num(gradients[1:], posinf=0.0, neginf=0.0) @ self.lift @ root @ root.T / errors
        shift = weights @ shifts
        shift = np.abs(shift) - 2 * sampling_error(weights[:, None] * (shifts - shift))
        return LaplaceError(max(float(deviance), 0.0), float(shift.max(initial=0.0)))
