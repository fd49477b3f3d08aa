"""Between flat arrays of quantities and their labelled forms."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pyro_sealion.inference.delta_method import Array

if TYPE_CHECKING:
    from pyro_sealion.engine.core.values import Quantity


def labelled(flat: Array, quantities: Mapping[str, "Quantity"], leading: Sequence[str]) -> xr.Dataset:
    """[*leading, element] -> a variable for each quantity, with its `kind` and whether it is `listed` as attributes."""
    coordinates = {dim: np.arange(size) for dim, size in zip(leading, flat.shape, strict=False)}
    variables, start = {}, 0
    for name, quantity in quantities.items():
        attributes: dict[str, object] = {"kind": quantity.kind, "listed": int(quantity.listed)}
        attributes |= {} if quantity.floor is None else {"floor": quantity.floor}
        if quantity.labels is None or quantity.dim is None:
            variables[name] = xr.Variable(leading, flat[..., start], attributes)
            start += 1
        else:
            coordinates[quantity.dim] = np.array(quantity.labels)
            variables[name] = xr.Variable(
                [*leading, quantity.dim], flat[..., start : (start := start + len(quantity.labels))], attributes
            )
    return xr.Dataset(variables, coordinates)


def flattened(dataset: xr.Dataset, leading: int) -> Array:
    """The inverse of `labelled`, for a dataset with so many leading dimensions."""
    return np.concatenate([v.values.reshape(*v.shape[:leading], -1) for v in dataset.data_vars.values()], axis=-1)


def elements(posterior: xr.Dataset) -> pd.DataFrame:
    """`quantity`, `label`, `kind` and `listed` for each element of `flattened`, by names such as "survival[pup]"."""
    rows: list[tuple[Any, ...]] = []
    for name, variable in posterior.data_vars.items():
        about = variable.attrs["kind"], bool(variable.attrs["listed"])
        if variable.ndim > 2:
            rows += [(f"{name}[{label}]", name, str(label), *about) for label in posterior[variable.dims[2]].values]
        else:
            rows.append((name, name, "", *about))
    return pd.DataFrame(rows, columns=["parameter", "quantity", "label", "kind", "listed"]).set_index("parameter")


def labels_of(posterior: xr.Dataset) -> dict[str, list[Any]]:
    """Each quantity's labels; none for a single number."""
    return {
        str(name): posterior[each.dims[2]].values.tolist() if each.ndim > 2 else [] for name, each in posterior.items()
    }


def floors(posterior: xr.Dataset) -> Array:
    """[element] what each of `flattened` is known to exceed, as abundance does the number seen; or 0."""
    return np.concatenate([np.zeros(v.shape[2:] or 1) + v.attrs.get("floor", 0) for v in posterior.data_vars.values()])


def describe(draws: Array) -> pd.DataFrame:
    """[draw, element] -> mean, sd and central 95% interval."""
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    departures = draws - draws[0]  # exactly zero for a constant
    sd = departures.std(axis=0, ddof=1) if len(draws) > 1 else np.nan
    return pd.DataFrame({"estimate": draws[0] + departures.mean(axis=0), "sd": sd, "lower": lower, "upper": upper})
