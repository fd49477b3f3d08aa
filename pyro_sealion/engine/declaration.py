"""A model: states, what happens each year, what is observed, and any other data."""

import inspect
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from functools import cached_property
from html import escape
from textwrap import fill
from types import MappingProxyType
from typing import Any, Self

import numpy as np

from pyro_sealion._support.wording import suggest
from pyro_sealion.engine.conventions import Convention
from pyro_sealion.engine.core.expressions import Expression
from pyro_sealion.engine.core.parameters import Parameter
from pyro_sealion.engine.core.priors import Prior, PriorLike
from pyro_sealion.engine.core.states import MIXTURE, Level, States
from pyro_sealion.engine.observations.base import Observation
from pyro_sealion.engine.observations.first_capture import Start, StartAs
from pyro_sealion.engine.population.population import Population
from pyro_sealion.engine.rates.base import Rate, RateLike
from pyro_sealion.engine.rates.formulas.mixtures import ordering_rate
from pyro_sealion.engine.terms.abundance import Abundance
from pyro_sealion.engine.terms.base import Data
from pyro_sealion.engine.transitions.hidden_factors import AtBirth, Changing, HiddenFactor, Mixture
from pyro_sealion.engine.transitions.steps import BREEDER, Step
from pyro_sealion.study import Study


class Declaration:
    """The parts of a `Model`, and how they print."""

    def __init__(
        self,
        *,
        transition: Step | Iterable[Step],
        observation: Observation | Iterable[Observation],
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
    ) -> None:
        self.name, self.population, self.terms, self.prepare = name, population, tuple(terms), prepare
        self.females_only, self.conditions_on, self.sample_size = females_only, conditions_on, sample_size
        self.transition = (transition,) if isinstance(transition, Step) else tuple(transition)
        self.observation = (observation,) if isinstance(observation, Observation) else tuple(observation)
        factors = {"state": ("alive",), **states} if isinstance(states, Mapping) else {"state": states}
        self.state_space = States(factors, any(block.recovers for block in self.observation))
        start = (start,) if isinstance(start, Observation) else tuple(start)
        started = {block.by for block in start if isinstance(block, Start)}
        unnamed = (StartAs(default=levels[0], by=by) for by, levels in factors.items() if by not in started)
        self.start: tuple[Observation, ...] = (*unnamed, *start)
        self.abundance = next((term for term in self.terms if isinstance(term, Abundance)), None)
        self.start += tuple(block.at_marking for block in self.observation[:1] if block.at_marking)
        if self.abundance:  # the first capture is explained, and so is what it records
            self.conditions_on = self.abundance.conditions_on
            self.start += tuple(block for block in self.observation[1:] if block not in start)
        self.known_fate = None if known_fate is None else Expression(known_fate)
        self.conventions = tuple(conventions)
        self._priors: dict[str, PriorLike] = {}
        self._sampled_effects = False
        self.trained: Mapping[str, Sequence[float]] = {}  # networks' weights that a fit takes as they are
        self.made_by: str | None = None  # the ready-made model's name, and its arguments
        self.settings: dict[str, Any] = {}
        for block in (*self.start, *self.transition, *self.observation):
            block.entries(self.state_space)  # so that a misspelt state fails here
        self.hidden: tuple[HiddenFactor, ...] = ()
        self._hide(mixture, changing)
        links = [link for rate in self.rates for link in getattr(rate, "links", ())]
        if links and (len(links) != 2 or links[0] != links[1]):
            raise ValueError(
                f"A model can correlate one pair of effects: write (1 | {links[0]} | id) in exactly two terms."
            )

    def _hide(self, mixture: int, changing: Mapping[str, Iterable[float]] | None) -> None:
        """Add hidden factors to the state of a model that is still being made."""
        if not isinstance(changing, Mapping | None):
            raise ValueError(
                f"changing gives columns their bins, as in {{'mass': range(10, 42, 2)}}; not {changing!r}."
            )
        for factor in (Mixture(mixture), *(Changing(*each) for each in (changing or {}).items())):
            if len(factor.levels) == 1 or any(each.name == factor.name for each in self.hidden):
                continue
            if factor.name in self.state_space.factors:
                raise ValueError(f"The model's states already have a factor {factor.name!r}.")
            if not any(factor.name in rate.variables for rate in self.rates):
                raise ValueError(f"No rate depends on {factor.name}. Put it in a formula, as in '~ {factor.name}'.")
            self.hidden, self.start = (*self.hidden, factor), (*self.start, *factor.start)
            self.transition, self.observation = self.transition + factor.steps, self.observation + factor.records
            factors = self.state_space.factors | {factor.name: factor.levels}
            self.state_space = States(factors, len(self.state_space.dead) > 1)
            vars(self).pop("rates")
            vars(self).pop("life_states", None)
        if self.population and self.population.immigration is not None and self._vital:
            raise ValueError(
                f"The rates of life depend on {self._vital[0].name}, whose shares among immigrants are unknown. Keep "
                "it to the observations, or leave out immigration."
            )

    @property
    def orders_classes(self) -> Rate | None:
        """The formula by which a mixture's classes are ordered: one of the observations', if there is one."""
        observed = (part for block in self.observation for rate in block.rates for part in rate.walk())
        return ordering_rate([*observed, *self.rates]) if any(each.name == MIXTURE for each in self.hidden) else None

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
        owners: list[Any] = [*self.transition, *self.observation, *self.start, self.population, *self.terms]
        return tuple(dict.fromkeys(part for owner in owners if owner for rate in owner.rates for part in rate.walk()))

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
        changed = copy(self)
        changed._priors = self._priors | {name: Prior(prior).source for name, prior in (priors or {}).items()}
        return changed

    @property
    def integrates(self) -> bool:
        """Whether each animal's own effects are integrated out. If not, any that it has are parameters."""
        has_effects = any(rate.own_effects for rate in self.rates)
        return has_effects and not self._sampled_effects and not any(rate.needs_ids for rate in self.rates)

    def for_values(self, names: Iterable[str]) -> Self:
        """This model, with each animal's own effects as parameters if and only if they are among these quantities."""
        stems = [stem for rate in self.rates for stem in rate.own_effects]
        sampled = not {f"{stem}_{end}" for stem in stems for end in ("noise", "effect")}.isdisjoint(names)
        if sampled == self._sampled_effects:
            return self
        changed = copy(self)
        changed._sampled_effects = sampled
        return changed

    def _definitions(self) -> list[str]:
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
            "States": [self.state_space],
            "At marking": self.start,
            "Each year": self.transition,
            "Observed": self.observation,
            "Population": [self.population] if self.population else [],
            "Other data, where the study has them": [f"{term.name}: {term}" for term in self.terms],
            "Labels, by convention": [convention.text for convention in self.conventions],
            "Rates": self._definitions(),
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


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic | range):
        return np.asarray(value).tolist()
    raise TypeError(f"{value!r} is not plain data")
