"""How many animals survive, move, arrive and are born: the expected numbers, whole ones, or a smooth stand-in.

The population's step asks for each draw by its `use`. Arrays may have leading axes of draws.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

_TINY = 1e-12
_NORMAL_FROM = 1e8  # the variance at which exact quantiles become slow
_BEND = 0.25  # animals, over which a continuous count bends away from 0
_FADE = 8.0  # the squared variance of a count that takes half of its skewness from the expansion


class Noise:
    """Random outcomes. A subclass says how to draw a binomial and a Poisson count."""

    def binomial(self, count: Tensor, probability: Tensor, use: str) -> Tensor:
        raise NotImplementedError

    def poisson(self, mean: Tensor, use: str) -> Tensor:
        raise NotImplementedError

    def move(self, numbers: Tensor, moves: Tensor) -> Tensor:
        """[age, from] and [age, from, to] -> [age, to] survivors: a multinomial, as one binomial after another."""
        onward = moves.flip(-1).cumsum(-1).flip(-1)  # the probability of this state or a later one
        left, moved = self.binomial(numbers, onward[..., 0], "move 0"), []
        for to in range(1, moves.shape[-1]):
            later = self.binomial(left, onward[..., to] / onward[..., to - 1].clamp(min=1e-30), f"move {to}")
            moved.append((left - later).sum(-1))
            left = later
        return torch.stack([*moved, left.sum(-1)], -1)


class Expected(Noise):
    """No noise."""

    def binomial(self, count: Tensor, probability: Tensor, use: str) -> Tensor:
        return count * probability

    def poisson(self, mean: Tensor, use: str) -> Tensor:
        return mean

    def move(self, numbers: Tensor, moves: Tensor) -> Tensor:
        return (numbers.unsqueeze(-1) * moves).sum(-2)


EXPECTED = Expected()


class Whole(Noise):
    """Whole animals. Each count is the inverse of its distribution function at a uniform number from `rng(use)`.

    Two runs that share those numbers then differ only as much as their rates do.
    """

    def __init__(self, rng: Callable[[str], np.random.Generator]) -> None:
        self.rng = rng

    def binomial(self, count: Tensor, probability: Tensor, use: str) -> Tensor:
        size, share = np.broadcast_arrays(count.numpy(), probability.numpy().clip(0, 1))
        return self._drawn("binom", size * share, size * share * (1 - share), use, size, share).minimum(count)

    def poisson(self, mean: Tensor, use: str) -> Tensor:
        return self._drawn("poisson", mean.numpy(), mean.numpy(), use, mean.numpy())

    def _drawn(self, family: str, mean: np.ndarray, variance: np.ndarray, use: str, *arguments: np.ndarray) -> Tensor:
        from scipy import stats  # slow to load, and no fit needs it

        uniform, exact = self.rng(use).random(mean.shape), (variance > 0) & (variance < _NORMAL_FROM)
        drawn = np.round(mean + np.sqrt(variance.clip(0)) * stats.norm.ppf(uniform.clip(1e-300)))
        drawn[exact] = getattr(stats, family).ppf(uniform[exact], *(each[exact] for each in arguments))
        return torch.from_numpy(drawn.clip(0))


def apportion(weights: np.ndarray, total: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """[draw, ...] whole numbers in proportion to `weights`. Each, and their sum, is right on average and within 1."""
    running = weights.reshape(len(weights), -1).cumsum(1)
    running = running / np.maximum(running[:, -1:], 1e-300) * total[:, None]
    return np.diff(np.floor(running.round(6) + uniform[:, None]), axis=1, prepend=0).reshape(weights.shape)


class Uncertain(Noise):
    """Takes each draw at its mean, and notes by `use` where it has any variance."""

    def __init__(self) -> None:
        self.where: dict[str, Tensor] = {}

    def binomial(self, count: Tensor, probability: Tensor, use: str) -> Tensor:
        self._note((count > 0) & (probability > _TINY) & (probability < 1 - _TINY), use)
        return count * probability

    def poisson(self, mean: Tensor, use: str) -> Tensor:
        self._note(mean > 0, use)
        return mean

    def _note(self, varies: Tensor, use: str) -> None:
        self.where[use] = varies | self.where.get(use, varies)


class NoiseLayout(torch.nn.Module):
    """The place of each uncertain draw in one year's vector of `size` standard normal variables."""

    def __init__(self, uncertain: Uncertain) -> None:
        super().__init__()
        self.size = 0
        for use, varies in uncertain.where.items():
            places = self.size + varies.flatten().cumsum(0).view(varies.shape)  # from 1, with 0 for none
            self.register_buffer(use, places * varies, persistent=False)
            self.size += int(varies.sum())

    def forward(self, noise: Tensor, use: str) -> tuple[Tensor, Tensor]:
        """Where a draw is uncertain, and its variables."""
        places = self.get_buffer(use)
        spread = torch.nn.functional.pad(noise, (1, 0)).index_select(-1, places.flatten())
        return places > 0, spread.unflatten(-1, places.shape)


class Normal(Noise):
    """Each draw is normal with its own mean and variance, from the standard normal variables in `noise`."""

    def __init__(self, noise: Tensor, layout: NoiseLayout) -> None:
        self.noise, self.layout = noise, layout

    def binomial(self, count: Tensor, probability: Tensor, use: str) -> Tensor:
        mean = count * probability
        return mean + _sd(mean * (1 - probability)) * self.layout(self.noise, use)[1]

    def poisson(self, mean: Tensor, use: str) -> Tensor:
        return mean + _sd(mean) * self.layout(self.noise, use)[1]


class Continuous(Normal):
    """Each draw has its mean, variance and skewness. The smallest bend to stay in range, and keep only their mean."""

    def binomial(self, count: Tensor, probability: Tensor, use: str) -> Tensor:
        (varies, noise), mean = self.layout(self.noise, use), count * probability
        noise = _skewed(noise, 1 - 2 * probability, sd := _sd(mean * (1 - probability)))
        yes, no = probability * _over_mean(mean, sd, noise), (1 - probability) * _over_mean(count - mean, sd, -noise)
        return torch.where(varies, count * yes / (yes + no), mean)

    def poisson(self, mean: Tensor, use: str) -> Tensor:
        varies, noise = self.layout(self.noise, use)
        return torch.where(varies, mean * _over_mean(mean, _sd(mean), _skewed(noise, 1.0, _sd(mean))), mean)


def _sd(variance: Tensor) -> Tensor:
    return (variance.clamp(min=0) + _TINY).sqrt()


def _skewed(noise: Tensor, third: Tensor | float, sd: Tensor) -> Tensor:
    """With the skewness `third / sd`, by Cornish and Fisher's expansion. It fades for counts that skew by bending."""
    return noise + third * sd**3 / (sd**4 + _FADE) * (noise**2 - 1) / 6


def _over_mean(mean: Tensor, sd: Tensor, noise: Tensor) -> Tensor:
    """A normal count that is kept above 0, over the mean that it then has."""
    return _ramp(mean + sd * noise, _BEND) / _ramp(mean, (sd**2 + _BEND**2).sqrt()) + _TINY


def _ramp(centre: Tensor, sd: Tensor | float) -> Tensor:
    """The mean of max(0, x) for a normal x."""
    scaled = centre / (sd * math.sqrt(2))
    return centre * (-scaled).erfc() / 2 + sd * (-(scaled**2)).exp() / math.sqrt(2 * math.pi)


def is_move(use: str) -> bool:
    """Whether a draw is one of the numbered series that moves animals between states."""
    return use.partition(" ")[0] == "move"
