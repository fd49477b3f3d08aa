"""The algebra of a population matrix, for many draws at once."""

from typing import NamedTuple

import numpy as np

from pyro_sealion.engine.population.life_cycle import ageing, split
from pyro_sealion.inference.delta_method import Array


class Leslie(NamedTuple):
    """Turns a life cycle's [..., age, from, to] matrices into one matrix over the ages and states `reached`."""

    births: Array  # [state]
    reached: np.ndarray  # [age, state]
    natal: Array | None = None  # [state, state] where its young and immigrants start; by default in the first
    immigrant_age: int | None = None

    def _parts(self, matrices: Array) -> tuple[Array, Array, Array, Array]:
        """The moves, the [..., age, state] births and immigration, and `natal`."""
        moves, births, immigration = split(matrices, self.births)
        arrivals = np.zeros(self.reached.shape) if immigration is None or not self.immigrant_age else immigration
        natal = np.eye(len(self.births))[[0] * len(self.births)] if self.natal is None else self.natal
        return moves, births * np.ones(self.reached.shape), arrivals, natal

    def matrix(self, matrices: Array) -> Array:
        """[..., from, to], whose first class is the newborn."""
        (age, state), (moves, births, immigration, natal) = np.nonzero(self.reached), self._parts(matrices)
        follows, starts = ageing(len(self.reached))[age, age[:, None]], natal[state[:, None], state]
        matrix = moves[..., age[:, None], state[:, None], state] * follows
        matrix += immigration[..., age, state, None] * (starts * (age == self.immigrant_age))
        return matrix + (matrix * births[..., None, age, state]) @ (starts * (age == 0))

    def growth(self, matrices: Array) -> Array:
        """[...] the dominant eigenvalue."""
        return np.linalg.eigvals(self.matrix(matrices)).real.max(-1)

    def eigenanalysis(self, matrices: Array) -> tuple[Array, Array, Array]:
        """[draw] growth, [draw, age, state] stable shares, and the derivatives of growth in each of the `matrices`."""
        matrix, growth = self.matrix(matrices), self.growth(matrices)
        # Just above the dominant eigenvalue this inverse is positive, and all but the product of the two eigenvectors.
        shift = (growth * (1 + 1e-10) + 1e-12)[:, None, None] * np.eye(matrix.shape[-1])
        inverse = np.linalg.inv(shift - matrix)
        inverse = inverse @ inverse
        shares, worth = np.zeros((2, len(matrices), *self.reached.shape))
        shares[:, self.reached], worth[:, self.reached] = inverse.sum(1), inverse.sum(2)
        shares /= shares.sum((1, 2), keepdims=True)
        worth /= (shares * worth).sum((1, 2), keepdims=True)
        _, births, _, natal = self._parts(matrices)
        young = worth[:, :1] @ natal.T  # [draw, 1, state] the worth of one of its young
        with_young = worth + births * young
        slopes = shares[..., None] * (ageing(len(self.reached)).T @ with_young)[:, :, None, :]
        if slopes.shape == matrices.shape:
            return growth, shares, slopes
        mothers = growth[:, None, None] * shares * (np.arange(len(self.reached)) > 0)[:, None]
        immigrant = with_young[:, None, self.immigrant_age] @ natal.T if self.immigrant_age else 0.0
        return growth, shares, np.concatenate([slopes, np.stack([mothers * young, shares * immigrant], -1)], -1)
