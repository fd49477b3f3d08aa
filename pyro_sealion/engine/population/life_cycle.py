"""One year in the life of a population."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from pyro_sealion.engine.core.setup import Encoded
from pyro_sealion.engine.core.values import Values
from pyro_sealion.hmm.propagation import propagate

_YEARS_TO_SETTLE = 40


def ageing(classes: int) -> np.ndarray:
    """[next age, age] 1 where one follows the other. The last class keeps its own, and none leads to the first."""
    return np.eye(classes)[:, np.minimum(np.arange(classes) + 1, classes - 1)]


class LifeCycle(torch.nn.Module):
    """Calling it gives [year, age, from, to] transitions among the live `states`. The last age has no upper end."""

    ageing: Tensor
    births: Tensor  # [state] young for each animal
    newborn: Tensor  # [age, state] one animal of the first age, in the first state

    def __init__(self, moves: Encoded, births: Sequence[float], states: Sequence[str]) -> None:
        super().__init__()
        self.table, self.states, self.oldest = moves.at(), tuple(states), moves.index.shape[1] - 1
        self.oldest_alike = bool(moves.index[0, -2] == moves.index[0, -1])
        self.register_buffer("births", torch.tensor(births, dtype=torch.float64), persistent=False)
        self.register_buffer("ageing", torch.tensor(ageing(self.oldest + 1)), persistent=False)
        first = np.eye(1, (self.oldest + 1) * len(births)).reshape(-1, len(births))
        self.register_buffer("newborn", torch.tensor(first), persistent=False)

    def forward(self, values: Values) -> Tensor:
        return self.table(values)[..., : len(self.states), : len(self.states)]

    def advance(self, numbers: Tensor, matrices: Tensor) -> Tensor:
        """[age, state] and [age, from, to] -> next year's [age, state], with that year's young."""
        moved = propagate(numbers, [matrices])[1]
        return self.ageing @ moved + (moved * self.births).sum() * self.newborn

    def cohort(self, matrices: Tensor) -> Tensor:
        """[age, state] what becomes of one newborn under [age, from, to] transitions."""
        return torch.stack(propagate(self.newborn[0], matrices[:-1]))

    def iterated_structure(self, matrices: Tensor) -> Tensor:
        """[age, state] the numbers that the mean of [year, age, from, to] transitions settles to.

        A fit needs gradients that compile, which iterating gives and an eigenvector does not.
        """
        mean = matrices.mean(0)
        numbers = self.cohort(mean)
        for _ in range(_YEARS_TO_SETTLE):
            numbers = self.advance(numbers, mean)
        return numbers

    def spread(self, by_age: Tensor, matrices: Tensor) -> Tensor:
        """[age, state] starting numbers, from those by age with the two oldest as one, and all years' transitions.

        States take the shares of a cohort at the first year's rates. Where the two oldest ages fare differently in
        that year, their class is divided as it would settle.
        """
        alive = self.cohort(matrices[0])
        shares = alive / alive.sum(-1, keepdim=True).clamp(min=torch.finfo(alive.dtype).tiny)
        numbers = torch.nn.functional.pad(by_age, (0, 1))[:, None] * shares
        if self.oldest_alike:
            return numbers
        oldest = self.iterated_structure(matrices)[-2:]
        return torch.cat([numbers[:-2], by_age[-1] * oldest / oldest.sum()])
