"""A compiled function, and the ways to call it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pyro_sealion.compiler.interpreter import run


@dataclass(frozen=True, eq=False, repr=False)
class Tape:
    """What `compile_function` returns. It holds only arrays, so it can be pickled, and threads can share it."""

    inputs: int
    constants: np.ndarray
    program: tuple[np.ndarray, np.ndarray, np.ndarray]  # the blocks, and the left and right register of each term
    registers: int
    outputs: np.ndarray  # the register of each output

    @property
    def size(self) -> int:
        """The number of terms, to which the time of a call is roughly proportional."""
        return len(self.program[1])

    def __repr__(self) -> str:
        return f"Tape({self.inputs} inputs, {len(self.outputs)} outputs, {self.size:,} terms)"

    def workspace(self) -> np.ndarray:
        """Fresh registers with the constants in place."""
        value = np.empty(self.registers)
        value[self.inputs : self.inputs + len(self.constants)] = self.constants
        return value

    def scalar_output(self) -> int:
        """The register of the only output."""
        if len(self.outputs) != 1:
            raise ValueError(f"a gradient needs a function with one output, and this has {len(self.outputs)}")
        return int(self.outputs[0])

    def evaluate(self, points: ArrayLike) -> np.ndarray:
        """The outputs [n, outputs] at `points` [n, inputs]."""
        points = self._checked(points, 2)
        value, no_adjoint = self.workspace(), np.empty(0)
        results = np.empty((len(points), len(self.outputs)))
        for point, result in zip(points, results, strict=True):
            value[: self.inputs] = point
            run(*self.program, value, no_adjoint)
            result[:] = value[self.outputs]
        return results

    def value_and_gradient(self, point: ArrayLike) -> tuple[float, np.ndarray]:
        """The value and the gradient [inputs] of a scalar function at `point` [inputs]."""
        output = self.scalar_output()
        value, adjoint = self.workspace(), np.zeros(self.registers)
        value[: self.inputs], adjoint[output] = self._checked(point, 1), 1.0
        run(*self.program, value, adjoint)
        return float(value[output]), adjoint[: self.inputs].copy()

    def batch_value_and_gradient(self, points: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The values [n] and gradients [n, inputs] of a scalar function at `points` [n, inputs]."""
        points = self._checked(points, 2)
        values, gradients = np.empty(len(points)), np.empty(points.shape)
        for i, point in enumerate(points):
            values[i], gradients[i] = self.value_and_gradient(point)
        return values, gradients

    def weighted_gradient(self, point: ArrayLike, weights: np.ndarray) -> np.ndarray:
        """The gradient [inputs] of the sum of the outputs times `weights` [outputs]."""
        value, adjoint = self.workspace(), np.zeros(self.registers)
        value[: self.inputs] = self._checked(point, 1)
        np.add.at(adjoint, self.outputs, weights)
        run(*self.program, value, adjoint)
        return adjoint[: self.inputs].copy()

    def _checked(self, points: ArrayLike, axes: int) -> np.ndarray:
        points = np.asarray(points, np.float64)
        if points.ndim != axes or points.shape[-1] != self.inputs:
            raise ValueError(f"expected shape [{'n, ' * (axes - 1)}{self.inputs}], not {list(points.shape)}")
        return points
