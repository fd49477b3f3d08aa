"""Functions of a fit's parameters, with 95% intervals."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from textwrap import fill
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from torch import Tensor

from pyro_sealion._support.wording import require_choice
from pyro_sealion.analysis.population.plots import plot_estimates
from pyro_sealion.engine.core.values import Values
from pyro_sealion.inference import Fit
from pyro_sealion.inference.delta_method import PERTURBATION, Array
from pyro_sealion.inference.results.draws import evaluate, perturbed, point_axes, stacked
from pyro_sealion.inference.results.labels import describe

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WIDTH = 100  # characters in a line of a heading


class HeadedTable(pd.DataFrame):
    """A table that is shown under its `label`, and what it `assumes`. Both are in its `attrs`."""

    @property
    def _constructor(self) -> type[Self]:
        return type(self)

    def _heading(self) -> list[str]:
        label = self.attrs.get("label", "")
        if self.attrs.get("simulated", False):
            label += " (simulated data)"
        return [label, self.attrs["assumes"]] if self.attrs.get("assumes") else [label]

    def __repr__(self) -> str:
        heading = [fill(line, _WIDTH, break_on_hyphens=False) for line in self._heading()]
        return "\n".join([*heading, super().__repr__()])

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        return table and f"<p>{'<br>'.join(escape(line, quote=False) for line in self._heading())}</p>{table}"


class Estimates(HeadedTable):
    """`estimate`, `lower` and `upper` for each labelled row."""

    def plot(self, ax: "Axes | None" = None) -> Any:
        """Draw the estimates with their intervals, and return the axes."""
        return plot_estimates(pd.DataFrame(self), ax, **self.attrs)


@dataclass(frozen=True)
class ParameterDraws:
    """Rows of parameters. A point fit's start with its estimate, and a step along each axis that has no error."""

    fit: Fit
    params: Mapping[str, Array]
    lead: int  # the rows before the draws
    flat: int = 0  # the steps along ridges, which come before those towards boundaries

    @classmethod
    def of(cls, fit: Fit, draws: int, seed: int = 0) -> Self:
        params = stacked(fit, draws, seed)
        if not (axes := point_axes(fit)):
            return cls(fit, params, 0)
        rows = 1 + np.concatenate([[-1], np.flatnonzero(axes.flat), np.flatnonzero((axes.spread == 0) & ~axes.flat)])
        params = {name: np.concatenate([steps[rows], params[name]]) for name, steps in perturbed(fit).items()}
        return cls(fit, params, len(rows), int(axes.flat.sum()))

    def __call__(self, function: Callable[[Values], Tensor]) -> Array:
        return evaluate(self.fit, function, self.params)

    def confounded(self, values: Array) -> np.ndarray:
        """[row, ...] -> [...] whether a point fit's data leave the value undetermined."""
        slopes = np.abs(values[1 : 1 + self.flat] - values[0]) / PERTURBATION
        return (slopes > 1e-3 * np.abs(values[0]) + 1e-6).any(0)

    def _on_boundary(self, values: Array) -> np.ndarray:
        """[row, value] -> [value] whether what little moves it is mostly a rate that has reached a boundary."""
        moves = np.abs(values[1 + self.flat : self.lead] - values[0]).max(0, initial=0.0)
        return (moves > 5e-16 * np.abs(values[0])) & (moves / PERTURBATION > 0.1 * values[self.lead :].std(0))

    def table(self, values: Array, index: pd.Index, label: str, **drawing: Any) -> Estimates:
        """[row, ...] summarised. As in a fit's summary, what is confounded or on a boundary has no interval."""
        values = values.reshape(len(values), -1)
        table = describe(values[self.lead :]).drop(columns="sd").set_axis(index)
        if self.lead:
            table["estimate"] = values[0]
            table.loc[self.confounded(values) | self._on_boundary(values), ["lower", "upper"]] = np.nan
        result = Estimates(table)
        result.attrs = {"label": label, "simulated": self.fit.study.simulated, **drawing}
        return result

    def totals(
        self, values: Array, axes: Mapping[str, Sequence[Any]], by: str | Iterable[str], label: str, **drawing: Any
    ) -> Estimates:
        """[row, *axes] summed within each draw over the axes that are not in `by`, and summarised."""
        by = [by] if isinstance(by, str) else list(by)
        for name in by:
            require_choice("by", name, axes)
        if not (kept := [name for name in axes if name in by]):
            raise ValueError(f"by needs at least one of {list(axes)}.")
        values = values.sum(tuple(1 + number for number, name in enumerate(axes) if name not in kept))
        return self.table(values, product({name: axes[name] for name in kept}), label, **drawing)


def product(axes: Mapping[str, Sequence[Any]]) -> pd.Index:
    """Every combination of some labels, the last fastest."""
    index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
    return index if len(axes) > 1 else index.get_level_values(0)
