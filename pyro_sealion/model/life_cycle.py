"""One year in the life of a population."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from pyro_sealion.model.values import Values

_YEARS_TO_SETTLE = 40


class LifeCycle(torch.nn.Module):
    """Calling it gives [year, age, from, to] transitions among the live `states`. The last age has no upper end."""

    index: Tensor
    births: Tensor  # [state] young for each animal
    newborn: Tensor  # [state] one animal in the first state

    def __init__(
        self, table: torch.nn.Module, index: np.ndarray, births: Sequence[float], states: Sequence[str]
    ) -> None:
        super().__init__()
        self.table, self.states, self.oldest = table, tuple(states), index.shape[1] - 1
        self.register_buffer("index", torch.tensor(index), persistent=False)
        self.register_buffer("births", torch.tensor(births, dtype=torch.float64), persistent=False)
        self.register_buffer("newborn", torch.eye(len(births), dtype=torch.float64)[0], persistent=False)

    def forward(self, values: Values) -> Tensor:
        live = len(self.states)
        return self.table(values)[:, :live, :live].index_select(0, self.index.flatten()).unflatten(0, self.index.shape)

    def advance(self, numbers: Tensor, matrices: Tensor) -> Tensor:
        """[..., age, state] and [..., age, from, to] -> next year's [..., age, state], with that year's young."""
        moved = (numbers.unsqueeze(-1) * matrices).sum(-2)
        young = (moved * self.births).sum((-2, -1), keepdim=True) * self.newborn
        return torch.cat([young, moved[..., :-2, :], moved[..., -2:, :].sum(-2, keepdim=True)], -2)

    def cohort(self, matrices: Tensor) -> Tensor:
        """[age, state] what becomes of one newborn under [age, from, to] transitions."""
        alive = [self.newborn]
        for matrix in matrices[:-1]:
            alive.append(alive[-1] @ matrix)
        return torch.stack(alive)

    def state_shares(self, matrices: Tensor) -> Tensor:
        """[age, state] how the survivors of such a cohort divide among the states."""
        alive = self.cohort(matrices)
        return alive / alive.sum(-1, keepdim=True).clamp(min=torch.finfo(alive.dtype).tiny)

    def settled(self, matrices: Tensor) -> Tensor:
        """[age] the numbers that the mean of [year, age, from, to] transitions settles to, the two oldest as one."""
        mean = matrices.mean(0)
        numbers = self.cohort(mean)
        for _ in range(_YEARS_TO_SETTLE):
            numbers = self.advance(numbers, mean)
        by_age = numbers.sum(-1)
        return torch.cat([by_age[:-2], by_age[-2:].sum(0, keepdim=True)])

    def spread(self, by_age: Tensor, matrices: Tensor) -> Tensor:
        """[age, state] starting numbers, from those by age with the two oldest as one."""
        return torch.nn.functional.pad(by_age, (0, 1))[:, None] * self.state_shares(matrices)
