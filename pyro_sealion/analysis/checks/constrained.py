"""A point fit's optimum with one quantity held at a value, which is what a profile interval is made of."""

import numpy as np
import torch
from torch import Tensor

from pyro_sealion.inference.delta_method import link
from pyro_sealion.inference.density.objective import Objective
from pyro_sealion.inference.density.potentials import Array, Compiled, Eager, Potential
from pyro_sealion.inference.fitting import TARGETS
from pyro_sealion.inference.optimisation.laplace import Marginal
from pyro_sealion.inference.optimisation.minimise import PULLS, minimise
from pyro_sealion.inference.optimisation.modes import hold_weights, point_problem
from pyro_sealion.inference.results.fit import Fit
from pyro_sealion.inference.results.labels import elements

ROUNDS = 12


class _Augmented(Potential):
    """The augmented Lagrangian of a potential under `element(x) = goal`."""

    def __init__(self, potential: Potential, element: Potential, goal: float) -> None:
        self.potential, self.element, self.goal = potential, element, goal
        self.step, self.noise, self.tolerance = potential.step, potential.noise, potential.tolerance
        self.multiplier, self.weight = 0.0, 1e3
        self.miss = np.inf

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


class Constrained:
    """Refits a point fit under a constraint, compiling the model only once."""

    def __init__(self, fit: Fit) -> None:
        if fit.method not in ("mle", "map"):
            raise ValueError(f"Profiles need a fit by 'mle' or 'map', and this one is by {fit.method!r}.")
        target = TARGETS[fit.method]
        self._objective = hold_weights(Objective(fit.bound, compile=fit.settings["compile"]), target, lambda: None)
        self._potential, self._start, self._axes = point_problem(self._objective, target)
        self._least = minimise(self._potential, self._start, self._axes).value
        self._kinds = elements(fit.posterior)["kind"]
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

    def excess(self, name: str, value: float) -> float:
        """How much the deviance (with its penalty, for "map") rises when `name`, a row of the summary, is `value`.

        Infinite where the model cannot take that value.
        """
        if name not in self._kinds:
            raise ValueError(f"There is no parameter {name!r}; the names are the rows of fit.summary().")
        goal = float(link(np.array([value], dtype=float), np.array([self._kinds[name]]))[0])
        if not np.isfinite(goal):
            raise ValueError(f"{name} can be held only strictly inside its range, not at {value}.")
        problem, x, missed = _Augmented(self._potential, self._element(name), goal), self._start, np.inf
        for attempt in range(ROUNDS):
            # The first round starts afresh, since what sat on a boundary may now have to leave it.
            x = minimise(problem, x, self._axes, PULLS[-1:] if attempt else PULLS).x
            least = problem(x)[0]
            if problem.weight * problem.miss**2 < 1e-5:
                return 2 * (least - self._least)
            problem.multiplier += problem.weight * problem.miss
            if abs(problem.miss) > 0.1 * missed:
                problem.weight *= 30
            missed = abs(problem.miss)
        return np.inf
