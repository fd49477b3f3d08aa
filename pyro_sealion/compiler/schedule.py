"""Lay out the part of a graph that its outputs need, in blocks of like instructions."""

from collections.abc import Sequence

import numpy as np

from pyro_sealion.compiler.graph import Graph, Ids, Unsupported
from pyro_sealion.compiler.interning import ONE
from pyro_sealion.compiler.machine import instructions as code
from pyro_sealion.compiler.partition import partition
from pyro_sealion.compiler.program import Program, Stop
from pyro_sealion.compiler.tape import Tape

_PARTS_IN_PROGRAM = 6  # about what repays a thread of its own


def schedule(g: Graph, outputs: Ids) -> Tape:
    """A large sum is cut into parts, and those are dealt into an even number of programs."""
    parts = partition(g, outputs[0]) if len(outputs) == 1 and not g.calls else []
    if not parts:
        return Tape.summing(lay_out(g, [outputs]))
    programs = max(2 * round(len(parts) / (2 * _PARTS_IN_PROGRAM)), 1)
    return Tape.summing(*(lay_out(g, [np.array([part]) for part in parts[n::programs]]) for n in range(programs)))


def lay_out(g: Graph, parts: Sequence[Ids]) -> Program:
    """The program for the outputs of each part. Its instructions are sorted by level, opcode and number of terms."""
    op, _, width, level = g.nodes[: g.used[0]].T
    kept = np.flatnonzero((op == code.INPUT) | (op >= code.ARGUMENT))
    needs = [g.needed(np.concatenate([outputs, kept, [ONE]])) for outputs in parts]
    if any((op[live] == code.UNKNOWN).any() for live in needs):
        raise Unsupported("the result depends on the position of a maximum or minimum")
    leaves = np.unique(np.concatenate([live[level[live] == 0] for live in needs]))
    leaves = leaves[np.argsort(op[leaves], kind="stable")]
    register = np.zeros(len(op), np.uint32)
    register[leaves] = np.arange(len(leaves))
    # Where parts reuse registers, each ends by copying its one output to a register of its own.
    totals = len(leaves) + np.arange(len(parts) if len(parts) > 1 else 0)
    base = end = len(leaves) + len(totals)

    blocks, terms, cuts = [np.zeros((0, 4), np.int64)], [], []
    for number, live in enumerate(needs):
        steps = live[level[live] > 0]
        steps = steps[np.lexsort((width[steps], op[steps], level[steps]))]
        register[steps], end = base + np.arange(len(steps)), max(end, base + len(steps))
        kind = np.stack([level[steps], op[steps], width[steps]])
        first = np.flatnonzero(np.diff(kind, prepend=-1).any(0))
        blocks.append(np.stack([*kind[1:, first], first + base, np.diff(first, append=len(steps))], -1))
        terms.append(register[g.terms_of(steps)])
        if len(totals):
            blocks.append(np.array([[code.LINEAR, 1, totals[number], 1]]))
            terms.append(register[[[ONE, parts[number][0]]]])
        cuts.append(sum(map(len, blocks)))

    table, pairs = np.concatenate(blocks), np.concatenate(terms)
    lengths = table[:, 1] * table[:, 3]
    table = np.column_stack([table, np.cumsum(lengths) - lengths])
    stops = _stops(g, table)
    inputs = int(np.count_nonzero(op == code.INPUT))
    return Program(
        inputs=inputs,
        constants=g.number(leaves[inputs:]),
        program=(np.ascontiguousarray(table, np.uint64), pairs[:, 0].copy(), pairs[:, 1].copy()),
        registers=end,
        outputs=totals[:1] if len(totals) else register[parts[0]].astype(np.intp),
        cuts=tuple(cuts[:-1]),
        stops=stops,
    )


def _stops(g: Graph, blocks: np.ndarray) -> tuple[Stop, ...]:
    """Where the calls fall. Their arguments become plain copies, and their results blocks with nothing to do."""
    arguments, results = (np.flatnonzero(blocks[:, 0] == op) for op in (code.ARGUMENT, code.RESULT))
    spans = [[slice(first, first + count) for first, count in blocks[at, 2:4].tolist()] for at in (arguments, results)]
    blocks[arguments, 0] = blocks[results, 0] = code.LINEAR
    blocks[results, 3] = 0
    return tuple(map(Stop, results.tolist(), g.calls, *spans))
