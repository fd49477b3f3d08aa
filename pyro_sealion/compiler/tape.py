"""A compiled function, and the ways to call it."""

from dataclasses import dataclass, fields
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

from pyro_sealion._support.threads import share
from pyro_sealion.compiler.machine.code import LANES
from pyro_sealion.compiler.program import Program

_FEWEST_IN_LANES = 3  # fewer points run sooner one by one
_MOST_LANE_REGISTERS = 500_000  # beyond this, lanes wait on memory
_TASK = 1_000_000  # terms times points: enough to repay waking a thread
_ONE, _LANE = np.ones(1), np.arange(LANES)


@dataclass(frozen=True, eq=False, repr=False)
class Tape(Program):
    """What `compile_function` returns. It can be pickled, threads can share it, and two add up to their sum's tape."""

    others: tuple[Program, ...] = ()  # whose results are added to its own, in order, whichever threads ran them

    @classmethod
    def summing(cls, first: Program, *others: Program) -> "Tape":
        return cls(**{field.name: getattr(first, field.name) for field in fields(Program)}, others=others)

    @property
    def programs(self) -> tuple[Program, ...]:
        return self, *self.others

    @property
    def size(self) -> int:
        """The number of terms, to which the time of a call is roughly proportional."""
        return sum(program.terms for program in self.programs)

    @property
    def needs_torch(self) -> bool:
        """Whether some call runs in torch, where threads must take turns."""
        return any(stop.call.needs_torch for program in self.programs for stop in program.stops)

    def __repr__(self) -> str:
        return f"Tape({self.inputs} inputs, {len(self.outputs)} outputs, {self.size:,} terms)"

    def __add__(self, other: "Tape") -> "Tape":
        if (self.inputs, len(self.outputs)) != (other.inputs, len(other.outputs)):
            raise ValueError(f"{self} and {other} differ in their inputs or outputs, so they have no sum")
        return Tape.summing(*self.programs, *other.programs)

    def scalar_output(self) -> int:
        """The register of the only output, or of its first part."""
        if len(self.outputs) != 1:
            raise ValueError(f"a gradient needs a function with one output, and this has {len(self.outputs)}")
        return int(self.outputs[0])

    def evaluate(self, points: ArrayLike) -> np.ndarray:
        """The outputs [n, outputs] at `points` [n, inputs]."""
        return self._at_each(self._checked(points, 2), None)[0]

    def value_and_gradient(self, point: ArrayLike) -> tuple[float, np.ndarray]:
        """The value and the gradient [inputs] of a scalar function at `point` [inputs]."""
        self.scalar_output()
        value, gradient = self._at_one(self._checked(point, 1), _ONE)
        return float(value[0]), gradient

    def batch_value_and_gradient(self, points: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The values [n] and gradients [n, inputs] of a scalar function at `points` [n, inputs]."""
        self.scalar_output()
        values, gradients = self._at_each(self._checked(points, 2), _ONE)
        return values[:, 0], gradients

    def weighted_gradient(self, point: ArrayLike, weights: np.ndarray) -> np.ndarray:
        """The gradient [inputs] of the sum of the outputs times `weights` [outputs]."""
        return self._at_one(self._checked(point, 1), np.broadcast_to(np.asarray(weights, float), len(self.outputs)))[1]

    def _at_one(self, point: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not self.others:
            return self.run(point, weights)
        results: dict[Program, tuple[np.ndarray, np.ndarray]] = {}
        share(lambda program: results.update({program: program.run(point, weights)}), self.programs)
        values, gradients = zip(*(results[program] for program in self.programs), strict=True)
        return reduce(np.add, values), reduce(np.add, gradients)

    def _at_each(self, points: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        outputs = np.empty((len(self.programs), len(points), len(self.outputs)))
        gradients = np.empty((len(self.programs), len(points), 0 if weights is None else self.inputs))

        def fill(task: tuple[int, range]) -> None:
            number, starts = task
            for start in starts:
                rows, program = slice(start, min(start + starts.step, len(points))), self.programs[number]
                if (count := rows.stop - start) >= _FEWEST_IN_LANES:
                    values, slopes = program.run(points[rows].take(_LANE, 0, mode="clip").T, weights)
                    outputs[number, rows], gradients[number, rows] = values.T[:count], slopes.T[:count]
                else:
                    for row in range(start, rows.stop):
                        outputs[number, row], gradients[number, row] = program.run(points[row], weights)

        tasks = []
        for number, program in enumerate(self.programs):
            step = 1 if program.stops or program.registers > _MOST_LANE_REGISTERS else LANES
            starts, length = range(0, len(points), step), 1 + _TASK // (step * (program.terms + 1))
            tasks += [(number, starts[first : first + length]) for first in range(0, len(starts), length)]
        share(fill, tasks)
        return reduce(np.add, outputs), reduce(np.add, gradients)

    def _checked(self, points: ArrayLike, axes: int) -> np.ndarray:
        points = np.asarray(points, np.float64)
        if points.ndim != axes or points.shape[-1] != self.inputs:
            raise ValueError(f"expected shape [{'n, ' * (axes - 1)}{self.inputs}], not {list(points.shape)}")
        return points
