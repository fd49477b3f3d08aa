"""Calling a user's torch module, in a way that the compiler can take over whole."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import wrap_torch_function

from pyro_sealion._support.torch_internals import is_batched, may_be_transformed


@wrap_torch_function(lambda module, weights, inputs: (inputs,))
def apply_module(module: torch.nn.Module, weights: Mapping[str, Tensor], inputs: Tensor) -> Tensor:
    """[row] what a module with these weights and buffers gives for [row, input]."""
    # cuDNN gives a recurrent layer no gradient in evaluation mode.
    recurrent = not inputs.is_cpu and any(isinstance(part, torch.nn.RNNBase) for part in module.modules())
    with torch.backends.cudnn.flags(enabled=False) if recurrent else nullcontext():
        return torch.func.functional_call(module, dict(weights), (inputs.clone(),)).reshape(-1)


def one_at_a_time(function: Callable[[Tensor], Tensor], argument: Tensor) -> Tensor:
    """`function(argument)`, which `vmap` runs in a loop. Torch cannot map a recurrent layer over its weights."""
    return _Looped.apply(function, argument) if is_batched(argument) else function(argument)


class _Looped(torch.autograd.Function):
    @staticmethod
    def forward(function: Callable[[Tensor], Tensor], argument: Tensor) -> Tensor:
        return function(argument)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        """It has no gradient of its own: under `vmap`, autograd sees the loop."""

    @staticmethod
    def vmap(info: Any, dims: tuple[None, int], function: Callable[[Tensor], Tensor], argument: Tensor) -> Any:
        each = argument.movedim(dims[1], 0)
        plain = each.is_cpu and not (each.requires_grad or may_be_transformed(each))
        if plain and (each == each[0]).all():  # weights that are point values are the same in every draw
            return function(each[0]), None
        return torch.stack([one_at_a_time(function, one) for one in each]), 0
