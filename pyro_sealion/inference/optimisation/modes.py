"""The optima of a model: where every method begins."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from scipy import optimize

from pyro_sealion._support.messages import advice
from pyro_sealion.inference.coordinates.whitening import MOST_DENSE
from pyro_sealion.inference.delta_method import PERTURBATION, link_slopes
from pyro_sealion.inference.density.objective import Objective, Site, Target
from pyro_sealion.inference.density.potentials import Array, Compiled, Eager, Potential
from pyro_sealion.inference.limits import MOST_POINT_ESTIMATES, networks, too_large
from pyro_sealion.inference.optimisation.early_stopping import train, training_of
from pyro_sealion.inference.optimisation.laplace import Marginal
from pyro_sealion.inference.optimisation.many_effects import GroupedMarginal, Grouping
from pyro_sealion.inference.optimisation.minimise import PULLS, Optimum, descend, minimise, natural_axes
from pyro_sealion.inference.optimisation.normal_draws import scale_exponents
from pyro_sealion.inference.optimisation.search import Effort, lowest_pass, other_minima

Tick = Callable[[], object]

TRAINING_STEPS = 1000
PILOT_ANIMALS = 20_000
RIVAL = 5.0  # an optimum within this of the best, in log likelihood, is reported
LOW_PASS = 2.5  # in log density, above the lesser of two modes


def check_start(objective: Objective, potential: Potential) -> None:
    """Refuse to begin where the density or its gradient is not a number."""
    value, gradient = potential(objective.start)
    if np.isfinite(value) and np.isfinite(gradient).all():
        return
    with torch.no_grad():
        values = objective.values(torch.tensor(objective.start, device=objective.device))
        terms = objective.bound.log_likelihood(values)
    culprits = [f"the {name} term" for name, term in terms.items() if not term.isfinite()]
    culprits = culprits or [f"{s.name}" for s in objective.sites if not np.isfinite(gradient[s.span]).all()]
    raise ValueError(
        f"The fit cannot start: the log density or its gradient is not finite for {', '.join(culprits) or 'a prior'}. "
        "Look for a fixed value or a prior that rules the data out, or a covariate of enormous size."
    )


def _pilot(objective: Objective, target: Target) -> Potential:
    """The potential, or for a very large study its estimate from the first few chunks."""
    potential, bound = objective.potential(target), objective.bound
    if isinstance(potential, Compiled) or bound.chunks == 1:
        return potential
    needed = int(np.ceil(bound.chunks * PILOT_ANIMALS / len(bound.study.animals)))
    return objective.eager(target, range(needed)) if needed < bound.chunks / 2 else potential


def weights_to_hold(objective: Objective, target: Target) -> list[Site]:
    """Network weights with no prior, and in a point fit any that are too many for a Hessian."""
    held, weights = [site for site in objective.sites if site.role == "point"], networks(objective).values()
    if target != "posterior" and sum(site.shape.numel() for site in weights) > MOST_DENSE:
        held += weights
    return held


def by_lbfgs(potential: Potential, start: Array, tick: Tick, **options: float) -> Array:
    """Where SciPy's L-BFGS ends. It needs no Hessian, and backs away from points that are not finite."""

    def loss(x: Array) -> tuple[float, Array]:
        tick()
        value, gradient = potential(x)
        return (value, gradient) if np.isfinite(value + gradient.sum()) else (1e300, np.zeros_like(x))

    return optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x


def hold_weights(objective: Objective, target: Target, tick: Tick, seed: int = 0) -> Objective:
    """Train the `weights_to_hold` along with everything else, by L-BFGS or with early stopping, and hold them there."""
    if given := [site for site in objective.sites if site.name in objective.bound.model.trained]:
        objective = objective.holding(given, objective.start)
    if not (held := weights_to_hold(objective, target)):
        return objective
    if plan := training_of(objective, held):
        return objective.holding(held, train(objective, target, plan, seed, tick))
    potential = objective.potential(target)
    check_start(objective, potential)
    trained = by_lbfgs(potential, objective.start, tick, maxiter=TRAINING_STEPS, maxcor=30, ftol=1e-10)
    return objective.holding(held, trained)


def posterior_modes(objective: Objective, starts: int | None, tick: Tick) -> list[Optimum]:
    """The modes of the unconstrained posterior, by falling mass, with their curvature closely enough to whiten with."""
    potential, pilot = objective.potential("posterior"), _pilot(objective, "posterior")
    check_start(objective, pilot)
    start, axes = objective.start, natural_axes(pilot, objective.start)
    modes = [minimise(pilot, start, axes, (1.0, 1e-3), tick)]
    for point in other_minima(objective, pilot, start, axes, modes[0].x, Effort.of(objective, pilot, starts), 12.0):
        modes.append(minimise(pilot, point, axes, (1e-3,), tick))
    modes = [mode for mode in modes if mode.converged or mode.value <= modes[0].value]
    modes.sort(key=lambda mode: -mode.log_mass())
    distinct = modes[:1]
    for mode in modes[1:]:  # a chain steps over a low pass by itself
        if all(lowest_pass(pilot, other, mode) > LOW_PASS for other in distinct):
            distinct.append(mode)
    if pilot is potential:
        return distinct

    def whole(x: Array) -> tuple[float, Array]:
        tick()
        return potential(x)

    def refined(mode: Optimum) -> Optimum:
        scale = mode.whitening()
        x = descend(whole, mode.x, scale @ scale.T, tolerance=0.05, noise=potential.noise)
        return replace(mode, x=x, value=potential(x)[0]) if len(distinct) > 1 else replace(mode, x=x)

    return sorted(map(refined, distinct), key=lambda mode: -mode.log_mass())


