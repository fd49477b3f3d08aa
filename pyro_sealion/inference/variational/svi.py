"""SVI from end to end: train a guide, weigh its draws, and refine them if they fall short."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from scipy import special
from tqdm.auto import tqdm

from pyro_sealion._support.progress import progress_bar
from pyro_sealion._support.seeding import seeded
from pyro_sealion.inference.convergence import monte_carlo_errors, pareto_k
from pyro_sealion.inference.coordinates.centring import scaling
from pyro_sealion.inference.coordinates.whitening import MOST_DENSE, Array
from pyro_sealion.inference.density.objective import MOST_TRACED_ANIMALS, Objective
from pyro_sealion.inference.density.potentials import Compiled
from pyro_sealion.inference.limits import networks
from pyro_sealion.inference.optimisation.minimise import Optimum
from pyro_sealion.inference.outcome import Outcome
from pyro_sealion.inference.results.labels import elements, labelled
from pyro_sealion.inference.variational.energies import minibatch_energy, on_host, whole_energy
from pyro_sealion.inference.variational.guides import dense_guide
from pyro_sealion.inference.variational.large_guide import RANK, large_guide
from pyro_sealion.inference.variational.refinement import CHAINS, Chains
from pyro_sealion.inference.variational.training import Approximation, Schedule

WINDOW = 100  # steps; half that where the guide need not be the last word, or each step is dear
EXACT = 0.9  # the efficiency of importance weights from which a guide needs no refining
# Monte Carlo errors, of a mean in SDs and of an SD as a share of it. Refinement aims for the first pair. At the second,
# two such errors make 0.3 SD, or a factor of 1.3.
AIMS, POOR = np.array([[0.08], [0.09]]), np.array([[0.15], [0.13]])
MOST_REFINED_WEIGHTS = 100


def _compiled(objective: Objective) -> bool:
    return isinstance(objective.potential("posterior"), Compiled)


def _in_minibatches(objective: Objective, settings: Mapping[str, Any]) -> bool:
    return settings.get("batch_size") is not None and objective.bound.chunks > 1


def _large_networks(objective: Objective) -> list[str]:
    """The rates of networks whose weights are too many for short chains to explore."""
    return [rate for rate, site in networks(objective).items() if site.shape.numel() > MOST_REFINED_WEIGHTS]


def particles(objective: Objective) -> int:
    return 2 if objective.start.size > MOST_DENSE and _large_networks(objective) else 8


def defaults(objective: Objective, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that were left to depend on the model."""
    too_dear = _large_networks(objective) or (_in_minibatches(objective, settings) and not _compiled(objective))
    chosen = {
        "guide": "low_rank" if objective.start.size > MOST_DENSE else "full_rank",
        "particles": particles(objective),
        "refine": 0 if too_dear else 4000 if _compiled(objective) else 500,
    }
    return {name: value for name, value in chosen.items() if settings[name] is None}


def needs_mode(objective: Objective, settings: Mapping[str, Any]) -> bool:
    """Whether SVI, or NUTS, begins at the mode with the Hessian there."""
    return objective.start.size <= MOST_DENSE or settings.get("guide") in ("full_rank", "flow")


def can_integrate(objective: Objective) -> bool:
    """Whether gradients are cheap enough to begin at the mode that has the random effects integrated out."""
    return objective.bound.chunks == 1 or _compiled(objective)


