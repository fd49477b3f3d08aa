"""A fit's draws, and functions of them."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from torch import Tensor

from pyro_sealion.engine.core.values import Values
from pyro_sealion.inference.delta_method import Array
from pyro_sealion.inference.results.fit import Fit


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


def require_fit(fit: object) -> None:
    if not isinstance(fit, Fit):
        raise TypeError(f"Expected a fit, as from sl.fit or sl.load, not {type(fit).__name__}.")


def by_year(fit: Fit) -> dict[str, pd.DataFrame]:
    """The summary of each quantity that has one value a year, indexed by year."""
    summary, posterior, found = fit.summary(), fit.posterior, {}
    for name, variable in posterior.data_vars.items():
        if variable.ndim == 3 and str(variable.dims[2]).endswith("year") and variable.attrs["listed"]:
            years = posterior[variable.dims[2]].to_numpy()
            if years.dtype.kind == "i":
                rows = summary.loc[[f"{name}[{year}]" for year in years], ["estimate", "sd", "lower", "upper"]]
                found[str(name)] = rows.set_axis(pd.Index(years, name="year"))
    return found
