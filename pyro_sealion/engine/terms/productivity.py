"""The young of the females that were monitored in each year."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyro.distributions as dist
from torch import Tensor

from pyro_sealion._support.wording import abridged, listing
from pyro_sealion.engine.core.animal_years import AnimalYears
from pyro_sealion.engine.core.term import Term
from pyro_sealion.engine.core.values import Table, Values
from pyro_sealion.engine.core.variables import resolve
from pyro_sealion.engine.population.colonies import COLONY, classes_of, colony_levels, colony_numbers
from pyro_sealion.engine.population.mothers import bearing_classes
from pyro_sealion.engine.population.numbers import Numbers
from pyro_sealion.engine.population.unmarked import unmarked
from pyro_sealion.engine.process import ProcessSetup
from pyro_sealion.engine.rates.base import RateLike, rate_of
from pyro_sealion.engine.rates.formulas.factors import plain
from pyro_sealion.engine.rates.multinomial import find_level
from pyro_sealion.engine.terms.base import Data
from pyro_sealion.study import StudyError, normalise_label
from pyro_sealion.study.known_tables import PRODUCTIVITY


class Productivity(Data):
    """The study's `productivity`: the `young` are Poisson about the number of `mothers` times their `fecundity`.

    The rate can read the table's `age`, `state` and `colony`, as well as the year and its covariates. If it is one of
    the population's, rows of a class that bears no young there are left out.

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
        barren = table[~self._can_bear(table, setup, population)]
        table = table.drop(barren.index)
        if len(barren):
            self._remark_on(barren, len(table), setup)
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
        cells = AnimalYears(study, mothers, np.arange(len(table)), table["year"].to_numpy(), of_rows=True)
        cells = cells.with_traits(given)
        place, frame = cells.distinct(setup.variables(rate))
        for factor in set(frame) & set(factors := setup.model.state_space.factors):
            frame[factor] = pd.Categorical(frame[factor], factors[factor])
        with cells.naming_gaps():
            fecundity = setup.encode(rate, frame).at(place)
        expected = Table(
            lambda values, each, mothers: each * mothers, fecundity, mothers=table["mothers"].astype(float)
        )
        return _Young(table, expected, barren)

    def _can_bear(self, table: pd.DataFrame, setup: ProcessSetup, numbers: Numbers | None) -> np.ndarray:
        """[row] whether the population has any class that fits the row's age, state and colony, and bears young."""
        declared, states = setup.model.population, setup.model.life_states
        described = [column for column in ("age", "state", COLONY) if column in table]
        if declared is None or not described or not self._is_the_populations(setup):
            return np.ones(len(table), bool)
        bearing = bearing_classes(setup, numbers)  # [age, state]
        ages = table["age"].to_numpy(float, na_value=np.nan) if "age" in table else np.full(len(table), np.nan)
        known = ~np.isnan(ages)
        fits = np.tile(bearing.any(0), (len(table), 1))  # [row, state]
        fits[known] = bearing[np.minimum(ages[known], declared.oldest).astype(int)]
        # Where births are numbers, a rate of breeding reads the state of the year before, which says nothing here.
        if "state" in table and not declared.has_mothers:
            own = [state["state"] for state in states.live]
            fits &= _matching(table["state"], np.resize(np.array(own, object), fits.shape[1]))
        if COLONY in table and declared.colonies:
            classes = classes_of(declared.colonies, setup)
            fits &= _matching(table[COLONY], [classes.colonies[number] for number in classes.home])
        return np.asarray(fits.any(1))

    def _is_the_populations(self, setup: ProcessSetup) -> bool:
        """Whether its rate, or an estimated part of it, is one by which the population lives or breeds."""
        model, rate = setup.model, self.rates[0]
        outer = [*model.population.rates, *(each for step in model.life_steps for each in step.rates)]
        life = {part for each in outer for part in each.walk()}
        return rate in life or any(part.parameters and part in life for part in rate.walk())

    def _remark_on(self, barren: pd.DataFrame, others: int, setup: ProcessSetup) -> None:
        """Say that these rows are left out; or refuse, if there are no others."""
        with_young = barren[barren["young"] > 0]
        cause = f"bear no young in the model, whose females are mature at {setup.model.population.mature}"
        remedy = "Check `mature` and `births` of the population, and the rows. An age such as '2+' counts as 2."
        if not others:
            raise StudyError(f"Every row of productivity is of females that {cause} ({_classes(barren)}). {remedy}")
        if len(with_young):
            problem = (
                f"{setup.study.where(self.name, with_young.index[0])}: {int(with_young['young'].sum())} young, in "
                f"{len(with_young)} rows, have mothers that {cause} ({_classes(with_young)}). Those rows are left "
                "out, so the population's births are too few."
            )
            setup.warn("births_left_out", problem, remedy, [self.rates[0]])
        if len(with_young) < len(barren):
            without = barren.drop(with_young.index)
            problem = (
                f"{len(without)} rows of productivity are of females that {cause} ({_classes(without)}). They have "
                f"none, and do not count towards {self.rates[0]}."
            )
            setup.note("rows_left_out", problem, quantities=[self.rates[0]])

    def __str__(self) -> str:
        return f"Poisson about the mothers times {listing(self.rates)}"


def _matching(labels: pd.Series, levels: Iterable[Any]) -> np.ndarray:
    """[row, level] whether a row's label is that level. One that is blank or unknown may be any."""
    spelt = np.array([normalise_label(level) for level in levels], object)
    same = np.array([spelt == (None if pd.isna(label) else normalise_label(label)) for label in labels])
    return same | ~same.any(1, keepdims=True)


def _classes(rows: pd.DataFrame) -> str:
    """The ages, states and colonies of some rows."""
    values = {column: rows[column].dropna().unique() for column in ("age", "state", COLONY) if column in rows}
    return "; ".join(f"{column} {abridged(map(plain, each))}" for column, each in values.items() if len(each))


def _keys(table: pd.DataFrame) -> pd.DataFrame:
    return table[[name for name in ("year", COLONY, "age", "state") if name in table and table[name].notna().all()]]


class _Young(Term):
    axis_label = "Young"

    def __init__(self, table: pd.DataFrame, expected: Table, barren: pd.DataFrame) -> None:
        super().__init__(_keys(table), table["young"])
        self.expected, self.source_rows, self.barren_rows = expected, table.index, barren.index
        # Barren rows without young have probability 1, so models that differ in who breeds can still be compared.
        explained = pd.concat([table, barren[barren["young"] == 0]]).sort_index()
        self._scored = Term(_keys(explained), explained["young"]).scored

    @property
    def scored(self) -> pd.DataFrame:
        return self._scored

    @property
    def aicc_size(self) -> int:
        return len(self._scored)

    def distribution(self, values: Values) -> Any:
        return dist.Poisson(self.expected(values), validate_args=False)

    def written(self, drawn: Tensor, tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        table = tables["productivity"].copy()
        table.loc[self.source_rows, "young"] = drawn.numpy()
        table.loc[self.barren_rows, "young"] = 0
        return {"productivity": table}
