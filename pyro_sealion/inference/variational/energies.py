"""The posterior's potential for a batch of particles, from the whole study or from a part of it."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from pyro_sealion.inference.density.objective import Objective
from pyro_sealion.inference.density.potentials import Array, Compiled

# [particle, coordinate] -> values [particle], gradients [particle, coordinate]
Energy = Callable[[Tensor], tuple[Tensor, Tensor]]
HostEnergy = Callable[[Array], tuple[Array, Array]]

ROWS_AT_ONCE = 100_000  # particles times animals


def whole_energy(objective: Objective) -> Energy:
    """The exact potential: compiled, or else with its particles in as few batches as memory allows."""
    potential = objective.potential("posterior")
    if not isinstance(potential, Compiled):
        return _in_groups(objective, objective.eager("posterior").tensors)

    def compiled(points: Tensor) -> tuple[Tensor, Tensor]:
        values, gradients = potential.batch(points.numpy())
        return torch.from_numpy(values), torch.from_numpy(gradients)

    return compiled


def _in_groups(objective: Objective, energy: Energy) -> Energy:
    animals = objective.bound.study.animals
    size = max(1, ROWS_AT_ONCE * objective.bound.chunks // (1 if animals is None else len(animals)))

    def grouped(points: Tensor) -> tuple[Tensor, Tensor]:
        values, gradients = zip(*(energy(group) for group in points.split(min(size, 64))), strict=True)
        return torch.cat(values), torch.cat(gradients)

    return grouped


def minibatch_energy(objective: Objective, anchor: Tensor | None, seed: int) -> Energy:
    """An unbiased estimate from one chunk of animals at a time, in shuffled passes.

    Alone, a chunk pulls towards its own mode, many posterior SDs away. So each has its departure from the whole study
    at `anchor`, in value and in slope, taken off. With no mode to be the anchor, the chunks are used as they are.
    """
    chunks = [_in_groups(objective, objective.eager("posterior", [i]).tensors) for i in range(objective.bound.chunks)]

    def passes() -> Iterator[int]:
        rng = np.random.default_rng(seed)
        while True:
            yield from rng.permutation(len(chunks)).tolist()

    order = passes()
    if anchor is None:
        return lambda points: chunks[next(order)](points)
    values, slopes = (torch.cat(parts) for parts in zip(*(chunk(anchor[None]) for chunk in chunks), strict=True))
    values, slopes = values - values.mean(), slopes - slopes.mean(dim=0)

    def energy(points: Tensor) -> tuple[Tensor, Tensor]:
        i = next(order)
        value, gradient = chunks[i](points)
        return value - values[i] - (points - anchor) @ slopes[i], gradient - slopes[i]

    return energy


def on_host(objective: Objective, energy: Energy | None = None) -> HostEnergy:
    """An energy of `objective`, by default the whole, for NumPy's arrays."""
    if energy is None and isinstance(potential := objective.potential("posterior"), Compiled):
        return potential.batch
    energy = energy or whole_energy(objective)

    def hosted(points: Array) -> tuple[Array, Array]:
        values, gradients = energy(torch.as_tensor(points, dtype=objective.dtype, device=objective.device))
        return values.cpu().double().numpy(), gradients.cpu().double().numpy()

    return hosted
