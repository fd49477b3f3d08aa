"""The simulator: replicate histories for a study's animals, and what a model expects of them.

Only the records differ between replicates, so the model's blocks are encoded once. Animals are sorted by how long they
are followed, and cells by the time since marking, so that each step reads one slice of the cells.
"""

from collections.abc import Iterator
from itertools import chain, pairwise, product
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from pyro_sealion.engine.bound import BoundModel
from pyro_sealion.engine.core.animal_years import AnimalYears
from pyro_sealion.engine.core.contexts import NoValue
from pyro_sealion.engine.core.setup import Encoded
from pyro_sealion.engine.core.states import DEAD
from pyro_sealion.engine.core.values import Values
from pyro_sealion.engine.core.variables import SEEN_LAST
from pyro_sealion.engine.histories import FollowUp, last_years, reads_seen_last
from pyro_sealion.engine.individuals import Conditional
from pyro_sealion.engine.observations.base import choose
from pyro_sealion.engine.observations.first_capture import Start
from pyro_sealion.engine.process import Process
from pyro_sealion.engine.simulation.ambiguous_codes import shares
from pyro_sealion.engine.simulation.losses import Losses, SurveyLosses, by_survey, drawn_anew
from pyro_sealion.engine.simulation.records import Observer, Records
from pyro_sealion.engine.transitions.steps import encode_transitions
from pyro_sealion.hmm.decoding import leave_one_out
from pyro_sealion.hmm.propagation import propagate
from pyro_sealion.study import Study, StudyError

_TRIES = 128  # draws of an animal's latent variables, of which one is kept by its weight
_STRATA = 8  # of each animal's latent variables, for an expectation


class Replicate(NamedTuple):
    """The records of the study, or of one replicate."""

    markings: Records
    resightings: Records
    last: np.ndarray  # [animal] the last year that it is followed


class Expectation(NamedTuple):
    """A part of the expected sightings, with what records them."""

    observer: Observer
    values: Values
    seen: np.ndarray  # [cell, state] the probability of being seen in that state


class Simulator:
    """For the animals not of known fate, or a `part` of them.

    `strata` has a row for each combination of the columns `by`, year of marking, age and year. Within one, sightings
    are equally often blank, ambiguous, or followed by the animal's loss.
    """

    def __init__(self, bound: BoundModel, by: list[str], part: slice = slice(None)) -> None:
        study = bound.prepared
        try:
            self._encode(bound, by, part, np.where(drawn_anew(bound.setup), study.years[-1], last_years(study)))
        except NoValue:  # a rate may have no value after an animal's loss, whose year must then be kept
            self._encode(bound, by, part, last_years(study))

    def _encode(self, bound: BoundModel, by: list[str], part: slice, last: np.ndarray) -> None:
        setup, model, study, states = (
            bound.setup.with_effects(),
            bound.model,
            bound.prepared,
            bound.model.state_space,
        )
        fated, length = known_fates(model, study), last - study.animals["marked"].to_numpy()
        free = np.flatnonzero(~fated)
        self.animals = free[np.argsort(-length[free], kind="stable")][part]
        if not length[self.animals].any():
            raise ValueError("No animal can be replicated: each was marked because of its fate, or at the end.")
        self.last, self.cohort, self.fated = last[self.animals], *_cohorts(bound, fated, self.animals)
        follow_up = FollowUp.of(_each_in(study, study.animals["marked"].to_numpy()).take(self.animals), self.last)
        owner = np.repeat(np.arange(len(self.animals)), follow_up.length)
        since = np.arange(len(owner)) - follow_up.offset[owner]
        order = np.argsort(since, kind="stable")
        self.steps = [slice(*ends) for ends in pairwise(np.cumsum([0, *np.bincount(since)]))]
        self.owner, self.cells, self.marked = owner[order], follow_up.occasions.take(order), follow_up.marking.year

        place, labels = self.cells.distinct(["age", "marked", "year", *by])
        grouped = labels.groupby(list(dict.fromkeys([*by, "marked", "age", "year"])), dropna=False)
        self.strata: pd.DataFrame = grouped.size().index.to_frame(index=False)
        stratum = grouped.ngroup().to_numpy()[place]

        starts = [block for block in model.start if isinstance(block, Start)]
        marking = follow_up.marking.with_sightings(column for block in starts for column in block.columns)
        self.start = model.conditioning.start(starts, marking, setup)
        intervals, self.bound = follow_up.intervals.take(order), bound
        _refuse_copied_sightings(bound, intervals, self.cells)

        def blocks(given: dict[str, np.ndarray]) -> tuple[Encoded, Observer]:
            move = encode_transitions(model.transition, states, intervals.with_values(given), setup)
            return move, Observer(model.observation, self.cells.with_values(given), stratum, setup, True)

        first, self.if_seen = since[order] == 0, None
        if reads_seen_last(setup):  # an animal is always seen at its marking, and never without effort
            self.if_seen = blocks({SEEN_LAST: first | intervals.values("looked")})
        self.move, self.observer = blocks({SEEN_LAST: first} if self.if_seen else {})
        seen, recorded = self.observer.observed, [block for block in model.start if block not in starts]
        self.marker = Observer(recorded, follow_up.marking, self.marked - self.marked.min(), setup, len(seen.at) > 0)
        self.observed = Replicate(self.marker.observed, seen, last_years(study, self.animals))
        at, year = seen.at[seen.alive], self.cells.year
        lost = ((year == self.observed.last[self.owner]) & (year < self.last[self.owner]))[at]
        self.losses = Losses(shares(lost, stratum[at], len(self.strata))[stratum] * np.isin(year, year[at][lost]))
        self.losses_at_marking: Losses | None = None
        if by_survey(setup):
            self.losses = SurveyLosses(self.cells, self.last[self.owner])
            self.losses_at_marking = SurveyLosses(follow_up.marking, self.last)

    def draw_latent(self, values: Values) -> torch.Tensor:
        """[animal, axis] latent variables. Where first captures are explained, an early one speaks of a bold animal."""
        shape = len(self.bound.prepared.animals), len(self.bound.setup.axes)
        if not self.bound.model.conditioning.explains_first_capture:
            return torch.randn(shape, dtype=torch.float64)
        tries = torch.randn(_TRIES, *shape, dtype=torch.float64)
        weights = torch.vmap(lambda each: self.start.table(values.at(each)).sum(1), chunk_size=32)(tries)
        tries[0, self.animals] = tries[choose(weights.T[self.start.index]), self.animals]
        return tries[0]


