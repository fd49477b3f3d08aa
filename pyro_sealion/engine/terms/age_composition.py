"""The ages of a sample of the animals that bred in a year."""

from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from pyro_sealion._support.wording import listing
from pyro_sealion.engine.core.distributions import Multinomials
from pyro_sealion.engine.core.term import Term
from pyro_sealion.engine.core.values import Table, Values
from pyro_sealion.engine.population.numbers import Numbers
from pyro_sealion.engine.process import ProcessSetup
from pyro_sealion.engine.terms.base import Data
from pyro_sealion.study import Study, StudyError
from pyro_sealion.study.known_tables import AGE_COMPOSITION

_ROUNDING = 0.05  # how far from 1 a year's printed proportions may sum


class AgeComposition(Data):
    """The study's `age_composition`: the ages of breeders, multinomial with each year's effective `sample_size`.

    Ages under `youngest`, the first at which the model lets an animal breed, are pooled with it. A year's last age
    stands for all older ones too, and an age without a row had no breeders.

    >>> print(AgeComposition(youngest=4))
    multinomial over the ages of breeders, from 4
    """

    table = AGE_COMPOSITION
    misfit_advice = (
        "The ages of breeders disagree with the survival and breeding rates. Check the ageing, and try survival that "
        "varies by cohort."
    )
    counts_animals = False

    def __init__(self, youngest: int = 4) -> None:
        if youngest < 1:
            raise ValueError(f"youngest must be at least 1, not {youngest}.")
        self.youngest = youngest

    def population_years(self, study: Study) -> list[int]:
        # From the first marking, so that the cohorts' survival shapes the ages.
        return [study.years[0], *study.age_composition["year"]]

    def bind(self, setup: ProcessSetup, population: Numbers | None) -> Term:
        assert population is not None
        table, youngest, oldest = setup.study.age_composition, self.youngest, population.life_cycle.oldest
        if not setup.model.population.has_mothers or setup.model.population.colonies:
            raise ValueError("Ages of breeders need one colony, and a state of breeders whose births are a number.")
        if oldest <= youngest:
            raise ValueError(f"Ages of breeders need the population's `oldest` to be above {youngest}, not {oldest}.")
        years = table.groupby("year").agg(
            total=("proportion", "sum"),
            sizes=("sample_size", "nunique"),
            size=("sample_size", "first"),
            last=("age", "max"),
        )
        _check(years)
        present = table["age"][table["proportion"] > 0]
        if len(young := sorted(set(present[present < youngest]))):
            problem = f"Breeders aged {listing(young)} are pooled with age {youngest}, the model's youngest."
            setup.note("ages_pooled", problem, quantities=[self.table_name])
        if (present > oldest).any():
            problem = f"Breeders older than {oldest} are pooled with that age."
            setup.note("ages_pooled", problem, "Raise `oldest` to part them.", [self.table_name])
        if len(rescaled := years.index[(years["total"] - 1).abs() > 0.001]):
            problem = f"The proportions of breeders by age in {listing(rescaled)} are rescaled to sum to 1."
            setup.note("proportions_rescaled", problem, quantities=[self.table_name])

        last, row = years["last"].clip(youngest, oldest).to_numpy(), years.index.get_indexer(table["year"])
        ages = np.arange(youngest, last.max() + 1)
        counts = np.zeros((len(years), len(ages)))
        np.add.at(counts, (row, table["age"].clip(youngest, oldest) - youngest), table["proportion"])
        pooling = np.arange(oldest + 1).clip(youngest, last[:, None])[:, None] == ages[:, None]  # [year, class, age]

        def shares(values: Values, rows: Tensor, breeds: Tensor, pooling: Tensor) -> Tensor:
            breeders = values.once(population).index_select(0, rows) @ breeds
            return (pooling * breeders[:, None]).sum(-1) / breeders.sum(-1, keepdim=True)

        expected = Table(
            shares,
            rows=years.index - population.years[0],
            breeds=(population.life_cycle.births.numpy() > 0).astype(float),
            pooling=pooling.astype(float),
        )
        sizes = years["size"].to_numpy()
        rows = pd.DataFrame({"year": years.index, "sample_size": sizes, "oldest": last})
        return _Ages(rows, ages, counts * (sizes / counts.sum(1))[:, None], expected)

    def __str__(self) -> str:
        return f"multinomial over the ages of breeders, from {self.youngest}"


def _check(years: pd.DataFrame) -> None:
    problems = [
        f"age_composition: the proportions of {year} sum to {total:.3g}, not 1. Add the missing ages, or correct them."
        for year, total in years["total"].items()
        if abs(total - 1) > _ROUNDING
    ]
    problems += [
        f"age_composition: {year} has several values of sample_size. Give the whole year's in each of its rows."
        for year in years.index[years["sizes"] > 1]
    ]
    if problems:
        raise StudyError(problems)


class _Ages(Term):
    """`observed` is [year, age] effective counts, for the `ages`."""

    axis_label = "Breeders"

    def __init__(self, rows: pd.DataFrame, ages: np.ndarray, counts: np.ndarray, shares: Table) -> None:
        super().__init__(rows, counts)
        self.ages, self.shares = ages, shares

    def distribution(self, values: Values) -> Any:
        return Multinomials(self.observed.sum(-1).clamp(min=1), self.shares(values))

    def cells(self) -> tuple[pd.DataFrame, tuple[str, ...]]:
        return self.rows[["year"]].merge(pd.DataFrame({"age": self.ages}), "cross"), ("year", "age")

    def written(self, drawn: Tensor, tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        table = self.rows.merge(pd.DataFrame({"age": self.ages}), "cross")
        table["proportion"] = (drawn / drawn.sum(-1, keepdim=True)).flatten().numpy()
        return {"age_composition": table[table["age"] <= table["oldest"]].drop(columns="oldest")}
