"""What NUTS and SVI sample when the posterior may have several modes, and how their draws return to it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from pyro_sealion.inference.density.folded import Folded
from pyro_sealion.inference.density.objective import Objective
from pyro_sealion.inference.optimisation.marginal_mode import marginal_mode
from pyro_sealion.inference.optimisation.minimise import Optimum
from pyro_sealion.inference.outcome import Outcome
from pyro_sealion.inference.prior_conflict import against_limits, ends_within_reach, in_the_tails

LEAST_MASS = 1e-4  # of a mode that is sampled. Laplace's approximation may understate it many times over
MOST_FOLDED = 4  # each adds the cost of a gradient


class Landscape:
    """The posterior's `modes`, the `best` first, and the `objective` in which one mode stands for them all.

    `modes` are from `posterior_modes`. A model that is too large to search has none, and no `best`.
    """

    def __init__(self, objective: Objective, modes: list[Optimum]) -> None:
        self._masses = special.softmax([mode.log_mass() for mode in modes] or [0.0])
        self.modes = modes[: (self._masses > LEAST_MASS).sum()]
        self.best, self.objective = modes[0] if modes else None, objective
        self._unfolded = objective
        self._marginal: Optimum | None = None
        # An estimate from one chunk of animals cannot be folded, since the sum of densities is not linear in it.
        if len(folded := self.modes[:MOST_FOLDED]) > 1 and objective.bound.chunks == 1:
            points, values = np.array([mode.x for mode in folded]), np.array([mode.value for mode in folded])
            self.objective = Folded(objective, points, values, [mode.whitening() for mode in folded])

    def marginal(self, tick: Callable[[], object]) -> Optimum | None:
        """The `best` mode with the random effects integrated out, which unlike it has their SDs where the mass is."""
        if self._marginal is None and self.best is not None:
            self._marginal = marginal_mode(self._unfolded, self.best, tick)
        return self._marginal

    def restored(self, outcome: Outcome, seed: int) -> Outcome:
        """A sampler's outcome with draws of the posterior itself, in the conventional labelling."""
        objective, shape = self.objective, outcome.draws.shape
        draws, shares = outcome.draws.reshape(-1, shape[2]), np.ones(1)
        if isinstance(objective, Folded):
            draws, chosen = objective.unfold(draws, seed)
            shares = np.bincount(chosen, minlength=min(len(self.modes), MOST_FOLDED)) / len(chosen)
        # The wall is soft, so a few draws lie just beyond it. Each gives way to the last that did not.
        if (kept := np.flatnonzero(objective.conventional(draws))).size:
            draws = draws[kept[np.maximum(kept.searchsorted(np.arange(len(draws)), "right") - 1, 0)]]
        diagnostics = outcome.diagnostics | {
            "searched": bool(self.modes),
            "prior_conflicts": in_the_tails(objective, draws),
        }
        outcome = replace(outcome, draws=draws.reshape(shape), diagnostics=diagnostics)
        if self.best is None:
            return outcome
        masses = [*(shares * self._masses[: len(shares)].sum()), *self._masses[len(shares) : len(self.modes)]]
        diagnostics["modes"] = [{"mass": float(mass), "sampled": n < len(shares)} for n, mass in enumerate(masses)]
        if self.best.converged:
            ends = ends_within_reach(objective, draws)
            mode = (self.marginal(lambda: None) if ends else None) or self.best
            diagnostics["prior_limits"] = against_limits(objective, mode.x, mode.whitening(), ends)
        return replace(outcome, modes=np.array([mode.x for mode in self.modes]))
