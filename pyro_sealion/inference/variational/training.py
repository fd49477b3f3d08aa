"""What the training of every guide shares: when to lower the learning rate, when to stop, and the result."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from tqdm.auto import tqdm

from pyro_sealion._support.messages import advice
from pyro_sealion.inference.coordinates.whitening import Array, Scale


@dataclass(frozen=True, eq=False)
class Approximation:
    """Draws from a trained guide, with its log density at each, and a scale that roughly whitens them."""

    draws: Array  # [draw, coordinate]
    log_density: Array  # [draw]
    scale: Scale
    elbo: Array  # [step]


@dataclass
class Schedule:
    """Windows of steps. Each learning rate is used until a window brings no clear gain in the ELBO."""

    window: int
    most_steps: int
    bar: tqdm
    elbo: Array = field(default_factory=lambda: np.zeros(0))
    converged: bool = False

    def windows(self, rates: Sequence[float]) -> Iterator[tuple[float, int]]:
        """The learning rate and the length of each window. The caller takes the steps, and `record`s them."""
        for rate in rates:
            while True:
                if not (length := min(self.window, self.most_steps - len(self.elbo))):
                    return
                yield rate, length
                if length == self.window and self._level():
                    break
        self.converged = True

    def record(self, elbos: Array) -> None:
        if not np.isfinite(elbos).any():
            raise RuntimeError(advice("SVI failed: the ELBO is not finite. Try <method='nuts'>, or tighter priors."))
        self.elbo = np.concatenate([self.elbo, elbos])
        self.bar.set_postfix(elbo=f"{np.nanmedian(elbos):.1f}", refresh=False)

    def _level(self) -> bool:
        if len(self.elbo) < 2 * self.window:
            return False
        # Medians, since one particle in a far tail can swamp a mean.
        before, now = self.elbo[-2 * self.window :].reshape(2, -1)
        error = 2.6 * np.nanmedian(np.abs(now - np.nanmedian(now))) / self.window**0.5
        return bool(np.nanmedian(now) - np.nanmedian(before) < max(error, 0.01))
