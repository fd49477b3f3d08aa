"""Running many tasks: here, in local processes, or on any executor."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import closing, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import cache
from multiprocessing import Pipe, current_process
from typing import Any, TypeVar

import cloudpickle
import loky
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from pyro_sealion._support.messages import message_of
from pyro_sealion._support.progress import progress_bar
from pyro_sealion._support.threads import alone

Task = TypeVar("Task")
Result = TypeVar("Result")

# Pyro's handler stack and torch's generator belong to the process, so its threads must take turns.
EXCLUSIVE = threading.RLock()
WORTH_PROCESSES = 10.0  # seconds of work; a process takes a few to import torch
WORTH_THREADS = 1.0
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"], "1")

_thread = threading.local()


@dataclass(frozen=True)
class Failure:
    """Stands for the result of a task that raised an error or whose worker died."""

    message: str

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        return cls(f"{type(error).__name__}: " + message_of(error))


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def _attempt(function: Callable[[Task], Result], task: Task) -> Result | Failure:
    # One thread wherever it runs, so that sums are taken in the same order.
    with EXCLUSIVE, _libraries().limit(limits=1):
        return _guarded(function, task)


def _guarded(function: Callable[[Task], Result], task: Task) -> Result | Failure:
    outer, _thread.busy = getattr(_thread, "busy", False), True
    try:
        return function(task)
    except Exception as error:
        return Failure.of(error)
    finally:
        _thread.busy = outer


def abandoned() -> bool:
    """Whether nobody waits any more for this thread's task, which should then return. A thread cannot be killed."""
    return hasattr(_thread, "stop") and _thread.stop.is_set()


def _on_threads(function: Callable[[Task], Result], tasks: Sequence[Task], count: int) -> Any:
    stop, sent = threading.Event(), 0
    crowded = alone if len(tasks) >= count else nullcontext  # else the spare cores can share a large gradient

    def attempt(task: Task) -> Result | Failure:
        _thread.stop = stop
        with crowded():
            return _guarded(function, task)

    running: dict[futures.Future, int] = {}
    with EXCLUSIVE, _libraries().limit(limits=1, user_api="blas"), futures.ThreadPoolExecutor(count) as threads:
        try:
            while running or sent < len(tasks):
                while sent < len(tasks) and len(running) < count:
                    running[threads.submit(attempt, tasks[sent])] = sent
                    sent += 1
                for future in futures.wait(running, timeout=0.5, return_when=futures.FIRST_COMPLETED).done:
                    yield running.pop(future), future.result()
        finally:
            stop.set()


def _attempt_packed(call: bytes) -> bytes:
    # cloudpickle carries a notebook's functions and classes, whatever the executor's own means.
    return cloudpickle.dumps(_attempt(*cloudpickle.loads(call)))


def _serve(parent: int, lifeline: Any) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it even if it is killed.

    The parent's end of the `lifeline` closes as it dies. That is the only sign on Windows, where an orphan keeps its
    parent's id; elsewhere a fork of the parent may hold the pipe open, but the id changes.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    tqdm.set_lock(threading.RLock())  # its own is a semaphore, which a killed worker would leak

    def watch() -> None:
        with suppress(OSError):  # how Windows reports a closed pipe
            while os.getppid() == parent and not lifeline.poll(0.5):
                pass
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


class _Processes:
    """Local workers, each in a pool of its own, since one death breaks a whole pool."""

    def __init__(self) -> None:
        self.idle: list[Any] = []
        self.busy: dict[futures.Future, Any] = {}
        self.lifeline: tuple[Any, ...] = ()  # the workers' end, and ours

    def submit(self, *call: Any) -> futures.Future:
        if not self.idle:
            self.lifeline = self.lifeline or Pipe(duplex=False)
            signs = os.getpid(), self.lifeline[0]
            self.idle.append(loky.ProcessPoolExecutor(1, initializer=_serve, initargs=signs, env=ONE_THREAD))
        try:
            future = self.idle[-1].submit(*call)
        except futures.BrokenExecutor:  # it died between tasks
            self.idle.pop().shutdown(kill_workers=True)
            return self.submit(*call)
        self.busy[future] = self.idle.pop()
        return future

    def release(self, future: futures.Future) -> None:
        self.idle.append(self.busy.pop(future))

    def close(self) -> None:
        for pool in [*self.idle, *self.busy.values()]:
            pool.shutdown(kill_workers=True)
        for end in self.lifeline:
            end.close()


