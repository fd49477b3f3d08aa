"""Data beside the histories: what a model declares, and the term of the likelihood that it becomes."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_sealion.model.parameters import Parameter
from pyro_sealion.model.rates import Rate
from pyro_sealion.model.setup import Setup
from pyro_sealion.model.values import Values
from pyro_sealion.study import Study

if TYPE_CHECKING:
    from pyro_sealion.model.population import Numbers


class Term(torch.nn.Module):
    """Observed numbers and their distribution. `rows` labels the first axis of `observed`."""

    observed: Tensor

    def __init__(self, rows: pd.DataFrame, observed: Any) -> None:
        super().__init__()
        self.rows = rows.reset_index(drop=True)
        self.register_buffer("observed", torch.tensor(np.asarray(observed, float)), persistent=False)

    def distribution(self, values: Values) -> Any:
        """Anything with `log_prob`, `sample` and `mean`."""
        raise NotImplementedError

    def forward(self, values: Values) -> Tensor:
        """The log-likelihood, constants included."""
        return self.distribution(values).log_prob(self.observed).sum()

    def factor(self, values: Values) -> Tensor:
        """What the Pyro model adds. It differs where latent variables are drawn given these data."""
        return self(values)

    def replicate(self, values: Values) -> Tensor:
        """A draw in the shape of `observed`."""
        return self.distribution(values).sample()

    def written(self, drawn: Tensor, tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        """The study's tables that change when `drawn` replaces what was observed."""
        raise NotImplementedError


class Data:
    """A kind of data that a model uses where the study has it."""

    name: str
    rates: tuple[Rate, ...] = ()
    parameters: tuple[Parameter, ...] = ()
    counts_animals = True  # if it reads the population: whether it informs the size, and not only the structure

    def applies(self, study: Study) -> bool:
        return self.name in study.tables

    def population_years(self, study: Study) -> list[int]:
        """The years in which it needs the numbers in the population."""
        return []

    def bind(self, setup: Setup, population: "Numbers | None") -> Term:
        raise NotImplementedError
