"""Notes that a model makes about the study it is bound to."""

from collections.abc import Callable, Iterable

import pandas as pd

from pyro_sealion.engine.core.setup import Encoded, Setup
from pyro_sealion.engine.rates.base import Rate


class Remarked(Rate):
    """`rate` itself. A study that needs it also gains the notes that `remarks` gives."""

    def __init__(self, rate: Rate, remarks: Callable[[Setup], Iterable[str]]) -> None:
        self.parts, self.kind, self.remarks = (rate,), rate.kind, remarks

    def encode(self, frame: pd.DataFrame, setup: Setup) -> Encoded:
        if not setup.surveying:
            setup.once(self, lambda: setup.notes.extend(self.remarks(setup)))
        return setup.encode(self.parts[0], frame)

    def definition(self) -> str:
        return str(self.parts[0])
