"""Point fits: maximum likelihood, and maximum a posteriori."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from pyro_sealion.inference.coordinates.centring import scaling
from pyro_sealion.inference.delta_method import PART, PERTURBATION, Axes, link, link_slopes, loads_on, near_edge
from pyro_sealion.inference.density.objective import Objective, Target
from pyro_sealion.inference.density.potentials import Array
from pyro_sealion.inference.optimisation.laplace import Marginal
from pyro_sealion.inference.optimisation.many_effects import GroupedMarginal
from pyro_sealion.inference.optimisation.modes import RIVAL, PointProblem, Tick
from pyro_sealion.inference.optimisation.normal_draws import normal_draws
from pyro_sealion.inference.optimisation.ridges import Edges, ridges_from_boundaries
from pyro_sealion.inference.outcome import Outcome
from pyro_sealion.inference.prior_conflict import in_the_tails

NO_CURVATURE = 1e-4  # a standard error of 100 on the logit scale
FAR_OUT = 7.0  # an unconstrained coordinate beyond this has all but reached the end of its support


def _boundary_name(objective: Objective, site: str, position: int) -> str:
    """The user's name for a site's coordinate that has reached the end of its support."""
    quantity = objective.bound.at_site(site)
    if quantity.increasing and quantity.labels and position:
        return " = ".join(quantity.elements[position - 1 : position + 1])
    return quantity.name


def _split_null(objective: Objective, x: Array, axes: Array, null: np.ndarray) -> tuple[Array, int, list[str], Edges]:
    """Turn the axes without curvature so that those which run into a boundary come first, and count those.

    Also names what is on a boundary which no reported quantity shows, such as two ordered rates that meet,
    and gives the elements that could come back inside their range.
    """
    surveyed, kinds = objective.survey(np.vstack([objective.start, x, x + PERTURBATION * axes.T]))
    start, estimate, slopes = surveyed[0], surveyed[1], link_slopes(surveyed[1:], kinds)
    # A positive quantity has units, so it is also judged against where it began.
    vanished_or_endless = (estimate < start * np.exp(-FAR_OUT)) | (estimate > start * np.exp(FAR_OUT))
    far = near_edge(estimate, kinds) | ((kinds == "positive") & vanished_or_endless)
    edges = slopes[far & loads_on(slopes, null)][:, null]
    _, strength, turn = np.linalg.svd(edges / np.linalg.norm(edges, axis=1, keepdims=True))
    count = int((strength > 0.05).sum())
    turned = axes[:, null] @ turn.T

    # What is left either moves some quantity, and is flat, or is a constrained site that has stopped moving.
    rest, hidden = turned[:, count:], []
    moves = slopes[:, null] @ turn.T[:, count:]
    stuck = []
    for site in objective.sites:
        for i in range(site.span.start, site.span.stop):
            reach = np.linalg.norm(rest[i])
            if abs(x[i]) > FAR_OUT and reach > 0.01 and np.abs(moves @ rest[i]).max(initial=0.0) < 0.01 * reach:
                stuck.append(rest[i] / reach)
                hidden.append(_boundary_name(objective, site.name, i - site.start))
    if stuck:
        _, strength, turn = np.linalg.svd(np.array(stuck))
        turned[:, count:] = rest @ turn.T
        count += int((strength > 0.05).sum())
    linked = link(np.where(kinds == "positive", estimate / start.clip(min=1e-300), estimate), kinds)
    along = slopes[:, null] @ np.linalg.lstsq(axes[:, null], turned[:, :count], rcond=None)[0]
    finite_end = np.isfinite(linked) & ((kinds == "probability") | (linked < -FAR_OUT / 2))
    ends = far & finite_end & (np.linalg.norm(along, axis=1) > PART * np.linalg.norm(slopes, axis=1))
    return turned, count, list(dict.fromkeys(hidden)), Edges(linked[ends], along[ends])


def point_fit(objective: Objective, target: Target, settings: Mapping[str, Any], seed: int, tick: Tick) -> Outcome:
    """The optimum, draws from the normal approximation about it, and the axes of that approximation."""
    problem = PointProblem(objective, target)
    optima = [optimum for _, optimum in problem.optima(settings["starts"], tick)]
    optima = [each for each in optima if each is optima[0] or (each.converged and each.value < optima[0].value + RIVAL)]
    potential, optimum, modes = problem.potential, optima[0], np.array([problem.whole(each.x) for each in optima])
    facts: dict[str, Any] = {"modes": [{"excess": float(2 * (each.value - optimum.value))} for each in optima]}
    facts["searched"] = not isinstance(potential, GroupedMarginal)
    x, axes, curvature, value = optimum.x, optimum.axes, optimum.curvature, optimum.value
    null = curvature < max(NO_CURVATURE, 1e-10 * curvature.max(initial=0.0))
    parameters: float = x.size + sum(weights.numel() for weights in objective.held.values())
    if isinstance(potential, Marginal):
        error = potential.error(x, axes[:, ~null] / np.sqrt(curvature[~null]))
        facts |= {"laplace_error": error.deviance, "laplace_shift": error.shift}
        x, axes = potential.x, np.hstack([potential.lift @ axes, potential.spread])
        curvature = np.concatenate([curvature, np.ones(potential.spread.shape[1])])
        null = np.concatenate([null, np.zeros(potential.spread.shape[1], dtype=bool)])
        if target == "map":  # its deviance is conditional on the effects, so they count for what the data leave free
            parameters += potential.random.size - float((potential.spread**2).sum())
    if target == "map":
        with torch.no_grad():
            values = objective.values(torch.tensor(x, device=objective.device))
            value = -float(sum(objective.bound.log_likelihood(values).values()))

    flat, hidden = np.zeros_like(null), list[str]()
    spread = np.where(null, 0.0, np.where(null, 1.0, curvature) ** -0.5)
    if null.any():
        axes[:, null], boundaries, hidden, edges = _split_null(objective, x, axes, null)
        ends, root = np.flatnonzero(null)[:boundaries], (axes * spread)[:, ~null]
        fixed = int((~null[: optimum.x.size]).sum())
        axes[:, ends], ridges = ridges_from_boundaries(
            objective, objective.potential(target), x, root, fixed, axes[:, ends], edges
        )
        flat[np.flatnonzero(null)[boundaries - ridges :]] = True
    if isinstance(potential, GroupedMarginal):
        root, rng = (axes * spread)[:, : optimum.x.size], np.random.default_rng(seed)
        draws = potential.draws(root, scaling(objective, x), settings["draws"], rng)
    else:
        draws = normal_draws(objective, x, axes, spread, settings["draws"], seed)
    if target == "map":
        facts["prior_conflicts"] = in_the_tails(objective, draws)
    return Outcome(
        draws=draws[None],
        diagnostics={
            "converged": optimum.converged,
            "deviance": float(2 * value),
            "parameters": parameters - int(flat.sum()),
            "flat_directions": int(flat.sum()),
            "boundary": hidden,
            "conventional": bool(objective.conventional(x[None])[0]),
            **facts,
        },
        perturbed=np.vstack([x, x + PERTURBATION * axes.T]),
        axes=Axes(spread, flat),
        modes=modes,
    )
