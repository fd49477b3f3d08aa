"""Choosing where a fit runs."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TypeVar

import torch

from pyro_sealion._support.diagnostics import Diagnostic, note
from pyro_sealion._support.messages import advice
from pyro_sealion.inference.density.objective import Objective

Result = TypeVar("Result")
# Some work that is typical of a fit, made ready on an objective's device; and how many times over the fit does it.
Workload = Callable[[Objective], Sequence[tuple[Callable[[], object], float]]]

QUICK = 1e-3  # seconds; a GPU takes longer than this to launch a gradient, so it need not be woken to find that out


def candidates(device: str) -> list[torch.device]:
    """The devices that a `device=` setting allows."""
    if device == "auto":
        return [torch.device("cpu"), *([torch.device("cuda")] if torch.cuda.is_available() else [])]
    kind, _, number = device.partition(":")
    if kind not in ("cpu", "cuda") or not (number or "0").isdigit():
        raise ValueError(f"device must be 'auto', 'cpu', 'cuda' or such as 'cuda:1', not {device!r}.")
    if kind == "cuda" and int(number or 0) >= torch.cuda.device_count():
        reason = (
            f"sees {torch.cuda.device_count()} GPUs" if torch.backends.cuda.is_built() else "was built without CUDA"
        )
        raise ValueError(
            advice("<device={!r}> is not available: this PyTorch {}. Use <device='cpu'> or 'auto'.", device, reason)
        )
    return [torch.device(device if kind == "cuda" else "cpu")]


def is_present(device: str) -> bool:
    with suppress(ValueError):
        return bool(candidates(device))
    return False


def seconds_for(work: Callable[[], object]) -> float:
    """The time of a second call, since the first pays for warming up."""
    work()
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


class DeviceChoice:
    """Where the parts of one fit run. Under "auto", a GPU that fails is given up for the CPU, with a note."""

    def __init__(self, device: str) -> None:
        self.allowed = candidates(device)
        self.notes: list[Diagnostic] = []
        self._on_gpu = False

    def place(self, objective: Objective, workload: Workload) -> Objective:
        """The objective on whichever device does the `workload` soonest."""
        if len(self.allowed) == 1:
            return objective.to(self.allowed[0])
        best = objective.to(self.allowed[0])
        seconds, times = self._timed(best, workload)
        if seconds > QUICK * times:
            self._on_gpu = True
            there = objective.to(self.allowed[1])
            best = there if self._timed(there, workload)[0] < seconds else best
        self._on_gpu = best.device.type != "cpu"
        return best

    @staticmethod
    def _timed(objective: Objective, workload: Workload) -> tuple[float, float]:
        parts = workload(objective)
        return sum(seconds_for(work) * times for work, times in parts), sum(times for _, times in parts)

    def run(self, attempt: Callable[[], Result]) -> Result:
        """Call `attempt`, which uses `place`; and again on the CPU if it fails on a GPU that nobody asked for."""
        try:
            return attempt()
        except Exception as error:  # CUDA's errors have many types. One that is the model's own will come again
            if not self._on_gpu:
                raise
            reason = f"{type(error).__name__}: {error}".splitlines()[0]
        problem = f"The fit fell back to the CPU, since it failed on {self.allowed[1]}: {reason}"
        self.notes.append(note("device_changed", problem))
        self.allowed, self._on_gpu = self.allowed[:1], False
        return attempt()
