"""Each animal's own effects, drawn from their conditional posterior when they are asked for.

There may be thousands of animals for each of thousands of draws, so a fit neither makes nor stores them.
"""

from collections.abc import Callable
from itertools import product
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor
from xarray.core import indexing

from pyro_sealion._support.host import on_host
from pyro_sealion._support.progress import progress_bar
from pyro_sealion.engine import BoundModel
from pyro_sealion.engine.core.values import Values
from pyro_sealion.engine.individuals import Conditional
from pyro_sealion.inference.delta_method import Array
from pyro_sealion.inference.results.draws import evenly
from pyro_sealion.inference.results.labels import describe

_SUMMARISED = 1024  # draws behind a summary
_LONG = 3.0  # seconds after which a progress bar shows


class LatentDraws:
    """The latent variables that go with each of a posterior's draws. Each has its own seed, and is kept once made."""

    def __init__(self, bound: BoundModel, posterior: xr.Dataset, seed: int) -> None:
        self.bound, self.seed, self.shape = bound, seed, (posterior.sizes["chain"], posterior.sizes["draw"])
        self.known = {name: posterior[name].values for name, each in bound.quantities.items() if each.settable}
        self._made: dict[tuple[int, int], Tensor] = {}

    def values(self, chain: int, draw: int) -> Values:
        values = Values(self.bound.quantities, {name: torch.tensor(v[chain, draw]) for name, v in self.known.items()})
        if (chain, draw) not in self._made:
            rng = np.random.default_rng([self.seed, chain, draw])
            self._made[chain, draw] = Conditional(self.bound, values).draw(rng).float()
        return values.at(self._made[chain, draw].double())

    @on_host()
    def evaluate(self, function: Callable[[Values], Tensor], places: list[tuple[int, int]]) -> Array:
        """[place, ...] a function of the values at some (chain, draw) places."""
        shown = progress_bar(places, "Drawing each animal's effects", delay=_LONG, leave=False)
        with torch.no_grad():
            return np.array([function(self.values(*place)).numpy() for place in shown])

    def spread(self, count: int) -> list[tuple[int, int]]:
        """At most so many places, evenly over the chains."""
        return [divmod(int(place), self.shape[1]) for place in evenly(self.shape[0] * self.shape[1], count)]

    def variables(self) -> xr.Dataset:
        """A variable for each effect, whose numbers are made when they are first read."""
        ids, variables, coordinates = np.array(self.bound.prepared.animals["id"].tolist()), {}, {}
        for name, table in self.bound.setup.axes.reported.items():
            coordinates[dim := f"{name}_class"] = ids
            lazy = indexing.LazilyIndexedArray(_Lazy(self, table, len(ids)))
            variables[name] = xr.Variable(("chain", "draw", dim), lazy, {"kind": "real", "listed": 0})
        return xr.Dataset(variables, coordinates)


class _Lazy(xr.backends.BackendArray):
    def __init__(self, draws: LatentDraws, table: torch.nn.Module, animals: int) -> None:
        self.draws, self.table, self.shape, self.dtype = draws, table, (*draws.shape, animals), np.dtype(float)

    def __getitem__(self, key: Any) -> Array:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        chains, draws, animals = (np.arange(size)[each] for size, each in zip(self.shape, key, strict=True))
        places = list(product(np.ravel(chains).tolist(), np.ravel(draws).tolist()))
        drawn = self.draws.evaluate(lambda values: self.table(values)[torch.tensor(animals)], places)
        return drawn.reshape(*chains.shape, *draws.shape, *animals.shape)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return indexing.NumpyIndexingAdapter, (self._read((slice(None),) * 3),)


def summaries(bound: BoundModel, chosen: list[Values], names: list[str]) -> dict[str, pd.DataFrame]:
    """The mean, sd and interval of some effects for each animal, over `chosen` values.

    The draws are quasi-random and the same for all, so that animals with equal histories have equal rows.
    """
    tables = {name: bound.setup.axes.reported[name] for name in names}
    sobol = torch.quasirandom.SobolEngine(1 + len(bound.setup.axes), scramble=True, seed=0)
    drawn: dict[str, list[Tensor]] = {name: [] for name in tables}
    for values in progress_bar(chosen, "Estimating each animal's effects", delay=_LONG, leave=False):
        conditional = Conditional(bound, values)
        for uniform in sobol.draw(-(-_SUMMARISED // len(chosen)), dtype=torch.float64).numpy():
            at = values.at(conditional.at(uniform))
            for name, table in tables.items():
                drawn[name].append(table(at).detach())
    return {name: describe(torch.stack(each).numpy()) for name, each in drawn.items()}


class EstimatesByName(dict[str, Array]):
    """A fit's estimates. As they serve as `params`, effects that are integrated out come only when named."""

    def __init__(self, estimates: dict[str, Array], effect: Callable[[str], Array]) -> None:
        super().__init__(estimates)
        self._effect = effect

    def __missing__(self, name: str) -> Array:
        return self._effect(name)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)
