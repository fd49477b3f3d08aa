"""A stand-in for a GPU. Its tensors hold data, obey CUDA's rules, and count launches, uploads and reads.

Torch cannot forget a device once it has one, so tests marked `@on_stand_in` run in a process of their own.
"""

import atexit
import importlib
import inspect
import warnings
from collections import Counter
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from functools import cache, wraps
from pathlib import Path
from unittest import mock

import loky
import pytest
import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import return_and_correct_aliasing

import pyro_sealion as sl
from pyro_sealion.inference.density import devices

aten = torch.ops.aten
NAME = "standin"
COUNTS = Counter()  # of "launches", "uploads" and "reads"
LIMITS = {}  # it fails after so many "launches", and has no memory for a result of over so many "elements"
_INDEXING = {aten.index.Tensor, aten.index_put_.default, aten.index_put.default, aten._index_put_impl_.default}
_WAITING = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


def _mapped(function, part):
    if isinstance(part, list | tuple):
        return type(part)([_mapped(function, each) for each in part])
    return function(part) if isinstance(part, torch.Tensor) else part


@cache
def _cost(operator):
    if _WAITING & set(operator.tags) and operator not in _INDEXING:
        return "reads"
    return (
        "free" if operator.is_view or operator is aten._unsafe_view.default or "empty" in str(operator) else "launches"
    )


def _beyond(limit, amount):
    # Never in a backward pass, where an error on a device made in Python aborts the process.
    return amount > LIMITS.get(limit, amount) and torch._C._current_graph_task_id() < 0


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        if _beyond("elements", held.numel()):
            raise torch.OutOfMemoryError("CUDA out of memory (simulated)")
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset(), "dtype": held.dtype}
        tensor = torch.Tensor._make_wrapper_subclass(cls, held.shape, device=f"{NAME}:0", **layout)
        tensor.held = held
        return tensor

    def __repr__(self):
        return f"Remote({self.held})"

    def __reduce_ex__(self, protocol):
        return Remote, (self.held,)

    def numpy(self):
        raise TypeError("can't convert a GPU's tensor to numpy (simulated)")

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        if _beyond("launches", COUNTS["launches"]):
            raise RuntimeError("CUDA error: unspecified launch failure (simulated)")
        on_host = []

        def unwrapped(tensor):
            if isinstance(tensor, Remote):
                return tensor.held
            on_host.append(tensor)
            return tensor

        inputs, options = _mapped(unwrapped, args), {key: _mapped(unwrapped, v) for key, v in (kwargs or {}).items()}
        if operator is aten.copy_.default:
            COUNTS["launches" if not on_host else "uploads" if isinstance(args[0], Remote) else "reads"] += 1
            operator(*inputs)
            return args[0]
        if any(tensor.dim() for tensor in on_host):
            if operator not in _INDEXING or not isinstance(args[0], Remote):
                raise RuntimeError(f"Expected all tensors to be on the same device (simulated; {operator})")
            COUNTS["uploads"] += 1
        changes = operator._schema.is_mutable and isinstance(args[0], torch.Tensor)
        if changes and not isinstance(args[0], Remote):
            raise RuntimeError(f"Expected all tensors to be on the same device (simulated; {operator})")
        if device := options.get("device"):
            options["device"] = torch.device("cpu")
        result = operator(*inputs, **options)
        if device and device.type == "cpu":
            COUNTS["reads"] += 1
            return result
        COUNTS[_cost(operator)] += 1
        if changes and result is inputs[0]:
            same = result.shape == args[0].shape
            return args[0] if same else return_and_correct_aliasing(operator, args, kwargs or {}, Remote(result))
        return _mapped(Remote, result)


def _upload(source, target, non_blocking=False):
    COUNTS["uploads"] += 1
    target.held.copy_(getattr(source, "held", source))
    return target


def _redirect(name):
    """Have a factory make its tensor on the host, since torch's own would write to memory that the stand-in lacks."""
    factory = getattr(torch, name)

    def made(*args, device=None, **options):
        if device is None or torch.device(device).type != NAME or isinstance(args[0], torch.Tensor):
            return factory(*args, device=device, **options)
        COUNTS["uploads" if "tensor" in name else "launches"] += 1
        with torch._C._DisableFuncTorch():
            return Remote(factory(*args, **options).clone())

    setattr(torch, name, made)


@cache
def _install():
    backend_registration._setup_privateuseone_for_python_backend(NAME)
    getattr(torch, NAME).get_amp_supported_dtype = lambda: [torch.float16]  # which recomputation asks of any device
    library = torch.library.Library("aten", "IMPL")
    library.impl(
        "empty.memory_format", lambda size, dtype=None, **_: Remote(torch.empty(size, dtype=dtype)), "PrivateUse1"
    )
    library.impl(
        "empty_strided", lambda *shape, dtype=None, **_: Remote(torch.empty_strided(*shape, dtype=dtype)), "PrivateUse1"
    )
    library.impl("_copy_from", _upload, "PrivateUse1")
    for name in ("arange", "as_tensor", "eye", "linspace", "tensor", "tril_indices"):
        _redirect(name)
    torch.Tensor.new_tensor = lambda self, data, **options: torch.tensor(
        data, **{"dtype": self.dtype, "device": self.device} | options
    )
    torch.autograd.set_multithreading_enabled(False)
    torch.set_num_threads(1)
    return library  # which must be kept


def device():
    return torch.device(NAME, 0)


@contextmanager
def plugged_in(**limits):
    """Within this, "cuda" is the stand-in. It gives the counts, from zero."""
    cpu = torch.device("cpu")
    allowed = {"cpu": [cpu], "auto": [cpu, device()], "cuda": [device()]}
    COUNTS.clear()
    with mock.patch.object(devices, "candidates", allowed.__getitem__), mock.patch.dict(LIMITS, limits):
        yield COUNTS


@cache
def _process():
    process = loky.ProcessPoolExecutor(1, env={"OMP_NUM_THREADS": "1", "CUDA_VISIBLE_DEVICES": ""})
    atexit.register(process.shutdown, kill_workers=True)
    return process


def _call(module, name, arguments):
    _install()
    with warnings.catch_warnings(action="ignore", category=sl.FitWarning):
        try:
            getattr(importlib.import_module(f"devices.{module}"), name).__wrapped__(**arguments)
        except pytest.fail.Exception as failure:
            raise AssertionError(str(failure)) from failure


def on_stand_in(test):
    @wraps(test)
    def sent(**arguments):
        if not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"):
            pytest.skip("this torch cannot make a device in Python")
        try:
            _process().submit(_call, Path(inspect.getfile(test)).stem, test.__name__, arguments).result()
        except BrokenExecutor:
            _process.cache_clear()  # so that the next test has a new one
            raise

    return sent
