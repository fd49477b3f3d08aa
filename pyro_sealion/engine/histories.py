"""The likelihood of the marked animals' histories."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from pyro_sealion.engine.core.animal_years import AnimalYears
from pyro_sealion.engine.core.setup import Encoded
from pyro_sealion.engine.core.values import Values
from pyro_sealion.engine.observations.base import encode_observations
from pyro_sealion.engine.process import ProcessSetup
from pyro_sealion.engine.transitions.steps import encode_transitions
from pyro_sealion.hmm.likelihood import Backend
from pyro_sealion.hmm.plan import Histories, ImpossibleHistories, Plan
from pyro_sealion.study import Study, StudyError

# With individual covariates, this many animal-years are evaluated at a time.
_CHUNK = 250_000


@dataclass(frozen=True)
class FollowUp:
    """Some animals' markings, and the intervals after them, each animal's end to end."""

    marking: AnimalYears
    intervals: AnimalYears  # at the start of each
    length: np.ndarray  # [animal] number of intervals

    @classmethod
    def of(cls, marking: AnimalYears, last: np.ndarray) -> "FollowUp":
        length = np.maximum(last - marking.year, 0)
        intervals = marking.take(np.repeat(np.arange(len(marking)), length))
        since = np.arange(len(intervals)) - np.repeat(np.cumsum(length) - length, length)
        return cls(marking.with_values({"looked": True}), replace(intervals, year=intervals.year + since), length)

    @classmethod
    def in_study(cls, study: Study, animals: np.ndarray) -> "FollowUp":
        marking = AnimalYears(study, study.animals, animals, study.animals["marked"].to_numpy()[animals])
        return cls.of(marking, last_years(study, animals))

    @property
    def occasions(self) -> AnimalYears:
        """The occasion that ends each interval."""
        return replace(self.intervals, year=self.intervals.year + 1)

    @property
    def offset(self) -> np.ndarray:
        return np.cumsum(self.length) - self.length

    @property
    def by_step(self) -> np.ndarray:
        """[step, animal] its row of `intervals`, with the last repeated to the length of the longest."""
        rows = self.offset + np.minimum(np.arange(self.length.max())[:, None], self.length - 1)
        return rows.clip(0, len(self.intervals) - 1)


def last_years(study: Study, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
    """[animal] the last year that it is followed."""
    last, animals = study.years[-1], study.animals.iloc[rows]
    if "removed" not in animals:
        return np.full(len(animals), last)
    return animals["removed"].fillna(last).clip(upper=last).to_numpy(np.int64)


def encode_follow_up(follow_up: FollowUp, setup: ProcessSetup) -> tuple[Histories, tuple[Encoded, Encoded, Encoded]]:
    """The histories, and the initial, transition and emission tables that they index."""
    model, states = setup.model, setup.model.state_space
    marking = follow_up.marking.with_sightings(column for block in model.start for column in block.columns)
    occasions = follow_up.occasions.with_sightings(column for block in model.observation for column in block.columns)
    transition = encode_transitions(model.transition, states, follow_up.intervals, setup)
    emission = encode_observations(model.observation, states, occasions, setup)
    initial = encode_observations(model.start, states, marking, setup, detects=False)
    seen, sighted = np.zeros(len(marking), np.int64), np.flatnonzero(occasions.values("seen"))
    owner = np.repeat(np.arange(len(marking)), follow_up.length)[sighted]
    seen[owner] = sighted - follow_up.offset[owner] + 1
    histories = Histories(initial.index, follow_up.length, transition.index, emission.index, seen)
    return histories, (initial, transition, emission)


class _Chunk(torch.nn.Module):
    plan: Plan

    def __init__(self, animals: np.ndarray, setup: ProcessSetup) -> None:
        super().__init__()
        self.animals = animals
        self.histories, encodings = encode_follow_up(FollowUp.in_study(setup.study, animals), setup)
        self.tables = torch.nn.ModuleList(table for _, table in encodings)

    def probabilities(self, values: Values) -> tuple[Tensor, Tensor, Tensor]:
        initial, transition, emission = (table(values) for table in self.tables)
        return initial, transition, emission

    def make_plan(self, setup: ProcessSetup) -> None:
        study, start, generic = setup.study, setup.starting_values(), setup.starting_values(generic=True)
        _check_probabilities(*self.probabilities(start))
        try:
            self.plan = Plan(self.histories, *((table != 0).numpy() for table in self.probabilities(generic)))
        except ImpossibleHistories as error:
            raise StudyError(_impossible(study, self.animals[error.histories], error.steps)) from None
        del self.histories

    def forward(self, values: Values, backend: Backend) -> Tensor:
        return self.plan(*self.probabilities(values), backend)


def _check_probabilities(initial: Tensor, transition: Tensor, emission: Tensor) -> None:
    if not all(table.isfinite().all() for table in (initial, transition, emission)):
        raise ValueError("A rate is not finite at the starting values. Check its formula, function and covariates.")
    if min(initial.min(), transition.min(), emission.min()) < -1e-9 or (transition.sum(-1) - 1).abs().max() > 1e-9:
        raise ValueError(
            "The probabilities in each row of a transition or record must lie between 0 and 1 and sum to 1, but at the "
            "starting values some do not. Check fixed values, and give each row one REST."
        )


def _impossible(study: Study, animals: np.ndarray, steps: np.ndarray, most: int = 20) -> list[str]:
    years = study.animals["marked"].to_numpy()[animals] + steps
    cells = AnimalYears(study, study.animals, animals[:most], years[:most]).with_sightings(["status"])
    problems = []
    for position, (seen, status) in enumerate(zip(cells.values("seen"), cells.values("recorded status"), strict=True)):
        what = f"recorded as {status!r}" if seen else "not seen"
        problems.append(
            f"{cells.describe(position)} is {what}, which the model makes impossible given its age, mark and earlier "
            "history. Correct its records, or use a model that allows it."
        )
    return problems + ([f"{len(animals) - most} more histories are impossible."] if len(animals) > most else [])


class HistoriesTerm(torch.nn.Module):
    """All the histories, in one chunk where they share their steps and in several where they cannot."""

    def __init__(self, setup: ProcessSetup, backend: Backend, batch_size: int | None) -> None:
        super().__init__()
        self.backend = backend
        self.parts = [_Chunk(animals, setup) for animals in _split(setup, batch_size)]
        self.chunks = torch.nn.ModuleList(self.parts)

    @property
    def steps(self) -> int:
        """How many vector-matrix products one evaluation takes."""
        return sum(chunk.plan.steps for chunk in self.parts)

    def forward(self, values: Values, chunk: int | None = None) -> Tensor:
        """The log-likelihood, or its unbiased estimate from one chunk chosen at random."""
        if chunk is not None or len(self.parts) == 1:
            return len(self.parts) * self.parts[chunk or 0](values, self.backend)
        if torch._C._are_functorch_transforms_active():  # checkpoints cannot be used under vmap
            return torch.stack([part(values, self.backend) for part in self.parts]).sum()

        def evaluate(part: _Chunk) -> Tensor:
            return part(values.fresh(), self.backend)

        # Each chunk is computed again for its gradient, so that only one is in memory at a time.
        totals = [checkpoint(evaluate, part, use_reentrant=False, preserve_rng_state=False) for part in self.parts]
        return torch.stack(totals).sum()

    def each(self, values: Values) -> Tensor:
        """[animal] log-likelihoods."""
        by_chunk = [part.plan.each(*part.probabilities(values), self.backend) for part in self.parts]
        order = np.argsort(np.concatenate([part.animals for part in self.parts]))
        return torch.cat(by_chunk)[torch.as_tensor(order, device=by_chunk[0].device)]


def _split(setup: ProcessSetup, batch_size: int | None) -> list[np.ndarray]:
    study, animals = setup.study, setup.study.animals
    length = last_years(study) - animals["marked"].to_numpy()
    if not length.any():
        raise StudyError(
            "No animal is followed after its marking. Add later sightings, or later years to `effort`; or for "
            'occasions shorter than a year, read the dates with occasions="month", "week" or "day".'
        )
    if batch_size is None:
        used = {name for rate in setup.model.rates for name in rate.variables}
        kinds = len(animals.drop_duplicates([name for name in animals if name in used | {"marked"}]))
        if used & (set(study.tables.get("animal_years", ())) - {"year"}):
            kinds = len(animals)
        count = int(np.ceil(kinds * length.mean() / _CHUNK))
    else:
        count = int(np.ceil(len(animals) / batch_size))
    count = min(count, int(np.count_nonzero(length)))
    if count <= 1:
        return [np.arange(len(animals))]
    # Dealt out by length, so that the chunks are alike and each has intervals.
    order = np.lexsort([np.random.default_rng(0).random(len(animals)), -length])
    return [np.sort(order[first::count]) for first in range(count)]
