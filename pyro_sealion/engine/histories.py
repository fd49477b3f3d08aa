"""The likelihood of the marked animals' histories."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from pyro_sealion._support.messages import advice
from pyro_sealion._support.torch_internals import transforms_may_be_active
from pyro_sealion._support.wording import listing
from pyro_sealion.engine.core.animal_years import AnimalYears
from pyro_sealion.engine.core.contexts import group
from pyro_sealion.engine.core.latent import MOST_EFFECTS, TYPICAL, Rule, axes_in, over_nodes
from pyro_sealion.engine.core.setup import Encoded
from pyro_sealion.engine.core.values import Values
from pyro_sealion.engine.core.variables import SEEN_LAST, Variables, unless_own
from pyro_sealion.engine.observations.base import encode_observations
from pyro_sealion.engine.process import ProcessSetup
from pyro_sealion.engine.transitions.steps import encode_transitions
from pyro_sealion.hmm.likelihood import Backend
from pyro_sealion.hmm.mixture import MixturePlan
from pyro_sealion.hmm.plan import Histories, ImpossibleHistories, Plan
from pyro_sealion.study import Study, StudyError

# With individual covariates, this many animal-years are evaluated at a time.
_CHUNK = 250_000
_NODES_AT_A_TIME = 8  # so many times fewer, where each is evaluated at many nodes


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


def reads_seen_last(setup: ProcessSetup) -> bool:
    """Whether a rate reads the last sighting, and not a column of the study's with that name."""
    return SEEN_LAST in setup.resolved() and bool(unless_own(setup.study, [SEEN_LAST]))


def encode_follow_up(follow_up: FollowUp, setup: ProcessSetup) -> tuple[Histories, tuple[Encoded, Encoded, Encoded]]:
    """The histories, and the initial, transition and emission tables that they index."""
    model, states, setup = setup.model, setup.model.state_space, setup.with_effects()
    if not any(rate.needs_ids or (rate.own_effects and not setup.axes.integrates) for rate in model.rates):
        # Given their latent variables animals are alike again, and share their steps.
        alike = (cells.with_values({"id": TYPICAL}) for cells in (follow_up.marking, follow_up.intervals))
        follow_up = replace(follow_up, marking=next(alike), intervals=next(alike))
    if reads_seen_last(setup):
        follow_up = replace(
            follow_up, intervals=follow_up.intervals.with_values({SEEN_LAST: follow_up.intervals.seen()})
        )
    marking = follow_up.marking.with_sightings(column for block in model.start for column in block.columns)
    occasions = follow_up.occasions.with_sightings(column for block in model.observation for column in block.columns)
    transition = encode_transitions(model.transition, states, follow_up.intervals, setup)
    emission = encode_observations(model.observation, states, occasions, setup)
    initial = model.conditioning.start(model.start, marking, setup)
    seen, sighted = np.zeros(len(marking), np.int64), np.flatnonzero(occasions.values("seen"))
    owner = np.repeat(np.arange(len(marking)), follow_up.length)[sighted]
    seen[owner] = sighted - follow_up.offset[owner] + 1
    histories = Histories(initial.index, follow_up.length, transition.index, emission.index, seen)
    return histories, (initial, transition, emission)


class _Caught(torch.nn.Module):
    """[animal] the log probability of being caught at all, on which a model of abundance conditions each history."""

    kind: Tensor

    def __init__(self, caught: Encoded) -> None:
        super().__init__()
        self.table = caught.table
        self.register_buffer("kind", torch.tensor(caught.index), persistent=False)

    def forward(self, values: Values, rule: Rule | None = None) -> Tensor:
        if rule is None:
            return self.table(values).log().index_select(0, self.kind)
        by_node = over_nodes(self.table, values, rule.nodes)
        return (by_node * rule.log_weights.exp()[:, None]).sum(0).log().index_select(0, self.kind)


