"""All the animals that were ever there to be caught: when they entered, and when each was first caught."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.special import gammaln
from torch import Tensor

from pyro_sealion._support.messages import advice
from pyro_sealion._support.wording import listing
from pyro_sealion.engine.core.animal_years import AnimalYears
from pyro_sealion.engine.core.distributions import Multinomials
from pyro_sealion.engine.core.setup import Encoded
from pyro_sealion.engine.core.values import Derived, Table, Values
from pyro_sealion.engine.core.variables import SEEN_LAST, unless_own
from pyro_sealion.engine.histories import FollowUp
from pyro_sealion.engine.matrices import Block, Entry
from pyro_sealion.engine.observations.base import encode_observations
from pyro_sealion.engine.population.numbers import Numbers
from pyro_sealion.engine.process import ProcessSetup
from pyro_sealion.engine.rates.base import Rate, RateLike, constant_table, rate_of
from pyro_sealion.engine.rates.specs import RateSpec, as_rate
from pyro_sealion.engine.terms.abundance import (
    ABUNDANCE_IS_DERIVED,
    AFTER_MARKING,
    Abundance,
    AbundanceRows,
    AbundanceTerm,
    Nodes,
    accumulate,
    alike,
    moved,
    require_first_captures,
    row_labels,
    starting_states,
)
from pyro_sealion.engine.terms.groups import captures, losses_depend_on, shares_lost, with_categories
from pyro_sealion.engine.transitions.steps import encode_transitions
from pyro_sealion.study import Study, normalise_label

_TINY = 1e-9


class Superpopulation(Abundance):
    """Among a model's `terms`, it explains first captures too, and so gives abundance. `start` is the state at entry.

    Args:
        entry: the odds of entering at each later occasion against being there at the first, as in POPAN.
        recruitment: or the entries in an interval for each animal present at its start, as in Pradel's model. With
            neither, all animals are there from the first occasion.
        by: columns of `animals` whose groups have numbers of their own. The full likelihood adds those that rates read.
        likelihood: "full" estimates the number never seen. "huggins" conditions on being caught at least once, which
            allows individual covariates.

    >>> print(Superpopulation(entry="~ C(occasion)"))
    animals enter in proportion to entry_odds, against the first occasion; full likelihood
    """

    name = "first_captures"
    check_title = "The numbers caught for the first time"
    misfit_advice = (
        "New animals appear at other times than the model expects. Let entry or detection vary by occasion; in a "
        "closed model, question closure."
    )

    def __init__(
        self,
        entry: RateSpec = None,
        *,
        recruitment: RateLike | None = None,
        by: str | Sequence[str] | None = None,
        likelihood: str = "full",
    ) -> None:
        super().__init__(by, likelihood)
        if entry is not None and recruitment is not None:
            raise ValueError("Give entry or recruitment, not both.")
        self.odds = None if entry is None else as_rate("entry_odds", entry, kind="positive")
        self.recruitment = None if recruitment is None else rate_of(recruitment)
        self.rates = tuple(rate for rate in (self.odds, self.recruitment) if rate is not None)
        self.conditions_on = "nothing" if self.full else "being caught at least once"
        self.fixes_occasions = bool(self.rates)

    def require_independent(self, study: Study) -> None:
        animals = study.animals
        if self.recruitment is not None and "removed" in animals and (animals["removed"] < study.years[-1]).any():
            raise ValueError(
                "With losses on capture, this model gives each history a probability that depends on how many "
                "other animals were lost, so animals cannot be scored apart. Use popan, or rank by AIC."
            )

    def loss_groups(self, setup: ProcessSetup) -> list[str]:
        """The columns of `animals` whose groups have their own shares lost on capture: all the categories in use."""
        return with_categories(setup.study, self.group_columns(setup), self.traits(setup))

    def first_capture(self, marking: AnimalYears, setup: ProcessSetup) -> Encoded:
        kinds, dead = _Kinds(self, marking, setup), len(setup.model.state_space.dead)

        def first(values: Values, *tables: Tensor) -> Tensor:
            live = kinds.first_captures(*tables).flatten(0, 1)
            return torch.cat([live, live.new_zeros(len(live), dead)], 1)

        return Encoded(kinds.place * len(kinds.years) + marking.year - kinds.years[0], Table(first, *kinds.tables))

    def caught(self, marking: AnimalYears, setup: ProcessSetup) -> Encoded:
        kinds = _Kinds(self, alike(marking, setup), setup)
        return Encoded(kinds.place, Table(lambda values, *each: kinds.first_captures(*each).sum((1, 2)), *kinds.tables))

    def bind(self, setup: ProcessSetup, population: Numbers | None) -> "FirstCaptures":
        _refuse_what_the_unmarked_lack(setup)
        return FirstCaptures(self, setup.with_effects())

    def __str__(self) -> str:
        entry = "all animals are there from the first occasion"
        if self.odds:
            entry = f"animals enter in proportion to {self.odds}, against the first occasion"
        elif self.recruitment:
            entry = f"for each animal present, {self.recruitment} enter"
        return f"{entry}{' by ' * bool(self.by)}{listing(self.by)}; {'full' if self.full else 'Huggins'} likelihood"


def _refuse_what_the_unmarked_lack(setup: ProcessSetup) -> None:
    model, study = setup.model, setup.study
    moves = setup.resolved(rate for step in model.transition for rate in step.rates).columns
    after_capture = moves & unless_own(study, ["caught_before", SEEN_LAST])
    if unknown := sorted((setup.resolved().columns & AFTER_MARKING) | after_capture):
        raise ValueError(
            f"A rate reads {listing(unknown)}, which an animal has only once it is caught, and this model follows it "
            "before that. For a class that was noted at capture, use a column of animals with another name."
        )
    if any(step.mark_factor for step in model.transition) or model.known_fate or len(model.state_space.dead) > 1:
        raise ValueError("Superpopulation cannot be used with tag loss, dead recoveries or animals of known fate.")
    require_first_captures(study)


def _warn_of_pooled_losses(block: Superpopulation, setup: ProcessSetup) -> None:
    measured = [name for name in block.traits(setup) if name not in block.loss_groups(setup)]
    if uneven := [name for name in measured if losses_depend_on(setup.study, name)]:
        setup.warn(
            "losses_pooled",
            f"Losses on capture depend on {listing(uneven)}, but the model has one share lost for each group. That "
            f"biases the effect of {listing(uneven)} on growth and recruitment.",
            advice("Add a column of classes to animals, and name it in <by=>."),
            uneven,
        )


class _PerCell(Block):
    """One rate, whatever the state."""

    def __init__(self, rate: Rate) -> None:
        self.rates = (rate,)

    def width(self, states: Any) -> int:
        return 1

    def entries(self, states: Any) -> list[Entry]:
        return [Entry(0, 0, self.rates[0])]


class _Kinds:
    """The kinds among some animals, each followed through every occasion while it is unmarked.

    `tables` are [kind, occasion, ...] arguments of the methods, which also take them by node.
    """

    def __init__(self, block: Superpopulation, cells: AnimalYears, setup: ProcessSetup) -> None:
        model, states, study = setup.model, setup.model.state_space, setup.study
        self.block, self.years, self.live = block, np.array(study.years), len(states.live)
        self.place, self.first, grid = block.kinds_by_occasion(cells, block.traits(setup), setup)
        at = np.arange(len(grid)).reshape(len(self.first), -1)
        earlier, later = grid.take(at[:, :-1].ravel()), grid.take(at[:, 1:].ravel())
        entering = at if block.rates else at[:, [0] * len(self.years)]
        intervals = np.arange(len(earlier)).reshape(len(at), -1)

        rate = constant_table(np.zeros((*intervals.shape, 1, 1)))
        for each in block.rates:
            rate = _PerCell(each).encode(states, later if block.odds else earlier, setup).at(intervals)
        self.tables = [
            starting_states(grid.take(entering.ravel()), setup).at(at),
            encode_observations(model.observation, states, grid, setup).at(at),
            encode_transitions(model.transition, states, earlier, setup).at(intervals),
            rate,
            constant_table(shares_lost(study, block.loss_groups(setup))[cells.animal[self.first]]),
        ]

    def stay_as_they_are(self, setup: ProcessSetup) -> bool:
        """Whether no animal can die or change its state, whatever the parameters."""
        if setup.surveying:
            return False
        with torch.no_grad():
            moves = self.tables[2](setup.starting_values(generic=True))
        return bool((moves.diagonal(0, -2, -1) == 1).all())

    def entries(self, starts: Tensor, missed: Tensor, moves: Tensor, rate: Tensor, lost: Tensor) -> Tensor:
        """[..., kind, occasion, state] the share of a kind's animals that enters then."""
        starts, rate = starts[..., : self.live], rate[..., 0, :]
        if self.block.recruitment is None:
            sizes = torch.cat([torch.ones_like(rate[..., :1, :]), rate], -2)
            return starts * sizes / sizes.sum(-2, keepdim=True)
        present, entries = starts[..., 0, :], [starts[..., 0, :]]
        for now in range(len(self.years) - 1):
            released = present * (1 - (1 - missed[..., now, : self.live]) * lost[..., now, None])
            entries.append(released.sum(-1, keepdim=True) * rate[..., now, :] * starts[..., now + 1, :])
            present = moved(released, moves, now) + entries[-1]
        stacked = torch.stack(torch.broadcast_tensors(*entries), -2)
        return stacked / stacked.sum((-2, -1), keepdim=True)

    def first_captures(self, starts: Tensor, missed: Tensor, moves: Tensor, *others: Tensor) -> Tensor:
        """[..., kind, occasion, state] the share that is first caught then."""
        entries, missed = self.entries(starts, missed, moves, *others), missed[..., : self.live]
        shares = accumulate(entries, missed, moves)
        if self.block.recruitment is not None:  # which may be negative: a share just above 0 leads any method back
            shares = torch.where(shares < 0, _TINY**2 / (_TINY - shares.clamp(max=0)), shares)
        return shares * (1 - missed)


