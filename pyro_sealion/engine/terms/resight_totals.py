"""Numbers marked and resighted by mark and year, for a study whose histories are not available."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_sealion._support.wording import listing
from pyro_sealion.engine.core.animal_years import RECORDED, AnimalYears
from pyro_sealion.engine.core.term import Term
from pyro_sealion.engine.core.values import Table, Values
from pyro_sealion.engine.histories import FollowUp
from pyro_sealion.engine.observations.base import encode_observations
from pyro_sealion.engine.population.numbers import Numbers
from pyro_sealion.engine.process import ProcessSetup
from pyro_sealion.engine.terms.base import Data
from pyro_sealion.engine.transitions.steps import encode_transitions
from pyro_sealion.hmm.propagation import propagate
from pyro_sealion.study import Study, StudyError
from pyro_sealion.study.known_tables import RESIGHT_TOTALS


class ResightTotals(Data):
    """The study's `resight_totals`, where it has no histories: negative binomial about the expected number seen.

    Animals are marked at birth. Totals before `first_year`, and marks in `without`, are not used.

    >>> print(ResightTotals(dispersion=20))
    negative binomial with dispersion 20; only without histories
    """

    table = RESIGHT_TOTALS
    check_title = "Numbers seen again, by year and mark"
    misfit_advice = (
        "Detection or survival varies by year more than the model allows. Try C(year) or effort in detection, and "
        "(1 | year) in survival."
    )

    def __init__(self, *, dispersion: float = 20.0, first_year: int | None = None, without: Iterable[str] = ()) -> None:
        if not dispersion > 0:
            raise ValueError(f"dispersion must be above 0, not {dispersion}.")
        self.dispersion, self.first_year, self.without = dispersion, first_year, list(without)

    def applies(self, study: Study) -> bool:
        return study.resight_totals is not None and study.animals is None

    def bind(self, setup: ProcessSetup, population: Numbers | None) -> Term:
        study, totals = setup.study, setup.study.resight_totals
        totals = totals[~totals["mark"].isin(self.without)]
        looked = AnimalYears(study, totals, np.arange(len(totals)), totals["year"].to_numpy()).values("looked")
        marked, counted = totals[totals["marked"] > 0], totals["resighted"].notna()
        at_large = totals["year"] > totals["mark"].map(marked.groupby("mark")["year"].min())
        wanted = counted & (totals["year"] >= (self.first_year or study.years[0]))
        if len(wrong := totals[wanted & (totals["resighted"] > 0) & ~(at_large & looked)]):
            raise StudyError(
                [
                    f"{study.where(self.name, row)}: animals are resighted in {year} without effort, or before any had "
                    "that mark. Correct the row or the effort table."
                    for row, year in wrong["year"].items()
                ]
            )
        if not (used := wanted & at_large & looked).any():
            raise StudyError(f"resight_totals has no resightings to fit from {self.first_year} on. Start earlier.")
        if early := sorted(set(totals["year"][counted & ~wanted])):
            problem = f"The resight totals of {listing(early)} are not used: they precede {self.first_year}."
            setup.note("rows_left_out", problem, quantities=[self.table_name])
        return _Totals(totals[used], marked, self.dispersion, setup)

    def __str__(self) -> str:
        since = f", from {self.first_year}" if self.first_year else ""
        return f"negative binomial with dispersion {self.dispersion:g}{since}; only without histories"


class _Totals(Term):
    axis_label = "Resighted"

    def __init__(self, counted: pd.DataFrame, marked: pd.DataFrame, dispersion: float, setup: ProcessSetup) -> None:
        super().__init__(counted[["year", "mark"]], counted["resighted"])
        self.dispersion, self.source_rows = dispersion, counted.index
        model, states, born = setup.model, setup.model.state_space, marked["year"].to_numpy()
        cohorts = pd.DataFrame({"cohort": born, "marked": born, "mark": marked["mark"].to_numpy()})
        follow_up = FollowUp.of(AnimalYears(setup.study, cohorts, np.arange(len(born)), born), counted["year"].max())
        blank = {RECORDED + column: np.nan for block in [*model.start, *model.observation] for column in block.columns}
        start = encode_observations(model.start, states, follow_up.marking.with_values({"seen": False, **blank}), setup)
        move = encode_transitions(model.transition, states, follow_up.intervals, setup)
        miss = encode_observations(
            model.observation[:1], states, follow_up.occasions.with_values({"seen": False, **blank}), setup
        )

        step, since = follow_up.by_step, np.arange(follow_up.length.max())[:, None]
        at = (born + since + 1 == counted["year"].to_numpy()[:, None, None]) & (
            cohorts["mark"].to_numpy() == counted["mark"].to_numpy()[:, None, None]
        )

        def expected(values: Values, start: Tensor, move: Tensor, miss: Tensor, released: Tensor) -> Tensor:
            return released @ (torch.cat(propagate(start, move)[1:]) * (1 - miss.flatten(0, 1))).sum(-1)

        released = (at * marked["marked"].to_numpy()).reshape(len(counted), -1)
        self.expected = Table(expected, start.at(), move.at(step), miss.at(step), released=released)

    def distribution(self, values: Values) -> Any:
        odds = self.expected(values) / self.dispersion
        return dist.NegativeBinomial(torch.full_like(odds, self.dispersion), logits=odds.log(), validate_args=False)

    def written(self, drawn: Tensor, tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        totals = tables["resight_totals"].copy()
        totals.loc[self.source_rows, "resighted"] = drawn.numpy()
        return {"resight_totals": totals}
