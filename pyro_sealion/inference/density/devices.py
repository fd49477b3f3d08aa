"""Choosing where a fit runs."""

import time
from collections.abc import Callable

import torch

from pyro_sealion.inference.density.objective import Objective, Target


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
        raise ValueError(f"device={device!r} is not available: this PyTorch {reason}. Use device='cpu' or 'auto'.")
    return [torch.device(device if kind == "cuda" else "cpu")]


def seconds_for(work: Callable[[], object]) -> float:
    """The time of a second call, since the first pays for warming up."""
    work()
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def fastest(objective: Objective, devices: list[torch.device], target: Target) -> Objective:
    """The objective on whichever device gives a gradient soonest."""
    placed = [objective.to(device) for device in devices]
    if len(placed) == 1:
        return placed[0]
    return min(placed, key=lambda there: seconds_for(lambda: there.potential(target)(there.start)))
