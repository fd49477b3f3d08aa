"""Scenarios: plain data that says how the future differs from the baseline."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_sealion._support.wording import listing, require_choice, spans, suggest
from pyro_sealion.analysis.population.chosen_years import WeightedYears, read_years
from pyro_sealion.analysis.population.yearly_matrices import life_rates
from pyro_sealion.engine.core.expressions import Expression, read_range
from pyro_sealion.engine.core.setup import Encoded, Setup
from pyro_sealion.engine.core.variables import may_mean, resolve
from pyro_sealion.engine.model import Model
from pyro_sealion.engine.rates.base import Apply, Cases, Rate
from pyro_sealion.engine.rates.curves import odds_times
from pyro_sealion.study import Study

_KEYS = ("name", "deaths", "rates", "during", "covariates", "resample")
_CHANGES = {
    "times": lambda old, by: old * by,
    "odds": odds_times,
    "plus": lambda old, by: old + by,
    "value": lambda old, by: torch.full_like(old, by),
}


@dataclass(frozen=True)
class Change:
    rate: Rate
    how: str
    by: float
    where: str | None

    @property
    def is_neutral(self) -> bool:
        """Whether it is written to change nothing, as at one end of a range of scenarios."""
        return (self.how, self.by) in (("times", 1), ("odds", 1), ("plus", 0))

    def __str__(self) -> str:
        where = f" where {self.where}" if self.where else ""
        return f"{self.how} = {self.by:g} for {self.rate}{where}"


class Changed(Rate):
    """A rate after a change. Where it was exactly 0, as breeding is for the young, it stays 0."""

    def __init__(self, old: Rate, change: Change, oldest: int) -> None:
        def new(value: Tensor) -> Tensor:
            return torch.where(value == 0, value, _CHANGES[change.how](value, change.by))

        self.change, self.oldest, self.kind, self.used = change, oldest, old.kind, False
        self.where = None if change.where is None else Expression(change.where)
        self.parts = (Cases({change.where: Apply(new, old)}, old) if change.where else Apply(new, old),)

    def encode(self, frame: pd.DataFrame, setup: Setup) -> Encoded:
        self.used |= self.where is None or bool(self.where.holds(frame).any())
        if self.where and "age" in self.where.variables and frame["age"].max() >= self.oldest:
            last = frame[frame["age"] == frame["age"].max()]
            later = (self.where.holds(last.assign(age=last["age"] + more)) for more in range(1, 100))
            if any((each != self.where.holds(last)).any() for each in later):
                raise ValueError(_splits(f"where = {self.where.text!r}", self.oldest))
        return setup.encode(self.parts[0], frame)


@dataclass(frozen=True)
class Scenario:
    """A checked scenario. A *step* is the interval that starts in one of the projected years."""

    name: str
    deaths: list[tuple[slice, float]]  # ages, and females a year
    changes: list[Change]
    active: np.ndarray  # [step] whether the deaths and changes apply
    covariates: dict[str, list[Any]]  # [step] values, with None where the resampled year keeps its own
    resample: WeightedYears | None

    @classmethod
    def read(cls, given: Mapping[str, Any], name: str, model: Model, oldest: int, steps: range) -> Self:
        for key in _mapping("A scenario", given, '{"deaths": {"4+": 30}}'):
            require_choice("A scenario's key", key, _KEYS)
        deaths = [
            (_ages(ages, oldest), _number(f"The deaths at ages {ages}", number))
            for ages, number in _mapping("deaths", given.get("deaths", {}), '{"4+": 30}').items()
        ]
        changes = [
            _change(rate, each, model)
            for rate, some in _mapping("rates", given.get("rates", {}), '{"survival": {"times": 0.9}}').items()
            for each in (some if isinstance(some, list | tuple) else [some])
        ]
        paths = _mapping("covariates", given.get("covariates", {}), '{"pup_mass": 1.0}')
        during = read_years(given["during"]) if "during" in given else list(steps)
        _require_projected("during", during, steps)
        if "during" in given and not (deaths or changes):
            raise ValueError("`during` limits deaths and rates, and there are none. Give a covariate's path by year.")
        covariates = {column: _path(column, path, steps) for column, path in paths.items()}
        name = str(given.get("name", name))
        return cls(name, deaths, changes, np.isin(steps, during), covariates, given.get("resample"))

    def with_columns_of(self, study: Study) -> Self:
        """With each covariate named as the study spells it."""
        paths: dict[str, list[Any]] = {}
        for name, path in self.covariates.items():
            variable = resolve(study, name)
            column = name if variable.lag else variable.column
            if column in paths:
                raise ValueError(f"The scenario gives {column} two paths. Keep one.")
            paths[column] = path
        return replace(self, covariates=paths)

    def without_change(self, change: Change) -> Self:
        return replace(self, changes=[each for each in self.changes if each is not change])

    def without_covariate(self, column: str) -> Self:
        return replace(self, covariates={name: path for name, path in self.covariates.items() if name != column})

    def value(self, column: str, step: int) -> Any:
        """A covariate at a step, or None if its path does not say."""
        path = self.covariates.get(column, ())
        return path[step] if 0 <= step < len(path) else None


def _mapping(what: str, given: Any, example: str) -> Mapping[Any, Any]:
    if not isinstance(given, Mapping):
        raise TypeError(f"{what} must be a mapping such as {example}, not {given!r}.")
    return given


def _number(what: str, given: Any, signed: bool = False) -> float:
    if isinstance(given, bool) or not isinstance(given, Real) or not math.isfinite(given) or (given < 0 and not signed):
        raise ValueError(f"{what} must be a finite number{'' if signed else ', 0 or more'}; not {given!r}.")
    return float(given)


def _splits(what: str, oldest: int) -> str:
    return (
        f"{what} splits the oldest class, which holds every age from {oldest} on. Include all of it or none, or refit "
        "with a greater `oldest`."
    )


def _ages(given: Any, oldest: int) -> slice:
    if (ages := read_range(given)) is None:
        raise ValueError(f'Cannot read {given!r} as ages. Write one such as "0", a range "1-3", or "4+".')
    first, last = ages
    if first > oldest or oldest <= last < math.inf:
        raise ValueError(_splits(f"deaths at {given!r}", oldest))
    return slice(first, int(min(last, oldest)) + 1)


def _change(name: str, given: Any, model: Model) -> Change:
    rates = life_rates(model)
    known = [rate.name for rate in rates if rate.name]
    if name not in known:
        raise ValueError(f"The population's life cycle has no rate {name!r}. {suggest(name, known)}")
    rate = next(rate for rate in rates if rate.name == name)
    given = _mapping(f"The change to {name}", given, '{"times": 0.9, "where": "age < 1"} or {"value": 0.3}')
    for key in given:
        require_choice(f"A key of the change to {name}", key, [*_CHANGES, "where"])
    if len(hows := [key for key in given if key != "where"]) != 1:
        raise ValueError(f"The change to {name} needs exactly one of {listing(_CHANGES)}.")
    how, where = hows[0], None if given.get("where") is None else str(given["where"])
    by = _number(f"{how} for {name}", given[how], how == "plus" or (how == "value" and rate.kind == "real"))
    if how == "odds" and (rate.kind != "probability" or by == 0):
        raise ValueError(f"odds multiplies the odds of a probability by a number above 0. For {name} use times.")
    colonies = model.population.colonies if model.population else None
    readable = {"age", "state", "to", *([colonies] if colonies else [])}
    others = set() if where is None else Expression(where).variables - readable
    if others := {name for name in others if not (colonies and may_mean(name, colonies))}:
        raise ValueError(
            f"`where` can read {listing(sorted(map(str, readable)))}; not {listing(sorted(others))}. "
            "For years use `during`."
        )
    return Change(rate, how, by, where)


def _require_projected(what: str, years: Iterable[int], steps: range) -> None:
    if outside := set(years) - set(steps):
        raise ValueError(f"{what} names {spans(outside)}, but the projected years start in {spans(steps)}.")


def _path(column: str, given: Any, steps: range) -> list[Any]:
    if isinstance(given, Mapping | pd.Series):
        by_year = {year: value for years, value in given.items() for year in read_years(str(years))}
        for years, value in given.items():
            is_value = np.ndim(value) == 0 and pd.notna(value)
            if is_value and all(by_year[year] != value for year in read_years(str(years))):
                raise ValueError(f"The path of {column} gives {years} a value that a later entry replaces. Keep one.")
        _require_projected(f"The path of {column}", by_year, steps)
        path = [by_year.get(year) for year in steps]
    else:
        path = list(given) if np.ndim(given) else [given] * len(steps)
    if len(path) != len(steps):
        raise ValueError(
            f"The path of {column} has {len(path)} values, but needs one for each of {spans(steps)}: {len(steps)}. "
            "Or give one for all years, or a mapping by year."
        )
    return [v if v is None or isinstance(v, str | bool) else _number(f"Each {column}", v, True) for v in path]
