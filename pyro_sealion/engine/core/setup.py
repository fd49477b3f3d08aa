"""What a model's parts share while it is bound to a study.

Binding runs twice. The first run is a survey that only notes where each named rate is needed. The second can then
give a rate the levels, knots and parameters of everything that it must cover, and leave out rates that nothing needs.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np
import pandas as pd
import pyro
import torch

from pyro_sealion.engine.core.contexts import NoValue, distinct, thin
from pyro_sealion.engine.core.latent import axes_in
from pyro_sealion.engine.core.new_levels import NEW_NOISE, NewLevels
from pyro_sealion.engine.core.parameters import Drawn, Parameter
from pyro_sealion.engine.core.priors import PriorLike
from pyro_sealion.engine.core.states import States
from pyro_sealion.engine.core.term import Term
from pyro_sealion.engine.core.values import Gather, Quantity, Shared, Table, Values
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
    def own_effects(self) -> tuple[str, ...]: ...
    @property
    def needs_ids(self) -> bool: ...
    def walk(self) -> Iterator["Encodable"]: ...
    def encode(self, frame: pd.DataFrame, setup: "Setup") -> Encoded: ...


class Declared(Protocol):
    """What any block may know of the model that it is part of."""

    state_space: States
    trained: Mapping[str, Sequence[float]]

    @property
    def integrates(self) -> bool: ...
    @property
    def orders_classes(self) -> object: ...
    @property
    def priors(self) -> Mapping[str, PriorLike]: ...
    @property
    def rates(self) -> Sequence[Encodable]: ...
    @property
    def term_names(self) -> Sequence[str]: ...
    def rate(self, name: str) -> Encodable: ...


class Setup:
    def __init__(self, model: Declared, study: Study, survey: "Setup | None" = None) -> None:
        self.model, self.study = model, study
        self.surveying, self.finished = survey is None, False
        self.quantities: dict[str, Quantity] = {}
        self.terms: dict[str, Term] = {}
        self.notes: list[str] = []
        self.cautions: list[str] = []  # which a fit raises as warnings
        self.watched: list[tuple[str, torch.nn.Module]] = []  # a warning, and the table that earns it by being negative
        self.integrates: bool = (survey or model).integrates  # whether (1 | id) is latent
        self.has_effects = False  # whether what it encodes reads the latent variables
        self.axes: dict[str, bool] = {}  # the latent variables, and whether each is an effect or a missing covariate
        self.effects: dict[str, torch.nn.Module] = {}  # [animal] what a fit reports of the latent variables
        self.new_levels: NewLevels | None = None  # if set, random effects extend to levels that the study lacks
        self.year_effects: list[YearEffects] = []
        self.densities: Any = None  # where the population has a density, if it is followed
        self._frames: dict[Encodable, list[pd.DataFrame]] = {} if survey is None else survey._frames
        self._made: dict[object, Any] = {}
        self._changes: Mapping[Any, Encodable] = {}

    def encode(self, rate: Encodable, frame: pd.DataFrame) -> Encoded:
        """A rate's value in each row of a frame."""
        if rate in self._changes:
            rest = {old: new for old, new in self._changes.items() if old is not rate}
            return self.changing(rest).encode(self._changes[rate], frame)
        if self.surveying and rate.name:
            self._frames.setdefault(rate, []).append(thin(distinct(frame, rate.variables)[1]))
        return rate.encode(frame, self)

    def changing(self, changes: Mapping[Any, Encodable]) -> Self:
        """This setup with some rates replaced wherever they appear. A replacement may contain what it replaces."""
        changed = copy(self)
        changed._changes = changes
        return changed

    def with_effects(self) -> Self:
        """This setup for animals that differ in their latent variables. Without it, rates are a typical animal's."""
        changed = copy(self)
        changed.has_effects = True
        return changed

    def axis(self, name: str, *, effect: bool = False) -> int:
        """The place of a latent variable, which is added if it is new."""
        self.axes.setdefault(name, effect)
        return list(self.axes).index(name)

    def for_study(self, study: Study) -> Self:
        """This setup, with its parameters and levels, for other animals."""
        changed = copy(self)
        changed.study, changed.axes = study, dict(self.axes)
        changed.notes, changed.cautions = list(self.notes), list(self.cautions)
        # What is kept under a word or a class, and not under a part of the model, is of the animals.
        changed._made = {owner: made for owner, made in self._made.items() if not isinstance(owner, str | type)}
        return changed

    def with_new_levels(self) -> Self:
        """This setup, in which a level of a random effect that has no estimate gets a new effect."""
        changed = copy(self)
        changed.new_levels = NewLevels()
        changed.quantities = self.quantities | {NEW_NOISE: changed.new_levels}
        return changed

    def changes(self, rate: Encodable) -> bool:
        """Whether any part of a rate is replaced."""
        return any(part in self._changes for part in rate.walk() if part is not rate)

    def variables(self, rate: Encodable) -> frozenset[str]:
        """The variables that a rate reads, with any replacements."""
        replaced = (self._changes[part].variables for part in rate.walk() if part in self._changes)
        own = ["id"] if self.has_effects and any(part.imputed for part in rate.walk()) else []
        return rate.variables.union(own, *replaced)

    def covers(self, rate: Encodable) -> bool:
        """Whether anything in the study needs this named rate."""
        return rate in self._frames

    def frame(self, rate: Encodable) -> pd.DataFrame:
        """The distinct values of its variables at which a named rate is needed; thinned if there are very many."""
        if not self.covers(rate):
            raise NoValue(f"Nothing in this study informs {rate.name!r}, so the model leaves it out.")
        return thin(distinct(pd.concat(self._frames[rate]), rate.variables)[1], 200_000)

    def once(self, owner: object, make: Callable[[], T]) -> T:
        """What `make` returned the first time that `owner` asked."""
        if owner not in self._made:
            self._made[owner] = make()
        return self._made[owner]

    def shared(self, owner: object, table: Table) -> torch.nn.Module:
        """The first `table` that `owner` gave, so that it is computed once. With rates replaced, it is another."""
        return table if self._changes else self.once(owner, lambda: Shared(table))

    def made(self, owner: object) -> Any:
        """What `once` has made for `owner`."""
        return self._made[owner]

    def prior(self, parameter: Parameter) -> PriorLike:
        return self.model.priors.get(parameter.name, parameter.prior)

    def draw(self, parameter: Parameter) -> Quantity:
        """Give the model a parameter. Rates may share one."""
        return self.once(parameter, lambda: self.add(Drawn(parameter, self.prior(parameter))))

    def add(self, quantity: Quantity) -> Quantity:
        """Give the model a quantity. Those that are sampled are drawn in the order that they are added."""
        if self.finished:
            raise NoValue(f"Nothing in this study informs {quantity.name!r}, so the model leaves it out.")
        if quantity.name in self.quantities:
            raise ValueError(f"Two of the model's rates or parameters are named {quantity.name!r}. Rename one.")
        if axes_in(quantity):
            raise ValueError(f"{quantity.name!r} is the same for all animals, so it cannot use (1 | id) or imputed().")
        if any(other.dim == quantity.dim and other.labels != quantity.labels for other in self.quantities.values()):
            quantity.dim = f"{quantity.name}_{quantity.dim}"
        self.quantities[quantity.name] = quantity
        return quantity

    @torch.no_grad()
    def out_of_range(self, draws: Sequence[Values]) -> list[str]:
        """The warnings that half of the draws earn, for a typical animal or one 2 SDs from it."""
        steps = 2 * torch.eye(len(self.axes), dtype=torch.float64)
        latents = torch.cat([steps.new_zeros(1, len(steps)), steps, -steps]).split(1)
        earned = (
            warning
            for warning, table in self.watched
            for latent in latents
            if torch.stack([table(values.at(latent)) for values in draws]).median(0).values.min() < 0
        )
        return list(dict.fromkeys(earned))

    def start(self) -> dict[str, torch.Tensor]:
        """Starting values of the Pyro sites so far."""
        return self._started()[0]

    def starting_values(self, *, generic: bool = False) -> Values:
        """The quantities so far, at the start."""
        return Values(self.quantities, self._started()[1].known, generic=generic)

    def _started(self) -> tuple[dict[str, torch.Tensor], Values]:
        sites: dict[str, torch.Tensor] = {}
        values = Values(self.quantities, {})
        with pyro.poutine.block(), pyro.poutine.condition(data=sites):
            for quantity in self.quantities.values():
                if quantity.sampled:
                    sites.update(quantity.start(values))
                    values.known[quantity.name] = quantity(values)
        return sites, values