def _each_in(study: Study, year: np.ndarray) -> AnimalYears:
    return AnimalYears(study, study.animals, np.arange(len(year)), year)


def _refuse_copied_sightings(bound: BoundModel, intervals: AnimalYears, occasions: AnimalYears) -> None:
    """A covariate that only repeats the sightings would be kept as observed, and no longer match a replicate's."""
    own = set(bound.study.tables.get("animal_years", ())) - {"id", "year"}
    used = {name for name, variable in bound.setup.resolved().items() if variable.column in own}
    if used and ((seen := intervals.seen()) & (intervals.values("time_since_marking") > 0)).any() and not seen.all():
        for name, cells in product(sorted(used), (intervals, occasions)):
            if (cells.values(name) == seen).all():
                raise StudyError(
                    f"{name!r} of animal_years says whether an animal was seen at the previous occasion, which a "
                    f"simulation must draw anew. Write {SEEN_LAST} in the formula in its place."
                )


def known_fates(model: Process, study: Study) -> np.ndarray:
    """[animal] whether it was marked because of its fate, so that a replicate keeps its history."""
    if model.known_fate is None:
        return np.zeros(len(study.animals), bool)
    place, frame = _each_in(study, study.animals["marked"].to_numpy()).distinct(model.known_fate.variables)
    return model.known_fate.holds(frame)[place]


