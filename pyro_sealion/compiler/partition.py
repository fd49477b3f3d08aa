"""Cut a large sum into parts that share little, so that each fits the cache and threads can take different ones."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyro_sealion.compiler.graph import Graph, Ids
from pyro_sealion.compiler.machine import instructions as code

PART = 16_000  # terms
_FEWEST_PARTS, _MOST_PARTS = 4, 96
_SHARED_BY = 64, 16, 4  # a node with more uses than this may be worked out again in each part
_MOST_GROWTH = 1.3


def _summands(g: Graph, total: int) -> tuple[Ids, np.ndarray]:
    """Nodes and their coefficients, with the sums within the sum opened."""
    nodes: Ids = np.array([total])
    coefficients: np.ndarray = np.ones(1)
    for _ in range(12):
        opened = g.nodes[nodes, 0] == code.LINEAR
        if not opened.any():
            break
        terms = g.terms_of(nodes[opened])
        inner = np.repeat(coefficients[opened], g.nodes[nodes[opened], 2]) * g.number(terms[:, 0])
        nodes, place = np.unique(np.concatenate([nodes[~opened], terms[:, 1]]), return_inverse=True)
        coefficients = np.bincount(place, np.concatenate([coefficients[~opened], inner]))
    return nodes, coefficients


def _size(g: Graph, live: Ids) -> int:
    return int(g.nodes[live, 2].sum())


def partition(g: Graph, total: int) -> list[int]:
    """Nodes that add up to `total`; or none, if it is small or its terms are too entangled."""
    whole = _size(g, g.needed([total])) if g.used[1] >= _FEWEST_PARTS * PART else 0
    count = min(whole // PART, _MOST_PARTS)
    if count < _FEWEST_PARTS:
        return []
    count -= count % 2
    nodes, coefficients = _summands(g, total)
    if g.used[1] + 3 * len(nodes) + 4 * count > g.limit or not np.isfinite(coefficients).all():
        return []
    steps = g.needed(nodes)
    steps = steps[g.nodes[steps, 3] > 0]
    users, operands = np.repeat(steps, 2 * g.nodes[steps, 2]), g.terms_of(steps).ravel()
    inner = g.nodes[operands, 3] > 0
    users, operands, size = users[inner], operands[inner], int(g.used[0])
    uses = np.bincount(operands, minlength=size)[operands]
    for most in _SHARED_BY:
        own = uses <= most
        links = sparse.coo_array((np.ones(np.count_nonzero(own), bool), (users[own], operands[own])), (size, size))
        cluster = connected_components(links, directed=False)[1]
        work = np.bincount(cluster[steps], g.nodes[steps, 2], size)
        if work.max() <= 2 * whole / count:
            break
    else:
        return []
    part = ((np.cumsum(work) - work) * count // (work.sum() + 1)).astype(np.int64)[cluster[nodes]]
    order = np.argsort(part, kind="stable")
    parts = g.sums(part[order], g.constant(coefficients[order]), nodes[order], count).tolist()
    return parts if sum(_size(g, g.needed([each])) for each in parts) <= _MOST_GROWTH * whole else []
