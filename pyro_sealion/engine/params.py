"""A user's `params`: numbers on the natural scale, checked and turned into values."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_sealion._support.diagnostics import warn, warning
from pyro_sealion._support.wording import abridged, listing, suggest
from pyro_sealion.engine.core.estimates import design_of
from pyro_sealion.engine.core.parameters import in_range
from pyro_sealion.engine.core.setup import Setup
from pyro_sealion.engine.core.values import MissingParameter, Quantity, Values
from pyro_sealion.engine.declaration import Declaration
from pyro_sealion.engine.rates.base import Fixed, Rate

_RANGES = {"probability": "between 0 and 1", "positive": "finite and not negative", "real": "finite"}
_BEHIND_A_RATE = ("coefficient", "weight", "effect", "rate")
_DISAGREEMENT = 0.05  # posterior means disagree a little, since the mean of a function is not the function of the means
_RELATIVE_DISAGREEMENT = 0.1  # of its largest value, for a rate that is not a probability


def read_params(
    params: Mapping[str, Any], model: Declaration, setup: Setup, quantities: Mapping[str, Quantity]
) -> dict[str, Tensor]:
    """The value of each quantity that `params` sets. A name that would have no effect on a rate is refused."""
    known = {}
    harmless = {*quantities, *model.parameters, *setup.axes.reported, *model.definitions}
    innermost = {rate.name: rate for rate in model.rates if rate.name}  # a wrapper may be needed where its rate is not
    for name, value in params.items():
        if name in quantities and quantities[name].settable:
            if not _is_worked_out_anew(quantities[name], params, model, quantities):
                known[name] = _checked(quantities[name], _by_label(quantities[name], value, model))
        elif name not in harmless:
            raise ValueError(f"The model has no parameter {name!r}. {suggest(name, quantities)}")
        elif name in innermost and name not in quantities and setup.covers(innermost[name]):
            _require_no_effect(innermost[name], value, model, quantities)
    return known


def _other_labels(quantity: Quantity, value: Any) -> tuple[str, ...] | None:
    """The labels that an estimate had in its own fit, if they are not this quantity's."""
    design = design_of(value)
    theirs = None if design is None else design.labels(quantity.name)
    return None if theirs == tuple(map(str, quantity.labels or ())) else theirs


def _is_worked_out_anew(
    quantity: Quantity, params: Mapping[str, Any], model: Declaration, quantities: Mapping[str, Quantity]
) -> bool:
    """Whether a fit's rate for other classes than these comes with the parameters from which it follows."""
    if quantity.sampled or quantity.meaning != "rate" or not _other_labels(quantity, params[quantity.name]):
        return False
    return any(each.sampled and each.owner == quantity.owner and each.name in params for each in quantities.values())


def _by_label(quantity: Quantity, value: Any, model: Declaration) -> Any:
    """An estimate from another formula, whose terms may come in another order."""
    theirs = _other_labels(quantity, value)
    if not theirs or np.shape(value) != (len(theirs),) or _is_own_estimate(str(quantity.owner), value, model):
        return value
    ours = list(map(str, quantity.labels or ()))
    if sorted(theirs) == sorted(ours):
        return dict(zip(theirs, np.asarray(value), strict=True))
    if len(theirs) == len(ours):
        problem = f"{quantity.name} was estimated for {abridged(theirs)}, but stands here for {abridged(ours)}."
        warn(warning("design_mismatch", problem, "If that is meant, give it as a list.", [quantity.name]))
    return value


def _require_no_effect(rate: Rate, value: Any, model: Declaration, quantities: Mapping[str, Quantity]) -> None:
    """A rate that is no quantity cannot be set, so a value for it must say only what the model says already."""
    name = str(rate.name)
    is_fixed_there = isinstance(value, Real) and rate.parts == (Fixed(float(value)),)
    if not (is_fixed_there or _is_own_estimate(name, value, model)):
        raise ValueError(_cannot_be_set(name, model, quantities))


def _is_own_estimate(name: str, value: Any, model: Declaration) -> bool:
    """Whether a value is what a fit reported of this very rate, and so follows from the other estimates."""
    design = design_of(value)
    return design is not None and design.is_for(name, model.signatures)


