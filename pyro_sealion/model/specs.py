"""The forms in which a ready-made model takes a rate."""

from typing import Any

from pyro_sealion.model.rates import Cases, Rate
from pyro_sealion.model.values import Kind

RateSpec = Any


def as_rate(name: str, spec: RateSpec, default: Rate | None = None, *, kind: Kind = "probability") -> Rate:
    """The rate that a model's argument `name` describes, or `default` if it is None."""
    if spec is None and default is not None:
        return default
    if isinstance(spec, Rate):
        return spec if spec.name == name else Cases({}, spec, name=name)
    if isinstance(spec, int | float):
        return Cases({}, spec, name=name)
    raise TypeError(f"{name} must be a rate or a number, not {spec!r}.")
