"""Data beside the histories, as a model declares them."""

from dataclasses import fields
from typing import Any

from pyro_sealion._support.wording import listing
from pyro_sealion.engine.conditioning import Conditioning
from pyro_sealion.engine.core.parameters import Parameter
from pyro_sealion.engine.core.term import Term
from pyro_sealion.engine.population.numbers import Numbers
from pyro_sealion.engine.process import ProcessSetup
from pyro_sealion.engine.rates.base import Rate
from pyro_sealion.study import Study, StudyError
from pyro_sealion.study.known_tables import declare_table
from pyro_sealion.study.options import Options
from pyro_sealion.study.schema import Schema
from pyro_sealion.study.study import schemas


class Data:
    """A kind of data that a model uses where the study has it. A subclass declares its `table`, and writes `bind`.

    Attributes:
        table: the `Schema` of its table. Once the class exists, studies can be read with that table.
        name: that of its term in the likelihood; by default the table's.
        unit: the column whose values are independent of one another, such as "site". AICc counts them, and
            leave-one-out and cross-validation hold them out. Without one, each row is a unit.
        rates, parameters: those that it reads.
        check_title, misfit_advice: for the report: what its predictive check compares, and what to try if it fails.
    """

    name: str
    table: Schema | None = None
    unit: str | None = None
    rates: tuple[Rate, ...] = ()
    parameters: tuple[Parameter, ...] = ()
    reads_own_rows = True  # whether its rates read the columns of its table, and not those of marked animals
    counts_animals = True  # if it reads the population: whether it informs the size, and not only the structure
    conditioning: Conditioning | None = None  # what the histories are conditional on, if it explains first captures
    check_title = ""
    misfit_advice = ""
    check_always_drawn = True  # whether the report draws its check even if that passes
    methods = ""  # a sentence for the report's methods paragraph

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if isinstance(table := vars(cls).get("table"), Schema):
            if table.name in (setting.name for setting in fields(Options)):
                raise ValueError(f"The name {table.name!r} already has a meaning as a setting. Choose another.")
            declare_table(table)
            if "name" not in vars(cls):
                cls.name = table.name

    @property
    def table_name(self) -> str:
        """The table of a study that it reads."""
        return self.table.name if isinstance(self.table, Schema) else self.name

    def applies(self, study: Study) -> bool:
        """Whether the study has these data."""
        return self.table_name in study.tables

    def population_years(self, study: Study) -> list[int]:
        """The years in which it needs the numbers in the population."""
        return []

    def bind(self, setup: ProcessSetup, population: Numbers | None) -> Term:
        """Its term of the likelihood in `setup.study`. `population` has the numbers of any `population_years`."""
        raise NotImplementedError

    def check_binding(self, term: Term, study: Study) -> None:
        """Refuse a binding that would ignore what this kind of data declares."""
        if self.unit and term.independent_units is None:
            raise TypeError(f"{type(self).__name__} declares a unit, so `bind` must return a term from TableRows.")
        declared, read_as = self.table, schemas(study).get(self.table_name)
        if not isinstance(declared, Schema) or read_as is None:
            return
        if (read_as.key, read_as.columns) != (declared.key, declared.columns):
            raise StudyError(
                f"The study's table {self.table_name} was read with other columns or another key than "
                f"{type(self).__name__} declares. Read the study again."
            )

    def __str__(self) -> str:
        return f"{type(self).__name__}({listing(self.rates)})"
