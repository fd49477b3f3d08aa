"""How often a study's sightings are blank or ambiguous, so that replicates can be made as vague.

The likelihood takes vagueness to say nothing of the state. Replicates with fuller records would be less likely than
the study for that reason alone.
"""

import numpy as np
import pandas as pd
import torch

from pyro_sealion.engine.core.states import DEAD
from pyro_sealion.engine.observations.base import Record, choose
from pyro_sealion.study import normalise_label

_BLANK = ""
_POOLED = 1e-9  # the weight of the whole study in a stratum, which decides only where the stratum has no sighting


def _tally(stratum: np.ndarray, label: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    counts = np.zeros(shape)
    np.add.at(counts, (stratum, label), 1)
    return counts + _POOLED * counts.sum(0)


def shares(chosen: np.ndarray, stratum: np.ndarray, strata: int) -> np.ndarray:
    """[stratum] the share of sightings that are `chosen`, such as the blank ones."""
    counts = _tally(stratum, chosen.astype(int), (strata, 2))
    return counts[:, 1] / counts.sum(1).clip(min=_POOLED**2)


class Codes:
    """The labels of a `Record`'s column: its codes, "dead", a blank, and the codes that mean one of several."""

    def __init__(self, block: Record) -> None:
        self.exact = exact = len(block.codes)
        vague = {code: parts for code, parts in block.meanings.items() if len(parts) > 1}
        self.labels = np.array([*map(normalise_label, block.codes), DEAD, np.nan, *vague], object)
        self.spelt = np.array([*block.codes, *self.labels[exact:]], object)
        self._numbers = {code: parts[0] for code, parts in block.meanings.items()}
        self._numbers |= {DEAD: exact, _BLANK: exact + 1} | {code: exact + 2 + n for n, code in enumerate(vague)}
        self._covers = np.array([np.isin(range(exact), parts) for parts in [range(exact), *vague.values()]], float)

    def numbers(self, values: np.ndarray) -> np.ndarray:
        """Each value's place among the labels."""
        codes, levels = pd.factorize(values)
        return np.array([self._numbers[each] for each in [*map(normalise_label, levels), _BLANK]])[codes]

    def blurring(self, values: np.ndarray, stratum: np.ndarray, strata: int) -> np.ndarray:
        """[stratum, column of the record's matrix, label] how often a true code is written so in these values."""
        exact, covers = self.exact, self._covers  # [vague label, code]
        counts = _tally(stratum, self.numbers(values), (strata, len(self.labels)))
        plain, vague = counts[:, :exact], counts[:, exact + 1 :]
        true = plain + vague @ covers + _POOLED**2
        for _ in range(200 if vague.any() else 1):  # EM: vague records are shared among the codes that they may mean
            hidden = (vague / (true @ covers.T))[:, None] * covers.T
            true = plain + true * hidden.sum(-1) + _POOLED**2
        probabilities = np.tile(np.eye(exact + 2, len(self.labels)), (strata, 1, 1))
        probabilities[:, :exact] *= (1 - hidden.sum(-1, keepdims=True)).clip(min=0)
        probabilities[:, :exact, exact + 1 :] = hidden
        return probabilities / probabilities.sum(-1, keepdims=True)

    def blur(self, values: np.ndarray, stratum: np.ndarray, blurring: np.ndarray) -> np.ndarray:
        """Drawn codes, as they might have been written."""
        return self.labels[choose(torch.from_numpy(blurring[stratum, self.numbers(values)]))]
