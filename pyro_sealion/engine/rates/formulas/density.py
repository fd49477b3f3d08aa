"""A rate that depends on how many animals there are."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyro_sealion.engine.core.contexts import NoValue
from pyro_sealion.engine.core.parameters import Parameter
from pyro_sealion.engine.core.setup import Encodable, Setup
from pyro_sealion.engine.core.variables import resolve
from pyro_sealion.engine.rates.formulas.factors import Factor, plain
from pyro_sealion.engine.rates.formulas.structured import Bound, Groups, Piece, Structure, year_positions
from pyro_sealion.study import StudyError
from pyro_sealion.study.parsing import identifier

DENSITY = "density"


class Densities(NamedTuple):
    """The years and colonies for which a model has the quantity `density`, and the variable that names a colony."""

    years: range
    variable: str | None
    colonies: Sequence[Any]

    @property
    def labels(self) -> list[Any]:
        return [f"{colony}, {year}" for colony in self.colonies for year in self.years] or list(self.years)


def dense_rates(rates: Iterable[Encodable]) -> set[str]:
    """The names of the rates that read density, by themselves or through their parts."""
    return {rate.name for rate in rates if rate.name and any(part.reads_density for part in rate.walk())}


@dataclass(frozen=True)
class Density(Structure):
    """A slope on the year's mature females, as a multiple of those in the population's first year, less 1."""

    colony: str | None = None
    label = DENSITY

    @property
    def factors(self) -> tuple[Factor, ...]:  # type: ignore[override]
        return Factor("year"), *([Factor(self.colony, forced=True)] if self.colony else [])

    def parameters(self, stem: str, scaled: bool) -> tuple[Parameter, ...]:
        return (Parameter(f"{stem}_slope", "Normal(0, 1)", kind="real", meaning="coefficient"),)

    def bind(self, stem: str, groups: Groups, setup: Setup) -> Bound:
        if (known := setup.densities) is None:
            raise StudyError(
                f"{groups.rate} reads density(), which only counts can give. The model needs a population and a "
                "Census, and the study a `census` table."
            )
        columns = [name and resolve(setup.study, name).column for name in (known.variable, self.colony)]
        if columns[0] != columns[1]:
            by = identifier(known.variable) if known.variable else ""
            raise ValueError(f"In {groups.rate}, write density({by}): density goes by the colonies.")
        declared = self.parameters(stem, False)[0]
        slope = setup.draw(replace(declared, labels=groups.labels)).name
        size = len(known.labels)

        def piece(rows: pd.DataFrame, group: np.ndarray) -> Piece:
            place = year_positions(DENSITY, "year", known.years, rows["year"].to_numpy(float))
            if self.colony:
                colony = pd.Index(known.colonies, object).get_indexer([*map(plain, rows[self.colony])])
                if (colony < 0).any():
                    raise NoValue(
                        f"{groups.rate} reads density, but {rows[self.colony].iloc[colony.argmin()]} has no counts. "
                        "Add them to the census, or leave out its animals."
                    )
                place = place + colony * len(known.years)
            return Piece(
                (group * size + place)[:, None],
                np.ones((len(rows), 1)),
                lambda values: (values[slope].reshape(-1, 1) * (values[DENSITY] - 1)).flatten(),
            )

        return Bound(piece)
