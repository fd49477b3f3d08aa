"""A model: states, what happens each year, what is observed, and any other data."""

import inspect
import json
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from copy import copy
from functools import cached_property
from html import escape
from textwrap import fill
from types import MappingProxyType
from typing import Any, Self

import numpy as np

from pyro_sealion._support.wording import suggest
from pyro_sealion.engine.conditioning import Conditioning
from pyro_sealion.engine.conventions import Convention
from pyro_sealion.engine.core.expressions import Expression
from pyro_sealion.engine.core.latent import effect_names
from pyro_sealion.engine.core.parameters import Parameter
from pyro_sealion.engine.core.priors import Prior, PriorLike
from pyro_sealion.engine.core.states import MIXTURE, Level, States
from pyro_sealion.engine.description import Description
from pyro_sealion.engine.observations.base import Observation
from pyro_sealion.engine.observations.first_capture import Start, StartAs
from pyro_sealion.engine.population.population import Population
from pyro_sealion.engine.rates.base import Rate, RateLike, outermost_names
from pyro_sealion.engine.rates.formulas.mixtures import ordering_rate
from pyro_sealion.engine.terms.base import Data
from pyro_sealion.engine.transitions.hidden_factors import AtBirth, HiddenFactor, hidden_factors
from pyro_sealion.engine.transitions.steps import BREEDER, Step
from pyro_sealion.study import Study
from pyro_sealion.study.schema import Schema


