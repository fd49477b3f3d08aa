"""Every private name of PyTorch that this package uses, each with what to do if a release drops it.

Without the names that tracing needs, nothing is compiled: a fit runs eagerly in torch, and has a note that says why.
"""

import pkgutil
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch.overrides import TorchFunctionMode


def _find(path: str) -> Any:
    """The object at a path such as "torch._decomp:decomposition_table", or None if this PyTorch lacks it."""
    try:
        return pkgutil.resolve_name(path)
    except (ImportError, AttributeError):
        return None


_FOR_TRACING = (
    "torch.utils._python_dispatch:TorchDispatchMode",
    "torch._decomp:decomposition_table",
    "torch._C:_has_storage",
    "torch._C:_are_functorch_transforms_active",
    "torch:UntypedStorage._cdata",
)
_OTHERS = (
    "torch._C:_DisableFuncTorch",
    "torch._C:_functorch.is_batchedtensor",
    "torch._C:_functorch.is_functorch_wrapped_tensor",
    "torch.utils._device:DeviceContext.__torch_function__",
)
_FOUND = {path: _find(path) for path in (*_FOR_TRACING, *_OTHERS)}


def missing_for_tracing() -> list[str]:
    """The names that the compiler needs and this PyTorch lacks."""
    missing = [path.replace(":", ".") for path in _FOR_TRACING if _FOUND[path] is None]
    if not hasattr(torch.ops.aten.add.Tensor, "_schema"):
        missing.append("OpOverload._schema")
    return missing


_TorchDispatchMode: Any = _FOUND["torch.utils._python_dispatch:TorchDispatchMode"] or object


class DispatchMode(_TorchDispatchMode):
    """Sees every operator that runs inside it. Check `missing_for_tracing` before using it."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # otherwise torch imports its own compiler, which takes seconds


def schema(operator: Any) -> Any:
    """An operator's name and arguments."""
    return operator._schema


def decomposition(operator: Any) -> Any:
    """Torch's statement of an operator in simpler ones, or None."""
    return _FOUND["torch._decomp:decomposition_table"].get(operator)


def storage_key(tensor: torch.Tensor) -> int | None:
    """A number that is the same for all views of one piece of memory; None for a tensor that has none."""
    return tensor.untyped_storage()._cdata if _FOUND["torch._C:_has_storage"](tensor) else None


def transforms_may_be_active() -> bool:
    """Whether this call is inside `vmap`, `grad` or another of `torch.func`. True where that cannot be known."""
    active = _FOUND["torch._C:_are_functorch_transforms_active"]
    return active is None or active()


def outside_transforms() -> AbstractContextManager[Any]:
    """A context whose new tensors do not belong to any enclosing `vmap` or `grad`."""
    return (_FOUND["torch._C:_DisableFuncTorch"] or nullcontext)()


def is_batched(tensor: torch.Tensor) -> bool:
    """Whether `vmap` is mapping over this tensor. False where that cannot be known, which leaves it to `vmap`."""
    batched = _FOUND["torch._C:_functorch.is_batchedtensor"]
    return batched is not None and batched(tensor)


def may_be_transformed(tensor: torch.Tensor) -> bool:
    """Whether any of `torch.func` has wrapped this tensor. True where that cannot be known."""
    wrapped = _FOUND["torch._C:_functorch.is_functorch_wrapped_tensor"]
    return wrapped is None or wrapped(tensor)


def may_have_hooks(module: torch.nn.Module) -> bool:
    """Whether anything runs before or after a module's `forward`. True where that cannot be known."""
    return any(getattr(module, name, True) for name in ("_forward_hooks", "_forward_pre_hooks"))


class _OnCpu(TorchFunctionMode):
    device = torch.device("cpu")
    __torch_function__ = _FOUND["torch.utils._device:DeviceContext.__torch_function__"]


@contextmanager
def on_cpu() -> Iterator[None]:
    """As `with torch.device("cpu")`, which in torch 2.6 cannot be nested in another default device."""
    can_nest = _FOUND["torch.utils._device:DeviceContext.__torch_function__"] is not None
    with _OnCpu() if can_nest else torch.device("cpu"):
        yield
