"""Run a function once, and shadow each number that depends on its input by a node of a graph.

Shadows belong to storages, not tensors, so views and writes through views need no rules.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch.overrides import TorchFunctionMode

from pyro_sealion._support.modules import apply_module
from pyro_sealion._support.torch_internals import (
    DispatchMode,
    decomposition,
    missing_for_tracing,
    schema,
    storage_key,
    transforms_may_be_active,
)
from pyro_sealion._support.wording import listing
from pyro_sealion.compiler import elementwise, reductions
from pyro_sealion.compiler.calls.mixture import mixture
from pyro_sealion.compiler.calls.network import LARGE, network
from pyro_sealion.compiler.graph import Graph, Ids, Unsupported
from pyro_sealion.compiler.movement import MOVES, accumulate, moved_size
from pyro_sealion.compiler.sweep import sweep
from pyro_sealion.hmm.mixture import MixturePlan, mixed_sweep

_RULES = elementwise.RULES | reductions.RULES
_NO_VALUES = {"is_same_size", "_linalg_check_errors"} | {
    name for fill in ("zeros", "ones", "empty", "full") for name in (f"{fill}_like", f"new_{fill}")
}
_READS = {"_local_scalar_dense", "is_nonzero", "equal", "allclose", "_is_all_true", "_is_any_true", "nonzero"}
_ESCAPES = {"numpy", "tolist", "__array__", "__dlpack__"}
_BRANCH = (
    "Python reads a value that depends on the input (by `if`, `.item()`, `.numpy()` or a distribution's validation), "
    "so one run does not stand for all"
)


def _tensors(values: Any) -> list[torch.Tensor]:
    if isinstance(values, list | tuple):
        return [tensor for value in values for tensor in _tensors(value)]
    return [values] if isinstance(values, torch.Tensor) else []


def _named(func: Any, args: tuple, kwargs: dict[str, Any]) -> dict[str, Any]:
    """Every argument in the operator's schema, with defaults filled in."""
    return {
        spec.name: args[i] if i < len(args) else kwargs.get(spec.name, spec.default_value)
        for i, spec in enumerate(schema(func).arguments)
    }


