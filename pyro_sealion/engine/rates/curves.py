"""The curves in age of Gilbert & Chilvers (2008): a dome for pupping and a U for mortality."""

import math
from collections.abc import Callable, Iterable, Mapping

import pandas as pd
import torch
from torch import Tensor

from pyro_sealion.engine.core.parameters import Parameter
from pyro_sealion.engine.core.setup import Setup
from pyro_sealion.engine.core.values import Derived, Table, Values
from pyro_sealion.engine.rates.base import Encoder, Rate
from pyro_sealion.engine.rates.estimated import Curve

_CEILING = 0.95
_ROUNDED = 0.1  # years on each side of the lowest point of a U


def odds_times(probability: Tensor, factor: Tensor | float) -> Tensor:
    return probability * factor / (1 - probability + probability * factor)


def below_one(number: Tensor) -> Tensor:
    """A positive number as a probability: itself up to 0.95, and from there rising smoothly towards 1."""
    return _below_one(number.log())


def _below_one(log: Tensor) -> Tensor:
    # The approach to 1 is slow, so that what is left of 1 never rounds to an impossibility.
    excess = (log - math.log(_CEILING)).clamp(min=0) * _CEILING / (1 - _CEILING)
    return (log.clamp(max=math.log(_CEILING)).exp() + excess) / (1 + excess)


class _AgeCurve(Curve):
    """`function` takes `age` and its `inputs`: parameters or `derived` quantities, without the curve's name."""

    def __init__(
        self,
        name: str,
        function: Callable[..., Tensor],
        inputs: Iterable[str],
        parameters: Iterable[Parameter],
        derived: Mapping[str, Callable[[Values], Tensor]],
    ) -> None:
        super().__init__(name, function, parameters, ["age"])
        self.inputs, self.derived = {each: f"{name}_{each}" for each in inputs}, derived

    def build(self, frame: pd.DataFrame, setup: Setup) -> Encoder:
        encode = super().build(frame, setup)
        for name, function in self.derived.items():
            read = name in self.inputs.values()  # those are probabilities, and the others ages
            setup.add(Derived(name, Table(function), "probability" if read else "real", settable=read))
        return encode


def _dome(
    age: Tensor, peak: Tensor, peak_age: Tensor, rise: Tensor, fall: Tensor, plateau: Tensor | float = 0
) -> Tensor:
    distance = (peak_age - age).clamp(min=0) / rise + (age - peak_age - plateau).clamp(min=0) / fall
    return peak * (-math.log(2) * distance**2).exp()


def domed(name: str, *, plateau: bool = True) -> Rate:
    """A probability that rises with age to a peak, stays there for a while, and falls, each limb like a normal density.

    The parameters are `{name}_peak`, reached at `{name}_peak_age` and held for `{name}_plateau` years, and
    `{name}_rise` and `{name}_fall`, the years between the peak and half of it on each side. A fit also reports the two
    ages of half the peak. The default priors suit an animal that lives 20 to 30 years.

    >>> [parameter.name for parameter in domed("pupping", plateau=False).parameters]
    ['pupping_peak', 'pupping_peak_age', 'pupping_rise', 'pupping_fall']
    """
    parameters = [
        Parameter(f"{name}_peak", start=0.7),
        Parameter(f"{name}_peak_age", "Gamma(9, 1)", kind="positive"),
        Parameter(f"{name}_rise", "LogNormal(1, 1)", kind="positive", start=3.0),
        Parameter(f"{name}_fall", "LogNormal(2, 1)", kind="positive", start=7.0),
        *([Parameter(f"{name}_plateau", "HalfNormal(5)", kind="positive", start=2.5)] if plateau else []),
    ]
    after = ["peak_age", "fall", *(["plateau"] if plateau else [])]
    ages = {
        f"{name}_half_age_young": lambda values: values[f"{name}_peak_age"] - values[f"{name}_rise"],
        f"{name}_half_age_old": lambda values: torch.stack([values[f"{name}_{part}"] for part in after]).sum(),
    }
    return _AgeCurve(name, _dome, ["peak", "rise", *after], parameters, ages)


def declining(name: str, after: float) -> Rate:
    """A probability that is `{name}_peak` up to the age `after`, and half that `{name}_fall` years later."""
    parameters = [
        Parameter(f"{name}_peak", start=0.7),
        Parameter(f"{name}_fall", "LogNormal(2, 1)", kind="positive", start=7.0),
    ]

    def curve(age: Tensor, peak: Tensor, fall: Tensor) -> Tensor:
        return peak * (-math.log(2) * ((age - after).clamp(min=0) / fall) ** 2).exp()

    half = {f"{name}_half_age_old": lambda values: after + values[f"{name}_fall"]}
    return _AgeCurve(name, curve, ["peak", "fall"], parameters, half)


def u_shaped(name: str, *, exponent: float | None = None, old_age: float = 20) -> Rate:
    """A probability that falls with age to a lowest point and rises again. Survival is `1 - u_shaped("mortality")`.

    It is `{name}_lowest` at `{name}_lowest_age`, `{name}_young` at age 0 and `{name}_old` at `old_age`. Each end is
    estimated as an `_excess`, a further risk on top of the lowest, so that it stays a U. Its logarithm is a power
    of the distance from the lowest point: `{name}_exponent`, unless `exponent` fixes it. That point is rounded within
    0.1 years, where a power under 1 has an infinite slope, and above 0.95 the curve bends so as never to reach 1.

    >>> [parameter.name for parameter in u_shaped("mortality", exponent=2).parameters]
    ['mortality_lowest', 'mortality_lowest_age', 'mortality_young_excess', 'mortality_old_excess']
    """
    if not 0 < old_age < math.inf or not (exponent is None or 0 < exponent < math.inf):
        raise ValueError(f"exponent and old_age must be above 0, not {exponent} and {old_age}.")

    def curve(
        age: Tensor,
        lowest: Tensor,
        lowest_age: Tensor,
        young: Tensor,
        old: Tensor,
        exponent: Tensor | float = exponent or 0.0,
    ) -> Tensor:
        before, distance = age <= lowest_age, (age - lowest_age).abs()
        span = torch.where(before, lowest_age, old_age - lowest_age).clamp(min=_ROUNDED)
        # `rounding` is 1 outside the rounded part; inside, it meets the power in value and slope and is flat at 0.
        inside = (distance / _ROUNDED).clamp(max=1)
        rounding = inside**2 * ((exponent - 2) * (inside - 1)).exp()
        share = (distance.clamp(min=_ROUNDED) / span) ** exponent * rounding
        return _below_one(lowest.log() + share * (torch.where(before, young, old) / lowest).log())

    parameters = [
        Parameter(f"{name}_lowest", "LogitNormal(-3, 1)", start=0.06),
        Parameter(f"{name}_lowest_age", f"Gamma(3, {12 / old_age:g})", kind="positive", start=0.17 * old_age),
        *(Parameter(f"{name}_{end}_excess", "LogitNormal(-1, 1)", start=0.25) for end in ("young", "old")),
    ]
    inputs = ["lowest", "lowest_age", "young", "old"]
    if exponent is None:
        parameters.append(Parameter(f"{name}_exponent", "LogNormal(0.3, 0.5)", kind="positive", start=1.5))
        inputs.append("exponent")

    def at_end(end: str) -> Callable[[Values], Tensor]:
        return lambda values: 1 - (1 - values[f"{name}_lowest"]) * (1 - values[f"{name}_{end}_excess"])

    return _AgeCurve(name, curve, inputs, parameters, {f"{name}_{end}": at_end(end) for end in ("young", "old")})
