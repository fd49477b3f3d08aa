"""Pyro 1.9's `AutoGaussian` adds its parameters into zeros of the default dtype, and so fails on any float64 model.

The mend gives those zeros the parameters' own dtype and device, which changes nothing where the guide already ran.
It is made only when a user runs a bound model as a Pyro model. Importing the package and fitting leave Pyro as it is.
"""

from functools import cache
from typing import Any

import torch
from pyro.infer.autoguide.gaussian import AutoGaussianDense
from torch.overrides import TorchFunctionMode


class _ZerosLike(TorchFunctionMode):
    def __init__(self, like: torch.Tensor) -> None:
        super().__init__()
        self.options = {"dtype": like.dtype, "device": like.device}

    def __torch_function__(self, func: Any, types: Any, args: tuple = (), kwargs: dict[str, Any] | None = None) -> Any:
        return func(*args, **(self.options if func is torch.zeros else {}) | (kwargs or {}))


@cache
def allow_float64_in_autogaussian() -> None:
    """Mend the one method, if this Pyro has it."""
    original = getattr(AutoGaussianDense, "_dense_get_mvn", None)
    if original is None:
        return

    def in_its_own_precision(guide: Any) -> Any:
        with _ZerosLike(next(guide.prec_sqrts.parameters())):
            return original(guide)

    AutoGaussianDense._dense_get_mvn = in_its_own_precision