def _cannot_be_set(name: str, model: Declaration, quantities: Mapping[str, Quantity]) -> str:
    parts = {part.name for part in model.rate(name).walk()}
    inputs = [each.name for each in quantities.values() if each.sampled and each.owner in parts]
    remedy = f"Give {listing(inputs)} instead" if inputs else "Leave it out"
    return (
        f"params cannot set {name!r} here, as the model has it as {model.definitions[name]}. "
        f"{remedy}, or change {name} in the model."
    )


def _checked(quantity: Quantity, value: Any) -> Tensor:
    name, labels = quantity.name, quantity.labels
    if labels is not None and isinstance(value, Mapping | pd.Series):
        by_label = {str(label): number for label, number in value.items()}
        if missing := [label for label in labels if str(label) not in by_label]:
            raise ValueError(f"params[{name!r}] has no value for {listing(missing)}.")
        value = [by_label[str(label)] for label in labels]
    tensor = value if isinstance(value, Tensor) else torch.tensor(np.array(value, float))
    if tuple(tensor.shape) not in ((), quantity.shape):
        wanted = f"{len(labels)} values, for {listing(labels)}" if labels else "one value"
        raise ValueError(f"params[{name!r}] must have {wanted}; it has shape {list(tensor.shape)}.")
    if not in_range(tensor, quantity.kind):
        raise ValueError(f"params[{name!r}] must be {_RANGES[quantity.kind]}: values are on the natural scale.")
    quantity.check(tensor.expand(quantity.shape))
    return tensor.expand(quantity.shape)


@torch.no_grad()
def _gap(values: Values, name: str) -> float:
    """How far a rate that is given lies from what the other values imply; 0 if they imply nothing."""
    with suppress(MissingParameter):
        implied = values.fresh({key: value for key, value in values.known.items() if key != name})[name]
        return float((implied - values.known[name]).abs().max())
    return 0.0


def warn_of_overruling(values: Values) -> None:
    """Warn if a rate among some values overrules others that imply something else."""
    for name in values.known:
        quantity = values.quantities[name]
        if quantity.sampled or not (quantity.kind == "probability" or quantity.meaning == "rate"):
            continue
        gap = _gap(values, name)
        size = float(values.known[name].detach().abs().max())
        if gap > (_DISAGREEMENT if quantity.kind == "probability" else _RELATIVE_DISAGREEMENT * size):
            problem = f"{name!r} is used as given, though the other params imply values up to {gap:.2f} away."
            warn(warning("overruled_params", problem, f"Leave {name!r} out for them to take effect.", [name]))


def refuse_partial_use(
    params: Mapping[str, Any], values: Values, model: Declaration, likelihood: Callable[[Values], Any]
) -> None:
    """Refuse a rate that would be used for the fitted study's classes, and ignored for another study's new ones."""
    for name in values.known.keys() & model.definitions.keys():
        if values.quantities[name].sampled or _is_own_estimate(name, params[name], model) or _gap(values, name) < 1e-9:
            continue
        parts = {part.name for part in model.rate(name).walk()}
        inputs = {
            each.name for each in values.quantities.values() if each.owner in parts and each.meaning in _BEHIND_A_RATE
        }
        try:
            with torch.no_grad():
                likelihood(
                    values.fresh({key: value for key, value in values.known.items() if key not in inputs - {name}})
                )
        except MissingParameter as error:
            if error.names[-1] in inputs:
                raise ValueError(_cannot_be_set(name, model, values.quantities)) from None


def warn_of_bare_numbers(params: Mapping[str, Any], quantities: Mapping[str, Quantity]) -> None:
    """Warn of weights that have lost the knots or levels that they go with. Tensors are a training loop's own."""
    bare = [
        name
        for name, value in params.items()
        if name in quantities and quantities[name].basis
        if design_of(value) is None and not isinstance(value, Tensor) and (isinstance(value, Mapping) or np.ndim(value))
    ]
    if bare:
        problem = f"{listing(bare)} came with no design, so the knots and levels are taken from this study."
        remedy = (
            "If the numbers were fitted to another, pass on fit.estimates as they are, or use "
            "model.bind(study, design=fit.design)."
        )
        warn(warning("missing_design", problem, remedy, bare))
