"""Animals that differ for life in a robust design, where one that is first caught late may have been missed before.

The bold are marked early, so the unmarked of a later session are a mix of new animals and shy old ones. To know that
mix, the unmarked are followed through the sessions, at each node of their effects and in each hidden class. The number
that enters before a session is no parameter: it is what makes the expected first captures equal those observed.
"""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_sealion._support.wording import listing
from pyro_sealion.engine.core.animal_years import AnimalYears
from pyro_sealion.engine.core.setup import Encoded
from pyro_sealion.engine.core.values import Table, Values
from pyro_sealion.engine.histories import FollowUp
from pyro_sealion.engine.observations.base import encode_observations
from pyro_sealion.engine.observations.first_capture import Start
from pyro_sealion.engine.process import ProcessSetup
from pyro_sealion.engine.terms.abundance import (
    AFTER_MARKING,
    Abundance,
    Nodes,
    accumulate,
    alike,
    moved,
    starting_states,
)
from pyro_sealion.engine.terms.groups import group_numbers, shares_lost, with_categories
from pyro_sealion.engine.transitions.steps import encode_transitions
from pyro_sealion.study import Study

_ENTRY_NODES = (1, 32, 16, 8)  # on each axis, by the number of effects; the entries need less accuracy than p*
_ENOUGH = 5  # first captures for each group and session, with fewer of which the groups share their entries
_FEWEST = 1e-6  # animals that enter, so that every session has some unmarked


def differ_for_life(setup: ProcessSetup) -> bool:
    """Whether animals have effects of their own, or a hidden class that no step changes."""
    model, states = setup.model, setup.model.state_space
    hidden = {factor for block in model.start for factor in block.starts_hidden}
    for step, factor in product(model.transition, list(hidden)):
        moves = (entry for entry in step.entries(states) if max(entry.row, entry.column) < len(states.live))
        if any(states.live[entry.row][factor] != states.live[entry.column][factor] for entry in moves):
            hidden.discard(factor)
    return setup.axes.integrates or bool(hidden)


def _born(setup: ProcessSetup) -> list[str]:
    """The column `cohort`, if it gives the ages that a rate reads. They are then known before marking too."""
    return ["cohort"] if "cohort" in setup.study.animals and setup.resolved().columns & {"age", "cohort"} else []


def _entry_groups(block: Abundance, setup: ProcessSetup) -> list[str]:
    """The columns of `animals` whose groups have their own entries."""
    needed = list(dict.fromkeys([*block.group_columns(setup), *_born(setup)]))
    every = with_categories(setup.study, needed, block.columns_read(setup, setup.model.rates))
    cells = (group_numbers(setup.study, every).max() + 1) * len(setup.study.years)
    return every if len(setup.study.animals) >= _ENOUGH * cells else needed


def _lacking(setup: ProcessSetup) -> list[str]:
    """What the rates read that counts from an animal's marking."""
    return sorted((setup.resolved().columns & AFTER_MARKING) - ({"age", "cohort"} if _born(setup) else set()))


def note_assumptions(setup: ProcessSetup) -> None:
    """Say how the unmarked are followed, where the rates alone do not settle it."""
    if lacking := _lacking(setup):
        setup.note(
            "unmarked_rates",
            f"A rate reads {listing(lacking)}, which counts from marking. Animals that are not yet marked are taken to "
            "have the rates of those just marked.",
            quantities=["abundance"],
        )


