"""The young of the females that were monitored in each year."""

from typing import Any

import numpy as np
import pandas as pd
import pyro.distributions as dist
from torch import Tensor

from pyro_sealion._support.wording import listing
from pyro_sealion.engine.core.animal_years import AnimalYears
from pyro_sealion.engine.core.term import Term
from pyro_sealion.engine.core.values import Table, Values
from pyro_sealion.engine.core.variables import resolve
from pyro_sealion.engine.population.colonies import COLONY, colony_levels, colony_numbers
from pyro_sealion.engine.population.numbers import Numbers
from pyro_sealion.engine.population.unmarked import unmarked
from pyro_sealion.engine.process import ProcessSetup
from pyro_sealion.engine.rates.base import RateLike, rate_of
from pyro_sealion.engine.rates.multinomial import find_level
from pyro_sealion.engine.terms.base import Data
from pyro_sealion.study import StudyError
from pyro_sealion.study.known_tables import PRODUCTIVITY


class Productivity(Data):
    """The study's `productivity`: the `young` are Poisson about the number of `mothers` times their `fecundity`.

    The rate can read the table's `age`, `state` and `colony`, as well as the year and its covariates.

    >>> from pyro_sealion.blocks import Formula
    >>> print(Productivity(Formula("fecundity", "~ (1 | year)", kind="positive")))
    Poisson about the mothers times fecundity
    """

    table = PRODUCTIVITY
    reads_own_rows = False  # its rate is the population's too
    check_always_drawn = False
    misfit_advice = "The young per mother vary more than the model allows. Add (1 | year) to fecundity."

    def __init__(self, fecundity: RateLike) -> None:
        self.rates = (rate_of(fecundity),)

    def bind(self, setup: ProcessSetup, population: Numbers | None) -> Term:
        study, rate, declared = setup.study, self.rates[0], setup.model.population
        table, colonies = study.productivity.dropna(subset=["mothers", "young"]), declared and declared.colonies
        if len(wrong := table.index[(table["mothers"] == 0) & (table["young"] > 0)]):
            raise StudyError([f"{study.where(self.name, row)}: there are young but no mothers." for row in wrong])
        if not len(table := table[table["mothers"] > 0]):
            raise StudyError("productivity has no row with both mothers and young. Fill it in, or leave it out.")
        columns = {"age": "age", "cohort": "age", "state": "state"}
        if colonies:
            columns[resolve(study, colonies).column] = COLONY
        given = unmarked(setup, declared.typical) if declared else {}
        for variable in sorted(setup.resolved([rate]).columns & set(columns)):
            column = columns[variable]
            if column not in table or table[column].isna().any():
                raise StudyError(f"{rate} depends on {variable}, so every row of productivity needs its `{column}`.")
            if column == COLONY:
                levels = colony_levels(variable, setup)
                given[variable] = np.array(levels, object)[colony_numbers(self.name, table[column], levels, study)]
            elif column == "state":
                levels = list(setup.model.state_space.levels(column))
                given[variable] = np.array([find_level("A mother's state", s, levels) for s in table[column]], object)
        born = table["year"] - table.get("age", pd.Series(0, table.index)).fillna(0)
        mothers = pd.DataFrame({"cohort": born, "marked": born}).reset_index(drop=True)
        cells = AnimalYears(study, mothers, np.arange(len(table)), table["year"].to_numpy()).with_traits(given)
        place, frame = cells.distinct(setup.variables(rate))
        for factor in set(frame) & set(factors := setup.model.state_space.factors):
            frame[factor] = pd.Categorical(frame[factor], factors[factor])
        with cells.naming_gaps():
            fecundity = setup.encode(rate, frame).at(place)
        expected = Table(
            lambda values, each, mothers: each * mothers, fecundity, mothers=table["mothers"].astype(float)
        )
        return _Young(table, expected)

    def __str__(self) -> str:
        return f"Poisson about the mothers times {listing(self.rates)}"


class _Young(Term):
    axis_label = "Young"

    def __init__(self, table: pd.DataFrame, expected: Table) -> None:
        keys = [name for name in ("year", COLONY, "age", "state") if name in table and table[name].notna().all()]
        super().__init__(table[keys], table["young"])
        self.expected, self.source_rows = expected, table.index

    def distribution(self, values: Values) -> Any:
        return dist.Poisson(self.expected(values), validate_args=False)

    def written(self, drawn: Tensor, tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        table = tables["productivity"].copy()
        table.loc[self.source_rows, "young"] = drawn.numpy()
        return {"productivity": table}
