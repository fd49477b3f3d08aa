"""Priors, written as text such as "Beta(2, 2)" or given as distributions."""

import ast
import io
import pickle
from collections.abc import Callable
from operator import is_
from typing import Any

import cloudpickle
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

from pyro_sealion._support.host import on_host
from pyro_sealion._support.wording import listing, suggest

PriorLike = str | Distribution

FAMILIES = {
    "Beta": ("concentration1", "concentration0"),
    "Cauchy": ("loc", "scale"),
    "Dirichlet": ("concentration",),
    "Exponential": ("rate",),
    "Flat": (),
    "Gamma": ("concentration", "rate"),
    "HalfCauchy": ("scale",),
    "HalfNormal": ("scale",),
    "Laplace": ("loc", "scale"),
    "LogNormal": ("loc", "scale"),
    "Logistic": ("loc", "scale"),
    "LogitNormal": ("loc", "scale"),
    "Normal": ("loc", "scale"),
    "StudentT": ("df", "loc", "scale"),
    "Uniform": ("low", "high"),
}


def as_text(prior: Any) -> Any:
    """A distribution of a known family as text, which a saved fit can hold. Anything else as it is."""
    family = type(prior).__name__
    if isinstance(prior, Distribution) and family in FAMILIES and type(prior).__module__.startswith(("torch", "pyro")):
        # By way of str, so that a float32 0.1 stays 0.1.
        arrays = (getattr(prior, name).detach().cpu().numpy().astype(str).astype(float) for name in FAMILIES[family])
        return f"{family}({listing(array.tolist() for array in arrays)})"
    return prior


class Prior(torch.nn.Module):
    """A distribution whose arguments move with the model to a device."""

    @on_host()
    def __init__(self, prior: PriorLike) -> None:
        super().__init__()
        self.source = as_text(prior)
        self.family = ""
        if isinstance(self.source, str):
            self.family, arguments = _parse(self.source)
            for name, value in zip(FAMILIES[self.family], arguments, strict=True):
                self.register_buffer(name, value, persistent=False)
            try:
                self._make(validate=True)
            except (ValueError, RuntimeError) as error:
                raise ValueError(f"{self.source} is not a valid prior: {error}") from None
        elif not isinstance(self.source, dist.Distribution):
            raise TypeError(f"A prior is text such as 'Beta(2, 2)' or a pyro.distributions object, not {prior!r}.")
        self._made = self._make() if self.family else self.source

    def forward(self) -> Any:
        """The distribution. For "LogitNormal" it is that of the logit, and for "Flat" there is none."""
        return self._made

    def _make(self, validate: bool = False) -> Any:
        if self.family == "Flat":
            return None
        arguments = [getattr(self, name) for name in FAMILIES[self.family]]
        with pyro.validation_enabled(validate):  # some families make others, without passing the flag on
            return getattr(dist, self.family.removeprefix("Logit"))(*arguments, validate_args=validate)

    def _apply(self, fn: Any, recurse: bool = True) -> "Prior":
        # Made once for each move, since making some distributions copies a number from the host.
        super()._apply(fn, recurse)
        self._made = self._make() if self.family else _moved(self._made, fn)
        return self


def _moved(prior: Any, move: Callable[[Tensor], Tensor]) -> Any:
    """A distribution with `move` applied to every tensor in it, however deep. The original is left as it was."""
    tensors: list[Tensor] = []

    class Writer(cloudpickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            if not isinstance(part, Tensor):
                return None
            tensors.append(part)
            return len(tensors) - 1

    class Reader(pickle.Unpickler):
        def persistent_load(self, place: int) -> Tensor:
            return moved[place]

    Writer(copy := io.BytesIO()).dump(prior)
    moved = [move(tensor) for tensor in tensors]
    return prior if all(map(is_, moved, tensors)) else Reader(io.BytesIO(copy.getvalue())).load()


def _parse(text: str) -> tuple[str, list[Tensor]]:
    try:
        call = ast.parse(text.strip(), mode="eval").body
        if not isinstance(call, ast.Call) or call.keywords:
            raise ValueError(text)
        family = ast.unparse(call.func)
        arguments = [torch.tensor(ast.literal_eval(each), dtype=torch.float64) for each in call.args]
    except (SyntaxError, ValueError, TypeError):
        raise ValueError(
            f"Cannot read the prior {text!r}. Write a family and its numbers, as in 'Beta(2, 2)'."
        ) from None
    if family not in FAMILIES:
        raise ValueError(f"{family!r} is not a family of priors. {suggest(family, FAMILIES)}")
    if len(arguments) != len(FAMILIES[family]):
        raise ValueError(f"Cannot read the prior {text!r}. Write {family}({listing(FAMILIES[family])}).")
    return family, arguments
