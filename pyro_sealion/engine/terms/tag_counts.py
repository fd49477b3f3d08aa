"""Loss of two tags, in counts of tags by age."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_sealion._support.wording import listing
from pyro_sealion.engine.core.distributions import DirichletMultinomials, Multinomials
from pyro_sealion.engine.core.parameters import Parameter
from pyro_sealion.engine.core.setup import Setup
from pyro_sealion.engine.core.term import Term
from pyro_sealion.engine.core.values import Table, Values
from pyro_sealion.engine.population.numbers import Numbers
from pyro_sealion.engine.rates.base import Rate, RateLike, rate_of
from pyro_sealion.engine.terms.base import Data
from pyro_sealion.hmm.logspace import finite_log
from pyro_sealion.study.known_tables import TAG_COUNTS

Form = Literal["exact", "published"]
_PLUS_YEARS = 11  # an open age class is the mean over this many ages
_OVERDISPERSION = Parameter("tag_counts_overdispersion", "Beta(1, 20)", start=0.01)


def tag_shares(loss: Rate, form: Form, classes: Sequence[tuple[int, bool]], setup: Setup) -> Table:
    """[class, (two, one, none)] for classes of (years since marking, whether older ones are included)."""
    spans = [range(years, years + (_PLUS_YEARS if plus else 1)) for years, plus in classes]
    years = np.arange(max(3, *(span.stop for span in spans)))
    if others := loss.variables - {"age", "time_since_marking"}:
        raise ValueError(
            f"Shares of tags by age need a tag loss that depends on time since marking alone, not on {listing(others)}."
        )
    lost = setup.encode(loss, pd.DataFrame({"age": years[:-1], "time_since_marking": years[:-1]}))
    if form == "published" and len(set(lost.index[1:])) > 1:
        raise ValueError("The published form has one tag loss in the first year and one after. Use the exact form.")

    def by_year(values: Values, lost: Tensor, later: Tensor) -> Tensor:
        # The gradient of `cumprod` makes a GPU wait while it looks for zeros.
        kept = (1 - lost).cumprod(0) if lost.is_cpu else finite_log(1 - lost).cumsum(0).exp()
        kept = torch.nn.functional.pad(kept, (1, 0), value=1.0)
        one = 2 * kept * (1 - kept)
        if form == "published":
            at_once = 2 * lost[0] * kept[1:]
            afterwards = 2 * later * lost[1] * kept[1:] * torch.cat([kept[:1], kept[1:-1]])
            one = torch.nn.functional.pad(at_once + afterwards, (1, 0))
        return torch.stack([kept * kept, one, 1 - kept * kept - one], -1)

    weights = [np.isin(years, span) / len(span) for span in spans]
    shares = setup.shared((loss, form, len(years)), Table(by_year, lost.at(), later=years[:-1].astype(float)))
    return Table(lambda values, shares, weights: weights @ shares, shares, weights=weights)


class TagCounts(Data):
    """The study's `tag_counts`: multinomial over two, one and no tags, for animals tagged at birth.

    If they are `overdispersed`, each age's shares scatter about the curve: the counts are Dirichlet-multinomial, and
    `tag_counts_overdispersion` is the correlation between two animals of one age.

    >>> print(TagCounts(0.05))
    multinomial over two, one and no tags, by the exact form
    """

    table = TAG_COUNTS
    reads_own_rows = False
    check_always_drawn = False
    misfit_advice = (
        "Tags are not lost independently at the modelled rates, or the counts are overdispersed. Survival depends on "
        "tag loss, so compare a model in which loss is dependent or changes with age."
    )

    def __init__(self, loss: RateLike, form: Form = "exact", *, overdispersed: bool = False) -> None:
        self.rates, self.form, self.parameters = (rate_of(loss),), form, (_OVERDISPERSION,) * overdispersed

    def bind(self, setup: Setup, population: Numbers | None) -> Term:
        term = _TagCounts(setup.study.tag_counts, self.rates[0], self.form, setup)
        term.overdispersion = next((setup.draw(parameter).name for parameter in self.parameters), None)
        return term

    def __str__(self) -> str:
        return f"{'Dirichlet-' * len(self.parameters)}multinomial over two, one and no tags, by the {self.form} form"


class _TagCounts(Term):
    axis_label = "Animals"
    columns = ("double", "single", "missing")
    overdispersion: str | None

    def __init__(self, counts: pd.DataFrame, loss: Rate, form: Form, setup: Setup) -> None:
        super().__init__(counts[["age", "plus"]], counts[list(self.columns)])
        self.shares = tag_shares(loss, form, list(zip(counts["age"], counts["plus"], strict=True)), setup)

    def distribution(self, values: Values) -> Any:
        totals, shares = self.observed.sum(-1), self.shares(values)
        if self.overdispersion is None:
            return Multinomials(totals, shares)
        return DirichletMultinomials(totals, shares, 1 / values[self.overdispersion] - 1)

    def cells(self) -> tuple[pd.DataFrame, tuple[str, ...]]:
        return self.crossed("tags", self.columns)

    def written(self, drawn: Tensor, tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        return {
            "tag_counts": tables["tag_counts"].assign(**dict(zip(self.columns, drawn.long().T.numpy(), strict=True)))
        }
