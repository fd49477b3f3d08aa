"""A term of the likelihood other than the histories."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_sealion.engine.core.values import Values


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
