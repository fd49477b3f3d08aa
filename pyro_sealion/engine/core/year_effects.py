"""Random effects of the year, as a projection needs them in order to draw more."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from pyro_sealion.engine.core.values import Values


class YearEffects(NamedTuple):
    """Series of effects on one `rate`, each of which is `persistence` times last year's plus a normal step."""

    rate: str
    quantity: str  # whose elements hold them
    year: np.ndarray  # [element]
    series: np.ndarray  # [element]
    law: Callable[[Values], tuple[Tensor, Tensor]]  # [series] the persistence, and the SD of a step
    read: Callable[[Values], Tensor]  # [element] the effects
    write: Callable[[Values, Tensor], Tensor] = lambda values, effects: effects  # and the quantity that has these
    persists: bool = False
