"""Lay out the part of a graph that its outputs need, in blocks of like instructions."""

import numpy as np

from pyro_sealion.compiler import interpreter as code
from pyro_sealion.compiler.graph import Graph, Ids, Unsupported
from pyro_sealion.compiler.interning import count_uses
from pyro_sealion.compiler.tape import Tape


def schedule(g: Graph, outputs: Ids) -> Tape:
    """Registers are the inputs, then the constants, then the instructions by level, opcode and number of terms."""
    op, start, width, level = g.nodes[: g.used[0]].T
    uses = np.bincount(outputs, minlength=len(op)) + (op == code.INPUT)
    count_uses(g.nodes, g.terms, uses)
    live = np.flatnonzero(uses)
    if (op[live] == code.UNKNOWN).any():
        raise Unsupported("the result depends on the position of a maximum or minimum")
    live = live[np.lexsort((width[live], op[live], level[live]))]
    register = np.zeros(len(op), np.uint32)
    register[live] = np.arange(len(live))

    leaves = np.count_nonzero(level[live] == 0)
    inputs = int(np.count_nonzero(op == code.INPUT))
    steps = live[leaves:]
    first_term = np.cumsum(width[steps]) - width[steps]
    terms = g.terms[np.repeat(start[steps] - first_term, width[steps]) + np.arange(width[steps].sum())]
    kind = np.stack([level[steps], op[steps], width[steps]])
    first = np.flatnonzero(np.diff(kind, prepend=-1).any(0))
    blocks = np.stack([*kind[1:, first], first + leaves, np.diff(first, append=len(steps)), first_term[first]], -1)
    return Tape(
        inputs=inputs,
        constants=g.number(live[inputs:leaves]),
        program=(np.ascontiguousarray(blocks, np.uint64), register[terms[:, 0]], register[terms[:, 1]]),
        registers=len(live),
        outputs=register[outputs].astype(np.intp),
    )
