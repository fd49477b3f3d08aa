"""Pyro 1.9's `AutoGaussian` adds its parameters into zeros of the default dtype, and so fails on any float64 model.

Importing this gives those zeros the parameters' own dtype and device, which changes nothing where it already ran.
"""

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


def _in_its_own_precision(guide: Any) -> Any:
    with _ZerosLike(next(guide.prec_sqrts.parameters())):
        return _ORIGINAL(guide)


_ORIGINAL: Any = getattr(AutoGaussianDense, "_dense_get_mvn", None)
if _ORIGINAL is not None:
    AutoGaussianDense._dense_get_mvn = _in_its_own_precision
