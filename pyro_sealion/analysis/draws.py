"""A fit's draws, and functions of them."""

from collections.abc import Callable, Mapping

import numpy as np
from torch import Tensor

from pyro_sealion.inference import Fit
from pyro_sealion.inference.delta import Array
from pyro_sealion.model.values import Values


def stacked(fit: Fit, count: int, seed: int = 0) -> dict[str, Array]:
    """[draw, ...] for each quantity: `count` draws spread evenly over the chains, or all if the fit has fewer."""
    if not isinstance(fit, Fit):
        raise TypeError(f"Expected a fit, as from sl.fit or sl.load, not {type(fit).__name__}.")
    if count < 1:
        raise ValueError(f"draws must be at least 1, not {count}.")
    posterior = fit.posterior
    total = posterior.sizes["chain"] * posterior.sizes["draw"]
    count = min(count, total)
    chosen = (np.arange(count) * total + np.random.default_rng(seed).integers(total)) // count
    return {str(name): v.values.reshape(total, *v.shape[2:])[chosen] for name, v in posterior.data_vars.items()}


def draws(fit: Fit, count: int, seed: int = 0) -> list[Values]:
    """The draws of `stacked`, one at a time."""
    chosen = stacked(fit, count, seed)
    return [fit.bound.values(dict(zip(chosen, row, strict=True))) for row in zip(*chosen.values(), strict=True)]


def evaluate(fit: Fit, function: Callable[[Values], Tensor], chosen: Mapping[str, Array]) -> Array:
    """[draw, ...] an unbatched torch function at each of some `stacked` draws, under vmap."""
    return fit._apply(function, chosen)