def _cohorts(bound: BoundModel, fated: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[chosen animal] its cohort, and [cohort] the known deaths that the fit counts, for each other animal."""
    study, died = bound.prepared, fated
    animals, live = study.animals, study.sightings[study.sightings["status"] != DEAD]
    if fated.any():
        counted = bound.animal_log_likelihood(bound.setup.starting_values(generic=True)).numpy() < -1e-9
        died = fated & counted & ~(animals["id"].map(live.groupby("id")["year"].max()) > animals["marked"]).to_numpy()
    cohort = animals.groupby(["marked", *["cohort"] * ("cohort" in animals)], dropna=False).ngroup().to_numpy()
    return cohort[chosen], np.bincount(cohort, died) / np.bincount(cohort, ~fated).clip(min=1)


class AtValues:
    """A simulator at one draw of the parameters, and of any latent variables that `values` do not set."""

    def __init__(self, simulator: Simulator, values: Values) -> None:
        setup = simulator.bound.setup
        if setup.axes and values.latent is None:
            values = values.at(simulator.draw_latent(values))
        self.of, self.values, self.live = simulator, values, len(simulator.observer.states.live)
        self.start = simulator.start.table(values).numpy()[simulator.start.index]
        self.matrices = simulator.move.table(values).numpy()

    def _moves(self, step: int) -> np.ndarray:
        return self.matrices.take(self.of.move.index[self.of.steps[step]], 0)

    def given_histories(self) -> "AtValues":
        """With the latent variables drawn given the study's histories, as its own records must be judged."""
        if self.values.latent is None:
            return self
        rng = np.random.default_rng(int(torch.randint(2**62, ())))
        return type(self)(self.of, self.values.at(Conditional(self.of.bound, self.values).draw(rng)))

    def draw(self) -> Replicate:
        """A replicate, from torch's generator."""
        of, first = self.of, choose(torch.from_numpy(self.start))
        markings, records = self._records(first)
        (records, lost), last = of.losses.draw(records), of.last.copy()
        np.minimum.at(last, of.owner[lost], of.cells.year[lost])
        if of.losses_at_marking:
            markings, lost = of.losses_at_marking.draw(markings)
            last[lost] = of.marked[lost]
        return Replicate(markings, records.take(of.cells.year[records.at] <= last[of.owner[records.at]]), last)

    def _records(self, first: np.ndarray) -> tuple[Records, Records]:
        """Those at marking and afterwards, from each animal's state at marking."""
        of, path = self.of, [first]
        for step in of.steps:
            rows = self.matrices[of.move.index[step], path[-1][: step.stop - step.start]]
            path.append(choose(torch.from_numpy(rows)) if step.start else self._first_states(rows))
        state = np.concatenate(path[1:])
        markings = of.marker.draw(of.observed.markings.at, first, self.values, seen=True)
        return markings, of.observer.draw(np.flatnonzero(state < self.start.shape[1] - 1), state, self.values)

    def _first_states(self, rows: np.ndarray) -> np.ndarray:
        """Those of known fate are some of their cohort's deaths, and not deaths on top of them.

        So their survival is drawn too, and each that survives changes places with one of its cohort that died.
        """
        state, cohort, survival = (
            choose(torch.from_numpy(rows)),
            self.of.cohort[: len(rows)],
            rows[:, : self.live].sum(1),
        )
        size = np.bincount(cohort, minlength=len(self.of.fated))
        mean = np.bincount(cohort, survival, len(size)) / size.clip(min=1)
        survivors = torch.binomial(torch.tensor(self.of.fated * size).round(), torch.tensor(mean).clamp(0, 1)).numpy()
        died = np.flatnonzero((state >= self.live) & (survival > 0) & (survivors[cohort] > 0))
        died = died[np.argsort(cohort[died] + torch.rand(len(died)).numpy())]  # by cohort, and at random within it
        spared = died[np.arange(len(died)) - np.searchsorted(cohort[died], cohort[died]) < survivors[cohort[died]]]
        state[spared] = choose(torch.from_numpy(rows[spared, : self.live]))
        return state

    def _without_known_deaths(self, first: np.ndarray) -> np.ndarray:
        """The [animal, from, to] first moves of the animals that are not of known fate."""
        before = first[:, : self.live, : self.live].sum(-1, keepdims=True).clip(1e-300, 1 - 1e-16)
        after = (before * (1 + self.of.fated[self.of.cohort[: len(first)], None, None])).clip(max=1)
        lives = np.arange(first.shape[2]) < self.live
        first[:, : self.live] *= np.where(lives, after / before, (1 - after) / (1 - before))
        return first

    def expectations(self) -> Iterator[Expectation]:
        """Parts that sum to the expected sightings. Latent variables are averaged out by stratified draws."""
        if (latent := self.values.latent) is None:
            yield from self._expectations()
            return
        strata = torch.rand(_STRATA, *latent.shape).argsort(0)
        for uniform in (strata + torch.rand(strata.shape, dtype=latent.dtype).clamp(min=1e-12)) / _STRATA:
            weighted = self.of.bound.model.conditioning.explains_first_capture
            drawn = self.of.draw_latent(self.values) if weighted else torch.special.ndtri(uniform)
            for part in type(self)(self.of, self.values.at(drawn))._expectations():
                yield part._replace(seen=part.seen / _STRATA)

    def _expectations(self) -> Iterator[Expectation]:
        of, seen = self.of, (1 - self.of.observer.missed(self.values)).clip(min=0)
        first = self._without_known_deaths(self._moves(0))
        kept = 1 - seen * of.losses.given_seen(of.observer, self.values)
        later = (
            self._moves(n + 1) * kept[a][: b.stop - b.start, :, None] for n, (a, b) in enumerate(pairwise(of.steps))
        )
        moves = chain([first], later if of.losses.probability.any() else map(self._moves, range(1, len(of.steps))))
        shares = np.concatenate(propagate(self._released(), moves)[1:])
        yield Expectation(of.observer, self.values, shares * seen)

    def _released(self) -> np.ndarray:
        """[animal, state] the probability of leaving its marking in that state."""
        of, shares = self.of, self.start / self.start.sum(1, keepdims=True)
        return (
            shares * (1 - of.losses_at_marking.given_seen(of.marker, self.values)) if of.losses_at_marking else shares
        )

    def _given(self, sample: Replicate) -> tuple[np.ndarray, np.ndarray]:
        """[cell] its place in `matrices`, and [cell, state] the probability of its record."""
        return self.of.move.index, self.of.observer.probabilities(sample.resightings, self.values)

    def leave_one_out(self, sample: Replicate) -> tuple[float, np.ndarray]:
        """The deviance, and [cell] the lesser of each record's probabilities given earlier and all other years."""
        of, (index, records) = self.of, self._given(sample)
        if (sample.last < of.last).any():
            records[of.cells.year > sample.last[of.owner]] = 1
        emissions = [of.marker.probabilities(sample.markings, self.values), *(records[step] for step in of.steps)]
        given_earlier, given_others = leave_one_out(
            self.start, lambda n: self.matrices.take(index[of.steps[n]], 0), emissions
        )
        return float(-2 * np.log(given_earlier).sum()), np.minimum(given_earlier, given_others)[len(self.start) :]
