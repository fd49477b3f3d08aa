"""A term of the likelihood other than the histories."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_sealion.engine.core.values import Values
from pyro_sealion.study import Study


class Term(torch.nn.Module):
    """Observed numbers and their distribution. `rows` labels the first axis of `observed`."""

    observed: Tensor
    replicated = True  # whether simulations and checks draw it
    axis_label = ""  # what its numbers are, for a plot
    adds_up = False  # whether a check may show sums of its rows
    independent_units: pd.Index | None = None  # such as sites, if they can be scored apart
    abundance_rows: Any = None  # the `AbundanceRows`, if it estimates abundance
    catches_animals = False  # whether a simulation draws first captures from it

    def __init__(self, rows: pd.DataFrame, observed: Any) -> None:
        super().__init__()
        self.rows = rows.reset_index(drop=True)
        self.register_buffer("observed", torch.tensor(np.asarray(observed, float)), persistent=False)

    @property
    def scored(self) -> pd.DataFrame:
        """What it explains. Likelihoods can be compared only where this is the same."""
        return self.rows.join(pd.DataFrame(self.observed.cpu().numpy().reshape(len(self.rows), -1)))

    def distribution(self, values: Values) -> Any:
        """Anything with `log_prob`, `sample` and `mean`."""
        raise NotImplementedError

    def forward(self, values: Values) -> Tensor:
        """The log-likelihood, constants included."""
        return self.distribution(values).log_prob(self.observed).sum()

    def each(self, values: Values) -> Tensor:
        """[unit] the log-likelihood of each of its `independent_units`."""
        raise NotImplementedError

    def freely_fitted(self, values: Values) -> Tensor | None:
        """[count] the counts expected, if each has a free size of its own, so that the term fits any rates alike."""
        return None

    def by_unit(self, column: str, study: Study) -> pd.Series:
        """A column's value for each of its `independent_units`."""
        raise NotImplementedError

    def tables_of(self, units: np.ndarray, study: Study) -> dict[str, pd.DataFrame]:
        """The study's tables that change when only the units under this mask are kept."""
        raise NotImplementedError

    @property
    def aicc_size(self) -> int:
        """What it adds to the sample size of AICc."""
        return len(self.rows if self.independent_units is None else self.independent_units)

    def cells(self) -> tuple[pd.DataFrame, tuple[str, ...]]:
        """For a check: a label for each number observed, and the columns that make a plot's panels and its x axis."""
        if self.observed.dim() == 1:
            return self.rows, tuple(sorted(self.rows, key=lambda column: column == "year"))
        return self.crossed("class", range(self.observed.shape[1]))

    def crossed(self, name: str, labels: Sequence[Any]) -> tuple[pd.DataFrame, tuple[str, ...]]:
        """`cells` where each row has a number for each of some classes, which get a panel each."""
        classes = pd.DataFrame({name: pd.Categorical(labels, labels)})
        return self.rows.merge(classes, "cross"), (name, str(self.rows.columns[0]))

    def as_recorded(self, numbers: np.ndarray) -> np.ndarray:
        """Numbers like `observed`, in the study's own units. They differ where the model standardises them."""
        return numbers

    def factor(self, values: Values) -> Tensor:
        """What the Pyro model adds. It differs where latent variables are drawn given these data."""
        return self(values)

    def replicate(self, values: Values) -> Tensor:
        """A draw in the shape of `observed`."""
        return self.distribution(values).sample()

    def written(self, drawn: Tensor, tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        """The study's tables that change when `drawn` replaces what was observed."""
        raise NotImplementedError

    def by_year(self, table: pd.DataFrame, column: str, drawn: Tensor) -> pd.DataFrame:
        """A table by year, with one number for each of this term's rows in place of a column."""
        return table.assign(**{column: table["year"].map(pd.Series(drawn.numpy(), self.rows["year"]))})


class Readings(Term):
    """A yearly covariate that measures the quantity `latent`, which has a value for each of some years.

    The sampler draws that quantity given the readings, from the standard normal `noise`. That is exact, so `factor` is
    the readings' marginal likelihood.
    """

    latent: str
    noise: str
    at: Tensor  # [reading] its place among the years

    def __init__(self, readings: pd.Series, years: range) -> None:
        super().__init__(readings.index.to_frame(), readings)
        self.column = str(readings.name)
        self.register_buffer("at", torch.tensor(readings.index.to_numpy() - years[0]), persistent=False)

    def marginal(self, values: Values) -> Any:
        """The distribution of the readings, with `latent` integrated out."""
        raise NotImplementedError

    def given_reading(self, values: Values, reading: float) -> Tensor:
        """[year] `latent`, were that year to have this reading in place of its own."""
        raise NotImplementedError

    def factor(self, values: Values) -> Tensor:
        return self.marginal(values).log_prob(self.observed).sum()

    def written(self, drawn: Tensor, tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        return {"covariates": self.by_year(tables["covariates"], self.column, drawn)}
