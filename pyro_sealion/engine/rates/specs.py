"""The forms in which a ready-made model takes a rate."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import pandas as pd
import torch

from pyro_sealion._support.wording import require_choice
from pyro_sealion.engine.core.parameters import in_range
from pyro_sealion.engine.core.setup import Encoded, Setup
from pyro_sealion.engine.core.values import Kind
from pyro_sealion.engine.rates.base import Cases, Encoder, Rate, route
from pyro_sealion.engine.rates.estimated import Classes
from pyro_sealion.engine.rates.formulas.formula import CLASS_PRIORS, CLASS_STARTS, Formula
from pyro_sealion.engine.rates.formulas.idle_terms import values_taken
from pyro_sealion.engine.rates.network import Network

RateSpec = Any

_RANGES = {"probability": "a number from 0 to 1", "positive": "a number of 0 or more", "real": "a finite number"}


def as_rate(name: str, spec: RateSpec, default: RateSpec = None, *, kind: Kind = "probability") -> Rate:
    """The rate that a model's argument `name` describes, or `default` if it is None.

    A spec is a formula, a number, a rate, a module with `inputs`, or a mapping with "formula" or "classes", and
    "fixed" values by condition.

    >>> print(as_rate("breeding", {"formula": "~ state", "fixed": {"age < 4": 0}}).definition())
    0 where age < 4, otherwise breeding
    """
    if spec is None and default is not None:
        return default if isinstance(default, Rate) else as_rate(name, default, kind=kind)
    if isinstance(spec, str):
        return Formula(name, spec, kind=kind)
    if isinstance(spec, Mapping):
        return _from_mapping(name, spec, default, kind)
    if isinstance(spec, torch.nn.Module):
        if not isinstance(inputs := getattr(spec, "inputs", None), str | list | tuple | Mapping):
            raise TypeError(
                f"The module for {name} needs to know its inputs. Write sl.Network(module, inputs=['age', 'mass']), "
                "or give the module an `inputs` attribute."
            )
        spec = Network(spec, inputs)
    if isinstance(spec, Network) and spec.name in ("network", name):
        return spec.named(name, kind)
    if isinstance(spec, Rate):
        return spec if spec.name == name else Cases({}, spec, name=name)
    if isinstance(spec, Real):
        return Cases({}, _number(name, spec, kind), name=name)
    raise TypeError(
        f"{name} must be a formula such as '~ age', a number, a mapping, a network or a rate; not {spec!r}."
    )


def _number(what: str, value: object, kind: Kind) -> float:
    if (
        isinstance(value, bool)
        or not isinstance(value, Real)
        or not in_range(torch.tensor(float(value), dtype=torch.float64, device="cpu"), kind)
    ):
        raise ValueError(f"{what} must be {_RANGES[kind]}, not {value!r}.")
    return float(value)


def _from_mapping(name: str, spec: Mapping[str, Any], default: RateSpec, kind: Kind) -> Rate:
    for key in spec:
        require_choice(f"A key of {name}", key, ("formula", "classes", "fixed"))
    fixed, classes = spec.get("fixed", {}), spec.get("classes")
    if not isinstance(fixed, Mapping) or not all(isinstance(condition, str) for condition in fixed):
        raise ValueError(f'The fixed values of {name} go by condition, as in {{"age < 2": 0}}; not {fixed!r}.')
    if classes is None:
        rate = as_rate(name, spec.get("formula"), "~ 1" if default is None else default, kind=kind)
    elif "formula" in spec:
        raise ValueError(f"Give {name} either a formula or classes.")
    elif isinstance(classes, Mapping) and classes and all(isinstance(text, str) for text in classes.values()):
        rate = _OwnClasses(name, classes, CLASS_PRIORS[kind], kind=kind, start=CLASS_STARTS[kind])
    else:
        raise ValueError(f'The classes of {name} are conditions by label, as in {{"old": "age > 9"}}; not {classes!r}.')
    values = {condition: _number(f"{name} where {condition}", value, kind) for condition, value in fixed.items()}
    return _WithFixed(values, rate, name=name) if values else rate


class _OwnClasses(Classes):
    """A user's classes. One that holds nothing is likely a mistake, so the fit says so."""

    def build(self, frame: pd.DataFrame, setup: Setup) -> Encoder:
        setup.warn_of_other_meanings(self)
        taken = set(route(list(self.conditions.values()), frame))
        for number, (label, condition) in enumerate(self.conditions.items()):
            if number not in taken:
                problem = f"The class {label!r} of {self.name} is where {condition}, but that never applies here."
                setup.warn("unused_condition", problem, values_taken(condition.variables, frame), [self.name])
        return super().build(frame, setup)


class _WithFixed(Cases):
    """A user's fixed values. One that applies nowhere, or everywhere, is likely a mistake, so the fit says so."""

    def encode(self, frame: pd.DataFrame, setup: Setup) -> Encoded:
        if not setup.surveying and not setup.quantities.finished:
            setup.once(self, lambda: self._warn_of_unused(setup))
        return super().encode(frame, setup)

    def _warn_of_unused(self, setup: Setup) -> None:
        setup.warn_of_other_meanings(self)
        taken = set(route(self.conditions, setup.frame(self)))
        for number, condition in enumerate(self.conditions):
            if number not in taken:
                problem = f"{self.name} is fixed where {condition}, but that never applies here."
                remedy = values_taken(condition.variables, setup.frame(self))
                setup.warn("unused_condition", problem, remedy, [self.name])
        if len(self.conditions) not in taken and self.parts[-1].parameters:
            problem = f"{self.name} is fixed wherever it is needed, as its conditions are always true here."
            setup.warn("unused_condition", problem, values_taken(self.reads, setup.frame(self)), [self.name])
