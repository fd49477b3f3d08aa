"""The posterior's potential for a batch of particles, from the whole study or from a part of it."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from pyro_sealion.inference.density.objective import Objective
from pyro_sealion.inference.density.potentials import Array, Compiled, to_host

# [particle, coordinate] -> values [particle], gradients [particle, coordinate]
Energy = Callable[[Tensor], tuple[Tensor, Tensor]]
HostEnergy = Callable[[Array], tuple[Array, Array]]


def whole_energy(objective: Objective) -> Energy:
    """The exact potential: compiled, or else with its particles in as few batches as memory allows."""
    potential = objective.potential("posterior")
    if not isinstance(potential, Compiled):
        return objective.eager("posterior").tensors

    def compiled(points: Tensor) -> tuple[Tensor, Tensor]:
        values, gradients = potential.batch(points.numpy())
        return torch.from_numpy(values), torch.from_numpy(gradients)

    return compiled


def minibatch_energy(objective: Objective, anchor: Tensor | None, seed: int) -> Energy:
    """An unbiased estimate from one chunk of animals at a time, in shuffled passes.

    Alone, a chunk pulls towards its own mode, many posterior SDs away. So each has its departure from the whole study
    at `anchor`, in value and in slope, taken off. With no mode to be the anchor, the chunks are used as they are.
    """
    chunks = [objective.eager("posterior", [i]).tensors for i in range(objective.bound.chunks)]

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
    if energy is None:
        potential = objective.potential("posterior")
        return potential.batch if isinstance(potential, Compiled) else objective.eager("posterior").fetch

    def hosted(points: Array) -> tuple[Array, Array]:
        return to_host(*energy(torch.as_tensor(points, dtype=objective.dtype, device=objective.device)))

    return hosted