class _Unmarked:
    """The kinds among some animals, and their [kind, session, ...] `tables`: states at entry, misses and moves."""

    def __init__(self, block: Abundance, marking: AnimalYears, setup: ProcessSetup) -> None:
        model, states, study = setup.model, setup.model.state_space, setup.study
        if recorded := [column for each in model.start if isinstance(each, Start) for column in each.columns]:
            raise ValueError(
                f"Animals that differ for life are followed before their first capture, when they have no "
                f"{recorded[0]}. Give the states at entry by StartShares, and observe {recorded[0]} with a Record."
            )
        self.columns = _entry_groups(block, setup)
        traits = [*self.columns, *block.columns_read(setup, model.rates)]
        self.place, first, grid = block.kinds_by_occasion(marking, traits, setup)
        self.animal, group = marking.animal[first], group_numbers(study, self.columns)
        self.group = group[self.animal]
        # Nobody enters before a group's first capture, when it may have no rates. Those of that session stand in.
        opens = study.animals["marked"].groupby(group).min().to_numpy()
        grid = replace(grid, year=np.maximum(grid.year, opens[group[grid.animal]]))
        just_marked = {"age": 0.0, "time_since_marking": 0.0, "marked": grid.year, "cohort": grid.values("year")}
        grid = grid.with_traits({name: just_marked[name] for name in _lacking(setup)})

        at = np.arange(len(grid)).reshape(len(first), -1)
        earlier = grid.take(at[:, :-1].ravel())
        intervals = np.arange(len(earlier)).reshape(len(at), -1)
        tables = [
            starting_states(grid, setup).at(at),
            encode_observations(model.observation[:1], states, grid, setup).at(at),
            encode_transitions(model.transition, states, earlier, setup).at(intervals),
        ]
        live = len(states.live)
        self.tables = [Table(lambda values, each: each[..., :live], table) for table in tables[:2]]
        self.tables.append(Table(lambda values, each: each[..., :live, :live], tables[2]))


def _mean(weights: Tensor, numbers: Tensor) -> Tensor:
    """[node, kind, ..., state] -> [kind, ...] over the nodes, in all states."""
    return (numbers.sum(-1).movedim(0, -1) * weights).sum(-1)


def _solve_entries(values: Values, tables: list[Tensor], counts: Tensor, group: Tensor, members: Tensor) -> Tensor:
    """[group, session] the shares that enter, from the `counts` first caught and the [group, kind] `members`."""
    weights, starts, missed, moves = tables
    if len(group) > len(counts):
        # The kinds that are hard to catch are commoner than they seem. Rough entries suffice to weigh them.
        unmarked = accumulate(starts * counts.index_select(0, group)[..., None], missed, moves)
        members = members / _mean(weights, unmarked * (1 - missed)).sum(1)
    members = members / members.sum(1, keepdim=True)
    opened = (counts.cumsum(1) > 0).to(counts)
    carried, entries = torch.zeros_like(starts[..., 0, :]), []
    for now in range(counts.shape[1]):
        caught = 1 - missed[..., now, :]
        left = counts[:, now] - members @ _mean(weights, carried * caught)
        new = opened[:, now] * (left + (left**2 + 1).sqrt()) / 2  # never under 0, with a corner one animal wide
        catchable = members @ _mean(weights, starts[..., now, :] * caught)
        entries.append(new * catchable / (catchable**2 + 1e-16) + _FEWEST)  # none in a session without surveys
        if now < moves.shape[-3]:
            unmarked = carried + starts[..., now, :] * entries[-1].index_select(0, group)[:, None]
            carried = moved(unmarked * missed[..., now, :], moves, now)
    stacked = torch.stack(entries, 1)
    return stacked / stacked.sum(1, keepdim=True)


