"""What sets an animal apart for life and is not known: standard normal variables, one on each axis.

A table reads them from `values.latent`. The likelihood integrates them out, by evaluating its tables at each node of a
Gauss-Hermite rule; a simulation draws them for each animal.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import roots_hermitenorm
from torch import Tensor

from pyro_sealion.engine.core.values import Values

TYPICAL = "(typical)"  # the `id` of an animal that stands for any: one whose effects are 0, or are those of a node
NODES = (8, 16, 24, 32, 48, 64, 96, 128, 192, 256)  # how many an axis may have
MOST_EFFECTS = 3


class TooManyEffects(Exception):
    """An animal has more effects than quadrature can take, so they must be parameters."""


@dataclass
class LatentAxes:
    """A bound model's latent variables."""

    integrates: bool  # whether (1 | id) is among them, and not a parameter for each animal
    is_effect: dict[str, bool] = field(default_factory=dict)  # for each axis; else it is a missing covariate
    reported: dict[str, torch.nn.Module] = field(default_factory=dict)  # [animal] what a fit gives of them
    standardised: set[str] = field(default_factory=set)  # those of `reported` that are the variables themselves

    def __len__(self) -> int:
        return len(self.is_effect)

    def __iter__(self) -> Iterator[str]:
        return iter(self.is_effect)

    @property
    def effects(self) -> int:
        """How many are an animal's own effects."""
        return sum(self.is_effect.values())

    def place(self, name: str, *, effect: bool = False) -> int:
        """The axis of a latent variable, which is added if it is new."""
        self.is_effect.setdefault(name, effect)
        return list(self.is_effect).index(name)

    def for_other_animals(self) -> "LatentAxes":
        """The same axes, without what is reported of these animals."""
        return LatentAxes(self.integrates, dict(self.is_effect))


class Latent(torch.nn.Module):
    """[row] the variable on each row's axis, for its animal."""

    axis: Tensor
    animal: Tensor

    def __init__(self, axis: np.ndarray, animal: np.ndarray) -> None:
        super().__init__()
        self.axes = frozenset(axis.tolist())
        self.register_buffer("axis", torch.tensor(axis), persistent=False)
        self.register_buffer("animal", torch.tensor(animal), persistent=False)

    def forward(self, values: Values) -> Tensor:
        if values.latent is None and not values.generic:
            raise ValueError("This needs one rate for all animals alike, which (1 | id) and imputed() do not give.")
        if values.latent is None:
            return torch.zeros(len(self.axis), dtype=torch.float64, device=self.axis.device)
        if len(values.latent) == 1:
            return values.latent[0].index_select(0, self.axis)
        return values.latent[self.animal, self.axis]


def axes_in(table: torch.nn.Module) -> list[int]:
    """The axes that a table reads."""
    return sorted({axis for part in table.modules() if isinstance(part, Latent) for axis in part.axes})


def over_nodes(table: torch.nn.Module, values: Values, nodes: Tensor) -> Tensor:
    """[node, ...] a table at each of some [node, axis] nodes; [1, ...] if it is the same at all."""
    if not axes_in(table):
        return table(values)[None]
    return torch.vmap(lambda node: table(values.at(node[None])), randomness="same")(nodes)


@cache
def _hermite(count: int) -> np.ndarray:
    """[(node, log weight, distance to the next), node] the middle of a longer rule, whose ends weigh too little."""
    spare = max(round((0.59 * count ** (4 / 3) - count) / 2), 0)
    nodes, weights = roots_hermitenorm(count + 2 * spare)
    kept = slice(spare, spare + count)
    return np.stack([nodes[kept], np.log(weights[kept] / weights.max()), np.gradient(nodes)[kept]])


class Rule(torch.nn.Module):
    """The product of a rule on each axis in `counts`, less its corners. The other axes of `size` stay at 0."""

    nodes: Tensor  # [node, axis]
    log_weights: Tensor  # [node]

    def __init__(self, counts: Mapping[int, int], size: int) -> None:
        super().__init__()
        each = [_hermite(counts[axis]) if axis in counts else np.zeros((3, 1)) for axis in range(size)]
        nodes, logs, widths = (
            np.stack(np.meshgrid(*parts, indexing="ij"), -1).reshape(-1, size) for parts in zip(*each, strict=True)
        )
        reach = [min(rule[1].min(), -1.0) for rule in each]
        kept = (logs / reach).sum(1) <= 1 + 1e-9
        log_weights = torch.tensor(logs[kept].sum(1))
        self.widths = widths[kept]  # [node, axis] of the cell that each node stands for
        self.register_buffer("nodes", torch.tensor(nodes[kept]), persistent=False)
        self.register_buffer("log_weights", log_weights - log_weights.logsumexp(0), persistent=False)


class EffectNames(NamedTuple):
    """The two quantities of a random effect: standardised, and on the link scale."""

    noise: str
    effect: str


def effect_names(stem: str) -> EffectNames:
    """The quantities of the random effect with this stem, such as "detection_id"."""
    return EffectNames(f"{stem}_noise", f"{stem}_effect")
