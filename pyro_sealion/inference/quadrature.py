"""Enough nodes for a fit whose animals have latent variables, judged where the fit finds its parameters to be."""

import numpy as np
import torch

from pyro_sealion._support.diagnostics import as_diagnostics
from pyro_sealion.engine.individuals import POOR, inaccuracy, refine
from pyro_sealion.inference.density.objective import Objective
from pyro_sealion.inference.optimisation.modes import Tick, by_lbfgs
from pyro_sealion.inference.results.draws import point_axes, stacked
from pyro_sealion.inference.results.fit import Fit

_SLACK = 10.0  # an error of 0.05 in -2 ln L changes a posterior density by 2.5% at most


def settled(objective: Objective, tick: Tick) -> Objective:
    """With the nodes that the posterior's mode needs, so that a long fit seldom has to be repeated."""
    term = objective.bound.histories
    while term is not None and term.nodes:
        before, near = dict(term.nodes), by_lbfgs(objective.potential("posterior"), objective.start, tick, maxiter=100)
        refine(objective.bound, [objective.values(torch.tensor(near))])
        if term.nodes == before:
            break
        objective = Objective(objective.bound, compile=objective.compile)
    return objective


def must_repeat(fit: Fit, may: bool) -> bool:
    """Check a fit's quadrature, and record it there. True if its bound model has gained nodes that it needed."""
    bound, term = fit.bound, fit.bound.histories
    if term is None or not term.nodes:
        return False
    before = dict(term.nodes)
    if point_axes(fit):
        error, slack = refine(bound, [bound.values(fit.estimates)], add=may), 1.0
    else:
        # The error grows with the SDs, so the draws to try are those with large ones.
        draws, slack = stacked(fit, 1000), _SLACK
        owners = {rate.name for rate in bound.model.rates if rate.own_effects}
        spreads = {name for name, each in bound.quantities.items() if each.owner in owners and each.meaning == "sd"}
        sizes = [each.reshape(len(each), -1).max(1) for name, each in draws.items() if name in spreads]
        rows = {0, *(int(np.argsort(each)[int(0.95 * len(each))]) for each in sizes)}
        points = [bound.values({name: each[row] for name, each in draws.items()}) for row in sorted(rows)]
        error = refine(bound, points, aim=slack * POOR / 2, add=may)
    fit._diagnostics.update(nodes=before, quadrature_error=error)
    fit._diagnostics["warnings"] += as_diagnostics(inaccuracy(bound, error, slack), "warning")
    return term.nodes != before
