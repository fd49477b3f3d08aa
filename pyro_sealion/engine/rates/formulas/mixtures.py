"""A mixture's classes can be named in any order. One formula's parameters are ordered so that only one is allowed."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch.distributions import biject_to

from pyro_sealion._support.diagnostics import Diagnostic, note
from pyro_sealion.engine.core.contexts import distinct
from pyro_sealion.engine.core.parameters import Order, Parameter
from pyro_sealion.engine.core.priors import Prior
from pyro_sealion.engine.core.setup import Setup
from pyro_sealion.engine.core.states import MIXTURE
from pyro_sealion.engine.rates.formulas.classes import Keys
from pyro_sealion.engine.rates.formulas.predictor import FROM_LINK

_APART = 1.5  # the first and the last class at the start, on the link scale


def ordering_rate(rates: Iterable[Any]) -> Any:
    """The formula that orders the classes, by a parameter if it can; None if any rate gives a class its own meaning."""
    readers = [rate for rate in rates if MIXTURE in rate.reads]
    if not all(rate.treats_alike([MIXTURE]) and rate.can_order_classes for rate in readers):
        return None
    return next((rate for rate in readers if rate.sets_classes_apart), readers[0] if readers else None)


def still_alike(setup: Setup) -> bool:
    """Whether the classes could still swap, in the bound model: no parameter of theirs took an order or a prior."""
    return setup.model.orders_classes is not None and setup.once(Order, lambda: True)


def class_order_note(ordered_by: str, rate: str) -> Diagnostic:
    """The note that says what orders the classes: a rate, or its mean or SD."""
    text = f"The mixture's classes are in order of {ordered_by}, lowest first."
    return note("label_convention", text, quantities=[rate])


def _ordered(rate: str, parameter: Parameter, order: Order, start: np.ndarray, setup: Setup) -> Parameter:
    """With the order, unless its prior is joint, or has a range that is not the same for all or not about 0."""
    setup.once(Order, lambda: False)
    if parameter.name in setup.model.priors and (prior := Prior(setup.prior(parameter))()) is not None:
        middle = biject_to(prior.support)(torch.zeros(prior.batch_shape + prior.event_shape, dtype=torch.float64))
        if prior.event_shape or len(middle.unique()) > 1 or (order.from_zero and middle.any()):
            return replace(parameter, start=start.tolist())
    setup.notes.append(class_order_note(rate, rate))
    return replace(parameter, ordered=order, start=start.tolist())


def ordered_values(parameter: Parameter, keys: Keys, classes: np.ndarray, setup: Setup) -> Parameter:
    """A free value for each class, at each level of the other factors. Those at their first levels are ordered."""
    own = [str(number) for number, factor in enumerate(keys.factors) if factor.text == MIXTURE]
    level, others = keys.columns[own[0]].cat.codes.to_numpy(), distinct(keys.columns, set(keys.columns) - set(own))[0]
    start = np.zeros(classes.max() + 1)
    start[classes] = FROM_LINK[parameter.kind](torch.tensor(_APART * (level / level.max() - 0.5))).numpy()
    places = tuple(classes[others == others[0]].tolist())
    return (
        _ordered(parameter.name, parameter, Order(places, False), start, setup)
        if len(set(places)) == level.max() + 1
        else parameter
    )


def ordered_coefficients(rate: str, parameter: Parameter, setup: Setup) -> Parameter:
    """The classes' main effects, which are differences from the first class if the formula has an intercept."""
    labels, levels = list(parameter.labels or ()), setup.model.state_space.levels(MIXTURE)
    places = tuple(labels.index(name) for level in levels if (name := f"{MIXTURE}={level}") in labels)
    start = np.zeros(len(labels))
    start[list(places)] = np.linspace(0, _APART, len(levels))[len(levels) - len(places) :]
    return _ordered(rate, parameter, Order(places, len(places) < len(levels)), start, setup) if places else parameter
