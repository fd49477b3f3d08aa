"""Scheduled instructions, and the registers in which they run."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np

from pyro_sealion.compiler.machine.code import LANES
from pyro_sealion.compiler.machine.interpreter import SPARE, run, run_lanes

PullBack = Callable[[np.ndarray], np.ndarray]  # from the results' adjoints to the arguments'; to be called once


class Call(Protocol):
    """A function of some registers that is run whole, by faster means than instructions. Threads may share it."""

    size: int  # the number of terms that would take as long
    needs_torch: bool

    def __call__(self, arguments: np.ndarray, gradient: bool) -> tuple[np.ndarray, PullBack | None]: ...


class Stop(NamedTuple):
    """A call, made just before a block."""

    block: int
    call: Call
    arguments: slice
    results: slice


def aligned(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    room = np.zeros(math.prod(shape) + LANES)
    return room[-room.ctypes.data % 64 // 8 :][: math.prod(shape)].reshape(shape)


class Spares(dict[Any, list[Any]]):
    """Workspaces between uses, by kind. One is given back only after a clean run, and none is pickled."""

    def take(self, kind: Any, make: Callable[[], Any]) -> Any:
        try:
            return self.setdefault(kind, []).pop()
        except IndexError:
            return make()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Spares, ()


@dataclass(frozen=True, eq=False, repr=False)
class Program:
    """Registers are the inputs, then the constants, then the instructions.

    Its value is the sum of its parts. Each runs forwards and at once backwards, and the next reuses its registers,
    which so stay in the cache.
    """

    inputs: int
    constants: np.ndarray
    program: tuple[np.ndarray, np.ndarray, np.ndarray]  # the blocks, and the left and right register of each term
    registers: int
    outputs: np.ndarray  # the register of each output; where there are parts, of the first part's only one
    cuts: tuple[int, ...] = ()  # the first block of each later part, whose output is in the next register
    stops: tuple[Stop, ...] = ()  # in a program of one part
    spares: Spares = field(default_factory=Spares)

    @cached_property
    def terms(self) -> int:
        return len(self.program[1]) + sum(stop.call.size for stop in self.stops)

    @cached_property
    def code(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`program`, with the terms to spare that the interpreter needs."""
        blocks, left, right = self.program
        return blocks, np.pad(left, (0, SPARE)), right

    @cached_property
    def _totals(self) -> np.ndarray:
        """[part, output] registers."""
        return self.outputs + np.arange(len(self.cuts) + 1)[:, None]

    @cached_property
    def routes(self) -> tuple[np.ndarray, np.ndarray]:
        """Through each part forwards only, and there and back."""
        there = np.array(list(pairwise([0, *self.cuts, len(self.program[0])])), np.int64)
        return there, np.stack([there, there[:, ::-1]], 1).reshape(-1, 2)

    def workspace(self, groups: int = 0) -> np.ndarray:
        """Fresh registers with the constants in place: [register], or [group, register, lane]."""
        shape = (groups, self.registers + SPARE, LANES) if groups else (self.registers + SPARE,)
        value, place = aligned(*shape), slice(self.inputs, self.inputs + len(self.constants))
        if groups:
            value[:, place] = self.constants[:, None]
        else:
            value[place] = self.constants
        return value

    def with_adjoints(self, groups: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """A workspace, and zeros like it."""
        return (value := self.workspace(groups)), aligned(*value.shape)

    def run(self, points: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """At [input] or [input, lane], the outputs; and with `weights` [output], their weighted sum's gradient."""
        groups = points.ndim - 1
        space = self.spares.take(groups, lambda: self.with_adjoints(groups))
        value, adjoint = (space[0][0], space[1][0]) if groups else space
        value[: self.inputs] = points
        if weights is not None:
            adjoint[: self.inputs] = 0.0
            if len(weights) == 1:
                adjoint[self._totals] = weights[0]
            else:  # two outputs may be one register
                np.add.at(adjoint, self.outputs, weights[:, None] if groups else weights)
        if self.stops:
            self._run_with_calls(value, adjoint, weights is not None)
        else:
            (run_lanes if groups else run)(*self.code, self.routes[weights is not None], *space)
        parts = value[self._totals]
        gradient = adjoint[: 0 if weights is None else self.inputs].copy()
        self.spares[groups].append(space)
        return parts[0] if len(parts) == 1 else parts.cumsum(0)[-1], gradient  # `sum` rounds by the shape

    def _run_with_calls(self, value: np.ndarray, adjoint: np.ndarray, gradient: bool) -> None:
        def go(*places: int) -> None:
            run(*self.code, np.array(list(pairwise(places))), value, adjoint)

        places, pull_backs = [0, *(stop.block for stop in self.stops)], []
        for start, stop in zip(places, self.stops, strict=False):
            go(start, stop.block)
            value[stop.results], pull_back = stop.call(value[stop.arguments], gradient)
            pull_backs.append(pull_back)
        go(places[-1], len(self.program[0]), *places[-1:] * gradient)
        for start, stop, pull_back in reversed(list(zip(places, self.stops, pull_backs, strict=False))):
            if pull_back is not None:
                adjoint[stop.arguments] = pull_back(adjoint[stop.results])
                adjoint[stop.results] = 0.0
                go(stop.block, start)
