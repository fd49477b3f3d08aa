"""One transition of the No-U-Turn sampler with identity mass, compiled.

It is the multinomial sampler with the generalised U-turn criterion of Betancourt (2017), checked also across the
join of two subtrees as Stan does. A stack of finished subtrees takes the place of recursion.
"""

import ctypes
import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numba
import numpy as np

from pyro_sealion._support.native import JIT_DISABLED, helper, native
from pyro_sealion.compiler import Tape
from pyro_sealion.compiler.machine.interpreter import run
from pyro_sealion.inference.coordinates.centring import Centring
from pyro_sealion.inference.coordinates.whitening import LowRank, Scale

_DIVERGENCE = 1000.0
_NO_CODE: Any = np.zeros((0, 0), np.uint64), np.zeros(0, np.uint32), np.zeros(0, np.uint32)

# The work array is [slot, 3, dimension + 1]. A slot holds a point (position, momentum, gradient), with its potential
# and its energy in the last column; or a subtree (first momentum, last momentum, sum of momenta).
_SAMPLE, _PROPOSAL, _EDGE, _OTHER_EDGE, _TREE, _NEWEST, _STACK = np.arange(7)


@helper
def _copy(work: np.ndarray, source: int, target: int) -> None:
    for row in range(3):
        for i in range(work.shape[2]):
            work[target, row, i] = work[source, row, i]


@helper
def _join(work: np.ndarray, older: int, newer: int) -> bool:
    """Make `newer` the two subtrees together, and say whether they have turned back."""
    a = b = c = d = e = f = 0.0
    for i in range(work.shape[2] - 1):
        first, inner_last, before = work[older, 0, i], work[older, 1, i], work[older, 2, i]
        inner_first, last, after = work[newer, 0, i], work[newer, 1, i], work[newer, 2, i]
        a += first * (before + after)
        b += last * (before + after)
        c += first * (before + inner_first)
        d += inner_first * (before + inner_first)
        e += inner_last * (inner_last + after)
        f += last * (inner_last + after)
        work[newer, 0, i], work[newer, 2, i] = first, before + after
    return not (a > 0.0 and b > 0.0 and c > 0.0 and d > 0.0 and e > 0.0 and f > 0.0)


