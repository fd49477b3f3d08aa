"""Work that frees the interpreter, shared among as many threads as torch may use."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import torch

Task = TypeVar("Task")

_helpers = ThreadPoolExecutor(os.cpu_count(), "pyro_sealion")  # it starts a thread only when one is needed
_thread = threading.local()


@contextmanager
def alone() -> Iterator[None]:
    """Keep this thread's work to itself, since the other cores have their own."""
    outer, _thread.alone = getattr(_thread, "alone", False), True
    try:
        yield
    finally:
        _thread.alone = outer


def share(work: Callable[[Task], object], tasks: Sequence[Task]) -> None:
    """Do each task, in any order. This thread takes them too, so a busy machine does not hold it up."""
    waiting = list(reversed(tasks))

    def take() -> None:
        with alone():
            try:
                while True:
                    try:
                        task = waiting.pop()
                    except IndexError:
                        return
                    work(task)
            finally:
                waiting.clear()  # after an error or Ctrl-C, the others stop too

    threads = 1 if len(tasks) < 2 or getattr(_thread, "alone", False) else min(len(tasks), torch.get_num_threads())
    if threads <= 1:
        for task in tasks:
            work(task)
        return
    helping = [_helpers.submit(take) for _ in range(threads - 1)]
    try:
        take()
    finally:
        for helper in helping:
            if not helper.cancel():
                helper.result()
