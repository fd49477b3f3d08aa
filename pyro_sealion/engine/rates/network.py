"""Any torch module as a rate."""

from collections.abc import Mapping, Sequence
from copy import copy, deepcopy
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_sealion._modules import apply_module
from pyro_sealion._wording import listing, require_choice
from pyro_sealion.engine.core.parameters import Parameter, in_range
from pyro_sealion.engine.core.priors import Prior, PriorLike
from pyro_sealion.engine.core.setup import Encoded, Setup
from pyro_sealion.engine.core.values import Kind, Table, Values
from pyro_sealion.engine.rates.base import Encoder, Estimated
from pyro_sealion.engine.rates.formulas.factors import Factor
from pyro_sealion.engine.rates.formulas.predictor import FROM_LINK
from pyro_sealion.engine.rates.formulas.structured import size_of

_LARGE_INPUT = 5.0


class Network(Estimated):
    """A module that maps [row, input] to one number a row. Fits work on a copy of it, in evaluation mode.

    Args:
        inputs: variables or expressions, passed as written: "(mass - 10) / 2", "sex == 'female'".
        prior: for every weight that requires a gradient. None makes them point values.
        name: the rate's. A ready-made model supplies it.
        output: the module gives the rate on the "link" scale (a logit, for a probability) or the "natural" one.
            The default is "link", unless it is a `Sequential` that ends in a `Sigmoid`.

    >>> print(Network(torch.nn.Linear(1, 1), ["age / 10"], name="survival").definition())
    a network (Linear, 2 weights) of age / 10, on the link scale
    """

    def __init__(
        self,
        module: torch.nn.Module,
        inputs: str | Sequence[str],
        prior: PriorLike | None = "Normal(0, 1)",
        *,
        name: str = "network",
        kind: Kind = "probability",
        output: Literal["link", "natural"] | None = None,
    ) -> None:
        if not isinstance(module, torch.nn.Module):
            raise TypeError(f"Network takes a torch.nn.Module and then its inputs, not {module!r}.")
        self.inputs = tuple(Factor(text) for text in ([inputs] if isinstance(inputs, str) else inputs))
        if not self.inputs:
            raise ValueError("A network needs inputs, as in inputs=['age', 'mass'].")
        squashed = isinstance(module, torch.nn.Sequential) and len(module) and type(module[-1]) is torch.nn.Sigmoid
        self.output = output or ("natural" if squashed else "link")
        require_choice("output", self.output, ("link", "natural"))
        self.module, self.prior = module, None if prior is None else Prior(prior).source
        self.reads = frozenset().union(*(each.variables for each in self.inputs))
        self._shapes = {key: weight.shape for key, weight in module.named_parameters() if weight.requires_grad}
        self._call(name, kind)

    def named(self, name: str, kind: Kind) -> "Network":
        """This network as the rate `name`."""
        other = copy(self)
        other._call(name, kind)
        return other

    @staticmethod
    def fitted(fit: Any, name: str | None = None, *, draw: int = -1) -> torch.nn.Module:
        """A copy of a fit's module, with a point fit's weights or those of one `draw`. `name` picks among several.

        The mean of a network's weights estimates nothing: to average over the draws, use `fit.predict`.
        """
        networks = {rate.name: rate for rate in fit.model.rates if isinstance(rate, Network)}
        if not networks:
            raise ValueError("This fit's model has no network.")
        name = name or (next(iter(networks)) if len(networks) == 1 else "")
        require_choice("The network's name", name, networks)
        module = deepcopy(networks[name].module).eval()
        for key in (parameter.name for parameter in networks[name].parameters):
            draws = fit.posterior[key].values
            weights = fit.estimates[key] if fit.method in ("mle", "map") else draws.reshape(-1, draws.shape[-1])[draw]
            with torch.no_grad():
                for part, value in networks[name]._unflatten(torch.tensor(np.asarray(weights))).items():
                    module.get_parameter(part).copy_(value)
        return module

    def weights(self) -> list[Tensor]:
        """The module's own trainable weights, in the order of `<name>_weights`."""
        return [self.module.get_parameter(key) for key in self._shapes]

    def build(self, frame: pd.DataFrame, setup: Setup) -> Encoder:
        module = deepcopy(self.module).to("cpu", torch.float64).eval().requires_grad_(False)
        inputs = self._inputs(frame)
        self._try(module, torch.tensor(inputs[:1000]))
        if large := [x.text for x, column in zip(self.inputs, inputs.T, strict=True) if size_of(column) > _LARGE_INPUT]:
            setup.notes.append(
                f"The network for {self.name} has large inputs ({listing(large)}), which can stall its training. "
                "Centre and scale them, as in inputs=['(mass - 10) / 2']."
            )
        for declared in self.parameters:
            point = self.prior is None and declared.name not in setup.model.priors
            labels = [f"{key}.{n}" for key, shape in self._shapes.items() for n in range(shape.numel())]
            start = torch.cat([module.get_parameter(key).flatten() for key in self._shapes]).tolist()
            declared = replace(declared, labels=labels, start=start)
            setup.draw(replace(declared, prior="Flat()", role="point") if point else declared)
        state = {**dict(module.named_parameters()), **dict(module.named_buffers())}
        frozen = {key: value.numpy() for key, value in state.items() if key not in self._shapes}
        constants = {f"frozen{number}": value for number, value in enumerate(frozen.values())}

        def evaluate(values: Values, inputs: Tensor, **constants: Tensor) -> Tensor:
            weights = self._unflatten(values[self.parameters[0].name]) if self.parameters else {}
            weights |= dict(zip(frozen, constants.values(), strict=True))
            result = apply_module(module, weights, inputs)
            return FROM_LINK[self.kind](result) if self.output == "link" else result

        return lambda rows: Encoded(np.arange(len(rows)), Table(evaluate, inputs=self._inputs(rows), **constants))

    def definition(self) -> str:
        size, inputs = sum(shape.numel() for shape in self._shapes.values()), listing(x.text for x in self.inputs)
        return f"a network ({type(self.module).__name__}, {size} weights) of {inputs}, on the {self.output} scale"

    def _call(self, name: str, kind: Kind) -> None:
        require_choice("kind", kind, FROM_LINK)
        prior = "none: they are point values" if self.prior is None else self.prior
        self.name, self.kind = name, kind
        self.parameters = (Parameter(f"{name}_weights", prior, kind="real", listed=False),) if self._shapes else ()

    def _inputs(self, frame: pd.DataFrame) -> np.ndarray:
        return np.column_stack([each.numbers(frame) for each in self.inputs])

    def _unflatten(self, weights: Tensor) -> dict[str, Tensor]:
        shapes: Mapping[str, torch.Size] = self._shapes
        parts = weights.split([shape.numel() for shape in shapes.values()])
        return {key: part.reshape(shape) for (key, shape), part in zip(shapes.items(), parts, strict=True)}

    def _try(self, module: torch.nn.Module, inputs: Tensor) -> None:
        wanted = f"The network for {self.name!r} must map {list(inputs.shape)} inputs to one number a row"
        try:
            result = module(inputs.clone())
        except (RuntimeError, TypeError) as error:
            raise ValueError(f"{wanted}, but it fails: {error}") from error
        if not isinstance(result, Tensor) or result.numel() != len(inputs):
            raise ValueError(
                f"{wanted}, but it gives {list(result.shape) if torch.is_tensor(result) else type(result)}."
            )
        if self.output == "natural" and not in_range(result, self.kind):
            raise ValueError(f"The network for {self.name!r} gives values that it cannot take. Use output='link'.")
