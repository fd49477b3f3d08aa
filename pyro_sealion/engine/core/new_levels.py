"""The random effects of years, sites or animals that a fit never met."""

from collections.abc import Hashable, Iterable
from zlib import crc32

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from pyro_sealion.engine.core.values import Quantity, Values

NEW_NOISE = "(new noise)"


class NewLevels(Quantity):
    """A standard normal variable for each, added as rates are encoded. Averaging over `draws` integrates them out."""

    sampled = True

    def __init__(self) -> None:
        super().__init__(NEW_NOISE, "real", (), None, listed=False, meaning="effect")
        self.keys: dict[tuple[str, Hashable], int] = {}

    def places(self, stem: str, levels: Iterable[Hashable]) -> Tensor:
        """[level] where a term's levels are in `values[NEW_NOISE]`."""
        places = [self.keys.setdefault((stem, level), len(self.keys)) for level in levels]
        self.labels = tuple(range(len(self.keys)))
        return torch.tensor(places, dtype=torch.int64)

    def forward(self, values: Values) -> Tensor:
        return torch.zeros(self.shape, dtype=torch.float64)

    def draws(self, count: int, seed: int) -> np.ndarray:
        """[draw, variable] a Latin hypercube. A level has the same draws in any study, so that scores add up."""
        quantiles = ndtri((np.arange(count) + 0.5) / count)
        streams = (np.random.default_rng([seed, crc32(repr(key).encode())]) for key in self.keys)
        return np.reshape([rng.permutation(quantiles) for rng in streams], (len(self.keys), count)).T
