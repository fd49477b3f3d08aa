"""Loss of two tags, as a yearly probability of being readable."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_sealion._support.messages import advice
from pyro_sealion.engine.core.contexts import require
from pyro_sealion.engine.core.setup import Encoded, Setup
from pyro_sealion.engine.core.values import Table, Values
from pyro_sealion.engine.rates.base import Rate
from pyro_sealion.engine.terms.tag_counts import Form, tag_shares
from pyro_sealion.study import StudyError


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
        years = np.minimum(frame["time_since_marking"].to_numpy(float), self.oldest)
        if (years % 1).any():
            return self._between_years(years, setup)
        classes = [(whole, whole == self.oldest) for whole in range(self.oldest + 1)]
        shares = tag_shares(self.parts[0], self.form, classes, setup)
        return Encoded(years.astype(np.int64), Table(lambda values, shares: shares[:, 0] + shares[:, 1], shares))

    def _between_years(self, years: np.ndarray, setup: Setup) -> Encoded:
        """Within a year, each tag is lost at a constant hazard."""
        if self.form == "published":
            problem = "The published formula for tag loss is for whole years, and this study has other intervals. "
            raise StudyError(problem + advice("Use <tag_loss='exact'> or 'hidden'."))
        classes = [*((whole, False) for whole in range(self.oldest + 1)), (self.oldest, True)]

        def readable(values: Values, shares: Tensor, whole: Tensor, part: Tensor) -> Tensor:
            each = (shares[whole, 0] ** (1 - part) * shares[whole + 1, 0] ** part).sqrt()
            return torch.cat([1 - (1 - each) ** 2, 1 - shares[-1:, 2]])

        times, index = np.unique(np.append(years, self.oldest), return_inverse=True)
        shares = tag_shares(self.parts[0], self.form, classes, setup)
        return Encoded(index[:-1], Table(readable, shares, whole=times[:-1].astype(int), part=times[:-1] % 1))

    def definition(self) -> str:
        return f"the {self.form} probability that {self.parts[0]} leaves a tag"
