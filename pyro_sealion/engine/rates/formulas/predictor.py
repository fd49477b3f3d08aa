"""A formula's linear predictor in a study."""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_sealion.engine.core.setup import Encoded, Setup
from pyro_sealion.engine.core.values import Kind, Table, Values
from pyro_sealion.engine.rates.formulas.individual import OwnEffect
from pyro_sealion.engine.rates.formulas.model_matrix import ModelMatrix
from pyro_sealion.engine.rates.formulas.structured import Bound, Groups, Piece
from pyro_sealion.engine.rates.formulas.syntax import Terms

FROM_LINK: Mapping[Kind, Callable[[Tensor], Tensor]] = {
    "probability": torch.sigmoid,
    "positive": torch.exp,
    "real": lambda predictor: predictor,
}


def _weighted(values: Values, entries: Tensor, weight: Tensor) -> Tensor:
    return (entries * weight).sum(1)


class Predictor:
    def __init__(self, rate: str, kind: Kind, terms: Terms, frame: pd.DataFrame, setup: Setup) -> None:
        self.kind, self.terms, self.frame = kind, terms, frame
        self._memory, self._study = setup.memory.part(rate), setup.study
        self.structured: list[tuple[Groups, Bound]] = []
        self.own_effects: list[OwnEffect] = []

    @cached_property
    def matrix(self) -> ModelMatrix | None:
        matrix = ModelMatrix(self._memory, self.terms.plain, self.frame, self._study) if self.terms.plain else None
        return matrix if matrix and matrix.labels else None

    def table(self, rows: pd.DataFrame, kind: Kind | None = None, setup: Setup | None = None) -> Table:
        """[row] the rate on its natural scale, or for the `kind` "real" on its link scale.

        Rows may have levels that the study lacks if there is a `setup` which allows that.
        """
        pieces, from_link = self._pieces(rows, setup), FROM_LINK[kind or self.kind]
        parts = (Table(_weighted, Encoded(p.place, Table(p.source)).at(), weight=p.weight) for p in pieces)
        return Table(lambda values, *parts, offset: from_link(sum(parts, offset)), *parts, offset=self._offset(rows))

    def signature(self, rows: pd.DataFrame, setup: Setup | None = None) -> np.ndarray:
        """[row, number], equal in rows that have the same rate whatever the parameters."""
        pieces = self._pieces(rows, setup)
        return np.column_stack([self._offset(rows), *(each for piece in pieces for each in piece[:2])])

    def _offset(self, rows: pd.DataFrame) -> np.ndarray:
        return sum((factor.numbers(rows) for factor in self.terms.offsets), np.zeros(len(rows)))

    def _pieces(self, rows: pd.DataFrame, setup: Setup | None) -> list[Piece]:
        pieces = [self.matrix.piece(rows)] if self.matrix else []
        for groups, bound in self.structured:
            multiplier = groups.weight(rows)
            if (active := multiplier != 0).any():
                arguments = rows[active], groups.levels(rows[active])
                if setup and setup.new_levels and bound.extended:
                    some = bound.extended(*arguments, setup)
                else:
                    some = bound.piece(*arguments)
                place, weight = (np.zeros((len(rows), each.shape[1]), each.dtype) for each in some[:2])
                place[active], weight[active] = some.place, some.weight * multiplier[active, None]
                pieces.append(Piece(place, weight, some.source))
        return pieces
