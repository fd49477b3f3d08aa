"""A posterior with several modes as one that has a single mode (Warp-U; Wang, Jones & Meng 2022).

Each mode's normal approximation is mapped onto the first's, and the densities that arrive at a point are added. Any
sampler can explore that sum. Each of its draws then returns to one mode, with the probability of that mode's term.
The result is a draw from the posterior itself, however rough the normal approximations are.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from pyro_sealion.inference.density.objective import Objective, Target
from pyro_sealion.inference.density.potentials import Array


class Folded(Objective):
    """`modes` are points with the potential `values` there, and `roots` are square roots of their covariances."""

    def __init__(self, objective: Objective, modes: Array, values: Array, roots: Sequence[Array]) -> None:
        vars(self).update(vars(objective._fresh()))
        self.plain = objective
        # Symmetric roots, so that each direction at one mode is mapped to the most similar direction at another.
        symmetric = np.array([(turn * size) @ turn.T for turn, size, _ in map(np.linalg.svd, roots)])
        inverses = np.linalg.inv(symmetric)
        maps = symmetric @ inverses[0]
        arrays = modes, maps, inverses, values - values[0], np.linalg.slogdet(maps)[1]
        self._arrays = [torch.as_tensor(array).to(self.device) for array in arrays]

    def _images(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """[mode, coordinate] the points that are folded onto `x`, and [mode] the log of the weight of each."""
        modes, maps, inverses, values, volumes = (array.to(x) for array in self._arrays)
        images = torch.stack(
            [x, *(mode + each @ (x - modes[0]) for mode, each in zip(modes[1:], maps[1:], strict=True))]
        )
        # A point's density is shared among the modes in proportion to their normal approximations there.
        distances = [(((images - mode) @ each) ** 2).sum(1) for mode, each in zip(modes, inverses, strict=True)]
        shares = (-torch.stack(distances, 1) / 2 - values).log_softmax(1)
        return images, torch.stack([shares[k, k] for k in range(len(modes))]) + volumes

    def energy(self, x: Tensor, target: Target, chunk: int | None = None) -> Tensor:
        images, weights = self._images(x)
        return -(weights - torch.stack([Objective.energy(self, image, target) for image in images])).logsumexp(0)

    def unfold(self, draws: Array, seed: int) -> tuple[Array, np.ndarray]:
        """[draw, coordinate] draws of the posterior itself, and [draw] the mode that each belongs to."""
        images, weights = (each.numpy() for each in torch.vmap(self._images)(torch.tensor(draws)))
        values = self.plain.potential("posterior").batch(images.reshape(-1, draws.shape[1]))[0]
        terms = weights - np.nan_to_num(values, nan=np.inf).reshape(weights.shape)
        chosen = (terms + np.random.default_rng(seed).gumbel(size=terms.shape)).argmax(1)
        return images[np.arange(len(draws)), chosen], chosen
