"""Running on the CPU and with gradients, whatever a user has set for the rest of a program."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch

from pyro_sealion._support.torch_internals import on_cpu


@contextmanager
def on_host() -> Iterator[None]:
    """Undo `torch.set_default_device` and `torch.inference_mode` for a while. It also serves as a decorator."""
    with ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.no_grad())
        if not torch.empty(0).is_cpu:
            stack.enter_context(on_cpu())
        yield
