"""Any torch module as a rate."""

from collections.abc import Callable, Mapping
from copy import copy, deepcopy
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_sealion._support.modules import apply_module, one_at_a_time
from pyro_sealion._support.wording import listing, require_choice
from pyro_sealion.engine.core.parameters import Drawn, Parameter, in_range
from pyro_sealion.engine.core.priors import Prior, PriorLike
from pyro_sealion.engine.core.setup import Encoded, Setup
from pyro_sealion.engine.core.values import Kind, Table, Values
from pyro_sealion.engine.rates.base import Encoder, Estimated
from pyro_sealion.engine.rates.formulas.predictor import FROM_LINK
from pyro_sealion.engine.rates.formulas.structured import size_of
from pyro_sealion.engine.rates.network_inputs import InputLike, Unpacking, read_inputs

_LARGE_INPUT = 5.0


@dataclass(frozen=True)
class Training:
    """How point-valued weights are trained on minibatches. `Network` describes the fields."""

    holdout: float
    batch_size: int
    learning_rate: float
    patience: int
    epochs: int

    def __post_init__(self) -> None:
        counts = (self.batch_size, self.patience, self.epochs)
        if not all(isinstance(each, int | np.integer) and each > 0 for each in counts):
            raise ValueError(f"batch_size, patience and epochs must be whole numbers above 0, not {listing(counts)}.")
        if not (0 < self.holdout <= 0.5 and 0 < self.learning_rate < np.inf):
            raise ValueError(f"holdout must lie above 0 and at most 0.5, and learning_rate above 0; not as in {self}.")

    def __str__(self) -> str:
        return "trained with " + listing(f"{name}={value:g}" for name, value in vars(self).items())


