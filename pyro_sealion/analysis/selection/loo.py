"""Leave-one-out cross-validation of animals or other units, by Pareto-smoothed importance sampling."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from pyro_sealion._support.diagnostics import Diagnostic, note, warning
from pyro_sealion.analysis.refitting import TaskResult
from pyro_sealion.analysis.selection.pareto_smoothing import smoothed_weights
from pyro_sealion.inference import Fit
from pyro_sealion.inference.delta_method import Array
from pyro_sealion.inference.results.draws import evaluate, stacked

DRAWS = 2000
_FEWEST_DRAWS = 100
UNRELIABLE = warning(
    "high_pareto_k",
    "Some animals sway a fit too much to be left out by importance sampling (see `high_k`), so PSIS-LOO is optimistic "
    "for it.",
    "Take more draws, or simplify what rests on few animals.",
)


def smoothed(log_likelihood: Array) -> tuple[Array, Array]:
    """[draw, animal] -> each animal's log predictive density when left out, and its Pareto k."""
    elpd, k = np.empty((2, log_likelihood.shape[1]))
    for animal, logs in enumerate(log_likelihood.T):
        log_weights, k[animal] = smoothed_weights(-logs)  # the draws are thinned, so nearly independent
        elpd[animal] = special.logsumexp(log_weights + logs)
    return elpd, k


def pointwise(fit: Fit) -> TaskResult:
    """Each animal's `elpd`, in order of id; the effective number of parameters; and how many animals have a high k."""
    if fit.bound.scored_term is None:
        raise ValueError("PSIS-LOO leaves out one animal at a time, and this study has no histories. Use 'map' fits.")
    each = evaluate(fit, fit.bound.unit_log_likelihood, stacked(fit, DRAWS))  # [draw, animal]
    if len(each) < _FEWEST_DRAWS:
        raise ValueError(f"PSIS-LOO needs at least {_FEWEST_DRAWS} draws, and this fit has {len(each)}.")
    # Each animal is left out alone. Those with equal likelihoods have equal answers, so each is smoothed once.
    _, first, place = np.unique([each[0], each[-1], each.sum(0)], axis=1, return_index=True, return_inverse=True)
    each, place = each[:, first], place.ravel()[np.argsort(fit.bound.units.to_numpy())]
    elpd, k, varies = each[0].copy(), np.zeros(len(first)), np.ptp(each, axis=0) > 1e-9
    if varies.any():
        elpd[varies], k[varies] = smoothed(each[:, varies])
    fitted = special.logsumexp(each, axis=0) - np.log(len(each))
    high = ~(k <= min(0.7, 1 - 1 / np.log10(len(each))))
    return {"elpd": elpd[place].tolist(), "p": float((fitted - elpd)[place].sum()), "high_k": int(high[place].sum())}


def stacking(elpd: Array) -> Array:
    """[model, animal] -> the weights of the mixture that predicts best (Yao et al. 2018)."""
    density, count = np.exp(elpd - elpd.max(0)), len(elpd)

    def loss(weights: Array) -> tuple[float, Array]:
        mixed = np.maximum(weights @ density, 1e-100)
        return -np.log(mixed).mean(), -(density / mixed).mean(1)

    limits = {"bounds": [(0, 1)] * count, "constraints": optimize.LinearConstraint(np.ones(count), 1, 1)}
    best = optimize.minimize(loss, np.full(count, 1 / count), jac=True, method="SLSQP", tol=1e-14, **limits)
    return best.x.round(9)


def table(
    scores: Mapping[Any, TaskResult], added: Mapping[Any, list[TaskResult]]
) -> tuple[pd.DataFrame, list[Diagnostic]]:
    """A row for each `pointwise` result and what is `added` to it, and remarks. `loo` is -2 elpd, to read like AIC."""
    elpd = np.array([np.sum([part["elpd"] for part in (each, *added[name])], 0) for name, each in scores.items()])
    behind = 2 * (elpd[elpd.sum(1).argmax()] - elpd)
    table = pd.DataFrame(
        {
            "loo": -2 * elpd.sum(1),
            "delta": behind.sum(1),
            "delta_se": behind.std(1) * np.sqrt(elpd.shape[1]),
            "weight": stacking(elpd),
            "parameters": [
                each["p"] + sum(part["parameters"] for part in added[name]) for name, each in scores.items()
            ],
            "high_k": [each["high_k"] for each in scores.values()],
        }
    )
    first = next(iter(scores.values()))["fit"].bound
    remarks: list[Diagnostic] = []
    if table["high_k"].any():
        remarks.append(UNRELIABLE)
    if any(len(each["fit"].bound.terms) > 1 for each in scores.values()):
        problem = f"Only the {first.scored_term} are scored: the other data inform each fit, and are never left out."
        remarks.append(note("data_not_scored", problem))
    if any(each["fit"].method == "svi" for each in scores.values()):
        problem = "SVI's draws are approximate, so confirm a close call with 'nuts'."
        remarks.append(note("approximate_posterior", problem))
    return table, remarks