def rough_posterior(objective: Objective, seed: int, bar: tqdm) -> Approximation:
    """Where NUTS begins in a model too large for a Hessian."""
    energy, schedule = on_host(objective), Schedule(WINDOW // 2, 1000, bar)
    return large_guide(energy, objective.start, particles(objective), schedule, 100, np.random.default_rng(seed))


def _guide(
    objective: Objective, mode: Optimum | None, settings: Mapping[str, Any], seed: int, schedule: Schedule, draws: int
) -> Approximation:
    start = objective.start if mode is None else mode.x
    anchor = torch.tensor(start, dtype=objective.dtype, device=objective.device)
    if _in_minibatches(objective, settings):
        energy = minibatch_energy(objective, None if mode is None else anchor, seed)
    else:
        energy = whole_energy(objective)
    if mode is None:
        rank, rng = 0 if settings["guide"] == "mean_field" else RANK, np.random.default_rng(seed)
        return large_guide(on_host(objective, energy), start, settings["particles"], schedule, draws, rng, rank)
    with seeded(seed, objective.device):
        return dense_guide(energy, mode, anchor, settings, schedule, draws)


def _refined(
    objective: Objective, chains: Chains, settings: Mapping[str, Any], rng: np.random.Generator
) -> tuple[Array, dict[str, Any]]:
    """Draws from chains run until each reported quantity is known well enough, and the names of any that is not.

    A positive quantity may be judged by its logarithm: if its tail is long, no sampler settles its own SD.
    """
    about = elements(
        labelled(objective.quantities(objective.start[None])[None], objective.bound.quantities, ("chain", "draw"))
    )
    judged = np.flatnonzero(about["listed"] | ~about["listed"].any())
    names, positive = about.index[judged], about["kind"].to_numpy()[judged] == "positive"
    for draws in chains.rounds(settings["draws"], settings["refine"]):
        flat = draws.reshape(-1, draws.shape[2])
        values = objective.quantities(flat)[:, judged].reshape(len(draws), CHAINS, -1).swapaxes(0, 1)
        natural = monte_carlo_errors(values)
        errors, retried = natural.copy(), positive & (natural > AIMS).any(axis=0) & (values > 0).all(axis=(0, 1))
        errors[:, retried] = np.minimum(natural[:, retried], monte_carlo_errors(np.log(values[..., retried])))
        if not (errors > AIMS).any():
            break
    excess = (errors / POOR).max(axis=0)
    return rng.permutation(flat), {
        "refined": True,
        "poor": [names[i] for i in np.argsort(-excess) if excess[i] > 1],
        "long_tailed": list(names[(natural[1] > POOR[1]) & (excess <= 1)]),
        "mean_error": float(errors[0].max()),
        "sd_error": float(errors[1].max()),
    }


def svi(objective: Objective, mode: Optimum | None, settings: Mapping[str, Any], seed: int, progress: bool) -> Outcome:
    """Fit a guide, from `mode` if `needs_mode`, and return its draws or those of the chains that refine them."""
    working = objective.to(objective.device, getattr(torch, settings["dtype"]))
    compiled, minibatches = _compiled(objective), _in_minibatches(objective, settings)
    weighed = 100 if _large_networks(objective) else 1000 if compiled else 500
    with progress_bar(desc="SVI", unit=" steps", disable=not progress) as bar:
        schedule = Schedule(WINDOW // 2 if settings["refine"] or mode is None else WINDOW, settings["steps"], bar)
        guide = _guide(working, mode, settings, seed, schedule, max(settings["draws"], weighed))
        draws, steps = guide.draws, len(guide.elbo)
        facts: dict[str, Any] = {
            "converged": schedule.converged,
            "steps": steps,
            "elbo": None,
            "pareto_k": None,
            "efficiency": None,
            "refined": False,
            "poor": _large_networks(objective),
            "compiled": compiled and working is objective and not minibatches,
            "gradients": steps * settings["particles"],
        }
        huge = minibatches and not compiled and len(objective.bound.study.animals) > MOST_TRACED_ANIMALS
        if settings["refine"] or not huge:
            energy = on_host(objective)
            values, gradients = energy(draws[:weighed])
            finite = np.isfinite(values + gradients.sum(axis=1))
            log_weights = np.where(finite, -values - guide.log_density[:weighed], -np.inf)
            facts["elbo"] = float(log_weights.mean())
            facts["pareto_k"] = pareto_k(log_weights)
            facts["efficiency"] = float(1 / (special.softmax(log_weights) ** 2).sum()) / weighed
            facts["gradients"] += weighed
            if settings["refine"] and facts["efficiency"] < EXACT:
                bar.set_description("Refining")
                rng, owner = np.random.default_rng([seed, 1]), scaling(objective, draws.mean(axis=0))
                chains = Chains(energy, draws[:weighed][finite], gradients[finite], guide.scale, owner, rng, bar.update)
                draws, verdict = _refined(objective, chains, settings, rng)
                facts |= verdict | {"gradients": facts["gradients"] + chains.work}
    return Outcome(draws[None, : settings["draws"]], facts, elbo=guide.elbo)
