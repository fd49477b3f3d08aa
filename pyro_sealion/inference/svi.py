"""Variational inference with Pyro's guides, in coordinates whitened at the mode."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pyro
import torch
from pyro import distributions
from pyro.distributions.transforms import AffineAutoregressive, ComposeTransformModule
from pyro.distributions.util import detach
from pyro.infer import autoguide
from pyro.nn import AutoRegressiveNN
from torch import Tensor
from tqdm.auto import tqdm

from pyro_sealion._random import seeded
from pyro_sealion.inference.convergence import pareto_k
from pyro_sealion.inference.density.objective import MOST_TRACED_ANIMALS, Objective
from pyro_sealion.inference.density.potentials import Compiled
from pyro_sealion.inference.optimisation.minimise import Optimum
from pyro_sealion.inference.outcome import Outcome

# [particle, coordinate] -> values [particle], gradients [particle, coordinate]
Energy = Callable[[Tensor], tuple[Tensor, Tensor]]

WINDOW = 100
LEARNING_RATES = (0.03, 0.01, 0.003)  # each is used until a window of steps brings no clear gain
WEIGHED_DRAWS = {True: 4000, False: 500}  # for Pareto k, by whether the potential is compiled
ROWS_AT_ONCE = 100_000  # particles times animals


def _flow(origin: Tensor) -> ComposeTransformModule:
    """Two inverse autoregressive layers in opposite orders, which begin as the identity."""
    size, layers = len(origin), []
    for order in (torch.arange(size), torch.arange(size).flip(0)):
        with warnings.catch_warnings(action="ignore"):  # it remarks on a single dimension
            network = AutoRegressiveNN(size, [max(2 * size, 16)], permutation=order, skip_connections=True)
        for weights in (*network.layers[-1].parameters(), *network.skip_layer.parameters()):
            torch.nn.init.zeros_(weights)
        layers.append(AffineAutoregressive(network))
    return ComposeTransformModule(layers).to(origin)


def _guide(name: str, origin: Tensor) -> Any:
    """A guide that begins as the standard normal, which is the normal approximation at the mode."""

    def whitened() -> None:
        pyro.sample("z", distributions.Normal(origin, 1.0).to_event(1))

    if name == "flow":
        guide = autoguide.AutoNormalizingFlow(whitened, lambda size: _flow(origin))
    else:
        family = {
            "full_rank": autoguide.AutoMultivariateNormal,
            "mean_field": autoguide.AutoDiagonalNormal,
            "low_rank": autoguide.AutoLowRankMultivariateNormal,
        }[name]
        guide = family(whitened, init_loc_fn=autoguide.init_to_mean, init_scale=1.0)
    guide()
    return guide


def _whole_energy(objective: Objective) -> Energy:
    potential = objective.potential("posterior")
    if not isinstance(potential, Compiled):
        return _in_groups(objective, objective.eager("posterior").tensors)

    def compiled(points: Tensor) -> tuple[Tensor, Tensor]:
        values, gradients = potential.batch(points.numpy())
        return torch.from_numpy(values), torch.from_numpy(gradients)

    return compiled


def _in_groups(objective: Objective, energy: Energy) -> Energy:
    """Run particles as one batch, or as few batches as memory allows."""
    animals = objective.bound.study.animals
    size = max(1, ROWS_AT_ONCE * objective.bound.chunks // (1 if animals is None else len(animals)))

    def grouped(points: Tensor) -> tuple[Tensor, Tensor]:
        values, gradients = zip(*(energy(group) for group in points.split(min(size, 64))), strict=True)
        return torch.cat(values), torch.cat(gradients)

    return grouped


def minibatch_energy(objective: Objective, anchor: Tensor, seed: int) -> Energy:
    """An unbiased estimate from one chunk of animals at a time, in shuffled passes.

    Alone, a chunk pulls towards its own mode, many posterior SDs away. So each has its departure from the whole study
    at `anchor`, in value and in slope, taken off.
    """
    chunks = [_in_groups(objective, objective.eager("posterior", [i]).tensors) for i in range(objective.bound.chunks)]
    values, slopes = (torch.cat(parts) for parts in zip(*(chunk(anchor[None]) for chunk in chunks), strict=True))
    values, slopes = values - values.mean(), slopes - slopes.mean(dim=0)

    def passes() -> Iterator[int]:
        rng = np.random.default_rng(seed)
        while True:
            yield from rng.permutation(len(chunks)).tolist()

    order = passes()

    def energy(points: Tensor) -> tuple[Tensor, Tensor]:
        i = next(order)
        value, gradient = chunks[i](points)
        return value - values[i] - (points - anchor) @ slopes[i], gradient - slopes[i]

    return energy


def _step(guide: Any, energy: Energy, particles: int, optimiser: torch.optim.Optimizer) -> Tensor:
    """One step of the optimiser, with no transfer to the host; returns the ELBO."""
    approximation = guide.get_posterior()
    z = approximation.rsample((particles,))
    # The path derivative, whose noise vanishes as the guide nears the posterior. A flow's costs too much to invert.
    is_flow = isinstance(guide, autoguide.AutoNormalizingFlow)
    log_density = (approximation if is_flow else detach(approximation)).log_prob(z)
    value, gradient = energy(z.detach())
    optimiser.zero_grad()
    (log_density + (gradient.nan_to_num(0, 0, 0) * z).sum(dim=-1)).mean().backward()
    optimiser.step()
    return -(value.double() + log_density.detach()).mean()


def _train(guide: Any, energy: Energy, settings: Mapping[str, Any], bar: tqdm) -> tuple[np.ndarray, bool]:
    """Train until the ELBO levels off at the lowest rate, and leave the guide at its mean over the last window."""
    weights = list(guide.parameters())
    # Adam moves each weight by about its rate, so those of a matrix, which add up, need a lower one.
    groups = [{"params": [w], "share": min(1.0, 2 / w.shape[-1] ** 0.5) if w.dim() > 1 else 1.0} for w in weights]
    optimiser = torch.optim.Adam(groups, betas=(0.9, 0.99))
    windows: list[np.ndarray] = []
    stage = 0
    while stage < len(LEARNING_RATES) and (length := min(WINDOW, settings["steps"] - WINDOW * len(windows))) > 0:
        for group in optimiser.param_groups:
            group["lr"] = LEARNING_RATES[stage] * group["share"]
        means, elbos = [torch.zeros_like(w) for w in weights], []
        for _ in range(length):
            elbos.append(_step(guide, energy, settings["particles"], optimiser))
            for mean, w in zip(means, weights, strict=True):
                mean.add_(w.detach(), alpha=1 / length)
            bar.update()
        windows.append(torch.stack(elbos).cpu().numpy())
        if not np.isfinite(windows[-1]).any():
            raise RuntimeError("SVI failed: the ELBO is not finite. Try method='nuts', or tighter priors.")
        bar.set_postfix(elbo=f"{np.nanmedian(windows[-1]):.1f}", refresh=False)
        if len(windows) > 1 and length == WINDOW:
            # Medians, since one particle in a far tail can swamp a mean.
            before, now = (np.nanmedian(window) for window in windows[-2:])
            error = 2.6 * np.nanmedian(np.abs(windows[-1] - now)) / WINDOW**0.5
            stage += bool(now - before < max(error, 0.01))
    with torch.no_grad():
        for mean, w in zip(means, weights, strict=True):
            w.copy_(mean)
    return np.concatenate(windows), stage == len(LEARNING_RATES)


def svi(objective: Objective, mode: Optimum, settings: Mapping[str, Any], seed: int, progress: bool) -> Outcome:
    """Fit a guide, draw from it, and judge it by importance weights."""
    working = objective.to(objective.device, getattr(torch, settings["dtype"]))
    whitening = mode.whitening()
    shift, scale = (torch.tensor(a, dtype=working.dtype, device=working.device) for a in (mode.x, whitening))
    minibatches = settings["batch_size"] is not None and objective.bound.chunks > 1
    energy = minibatch_energy(working, shift, seed) if minibatches else _whole_energy(working)

    def whitened(z: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = energy(shift + z @ scale.T)
        return value, gradient @ scale

    compiled = isinstance(objective.potential("posterior"), Compiled)
    with (
        seeded(seed, working.device),
        pyro.settings.context(module_local_params=True),
        pyro.validation_enabled(False),
        tqdm(desc="SVI", unit=" steps", disable=not progress) as bar,
    ):
        guide = _guide(settings["guide"], torch.zeros_like(shift))
        elbo, converged = _train(guide, whitened, settings, bar)
        with torch.no_grad():
            approximation = guide.get_posterior()
            z = approximation.sample((max(settings["draws"], WEIGHED_DRAWS[compiled]),))
            log_density = approximation.log_prob(z)[: WEIGHED_DRAWS[compiled]].double()
    draws = mode.x + z.cpu().double().numpy() @ whitening.T

    shape = efficiency = None
    if not (minibatches and not compiled and len(objective.bound.study.animals) > MOST_TRACED_ANIMALS):
        weighed = torch.tensor(draws[: len(log_density)], device=objective.device)
        log_weights = -(_whole_energy(objective)(weighed)[0] + log_density).nan_to_num(torch.inf, torch.inf)
        shape = pareto_k(log_weights.cpu().numpy())
        efficiency = float(1 / (log_weights.softmax(0) ** 2).sum()) / len(log_weights)
    diagnostics = {
        "converged": converged,
        "steps": len(elbo),
        "pareto_k": shape,
        "efficiency": efficiency,
        "compiled": compiled and working is objective and not minibatches,
        "gradients": len(elbo) * settings["particles"],
    }
    return Outcome(draws[None, : settings["draws"]], diagnostics, elbo=elbo + np.linalg.slogdet(whitening)[1])