def _transition(
    interpret: Callable[..., None],
    call_back: Callable[[], None],
    blocks: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    route: np.ndarray,
    value: np.ndarray,
    adjoint: np.ndarray,
    output: int,
    shift: np.ndarray,
    scale: np.ndarray,
    transposed: np.ndarray,
    places: np.ndarray,
    centring: np.ndarray,
    work: np.ndarray,
    uniforms: np.ndarray,
    step_size: float,
    max_depth: int,
) -> tuple[bool, int, int, float]:
    """Move the sample slot on; return whether it diverged, the steps, the depth and the mean acceptance."""
    size = work.shape[2] - 1
    initial = work[_SAMPLE, 1, size]
    edge, forward = _EDGE, True
    _copy(work, _SAMPLE, _EDGE)
    _copy(work, _SAMPLE, _OTHER_EDGE)
    for i in range(size):
        work[_TREE, 0, i] = work[_TREE, 1, i] = work[_TREE, 2, i] = work[_SAMPLE, 1, i]
    # Weights are relative to the lowest energy so far, so that none overflows.
    lowest, tree_weight = initial, 1.0
    steps, accepted = 0, 0.0
    for depth in range(max_depth):
        if (uniforms[2 * depth] < 0.5) != forward:
            edge, forward = _EDGE + _OTHER_EDGE - edge, not forward
            for i in range(size):
                work[_TREE, 0, i], work[_TREE, 1, i] = work[_TREE, 1, i], work[_TREE, 0, i]
        step = step_size if forward else -step_size
        new_weight = 0.0
        for leaf in range(1 << depth):
            for i in range(len(shift)):
                value[i], adjoint[i] = shift[i], 0.0
            for j in range(size):
                work[edge, 1, j] -= 0.5 * step * work[edge, 2, j]
                position = work[edge, 0, j] + step * work[edge, 1, j]
                work[edge, 0, j], work[edge, 2, j] = position, 0.0
                for i in range(len(shift)):
                    value[i] += transposed[j, i] * position
            potential = 0.0
            for k in range(len(places)):  # as `Centring` does
                precision = 1.0 + centring[k, 0] * np.exp(2.0 * value[places[k, 1]])
                centring[k, 2], centring[k, 3] = centring[k, 1] / math.sqrt(precision), 1.0 - 1.0 / precision
                value[places[k, 0]] *= centring[k, 2]
                potential -= np.log(centring[k, 2])
            if len(route):
                adjoint[output] = 1.0
                interpret(blocks, left, right, route, value, adjoint)
            else:
                value[output] = math.nan  # which stands if the call fails
                unmapped = 0 if len(shift) else size  # with no map, it takes the position itself
                for j in range(unmapped):
                    value[j] = work[edge, 0, j]
                call_back()
                for j in range(unmapped):
                    work[edge, 2, j] = adjoint[j]
            for k in range(len(places)):
                adjoint[places[k, 1]] += centring[k, 3] * (1.0 - value[places[k, 0]] * adjoint[places[k, 0]])
                adjoint[places[k, 0]] *= centring[k, 2]
            for i in range(len(shift)):
                slope = adjoint[i]
                for j in range(size):
                    work[edge, 2, j] += scale[i, j] * slope
            energy = potential = potential + value[output]
            for j in range(size):
                momentum = work[edge, 1, j] - 0.5 * step * work[edge, 2, j]
                work[edge, 1, j] = work[_NEWEST, 0, j] = work[_NEWEST, 1, j] = work[_NEWEST, 2, j] = momentum
                energy += 0.5 * momentum * momentum
            work[edge, 0, size], work[edge, 1, size] = potential, energy

            steps += 1
            if not -math.inf < energy <= initial + _DIVERGENCE:
                return True, steps, depth, accepted / steps
            accepted += math.exp(initial - energy) if energy > initial else 1.0
            if energy < lowest:
                shrink, lowest = math.exp(energy - lowest), energy
                tree_weight, new_weight = tree_weight * shrink, new_weight * shrink
            weight = math.exp(lowest - energy)
            new_weight += weight
            if uniforms[2 * max_depth + steps] * new_weight <= weight:
                _copy(work, edge, _PROPOSAL)
            height = 0
            while leaf >> height & 1:
                if _join(work, _STACK + height, _NEWEST):
                    return False, steps, depth, accepted / steps
                height += 1
            _copy(work, _NEWEST, _STACK + height)
        if uniforms[2 * depth + 1] * tree_weight < new_weight:
            _copy(work, _PROPOSAL, _SAMPLE)
        tree_weight += new_weight
        if _join(work, _TREE, _NEWEST):
            return False, steps, depth + 1, accepted / steps
        _copy(work, _NEWEST, _TREE)
    return False, steps, max_depth, accepted / steps


@cache
def _compiled() -> Callable[..., tuple[bool, int, int, float]]:
    if JIT_DISABLED:  # there are then no tapes to interpret
        return partial(np.errstate(all="ignore")(_transition), run)
    # The interpreter is an argument, not a callee: a cached copy of it in this function would outlive a change to it.
    types = numba.types
    vector, matrix = types.float64[::1], types.float64[:, ::1]
    tape = types.uint64[:, ::1], types.uint32[::1], types.uint32[::1], types.int64[:, ::1], vector, vector
    coordinates = vector, matrix, matrix, types.int64[:, ::1], matrix
    rest = types.int64, *coordinates, types.float64[:, :, ::1], vector, types.float64, types.int64
    signature = types.FunctionType(types.none(*tape)), types.FunctionType(types.none()), *tape, *rest
    run.compile(tape)
    interpreter = _Address(types.CompileResultWAP(run.overloads[tape]).address)
    # The entry point skips the search for a signature, which takes as long as a short trajectory.
    return partial(native(_transition, signature).overloads[signature].entry_point, interpreter)


class _Address:
    """Machine code, as Numba takes it for an argument."""

    def __init__(self, address: int | None) -> None:
        self._address = address

    def __wrapper_address__(self) -> int | None:
        return self._address


class _CallBack(_Address):
    """Lets the compiled trajectory call a potential in Python, for its position in `value`."""

    def __init__(self, potential: Callable[[np.ndarray], tuple[float, np.ndarray]], size: int) -> None:
        self.value, self.adjoint = value, adjoint = np.zeros(size + 1), np.zeros(size)
        self.outcomes: list[BaseException | None] = []
        outcomes = self.outcomes

        def evaluate() -> None:
            try:
                value[-1], adjoint[:] = potential(value[:-1])
                outcomes.append(None)
            except BaseException as error:  # it cannot pass through compiled code, so a NaN ends the trajectory
                outcomes.append(error)

        self._function = ctypes.CFUNCTYPE(None)(evaluate)
        super().__init__(ctypes.cast(self._function, ctypes.c_void_p).value)

    def __call__(self) -> None:
        self._function()

    def check(self, calls: int) -> None:
        """Raise what the last of so many calls raised. Only Ctrl-C can stop one before it has begun."""
        error = self.outcomes[-1] if len(self.outcomes) == calls else KeyboardInterrupt()
        self.outcomes.clear()
        if error is not None:
            raise error


