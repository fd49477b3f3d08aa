"""Potentials with their gradients, behind one NumPy interface: compiled, or eager in torch."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from pyro_sealion.compiler import Tape

Array = NDArray[np.float64]


class Potential(ABC):
    """A function to minimise. `gradients` counts the work done."""

    step = 1e-5  # for differences of the gradient
    noise = 1e-14  # relative error of a value
    tolerance = 1e-10  # a gain too small to chase
    dear_hessian = False  # whether `rough_hessian` is a cheaper one
    on_gpu = False  # where a batch of points costs little more than one
    gradients = 0

    @abstractmethod
    def __call__(self, x: Array) -> tuple[float, Array]:
        """The value and gradient at a point."""

    def batch(self, points: Array) -> tuple[Array, Array]:
        """[point, coordinate] -> values [point], gradients [point, coordinate]."""
        results = [self(x) for x in points]
        return np.array([r[0] for r in results]), np.array([r[1] for r in results]).reshape(points.shape)

    def slopes(self, x: Array, axes: Array) -> Array:
        """The Hessian times each column of `axes`, by central differences."""
        moves = self.step * axes.T
        ahead, behind = np.split(self.batch(np.concatenate([x + moves, x - moves]))[1], 2)
        return np.nan_to_num((ahead - behind).T / (2 * self.step), posinf=0.0, neginf=0.0)

    def hessian(self, x: Array, axes: Array) -> Array:
        """The Hessian in the coordinates whose unit moves are the columns of `axes`."""
        curvature = axes.T @ self.slopes(x, axes)
        return (curvature + curvature.T) / 2

    def rough_hessian(self, x: Array, axes: Array) -> Array:
        """Good enough to steer an optimiser."""
        return self.hessian(x, axes)


class Compiled(Potential):
    """A potential on a tape."""

    def __init__(self, tape: Tape) -> None:
        self.tape = tape

    def __call__(self, x: Array) -> tuple[float, Array]:
        self.gradients += 1
        value, gradient = self.tape.value_and_gradient(np.ascontiguousarray(x))
        return float(value), gradient

    def batch(self, points: Array) -> tuple[Array, Array]:
        self.gradients += len(points)
        return self.tape.batch_value_and_gradient(np.ascontiguousarray(points))


def to_host(values: Tensor, gradients: Tensor) -> tuple[Array, Array]:
    """Both as arrays, for one wait on the device."""
    both = torch.cat([values.unsqueeze(-1), gradients], -1).cpu().double().numpy()
    return both[..., 0], both[..., 1:]


class Eager(Potential):
    """The mean of some torch functions, differentiated one at a time so that memory holds only one.

    A batch is taken `at_once` points at a time, or fewer once that has proved too many for the device.
    """

    def __init__(
        self, parts: Sequence[Callable[[Tensor], Tensor]], device: torch.device, dtype: torch.dtype, at_once: int = 64
    ) -> None:
        self.parts, self.device, self.dtype, self.at_once = parts, device, dtype, at_once
        self.on_gpu = device.type != "cpu"

    def tensors(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Values and gradients at one point or, as a batch, at several. Nothing leaves the device."""
        self.gradients += points.shape[:-1].numel()
        if points.dim() == 1:
            return self._at(points)
        while True:
            try:
                values, gradients = zip(*map(self._at, points.split(self.at_once)), strict=True)
                return (torch.cat(values), torch.cat(gradients)) if len(values) > 1 else (values[0], gradients[0])
            except torch.OutOfMemoryError:
                if not (half := min(self.at_once, len(points)) // 2):
                    raise
                self.at_once = half

    def _at(self, points: Tensor) -> tuple[Tensor, Tensor]:
        points, results = points.detach().requires_grad_(), []
        with torch.enable_grad():
            for part in self.parts:
                energy = part(points) if points.dim() == 1 else torch.vmap(part)(points)
                gradient = (
                    torch.autograd.grad(energy.sum(), points, materialize_grads=True)[0]
                    if energy.requires_grad
                    else torch.zeros_like(points)
                )
                results.append((energy.detach().to(points.dtype), gradient))
        if len(results) == 1:
            return results[0]
        value, gradient = (reduce(torch.add, each) / len(results) for each in zip(*results, strict=True))
        return value, gradient

    def fetch(self, points: Array) -> tuple[Array, Array]:
        """`tensors` for arrays, with one copy to the device, and one back."""
        return to_host(*self.tensors(torch.tensor(points, dtype=self.dtype, device=self.device)))

    def __call__(self, x: Array) -> tuple[float, Array]:
        value, gradient = self.fetch(x)
        return float(value), gradient

    def batch(self, points: Array) -> tuple[Array, Array]:
        return self.fetch(points) if self.on_gpu and len(points) > 1 else super().batch(points)
