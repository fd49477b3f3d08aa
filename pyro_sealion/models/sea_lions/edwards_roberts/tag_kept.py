"""Loss of two tags, as a yearly probability of being readable."""

import numpy as np
import pandas as pd

from pyro_sealion.engine.core.contexts import require
from pyro_sealion.engine.core.setup import Encoded, Setup
from pyro_sealion.engine.core.values import Table
from pyro_sealion.engine.rates.base import Rate
from pyro_sealion.engine.terms.tag_counts import Form, tag_shares


class TagKept(Rate):
    """The probability of having at least one of two tags, taken afresh each year as Edwards & Roberts (2021) do.

    From `oldest` years after marking it is the mean over that year and the next ten. The "published" form has the
    report's probability of one tag, which is lower than the "exact" one.
    """

    reads = frozenset({"time_since_marking"})

    def __init__(self, loss: Rate, form: Form = "exact", oldest: int = 8) -> None:
        self.parts, self.form, self.oldest = (loss,), form, oldest

    def encode(self, frame: pd.DataFrame, setup: Setup) -> Encoded:
        require(frame, self.reads)
        classes = [(years, years == self.oldest) for years in range(self.oldest + 1)]
        shares = tag_shares(self.parts[0], self.form, classes, setup)
        index = np.minimum(np.ceil(frame["time_since_marking"].to_numpy()), self.oldest).astype(np.int64)
        return Encoded(index, Table(lambda values, shares: shares[:, 0] + shares[:, 1], shares))

    def definition(self) -> str:
        return f"the {self.form} probability that {self.parts[0]} leaves a tag"