class Untaped(NamedTuple):
    """Stands for a tape where the potential runs in torch."""

    inputs: int
    value_and_gradient: Callable[[np.ndarray], tuple[float, np.ndarray]]


class Transition(NamedTuple):
    position: np.ndarray
    statistics: dict[str, Any]


def _whitened(
    tape: Tape | Untaped, shift: np.ndarray, scale: Scale, centring: Centring | None, z: np.ndarray
) -> tuple[float, np.ndarray]:
    y = shift + scale @ z
    if centring is None:
        potential, gradient = tape.value_and_gradient(y)
        return potential, gradient @ scale
    log_factors = centring.log_factors(y)
    potential, gradient = tape.value_and_gradient(x := y * np.exp(-log_factors))
    return potential + log_factors.sum(), centring.gradients(x, gradient) @ scale


class Trajectories:
    """Draws trajectories in z, where `shift + scale @ z` is the tape's input or its `centring`. It serves one thread.

    A small tape with a dense scale never leaves compiled code. A tape with parts or calls, a potential in torch
    and a scale of low rank are dear enough to be reached through Python.
    """

    def __init__(
        self, tape: Tape | Untaped, shift: np.ndarray, scale: Scale, centring: Centring | None, max_depth: int
    ) -> None:
        self._made_from = tape, shift, scale, centring, max_depth
        output, no_rows = tape.scalar_output() if isinstance(tape, Tape) else 0, np.zeros((0, 2), np.int64)
        places, numbers = no_rows, np.zeros((0, 4))
        if isinstance(scale, LowRank):
            potential: Any = np.errstate(all="ignore")(partial(_whitened, tape, shift, scale, centring))
            coordinates = np.zeros(0), numbers, numbers, places, numbers
        else:
            if centring is not None:  # the last two columns are room to work in
                places = np.column_stack([centring.effects, centring.owners]).astype(np.int64)
                numbers = np.column_stack([centring.information, centring.typical, np.zeros(places.shape)])
            potential, coordinates = tape.value_and_gradient, (shift, scale, scale.T, places, numbers)
        self._call_back = back = _CallBack(potential, tape.inputs)
        if isinstance(tape, Untaped) or tape.others or tape.stops or tape.cuts or isinstance(scale, LowRank):
            self._calls_back, machine = True, (*_NO_CODE, no_rows, back.value, back.adjoint, tape.inputs)
        else:
            self._calls_back, machine = False, (*tape.code, tape.routes[1], *tape.with_adjoints(), output)
        self._work = np.full((_STACK + max_depth, 3, scale.shape[1] + 1), np.nan)
        self._arguments = back, *machine, *map(np.ascontiguousarray, coordinates), self._work

    def __reduce__(self) -> tuple[Any, ...]:
        return Trajectories, self._made_from  # its pointers are of this process

    def _run(self, uniforms: np.ndarray, step_size: float, max_depth: int) -> tuple[bool, int, int, float]:
        outcome = _compiled()(*self._arguments, uniforms, float(step_size), int(max_depth))
        if self._calls_back:
            self._call_back.check(outcome[1])
        return outcome

    def draw(self, position: np.ndarray, step_size: float, max_depth: int, rng: np.random.Generator) -> Transition:
        """One transition from `position`, of at most the depth given at the start."""
        point = self._work[_SAMPLE]
        if not np.array_equal(position, point[0, :-1]):
            # A step of no length takes the gradient as any other does, so a restored chain rounds alike.
            point[:], point[0, :-1] = 0.0, position
            self._run(np.zeros(4), 0.0, 1)
            point[:] = self._work[_EDGE]
            if not np.isfinite(point).all():
                point[:] = np.nan
                raise ValueError(
                    "the log density or its gradient is not finite where the chain starts; start it elsewhere"
                )
        point[1, :-1] = momentum = rng.standard_normal(len(position))
        point[1, -1] = point[0, -1] + 0.5 * momentum @ momentum
        diverging, steps, depth, acceptance = self._run(rng.random(2 * max_depth + 2**max_depth), step_size, max_depth)
        statistics = {
            "diverging": diverging,
            "n_steps": steps,
            "tree_depth": depth,
            "energy": float(point[1, -1]),
            "lp": -float(point[0, -1]),
            "acceptance_rate": acceptance,
            "step_size": step_size,
        }
        return Transition(point[0, :-1].copy(), statistics)
