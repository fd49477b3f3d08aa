"""Data beside the histories, as a model declares them."""

from pyro_sealion.engine.core.parameters import Parameter
from pyro_sealion.engine.core.term import Term
from pyro_sealion.engine.population.numbers import Numbers
from pyro_sealion.engine.process import ProcessSetup
from pyro_sealion.engine.rates.base import Rate
from pyro_sealion.study import Study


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

    def bind(self, setup: ProcessSetup, population: Numbers | None) -> Term:
        raise NotImplementedError
