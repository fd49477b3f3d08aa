"""Training a network's weights on minibatches, until they stop predicting some held-out animals better."""

import math
from collections.abc import Callable
from typing import cast

import numpy as np
import torch

from pyro_sealion._support.diagnostics import note
from pyro_sealion._support.seeding import seeded
from pyro_sealion.engine import Model
from pyro_sealion.engine.rates.network import Network, Training
from pyro_sealion.inference.density.objective import Objective, Site, Target
from pyro_sealion.inference.density.potentials import Array

_FEWEST_STEPS = 10  # between two looks at the held-out animals
_OTHERS_RATE = 0.05  # Adam's, for the parameters that are no weights


def training_of(objective: Objective, sites: list[Site]) -> Training | None:
    """How the networks that own these weights ask to be trained, if any does."""
    names, rates = {site.name for site in sites}, objective.bound.model.rates
    owners = (rate for rate in rates if isinstance(rate, Network) and names & {each.name for each in rate.parameters})
    if len(plans := {rate.training for rate in owners if rate.training}) > 1:
        raise ValueError("A model's networks are trained together, so give each the same holdout= and its settings.")
    return next(iter(plans), None)


def train(objective: Objective, target: Target, plan: Training, seed: int, tick: Callable[[], object]) -> Array:
    """The vector at which the held-out animals were likeliest. Says how that went in the notes of the bound model."""
    bound = objective.bound
    if bound.histories is None:
        raise ValueError("holdout= holds out marked animals, and this fit has no histories. Give the weights a prior.")
    total = len(bound.study.animals)  # dealt so that a whole number of batches makes the share that is held out
    size = math.ceil(total / round(math.ceil(plan.holdout * total / plan.batch_size) / plan.holdout))
    dealt = Objective(cast(Model, bound.model).bind(bound.study, batch_size=size), compile=False).to(objective.device)
    histories, rng = dealt.bound.histories, np.random.default_rng(seed)
    if histories is None or (count := dealt.bound.chunks) < 2:
        raise ValueError("holdout= needs the histories of at least two animals that are followed after their marking.")
    held_out, kept = np.split(rng.permutation(count), [int(np.clip(round(plan.holdout * count), 1, count - 1))])

    dealt = dealt.holding([site for site in dealt.sites if site.name in objective.held], dealt.start)
    start = torch.tensor(dealt.start, device=dealt.device)
    parts = [start[site.span].clone().requires_grad_() for site in dealt.sites]
    rates = [plan.learning_rate if site.role == "point" else _OTHERS_RATE for site in dealt.sites]
    optimiser = torch.optim.Adam([{"params": [part], "lr": rate} for part, rate in zip(parts, rates, strict=True)])
    scores, best = list[float](), start
    with seeded(seed, dealt.device):
        while len(scores) < plan.epochs and (not scores or len(scores) - 1 - np.argmax(scores) < plan.patience):
            dealt.bound.train()
            for chunk in np.concatenate([rng.permutation(kept) for _ in range(-(-_FEWEST_STEPS // len(kept)))]):
                optimiser.zero_grad()
                dealt.energy(torch.cat(parts), target, int(chunk)).backward()
                optimiser.step()
                tick()
            dealt.bound.eval()
            with torch.no_grad():
                values = dealt.values(x := torch.cat(parts))
                scores.append(float(sum(histories(values, int(chunk)) for chunk in held_out)) / count)
            if not np.isfinite(scores[-1]):
                raise RuntimeError("The network's training diverged. Lower its learning_rate, or scale its inputs.")
            best = x if scores[-1] == max(scores) else best
    animals, epoch = (
        sum(len(part.animals) for chunk in held_out for part in histories.batches[chunk]),
        np.argmax(scores),
    )
    chosen = (
        f"The weights are those of epoch {epoch + 1} of {len(scores)}, at which {animals} held-out animals had their "
        f"highest log-likelihood, {scores[epoch]:.2f}."
    )
    bound.notes.append(note("early_stopping", chosen))
    if len(scores) - 1 - epoch < plan.patience:
        problem = f"The network was still improving after {plan.epochs} epochs."
        bound.setup.warn("not_converged", problem, "Give it more epochs=.")
    return best.cpu().numpy()
