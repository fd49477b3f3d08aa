"""The compiled loops that build a graph: each distinct instruction is stored once.

A row of `nodes` is (opcode, first term, terms, level), and a row of `terms` is a pair of nodes. The one term of a
constant holds its bits instead, which `numbers` views as float64. `used` counts the nodes and terms so far.
"""

import math

import numpy as np

from pyro_sealion._support.native import helper, native

ZERO, ONE = 0, 1  # the first two nodes; ZERO is 0 so that torch's own padding of ids pads with it


@helper
def _slot(op: int, start: int, count: int, terms: np.ndarray, table: np.ndarray) -> int:
    code = op
    for j in range(start, start + count):
        code = (code * 0x2545F4914F6CDD1D + terms[j, 0]) * 0x2545F4914F6CDD1D + terms[j, 1]
        code ^= code >> 29
    return ((code * 0x2545F4914F6CDD1D) >> 24) & (len(table) - 1)


@native
def rehash(nodes: np.ndarray, terms: np.ndarray, table: np.ndarray) -> None:
    """Enter the nodes in an empty table."""
    for node in range(len(nodes)):
        slot = _slot(np.int64(nodes[node, 0]), np.int64(nodes[node, 1]), np.int64(nodes[node, 2]), terms, table)
        while table[slot] != 0:
            slot = (slot + 1) & (len(table) - 1)
        table[slot] = node + 1


@helper
def _find(
    op: int, count: int, leaf: bool, nodes: np.ndarray, terms: np.ndarray, table: np.ndarray, used: np.ndarray
) -> int:
    """The node for the `count` terms written just past those in use; they are kept only if it is new."""
    top = used[1]
    slot = _slot(op, top, count, terms, table)
    while table[slot] != 0:
        node = table[slot] - 1
        if nodes[node, 0] == op and nodes[node, 2] == count:
            start, j = nodes[node, 1], 0
            while j < count and terms[start + j, 0] == terms[top + j, 0] and terms[start + j, 1] == terms[top + j, 1]:
                j += 1
            if j == count:
                return node
        slot = (slot + 1) & (len(table) - 1)
    level = 0
    if not leaf:
        for j in range(top, top + count):
            for side in range(2):
                if nodes[terms[j, side], 3] >= level:
                    level = nodes[terms[j, side], 3] + 1
    node = used[0]
    nodes[node, 0], nodes[node, 1], nodes[node, 2], nodes[node, 3] = op, top, count, level
    table[slot] = node + 1
    used[0], used[1] = node + 1, top + count
    return node


@native
def intern(
    op: int,
    ends: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    out: np.ndarray,
    codes: tuple[int, int, int],
    nodes: np.ndarray,
    terms: np.ndarray,
    numbers: np.ndarray,
    table: np.ndarray,
    used: np.ndarray,
) -> None:
    """Put in `out[i]` the node for `op` on the terms up to `ends[i]`, folding the constants in sums of products."""
    constant, dot, linear = codes  # passed in, as the cache would miss a change to the instruction set
    stop = 0
    for i in range(len(out)):
        start, stop = stop, ends[i]
        if op != dot:
            terms[used[1], 0], terms[used[1], 1] = left[start], right[start]
            out[i] = _find(op, stop - start, op <= constant, nodes, terms, table, used)
            continue
        total = 0.0
        for j in range(start, stop):
            a, b = left[j], right[j]
            if a != ZERO and b != ZERO and nodes[a, 0] == constant and nodes[b, 0] == constant:
                total += numbers[nodes[a, 1]] * numbers[nodes[b, 1]]
        offset = ZERO
        if total != 0.0:
            numbers[used[1]] = total
            offset = _find(constant, np.int64(1), total != 0.0, nodes, terms, table, used)
        top, count, kind = used[1], 0, linear
        for j in range(start, stop):
            a, b = left[j], right[j]
            if nodes[b, 0] == constant or (nodes[a, 0] != constant and b < a):
                a, b = b, a
            if a != ZERO and nodes[b, 0] != constant:
                terms[top + count, 0], terms[top + count, 1] = a, b
                count += 1
                if nodes[a, 0] != constant:
                    kind = dot
        if count == 0 or total == -math.inf:  # minus infinity is the structural zero of log space
            out[i] = offset
        elif count == 1 and offset == ZERO and terms[top, 0] == ONE:
            out[i] = terms[top, 1]
        else:
            if offset != ZERO:
                terms[top + count, 0], terms[top + count, 1] = ONE, offset
                count += 1
            out[i] = _find(kind, count, count == 0, nodes, terms, table, used)


@native
def count_uses(nodes: np.ndarray, terms: np.ndarray, uses: np.ndarray) -> None:
    """Given `uses` [node] by the outputs, add those by every instruction that the outputs need."""
    for node in range(len(uses) - 1, -1, -1):
        if uses[node] > 0 and nodes[node, 3] > 0:
            for j in range(nodes[node, 1], nodes[node, 1] + nodes[node, 2]):
                uses[terms[j, 0]] += 1
                uses[terms[j, 1]] += 1
