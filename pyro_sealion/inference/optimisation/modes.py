"""The optimum of a model: where every method begins."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from scipy import optimize

from pyro_sealion.inference.delta_method import PERTURBATION, link_slopes
from pyro_sealion.inference.density.objective import Objective, Target
from pyro_sealion.inference.density.potentials import Array, Compiled, Potential
from pyro_sealion.inference.optimisation.laplace import Marginal
from pyro_sealion.inference.optimisation.minimise import Optimum, descend, minimise, natural_axes

Tick = Callable[[], object]

TRAINING_STEPS = 1000
PILOT_ANIMALS = 20_000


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


def hold_weights(objective: Objective, target: Target, tick: Tick) -> Objective:
    """Train point-valued network weights along with everything else, and hold them there."""
    if not objective.positions("point").size:
        return objective
    potential = objective.potential(target)
    check_start(objective, potential)

    def loss(x: Array) -> tuple[float, Array]:
        tick()
        value, gradient = potential(x)
        return (value, gradient) if np.isfinite(value + gradient.sum()) else (1e300, np.zeros_like(x))

    options = {"maxiter": TRAINING_STEPS, "maxcor": 30, "ftol": 1e-10}
    trained = optimize.minimize(loss, objective.start, jac=True, method="L-BFGS-B", options=options)
    return objective.holding("point", trained.x)


def posterior_mode(objective: Objective, tick: Tick) -> Optimum:
    """The mode of the unconstrained posterior and the curvature there, closely enough to whiten with."""
    potential, pilot = objective.potential("posterior"), _pilot(objective, "posterior")
    check_start(objective, pilot)
    mode = minimise(pilot, objective.start, natural_axes(pilot, objective.start), pulls=(1.0, 1e-3), tick=tick)
    if pilot is potential:
        return mode

    def whole(x: Array) -> tuple[float, Array]:
        tick()
        return potential(x)

    scale = mode.whitening()
    return replace(mode, x=descend(whole, mode.x, scale @ scale.T, tolerance=0.05, noise=potential.noise))


def point_problem(objective: Objective, target: Target) -> tuple[Potential, Array, Array]:
    """What a point fit minimises, with random effects integrated out; its start; and its natural axes."""
    potential, start = objective.potential(target), objective.start
    check_start(objective, potential)
    perturbed, kinds = objective.survey(np.vstack([start, start + PERTURBATION * np.eye(start.size)]))
    slopes = link_slopes(perturbed, kinds)[kinds == "probability"]
    if (random := objective.positions("random")).size:
        potential = Marginal(potential, start, random)
        start, slopes = start[potential.others], slopes[:, potential.others]
    return potential, start, natural_axes(potential, start, slopes)
