"""The animals' latent variables: how well quadrature integrates them out, and what each history says of its own."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from pyro_sealion._support.diagnostics import Diagnostic, warning
from pyro_sealion._support.messages import advice
from pyro_sealion._support.wording import listing
from pyro_sealion.engine.bound import BoundModel
from pyro_sealion.engine.core.latent import NODES
from pyro_sealion.engine.core.values import Values
from pyro_sealion.engine.histories import Chunk, HistoriesTerm

MOST_NODES = 4000  # for an animal, over all its axes
POOR = 0.01  # an error in -2 ln L that is worth a warning


def _errors(term: HistoriesTerm, values: Values) -> np.ndarray:
    """[axis] how far -2 ln L moves when an axis has twice the nodes. Animals whose errors cancel still count."""
    counts = np.array(list(term.nodes.values()))
    sums = np.zeros((2, len(counts)))
    for chunk in (chunk for chunk in term.parts if chunk.axes):
        now = chunk.each(values, term.backend)
        for axis in chunk.axes:
            finer = chunk.rule_for((counts * (1 + (np.arange(len(counts)) == axis))).tolist())
            change = 2 * (chunk.each(values, term.backend, finer) - now)
            sums[:, axis] += float(change.sum()), float(change.square().sum())
    return np.maximum(np.abs(sums[0]), np.sqrt(sums[1]))


@torch.no_grad()
def refine(bound: BoundModel, points: Sequence[Values], *, aim: float = 0.0, add: bool = True) -> float:
    """Add nodes until the likelihood is accurate at each of `points`, or there can be no more. Returns the error left.

    The `aim` is by default 2e-6 in -2 ln L for each animal, and from 1e-4 to 0.005 in all.
    """
    term, left = bound.histories, 0.0
    if term is None or not term.nodes:
        return left
    aim = aim or np.clip(2e-6 * len(bound.prepared.animals), 1e-4, POOR / 2)
    for values in points:
        while (errors := _errors(term, values)).sum() > aim and add and _add_nodes(term, int(errors.argmax())):
            pass
        left = max(left, float(errors.sum()))
    return left


def _add_nodes(term: HistoriesTerm, axis: int) -> bool:
    name = list(term.nodes)[axis]
    more = term.nodes | {name: next((count for count in NODES if count > term.nodes[name]), NODES[-1])}
    sizes = (len(chunk.rule_for(list(more.values())).nodes) for chunk in term.parts if chunk.axes)
    if more == term.nodes or max(sizes) > MOST_NODES:
        return False
    term.use_nodes(more)
    return True


def inaccuracy(bound: BoundModel, error: float, slack: float = 1.0) -> list[Diagnostic]:
    """A warning, if the error that `refine` left matters."""
    if bound.histories is None or error <= slack * POOR:
        return []
    nodes = listing(f"{count} for {name}" for name, count in bound.histories.nodes.items())
    problem = (
        f"Quadrature is off by about {error:.2g} in -2 ln L, with these nodes: {nodes}. The animals differ so "
        "much that the SD of their effects may be wrong."
    )
    remedy = advice("Try a firmer prior, fewer effects, or <mixture=2>.")
    return [warning("quadrature_error", problem, remedy, bound.histories.nodes)]


class Conditional:
    """The distribution of each animal's latent variables, given its history and these values."""

    def __init__(self, bound: BoundModel, values: Values) -> None:
        assert bound.histories is not None
        term, self.shape = bound.histories, (len(bound.prepared.animals), len(bound.setup.axes))
        with torch.no_grad():
            self.chunks = [_Weights(each, each.node_weights(values, term.backend)) for each in term.parts if each.axes]

    def draw(self, rng: np.random.Generator) -> Tensor:
        """[animal, axis]"""
        return self.at(rng.random((self.shape[0], 1 + self.shape[1])))

    def at(self, uniform: np.ndarray) -> Tensor:
        """[animal, axis] the draw that these [animal or 1, 1 + axis] uniform numbers make."""
        uniform = np.broadcast_to(uniform.clip(1e-12, 1 - 1e-12), (self.shape[0], 1 + self.shape[1]))
        latent = ndtri(uniform[:, 1:])  # on an axis that its rates do not read, a history says nothing
        for each in self.chunks:
            latent[each.animals[:, None], each.axes] = each.draw(uniform[each.animals])
        return torch.from_numpy(latent)


class _Weights:
    """A draw picks a node and a point in its cell, and is then drawn in to keep the quadrature's mean and variance."""

    def __init__(self, chunk: Chunk, by_node: Tensor) -> None:
        self.animals, self.axes, self.pattern = chunk.animals, chunk.axes, chunk.plan.pattern.numpy()
        self.nodes, self.widths = chunk.rule.nodes.numpy()[:, chunk.axes], chunk.rule.widths[:, chunk.axes]
        weights = by_node.numpy()
        self.mean = weights @ self.nodes
        variance = (weights @ self.nodes**2 - self.mean**2).clip(min=0)
        self.shrink = np.sqrt(variance / (variance + weights @ self.widths**2 / 12))
        self.running = weights.cumsum()  # each pattern's adds 1, so that one search serves all

    def draw(self, uniform: np.ndarray) -> np.ndarray:
        count = len(self.nodes)
        node = (np.searchsorted(self.running, self.pattern + uniform[:, 0]) - self.pattern * count).clip(0, count - 1)
        point = self.nodes[node] + (uniform[:, 1:][:, self.axes] - 0.5) * self.widths[node]
        return self.mean[self.pattern] + (point - self.mean[self.pattern]) * self.shrink[self.pattern]