class _Tracer(DispatchMode):
    def __init__(self, graph: Graph) -> None:
        super().__init__()
        self.graph = graph
        self.refusal: Unsupported | None = None  # kept, as the function may catch the exception and go on
        self._shadows: dict[int | None, tuple[torch.UntypedStorage, Ids]] = {}  # a held storage keeps its key unique
        self._held = 0

    def traced(self, tensor: torch.Tensor) -> bool:
        return storage_key(tensor) in self._shadows

    def _shadow(self, tensor: torch.Tensor) -> Ids:
        storage, ids = self._shadows[storage_key(tensor)]
        if len(ids) * tensor.element_size() != storage.nbytes():
            raise Unsupported("memory that depends on the input is resized or read as another type")
        strides = [step * ids.itemsize for step in tensor.stride()]
        return np.ndarray(tensor.shape, ids.dtype, ids[tensor.storage_offset() :], 0, strides)

    def read(self, value: Any) -> Ids:
        if not isinstance(value, torch.Tensor):
            return self.graph.constant(value)
        self.graph.require(value.numel() / 4)
        if self.traced(value):
            return self._shadow(value)
        if value.layout != torch.strided or value.is_complex() or not value.is_cpu:
            raise Unsupported("only dense, real tensors on the CPU can be compiled")
        return self.graph.constant(value.numpy(force=True))

    def write(self, tensor: torch.Tensor, ids: Ids) -> None:
        if not self.traced(tensor):
            storage = tensor.untyped_storage()
            length = storage.nbytes() // tensor.element_size()
            self._held += length
            self.graph.require(max(length / 4, self._held / 16))
            whole = tensor.is_contiguous() and tensor.numel() == length
            before = np.empty(length, np.int32) if whole else self.read(tensor.as_strided([length], [1], 0))
            self._shadows[storage_key(tensor)] = storage, before
        self._shadow(tensor)[...] = ids

    def require_constant(self, values: Any, message: str) -> None:
        for tensor in _tensors(values):
            if self.traced(tensor) and not self.graph.is_constant(self._shadow(tensor)).all():
                self.refusal = Unsupported(message)
                raise self.refusal

    def __torch_dispatch__(self, func: Any, types: Any, args: tuple = (), kwargs: dict[str, Any] | None = None) -> Any:
        try:
            return self._run(func, args, kwargs or {})
        except Unsupported as refusal:
            self.refusal = refusal
            raise

    def _run(self, func: Any, args: tuple, kwargs: dict[str, Any]) -> Any:
        name = schema(func).name.removeprefix("aten::")
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise Unsupported(f"the function draws random numbers ({name})")
        traced = [tensor for tensor in _tensors([args, *kwargs.values()]) if self.traced(tensor)]
        if not traced or name in _NO_VALUES:
            return func(*args, **kwargs)
        if name in _READS:
            self.require_constant(traced, _BRANCH)
            return func(*args, **kwargs)
        if name != "detach" and (
            func.is_view or name in ("_unsafe_view", "squeeze_", "unsqueeze_", "t_", "transpose_")
        ):
            result = func(*args, **kwargs)
            if not all(self.traced(view) and view.dtype == args[0].dtype for view in _tensors(result)):
                return self._decompose(func, args, kwargs)
            return result
        if any(spec.is_out for spec in schema(func).arguments):
            raise Unsupported(f"{func} writes to `out=`")
        name = name.removesuffix("_")
        arguments = _named(func, args, kwargs)
        if name.startswith("bitwise_") and all(tensor.dtype == torch.bool for tensor in _tensors(args)):
            name = name.replace("bitwise_", "logical_")
        ids = self._lower(func, name, arguments)
        if ids is None:
            return self._decompose(func, args, kwargs)
        # A detached tensor has other nodes than its source, so it needs a storage of its own.
        result = args[0].clone() if name == "detach" and not schema(func).is_mutable else func(*args, **kwargs)
        for tensor, nodes in zip(_tensors(result), ids if isinstance(ids, tuple) else [ids], strict=True):
            self.write(tensor, self._cast(nodes, name, traced, tensor))
        return result

    def _decompose(self, func: Any, args: tuple, kwargs: dict[str, Any]) -> Any:
        """Torch's own statement of an operator in simpler ones."""
        with self:
            result = func.decompose(*args, **kwargs)
            if result is NotImplemented and decomposition(func) and not func.is_view:
                result = decomposition(func)(*args, **kwargs)
        if result is NotImplemented:
            raise Unsupported(f"the compiler has no rule for {func}")
        return result

    def _cast(self, ids: Ids, name: str, sources: list[torch.Tensor], result: torch.Tensor) -> Ids:
        """Registers are all float64: booleans are 0 and 1, and nothing may be rounded to fewer digits."""
        if result.dtype == torch.float64:
            return ids
        if result.dtype == torch.bool:
            return self.graph.is_nonzero(ids) if name in ("add", "_to_copy", "copy", "fill", "sum") else ids
        if not any(source.is_floating_point() for source in sources) or name in ("max", "min"):
            return ids
        if result.is_floating_point() or result.is_complex():
            if result.is_complex() or any(source.dtype == torch.float64 for source in sources):
                raise Unsupported(f"a value that depends on the input becomes {result.dtype}; keep it in float64")
            return ids
        return elementwise.truncate(self.graph, ids)

    def _lower(self, func: Any, name: str, arguments: dict[str, Any]) -> Ids | tuple[Ids, ...] | None:
        if name == "_to_copy":
            return self.read(arguments["self"])
        if name == "copy":
            return self.read(arguments["src"]).copy()
        if name == "pyro_sealion::sweep":
            values = list(arguments.values())
            self.require_constant(values[3:], "the plan of a sweep depends on the input")
            return sweep(self.graph, *map(self.read, values[:3]), *(plan.numpy() for plan in values[3:]))
        if name == "index_put" and not arguments["accumulate"] and arguments["values"].ndim == 0:
            target, (mask, *others) = arguments["self"], arguments["indices"]
            if not others and mask.dtype == torch.bool:  # x[mask] = number, where the mask may depend on the input
                chosen = self.read(mask)[(..., *[None] * (target.ndim - mask.ndim))]
                return self.graph.where(chosen, self.read(arguments["values"]), self.read(target))
        if name in MOVES and "reduce" not in arguments:
            return self._move(func, name, arguments)
        if name not in _RULES:
            return None
        operands = []
        for spec, value in zip(schema(func).arguments, arguments.values(), strict=True):
            numeric = str(spec.type) in ("Tensor", "number", "Optional[Tensor]", "Optional[number]")
            if spec.name != "dtype":
                operands.append(self.read(value) if numeric and value is not None else value)
        if name in elementwise.RULES or name == "logaddexp":
            self.graph.require(np.broadcast(*(each for each in operands if isinstance(each, np.ndarray))).size / 4)
        return _RULES[name](self.graph, *operands)

    def _move(self, func: Any, name: str, arguments: dict[str, Any]) -> Ids:
        def as_ids(value: Any) -> Any:
            if isinstance(value, list | tuple):
                return [as_ids(item) for item in value]
            ids = self.read(value)
            return torch.from_numpy(ids.copy()) if isinstance(value, torch.Tensor) else int(ids)

        self.graph.require(moved_size(name, arguments) / 4)
        places = [value for key, value in arguments.items() if key not in MOVES[name]]
        self.require_constant(places, f"{name} takes an index or mask that depends on the input; use torch.where")
        moved = {key: as_ids(value) if key in MOVES[name] else value for key, value in arguments.items()}
        if name in ("index_add", "scatter_add") or arguments.get("accumulate"):
            return accumulate(self.graph, name, moved)
        keywords = {spec.name: moved.pop(spec.name) for spec in schema(func).arguments if spec.kwarg_only}
        return func(*moved.values(), **keywords).numpy()


