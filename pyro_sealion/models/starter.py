"""A small simulated study of a model, for `sealion init` to write."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyro_sealion.engine import Model, simulate
from pyro_sealion.study import Study

YEARS = range(2011, 2019)
PAIRS = [f"{kind}{number}" for number in range(1, 9) for kind in "LD"]  # the columns of live-dead histories
OPEN = {"survival": 0.75, "detection": 0.5}
_ABOUT = "A simulated example. Delete study.toml once the tables hold your own data."


@dataclass(frozen=True)
class Starter:
    """A model's settings, and a design and true values to simulate it from."""

    settings: str  # the lines under [model]
    design: Study
    true_values: dict[str, Any]
    seed: int = 0

    def study(self, model: Model) -> Study:
        study = simulate(model, self.design, self.true_values, self.seed)
        # A study that is not simulated warns of this note, so the census cannot pass for the user's own.
        census = {} if study.census is None else {"census": study.census.round().assign(note="simulated data")}
        return study.replace(**census, description=_ABOUT)


def marked_in_turn(count: int, columns: Sequence[Any], step: int = 1, codes: Any = 1, **settings: Any) -> Study:
    """Animals of both sexes, marked in turn at each of the columns `step` apart."""
    wide, animals = np.zeros((count, len(columns)), int), np.arange(count)
    wide[animals, animals * step % len(columns)] = codes
    frame = pd.DataFrame(wide, columns=list(map(str, columns)))
    return Study.from_histories(frame.assign(sex=np.repeat(["female", "male"], count // 2)), **settings)
