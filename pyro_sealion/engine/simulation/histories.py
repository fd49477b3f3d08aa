"""Replicate histories for a study's animals, and what a model expects of them.

Only the records differ between replicates, so the model's blocks are encoded once. Animals are sorted by how long they
are followed, and cells by the time since marking, so that each step reads one slice of the cells.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from pyro_sealion.engine.core.states import DEAD
from pyro_sealion.engine.core.values import Values
from pyro_sealion.engine.histories import FollowUp, last_years
from pyro_sealion.engine.observations.base import choose, encode_observations
from pyro_sealion.engine.observations.first_capture import Start
from pyro_sealion.engine.process import Process, ProcessSetup
from pyro_sealion.engine.simulation.records import Observer, Records
from pyro_sealion.engine.transitions.steps import encode_transitions
from pyro_sealion.study import Study

_TINY = 1e-300


class Replicate(NamedTuple):
    """The records of the study, or of one replicate."""

    markings: Records
    resightings: Records


class Replicator:
    """`strata` has a row for each combination of the columns `by`, year of marking, age and year."""

    def __init__(self, setup: ProcessSetup, by: list[str]) -> None:
        model, study, states = setup.model, setup.study, setup.model.state_space
        length = last_years(study) - study.animals["marked"].to_numpy()
        fated = known_fates(model, study)
        free = np.flatnonzero(~fated & (length > 0))
        if not len(free):
            raise ValueError("No animal can be replicated: each was marked because of her fate, or at the end.")
        self.animals = free[np.argsort(-length[free], kind="stable")]
        follow_up, self.selection = FollowUp.in_study(study, self.animals), _selection(study, fated)[self.animals]
        owner = np.repeat(np.arange(len(free)), follow_up.length)
        since = np.arange(len(owner)) - follow_up.offset[owner]
        order = np.argsort(since, kind="stable")
        self.steps = [slice(*ends) for ends in pairwise(np.cumsum([0, *np.bincount(since)]))]
        self.owner, self.cells, self.marked = owner[order], follow_up.occasions.take(order), follow_up.marking.year

        labels = study.animals[[*by, "marked"]].iloc[self.cells.animal].reset_index(drop=True)
        labels = labels.assign(age=self.cells.values("age"), year=self.cells.year)
        grouped = labels.groupby(list(labels), dropna=False)
        self.strata: pd.DataFrame = grouped.size().index.to_frame(index=False)

        starts = [block for block in model.start if isinstance(block, Start)]
        marking = follow_up.marking.with_sightings(column for block in starts for column in block.columns)
        self.start = encode_observations(starts, states, marking, setup)
        self.move = encode_transitions(model.transition, states, follow_up.intervals.take(order), setup)
        recorded = [block for block in model.start if block not in starts]
        self.marker = Observer(recorded, follow_up.marking, self.marked - self.marked.min(), setup)
        self.observer = Observer(model.observation, self.cells, grouped.ngroup().to_numpy(), setup)
        self.observed = Replicate(self.marker.observed, self.observer.observed)


def _selection(study: Study, fated: np.ndarray) -> np.ndarray:
    """[animal] by what factor her first survival exceeds her cohort's, since those known to have died are not her.

    The fit counts phantoms among a cohort's deaths. Without this, replicates of the others would die too often.
    """
    animals, live = study.animals, study.sightings[study.sightings["status"] != DEAD]
    last = live.groupby("id")["year"].max().reindex(animals["id"]).to_numpy()
    died = fated & ~(last > animals["marked"].to_numpy())
    cohort = animals.groupby(["marked", *["cohort"] * ("cohort" in animals)], dropna=False).ngroup().to_numpy()
    return 1 + (np.bincount(cohort, died) / np.bincount(cohort, ~fated).clip(min=1))[cohort]


class AtValues:
    """A replicator at one draw of the parameters."""

    def __init__(self, replicator: Replicator, values: Values) -> None:
        self.of, self.values = replicator, values
        self.start = replicator.start.table(values).numpy()[replicator.start.index]
        self.matrices = replicator.move.table(values).numpy()
        self.missed = replicator.observer.missed(values)

        self.first, live = self._moves(replicator.steps[0]), len(replicator.observer.states.live)
        before = self.first[:, :live, :live].sum(-1, keepdims=True)
        after = (before * replicator.selection[:, None, None]).clip(max=1)
        self.first[:, :live, :live] *= after / before.clip(min=_TINY)
        self.first[:, :live, live:] *= (1 - after) / (1 - before).clip(min=_TINY)

    def _moves(self, step: slice) -> np.ndarray:
        return self.matrices.take(self.of.move.index[step], 0)

    def draw(self) -> Replicate:
        """A replicate, from torch's generator."""
        of, state = self.of, choose(torch.from_numpy(self.start))
        markings = of.marker.draw(state, self.values, of.observed.markings.at)
        path = [choose(torch.from_numpy(self.first[np.arange(len(state)), state]))]
        for step in of.steps[1:]:
            rows = self.matrices[of.move.index[step], path[-1][: step.stop - step.start]]
            path.append(choose(torch.from_numpy(rows)))
        return Replicate(markings, of.observer.draw(np.concatenate(path), self.values))

    def expected(self) -> np.ndarray:
        """[stratum, status] the expected number of sightings."""
        path = [np.einsum("ns,nst->nt", self.start / self.start.sum(1, keepdims=True), self.first)]
        for step in self.of.steps[1:]:
            path.append(np.einsum("ns,nst->nt", path[-1][: step.stop - step.start], self._moves(step)))
        return self.of.observer.expected_statuses(np.concatenate(path) * (1 - self.missed).clip(min=0), self.values)

    def leave_one_out(self, sample: Replicate) -> tuple[float, np.ndarray]:
        """The deviance, and [cell] the lesser of each record's chances given her earlier and all her other years."""
        of, values = self.of, self.values
        records = of.observer.chances(sample.resightings, self.missed, values)
        shares = self.start * of.marker.chances(sample.markings, of.marker.missed(values), values)
        first, ones = shares.sum(1).clip(min=_TINY), np.ones(shares.shape[1])
        shares = shares / first[:, None]
        before, ahead, around = np.empty_like(records), np.empty(len(records)), np.empty(len(records))
        for step in of.steps:
            before[step] = np.einsum("ns,nst->nt", shares[: step.stop - step.start], self._moves(step))
            shares = before[step] * records[step]
            ahead[step] = (shares @ ones).clip(min=_TINY)
            shares /= ahead[step, None]
        after = np.ones_like(self.start)
        for step in reversed(of.steps):
            later = after[: step.stop - step.start]
            others = before[step] * later
            around[step] = (others * records[step]) @ ones / (others @ ones).clip(min=_TINY)
            later[:] = np.einsum("nst,nt->ns", self._moves(step), records[step] * later)
            later /= (later @ ones).clip(min=_TINY)[:, None]
        return float(-2 * (np.log(first).sum() + np.log(ahead).sum())), np.minimum(ahead, around).clip(min=_TINY)


def known_fates(model: Process, study: Study) -> np.ndarray:
    """[animal] whether she was marked because of her fate, so that no simulation can stand for her."""
    if model.known_fate is None:
        return np.zeros(len(study.animals), bool)
    place, frame = FollowUp.in_study(study, np.arange(len(study.animals))).marking.distinct(model.known_fate.variables)
    return model.known_fate.holds(frame)[place]
