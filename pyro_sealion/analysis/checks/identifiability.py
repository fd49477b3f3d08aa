"""What the data can tell of each parameter: correlations between them, and the overlap of prior and posterior."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from pyro_sealion._support.host import on_host
from pyro_sealion._support.seeding import seeded
from pyro_sealion.analysis.arguments import estimated
from pyro_sealion.analysis.checks import plots
from pyro_sealion.engine.core.values import Values
from pyro_sealion.inference import Fit
from pyro_sealion.inference.delta_method import Array, link, link_slopes
from pyro_sealion.inference.results.comparison import overlap
from pyro_sealion.inference.results.draws import element_draws, perturbed, point_axes, stored_elements
from pyro_sealion.inference.settings import whole_number
from pyro_sealion.inference.workers import EXCLUSIVE

WEAK = 0.35  # the customary overlap beyond which a parameter counts as weakly identified
_ENDLESS = 1e4  # stands for the standard error along a direction in which the likelihood is flat


@dataclass(frozen=True, eq=False, repr=False)
class Correlations:
    """`matrix` has every correlation, and `table` each pair once, the strongest first.

    The table leaves out what is so by definition, such as the correlation of a probability with its own odds.
    """

    matrix: pd.DataFrame
    simulated: bool
    _by_definition: np.ndarray  # as the matrix: the pairs that the table leaves out

    @property
    def table(self) -> pd.DataFrame:
        names, (first, second) = self.matrix.index, np.triu_indices(len(self.matrix), 1)
        pairs = {"first": names[first], "second": names[second], "correlation": self.matrix.to_numpy()[first, second]}
        table = pd.DataFrame(pairs)[~self._by_definition[first, second]].dropna()
        table = table.sort_values("correlation", key=abs, ascending=False, ignore_index=True)
        table.attrs["simulated"] = self.simulated
        return table

    def plot(self, ax: Any = None) -> Any:
        """The matrix, in colour."""
        return plots.correlation_matrix(self.matrix, self.simulated, ax)

    def _printed(self) -> list[str]:
        strongest = self.table.head(10).to_string(index=False, float_format="{:.3f}".format)
        table = strongest if len(self.table) else "No pair of parameters."
        return ["Simulated data.", table] if self.simulated else [table]

    def __repr__(self) -> str:
        return "\n".join(self._printed())


@dataclass(frozen=True, eq=False, repr=False)
class PriorOverlap:
    """`table` has each parameter's `overlap` and a verdict."""

    table: pd.DataFrame
    simulated: bool

    def plot(self, ax: Any = None) -> Any:
        """A bar for each parameter that has a proper prior."""
        return plots.overlaps(self.table["overlap"].dropna(), WEAK, self.simulated, ax)

    def _printed(self) -> list[str]:
        table = self.table.rename_axis(None).to_string(max_rows=60, float_format="{:.2f}".format, na_rep="")
        return ["Simulated data.", table] if self.simulated else [table]

    def __repr__(self) -> str:
        return "\n".join(self._printed())


@on_host()
def correlations(fit: Fit, parameters: str | Sequence[str] | None = None) -> Correlations:
    """Correlations between the parameters: of the logits of probabilities, and the logs of positive numbers.

    In a point fit, two that the data cannot separate have a correlation of 1 or -1, and one on a boundary has none.

    >>> import pyro_sealion as sl
    >>> fit = sl.fit(sl.models.cjs(), sl.datasets.recruitment(), method="mle", progress=False)
    >>> bool(correlations(fit).matrix.loc["survival", "detection"] < 0)
    True
    """
    names, about = estimated(fit, parameters), stored_elements(fit)
    kinds = about.loc[names, "kind"].to_numpy()
    if axes := point_axes(fit):
        steps = np.column_stack(list(perturbed(fit).values()))[:, about.index.get_indexer(names)]
        flags = axes.table(steps, kinds)
        spreads = np.where(axes.flat, _ENDLESS * flags[["confounded"]].to_numpy(), axes.spread)
        departures = np.where(flags[["boundary"]], np.nan, link_slopes(steps, kinds) * spreads)
    else:
        draws = element_draws(fit, names).reshape(len(names), -1).T
        # A probability that has rounded to 0 or 1 has no logit.
        linked = link(np.where(kinds == "probability", draws.clip(1e-16, 1 - 1e-16), draws), kinds)
        departures = (linked - linked.mean(0)).T
    with np.errstate(invalid="ignore"):
        units = departures / np.linalg.norm(departures, axis=1, keepdims=True)
    matrix = pd.DataFrame((units @ units.T).clip(-1, 1), names, names).rename_axis("parameter")
    matrix.attrs["simulated"] = fit.study.simulated
    return Correlations(matrix, fit.study.simulated, _by_definition(fit, about.loc[names, "quantity"]))


