"""Seeding that leaves the global generators as they were."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def seeded(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """Seed torch's generators for a while, and leave them as they were."""
    on_gpu = [device] if device and device.type == "cuda" else []
    with torch.random.fork_rng(on_gpu):
        torch.default_generator.manual_seed(int(seed))
        for gpu in on_gpu:
            with torch.cuda.device(gpu):
                torch.cuda.manual_seed(int(seed))
        yield
