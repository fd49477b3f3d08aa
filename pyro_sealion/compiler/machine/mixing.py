"""The last step of a mixture: each pattern's pieces are joined for every node, and the nodes are summed over.

A pattern's pieces are the registers `members[ends[p] : ends[p + 1]]` of `value` [group, register, lane]. `results`
[2, pattern] gets a and b, where log a + b is its log-likelihood. Unless `adjoint` has no groups, it gains the
derivative of their total, by `frequency`, with respect to each of the distinct `pieces`. `row` [group, lane] is room
to work in.
"""

import math
from collections.abc import Callable
from functools import partial
from operator import add

import numpy as np

from pyro_sealion.compiler.machine.code import LANES, FlatArray, Local, Number, entry, inline, loop, where
from pyro_sealion.compiler.machine.functions import exp


def _larger(a: Number, b: Number) -> Number:
    return where(b > a, b, a)


def _across(pair: Callable[[Number, Number], Number], lanes: Number) -> Number:
    while lanes.width > 1:
        lanes = pair(*lanes.halves())
    return lanes


def _mix(logs: bool, *arrays: FlatArray) -> None:
    members, ends, frequency, pieces, values, adjoints, row, results = arrays
    patterns, groups, registers, row = frequency.shape[0], values.shape[0], values.shape[1], row.by(LANES)
    for pattern in loop(0, patterns):
        first, last = ends[pattern], ends[pattern + 1]
        tops, sums = Local(-math.inf, LANES), Local(0.0, LANES)
        for group in loop(0, groups):
            value = values.by(LANES).after(group * registers)
            joint = Local(value[members[first]], LANES)
            for k in loop(first + 1, last):
                joint.now = joint.now + value[members[k]] if logs else joint.now * value[members[k]]
            row[group], tops.now, sums.now = joint.now, _larger(tops.now, joint.now), sums.now + joint.now
        if logs:
            top, sums.now = _across(_larger, tops.now), 0.0
            results[patterns + pattern] = top = where(top > -math.inf, top, 0.0)
            for group in loop(0, groups):
                row[group] = exp(row[group] - top)
                sums.now += row[group]
        results[pattern] = total = _across(add, sums.now)
        weight = where(total != 0.0, frequency[pattern] / total, 0.0)
        for group in loop(0, adjoints.shape[0]):
            adjoint, share = adjoints.by(LANES).after(group * registers), weight * row[group]
            for k in loop(first, last):
                adjoint[members[k]] += share
    if not logs:  # so far the derivatives are by the logarithms
        for group in loop(0, adjoints.shape[0]):
            value, adjoint = (each.by(LANES).after(group * registers) for each in (values, adjoints))
            for k in loop(0, pieces.shape[0]):
                piece = pieces[k]
                adjoint[piece] = where(adjoint[piece] != 0.0, adjoint[piece] / value[piece], 0.0)


_products, _sums = inline(partial(_mix, False)), inline(partial(_mix, True))


@entry
def mix_probabilities(arrays: tuple[np.ndarray, ...]) -> None:
    """For (members, ends, frequency, pieces, value, adjoint, row, results), where the registers hold probabilities."""
    _products(arrays)


@entry
def mix_logarithms(arrays: tuple[np.ndarray, ...]) -> None:
    """The same where they hold logarithms, which is slower but cannot underflow."""
    _sums(arrays)
