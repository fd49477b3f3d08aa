"""The work that each method mostly does, which `device="auto"` times on each device."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import loky
import numpy as np
import torch

from pyro_sealion.inference.density.objective import Objective, Target
from pyro_sealion.inference.density.potentials import Eager

Parts = list[tuple[Callable[[], object], float]]

LINE_SEARCH = 30  # single gradients for each Hessian of a point fit
MOST_TIMED = 32  # points in a batch


def _batch(objective: Objective, target: Target, points: int) -> Parts:
    """A batch of gradients. The CPU's time grows with the points, so a few stand for them all."""
    timed = min(points, MOST_TIMED if objective.device.type != "cpu" else 8)
    return [(partial(objective.potential(target).batch, np.tile(objective.start, (timed, 1))), points / timed)]


def training(objective: Objective, target: Target) -> Parts:
    """One gradient after another."""
    return _batch(objective, target, 1)


def fitting(objective: Objective, target: Target, settings: Mapping[str, Any], workers: int | None) -> Parts:
    """A step of all of NUTS's chains, a step of SVI, or a round of a point fit."""
    if chains := settings.get("chains"):
        if objective.device.type != "cpu":
            return _batch(objective, target, chains)
        return [(training(objective, target)[0][0], -(-chains // (workers or loky.cpu_count())))]
    if target == "posterior":
        working = objective.to(objective.device, getattr(torch, settings["dtype"]))
        minibatches = settings["batch_size"] is not None and objective.bound.chunks > 1
        potential = working.eager(target, [0]) if minibatches else working.potential(target)
        energy = potential.fetch if isinstance(potential, Eager) else potential.batch
        return [(partial(energy, np.tile(objective.start, (settings["particles"], 1))), 1)]
    if effects := objective.positions("random").size:  # each value of Laplace's approximation takes a Hessian
        return _batch(objective, target, 2 * effects + 1)
    return [(training(objective, target)[0][0], LINE_SEARCH), *_batch(objective, target, 2 * objective.start.size)]