class Declaration:
    """The parts of a `Model`, and how they print. They do not change once it is made, but for its `name`."""

    name: str
    description: Description
    start: tuple[Observation, ...]
    transition: tuple[Step, ...]
    observation: tuple[Observation, ...]
    state_space: States
    hidden: tuple[HiddenFactor, ...]
    population: Population | None
    terms: tuple[Data, ...]
    prepare: Callable[..., Study] | None
    known_fate: Expression | None
    females_only: bool
    conditioning: Conditioning
    conditions_on: str  # the same in words
    sample_size: Callable[[Study], int] | None
    conventions: tuple[Convention, ...]
    trained: Mapping[str, Sequence[float]]  # networks' weights that a fit takes as they are
    made_by: str | None  # the ready-made model's name
    settings: dict[str, Any]  # and its arguments
    _priors: dict[str, PriorLike]
    _sampled_effects: bool

    def __init__(
        self,
        *,
        transition: Step | Iterable[Step] = (),
        observation: Observation | Iterable[Observation] = (),
        states: Sequence[Level] | Mapping[str, Sequence[Level]] = ("alive",),
        start: Observation | Iterable[Observation] = (),
        population: Population | None = None,
        terms: Iterable[Data] = (),
        prepare: Callable[..., Study] | None = None,
        known_fate: str | None = None,
        females_only: bool = False,
        conditions_on: str = "first capture",
        sample_size: Callable[[Study], int] | None = None,
        name: str = "model",
        conventions: Iterable[Convention] = (),
        mixture: int = 1,
        changing: Mapping[str, Iterable[float]] | None = None,
        description: Description | None = None,
    ) -> None:
        steps = (transition,) if isinstance(transition, Step) else tuple(transition)
        records = (observation,) if isinstance(observation, Observation) else tuple(observation)
        terms = (terms,) if isinstance(terms, Data) else tuple(terms)
        if not (records or terms) or (records and not steps):
            raise TypeError("A model needs a transition and an observation for marked animals, or else some terms.")
        factors = {"state": ("alive",), **states} if isinstance(states, Mapping) else {"state": states}
        conditioning = next((term.conditioning for term in terms if term.conditioning), Conditioning())
        self._set(
            name=name,
            description=description or Description(),
            start=_at_marking(
                (start,) if isinstance(start, Observation) else tuple(start), factors, records, conditioning
            ),
            transition=steps,
            observation=records,
            state_space=States(factors, any(block.recovers for block in records)),
            hidden=(),
            population=population,
            terms=terms,
            prepare=prepare,
            known_fate=None if known_fate is None else Expression(known_fate),
            females_only=females_only,
            conditioning=conditioning,
            conditions_on=conditioning.conditions_on or conditions_on,
            sample_size=sample_size,
            conventions=tuple(conventions),
            trained={},
            made_by=None,
            settings={},
            _priors={},
            _sampled_effects=False,
        )
        for block in (*self.start, *self.transition, *self.observation):
            block.entries(self.state_space)  # so that a misspelt state fails here
        vars(self).update(vars(self.with_hidden(hidden_factors(mixture, changing))))
        links = [link for rate in self.rates for link in rate.links]
        if links and (len(links) != 2 or links[0] != links[1]):
            raise ValueError(
                f"A model can correlate one pair of effects: write (1 | {links[0]} | id) in exactly two terms."
            )

    def __setattr__(self, name: str, value: object) -> None:
        if name != "name" and name in inspect.get_annotations(Declaration):
            raise AttributeError(f"A model does not change. To have another {name}, make a new one.")
        super().__setattr__(name, value)

    def _set(self, **parts: Any) -> None:
        """Set some parts of a model that is being made, and forget what was worked out from the old ones."""
        vars(self).update(parts)
        for name in ("rates", "animal_rates", "rows_of", "life_states", "definitions", "signatures"):
            vars(self).pop(name, None)

    def _with(self, **parts: Any) -> Self:
        changed = copy(self)
        changed._set(**parts)
        return changed

    def with_hidden(self, factors: Iterable[HiddenFactor]) -> Self:
        """This model with further hidden factors in its state. Any that it has already stay as they are."""
        model = self
        for factor in factors:
            if len(factor.levels) == 1 or any(each.name == factor.name for each in model.hidden):
                continue
            if not model.has_histories:
                raise ValueError(f"{factor.name} is a hidden state of marked animals, and this model follows none.")
            if factor.name in model.state_space.factors:
                raise ValueError(f"The model's states already have a factor {factor.name!r}.")
            if not any(factor.name in rate.variables for rate in model.rates):
                raise ValueError(f"No rate depends on {factor.name}. Put it in a formula, as in '~ {factor.name}'.")
            states = model.state_space
            model = model._with(
                hidden=(*model.hidden, factor),
                start=model.start + factor.start,
                transition=model.transition + factor.steps,
                observation=model.observation + factor.records,
                state_space=States(states.factors | {factor.name: factor.levels}, len(states.dead) > 1),
            )
        if model.population and model.population.immigration is not None and model._vital:
            raise ValueError(
                f"The rates of life depend on {model._vital[0].name}, whose shares among immigrants are unknown. Keep "
                "it to the observations, or leave out immigration."
            )
        return model

    def with_recipe(self, made_by: str, settings: Mapping[str, Any]) -> Self:
        """This model, remembering the ready-made model's name and the arguments that make it again."""
        return self._with(made_by=made_by, settings=dict(settings))

    def with_trained(self, weights: Mapping[str, Sequence[float]]) -> Self:
        """This model, with some networks' weights held at these values."""
        return self._with(trained=dict(weights))

    @property
    def has_histories(self) -> bool:
        """Whether it explains the histories of marked animals."""
        return bool(self.observation)

    @property
    def abundance(self) -> Data | None:
        """The kind of data that explains first captures, if there is one."""
        return next((term for term in self.terms if term.conditioning), None)

    @property
    def orders_classes(self) -> Rate | None:
        """The formula by which a mixture's classes are ordered: one of the observations', if there is one."""
        if not any(factor.name == MIXTURE for factor in self.hidden):
            return None
        observed = (part for block in self.observation for rate in block.rates for part in rate.walk())
        shares = [factor.shares for factor in self.hidden]
        return ordering_rate(rate for rate in (*observed, *self.rates) if rate not in shares)

    def prepared(self, study: Study, design: Study | None = None) -> Study:
        """The study after the model's own `prepare`, and then that of each observation.

        `design` is the fitted study, when another is read as that was. `prepare` gets it if it has such an argument.
        """
        if self.prepare:
            remembers = design is not None and "design" in inspect.signature(self.prepare).parameters
            study = self.prepare(study, **({"design": design} if remembers else {}))
        for block in self.observation:
            study = block.prepare(study)
        return study

    @cached_property
    def rates(self) -> tuple[Rate, ...]:
        """Every rate, each before its parts."""
        return _rates_of([*self.transition, *self.observation, *self.start, self.population, *self.terms])

    @cached_property
    def animal_rates(self) -> tuple[Rate, ...]:
        """Those of `rates` that are read for animals, and not only at the rows of some other table."""
        terms = [term for term in self.terms if not _reads_own_rows(term)]
        return _rates_of([*self.transition, *self.observation, *self.start, self.population, *terms])

    @property
    def history_rates(self) -> tuple[Rate, ...]:
        """Those of `rates` that explain the histories."""
        return _rates_of([*self.transition, *self.observation, *self.start])

    @cached_property
    def rows_of(self) -> dict[Rate, str]:
        """For each of the other rates, the table at whose rows it is read; or the first, if there are several."""
        tables: dict[Rate, str] = {}
        for term in self.terms:
            for rate in _rates_of([term]):
                if rate not in self.animal_rates:
                    tables.setdefault(rate, term.table_name)
        return tables

    @cached_property
    def definitions(self) -> dict[str, str]:
        """What each named rate is, in words."""
        return {rate.name: rate.definition() for rate in self.rates if rate.name}

    @cached_property
    def signatures(self) -> dict[str, Hashable]:
        """The `rate_signature` of each named rate, by which a design knows the rates that it was made for."""
        return {rate.name: rate.rate_signature() for rate in self.rates if rate.name}

    @property
    def vital_rates(self) -> list[str]:
        """The names of the rates that describe the animals' lives, and not how they are observed."""
        of_life = [*(rate for step in self.life_steps for rate in step.rates)]
        of_life += self.population.rates if self.population else ()
        return list(dict.fromkeys([*outermost_names(of_life), *self.description.headline]))

    @property
    def per_period(self) -> list[str]:
        """The names of the rates that are raised to the length of an interval."""
        declared = outermost_names(rate for step in self.transition for rate in step.per_period)
        return [*declared, *self.description.per_period]

    @property
    def term_names(self) -> list[str]:
        return [term.name for term in self.terms]

    @property
    def own_steps(self) -> list[Step]:
        """The steps that happen to the animal rather than to its marks, without those of hidden factors."""
        added = [step for factor in self.hidden for step in factor.steps]
        return [step for step in self.transition if step.mark_factor is None and step not in added]

    @property
    def _vital(self) -> list[HiddenFactor]:
        """The hidden factors on which an animal's life, or the number of its young, depends."""
        owners: list[Any] = [*self.own_steps, self.population]
        read = {name for owner in owners if owner for rate in owner.rates for name in rate.variables}
        return [factor for factor in self.hidden if factor.name in read]

    @property
    def life_steps(self) -> list[Step]:
        """The steps of an animal without marks, from its birth."""
        return [*map(AtBirth, self._vital), *self.own_steps, *(step for each in self._vital for step in each.steps)]

    @cached_property
    def life_states(self) -> States:
        """The states of an animal without marks."""
        idle = [factor.name for factor in self.hidden if factor not in self._vital]
        return self.state_space.without([*idle, *(step.mark_factor for step in self.transition if step.mark_factor)])

    @property
    def births(self) -> Mapping[Level, RateLike]:
        """The states that give birth, and their female young. Without a population, it is the state of `Breed`."""
        return {s: young for s, young in self.population.births.items() if young} if self.population else {BREEDER: 1.0}

    @property
    def parameters(self) -> dict[str, Parameter]:
        """The parameters whose priors can be replaced. A study that does not inform one leaves it out."""
        owners: list[Any] = [*self.rates, *self.terms, *([self.population] if self.population else [])]
        declared = {parameter.name: parameter for owner in owners for parameter in owner.parameters}
        return {name: declared[name] for rate in self.rates if (name := rate.name or "") in declared} | declared

    @property
    def priors(self) -> Mapping[str, PriorLike]:
        """The priors that replace the defaults."""
        return MappingProxyType(self._priors)

    @property
    def recipe(self) -> dict[str, Any] | None:
        """The name and settings that make this model again, as plain data. None if it holds the user's own code."""
        try:
            settings = json.loads(json.dumps({**self.settings, "priors": self._priors}, default=_plain))
        except TypeError:
            return None
        return None if self.made_by is None else {"name": self.made_by, "settings": settings}

    def rate(self, name: str) -> Rate:
        """The outermost rate with this name."""
        named = {rate.name: rate for rate in reversed(self.rates) if rate.name}
        if name not in named:
            raise ValueError(f"The model has no rate {name!r}. {suggest(name, named)}")
        return named[name]

    def with_priors(self, priors: Mapping[str, PriorLike] | None) -> Self:
        """This model with some priors replaced by name, each by text such as "Beta(2, 2)" or by a distribution."""
        for name in priors or {}:
            if name not in self.parameters:
                raise ValueError(
                    f"The model has no parameter {name!r} to give a prior. {suggest(name, self.parameters)}"
                )
        return self._with(_priors=self._priors | {name: Prior(prior).source for name, prior in (priors or {}).items()})

    @property
    def integrates(self) -> bool:
        """Whether each animal's own effects are integrated out. If not, any that it has are parameters."""
        rates = self.animal_rates
        has_effects = any(rate.own_effects for rate in rates)
        return has_effects and not self._sampled_effects and not any(rate.needs_ids for rate in rates)

    def for_values(self, names: Iterable[str]) -> Self:
        """This model, with each animal's own effects as parameters if and only if they are among these quantities."""
        own = {name for rate in self.rates for stem in rate.own_effects for name in effect_names(stem)}
        sampled = not own.isdisjoint(names)
        return self if sampled == self._sampled_effects else self._with(_sampled_effects=sampled)

    def _rate_lines(self) -> list[str]:
        """A line for each name. A rate that wraps another of its name, as fixed values do, includes its definition."""
        lines: dict[str, str] = {}
        for rate in reversed(self.rates):
            if rate.name:
                text, inner = rate.definition(), lines.get(rate.name)
                lines[rate.name] = text.removesuffix(rate.name) + inner if inner and text.endswith(rate.name) else text
        return [f"{name}: {lines[name]}" for name in dict.fromkeys(rate.name for rate in self.rates) if name]

    def __repr__(self) -> str:
        priors = {name: self.priors.get(name, each.prior) for name, each in self.parameters.items()}
        sections: dict[str, Iterable[object]] = {
            "States": [self.state_space] if self.transition else [],
            "At marking": self.start if self.has_histories else [],
            "Each year": self.transition,
            "Observed": self.observation,
            "Population": [self.population] if self.population else [],
            "Other data, where the study has them" if self.has_histories else "Data": [
                f"{term.name}: {term}" for term in self.terms
            ],
            "Labels, by convention": [convention.text for convention in self.conventions],
            "Rates": self._rate_lines(),
            "Priors": [
                f"{name} ~ {priors[name]}{', increasing' * p.increasing}" for name, p in self.parameters.items()
            ],
        }
        lines = [self.name]
        for title, items in sections.items():
            if body := [fill(str(item), 110, initial_indent=" " * 4, subsequent_indent=" " * 8) for item in items]:
                lines += [f"  {title}", *body]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"


def _at_marking(
    start: tuple[Observation, ...],
    factors: Mapping[str, Sequence[Level]],
    observation: tuple[Observation, ...],
    conditioning: Conditioning,
) -> tuple[Observation, ...]:
    """The blocks that give the state at marking, and that explain whatever else is recorded then."""
    started = {block.by for block in start if isinstance(block, Start)}
    blocks: list[Observation] = [
        StartAs(default=levels[0], by=by) for by, levels in factors.items() if by not in started
    ]
    blocks += start
    blocks += [block.at_marking for block in observation[:1] if block.at_marking]
    if conditioning.explains_first_capture:
        blocks += [block for block in observation[1:] if block not in start]
    return tuple(blocks)


def _rates_of(owners: Iterable[Any]) -> tuple[Rate, ...]:
    return tuple(dict.fromkeys(part for owner in owners if owner for rate in owner.rates for part in rate.walk()))


def _reads_own_rows(term: Data) -> bool:
    return isinstance(term.table, Schema) and term.reads_own_rows


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic | range):
        return np.asarray(value).tolist()
    raise TypeError(f"{value!r} is not plain data")
