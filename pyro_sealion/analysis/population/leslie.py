"""The algebra of a population matrix, for many draws at once."""

from typing import NamedTuple

import numpy as np

from pyro_sealion.engine.population.life_cycle import ageing
from pyro_sealion.inference.delta_method import Array


class Leslie(NamedTuple):
    """Turns [..., age, from, to] transitions into one matrix over the ages and states that are `reached`."""

    births: Array  # [state]
    reached: np.ndarray  # [age, state]

    def matrix(self, moves: Array) -> Array:
        """[..., from, to], whose first class is the newborn."""
        age, state = np.nonzero(self.reached)
        follows = ageing(len(self.reached))[age, age[:, None]]
        matrix = moves[..., age[:, None], state[:, None], state] * follows
        matrix[..., 0] = moves[..., age, state, :] @ self.births
        return matrix

    def growth(self, moves: Array) -> Array:
        """[...] the dominant eigenvalue."""
        return np.linalg.eigvals(self.matrix(moves)).real.max(-1)

    def eigenanalysis(self, moves: Array) -> tuple[Array, Array, Array]:
        """[draw] growth, [draw, age, state] stable shares, and [draw, age, from, to] the derivatives of growth."""
        matrix, growth = self.matrix(moves), self.growth(moves)
        # Just above the dominant eigenvalue this inverse is positive, and all but the product of the two eigenvectors.
        shift = (growth * (1 + 1e-10) + 1e-12)[:, None, None] * np.eye(matrix.shape[-1])
        inverse = np.linalg.inv(shift - matrix)
        inverse = inverse @ inverse
        shares, worth = np.zeros((2, len(moves), *self.reached.shape))
        shares[:, self.reached], worth[:, self.reached] = inverse.sum(1), inverse.sum(2)
        shares /= shares.sum((1, 2), keepdims=True)
        worth /= (shares * worth).sum((1, 2), keepdims=True)
        arriving = ageing(len(self.reached)).T @ worth + worth[:, :1, :1] * self.births
        return growth, shares, shares[..., None] * arriving[:, :, None, :]
