"""Operators that move numbers about. Torch runs them on the ids, so its indexing rules are not written again."""

import math
from typing import Any

import numpy as np
import torch

from pyro_sealion.compiler.graph import Graph, Ids
from pyro_sealion.compiler.interning import ONE

# For each operator, the arguments that hold the numbers moved. The others say where to, and must be constant.
MOVES: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(["clone", "index", "_unsafe_index", "index_select", "gather", "take", "masked_select"], ("self",)),
    **dict.fromkeys(["repeat", "flip", "roll", "tril", "triu", "diag_embed", "zero"], ("self",)),
    **dict.fromkeys(["cat", "stack", "block_diag"], ("tensors",)),
    **dict.fromkeys(["constant_pad_nd", "fill", "index_fill"], ("self", "value")),
    **dict.fromkeys(["select_scatter", "slice_scatter", "diagonal_scatter", "scatter_add"], ("self", "src")),
    **dict.fromkeys(["index_copy", "index_add", "masked_scatter"], ("self", "source")),
    **dict.fromkeys(["index_put", "_index_put_impl"], ("self", "values")),
    "scatter": ("self", "src", "value"),
    "embedding": ("weight",),
}


def moved_size(name: str, arguments: dict[str, Any]) -> float:
    """About how many numbers an operator moves, from shapes alone."""
    if "tensors" in arguments:
        return sum(tensor.numel() for tensor in arguments["tensors"])
    source = arguments[MOVES[name][0]]
    if name == "repeat":
        return source.numel() * math.prod(arguments["repeats"])
    if name == "index_select" and source.numel():
        return source.numel() / (source.shape or [1])[arguments["dim"]] * arguments["index"].numel()
    if name == "embedding":
        return source.shape[1] * arguments["indices"].numel()
    if "indices" in arguments:
        indices = [index for index in arguments["indices"] if index is not None]
        if all(index.dtype != torch.bool for index in indices):
            indexed = {axis for axis, index in enumerate(arguments["indices"]) if index is not None}
            rest = [length for axis, length in enumerate(source.shape) if axis not in indexed]
            return math.prod([*np.broadcast_shapes(*(index.shape for index in indices)), *rest])
    return max(value.numel() for value in arguments.values() if isinstance(value, torch.Tensor))


def accumulate(g: Graph, name: str, arguments: dict[str, Any]) -> Ids:
    """index_add, scatter_add or an accumulating index_put, whose moved `arguments` are tensors of ids."""
    start = arguments["self"].numpy()
    places = torch.arange(start.size).reshape(start.shape)
    source = arguments[MOVES[name][1]].numpy()
    if name == "index_add":
        targets = places.index_select(arguments["dim"], arguments["index"])
        source = g.scale(arguments["alpha"], source)
    elif name == "scatter_add":
        targets = places.gather(arguments["dim"], arguments["index"])
        source = source[tuple(slice(length) for length in targets.shape)]
    else:
        targets = torch.ops.aten.index(places, arguments["indices"])
    g.require(start.size + targets.numel())
    rows = np.concatenate([places.numpy().ravel(), targets.numpy().ravel()])
    parts = np.concatenate([start.ravel(), np.broadcast_to(source, targets.shape).ravel()])
    order = np.argsort(rows, kind="stable")
    return g.sums(rows[order], np.full(len(rows), ONE), parts[order], start.size).reshape(start.shape)
