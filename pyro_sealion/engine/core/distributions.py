"""Distributions that Pyro lacks, and the coordinates in which samplers move on them."""

import math
from itertools import pairwise
from typing import Any, ClassVar

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import biject_to, constraints, transform_to, transforms

# Gaps are linear in their coordinate above this size, and logarithmic below it. On the sea lion model that allows
# steps about twice as long as logarithms alone.
_GAP = 0.03


class _SoftPositive(constraints._GreaterThan):
    """Positive numbers, reached by a softplus that bends at `scale`."""

    def __init__(self, scale: float) -> None:
        super().__init__(0.0)
        self.scale = scale


class _IncreasingWithin(constraints.Constraint):
    event_dim = 1

    def __init__(self, each: constraints.Constraint) -> None:
        self.each = each

    def check(self, value: Tensor) -> Tensor:
        return self.each.check(value).all(-1) & (value.diff() >= 0).all(-1)


class _Gaps(transforms.Transform):
    """A first value and the coordinates of the gaps after it -> an increasing vector."""

    domain = constraints.real_vector
    codomain = _IncreasingWithin(constraints.real)
    bijective = True

    def _call(self, x: Tensor) -> Tensor:
        return torch.cat([x[..., :1], _GAP * torch.nn.functional.softplus(x[..., 1:], threshold=40)], -1).cumsum(-1)

    def _inverse(self, y: Tensor) -> Tensor:
        return torch.cat([y[..., :1], transforms.SoftplusTransform().inv(y.diff() / _GAP)], -1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return (math.log(_GAP) - torch.nn.functional.softplus(-x[..., 1:], threshold=40)).sum(-1)


class _InOrder(constraints.Constraint):
    """Vectors whose elements at `places` increase, and if `from_zero` are also positive."""

    event_dim = 1

    def __init__(self, each: constraints.Constraint, places: tuple[int, ...], from_zero: bool) -> None:
        self.each, self.places, self.from_zero = each, places, from_zero

    def check(self, value: Tensor) -> Tensor:
        chosen = value[..., list(self.places)]
        positive = (chosen[..., 0] >= 0) | (not self.from_zero)
        return self.each.check(value).all(-1) & (chosen.diff() >= 0).all(-1) & positive


class _SomeGaps(transforms.Transform):
    """As `_Gaps`, for only some elements."""

    domain = codomain = constraints.real_vector
    bijective = True

    def __init__(self, order: _InOrder) -> None:
        super().__init__()
        self.gaps: list[tuple[int | None, int]] = list(pairwise(order.places))  # (below, above)
        if order.from_zero:
            self.gaps.insert(0, (None, order.places[0]))

    def _call(self, x: Tensor) -> Tensor:
        y = list(x.unbind(-1))
        for below, above in self.gaps:
            y[above] = torch.nn.functional.softplus(y[above], threshold=40) + (0 if below is None else y[below])
        return torch.stack(y, -1)

    def _inverse(self, y: Tensor) -> Tensor:
        x = list(y.unbind(-1))
        for below, above in self.gaps:
            x[above] = transforms.SoftplusTransform().inv(y[..., above] - (0 if below is None else y[..., below]))
        return torch.stack(x, -1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        gaps = torch.stack([x[..., above] for _, above in self.gaps], -1)
        return -torch.nn.functional.softplus(-gaps, threshold=40).sum(-1)


for _registry in (biject_to, transform_to):
    _registry.register(
        _SoftPositive,
        lambda c: transforms.ComposeTransform(
            [transforms.SoftplusTransform(), transforms.AffineTransform(0.0, c.scale)]
        ),
    )
    _registry.register(_IncreasingWithin, lambda c: transforms.ComposeTransform([_Gaps(), biject_to(c.each)]))
    _registry.register(_InOrder, lambda c: transforms.ComposeTransform([_SomeGaps(c), biject_to(c.each)]))


def soft_positive(scale: float) -> constraints.Constraint:
    """Positive vectors whose coordinates are linear above `scale`."""
    return constraints.independent(_SoftPositive(scale), 1)


class Increasing(dist.TorchDistribution):
    """Independent draws from the [n] batch `base`, given that they increase. Normalised if they are `alike`."""

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, base: Any, alike: bool) -> None:
        self.base, self.alike = base, alike
        super().__init__(base.batch_shape[:-1], base.batch_shape[-1:], validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return _IncreasingWithin(self.base.support)

    def sample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        draws = self.base.sample(torch.Size(sample_shape))
        if self.alike:
            return draws.sort(-1).values
        for _ in range(100_000):
            if not (wrong := ~self.support.check(draws)[..., None]).any():
                return draws
            draws = torch.where(wrong, self.base.sample(torch.Size(sample_shape)), draws)
        raise ValueError("These priors almost never give increasing values.")

    def log_prob(self, value: Tensor) -> Tensor:
        return self.base.log_prob(value).sum(-1) + math.lgamma(self.event_shape[0] + 1)


class PartlyIncreasing(Increasing):
    """Only the elements at `places` increase, from 0 if `from_zero`. It picks one labelling of a mixture's classes."""

    def __init__(self, base: Any, places: tuple[int, ...], from_zero: bool) -> None:
        self.places, self.from_zero = places, from_zero
        super().__init__(base, alike=False)

    @property
    def support(self) -> constraints.Constraint:
        return _InOrder(self.base.support, self.places, self.from_zero)

    def log_prob(self, value: Tensor) -> Tensor:
        gaps = len(self.places) * math.log(2) if self.from_zero else 0.0
        return self.base.log_prob(value).sum(-1) + math.lgamma(len(self.places) + 1) + gaps


class Flat(dist.TorchDistribution):
    """An improper constant density. Having nothing to draw, `sample` gives `start`, which sets a sampler going."""

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, start: Tensor, support: constraints.Constraint) -> None:
        self.start, self._support = start, support
        split = start.dim() - support.event_dim
        super().__init__(start.shape[:split], start.shape[split:], validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return self._support

    def sample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        return self.start.expand(self.shape(torch.Size(sample_shape))).clone()

    def log_prob(self, value: Tensor) -> Tensor:
        return torch.zeros_like(value.sum(-1) if self.event_shape else value)


class Multinomials:
    """A multinomial for each row, with its own total. Counts need not be whole, though draws are."""

    def __init__(self, totals: Tensor, shares: Tensor) -> None:
        self.totals, self.shares = totals, shares

    @property
    def mean(self) -> Tensor:
        return self.totals[:, None] * self.shares

    def log_prob(self, counts: Tensor) -> Tensor:
        ways = (counts.sum(-1) + 1).lgamma() - (counts + 1).lgamma().sum(-1)
        return ways + (counts * self.shares.masked_fill(counts == 0, 1.0).log()).sum(-1)

    def sample(self) -> Tensor:
        rows = zip(self.totals.round().long().tolist(), self.shares.clamp(min=0), strict=True)
        return torch.stack([dist.Multinomial(total, row).sample() if total else 0 * row for total, row in rows])


class DirichletMultinomials(Multinomials):
    """The same, where each row's own shares are Dirichlet about `shares`, with the total `concentration`."""

    def __init__(self, totals: Tensor, shares: Tensor, concentration: Tensor) -> None:
        super().__init__(totals, shares)
        self.weights = concentration * shares.clamp(min=1e-300)

    def log_prob(self, counts: Tensor) -> Tensor:
        def ways(counts: Tensor, weights: Tensor) -> Tensor:
            return (counts + weights).lgamma() - weights.lgamma() - (counts + 1).lgamma()

        return ways(counts, self.weights).sum(-1) - ways(counts.sum(-1), self.weights.sum(-1))

    def sample(self) -> Tensor:
        return Multinomials(self.totals, dist.Dirichlet(self.weights).sample()).sample()