def _mixture(tracer: _Tracer, plan: MixturePlan, *arguments: Any) -> torch.Tensor | None:
    *tables, log_weights, _ = arguments
    if log_weights.dim() != 1 or any(len(table) not in (1, len(log_weights)) for table in tables):
        return None
    total = mixture(tracer.graph, plan, [tracer.read(table) for table in tables], tracer.read(log_weights))
    tracer.write(result := torch.zeros((), dtype=torch.float64), total)
    return result


def _module(
    tracer: _Tracer, module: torch.nn.Module, weights: Mapping[str, torch.Tensor], inputs: torch.Tensor
) -> torch.Tensor | None:
    own = dict(module.named_parameters())
    names = [name for name, weight in weights.items() if tracer.traced(weight) or name in own]
    large = len(inputs) * sum(weights[name].numel() for name in names) >= LARGE
    large |= getattr(module, "whole", False) is True  # a sequence or a grid costs far more than its weights say
    if not large or tracer.traced(inputs) or not any(map(tracer.traced, weights.values())):
        return None
    arguments = np.concatenate([tracer.read(weights[name]).ravel() for name in names])
    ids = tracer.graph.call(network(module, weights, names, inputs), arguments, len(inputs))
    tracer.write(result := torch.zeros(len(inputs), dtype=torch.float64), ids)
    return result


# Functions that become one call. A result's numbers do not matter, since nothing may branch on them.
_CALLS: dict[Callable[..., Any], Callable[..., torch.Tensor | None]] = {mixed_sweep: _mixture, apply_module: _module}


class _Guard(TorchFunctionMode):
    """Catches the ways out of torch that no operator reports."""

    def __init__(self, tracer: _Tracer) -> None:
        super().__init__()
        self._tracer = tracer

    def __torch_function__(self, func: Any, types: Any, args: tuple = (), kwargs: dict[str, Any] | None = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in _ESCAPES:
            self._tracer.require_constant(args[0], _BRANCH)
        elif name in ("tensor", "as_tensor", "asarray", "new_tensor"):
            lists = [value for value in (*args, *(kwargs or {}).values()) if isinstance(value, list | tuple)]
            self._tracer.require_constant(lists, "torch.tensor copies values that depend on the input; use torch.stack")
        elif func in _CALLS and not transforms_may_be_active():
            try:
                result = _CALLS[func](self._tracer, *args, **(kwargs or {}))
            except Unsupported as refusal:
                self._tracer.refusal = refusal
                raise
            if result is not None:
                return result
        return func(*args, **(kwargs or {}))


def trace(fn: Callable[[torch.Tensor], torch.Tensor], example: torch.Tensor, limit: int) -> tuple[Graph, Ids]:
    """The graph of `fn`, and the nodes of its flattened result."""
    if missing := missing_for_tracing():
        raise Unsupported(f"PyTorch {torch.__version__} lacks {listing(missing)}, which the compiler needs")
    graph = Graph(limit)
    tracer = _Tracer(graph)
    x = example.clone()
    tracer.write(x, graph.inputs(len(x)))
    with _Guard(tracer), tracer:
        result = fn(x)
    if tracer.refusal:
        raise tracer.refusal
    if not isinstance(result, torch.Tensor):
        raise TypeError(f"the function must return a tensor, not {type(result).__name__}")
    return graph, tracer.read(result).reshape(-1)
