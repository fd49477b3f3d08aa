"""The probabilities of a `Choice` as labelled rows, such as "1->2", which a summary shows and `params` can set."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_sealion._support.wording import listing
from pyro_sealion.engine.core.contexts import distinct
from pyro_sealion.engine.core.setup import Encoded, Setup
from pyro_sealion.engine.core.states import Level
from pyro_sealion.engine.core.values import Derived, Table, Values

_MOST_ROWS = 150
_MOST_CONTEXTS = 20_000


class Alternatives(NamedTuple):
    """Contexts with the same probabilities form a set. `table` gives [set × alternative] probabilities."""

    set_of: np.ndarray  # [context]
    table: torch.nn.Module
    fixed: np.ndarray  # [set, alternative] probabilities that are not free
    estimated: np.ndarray  # [set, alternative] whether it is one of several that are free
    free: np.ndarray  # [set, alternative]


class _Probabilities(Derived):
    def __init__(self, name: str, labels: list[str], sets: Alternatives) -> None:
        super().__init__(
            name, Encoded(np.flatnonzero(sets.estimated), sets.table).at(), "probability", labels, meaning="share"
        )
        self.set_of, self.totals = np.nonzero(sets.estimated)[0], 1 - sets.fixed.sum(1)

    def check(self, value: Tensor) -> None:
        probabilities = value.detach().cpu().numpy()
        for number in np.unique(self.set_of):
            if abs(probabilities[self.set_of == number].sum() - self.totals[number]) > 1e-4:
                labels = np.array(self.labels)[self.set_of == number]
                raise ValueError(f"In params[{self.name!r}], {listing(labels)} must sum to {self.totals[number]:g}.")


@dataclass(frozen=True)
class Rows:
    """The probabilities in the study's own contexts, read from the quantity that lists them."""

    name: str
    contexts: pd.DataFrame
    sets: Alternatives

    @classmethod
    def added(
        cls, name: str, contexts: pd.DataFrame, levels: Sequence[Level], sets: Alternatives, setup: Setup
    ) -> "Rows | None":
        """Add the quantity to the model, unless its rows would be too many to read or to tell apart."""
        if not 0 < sets.estimated.sum() <= _MOST_ROWS or len(contexts) > _MOST_CONTEXTS:
            return None
        labels = [
            _label(contexts, sets.set_of == number, levels[column])
            for number, column in zip(*np.nonzero(sets.estimated), strict=True)
        ]
        if len(set(labels)) < len(labels):
            return None
        setup.add(_Probabilities(name, labels, sets))
        return cls(name, contexts, sets)

    def look_up(self, contexts: pd.DataFrame) -> Encoded | None:
        """The set of each context and the table of probabilities, or None if any context is new."""
        known, sets, name = self.contexts, self.sets, self.name
        if set(contexts) != set(known):
            return None
        row = distinct(pd.concat([known, contexts]), known.columns)[0][len(known) :]
        if (row >= len(known)).any():
            return None
        certain = (sets.fixed + sets.free * (1 - sets.fixed.sum(1, keepdims=True))).ravel()
        at = np.arange(len(certain))
        at[sets.estimated.ravel()] = len(certain) + np.arange(sets.estimated.sum())

        def probabilities(values: Values, certain: Tensor, at: Tensor) -> Tensor:
            return torch.cat([certain, values[name]]).index_select(0, at)

        return Encoded(sets.set_of[row], Table(probabilities, certain=certain, at=at))


def _label(contexts: pd.DataFrame, members: np.ndarray, level: Level) -> str:
    """Such as "1->2", followed by whatever sets these contexts apart from the others of their state."""
    words, own = [str(level)], contexts[members]
    if "state" in contexts:
        state = own["state"].iloc[0]
        words, contexts = [f"{state}->{level}"], contexts[contexts["state"] == state]
    for variable in contexts:
        every, some = (each[variable].dropna().drop_duplicates().sort_values().tolist() for each in (contexts, own))
        if some and some != every:
            text = [f"{value:g}" if isinstance(value, float) else str(value) for value in some]
            is_run = len(some) > 2 and every.index(some[-1]) - every.index(some[0]) == len(some) - 1
            words.append(f"{variable}={f'{text[0]}..{text[-1]}' if is_run else '|'.join(text)}")
    return " ".join(words)