def _by_definition(fit: Fit, names: pd.Series) -> np.ndarray:
    """[element, element] whether one of the two only restates the other, from the name of each one's quantity."""
    quantities = [fit.bound.quantities[name] for name in names]
    owner, meaning = (
        np.array([each.owner or each.name for each in quantities]),
        np.array([each.meaning for each in quantities]),
    )
    is_rate, is_coefficient, is_share = (meaning == each for each in ("rate", "coefficient", "share"))
    paired = np.outer(is_rate, is_coefficient) | np.outer(is_coefficient, is_rate)
    drawn = np.array([each.sampled for each in quantities])
    paired |= np.outer(is_share & drawn, is_share & drawn)  # they sum to 1
    # Shares that are worked out from odds repeat those, if the odds are among the elements.
    parts = {rate.name: {part.name for part in rate.parts} for rate in fit.model.rates}
    repeats = is_share & ~drawn & np.array([not parts.get(name, set()).isdisjoint(owner) for name in owner])
    return (paired & (owner[:, None] == owner)) | repeats[:, None] | repeats


@on_host()
def prior_overlap(
    fit: Fit, parameters: str | Sequence[str] | None = None, *, draws: int = 2000, seed: int = 0
) -> PriorOverlap:
    """The area under both the prior and the posterior density of each parameter. Near 1, the data added nothing.

    >>> import pyro_sealion as sl
    >>> fit = sl.fit(sl.models.cjs(), sl.datasets.recruitment(), method="map", progress=False)
    >>> prior_overlap(fit, draws=500).table.loc["survival", "verdict"]
    'informed by the data'
    """
    names = estimated(fit, parameters)
    if fit.method == "mle":
        raise ValueError("A fit by 'mle' has no priors. Fit by 'nuts' or 'svi' to compare them with the posterior.")
    places, posterior = stored_elements(fit).index.get_indexer(names), element_draws(fit, names)
    prior = _prior(fit, whole_number("draws", draws, 100), whole_number("seed", seed, 0))[:, places]
    proper, spread = ~np.isnan(prior).any(0), fit.summary().loc[names, "sd"].notna().to_numpy()
    areas = np.array([overlap(prior[:, n], posterior[n]) if ok else np.nan for n, ok in enumerate(proper & spread)])
    verdicts = np.select(
        [~proper, ~spread, areas > WEAK],
        ["no proper prior", "on a boundary, or confounded", "weakly identified"],
        "informed by the data",
    )
    table = pd.DataFrame({"overlap": areas, "verdict": verdicts}, names).rename_axis("parameter")
    table.attrs["simulated"] = fit.study.simulated
    return PriorOverlap(table, fit.study.simulated)


def _prior(fit: Fit, count: int, seed: int) -> Array:
    """[draw, element] from the prior; NaN for whatever follows from an improper one."""
    bound, names = fit.bound, list(fit.bound.quantities)

    def flat(values: Values) -> torch.Tensor:
        return torch.cat([values[name].reshape(-1) for name in names])

    with EXCLUSIVE, seeded(seed), torch.no_grad():
        drawn = [bound.draw(from_prior=True).known for _ in range(count)]
        known = {name: torch.stack([each[name] for each in drawn]) for name in drawn[0]}
        for name, value in known.items():
            if torch.allclose(value, value[0], rtol=1e-9, atol=0):  # a flat prior gives its starting value every time
                known[name] = value * torch.nan
        return Values(bound.quantities, known, from_prior=True).apply(flat).numpy()
