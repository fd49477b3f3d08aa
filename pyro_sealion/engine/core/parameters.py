"""Parameters: what a model declares, and the Pyro sites that they become."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple, get_args

import pyro
import torch
from torch import Tensor
from torch.distributions import biject_to, constraints

from pyro_sealion._support.wording import require_choice
from pyro_sealion.engine.core.distributions import Flat, Increasing, PartlyIncreasing
from pyro_sealion.engine.core.priors import Prior, PriorLike
from pyro_sealion.engine.core.values import Kind, Meaning, Quantity, Role, Values

_RANGES = {"probability": (0.0, 1.0), "positive": (0.0, math.inf), "real": (-math.inf, math.inf)}
_SUPPORTS = {"probability": constraints.unit_interval, "positive": constraints.positive, "real": constraints.real}
_FITTING = {"probability": "Beta, Uniform or LogitNormal", "positive": "LogNormal, Gamma or HalfNormal"}


class Order(NamedTuple):
    """The elements of a vector that must increase, and whether from 0."""

    places: tuple[int, ...]
    from_zero: bool


@dataclass(frozen=True, eq=False)
class Parameter:
    """A named scalar, or a vector with `labels`, and its default prior.

    `role` is "random" for a standardised random effect, whose density is part of the likelihood, and "point" for
    values that are optimised and never sampled. `meaning` is "rate", "share", "coefficient", "weight", "effect",
    "sd" or "count". Fits go by it and never by the name: an "sd" near 0 gets an interval that allows for that.

    >>> Parameter("peak_age", "Normal(10, 3)", kind="real").name
    'peak_age'
    """

    name: str
    prior: PriorLike = "Uniform(0, 1)"
    _: KW_ONLY
    kind: Kind = "probability"
    labels: Sequence[int | str] | None = None
    dim: str | None = None
    increasing: bool = False
    ordered: Order | None = None
    start: float | Sequence[float] | None = None
    role: Role = "fixed"
    listed: bool = True
    meaning: Meaning = "other"
    basis: tuple[str, ...] = ()  # as for a `Quantity`

    def __post_init__(self) -> None:
        require_choice("A parameter's meaning", self.meaning, get_args(Meaning))


def in_range(value: Tensor, kind: Kind) -> bool:
    low, high = _RANGES[kind]
    return bool(((value >= low) & (value <= high) & value.isfinite()).all())


class Drawn(Quantity):
    """A parameter with its prior. Calling it makes its Pyro site, and returns its value on the natural scale."""

    sampled = True
    site: str
    initial: Tensor

    def __init__(self, parameter: Parameter, prior: PriorLike) -> None:
        super().__init__(
            parameter.name, parameter.kind, parameter.labels, parameter.dim, parameter.listed, parameter.meaning
        )
        self.prior, self.increasing, self.role = Prior(prior), parameter.increasing, parameter.role
        self.ordered, self.basis = parameter.ordered, parameter.basis
        self.on_logits = self.prior.family == "LogitNormal"
        self.site = f"{self.name}_logit" if self.on_logits else self.name
        self.register_buffer("initial", torch.zeros(self.shape, dtype=torch.float64), persistent=False)
        self._check()
        self.initial = self._initial(parameter.start)

    @property
    def has_proper_prior(self) -> bool:
        return self.role != "point" and self.prior.family != "Flat"

    def distribution(self, values: Values | None = None) -> Any:
        each = Flat(self.initial, _SUPPORTS[self.kind]) if self.prior.family == "Flat" else self.prior()
        if each.event_shape or not self.shape:
            return each
        alike, each = not each.batch_shape, each.expand(self.shape)
        if self.ordered:
            return PartlyIncreasing(each, *self.ordered)
        return Increasing(each, alike) if self.increasing else each.to_event(1)

    def forward(self, values: Values) -> Tensor:
        value = pyro.sample(self.site, self.distribution(values), infer={"role": self.role})
        return value.sigmoid() if self.on_logits else value

    def start(self, values: Values) -> dict[str, Tensor]:
        return {self.site: self.initial}

    def _check(self) -> None:
        if self.prior.family == "Flat":
            return
        prior, (low, high) = self.prior(), _RANGES[self.kind]
        if tuple(prior.shape()) not in ((), self.shape) or (self.increasing and prior.event_shape):
            raise ValueError(
                f"The prior {self.prior.source} has shape {list(prior.shape())}, but {self.name!r} "
                + (f"has the labels {list(self.labels)}." if self.labels else "is one number.")
            )
        support = getattr(prior.support, "base_constraint", prior.support)
        if self.on_logits or support is constraints.simplex:
            return
        ends = (
            torch.as_tensor(getattr(support, end, far))
            for end, far in [("lower_bound", -math.inf), ("upper_bound", math.inf)]
        )
        if any(((end < low) | (end > high)).any() for end in ends):
            raise ValueError(
                f"The prior {self.prior.source} allows values that {self.name!r} cannot take. Priors are on the "
                f"natural scale: use one such as {_FITTING[self.kind]}."
            )

    def _initial(self, wanted: float | Sequence[float] | None) -> Tensor:
        """The declared start if the prior allows it, else the prior's mean, else the middle of its support."""
        prior = Drawn.distribution(self)
        options = []
        if wanted is not None:
            declared = torch.tensor(wanted, dtype=torch.float64).expand(self.shape)
            options.append(declared.logit() if self.on_logits else declared)
        with suppress(NotImplementedError):
            options.append(prior.mean.double())
        for option in options:
            if option.isfinite().all() and prior.support.check(option).all():
                return option.clone()
        transform = biject_to(prior.support)
        middle = torch.zeros(transform.inverse_shape(prior.shape()), dtype=torch.float64)
        if self.increasing:
            middle[1:] = 10.0
        return transform(middle)
