"""The instruction set, and the one compiled loop that runs every tape forwards and backwards.

An instruction writes one register and reads one or more terms, each a pair of registers. DOT and LINEAR add up the
products of their pairs; in LINEAR each left register is a constant. The rest have one term, and those of one
argument ignore its right register.
"""

import math

import numpy as np

from pyro_sealion._numba import helper, native

INPUT, CONSTANT, UNKNOWN, DOT, LINEAR, LOG, DIVIDE, EXP, LOG1P, EXPM1, SIGMOID, SOFTPLUS, TANH, SQRT, POWER = range(15)
LGAMMA, ERF, ERFC, LOG_NDTR, SIN, COS, ATAN, ABS = range(15, 23)
MAXIMUM, MINIMUM = 23, 24  # as in torch, a tie shares the gradient
AT_LEAST, AT_MOST = 25, 26  # the same, but a tie gives it to the left
KEEP = 27  # the left register where the right is not 0, else 0
# From here on, no gradient passes.
DETACH, FLOOR, LESS, LESS_EQUAL, EQUAL = range(28, 33)
SHIFT = 33  # x where finite, else 0: what logsumexp subtracts
RESCALE = 34  # 1 / x, kept finite

_ROOT_HALF = math.sqrt(0.5)
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_ERF_SLOPE = 2 / math.sqrt(math.pi)


@helper
def _digamma(x: float) -> float:
    total = 0.0
    if x < 0.0:
        total = -math.pi / math.tan(math.pi * x)
        x = 1.0 - x
    while x < 10.0:
        total -= 1.0 / x
        x += 1.0
    z = 1.0 / (x * x)
    series = z * (1 / 12 - z * (1 / 120 - z * (1 / 252 - z * (1 / 240 - z * (1 / 132 - z * (691 / 32760))))))
    return total + math.log(x) - 0.5 / x - series


@helper
def _value(op: int, x: float, y: float) -> float:
    if op == DIVIDE:
        return x / y
    if op == EXP:
        return math.exp(x)
    if op == LOG1P:
        return math.log1p(x)
    if op == EXPM1:
        return math.expm1(x)
    if op == SIGMOID:
        return 1.0 / (1.0 + math.exp(-x))
    if op == SOFTPLUS:
        return x + math.log1p(math.exp(-x)) if x > 0.0 else math.log1p(math.exp(x))
    if op == TANH:
        return math.tanh(x)
    if op == SQRT:
        return math.sqrt(x)
    if op == POWER:
        return x**y
    if op == LGAMMA:
        return math.lgamma(x)
    if op == ERF:
        return math.erf(x)
    if op == ERFC:
        return math.erfc(x)
    if op == LOG_NDTR:
        if x < -35.0:  # erfc underflows, and its asymptotic series has converged
            z = 1.0 / (x * x)
            series = z * (1.0 - z * (3.0 - z * (15.0 - z * (105.0 - z * 945.0))))
            return math.log1p(-series) - 0.5 * x * x - math.log(-x) - _LOG_ROOT_TWO_PI
        tail = 0.5 * math.erfc(math.fabs(x) * _ROOT_HALF)
        return math.log1p(-tail) if x > 0.0 else math.log(tail)
    if op == SIN:
        return math.sin(x)
    if op == COS:
        return math.cos(x)
    if op == ATAN:
        return math.atan(x)
    if op == ABS:
        return math.fabs(x)
    if op in (MAXIMUM, AT_LEAST):
        return y if y > x or y != y else x
    if op in (MINIMUM, AT_MOST):
        return y if y < x or y != y else x
    if op == KEEP:
        return x if y != 0.0 else 0.0
    if op == FLOOR:
        return np.floor(x)
    if op == LESS:
        return 1.0 if x < y else 0.0
    if op == LESS_EQUAL:
        return 1.0 if x <= y else 0.0
    if op == EQUAL:
        return 1.0 if x == y else 0.0
    if op == SHIFT:
        return x if x - x == 0.0 else 0.0
    if op == RESCALE:
        return 1.0 / x if x > 1e-300 else 1.0
    return x


