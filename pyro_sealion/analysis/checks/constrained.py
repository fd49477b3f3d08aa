"""A point fit's optimum with one quantity held at a value, which is what a profile interval is made of."""

import numpy as np
import torch
from torch import Tensor

from pyro_sealion._support.messages import advice
from pyro_sealion.inference.delta_method import link
from pyro_sealion.inference.density.objective import Objective
from pyro_sealion.inference.density.potentials import Array, Compiled, Eager, Potential
from pyro_sealion.inference.fitting import TARGETS
from pyro_sealion.inference.optimisation.laplace import Marginal
from pyro_sealion.inference.optimisation.minimise import PULLS, minimise
from pyro_sealion.inference.optimisation.modes import RIVAL, PointProblem, hold_weights
from pyro_sealion.inference.results.draws import stored_elements
from pyro_sealion.inference.results.fit import Fit

ROUNDS = 12


class _Augmented(Potential):
    """The augmented Lagrangian of a potential under `element(x) = goal`."""

    def __init__(self, potential: Potential, element: Potential, goal: float) -> None:
        self.potential, self.element, self.goal = potential, element, goal
        self.step, self.noise, self.tolerance = potential.step, potential.noise, potential.tolerance
        self.multiplier, self.weight = 0.0, 1e3
        self.miss, self.dear_hessian = np.inf, potential.dear_hessian

    def __call__(self, x: Array) -> tuple[float, Array]:
        value, gradient = self.potential(x)
        if isinstance(self.potential, Marginal):
            level, slope = self.element(self.potential.x)
            slope = self.potential.lift.T @ slope
        else:
            level, slope = self.element(x)
        self.miss = level - self.goal
        force = self.multiplier + self.weight * self.miss
        return value + (self.multiplier + force) * self.miss / 2, gradient + force * slope

    def rough_hessian(self, x: Array, axes: Array) -> Array:
        if not isinstance(self.potential, Marginal):
            return self.hessian(x, axes)
        hessian = self.potential.rough_hessian(x, axes)
        slope = self.element(self.potential.x)[1] @ self.potential.lift @ axes
        return hessian + self.weight * np.outer(slope, slope)


class Constrained:
    """Refits a point fit under a constraint, compiling the model only once."""

    def __init__(self, fit: Fit) -> None:
        if fit.method not in ("mle", "map"):
            raise ValueError(f"Profiles need a fit by 'mle' or 'map', and this one is by {fit.method!r}.")
        target = TARGETS[fit.method]
        self._objective = hold_weights(
            Objective(fit.bound, compile=fit.settings["compile"]), target, lambda: None, fit.seed
        )
        problem = PointProblem(self._objective, target)
        optima = problem.optima(fit.settings.get("starts"), lambda: None)
        self._potential, self._axes, self._least = problem.potential, problem.axes, optima[0][1].value
        self._starts = [start for start, optimum in optima[:3] if optimum.value < self._least + RIVAL]
        self._optima = [(problem.whole(optimum.x), 2 * (optimum.value - self._least)) for _, optimum in optima[1:]]
        self._kinds = stored_elements(fit)["kind"]
        self._elements: dict[str, Potential] = {}

    def _element(self, name: str) -> Potential:
        """One reported element, on its link scale, as a function of the vector."""
        if name not in self._elements:
            objective, index, kind = self._objective, self._kinds.index.get_loc(name), self._kinds[name]

            def linked(x: Tensor) -> Tensor:
                value = objective.flat_values(x)[index]
                if kind == "real":
                    return value
                return value.log() - (torch.log1p(-value) if kind == "probability" else 0.0)

            tape = objective.trace(linked)
            self._elements[name] = Compiled(tape) if tape else Eager([linked], objective.device, objective.dtype)
        return self._elements[name]

    def rivals(self, name: str) -> dict[float, float]:
        """An element's value on its link scale at each of the other optima, and how much higher the deviance is."""
        return {self._element(name)(x)[0]: excess for x, excess in self._optima}

    def excess(self, name: str, value: float) -> float:
        """How much the deviance (with its penalty, for "map") rises when `name`, a row of the summary, is `value`.

        Infinite where the model cannot take that value.
        """
        if name not in self._kinds:
            raise ValueError(
                advice("There is no parameter {!r}; the names are the rows of <fit.summary()|summary.csv>.", name)
            )
        goal = float(link(np.array([value], dtype=float), np.array([self._kinds[name]]))[0])
        if not np.isfinite(goal):
            raise ValueError(f"{name} can be held only strictly inside its range, not at {value}.")
        return min(self._held(_Augmented(self._potential, self._element(name), goal), x) for x in self._starts)

    def _held(self, problem: _Augmented, x: Array) -> float:
        missed = np.inf
        for attempt in range(ROUNDS):
            # The first round starts afresh, since what sat on a boundary may now have to leave it.
            x = minimise(problem, x, self._axes, PULLS[-1:] if attempt else PULLS, exact=False).x
            least = problem(x)[0]
            if problem.weight * problem.miss**2 < 1e-5:
                return 2 * (least - self._least)
            problem.multiplier += problem.weight * problem.miss
            if abs(problem.miss) > 0.1 * missed:
                problem.weight *= 30
            missed = abs(problem.miss)
        return np.inf