def _marginal(objective: Objective, joint: Potential, random: np.ndarray) -> Marginal:
    if random.size > MOST_DENSE and (grouping := Grouping.of(joint, objective.start, random)):
        return GroupedMarginal(joint, objective.start, grouping)
    if random.size > MOST_POINT_ESTIMATES:
        raise too_large(
            objective,
            [site for site in objective.sites if site.role == "random"],
            f"A point fit can integrate out over {MOST_POINT_ESTIMATES:,} random effects only if they fall into small "
            "groups that do not interact, as nests within sites do. " + advice("Use <method='svi'> or 'nuts'."),
        )
    return Marginal(joint, objective.start, random)


class PointProblem:
    """What a point fit minimises, with random effects integrated out; its start; and its natural axes."""

    def __init__(self, objective: Objective, target: Target) -> None:
        self.objective, self.target, start = objective, target, objective.start
        self.potential = self._joint = objective.potential(target)
        check_start(objective, self._joint)
        self._random = objective.positions("random")
        self._others = others = np.setdiff1d(np.arange(start.size), self._random)
        if self._random.size:
            self.potential = _marginal(objective, self._joint, self._random)
        moves = PERTURBATION * (others[:, None] == np.arange(start.size))
        perturbed, kinds = objective.survey(np.vstack([start, start + moves]))
        slopes = link_slopes(perturbed, kinds)[kinds == "probability"]
        self.axes = natural_axes(self.potential, start[others], slopes)

    def whole(self, x: Array) -> Array:
        """The whole vector, with any random effects at their conditional modes."""
        if not isinstance(self.potential, Marginal):
            return x
        self.potential(x)
        return self.potential.x

    def optima(self, starts: int | None, tick: Tick) -> list[tuple[Array, Optimum]]:
        """The minima, the lowest first, each after a point well inside the parameters' ranges that leads to it."""
        objective, others, start = self.objective, self._others, self.objective.start.copy()
        if isinstance(self.potential, GroupedMarginal):  # the search is dense
            return [(start[others], minimise(self.potential, start[others], self.axes, tick=tick))]
        # The search is on the joint density, which is far cheaper. It has no mode in the SDs, so they are held.
        axes = np.eye(start.size)
        axes[np.ix_(others, others)] = self.axes
        held = np.abs(scale_exponents(objective, start)).max(0, initial=0.0) > 0.2
        axes[held] = 0.0
        searched, first = self._joint, start[others]
        if len(objective.bound.conventions):
            tape = objective.trace(objective.wall)
            wall = Compiled(tape) if tape else Eager([objective.wall], objective.device, objective.dtype)
            searched = _Sum(searched, wall)
        if searched is not self.potential:
            first = minimise(searched, start, axes, (0.3,), tick).x[others]
        optima = [(first, minimise(self.potential, first, self.axes, tick=tick))]
        known = self.whole(optima[0][1].x)
        start[held], effort = known[held], Effort.of(objective, self._joint, starts)
        for point in other_minima(objective, searched, start, axes, known, effort, RIVAL):
            optima.append((point[others], minimise(self.potential, point[others], self.axes, PULLS[1:], tick)))
        # An optimum replaces an earlier one only if it is really lower, and not by rounding along a ridge.
        least = min(optimum.value for _, optimum in optima)
        optima.sort(key=lambda each: (max(each[1].value - least, 1e-4), not each[1].converged))
        if searched is self._joint:
            return optima
        keeps = objective.conventional(np.array([self.whole(optimum.x) for _, optimum in optima]))
        kept = [each for each, conventional in zip(optima, keeps, strict=True) if conventional]
        # Priors on contrasts may favour one mirror image a little. A likelihood that does has no mirror images.
        return kept if kept and (self.target == "map" or kept[0][1].value < least + 0.01) else optima


class _Sum(Potential):
    def __init__(self, first: Potential, second: Potential) -> None:
        self.parts = first, second

    def __call__(self, x: Array) -> tuple[float, Array]:
        (value, gradient), (more, slope) = (part(x) for part in self.parts)
        return value + more, gradient + slope

    def batch(self, points: Array) -> tuple[Array, Array]:
        (values, gradients), (more, slopes) = (part.batch(points) for part in self.parts)
        return values + more, gradients + slopes
