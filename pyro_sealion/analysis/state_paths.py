"""Each animal's hidden life, drawn from a fit."""

from itertools import cycle, islice

import numpy as np
import xarray as xr

from pyro_sealion._support.host import on_host
from pyro_sealion.engine.core.animal_years import AnimalYears
from pyro_sealion.engine.queries.decoding import axes, draw_paths
from pyro_sealion.inference import Fit
from pyro_sealion.inference.results.draws import draws as parameter_draws


@on_host()
def state_paths(fit: Fit, draws: int = 200, seed: int = 0) -> xr.DataArray:
    """(draw, id, year): paths of hidden states given each history, each draw under its own draw of the parameters.

    A value is a place in the list `attrs["states"]`, or -1 outside the years that it is followed.

    >>> import pyro_sealion as sl
    >>> fit = sl.fit(sl.models.recruitment_lifetime(), sl.datasets.recruitment(), "map", progress=False)
    >>> sl.state_paths(fit, draws=2).attrs["states"]
    ['immature', 'parous', 'dead']
    """
    chosen, rng = parameter_draws(fit, draws, seed), np.random.default_rng(seed)
    paths, labels = (
        [draw_paths(fit.bound, values, rng) for values in islice(cycle(chosen), draws)],
        axes(fit.bound),
    )
    about = {"states": labels.pop("state"), "simulated_data": int(fit.study.simulated)}
    return xr.DataArray(np.stack(paths), {"draw": np.arange(draws), **labels}, ("draw", *labels), "state", about)


@on_host()
def first_ages(fit: Fit, draws: int = 200, seed: int = 0) -> xr.DataArray:
    """(draw, id, state): the animal's age at the first occasion that finds it in each state, along `state_paths`.

    So a "dead" of 3 is a death between the ages of 2 and 3. Infinity means that it never was in the state while it
    was followed, and NaN that it was, at an unknown age.

    >>> import pyro_sealion as sl
    >>> fit = sl.fit(sl.models.recruitment_lifetime(), sl.datasets.recruitment(), "map", progress=False)
    >>> bred_by_five = (sl.first_ages(fit, draws=20).sel(state="parous") <= 5).mean("draw")
    >>> bred_by_five.shape
    (259,)
    """
    paths, study = state_paths(fit, draws, seed), fit.bound.prepared
    animal, ages = np.tile(np.arange(paths.sizes["id"]), draws), []
    for number in range(len(states := paths.attrs["states"])):
        inside = paths.values == number
        first = AnimalYears(study, study.animals, animal, study.years[0] + inside.argmax(-1).ravel())
        ages.append(np.where(inside.any(-1), first.values("age").reshape(draws, -1), np.inf))
    labels = {"draw": paths["draw"].values, "id": paths["id"].values, "state": states}
    return xr.DataArray(np.stack(ages, -1), labels, tuple(labels), "age", {"simulated_data": int(study.simulated)})