class Network(Estimated):
    """A module that maps [row, input] to one number a row. Fits work on a copy of it.

    Args:
        inputs: variables or expressions, passed as written: "(mass - 10) / 2", "lag(sst, 2)"; "C(site)" has a column
            for each level. Nested lists make a sequence or a grid, and so does an `xarray.DataArray` whose first
            dimension is `year`, `id` or another variable. A mapping gives several, as keywords of `forward`.
        prior: for every weight that requires a gradient. None makes them point values.
        name: the rate's. A ready-made model supplies it.
        output: the module gives the rate on the "link" scale (a logit, for a probability) or the "natural" one.
            The default is "link", unless it is a `Sequential` that ends in a `Sigmoid`.
        holdout: for point values, a share of the animals to hold out. Adam then trains the weights on the others, with
            any dropout, until `patience` epochs bring the held-out animals no gain; the best weights are kept.
        batch_size, learning_rate, epochs: for that training: the animals in a step, Adam's rate, and the most epochs.

    >>> print(Network(torch.nn.Linear(1, 1), ["age / 10"], name="survival").definition())
    a network (Linear, 2 weights) of age / 10, on the link scale
    """

    is_written_out = True

    def __init__(
        self,
        module: torch.nn.Module,
        inputs: InputLike | Mapping[str, InputLike],
        prior: PriorLike | None = "Normal(0, 1)",
        *,
        name: str = "network",
        kind: Kind = "probability",
        output: Literal["link", "natural"] | None = None,
        holdout: float | None = None,
        batch_size: int = 256,
        learning_rate: float = 0.01,
        patience: int = 10,
        epochs: int = 300,
    ) -> None:
        if not isinstance(module, torch.nn.Module):
            raise TypeError(f"Network takes a torch.nn.Module and then its inputs, not {module!r}.")
        if holdout is not None and prior is not None:
            raise ValueError("holdout= trains weights that are point values. Add prior=None.")
        self.inputs = read_inputs(inputs)
        self.training = None if holdout is None else Training(holdout, batch_size, learning_rate, patience, epochs)
        squashed = isinstance(module, torch.nn.Sequential) and len(module) and type(module[-1]) is torch.nn.Sigmoid
        self.output = output or ("natural" if squashed else "link")
        require_choice("output", self.output, ("link", "natural"))
        self.module, self.prior = module, None if prior is None else Prior(prior).source
        self.reads = frozenset().union(*(each.variables for each in self.inputs.values()))
        self._shapes = {key: weight.shape for key, weight in module.named_parameters() if weight.requires_grad}
        self._declared = [weight.detach().clone() for weight in self.weights()]
        self._call(name, kind)

    @property
    def numeric_variables(self) -> frozenset[str]:
        return frozenset().union(*(each.as_numbers for each in self.inputs.values()))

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

    @property
    def has_moved(self) -> bool:
        """Whether the module's weights have changed since this was made, as training it in place changes them."""
        pairs = zip(self.weights(), self._declared, strict=True)
        return not all(torch.allclose(now.detach().to(then), then) for now, then in pairs)

    def build(self, frame: pd.DataFrame, setup: Setup) -> Encoder:
        setup.warn_of_other_meanings(self)
        own = module = deepcopy(self.module).to("cpu", torch.float64).eval().requires_grad_(False)
        memory = setup.memory.part(self.name)
        columns, prefix = {key: each.bind(memory, frame) for key, each in self.inputs.items()}, ""
        shapes = {key: each(frame.iloc[:1]).shape[1:] for key, each in columns.items()}
        if len(shapes.get("", ())) != 1:
            module, prefix = Unpacking(own, shapes), "module."

        def inputs(rows: pd.DataFrame) -> np.ndarray:
            return np.hstack([each(rows).reshape(len(rows), -1) for each in columns.values()])

        sample = torch.tensor(inputs(frame.iloc[:1000]))
        self._try(module, sample, shapes)
        self._check_rows(module, prefix, sample)
        numbers = {name: x for each in self.inputs.values() for name, x in each.named_numbers(frame).items()}
        if large := [name for name, column in numbers.items() if size_of(column) > _LARGE_INPUT]:
            setup.note(
                "unscaled_inputs",
                f"The network for {self.name} has large inputs ({listing(large)}), which can stall its training.",
                "Centre and scale them, as in inputs=['(mass - 10) / 2'].",
                [self.name, *large],
            )
        for declared in self.parameters:
            self._draw(replace(declared, basis=memory.subjects), own, setup)
        state = {**dict(own.named_parameters()), **dict(own.named_buffers())}
        frozen = {key: value.numpy() for key, value in state.items() if key not in self._shapes}
        constants = {f"frozen{number}": value for number, value in enumerate(frozen.values())}
        loops = bool(prefix) or any(isinstance(part, torch.nn.RNNBase | torch.nn.RNNCellBase) for part in own.modules())

        def evaluate(values: Values, inputs: Tensor, **constants: Tensor) -> Tensor:
            def output(flat: Tensor) -> Tensor:
                weights = self._unflatten(flat) | dict(zip(frozen, constants.values(), strict=True))
                return apply_module(module, {prefix + key: each for key, each in weights.items()}, inputs)

            flat = values[self.parameters[0].name] if self.parameters else inputs.new_zeros(0)
            result = one_at_a_time(output, flat) if loops else output(flat)
            return FROM_LINK[self.kind](result) if self.output == "link" else result

        return lambda rows: Encoded(np.arange(len(rows)), _Applied(own, evaluate, inputs=inputs(rows), **constants))

    def _draw(self, declared: Parameter, module: torch.nn.Module, setup: Setup) -> None:
        labels = [f"{key}.{n}" for key, shape in self._shapes.items() for n in range(shape.numel())]
        start = torch.cat([module.get_parameter(key).flatten() for key in self._shapes]).tolist()
        declared = replace(declared, labels=labels, start=setup.model.trained.get(declared.name, start))
        if declared.name in setup.model.trained or (self.prior is None and declared.name not in setup.model.priors):
            setup.add(Drawn(replace(declared, role="point"), "Flat()"))
        else:
            setup.draw(declared)

    def definition(self) -> str:
        size = sum(shape.numel() for shape in self._shapes.values())
        inputs = "; ".join(f"{key}{': ' * bool(key)}{each}" for key, each in self.inputs.items())
        text = f"a network ({type(self.module).__name__}, {size} weights) of {inputs}, on the {self.output} scale"
        return text + (f"; {self.training}" if self.training else "")

    def _call(self, name: str, kind: Kind) -> None:
        require_choice("kind", kind, FROM_LINK)
        prior = "none: they are point values" if self.prior is None else self.prior
        self.name, self.kind = name, kind
        self.parameters = (
            (Parameter(f"{name}_weights", prior, kind="real", listed=False, meaning="weight"),) if self._shapes else ()
        )

    def _unflatten(self, weights: Tensor) -> dict[str, Tensor]:
        shapes: Mapping[str, torch.Size] = self._shapes
        parts = weights.split([shape.numel() for shape in shapes.values()])
        return {key: part.reshape(shape) for (key, shape), part in zip(shapes.items(), parts, strict=True)}

    def _try(self, module: torch.nn.Module, inputs: Tensor, shapes: Mapping[str, tuple[int, ...]]) -> None:
        given = listing(f"{key} {[len(inputs), *shape]}".strip() for key, shape in shapes.items())
        wanted = f"The network for {self.name!r} must map {given} inputs to one number a row"
        try:
            result = module(inputs.clone())
        except (IndexError, RuntimeError, TypeError, ValueError) as error:
            raise ValueError(f"{wanted}, but it fails: {error}") from error
        if not isinstance(result, Tensor) or result.numel() != len(inputs):
            raise ValueError(
                f"{wanted}, but it gives {list(result.shape) if torch.is_tensor(result) else type(result)}."
            )
        if self.output == "natural" and not in_range(result, self.kind):
            raise ValueError(f"The network for {self.name!r} gives values that it cannot take. Use output='link'.")

    def _check_rows(self, module: torch.nn.Module, prefix: str, inputs: Tensor) -> None:
        """Refuse a module that reads its rows as a sequence, or scales by them. Weights of 0 could hide that."""
        own = {prefix + key: module.get_parameter(prefix + key) for key in self._shapes}
        weights = {key: each + torch.arange(each.numel()).cos().view_as(each) / 20 for key, each in own.items()}
        whole = apply_module(module, weights, inputs)
        for rows in (list(range(len(inputs)))[::-1], [0, 0], [-1, -1]):
            if not torch.allclose(apply_module(module, weights, inputs[rows]), whole[rows], atol=1e-8, equal_nan=True):
                raise ValueError(
                    f"The network for {self.name!r} gives a row an output that depends on the other rows, or on "
                    "chance. Centre and scale by constants, and not by the batch. Give a recurrent layer a sequence "
                    "in each row, and batch_first=True."
                )


class _Applied(Table):
    """A network at some rows. Training mode reaches the model's own copy of the module, and turns dropout on."""

    def __init__(self, module: torch.nn.Module, function: Callable[..., Tensor], **constants: Any) -> None:
        super().__init__(function, **constants)
        self.layers = list(module.modules())

    def train(self, mode: bool = True) -> Self:
        for layer in self.layers:  # batch statistics would be of distinct rows, and would tie one row to another
            layer.training = mode and not hasattr(layer, "track_running_stats")
        return super().train(mode)
