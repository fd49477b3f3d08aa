"""Rates written class by class, as in `{"0": "~ C(year)", "1-5": "~ 1", "6+": 0.9}`."""

import math
import re
from collections.abc import Mapping
from itertools import combinations
from string import ascii_lowercase
from typing import NamedTuple

import pandas as pd

from pyro_sealion._support.wording import listing
from pyro_sealion.engine.core.expressions import read_range
from pyro_sealion.engine.core.setup import Encoded, Setup
from pyro_sealion.engine.rates.base import Cases, Rate
from pyro_sealion.engine.rates.specs import RateSpec, as_rate
from pyro_sealion.study import StudyError


class _Class(NamedTuple):
    key: str
    state: str | None
    low: float
    high: float

    @property
    def condition(self) -> str:
        ages = [f"age >= {self.low}"] * (self.low > 0) + [f"age < {self.high + 1}"] * (self.high < math.inf)
        return " and ".join([f"state == {self.state!r}"] * bool(self.state) + ages) or "True"


def by_class(name: str, spec: RateSpec, states: Mapping[str, str]) -> Rate:
    """A rate from a mapping of classes to rates, or from anything else that `as_rate` takes.

    A class is ages ("3", "4-5", "15+"), a word in `states`, or both ("breeder 4-14"). Classes with a word come first.
    """
    if not isinstance(spec, Mapping) or {"formula", "classes"} & set(spec):
        return as_rate(name, spec)
    if "fixed" in spec:
        rest = {key: each for key, each in spec.items() if key != "fixed"}
        return as_rate(name, {"fixed": spec["fixed"]}, by_class(name, rest, states))
    classes = {_read(name, str(key), states): each for key, each in spec.items()}
    for one, other in combinations(classes, 2):
        if one.state == other.state and one.low <= other.high and other.low <= one.high:
            raise ValueError(f"The classes {one.key!r} and {other.key!r} of {name} overlap. Give each age one class.")
    cases = {
        each.condition: as_rate(f"{name}_{re.sub('[ -]+', '_', each.key).replace('+', '_plus')}", classes[each])
        for each in sorted(classes, key=lambda each: each.state is None)
    }
    return Cases(cases, _Unclassed(name, any(each.state for each in classes)), name=name)


def _read(name: str, key: str, states: Mapping[str, str]) -> _Class:
    ages = key.lstrip(ascii_lowercase + "_")
    word = key.removesuffix(ages)
    if key and word in ("", *states) and (ends := read_range(ages or "0+")):
        return _Class(key, states.get(word), *ends)
    words = f", or one of {listing(states)}, alone or before the ages" if states else ""
    raise ValueError(f"Cannot read {key!r} as a class of {name}. Write ages such as '3', '4-5' or '15+'{words}.")


class _Unclassed(Rate):
    """What is left when no class holds, which must be nothing."""

    def __init__(self, rate: str, by_state: bool) -> None:
        self.rate, self.reads = rate, frozenset({"age", "state"} if by_state else {"age"})

    def encode(self, frame: pd.DataFrame, setup: Setup) -> Encoded:
        case = " and ".join(f"{name} {frame[name].iloc[0]}" for name in sorted(self.reads))
        raise StudyError(f"No class of {self.rate} covers {case}. Add a class, or widen one.")

    def definition(self) -> str:
        return "undefined"
