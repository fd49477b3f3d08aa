"""Calling a user's torch module, in a way that the compiler can take over whole."""

from collections.abc import Mapping

import torch
from torch import Tensor
from torch.overrides import wrap_torch_function


@wrap_torch_function(lambda module, weights, inputs: (inputs,))
def apply_module(module: torch.nn.Module, weights: Mapping[str, Tensor], inputs: Tensor) -> Tensor:
    """[row] what a module with these weights and buffers gives for [row, input]."""
    return torch.func.functional_call(module, dict(weights), (inputs.clone(),)).reshape(-1)
