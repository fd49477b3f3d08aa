"""Conventions that say which label belongs to which of some states that could be exchanged."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self, cast

import numpy as np

from pyro_sealion._support.diagnostics import Diagnostic, note
from pyro_sealion._support.wording import listing
from pyro_sealion.engine.core.expressions import Expression
from pyro_sealion.engine.core.priors import Prior
from pyro_sealion.engine.core.setup import Setup
from pyro_sealion.engine.core.states import MIXTURE, Level
from pyro_sealion.engine.core.values import Table
from pyro_sealion.engine.rates.base import Rate
from pyro_sealion.engine.rates.formulas.mixtures import class_order_note, still_alike

Where = Mapping[str, Level]
Contrast = tuple[Sequence[Where], Sequence[Where]]


@dataclass(frozen=True, eq=False)
class Convention:
    """Chooses among labellings that fit equally well. `text` states it to the user.

    In each of the `contrasts`, the rate's means in the first places must sum to more than its means in the second.
    The means are over the rate's contexts, or those in which the condition `when` holds.
    Declare one only for levels that the rest of the model treats alike: for others it would be an assumption.

    >>> from pyro_sealion.blocks import Formula
    >>> Convention.increasing(Formula("detection", "~ state"), "state", ["shy", "bold"]).text
    'detection rises in the order shy, bold'
    """

    text: str
    rate: Rate
    contrasts: Sequence[Contrast]
    when: str = "True"

    @classmethod
    def increasing(cls, rate: Rate, variable: str, levels: Sequence[Level]) -> Self:
        """The rate, averaged over its other variables, rises through these levels."""
        contrasts = [([{variable: high}], [{variable: low}]) for low, high in pairwise(levels)]
        return cls(f"{rate.name} rises in the order {listing(levels)}", rate, contrasts)

    def margins(self, setup: Setup) -> Table | None:
        """[contrast] how far each holds; None if the study does not need the rate in all of those places."""
        if not setup.covers(self.rate):
            return None
        frame = setup.frame(self.rate).dropna()
        frame = frame[Expression(self.when).holds(frame)]
        weights = np.zeros((len(self.contrasts), len(frame)))
        for row, sides in zip(weights, self.contrasts, strict=True):
            for sign, places in zip((1, -1), sides, strict=True):
                for where in places:
                    here = (frame.reindex(columns=list(where)).astype(object) == list(where.values())).all(axis=1)
                    if not here.any():
                        return None
                    row += sign * here.to_numpy() / here.sum()
        index, table = setup.encode(self.rate, frame)
        used, place = np.unique(index, return_inverse=True)
        summed = np.array([np.bincount(place, row) for row in weights])
        return Table(lambda values, rate, at, summed: summed @ rate.index_select(0, at), table, at=used, summed=summed)


def _of_classes(rate: Any, setup: Setup) -> tuple[str, Table | None]:
    """For a mixture whose formula has no main effect to order: by the rate, or by an SD if only those differ."""
    levels, frame = setup.model.state_space.levels(MIXTURE), setup.frame(rate).dropna()
    for name in () if rate.with_classes else (each.name for each in rate.parameters if each.meaning == "sd"):
        if name in setup.quantities and list(setup.quantities[name].labels or ()) == list(levels):
            return name, Table(lambda values, name=name: values[name].diff())
    # The slopes on a number would cancel in a mean over both of its signs, and a condition's would be diluted.
    conditions = []
    for factor in rate.with_classes:
        column = factor(frame)
        if column.dtype.kind == "b" or (column.dtype.kind == "f" and column.min() <= 0 < column.max()):
            text = factor.text if factor.text.isidentifier() else f"({factor.text})"
            conditions.append(text if column.dtype.kind == "b" else f"{text} > 0")
            frame = frame[column.to_numpy() > 0]
    convention, when = Convention.increasing(rate, MIXTURE, levels), " and ".join(conditions)
    margins = replace(convention, when=when or "True").margins(setup)
    return f"the mean of {rate.name}{f' where {when}' * bool(when)}", margins


def bind_conventions(conventions: Iterable[Convention], setup: Setup) -> list[Table]:
    """The margins of those that apply, each stated in the notes. Priors that differ by label settle it themselves."""
    priors = (Prior(prior)() for prior in setup.model.priors.values())
    if any(prior is not None and prior.batch_shape for prior in priors):
        return []
    margins: dict[Diagnostic, Table | None] = {}
    for convention in conventions:
        text = f"Some states could swap labels and fit as well. By convention, {convention.text}."
        names = [convention.rate.name] if convention.rate.name else []
        margins[note("label_convention", text, quantities=names)] = convention.margins(setup)
    rate = cast(Rate, setup.model.orders_classes)
    if still_alike(setup) and setup.covers(rate):
        what, table = _of_classes(rate, setup)
        margins[class_order_note(what, str(rate.name))] = table
    tables = {stated: table for stated, table in margins.items() if table is not None}
    setup.notes.extend(tables)
    return list(tables.values())
