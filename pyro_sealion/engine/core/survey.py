"""Where each named rate is needed.

Binding runs twice. The first run is a survey that only notes this. The second can then give a rate the levels, knots
and parameters of everything that it must cover, and leave out rates that nothing needs.
"""

from typing import Any

import pandas as pd

from pyro_sealion.engine.core.contexts import NoValue, distinct, thin


class Survey:
    """The values of its variables at which each rate has been asked for."""

    def __init__(self) -> None:
        self._frames: dict[Any, list[pd.DataFrame]] = {}
        self.rows: dict[Any, pd.Index] = {}  # for a rate that a kind of data reads on its own table, the rows

    def note(self, rate: Any, frame: pd.DataFrame) -> None:
        self._frames.setdefault(rate, []).append(thin(distinct(frame, rate.variables)[1]))

    def covers(self, rate: Any) -> bool:
        """Whether anything in the study needs this named rate."""
        return rate in self._frames

    def frame(self, rate: Any) -> pd.DataFrame:
        """The distinct values of its variables at which a named rate is needed; thinned if there are very many."""
        if not self.covers(rate):
            raise NoValue(f"Nothing in this study informs {rate.name!r}, so the model leaves it out.")
        return thin(distinct(pd.concat(self._frames[rate]), rate.variables)[1], 200_000)