class Chunk(torch.nn.Module):
    """The histories of some animals, with any latent variables that their rates read integrated out."""

    plan: Any
    rule: Rule

    def __init__(self, animals: np.ndarray, setup: ProcessSetup) -> None:
        super().__init__()
        self.animals = animals
        follow_up = FollowUp.in_study(setup.study, animals)
        self.histories, encodings = encode_follow_up(follow_up, setup)
        self.tables = torch.nn.ModuleList(table for _, table in encodings)
        self.axes = axes_in(self.tables)
        caught = setup.model.conditioning.caught(follow_up.marking, setup.with_effects())
        self.caught = None if caught is None else _Caught(caught)

    def probabilities(self, values: Values, rule: Rule | None = None) -> list[Tensor]:
        """The initial, transition and emission tables; with a `rule`, by its nodes."""
        return [table(values) if rule is None else over_nodes(table, values, rule.nodes) for table in self.tables]

    def make_plan(self, setup: ProcessSetup) -> None:
        typical = torch.zeros(1, len(setup.axes), dtype=torch.float64)
        _check_probabilities(*self.probabilities(setup.starting_values().at(typical)), whole=not setup.remarks.watched)
        possible = ((table != 0).numpy() for table in self.probabilities(setup.starting_values(generic=True)))
        try:
            self.plan = (MixturePlan if self.axes else Plan)(self.histories, *possible)
        except ImpossibleHistories as error:
            raise StudyError(_impossible(setup.study, self.animals[error.histories], error.steps)) from None
        del self.histories

    def rule_for(self, nodes: Sequence[int]) -> Rule:
        """The rule with so many nodes on each of the model's axes that these animals need."""
        return Rule({axis: nodes[axis] for axis in self.axes}, len(nodes)).to(self.plan.counts)

    def forward(self, values: Values, backend: Backend) -> Tensor:
        rule = self.rule if self.axes else None
        tables = self.probabilities(values, rule)
        total = self.plan(*tables, backend) if rule is None else self.plan.mixed(*tables, rule.log_weights, backend)
        return total - self.caught(values, rule).sum() if self.caught else total

    def each(self, values: Values, backend: Backend, rule: Rule | None = None) -> Tensor:
        """[animal] log-likelihoods."""
        rule = rule or self.rule if self.axes else None
        tables = self.probabilities(values, rule)
        each = (
            self.plan.each(*tables, backend)
            if rule is None
            else self.plan.mixed_each(*tables, rule.log_weights, backend)
        )
        return each - self.caught(values, rule) if self.caught else each

    def node_weights(self, values: Values, backend: Backend) -> Tensor:
        """[distinct history, node] the probability of each node given the history; `plan.pattern` has each animal's."""
        given = self.plan.by_pattern(*self.probabilities(values, self.rule), backend)
        return (given + self.rule.log_weights).softmax(1)


