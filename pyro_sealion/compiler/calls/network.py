"""A network on many rows: a narrow perceptron in a kernel of its own, and any other module in torch and its BLAS."""

import math
import threading
from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_sealion._support.modules import apply_module
from pyro_sealion._support.threads import share
from pyro_sealion._support.torch_internals import may_have_hooks
from pyro_sealion.compiler.machine import perceptron
from pyro_sealion.compiler.machine.code import LANES
from pyro_sealion.compiler.program import Call, PullBack, Spares, aligned

LARGE = 150_000  # rows times weights; a smaller network is quicker as instructions
_MOST_IN_LAYER = 128 * 128  # weights; BLAS is the better at more
_TASK = 300_000  # in terms
_TORCH = threading.Lock()  # `functional_call` changes a module while it runs


class _Layer(NamedTuple):
    places: np.ndarray  # [input + 1, output] of its weights and biases among the arguments, or -1 for a zero
    activation: int


def network(module: torch.nn.Module, weights: Mapping[str, Tensor], names: list[str], inputs: Tensor) -> Call:
    """The module's output for each row of `inputs`, as a function of the weights with these `names`, end to end."""
    layers = _layers(module, weights, names)
    return InTorch(module, weights, names, inputs) if layers is None else Perceptron(layers, inputs.numpy())


class InTorch:
    needs_torch = True

    def __init__(
        self, module: torch.nn.Module, weights: Mapping[str, Tensor], names: list[str], inputs: Tensor
    ) -> None:
        self.module, self.inputs = module, inputs
        self.shapes = {name: weights[name].shape for name in names}
        self.others = {name: weight for name, weight in weights.items() if name not in names}
        self.size = len(inputs) * sum(shape.numel() for shape in self.shapes.values()) // 4

    def __call__(self, arguments: np.ndarray, gradient: bool) -> tuple[np.ndarray, PullBack | None]:
        with _TORCH, torch.inference_mode(False), torch.set_grad_enabled(gradient):
            flat = torch.tensor(arguments, requires_grad=gradient)
            parts = flat.split([shape.numel() for shape in self.shapes.values()])
            weights = {name: part.view(shape) for (name, shape), part in zip(self.shapes.items(), parts, strict=True)}
            result = apply_module(self.module, self.others | weights, self.inputs)

        def pull_back(adjoint: np.ndarray) -> np.ndarray:
            if not result.requires_grad:
                return np.zeros(len(flat))
            return torch.autograd.grad(result, flat, torch.tensor(adjoint), materialize_grads=True)[0].numpy()

        return result.detach().numpy(), pull_back if gradient else None


def _layers(module: torch.nn.Module, weights: Mapping[str, Tensor], names: list[str]) -> list[_Layer] | None:
    """None unless the module is a plain sequence of narrow `Linear` layers, each with at most one known activation."""
    if type(module) is not torch.nn.Sequential or len(dict(module.named_children())) != len(module):
        return None
    if any(may_have_hooks(part) or "forward" in vars(part) for part in module.modules()):
        return None
    ends = np.cumsum([weights[name].numel() for name in names])
    places = {name: np.arange(end - weights[name].numel(), end) for name, end in zip(names, ends, strict=True)}
    kinds, layers = [getattr(torch.nn, name) for name in perceptron.ACTIVATIONS], []
    for name, part in module.named_children():
        own = {f"{name}.{key}" for key, _ in part.named_parameters()}
        if type(part) is torch.nn.Linear and own <= set(places) and part.weight.numel() <= _MOST_IN_LAYER:
            outputs, inputs = part.weight.shape
            matrix = np.full((_padded(inputs) + 1, _padded(outputs)), -1)
            matrix[:inputs, :outputs] = places[f"{name}.weight"].reshape(outputs, inputs).T
            matrix[-1, :outputs] = places.get(f"{name}.bias", -1)
            layers.append(_Layer(matrix, -1))
        elif type(part) in kinds and layers and layers[-1].activation < 0:
            layers[-1] = layers[-1]._replace(activation=kinds.index(type(part)))
        elif type(part) is not torch.nn.Identity and not (type(part) is torch.nn.Dropout and not part.training):
            return None
    return layers or None


def _padded(count: int, multiple: int = perceptron.TOGETHER) -> int:
    return count + -count % multiple


class Perceptron:
    needs_torch = False

    def __init__(self, layers: list[_Layer], inputs: np.ndarray) -> None:
        table, first, offset = [], 0, 0
        for places, activation in layers:
            table.append([first, len(places) - 1, places.shape[1], activation, offset])
            first, offset = first + len(places) - 1, offset + places.size
        self.table, self.places = np.array(table), np.concatenate([layer.places.ravel() for layer in layers])
        self.inputs, self.output, self.spares = inputs, first, Spares()
        # An odd number of units spreads the groups over the sets of the cache.
        self.shape = _padded(len(inputs), LANES) // LANES, first + perceptron.TOGETHER + 1, LANES
        self.size = len(inputs) * offset // 16
        tasks = min(_padded(math.ceil(self.size / _TASK), 2), 32)
        self.tasks = [slice(*ends) for ends in pairwise(np.linspace(0, self.shape[0], tasks + 1).astype(int))]

    def _in_lanes(self, rows: np.ndarray) -> np.ndarray:
        """[row, column] -> [group, column, lane]"""
        return np.pad(rows, [(0, -len(rows) % LANES), (0, 0)]).reshape(self.shape[0], LANES, -1).transpose(0, 2, 1)

    def _workspace(self) -> np.ndarray:
        units = aligned(*self.shape)
        units[:, : self.inputs.shape[1]] = self._in_lanes(self.inputs)
        return units

    def __call__(self, arguments: np.ndarray, gradient: bool) -> tuple[np.ndarray, PullBack | None]:
        weights, units = np.append(arguments, 0.0)[self.places], self.spares.take(None, self._workspace)

        def pull_back(adjoint: np.ndarray) -> np.ndarray:
            seeds, slopes = self._in_lanes(adjoint[:, None]).copy(), aligned(len(self.tasks), len(weights), LANES // 2)

            def backward(number: int) -> None:
                task, room = self.tasks[number], aligned(perceptron.TILE, *self.shape[1:])
                perceptron.backward(self.table, weights, units[task], seeds[task], room, slopes[number])

            share(backward, range(len(self.tasks)))
            self.spares[None].append(units)
            with np.errstate(invalid="ignore", over="ignore"):
                return np.bincount(self.places + 1, slopes.sum(0).sum(1), len(arguments) + 1)[1:]

        share(lambda task: perceptron.forward(self.table, weights, units[task]), self.tasks)
        result = units[:, self.output].flatten()[: len(self.inputs)]
        if not gradient:
            self.spares[None].append(units)
        return result, pull_back if gradient else None
