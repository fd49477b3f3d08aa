"""Abundance in each session of a robust design."""

from collections.abc import Sequence
from dataclasses import replace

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
    starting_states,
    unseen,
)


class AbundanceBySession(Abundance):
    """Among the `terms` of a model that observes `Surveys`: the number of animals present in each session.

    `start` gives their states. `by` and `likelihood` are as in `Superpopulation`.

    >>> print(AbundanceBySession(by="sex"))
    the number present in each session by sex; full likelihood
    """

    name = "numbers_caught"

    def __init__(self, *, by: str | Sequence[str] | None = None, likelihood: str = "full") -> None:
        super().__init__(by, likelihood)
        self.conditions_on = "the session of first capture" + ", but not on the numbers caught" * self.full

    def first_capture(self, marking: AnimalYears, setup: ProcessSetup) -> Encoded:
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
        if (study.sightings["year"] > study.sightings["id"].map(study.animals.set_index("id")["marked"])).any():
            require_first_captures(study)  # a design for a simulation needs none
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
        animal = pd.Index(study.animals["id"]).get_indexer(live["id"])
        rows = groups.merge(pd.DataFrame({"year": years}), "cross")
        row = group[animal] * len(years) + np.searchsorted(years, live["year"])
        seen, cells = (
            np.bincount(row, minlength=len(rows)),
            AnimalYears(study, study.animals, animal, live["year"].to_numpy()),
        )
        number: np.ndarray = np.ones(len(row))
        if self.full:  # one animal stands for its group, even in a session that caught none of it
            first = np.repeat(np.unique(group, return_index=True)[1], len(years))
            cells, number, row = replace(cells, animal=first, year=rows["year"].to_numpy()), seen, np.arange(len(rows))
            self.add_total("abundance", rows, seen, setup)
            setup.quantities[
                "abundance"
            ].settable = False  # a simulation keeps the first captures, and so cannot use it
        else:
            setup.notes.append(ABUNDANCE_IS_DERIVED)
        index, table = self.caught(cells, setup)

        def caught(values: Values, tables: list[Tensor], index: Tensor) -> Tensor:
            return (tables[0][:, None] * tables[1]).sum(0).index_select(0, index)

        probability = Table(caught, Nodes([table], setup), index=index)
        term = AbundanceTerm(rows, seen, probability, number, row, "abundance" if self.full else None)

        def numbers(values: Values, members: Tensor) -> Tensor:
            return torch.stack(term.sizes(values)) @ members.T

        term.numbers = Table(numbers, members=(row == np.arange(len(rows))[:, None]).astype(float))
        term.abundance_rows, term.replicated = AbundanceRows(rows, seen, term.numbers, True), False
        return term

    def __str__(self) -> str:
        by = f"{' by ' * bool(self.by)}{listing(self.by)}"
        return f"the number present in each session{by}; {'full' if self.full else 'Huggins'} likelihood"
