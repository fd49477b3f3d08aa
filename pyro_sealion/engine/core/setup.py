"""What a model's parts are handed while it is bound to a study."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np
import pandas as pd
import torch

from pyro_sealion._support.diagnostics import Diagnostic, note, warning
from pyro_sealion.engine.core.design import Memory
from pyro_sealion.engine.core.latent import LatentAxes
from pyro_sealion.engine.core.new_levels import NEW_NOISE, NewLevels
from pyro_sealion.engine.core.parameters import Drawn, Parameter
from pyro_sealion.engine.core.priors import PriorLike
from pyro_sealion.engine.core.quantities import Quantities
from pyro_sealion.engine.core.remarks import Remarks
from pyro_sealion.engine.core.states import States
from pyro_sealion.engine.core.survey import Survey
from pyro_sealion.engine.core.term import Term
from pyro_sealion.engine.core.values import Gather, Quantity, Shared, Table, Values
from pyro_sealion.engine.core.variables import Variables, other_meanings
from pyro_sealion.engine.core.year_effects import YearEffects
from pyro_sealion.study import Study

T = TypeVar("T")


class Encoded(NamedTuple):
    """Rows or cells, as indices into the first axis of what `table(values)` returns."""

    index: np.ndarray  # type: ignore[assignment]
    table: torch.nn.Module

    def at(self, rows: np.ndarray | slice = slice(None)) -> Table:
        """The table's entry for each of some rows, which may come in any shape."""
        return Gather((self.table, self.index[rows]))


class Encodable(Protocol):
    """What binding needs of a rate."""

    @property
    def name(self) -> str | None: ...
    @property
    def variables(self) -> frozenset[str]: ...
    @property
    def imputed(self) -> Mapping[str, tuple[str, ...]]: ...
    @property
    def measured(self) -> Sequence[Any]: ...
    @property
    def own_effects(self) -> tuple[str, ...]: ...
    @property
    def needs_ids(self) -> bool: ...
    @property
    def reads_density(self) -> bool: ...
    def walk(self) -> Iterator["Encodable"]: ...
    def encode(self, frame: pd.DataFrame, setup: "Setup") -> Encoded: ...


class Declared(Protocol):
    """What any block may know of the model that it is part of."""

    @property
    def state_space(self) -> States: ...
    @property
    def trained(self) -> Mapping[str, Sequence[float]]: ...
    @property
    def orders_classes(self) -> object: ...
    @property
    def priors(self) -> Mapping[str, PriorLike]: ...
    @property
    def rates(self) -> Sequence[Encodable]: ...
    @property
    def rows_of(self) -> Mapping[Any, str]: ...
    @property
    def term_names(self) -> Sequence[str]: ...
    def rate(self, name: str) -> Encodable: ...


