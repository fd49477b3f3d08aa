"""Conventions that say which label belongs to which of some states that could be exchanged."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from pyro_sealion._wording import listing
from pyro_sealion.engine.core.priors import Prior
from pyro_sealion.engine.core.setup import Setup
from pyro_sealion.engine.core.states import Level
from pyro_sealion.engine.core.values import Table
from pyro_sealion.engine.rates.base import Rate

Where = Mapping[str, Level]
Contrast = tuple[Sequence[Where], Sequence[Where]]


@dataclass(frozen=True, eq=False)
class Convention:
    """Chooses among labellings that fit equally well. `text` states it to the user.

    In each of the `contrasts`, the rate's means in the first places must sum to more than its means in the second.
    Declare one only for levels that the rest of the model treats alike: for others it would be an assumption.

    >>> from pyro_sealion.blocks import Formula
    >>> Convention.increasing(Formula("detection", "~ state"), "state", ["shy", "bold"]).text
    'detection rises in the order shy, bold'
    """

    text: str
    rate: Rate
    contrasts: Sequence[Contrast]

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


def bind_conventions(conventions: Iterable[Convention], setup: Setup) -> list[Table]:
    """The margins of those that apply, each stated in the notes. Priors that differ by label settle it themselves."""
    priors = (Prior(prior)() for prior in setup.model.priors.values())
    if any(prior is not None and prior.batch_shape for prior in priors):
        return []
    tables = {convention.text: table for convention in conventions if (table := convention.margins(setup)) is not None}
    setup.notes += [f"Some states could swap labels and fit as well. By convention, {text}." for text in tables]
    return list(tables.values())