@helper
def _slope(op: int, x: float, y: float, result: float) -> float:
    """The derivative with respect to the left register."""
    if op == DIVIDE:
        return 1.0 / y
    if op == EXP:
        return result
    if op == LOG1P:
        return 1.0 / (1.0 + x)
    if op == EXPM1:
        return result + 1.0
    if op == SIGMOID:
        return result * (1.0 - result)
    if op == SOFTPLUS:
        return math.exp(x - result) if x < 40.0 else 1.0
    if op == TANH:
        return 1.0 - result * result
    if op == SQRT:
        return 0.5 / result
    if op == POWER:
        return y * x ** (y - 1.0) if y != 0.0 else 0.0
    if op == LGAMMA:
        return _digamma(x)
    if op == ERF:
        return _ERF_SLOPE * math.exp(-x * x)
    if op == ERFC:
        return -_ERF_SLOPE * math.exp(-x * x)
    if op == LOG_NDTR:
        return math.exp(-0.5 * x * x - _LOG_ROOT_TWO_PI - result)
    if op == SIN:
        return math.cos(x)
    if op == COS:
        return -math.sin(x)
    if op == ATAN:
        return 1.0 / (1.0 + x * x)
    if op == ABS:
        return math.copysign(1.0, x) if x != 0.0 else 0.0
    if op == KEEP:
        return 1.0 if y != 0.0 else 0.0
    if x == y and op <= MINIMUM:
        return 0.5
    return 1.0 if result == x else 0.0


@native
def run(blocks: np.ndarray, left: np.ndarray, right: np.ndarray, value: np.ndarray, adjoint: np.ndarray) -> None:
    """Fill `value` [register] from its inputs and constants; then, unless it is empty, carry `adjoint` back.

    A row of `blocks` is (opcode, terms in each instruction, first register, instructions, first term). A zero adjoint
    is skipped, so that an infinity in a branch not taken cannot make a NaN.
    """
    one = np.uint64(1)  # unsigned indices spare Numba's test for negative ones
    for block in range(len(blocks)):
        op, width, first, k = blocks[block, 0], blocks[block, 1], blocks[block, 2], blocks[block, 4]
        last = first + blocks[block, 3]
        if op == LOG:
            for i in range(first, last):
                value[i] = math.log(value[left[k]])
                k += one
        elif op > LINEAR:
            for i in range(first, last):
                value[i] = _value(op, value[left[k]], value[right[k]])
                k += one
        elif width == one:
            for i in range(first, last):
                value[i] = value[left[k]] * value[right[k]]
                k += one
        elif width == one + one:
            for i in range(first, last):
                value[i] = value[left[k]] * value[right[k]] + value[left[k + one]] * value[right[k + one]]
                k += width
        else:
            for i in range(first, last):
                total = 0.0
                for j in range(k, k + width):
                    total += value[left[j]] * value[right[j]]
                value[i] = total
                k += width
    if len(adjoint) == 0:
        return
    for block in range(len(blocks) - 1, -1, -1):
        op, width, first, k = blocks[block, 0], blocks[block, 1], blocks[block, 2], blocks[block, 4]
        last = first + blocks[block, 3]
        if op <= LINEAR and width <= one + one:
            # Short instructions go a term at a time, which spares the set-up of an inner loop.
            halve = width - one
            if op == DOT:
                for j in range(blocks[block, 3] * width):
                    weight = adjoint[first + (j >> halve)]
                    if weight != 0.0:
                        a, b = left[k + j], right[k + j]
                        x, y = value[a], value[b]
                        adjoint[a] += weight * y
                        adjoint[b] += weight * x
            else:
                for j in range(blocks[block, 3] * width):
                    weight = adjoint[first + (j >> halve)]
                    if weight != 0.0:
                        adjoint[right[k + j]] += weight * value[left[k + j]]
        elif op == DOT:
            for i in range(first, last):
                weight = adjoint[i]
                if weight != 0.0:
                    for j in range(k, k + width):
                        a, b = left[j], right[j]
                        x, y = value[a], value[b]
                        adjoint[a] += weight * y
                        adjoint[b] += weight * x
                k += width
        elif op == LINEAR:
            for i in range(first, last):
                weight = adjoint[i]
                if weight != 0.0:
                    for j in range(k, k + width):
                        adjoint[right[j]] += weight * value[left[j]]
                k += width
        elif op == LOG:
            for i in range(first, last):
                if adjoint[i] != 0.0:
                    adjoint[left[k]] += adjoint[i] / value[left[k]]
                k += one
        elif op < DETACH:
            for i in range(first, last):
                weight, a, b = adjoint[i], left[k], right[k]
                k += one
                if weight == 0.0:
                    continue
                slope = _slope(op, value[a], value[b], value[i])
                if slope != 0.0:
                    adjoint[a] += weight * slope
                if op == DIVIDE:
                    adjoint[b] -= weight * slope * value[i]
                elif op == POWER and value[a] != 0.0:
                    adjoint[b] += weight * value[i] * math.log(value[a])
                elif MAXIMUM <= op <= AT_MOST and slope != 1.0:
                    adjoint[b] += weight * (1.0 - slope)