@dataclass(frozen=True, eq=False)
class Setup:
    """The model and the study, and the parts that a binding fills in. Each part has one job, and a module of its own.

    A block mostly needs `study`, `draw` to add a parameter, and `encode` for a rate's values.
    """

    model: Declared
    study: Study
    survey: Survey  # where each rate is needed
    surveying: bool  # whether this is the first run, which only fills in the survey
    axes: LatentAxes
    memory: Memory = field(default_factory=Memory)  # the design: levels, knots and scales
    quantities: Quantities = field(default_factory=Quantities)
    remarks: Remarks = field(default_factory=Remarks)
    terms: dict[str, Term] = field(default_factory=dict)  # the likelihood's, besides the histories
    year_effects: list[YearEffects] = field(default_factory=list)
    densities: Any = None  # where the population has a density, if it is followed
    _built: dict[object, Any] = field(default_factory=dict)  # what holds for any study
    _of_study: dict[object, Any] = field(default_factory=dict)  # and for this one alone

    # How rates are read. The methods that set these give another view of the same binding.
    changes: Mapping[Any, Encodable] = field(default_factory=dict)
    has_effects: bool = False  # whether what it encodes reads the latent variables
    new_levels: NewLevels | None = None  # if set, random effects extend to levels that the study lacks

    def changing(self, changes: Mapping[Any, Encodable]) -> Self:
        """This setup with some rates replaced wherever they appear. A replacement may contain what it replaces."""
        return replace(self, changes=changes)

    def with_effects(self) -> Self:
        """This setup for animals that differ in their latent variables. Without it, rates are a typical animal's."""
        return replace(self, has_effects=True)

    def with_new_levels(self) -> Self:
        """This setup, in which a level of a random effect that has no estimate gets a new effect."""
        levels = NewLevels()
        quantities = Quantities({**self.quantities, NEW_NOISE: levels}, finished=self.quantities.finished)
        return replace(self, new_levels=levels, quantities=quantities)

    def for_study(self, study: Study) -> Self:
        """This setup, with its parameters and design, for other animals."""
        return replace(
            self,
            study=study,
            axes=self.axes.for_other_animals(),
            remarks=self.remarks.copy(),
            terms=dict(self.terms),
            _built=dict(self._built),
            _of_study={},
        )

    def encode(self, rate: Encodable, frame: pd.DataFrame) -> Encoded:
        """A rate's value in each row of a frame."""
        if rate in self.changes:
            rest = {old: new for old, new in self.changes.items() if old is not rate}
            return self.changing(rest).encode(self.changes[rate], frame)
        if not rate.name:
            return rate.encode(frame, self)
        if self.surveying:
            self.survey.note(rate, frame)
        with self.quantities.owned_by(rate.name):
            return rate.encode(frame, self)

    def variables(self, rate: Encodable) -> frozenset[str]:
        """The names that a rate reads, with any replacements."""
        replaced = (self.changes[part].variables for part in rate.walk() if part in self.changes)
        own = ["id"] if self.has_effects and any(part.imputed for part in rate.walk()) else []
        return rate.variables.union(own, *replaced)

    def resolved(self, rates: Iterable[Encodable] | None = None) -> Variables:
        """What some rates read of the marked animals and their years; by default, all the model's rates."""
        if rates is None:
            return self.per_study(Variables, lambda: self.resolved(self.model.rates))
        names = {name for rate in rates if rate not in self.model.rows_of for name in rate.variables}
        return Variables(self.study, names, self.model.state_space.factors)

    def resolved_for(self, rate: Encodable) -> Variables:
        """What one rate reads, whether that is of the marked animals or at the rows of a table."""
        rows_of = self.model.rows_of.get(rate)
        return Variables(self.study, rate.variables, rows_of=rows_of) if rows_of else self.resolved([rate])

    def warn_of_other_meanings(self, rate: Encodable) -> None:
        """Warn where a name that the user wrote in a rate may have been meant for another column."""
        for variable in self.resolved_for(rate).values():
            found = other_meanings(self.study, variable, self.model.rows_of.get(rate))
            self.cautions.extend([caution for caution in found if caution not in self.cautions])

    def covers(self, rate: Encodable) -> bool:
        """Whether anything in the study needs this named rate."""
        return self.survey.covers(rate)

    def frame(self, rate: Encodable) -> pd.DataFrame:
        """The distinct values of its variables at which a named rate is needed."""
        return self.survey.frame(rate)

    def once(self, owner: object, make: Callable[[], T]) -> T:
        """What `make` returned the first time that `owner` asked. It is kept for other studies too."""
        if owner not in self._built:
            self._built[owner] = make()
        return self._built[owner]

    def per_study(self, owner: object, make: Callable[[], T]) -> T:
        """As `once`, for what is true of this study's animals alone."""
        if owner not in self._of_study:
            self._of_study[owner] = make()
        return self._of_study[owner]

    def made(self, owner: object) -> Any:
        """What `once` has made for `owner`."""
        return self._built[owner]

    def shared(self, owner: object, table: Table) -> torch.nn.Module:
        """The first `table` that `owner` gave, so that it is computed once. With rates replaced, it is another."""
        return table if self.changes else self.once(owner, lambda: Shared(table))

    def prior(self, parameter: Parameter) -> PriorLike:
        """The user's prior for a parameter, or else its own."""
        return self.model.priors.get(parameter.name, parameter.prior)

    def draw(self, parameter: Parameter) -> Quantity:
        """Give the model a parameter. Rates may share one."""
        return self.once(parameter, lambda: self.add(Drawn(parameter, self.prior(parameter))))

    def add(self, quantity: Quantity) -> Quantity:
        """Give the model a quantity, which a fit then reports."""
        return self.quantities.add(quantity)

    def starting_values(self, *, generic: bool = False) -> Values:
        """The quantities so far, at the start."""
        return self.quantities.starting_values(generic=generic)

    def note(self, code: str, problem: str, remedy: str = "", quantities: Iterable[object] = ()) -> None:
        """Have a fit say how the study was read. The arguments are those of a `Diagnostic`."""
        self.notes.append(note(code, problem, remedy, quantities))

    def warn(self, code: str, problem: str, remedy: str = "", quantities: Iterable[object] = ()) -> None:
        """Have a fit raise a warning. The arguments are those of a `Diagnostic`."""
        self.cautions.append(warning(code, problem, remedy, quantities))

    @property
    def notes(self) -> list[Diagnostic]:
        """The notes so far."""
        return self.remarks.notes

    @property
    def cautions(self) -> list[Diagnostic]:
        """The warnings so far."""
        return self.remarks.cautions
