"""A fit's draws, how they are thinned, and functions of them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr

from pyro_sealion._support.diagnostics import warn, warning
from pyro_sealion._support.host import on_host
from pyro_sealion._support.wording import listing
from pyro_sealion.engine import BoundModel
from pyro_sealion.engine.core.design import Design
from pyro_sealion.engine.core.values import Values
from pyro_sealion.inference.convergence import convergence
from pyro_sealion.inference.delta_method import Array, Axes
from pyro_sealion.inference.density.objective import DRAWS_AT_ONCE
from pyro_sealion.inference.results.diagnostics import FitWarning
from pyro_sealion.inference.results.labels import describe, elements, flattened, floors

_MOST_AT_ONCE = 2_000_000


class Fitted:
    """The part of a `Fit` that holds its parameters. Only this folder knows how they are stored."""

    _groups: dict[str, xr.Dataset]
    _diagnostics: dict[str, Any]

    @cached_property
    def design(self) -> Design:
        raise NotImplementedError

    @cached_property
    @on_host()
    def bound(self) -> BoundModel:
        """The model bound to the study: by `fit`, which leaves it here, or for a loaded fit when first needed."""
        bound = self.model.bind(self.study, design=self.design)  # type: ignore[attr-defined]
        if nodes := self._diagnostics.get("nodes"):
            bound.histories.use_nodes({name: nodes[name] for name in bound.setup.axes if name in nodes})
        _warn_if_read_anew(bound, self.design)
        return bound

    @cached_property
    def _table(self) -> pd.DataFrame:
        """The summary of every element, with its kind and flags."""
        about, values = elements(self._groups["posterior"]), flattened(self._groups["posterior"], 2)
        pooled = values.reshape(-1, values.shape[2])
        if axes := point_axes(self):
            floor = floors(self._groups["posterior"])
            table = axes.table(flattened(self._groups["nudged"], 1) - floor, about["kind"].to_numpy(), pooled - floor)
            table[["estimate", "lower", "upper"]] += floor[:, None]
        else:
            table = describe(pooled)
            table = table.assign(**convergence(values)) if "sample_stats" in self._groups else table
        return pd.concat([table.set_axis(about.index), about], axis=1)


def require_fit(*fits: object) -> None:
    for fit in fits:
        if not isinstance(fit, Fitted):
            raise TypeError(f"Expected a fit, as from sl.fit or sl.load, not {type(fit).__name__}.")


def evenly(total: int, count: int, start: int = 0) -> np.ndarray:
    """At most `count` places out of `total`, at even steps. A `start` below `total` shifts them by less than a step."""
    return (np.arange(count := min(count, total)) * total + start) // count


def stacked(fit: Fitted, count: int, seed: int = 0) -> dict[str, Array]:
    """[draw, ...] for each quantity: `count` draws spread evenly over the chains, or all if the fit has fewer."""
    require_fit(fit)
    if count < 1:
        raise ValueError(f"draws must be at least 1, not {count}.")
    posterior = fit._groups["posterior"]
    total = posterior.sizes["chain"] * posterior.sizes["draw"]
    chosen = evenly(total, count, int(np.random.default_rng(seed).integers(total)))
    return {str(name): v.values.reshape(total, *v.shape[2:])[chosen] for name, v in posterior.data_vars.items()}


def draws(fit: Fitted, count: int, seed: int = 0) -> list[Values]:
    """The draws of `stacked`, one at a time."""
    chosen = stacked(fit, count, seed)
    return [fit.bound.values(dict(zip(chosen, row, strict=True))) for row in zip(*chosen.values(), strict=True)]


def stored_elements(fit: Fitted) -> pd.DataFrame:
    """`elements` of the quantities that a fit holds, which leaves out effects that are integrated out."""
    return elements(fit._groups["posterior"])


def element_draws(fit: Fitted, names: Sequence[str]) -> Array:
    """[element, chain, draw] every draw of some rows of the summary."""
    return np.moveaxis(flattened(fit._groups["posterior"], 2)[..., fit._table.index.get_indexer(names)], -1, 0)


def point_axes(fit: Fitted) -> Axes | None:
    """The axes of a point fit's normal approximation; None for any other fit."""
    axes = fit._groups.get("axes")
    return None if axes is None else Axes(axes["spread"].values, axes["flat"].values, "bent" in axes)


def perturbed(fit: Fitted) -> dict[str, Array]:
    """[1 + axis, ...] for each quantity of a point fit: its estimate, and then a small step along each axis."""
    return {str(name): values.to_numpy() for name, values in fit._groups["nudged"].data_vars.items()}


def evaluate(fit: Fitted, function: Callable[[Values], torch.Tensor], chosen: Mapping[str, Array]) -> Array:
    """[draw, ...] an unbatched torch function at each of some `stacked` draws, under vmap."""
    return np.concatenate(list(in_batches(fit.bound, function, chosen)))


def in_batches(
    bound: BoundModel, function: Callable[[Values], torch.Tensor], chosen: Mapping[str, Array], size: int = 0
) -> Iterator[Array]:
    """`evaluate`, a few draws at a time: the fewer, the greater the `size` of one evaluation, in rows or steps."""
    first = bound.values({name: values[0] for name, values in chosen.items()})
    step = int(np.clip(_MOST_AT_ONCE // max(size, 1), 1, DRAWS_AT_ONCE))
    for start in range(0, len(next(iter(chosen.values()))), step):
        batch = {name: torch.tensor(chosen[name][start : start + step]) for name in first.known}
        with torch.no_grad():
            result = first.fresh(batch).apply(function)
        yield result.numpy()


def with_new_effects(bound: BoundModel, chosen: Mapping[str, Array], count: int, seed: int) -> dict[str, Array]:
    """If the model has met new levels: `count` draws, which go round those `chosen`, each with its own new effects."""
    new = bound.setup.new_levels
    if new is None or not new.keys:
        return dict(chosen)
    total = len(next(iter(chosen.values())))
    rows = np.arange(count := total * max(count // total, 1)) % total
    repeated = {n: np.broadcast_to(v, (count, *v.shape[1:])) if total == 1 else v[rows] for n, v in chosen.items()}
    return repeated | {new.name: new.draws(count, seed)}


def by_year(fit: Fitted) -> dict[str, pd.DataFrame]:
    """The summary of each quantity that has one value a year, indexed by year."""
    series = {}
    for name, variable in fit._groups["posterior"].data_vars.items():
        quantity = fit.bound.quantities[str(name)]
        if quantity.by_year and quantity.listed and (years := variable[variable.dims[2]].to_numpy()).dtype.kind == "i":
            rows = fit._table.loc[[f"{name}[{year}]" for year in years], ["estimate", "sd", "lower", "upper"]]
            series[str(name)] = rows.set_axis(pd.Index(years, name="year"))
    return series


def _warn_if_read_anew(bound: BoundModel, saved: Design) -> None:
    """A release that corrects how a study is read may give a saved fit's rates other classes than they had."""
    changed = [name for name in bound.quantities if saved.labels(name) not in (None, bound.design.labels(name))]
    if changed:
        problem = (
            f"This release reads the study or the model otherwise than the one that made this fit: {listing(changed)} "
            "now has other elements. Its summary is as it was saved, but predictions and checks from it may be wrong."
        )
        warn(warning("design_mismatch", problem, "Fit it again.", changed), FitWarning)