class FirstCaptures(AbundanceTerm):
    """The numbers first caught at each occasion. Their probabilities are already in the histories."""

    axis_label = "Animals first caught"
    catches_animals = True

    def __init__(self, block: Superpopulation, setup: ProcessSetup) -> None:
        study, (group, groups) = setup.study, block.groups(setup)
        marking = FollowUp.in_study(study, np.arange(len(group))).marking
        kinds = _Kinds(block, alike(marking, setup), setup)
        nodes, years, row = Nodes(kinds.tables, setup), kinds.years, group[kinds.first]

        def first_captures(values: Values, tables: list[Tensor]) -> Tensor:
            return (tables[0][:, None, None] * kinds.first_captures(*tables[1:]).sum(-1)).sum(0)

        first, counted = Table(first_captures, nodes), group * block.full  # Huggins's likelihood ignores the groups
        observed = np.zeros((counted.max() + 1, len(years)))
        np.add.at(observed, (counted, marking.year - years[0]), 1)
        total = ("superpopulation" if block.rates else "abundance") if block.full else None
        rows = groups if block.full and len(groups) > 1 else pd.DataFrame({"animals": ["all"]})
        caught = Table(lambda values, first: first.sum(1), first)
        super().__init__(rows, observed, caught, np.bincount(kinds.place), row, total)
        self.kinds, self.first, self.years = kinds, first, years.tolist()
        self.constant = -float(gammaln(observed + 1).sum()) if block.full and block.rates else 0.0  # as in MARK
        if total:
            block.add_total(total, groups, np.bincount(group), setup)
        else:
            setup.notes.append(ABUNDANCE_IS_DERIVED)
        members = (row == np.arange(len(groups))[:, None]).astype(float)
        self.abundance_rows = self._counts(nodes, members, groups, group, setup)._replace(
            summed=block.surveyed_apart(setup)
        )
        self.numbers = self.abundance_rows.table  # so that it moves with the model to a device
        if empty := [year for year in range(years[0], marking.year.min()) if year not in study.years_without_effort]:
            setup.note(
                "empty_surveys",
                f"The surveys of {listing(study.labels(empty))}, before the first capture, count as having caught "
                "nothing.",
                "If no animal could have been caught in them, take them out of the study.",
            )
        idle = [year for year in study.years_without_effort if year in years]
        if idle and setup.resolved(block.rates).columns & {"year", "occasion"}:
            problem = (
                f"Nobody looked in {listing(study.labels(idle))}. If entries are free at each occasion, those then "
                "cannot be told from the next ones, and the number present then is unknown, whatever its interval."
            )
            setup.warn("no_effort", problem, quantities=[rate.name for rate in block.rates if rate.name])
        if block.recruitment is not None:
            _warn_of_pooled_losses(block, setup)
        if block.odds:
            self._add_entries(nodes, members, groups.merge(pd.DataFrame({"year": years}), "cross"), setup)

    def _counts(
        self, nodes: Nodes, members: np.ndarray, groups: pd.DataFrame, group: np.ndarray, setup: ProcessSetup
    ) -> AbundanceRows:
        kinds, (caught, lost), states = self.kinds, captures(setup.study), setup.model.state_space
        if not kinds.block.rates and kinds.stay_as_they_are(setup):
            table = Table(lambda values, members: torch.stack(self.sizes(values)) @ members.T, members=members)
            return AbundanceRows(groups, np.bincount(group), table, True)

        def numbers(values: Values, tables: list[Tensor], losses: Tensor, members: Tensor, levels: Tensor) -> Tensor:
            (size, variance), (weights, _, missed, moves, *_) = self.sizes(values), tables
            entries = kinds.entries(*tables[1:]) * (weights[:, None] * size)[..., None, None]
            present = [entries[..., 0, :]]
            for now in range(len(kinds.years) - 1):
                seen = present[-1] * (1 - missed[..., now, : kinds.live])
                taken = losses[:, now, None] * seen / seen.sum((0, 2))[:, None].clamp(min=1e-30)
                present.append(moved(present[-1] - taken, moves, now) + entries[..., now + 1, :])
            each = (torch.stack(present, -2).sum(0) @ levels).flatten(1)  # [kind, occasion and state]
            return torch.stack([members @ each, members @ (each**2 * (variance / size**2)[:, None])]).flatten(1)

        names = states.levels("state")
        levels = np.array([[state["state"] == name for name in names] for state in states.live], float)
        losses = pd.DataFrame(lost).groupby(kinds.place).sum().to_numpy(float)
        rows, seen = (
            groups.merge(pd.DataFrame({"year": kinds.years}), "cross"),
            pd.DataFrame(caught).groupby(group).sum(),
        )
        table = Table(numbers, nodes, losses=losses, members=members, levels=levels)
        if len(names) == 1:
            return AbundanceRows(rows, seen.to_numpy().ravel(), table, False)
        rows = rows.merge(pd.DataFrame({"state": names}), "cross")
        shown = setup.study.sightings[["id", "year", "status"]].merge(setup.study.animals[["id", *groups]], on="id")
        tally = shown.groupby([*groups, "year", "status"]).size()
        keys = rows.assign(state=rows["state"].map(normalise_label))
        return AbundanceRows(rows, tally.reindex(pd.MultiIndex.from_frame(keys), fill_value=0).to_numpy(), table, False)

    def _add_entries(self, nodes: Nodes, members: np.ndarray, rows: pd.DataFrame, setup: ProcessSetup) -> None:
        """Report the shares that enter, and with the full likelihood their numbers."""

        def numbers(values: Values, members: Tensor) -> Tensor:
            weights, *tables = nodes(values)
            shares = (weights[:, None, None] * self.kinds.entries(*tables).sum(-1)).sum(0)
            return members @ (self.sizes(values)[0][:, None] * shares)

        def shares(values: Values, numbers: Tensor) -> Tensor:
            return (numbers / numbers.sum(1, keepdim=True)).flatten()

        self.nodes, table, labels = nodes, Table(numbers, members=members), row_labels(rows, setup.study)
        setup.add(Derived("entry", Table(shares, table), "probability", *labels, settable=False, meaning="share"))
        if self.total:
            flat = Table(lambda values, numbers: numbers.flatten(), table)
            setup.add(Derived("entries", flat, "positive", *labels, settable=False, meaning="count"))

    @property
    def scored(self) -> pd.DataFrame:
        return super().scored.assign(constant=round(self.constant, 6))

    def cells(self) -> tuple[pd.DataFrame, tuple[str, ...]]:
        return self.rows.merge(pd.DataFrame({"year": self.years}), "cross"), (*self.rows, "year")

    def distribution(self, values: Values) -> Multinomials:
        first = self.first(values)
        expected = first * (self.number / first.sum(1))[:, None]
        expected = torch.zeros_like(self.observed).index_add(0, self.member * bool(self.total), expected)
        return Multinomials(self.observed.sum(1), expected / expected.sum(1, keepdim=True))

    def written(self, drawn: Tensor, tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        return {}  # a simulated study has them in its histories
