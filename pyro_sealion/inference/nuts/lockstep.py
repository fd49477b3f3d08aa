"""Chains that share each evaluation of the potential, so that a GPU takes their leapfrog steps as one batch.

Each chain runs the usual sampler on a thread, which waits whenever it needs a gradient. No chain waits for another's
trajectory to end: one that turns back begins its next in the following batch.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from queue import SimpleQueue
from typing import TypeVar

import numpy as np

from pyro_sealion.inference.density.potentials import Array

Result = TypeVar("Result")
Evaluate = Callable[[Array], tuple[float, Array]]


def in_lockstep(
    batch: Callable[[Array], tuple[Array, Array]], tasks: Sequence[Callable[[Evaluate], Result]]
) -> list[Future[Result]]:
    """Run each task to its end with a function of one point. This thread answers them all with one call of `batch`."""
    requests: SimpleQueue[tuple[int, Array | None]] = SimpleQueue()  # None once a task has ended
    answers: list[SimpleQueue[tuple[float, Array] | None]] = [SimpleQueue() for _ in tasks]

    def run(number: int) -> Result:
        def evaluate(x: Array) -> tuple[float, Array]:
            requests.put((number, x))
            if (answer := answers[number].get()) is None:
                raise CancelledError
            return answer

        try:
            return tasks[number](evaluate)
        finally:
            requests.put((number, None))

    with ThreadPoolExecutor(running := len(tasks)) as threads:
        try:
            results = [threads.submit(run, number) for number in range(running)]
            while points := {n: x for n, x in sorted(requests.get() for _ in range(running)) if x is not None}:
                running = len(points)
                for number, value, gradient in zip(points, *batch(np.array([*points.values()])), strict=True):
                    answers[number].put((value, gradient))
        finally:
            for each in answers:  # after an error or Ctrl-C, none is left waiting
                each.put(None)
    return results
