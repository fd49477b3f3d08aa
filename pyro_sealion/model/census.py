"""Counts of the young born each year."""

from typing import Any

import pandas as pd
import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_sealion.model.population import Numbers
from pyro_sealion.model.setup import Setup
from pyro_sealion.model.terms import Data, Term
from pyro_sealion.model.values import Values
from pyro_sealion.study import Study


class Census(Data):
    """The study's `census`: each count is normal about the expected pups, with that as its variance too.

    >>> print(Census())
    normal about the expected pups, with a variance equal to the mean
    """

    name = "census"

    def applies(self, study: Study) -> bool:
        return bool(self.population_years(study))

    def population_years(self, study: Study) -> list[int]:
        return [] if study.census is None else study.census.dropna(subset="count")["year"].tolist()

    def bind(self, setup: Setup, population: Numbers | None) -> Term:
        assert population is not None
        return _Counts(setup.study.census.dropna(subset="count"), population)

    def __str__(self) -> str:
        return "normal about the expected pups, with a variance equal to the mean"


class _Counts(Term):
    positions: Tensor

    def __init__(self, census: pd.DataFrame, population: Numbers) -> None:
        super().__init__(census[["year"]], census["count"])
        self.register_buffer("positions", torch.tensor(population.positions(census["year"])), persistent=False)

    def distribution(self, values: Values) -> Any:
        expected = values["pups"].index_select(0, self.positions)
        return dist.Normal(expected, expected.sqrt(), validate_args=False)

    def written(self, drawn: Tensor, tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        counts = dict(zip(self.rows["year"], drawn.clamp(min=0).tolist(), strict=True))
        return {"census": tables["census"].assign(count=tables["census"]["year"].map(counts))}
