"""Running on the CPU and with gradients, whatever a user has set for the rest of a program."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch


@contextmanager
def on_host() -> Iterator[None]:
    """Undo `torch.set_default_device` and `torch.inference_mode` for a while. It also serves as a decorator."""
    with ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.no_grad())
        if torch.get_default_device().type != "cpu":
            stack.enter_context(torch.device("cpu"))
        yield
