"""A multilayer perceptron with its rows in the lanes. BLAS takes half as long again over such narrow matrices.

`units` [group, unit, lane] holds the inputs and then each layer's outputs, each padded to a multiple of `TOGETHER`.
A row of `layers` is (first input, inputs, outputs, activation or -1, first weight). A layer's outputs follow its
inputs, and its `weights` are [input, output], with the biases as a last input.
"""

from collections.abc import Iterator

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
    when,
    where,
)
from pyro_sealion.compiler.machine.functions import sigmoid, tanh

TOGETHER = 4  # sums in progress, enough to keep the multipliers busy

# Each function by its name in `torch.nn`, and its slope from its result.
ACTIVATIONS = {
    "Tanh": (tanh, lambda y: 1.0 - y * y),
    "ReLU": (lambda x: where(x < 0.0, 0.0, x), lambda y: where(y > 0.0, 1.0, 0.0)),
    "Sigmoid": (sigmoid, lambda y: y * (1.0 - y)),
}
_FUNCTIONS, _SLOPES = zip(*ACTIVATIONS.values(), strict=True)
_HALF = LANES // 2


def _products(
    matrix: FlatArray,
    steps: tuple[Number | int, ...],
    source: FlatArray,
    sizes: tuple[Number, Number],
    start: FlatArray | None,
) -> Iterator[tuple[Number, Number]]:
    """Each j, with start[j] + the sum over i of source[i] × matrix[i × steps[0] + j × steps[1]]."""
    for j in loop(0, sizes[1], TOGETHER):
        sums = [Local(0.0 if start is None else start[j + k], LANES) for k in range(TOGETHER)]
        for i in loop(0, sizes[0]):
            for k, total in enumerate(sums):
                total.now = fma(matrix[i * steps[0] + (j + k) * steps[1]], source[i], total.now)
        for k, total in enumerate(sums):
            yield j + k, total.now


def _forward(layers: FlatArray, weights: FlatArray, units: FlatArray) -> None:
    for group in loop(0, units.shape[0]):
        for layer in loop(0, layers.shape[0]):
            first, inputs, outputs, kind, offset = (layers[5 * layer + column] for column in range(5))
            before, matrix = units.by(LANES).after(group * units.shape[1] + first), weights.after(offset)
            after, biases = before.after(inputs), matrix.after(inputs * outputs)
            for j, total in _products(matrix, (outputs, 1), before, (inputs, outputs), biases):
                after[j] = total
            for number in cases(kind, range(len(ACTIVATIONS))):
                for j in loop(0, outputs, 2):  # two at once, since each mostly waits on itself
                    after.after(j).by(2 * LANES)[0] = _FUNCTIONS[number](after.after(j).by(2 * LANES)[0])


def _backward(
    layers: FlatArray, weights: FlatArray, units: FlatArray, seeds: FlatArray, room: FlatArray, slopes: FlatArray
) -> None:
    stride, last = units.shape[1], 5 * (layers.shape[0] - 1)
    for start in loop(0, units.shape[0], TILE):
        count = where(units.shape[0] - start < TILE, units.shape[0] - start, TILE)
        values, pulls = units.by(LANES).after(start * stride), room.by(LANES)
        for group in loop(0, count):
            pulls[group * stride + layers[last] + layers[last + 1]] = seeds.by(LANES)[start + group]
        for layer in loop(last, -1, -5):
            first, inputs, outputs, kind, offset = (layers[layer + column] for column in range(5))
            by_weight = slopes.by(_HALF).after(offset)
            for group in loop(0, count):
                value, pull = (each.after(group * stride + first + inputs) for each in (values, pulls))
                for number in cases(kind, range(len(ACTIVATIONS))):
                    for j in loop(0, outputs):
                        pull[j] *= _SLOPES[number](value[j])
                for j in loop(0, outputs):
                    low, high = pull[j].halves()
                    by_weight[inputs * outputs + j] += low + high
                with when(layer > 0):
                    for i, total in _products(weights.after(offset), (1, outputs), pull, (outputs, inputs), None):
                        pulls[group * stride + first + i] = total
            for j in loop(0, outputs, TOGETHER):
                for i in loop(0, inputs, 2):
                    places = [(a, b, (i + a) * outputs + j + b) for a in range(2) for b in range(TOGETHER)]
                    sums = [Local(by_weight[place], _HALF) for *_, place in places]
                    for group in loop(0, count):
                        value = values.after(group * stride + first + i).by(_HALF)
                        pull = pulls.after(group * stride + first + inputs + j).by(_HALF)
                        for half in range(2):
                            for (a, b, _), slope in zip(places, sums, strict=True):
                                slope.now = fma(value[2 * a + half], pull[2 * b + half], slope.now)
                    for (*_, place), slope in zip(places, sums, strict=True):
                        by_weight[place] = slope.now


TILE = 8  # groups that go backwards together, within the first cache
_forward_kernel, _backward_kernel = inline(_forward), inline(_backward)


@entry
def forward(layers: np.ndarray, weights: np.ndarray, units: np.ndarray) -> None:
    """Fill `units` from their inputs."""
    _forward_kernel((layers, weights, units))


@entry
def backward(
    layers: np.ndarray, weights: np.ndarray, units: np.ndarray, seeds: np.ndarray, room: np.ndarray, slopes: np.ndarray
) -> None:
    """Add to `slopes` [weight, LANES / 2], whose rows sum to the gradient of the first output times `seeds`.

    `seeds` is [group, lane], and `room` is zeros [TILE, unit, lane].
    """
    _backward_kernel((layers, weights, units, seeds, room, slopes))
