"""A projection's result, and the risks that it shows."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pyro_sealion._support.diagnostics import Diagnostic, as_diagnostics
from pyro_sealion._support.wording import require_choice
from pyro_sealion.analysis.population.estimates import HeadedTable
from pyro_sealion.analysis.population.plots import plot_fans
from pyro_sealion.engine.population.population import MATURE, YOUNG

BASELINE = "baseline"
QUANTITIES = (YOUNG, MATURE)
_LEVELS = {"estimate": 0.5, "lower": 0.025, "upper": 0.975}


class Projection(xr.Dataset):
    """What `project` returns. Estimates are medians, since projected numbers are skewed."""

    __slots__ = ()

    @property
    def remarks(self) -> tuple[Diagnostic, ...]:
        """The projection's warnings, each with its `code`. `attrs["warnings"]` has their text, one to a line."""
        if "remarks" in self.attrs:
            return tuple(as_diagnostics(json.loads(self.attrs["remarks"]), "warning"))
        return tuple(as_diagnostics(self.attrs["warnings"].splitlines(), "warning"))  # saved by an earlier release

    def _paths(self, quantity: str) -> dict[str, np.ndarray]:
        """[draw, year] for the baseline and then each scenario."""
        paths = self[quantity]
        if "year" not in paths.dims or "draw" not in paths.dims:
            raise ValueError("This needs the draws and years. To stop at a year, use .sel(year=slice(None, 2030)).")
        if "scenario" not in paths.coords:
            return {BASELINE: paths.values}
        each = paths if "scenario" in paths.dims else paths.expand_dims("scenario")
        scenarios = dict(zip(each["scenario"].values.tolist(), each.values, strict=True))
        return {BASELINE: self[f"{BASELINE}_{quantity}"].values, **scenarios}

    def _labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        headed = HeadedTable(table)
        headed.attrs = {
            "label": "Projected females",
            "simulated": bool(self.attrs["simulated"]),
            "assumes": self.attrs.get("assumes", ""),  # an earlier release saved none
        }
        return headed

    def of_colony(self, colony: str | int) -> "Projection":
        """The projection of one colony, to summarise or plot."""
        if "colony" not in self.dims:
            raise ValueError("This projection is not of several colonies.")
        require_choice("colony", str(colony), self["colony"].values.tolist())
        own = self.sel(colony=str(colony))
        stems = [(prefix, name) for prefix in ("", "start_", f"{BASELINE}_") for name in QUANTITIES]
        columns = {f"{prefix}{name}": f"{prefix}colony_{name}" for prefix, name in stems}
        return own.assign({total: own[part] for total, part in columns.items() if part in own})

    def by_year(self) -> pd.DataFrame:
        """The median and 95% interval by scenario, quantity and year, from the starting year on."""
        years = pd.Index([self.attrs["start_year"], *np.atleast_1d(self["year"])], name="year")
        tables = {
            (name, quantity): pd.DataFrame(_quantiles(np.column_stack([self[f"start_{quantity}"], paths])), years)
            for quantity in QUANTITIES
            for name, paths in self._paths(quantity).items()
        }
        ordered = {(name, q): tables[name, q] for name in self._paths(QUANTITIES[0]) for q in QUANTITIES}
        return self._labelled(pd.concat(ordered, names=["scenario", "quantity"]))

    def summary(self, threshold: float | Mapping[str, float] | None = None) -> pd.DataFrame:
        """The last year's numbers by scenario and quantity, with the risks.

        `decline` is the probability of ending below the start, and `below_threshold` that of being under `threshold` in
        any projected year: a number of mature females, or a mapping such as `{"pups": 500, "mature": 2000}`.
        `difference` is the scenario less the baseline in each draw, and `worse` the probability that it is below 0.
        """
        limits, rows = read_threshold(threshold), {}
        paths = {quantity: self._paths(quantity) for quantity in QUANTITIES}
        for name in paths[QUANTITIES[0]]:
            for quantity in QUANTITIES:
                each, start = paths[quantity][name], self[f"start_{quantity}"].values
                row = {"start": np.median(start), **_quantiles(each[:, -1]), "decline": (each[:, -1] < start).mean()}
                if limits:
                    row["threshold"] = limits.get(quantity, np.nan)
                    row["below_threshold"] = (each.min(1) < limits[quantity]).mean() if quantity in limits else np.nan
                if name != BASELINE:
                    gap = each[:, -1] - paths[quantity][BASELINE][:, -1]
                    names = ("difference", "difference_lower", "difference_upper", "worse")
                    row |= dict(zip(names, [*_quantiles(gap).values(), (gap < 0).mean()], strict=True))
                rows[name, quantity] = row
        index = pd.MultiIndex.from_tuples(rows, names=["scenario", "quantity"])
        return self._labelled(pd.DataFrame(rows.values(), index))

    def plot(self, ax: Any = None, threshold: float | Mapping[str, float] | None = None) -> Any:  # type: ignore[override]
        """Draw a fan for each scenario: young and mature females on two axes, or mature females if given one."""
        quantities = QUANTITIES[1:] if ax is not None and np.size(ax) == 1 else QUANTITIES
        return plot_fans(
            self.by_year(),
            quantities,
            read_threshold(threshold),
            ax,
            bool(self.attrs["simulated"]),
            self.attrs.get("young", "young"),
            self.attrs.get("assumes", ""),
        )


def _quantiles(draws: np.ndarray) -> dict[str, Any]:
    return {name: np.quantile(draws, level, axis=0) for name, level in _LEVELS.items()}


def read_threshold(threshold: float | Mapping[str, float] | None) -> dict[str, float]:
    limits = {} if threshold is None else dict(threshold) if isinstance(threshold, Mapping) else {"mature": threshold}
    for quantity, limit in limits.items():
        require_choice("A threshold's quantity", quantity, QUANTITIES)
        if not isinstance(limit, int | float | np.number) or not 0 < limit < np.inf:
            raise ValueError(f"The threshold for {quantity} must be a number of females above 0, not {limit!r}.")
    return limits
