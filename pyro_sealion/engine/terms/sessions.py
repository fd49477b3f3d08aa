"""Abundance in each session of a robust design."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_sealion._support.messages import advice
from pyro_sealion._support.wording import listing
from pyro_sealion.engine.core.animal_years import AnimalYears
from pyro_sealion.engine.core.setup import Encoded
from pyro_sealion.engine.core.states import DEAD
from pyro_sealion.engine.core.values import Table, Values
from pyro_sealion.engine.observations.base import encode_observations
from pyro_sealion.engine.observations.surveys import missed_after_loss
from pyro_sealion.engine.population.numbers import Numbers
from pyro_sealion.engine.process import Process, ProcessSetup
from pyro_sealion.engine.rates.base import Rate, combine
from pyro_sealion.engine.terms.abundance import (
    ABUNDANCE_IS_DERIVED,
    AFTER_MARKING,
    Abundance,
    AbundanceRows,
    AbundanceTerm,
    Nodes,
    alike,
    require_first_captures,
    row_labels,
    skipped,
    starting_states,
    unseen,
)
from pyro_sealion.engine.terms.lasting import differ_for_life, first_captures, note_assumptions, shares_caught
from pyro_sealion.study import Study

_USUALLY_MANY = 20  # animals caught in a session, beside which none at all is suspect


class AbundanceBySession(Abundance):
    """Among the `terms` of a model that observes `Surveys`: the number of animals present in each session.

    `start` gives their states. `by` and `likelihood` are as in `Superpopulation`. Where animals differ for life, by
    `(1 | id)` or by a hidden class that no step changes, `start` is of those that enter, and the model allows for the
    sessions in which an animal may have been missed before its first capture.

    >>> print(AbundanceBySession(by="sex"))
    the number present in each session by sex; full likelihood
    """

    name = "numbers_caught"

    def __init__(self, *, by: str | Sequence[str] | None = None, likelihood: str = "full") -> None:
        super().__init__(by, likelihood)
        self.conditions_on = "the session of first capture" + ", but not on the numbers caught" * self.full

    def first_capture(self, marking: AnimalYears, setup: ProcessSetup) -> Encoded:
        if differ_for_life(setup):
            return first_captures(self, marking, setup)
        missed = encode_observations(
            setup.model.observation[:1], setup.model.state_space, unseen(marking, setup), setup
        )
        return combine(lambda shares, missed: shares * (1 - missed), [starting_states(marking, setup), missed])

    def caught(self, marking: AnimalYears, setup: ProcessSetup) -> Encoded:
        marking = alike(marking, setup).with_sightings(name for block in setup.model.start for name in block.columns)
        return combine(lambda first: first.sum(1), [self.first_capture(marking, setup)])

    def traits(self, setup: ProcessSetup) -> list[str]:
        read = setup.resolved(self.rates_by_group(setup.model)).columns
        if self.full and (unknown := sorted(read & AFTER_MARKING)):
            problem = f"Detection reads {listing(unknown)}, which the animals never seen lack. "
            raise ValueError(problem + advice('Use <likelihood="huggins">.'))
        return super().traits(setup)

    def rates_by_group(self, model: Process) -> Sequence[Rate]:
        return model.observation[0].rates

    def bind(self, setup: ProcessSetup, population: Numbers | None) -> AbundanceTerm:
        study, setup, (group, groups) = setup.study, setup.with_effects(), self.groups(setup)
        if _has_recaptures(study):
            require_first_captures(study)
        if lost := missed_after_loss(study).sum():
            problem = f"{lost} animals are removed in a session, and count as missed in it after their last capture."
            remedy = advice(
                "If they were lost then, that makes detection too low and abundance too high: "
                '<set losses="at_capture">.'
            )
            setup.warn("losses_on_capture", problem, remedy, ["detection", "abundance"])
        years = [year for year, count in zip(study.years, study.surveys, strict=True) if count]
        years = [year for year in years if year not in study.years_without_effort]
        live = study.sightings[(study.sightings["status"] != DEAD) & study.sightings["year"].isin(years)]
        animal, year = pd.Index(study.animals["id"]).get_indexer(live["id"]), live["year"].to_numpy()
        rows = groups.merge(pd.DataFrame({"year": years}), "cross")
        row = group[animal] * len(years) + np.searchsorted(years, year)
        seen = np.bincount(row, minlength=len(rows))
        known = self._looked_for(rows, seen, group, years, setup)
        number: np.ndarray = np.ones(len(row))
        if self.full:  # one animal stands for its group, even in a session that caught none of it
            row = np.flatnonzero(known)
            animal = np.unique(group, return_index=True)[1][row // len(years)]
            year, number = rows["year"].to_numpy()[row], seen[row]
            self.add_total("abundance", rows[known], number, setup)
            setup.quantities["abundance"].settable = False  # a simulation keeps the first captures, and cannot use it
        else:
            setup.notes.append(ABUNDANCE_IS_DERIVED)
        if not setup.axes.integrates and any(rate.own_effects for rate in setup.model.rates):
            setup.warn(
                "unmarked_rates",
                "The animals' own effects are parameters here, so the model cannot allow for those that were missed "
                "before their first capture. Abundance will be biased.",
                "Give each animal fewer effects, and read `id` only in (1 | id).",
                ["abundance"],
            )
        if differ_for_life(setup):
            note_assumptions(setup)
            probability = shares_caught(self, animal, year, group if self.full else None, setup)
        else:
            probability = self._share_caught(AnimalYears(study, study.animals, animal, year), setup)
        member, total = (np.arange(len(row)), "abundance") if self.full else (row, None)
        term = AbundanceTerm(rows, seen, probability, number, member, total)

        def numbers(values: Values, members: Tensor) -> Tensor:
            return torch.stack(term.sizes(values)) @ members.T

        term.numbers = Table(numbers, members=(row == np.arange(len(rows))[:, None]).astype(float))
        unknown = np.flatnonzero(~known).tolist()
        term.abundance_rows = AbundanceRows(rows, seen, term.numbers, True, self.surveyed_apart(setup), unknown)
        term.replicated = False
        return term

    def _share_caught(self, cells: AnimalYears, setup: ProcessSetup) -> Table:
        """[cell] the probability of being caught in a session, where the marked and the unmarked are alike."""
        index, table = self.caught(cells.with_values({"looked": True}), setup)

        def caught(values: Values, tables: list[Tensor], index: Tensor) -> Tensor:
            return (tables[0][:, None] * tables[1]).sum(0).index_select(0, index)

        return Table(caught, Nodes([table], setup), index=index)

    def _looked_for(
        self, rows: pd.DataFrame, seen: np.ndarray, group: np.ndarray, years: list[int], setup: ProcessSetup
    ) -> np.ndarray:
        """[row] whether its animals were looked for, so that their number is known. It says where they were not."""
        dots, columns = skipped(setup), self.group_columns(setup)

        def in_rows(flags: np.ndarray) -> np.ndarray:
            sessions = flags[:, np.array(years) - setup.study.years[0]]
            return pd.DataFrame(sessions).groupby(group).any().to_numpy().ravel()

        def named(chosen: np.ndarray) -> str:
            return "; ".join(map(str, row_labels(rows[chosen], setup.study)[0] or ()))

        unknown = in_rows(dots.whole_groups(columns) | (dots.dots & dots.unmarked))
        if unknown.any():
            problem = f"Animals were not looked for in {named(unknown)}. Their number is unknown, and so is the total."
            setup.note("not_surveyed", problem, quantities=["abundance"])
        if (partly := in_rows(dots.dots) & ~unknown).any():
            setup.warn(
                "partly_surveyed",
                f"Some animals were not looked for in {named(partly)}, and abundance then counts only the rest.",
                advice("If they are a group, such as a site, give it a column of animals and name that in <by=>."),
                ["abundance"],
            )
        usual = np.repeat(np.median(seen.reshape(-1, len(years)), 1), len(years))
        if (empty := (seen == 0) & (usual >= _USUALLY_MANY) & ~unknown & _has_recaptures(setup.study)).any():
            setup.warn(
                "none_caught",
                f"No animal was caught in {named(empty)}, though many are in other sessions. That counts as a survey "
                "that found none.",
                "If nobody looked, write dots in the histories, or give them an `effort` of 0 in animal_years.",
                ["abundance"],
            )
        return ~unknown

    def __str__(self) -> str:
        by = f"{' by ' * bool(self.by)}{listing(self.by)}"
        return f"the number present in each session{by}; {'full' if self.full else 'Huggins'} likelihood"


def _has_recaptures(study: Study) -> bool:
    """Whether any animal is seen after its marking, as none is in a design for a simulation."""
    marked = study.sightings["id"].map(study.animals.set_index("id")["marked"])
    return bool((study.sightings["year"] > marked).any())
