"""The one loop that runs every tape forwards and backwards, at one point or at `LANES` points at once.

A row of `blocks` is (opcode, terms in each instruction, first register, instructions, first term). A row (a, b) of
`route` runs the blocks from a up to b forwards, or if b is less, those from a down to b backwards. Both widths round
alike, so a point's result does not depend on which of them ran it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from pyro_sealion.compiler.machine.code import (
    LANES,
    FlatArray,
    Local,
    Number,
    cases,
    entry,
    fma,
    inline,
    loop,
    vector,
    when,
    where,
)
from pyro_sealion.compiler.machine.instructions import COSTLY, DOT, EXP, LINEAR, LOG, SIGMOID, SLOPES, VALUES

# At one point, costly instructions go so many at a time. They overrun their block into registers that are yet to be
# written, so the terms and the registers must end with as many to spare.
SPARE = 4
_LONG = 16  # a sum of more terms is kept in four parts, so that each addition need not wait for the last


@dataclass
class _Block:
    op: Number
    terms: Number
    count: Number
    left: FlatArray  # these two from the block's first term
    right: FlatArray
    result: FlatArray  # and these two from its first register
    weight: FlatArray


def _forward(block: _Block, value: FlatArray) -> None:
    def plus(total: Number, k: Number) -> Number:
        return fma(value[block.left[k]], value[block.right[k]], total)

    def product(k: Number) -> Number:
        return value[block.left[k]] * value[block.right[k]]

    for op in cases(where(block.op == LINEAR, DOT + 0 * block.op, block.op), [DOT, *COSTLY], otherwise=True):
        if op == DOT:
            for terms in cases(block.terms, [1, 2], otherwise=True):
                for i in loop(0, block.count):
                    if terms is not None:
                        block.result[i] = product(i) if terms == 1 else plus(product(2 * i), 2 * i + 1)
                        continue
                    first, total = i * block.terms, Local(0.0, value.width)
                    rest = first + where(block.terms > _LONG, block.terms & -4, 0)
                    with when(block.terms > _LONG):
                        parts = [Local(0.0, value.width) for _ in range(4)]
                        for k in loop(first, rest, 4):
                            for place, part in enumerate(parts):
                                part.now = plus(part.now, k + place)
                        total.now = (parts[0].now + parts[1].now) + (parts[2].now + parts[3].now)
                    for k in loop(rest, first + block.terms):
                        total.now = plus(total.now, k)
                    block.result[i] = total.now
        elif op is not None and value.width == 1:
            for i in loop(0, block.count, SPARE):
                together = vector([value[block.left[i + place]] for place in range(SPARE)])
                block.result.after(i).by(SPARE)[0] = COSTLY[op](together)
        elif op is not None:
            for i in loop(0, block.count):
                block.result[i] = COSTLY[op](value[block.left[i]])
        else:
            for i in loop(0, block.count):
                x, y = value[block.left[i]], value[block.right[i]]
                for rare in cases(block.op, list(VALUES)):
                    block.result[i] = VALUES[rare](x, y)


def _backward(block: _Block, value: FlatArray, adjoint: FlatArray) -> None:
    def weights() -> Iterator[tuple[Number, Number]]:
        """A zero adjoint is skipped, so that an infinity in a branch not taken cannot make a NaN."""
        for i in loop(0, block.count):
            weight = block.weight[i]
            with when((weight != 0.0).any()):
                block.weight[i] = 0.0
                yield i, weight

    def add(register: Number, weight: Number, slope: Number) -> None:
        adjoint[register] = fma(weight, where(weight != 0.0, slope, 0.0), adjoint[register])

    for op in cases(block.op, [DOT, LINEAR, LOG, EXP, SIGMOID], otherwise=True):
        if op in (DOT, LINEAR):
            for terms in cases(block.terms, [1, 2], otherwise=True):
                for i, weight in weights():
                    first = i * (terms or block.terms)
                    for k in [first, first + 1][:terms] if terms else loop(first, first + block.terms):
                        a, b = block.left[k], block.right[k]
                        x, y = value[a], value[b]
                        if op == DOT:
                            add(a, weight, y)
                        add(b, weight, x)
        elif op is not None:
            for i, weight in weights():
                a = block.left[i]
                if op == LOG:  # 1 / x can overflow where weight / x does not
                    adjoint[a] += where(weight != 0.0, weight / value[a], 0.0)
                else:
                    add(a, weight, SLOPES[op](value[a], value[a], block.result[i]))
        else:
            for i, weight in weights():
                registers = block.left[i], block.right[i]
                x, y, result = value[registers[0]], value[registers[1]], block.result[i]
                for rare in cases(block.op, [each for each in SLOPES if each not in (EXP, SIGMOID)]):
                    slopes = SLOPES[rare](x, y, result)
                    for register, slope in zip(registers, slopes if type(slopes) is tuple else [slopes], strict=False):
                        add(register, where(slope != 0.0, weight, 0.0), slope)


def _interpret(
    width: int,
    blocks: FlatArray,
    left: FlatArray,
    right: FlatArray,
    route: FlatArray,
    values: FlatArray,
    adjoints: FlatArray,
) -> None:
    for group in [0] if width == 1 else loop(0, values.shape[0]):
        value, adjoint = (
            each.by(width).after(0 if width == 1 else group * each.shape[1]) for each in (values, adjoints)
        )

        def block(number: Number, value: FlatArray = value, adjoint: FlatArray = adjoint) -> _Block:
            op, terms, register, count, term = (blocks[5 * number + column] for column in range(5))
            memories = left.after(term), right.after(term), value.after(register), adjoint.after(register)
            return _Block(op, terms, count, *memories)

        for leg in loop(0, route.shape[0]):
            start, stop = route[2 * leg], route[2 * leg + 1]
            for number in loop(start, stop):
                _forward(block(number), value)
            for number in loop(start, stop, -1):
                _backward(block(number - 1), value, adjoint)


_one, _many = inline(partial(_interpret, 1)), inline(partial(_interpret, LANES))


@entry
def run(
    blocks: np.ndarray, left: np.ndarray, right: np.ndarray, route: np.ndarray, value: np.ndarray, adjoint: np.ndarray
) -> None:
    """Forwards, fill `value` [register]. Backwards, move each instruction's `adjoint` to its terms, leaving it 0."""
    _one((blocks, left, right, route, value, adjoint))


@entry
def run_lanes(
    blocks: np.ndarray, left: np.ndarray, right: np.ndarray, route: np.ndarray, value: np.ndarray, adjoint: np.ndarray
) -> None:
    """The same for `value` and `adjoint` [group, register, lane], a group at a time."""
    _many((blocks, left, right, route, value, adjoint))
