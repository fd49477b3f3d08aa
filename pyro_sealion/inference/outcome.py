"""What a method hands back, still in unconstrained coordinates."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyro_sealion.inference.delta_method import Array, Axes


@dataclass(frozen=True)
class Outcome:
    draws: Array  # [chain, draw, coordinate]
    diagnostics: dict[str, Any]
    statistics: dict[str, np.ndarray] = field(default_factory=dict)  # NUTS: each [chain, draw]
    elbo: Array | None = None  # SVI: [step]
    perturbed: Array | None = None  # point fits: the estimate, then a small step along each axis
    axes: Axes | None = None
    modes: Array | None = None  # [mode, coordinate], the best first; diagnostics["modes"] has an entry for each