def _result(future: futures.Future) -> Any:
    try:
        return cloudpickle.loads(future.result())
    except futures.BrokenExecutor:
        return Failure("its worker process died, perhaps killed or out of memory")
    except (Exception, futures.CancelledError) as error:
        return Failure.of(error)


class Workers:
    """Somewhere to run tasks, for use in a `with` block, which leaves no local process behind.

    With `workers=None`, local processes start (one a core) only if the work would repay them: `seconds` is an
    estimate of all of it, and without one the first task is timed here. Tasks that are `thread_safe`, and spend their
    time in compiled code, take threads instead, which start at once.
    """

    def __init__(
        self,
        workers: int | None = None,
        executor: futures.Executor | None = None,
        seconds: float | None = None,
        *,
        thread_safe: bool = False,
    ) -> None:
        if workers is not None and workers < 1:
            raise ValueError(f"workers must be at least 1, not {workers}.")
        if executor is not None and not isinstance(executor, futures.Executor):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}. "
                "For Dask, pass client.get_executor()."
            )
        nested = getattr(_thread, "busy", False)
        self._executor = None if nested else executor
        self._count = 1 if nested or current_process().daemon else workers or loky.cpu_count()
        self._seconds = seconds
        self._parallel = workers is not None or (seconds is not None and seconds > WORTH_PROCESSES)
        self._threads = thread_safe and workers is None and executor is None and (seconds or 0) > WORTH_THREADS
        self._processes = _Processes()

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *error: object) -> None:
        self._processes.close()

    @contextmanager
    def stream(
        self, function: Callable[[Task], Result], tasks: Sequence[Task]
    ) -> Iterator[Iterator[tuple[int, Result | Failure]]]:
        """Each task's position and result as it finishes. The caller may append to `tasks` meanwhile."""
        threaded = self._threads and self._count > 1
        with closing(
            _on_threads(function, tasks, self._count) if threaded else self._stream(function, tasks)
        ) as results:
            yield results

    def _stream(self, function: Callable[[Task], Result], tasks: Sequence[Task]) -> Any:
        sent, began = 0, time.perf_counter()
        while self._executor is None and sent < len(tasks):
            if self._parallel and self._count > 1 and len(tasks) - sent > 1:
                break
            yield sent, _attempt(function, tasks[sent])
            sent += 1
            if self._seconds is None:
                self._parallel |= (time.perf_counter() - began) / sent * (len(tasks) - sent) > WORTH_PROCESSES
        running: dict[futures.Future, int] = {}
        try:
            while running or sent < len(tasks):
                while sent < len(tasks) and (self._executor is not None or len(running) < self._count):
                    running[self._submit(function, tasks[sent])] = sent
                    sent += 1
                # A timeout lets Ctrl-C through on Windows.
                for future in futures.wait(running, timeout=0.5, return_when=futures.FIRST_COMPLETED).done:
                    if self._executor is None:
                        self._processes.release(future)
                    yield running.pop(future), _result(future)
        finally:
            if self._executor is not None:
                for future in running:
                    future.cancel()

    def _submit(self, function: Callable[[Task], Result], task: Task) -> futures.Future:
        try:
            return (self._executor or self._processes).submit(_attempt_packed, cloudpickle.dumps((function, task)))
        except futures.BrokenExecutor as error:
            if self._executor is None:
                raise
            failed: futures.Future = futures.Future()
            failed.set_exception(error)
            return failed


def run_tasks(
    function: Callable[[Task], Result],
    tasks: Sequence[Task],
    *,
    workers: int | None = None,
    executor: futures.Executor | None = None,
    seconds: float | None = None,
    progress: bool = True,
    description: str = "Fitting",
    on_result: Callable[[int, Result | Failure], object] | None = None,
) -> list[Result | Failure]:
    """`function(task)` for each task, in order, with a `Failure` in the place of any that fails.

    A task should carry its own seed. `on_result(position, result)` is called here as each one finishes.

    >>> run_tasks(lambda n: 6 // n, [1, 0, 3], progress=False)
    [6, Failure(message='ZeroDivisionError: integer division or modulo by zero'), 2]
    """
    results: dict[int, Result | Failure] = {}
    with (
        Workers(workers, executor, seconds) as pool,
        pool.stream(function, tasks) as finished,
        progress_bar(total=len(tasks), desc=description, disable=not progress) as bar,
    ):
        for position, result in finished:
            results[position] = result
            if on_result is not None:
                on_result(position, result)
            bar.update()
    return [results[position] for position in range(len(tasks))]
