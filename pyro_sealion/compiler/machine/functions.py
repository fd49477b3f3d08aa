"""Elementary functions without tables, so that they work on vectors. Those up to `softplus` err by under 4 ulp."""

import math
from collections.abc import Callable, Sequence
from operator import truediv

from pyro_sealion.compiler.machine.code import Local, Number, builtin, by_lane, fma, when, where

# log 2 in two parts, of which the first has so few digits that its multiples are exact.
_LOG_TWO = 0.693145751953125, 1.4286068203094173e-06
_ROOT_HALF_BITS, _ONE_BITS = 0x3FE6A09E667F3BCD, 0x3FF0000000000000
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def _polynomial(x: Number, coefficients: Sequence[float]) -> Number:
    """From the constant up. The even and odd powers are summed apart, which halves the wait."""
    square, halves = x * x, []
    for half in coefficients[::2], coefficients[1::2]:
        total = fma(half[-1], square, half[-2])
        for coefficient in reversed(half[:-2]):
            total = fma(total, square, coefficient)
        halves.append(total)
    return fma(halves[1], x, halves[0])


def _reduced(x: Number, bias: int) -> tuple[Number, Number]:
    """For x = k log 2 + r: exp(r) − 1, and an integer whose low bits are k + bias."""
    shifter = 1.5 * 2**52 + bias  # adding it rounds to a whole number
    shifted = fma(x, 1 / math.log(2), shifter)
    k = shifted - shifter
    r = fma(k, -_LOG_TWO[1], fma(k, -_LOG_TWO[0], x))
    return fma(r * r, _polynomial(r, [1 / math.factorial(n) for n in range(2, 14)]), r), shifted.recast()


def exp(x: Number) -> Number:
    x = where(x > 710.0, 710.0, x)
    vanishes = x < -746.0
    rest, power = _reduced(where(vanishes, 0.0, x), 2046)  # an underflow would take a hundred cycles
    half = power >> 1  # 2 to the k in two factors, since it may itself be out of range
    return (rest + 1.0) * (half << 52).recast() * where(vanishes, 0.0, ((power - half) << 52).recast())


def tanh(x: Number) -> Number:
    rest, power = _reduced(2.0 * where(abs(x) > 20.0, 20.0, abs(x)), 1023)
    scale = (power << 52).recast()
    grown = fma(scale, rest, scale - 1.0)
    return builtin("copysign", grown / (grown + 2.0), x)


def sigmoid(x: Number) -> Number:
    return 1.0 / (1.0 + exp(-x))


def log(x: Number) -> Number:
    """For x = 2^k (1 + f) with 1 + f within √2 of 1, by the series of 2 artanh(s) in s = f / (2 + f)."""
    subnormal = x < 2.0**-1022
    bits = where(subnormal, x * 2.0**54, x).recast() + (_ONE_BITS - _ROOT_HALF_BITS)
    k = ((bits >> 52) | 0x4330000000000000).recast() - where(subnormal, 2.0**52 + 1077, 2.0**52 + 1023)
    f = ((bits & (2**52 - 1)) + _ROOT_HALF_BITS).recast() - 1.0
    s = f / (2.0 + f)
    series = fma(s * s, _polynomial(s * s, [2 / n for n in range(3, 23, 2)]), -f)
    result = fma(k, _LOG_TWO[0], fma(s, series, fma(k, _LOG_TWO[1], f)))
    return where(x > 0.0, where(x < math.inf, result, x), where(x == 0.0, -math.inf, math.nan))


def softplus(x: Number) -> Number:
    small = exp(-abs(x))
    rounded = 1.0 + small
    return where(x > 0.0, x, 0.0) + (log(rounded) + (small - (rounded - 1.0)) / rounded)


def _except(rare: Number, exact: Callable[[], Number], usual: Number) -> Number:
    """`usual`, but `exact` in the `rare` lanes. That is worked out only if there are any."""
    result = Local(usual, usual.width)
    with when(rare.any()):
        result.now = where(rare, exact(), usual)
    return result.now


def _rising(x: Number) -> tuple[Number, Number]:
    """x (x + 1) ... (x + 9) and its slope, which carry an x under 10 to where asymptotic series have converged."""
    pair = x * (x + 9.0)  # (x + k) (x + 9 - k) is this plus k (9 - k)
    product, slope = pair * (pair + 8.0), 2.0 * pair + 8.0
    for more in 14.0, 18.0, 20.0:
        product, slope = product * (pair + more), fma(slope, pair + more, product)
    return product, slope * (2.0 * x + 9.0)


def lgamma(x: Number) -> Number:
    """By Stirling's series. Below 10 its error is absolute, and under 2e-14."""
    z = where(x < 10.0, x + 10.0, x)
    w = 1.0 / z
    series = _polynomial(w * w, [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156])
    large = fma(z - 0.5, log(z) - 1.0, fma(w, series, _LOG_ROOT_TWO_PI - 0.5))
    result = _except(x < 10.0, lambda: where((x == 1.0) | (x == 2.0), 0.0, large - log(_rising(x)[0])), large)
    return _except(x < 1e-300, lambda: by_lane(math.lgamma, x), result)


def digamma(x: Number) -> Number:
    y = where(x < 0.0, 1.0 - x, x)
    z = where(y < 10.0, y + 10.0, y)
    w = 1.0 / z
    series = _polynomial(w * w, [1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760])
    large = log(z) - w * fma(w, series, 0.5)
    result = _except(y < 10.0, lambda: large - truediv(*reversed(_rising(y))), large)
    return _except(x < 0.0, lambda: result - math.pi / by_lane(math.tan, math.pi * x), result)


def log_ndtr(x: Number) -> Number:
    tail = 0.5 * by_lane(math.erfc, abs(x) * math.sqrt(0.5))
    z, far = 1.0 / (x * x), x < -35.0  # there erfc underflows, and its asymptotic series has converged
    series = _polynomial(z, [1.0, -1.0, 3.0, -15.0, 105.0, -945.0])
    below = log(where(far, series / -x, tail)) - where(far, 0.5 * x * x + _LOG_ROOT_TWO_PI, 0.0)
    return where(x > 0.0, by_lane(math.log1p, -tail), below)


def log_normal_density(x: Number) -> Number:
    return -0.5 * x * x - _LOG_ROOT_TWO_PI