class _Entries:
    """The shares of each group that enter at each session, as a study's first captures imply."""

    def __init__(self, block: Abundance, setup: ProcessSetup) -> None:
        study, kinds = setup.study, _all_kinds(block, setup)
        group, self.years = group_numbers(study, kinds.columns), study.years
        self.groups = study.animals[kinds.columns].iloc[np.unique(group, return_index=True)[1]]
        counts = np.zeros((len(self.groups), len(self.years)))
        np.add.at(counts, (group, study.animals["marked"].to_numpy() - self.years[0]), 1)
        members = (kinds.group == np.arange(len(counts))[:, None]) * np.bincount(kinds.place).astype(float)
        nodes = Nodes(kinds.tables, setup, _ENTRY_NODES)
        self.table = Table(_solve_entries, nodes, counts=counts, group=kinds.group, members=members)

    def of(self, study: Study, animals: np.ndarray) -> Table | None:
        """[animal, session] the shares for some animals of a study; None if it has other groups or sessions."""
        columns, sessions = list(self.groups), len(study.years)
        if study.years != self.years[:sessions] or not set(columns) <= set(study.animals):
            return None
        both = pd.concat([self.groups, study.animals[columns].iloc[animals]])
        group = both.groupby(columns, dropna=False, sort=False).ngroup().to_numpy() if columns else np.zeros(len(both))
        if group.max() >= len(self.groups):
            return None
        rows = group[len(self.groups) :].astype(np.int64)
        return Table(lambda values, shares, rows: shares.index_select(0, rows)[:, :sessions], self.table, rows=rows)


def _all_kinds(block: Abundance, setup: ProcessSetup) -> _Unmarked:
    marking = FollowUp.in_study(setup.study, np.arange(len(setup.study.animals))).marking
    return setup.per_study(_Unmarked, lambda: _Unmarked(block, alike(marking, setup), setup))


def _entries(block: Abundance, animals: np.ndarray, setup: ProcessSetup) -> Table:
    """[animal, session] the shares that enter. Other animals of the fitted population are scored with the fit's."""
    fitted = setup.once(_Entries, lambda: _Entries(block, setup)).of(setup.study, animals)
    table = fitted or setup.per_study(_Entries, lambda: _Entries(block, setup)).of(setup.study, animals)
    assert table is not None
    return table


def first_captures(block: Abundance, marking: AnimalYears, setup: ProcessSetup) -> Encoded:
    """[context, state] the probability of being missed until `marking`, and caught then in each state."""
    kinds, years, dead = _Unmarked(block, marking, setup), setup.study.years, len(setup.model.state_space.dead)

    def first(values: Values, entries: Tensor, starts: Tensor, missed: Tensor, moves: Tensor) -> Tensor:
        live = (accumulate(starts * entries[..., None], missed, moves) * (1 - missed)).flatten(0, 1)
        return torch.cat([live, live.new_zeros(len(live), dead)], 1)

    table = Table(first, _entries(block, kinds.animal, setup), *kinds.tables)
    return Encoded(kinds.place * len(years) + marking.year - years[0], table)


def shares_caught(
    block: Abundance, animal: np.ndarray, year: np.ndarray, group: np.ndarray | None, setup: ProcessSetup
) -> Table:
    """[row] the share caught in a session of those present: of an animal's kind, or of its [animal] `group`.

    Those present are not a fair sample of those that entered, if the frail die first or the bold are lost on capture.
    """
    study, kinds = setup.study, _all_kinds(block, setup)

    def shares(values: Values, entries: Tensor, tables: list[Tensor], **known: Tensor) -> Tensor:
        weights, starts, missed, moves = tables
        caught = 1 - missed
        alive = accumulate(starts * entries[..., None], 1 - caught * known["lost"][..., None], moves)
        present = torch.where(starts + caught > 0, alive, 0.0)  # and not away, where none enters or is caught
        numbers = [_mean(weights, each) for each in (alive * caught, present)]
        if group is not None:
            numbers = [known["members"] @ each for each in numbers]
        seen, there = (each.flatten().index_select(0, known["index"]) for each in numbers)
        return seen / there

    unit = kinds.place if group is None else group
    known = {
        "index": unit[animal] * len(study.years) + year - study.years[0],
        "lost": shares_lost(study, kinds.columns)[kinds.animal],
    }
    if group is not None:
        belongs = group[kinds.animal] == np.arange(group.max() + 1)[:, None]
        known["members"] = belongs * np.bincount(kinds.place).astype(float)
    return Table(shares, _entries(block, kinds.animal, setup), Nodes(kinds.tables, setup), **known)