def _check_probabilities(initial: Tensor, transition: Tensor, emission: Tensor, *, whole: bool) -> None:
    """Unless `whole`, a row may sum to less than 1, as it does where a rate starts beyond its limit."""
    if not all(table.isfinite().all() for table in (initial, transition, emission)):
        raise ValueError("A rate is not finite at the starting values. Check its formula, function and covariates.")
    excess = transition.sum(-1) - 1
    if min(initial.min(), transition.min(), emission.min(), -excess.max(), whole * excess.min()) < -1e-9:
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
    """All the histories, in one batch where they share their steps and in several where they cannot.

    A batch has a chunk for each set of covariates that its animals lack, so that only those pay for the gaps.
    """

    def __init__(self, setup: ProcessSetup, backend: Backend, batch_size: int | None) -> None:
        super().__init__()
        self.backend = backend
        self.independent_units = pd.Index(setup.study.animals["id"], name="id")
        self.batches = [[Chunk(some, setup) for some in _by_gaps(each, setup)] for each in _split(setup, batch_size)]
        self.parts = [chunk for batch in self.batches for chunk in batch]
        self.chunks = torch.nn.ModuleList(self.parts)
        self.nodes: dict[str, int] = {}  # how many each latent variable has

    def make_plans(self, setup: ProcessSetup) -> None:
        with torch.no_grad():
            for chunk in self.parts:
                chunk.make_plan(setup)
        if (most := max(len(chunk.axes) for chunk in self.parts)) > MOST_EFFECTS + 1:
            raise StudyError(
                f"Some animals have {most} unknowns of their own, among {listing(setup.axes)}, and quadrature can "
                f"take {MOST_EFFECTS + 1}. Fill in some gaps, or leave out a covariate or an effect."
            )
        # A start that suits most studies. A fit adds nodes where they are needed.
        count = {1: 32, 2: 16}.get(setup.axes.effects, 8)
        self.use_nodes({name: count if own else 16 if most <= 2 else 8 for name, own in setup.axes.is_effect.items()})

    def use_nodes(self, nodes: Mapping[str, int]) -> None:
        self.nodes |= nodes
        for chunk in self.parts:
            if chunk.axes:
                chunk.rule = chunk.rule_for(list(self.nodes.values()))

    @property
    def steps(self) -> int:
        """How many vector-matrix products one evaluation takes."""
        return sum(chunk.plan.steps * (len(chunk.rule.nodes) if chunk.axes else 1) for chunk in self.parts)

    def forward(self, values: Values, chunk: int | None = None) -> Tensor:
        """The log-likelihood, or its unbiased estimate from one batch chosen at random."""

        def evaluate(batch: int, values: Values) -> Tensor:
            return reduce(torch.add, (part(values, self.backend) for part in self.batches[batch]))

        batches = range(len(self.batches))
        if chunk is not None or len(batches) == 1:
            return len(batches) * evaluate(chunk or 0, values)
        if transforms_may_be_active():  # checkpoints cannot be used under vmap
            return torch.stack([evaluate(batch, values) for batch in batches]).sum()
        # Each batch is computed again for its gradient, so that only one is in memory at a time.
        again = partial(checkpoint, use_reentrant=False, preserve_rng_state=self.training)
        return torch.stack([again(lambda batch: evaluate(batch, values.fresh()), batch) for batch in batches]).sum()

    def each(self, values: Values) -> Tensor:
        """[animal] log-likelihoods."""
        by_chunk = [part.each(values, self.backend) for part in self.parts]
        order = np.argsort(np.concatenate([part.animals for part in self.parts]))
        return torch.cat(by_chunk)[torch.as_tensor(order, device=by_chunk[0].device)]


def _by_gaps(rows: np.ndarray, setup: ProcessSetup) -> list[np.ndarray]:
    animals = setup.study.animals.iloc[rows]
    imputed = sorted(
        Variables(setup.study, {name for rate in setup.model.rates for name in rate.imputed}).columns_of("animals")
    )
    kind = group((animals[name].isna().to_numpy() for name in imputed), len(rows))[0]
    followed = last_years(setup.study, rows) > animals["marked"].to_numpy()
    kind = np.where(np.isin(kind, kind[followed]), kind, kind[followed.argmax()])  # each chunk must have intervals
    return [rows[kind == each] for each in np.unique(kind)]


def _split(setup: ProcessSetup, batch_size: int | None) -> list[np.ndarray]:
    study, animals = setup.study, setup.study.animals
    length = last_years(study) - animals["marked"].to_numpy()
    if not length.any():
        message = advice(
            "No animal is followed after its marking. Add later sightings, or later years to `effort`; or for "
            'occasions shorter than a year, read the dates with <occasions="month">, "week" or "day".'
        )
        raise StudyError(message)
    if batch_size is None:
        used = setup.resolved().columns
        used -= {"id"} if setup.axes.integrates else set()
        kinds = len(animals.drop_duplicates([name for name in animals if name in used | {"marked"}]))
        if used & (set(study.tables.get("animal_years", ())) - {"year"}):
            kinds = len(animals)
        count = int(np.ceil(kinds * length.mean() * (_NODES_AT_A_TIME if setup.axes.integrates else 1) / _CHUNK))
    else:
        count = int(np.ceil(len(animals) / batch_size))
    count = min(count, int(np.count_nonzero(length)))
    if count <= 1:
        return [np.arange(len(animals))]
    # Dealt out by length, so that the chunks are alike and each has intervals.
    order = np.lexsort([np.random.default_rng(0).random(len(animals)), -length])
    return [np.sort(order[first::count]) for first in range(count)]
