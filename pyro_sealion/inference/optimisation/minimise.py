"""Finding a minimum tightly, where it may lie on a ridge or at infinity."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pyro_sealion.inference.density.potentials import Array, Potential

# A weak pull towards the start, relaxed in stages. It keeps early steps out of the plateaus where a logit saturates,
# holds what the data cannot separate in the interior, and gives a boundary a finite optimum. The last pull
# moves the deviance by less than 1e-6 for each parameter.
PULLS = (1.0, 1e-2, 1e-5, 1e-8)
LONGEST_MOVE = 3.0
ROUNDS = 8
STEPS = 300
CONVERGED = 1e-4  # the most that a further Newton step may promise to gain


@dataclass(frozen=True)
class Optimum:
    """A minimum, with the Hessian there as `curvature` along each column of `axes`."""

    x: Array
    value: float
    axes: Array
    curvature: Array
    converged: bool

    def whitening(self) -> Array:
        """A square root of the covariance, with flat or negative curvature made harmless."""
        return self.axes / np.sqrt(np.maximum(np.abs(self.curvature), 0.02))

    def log_mass(self) -> float:
        """Of the density about it, by Laplace's approximation and up to a constant."""
        return float(np.linalg.slogdet(self.whitening())[1] - self.value)


def natural_axes(potential: Potential, x: Array, logit_slopes: Array | None = None) -> Array:
    """Coordinates in which a move of one is a large but sane change, whatever the units and coding of covariates.

    `logit_slopes` [rate, coordinate] is the Jacobian of the reported rates' logits.
    """
    bend = np.abs(np.diag(potential.rough_hessian(x, np.eye(x.size))))
    weight = np.where(bend > 1e-9, np.minimum(10 * bend, 1.0), 1.0)
    if logit_slopes is None:
        return np.diag(np.maximum(weight, 1e-5 * bend) ** -0.5)
    metric = logit_slopes.T @ logit_slopes
    weight = np.maximum(np.where(np.diag(metric) > 0.1, 1e-3, weight), 1e-5 * bend)
    size, directions = np.linalg.eigh(metric + np.diag(weight))
    return directions / np.sqrt(np.maximum(size, weight.min(initial=1.0)))


def descend(
    function: Callable[[Array], tuple[float, Array]], x: Array, inverse: Array, tolerance: float, noise: float
) -> Array:
    """BFGS from an inverse Hessian.

    SciPy's cannot cap a step or back away from an infinite value, and gives up once rounding hides the gain.
    """
    value, gradient = function(x)
    for _ in range(STEPS):
        move = -inverse @ gradient
        if not -gradient @ move > 2 * tolerance:
            break
        move *= min(1.0, LONGEST_MOVE / np.abs(move).max())
        for _ in range(30):
            new_value, new_gradient = function(x + move)
            enough = value + 1e-4 * gradient @ move + noise * abs(value)
            if np.isfinite(new_value) and new_value <= enough and np.isfinite(new_gradient).all():
                break
            move *= 0.3
        else:
            break
        change = new_gradient - gradient
        if (bend := move @ change) > 1e-10 * np.linalg.norm(move) * np.linalg.norm(change):
            mapped = inverse @ change
            half = np.outer((0.5 + 0.5 * change @ mapped / bend) * move - mapped, move / bend)
            inverse = inverse + half + half.T
        x, value, gradient = x + move, new_value, new_gradient
    return x


def minimise(
    potential: Potential,
    start: Array,
    axes: Array,
    pulls: Sequence[float] = PULLS,
    tick: Callable[[], object] = lambda: None,
    exact: bool = True,
) -> Optimum:
    """Minimise by BFGS, restarted from the Hessian until Newton's method has nothing left to gain.

    Where that is dear, the rough one serves until the end; or throughout, if the result's need not be `exact`.
    """
    y, pushed_from = np.zeros(axes.shape[1]), np.inf
    schedule = [*pulls[:-1], *[pulls[-1]] * ROUNDS]
    for stage, pull in enumerate(schedule):

        def pulled(y: Array, pull: float = pull) -> tuple[float, Array]:
            tick()
            value, gradient = potential(start + axes @ y)
            return value + pull * float(y @ y) / 2, axes.T @ gradient + pull * y

        rough = potential.dear_hessian and (stage < len(pulls) or not exact)
        hessian = potential.rough_hessian if rough else potential.hessian
        curvature, directions = np.linalg.eigh(hessian(start + axes @ y, axes))
        inverse = (directions / (np.abs(curvature) + pull)) @ directions.T
        value, gradient = pulled(y)
        gain = gradient @ inverse @ gradient / 2
        saddle = curvature.min(initial=0.0) + pull < -1e-3 - 1e-9 * curvature.max(initial=0.0)
        # Rounding can bend a flat ridge. It is no saddle if a push along it has already led to nothing lower.
        saddle = saddle and not rough and value < pushed_from - CONVERGED
        final = stage >= len(pulls) - 1
        settled = final and gain < 30 * potential.tolerance and not (saddle or (rough and exact))
        if settled or stage == len(schedule) - 1:
            break
        if saddle and gain < CONVERGED:  # a symmetric start can sit exactly on a saddle
            y = y + directions[:, 0] * min(1.0, (-curvature[0]) ** -0.5)
            pushed_from = value if final else np.inf
        y = descend(pulled, y, inverse, potential.tolerance if final else max(1e-3 * pull, 1e-6), potential.noise)
    converged = bool(gain < CONVERGED and not saddle)
    return Optimum(start + axes @ y, value - pull * float(y @ y) / 2, axes @ directions, curvature, converged)
