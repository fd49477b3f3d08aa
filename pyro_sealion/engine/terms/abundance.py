"""What models of abundance share: conditioning on being caught, and the animals that never were.

With n animals caught, each with probability p*, the histories are divided by p*. That is Huggins's likelihood, whose
abundance is the sum of 1 / p*. The full likelihood adds that n is binomial, out of n and the number never seen.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_sealion._support.diagnostics import note
from pyro_sealion._support.messages import advice
from pyro_sealion._support.wording import listing, require_choice, suggest
from pyro_sealion.engine.conditioning import Conditioning
from pyro_sealion.engine.core.animal_years import RECORDED, AnimalYears
from pyro_sealion.engine.core.contexts import group as distinct_rows
from pyro_sealion.engine.core.latent import TYPICAL, Rule, axes_in, over_nodes
from pyro_sealion.engine.core.parameters import Parameter
from pyro_sealion.engine.core.setup import Encoded
from pyro_sealion.engine.core.term import Term
from pyro_sealion.engine.core.values import Derived, Table, Values
from pyro_sealion.engine.core.variables import SEEN_LAST, resolve, unless_own
from pyro_sealion.engine.histories import FollowUp
from pyro_sealion.engine.observations.base import Observation, encode_observations
from pyro_sealion.engine.observations.first_capture import Start
from pyro_sealion.engine.process import Process, ProcessSetup
from pyro_sealion.engine.rates.base import combine
from pyro_sealion.engine.terms.base import Data
from pyro_sealion.engine.terms.groups import MOST_GROUPS, Skipped
from pyro_sealion.study import Study, StudyError

AFTER_MARKING = {"age", "cohort", "marked", "time_since_marking"}  # what an animal never caught does not have
ABUNDANCE_IS_DERIVED = note(
    "derived_abundance",
    "Abundance is derived, and not in the summary.",
    advice("<sl.abundance(fit)|sealion report> gives it."),
    ["abundance"],
)
_NODES = (1, 128, 32, 16)  # on each axis, by the number of an animal's effects
_NEVER_SEEN = Parameter("never_seen", "HalfCauchy(the number seen)", kind="positive", listed=False, meaning="count")
TRAITS = "groups by"  # in the design


class AbundanceRows(NamedTuple):
    """The rows in which a model gives abundance."""

    rows: pd.DataFrame
    seen: np.ndarray  # [row] the animals caught
    table: torch.nn.Module  # [2, row] the number, and the variance that it would have even if the rates were known
    whole: bool  # whether the number is those caught plus an estimate of the rest, and not an expected value
    summed: Sequence[str] = ()  # columns of `rows` that the model did not ask for, and which are added up by default
    unknown: Sequence[int] = ()  # the rows whose animals were not looked for


class Abundance(Data, Conditioning):
    """A part of a model that explains how the animals came to be caught for the first time."""

    conditions_on: str
    explains_first_capture = True
    check_always_drawn = False

    def __init__(self, by: str | Sequence[str] | None, likelihood: str) -> None:
        require_choice("likelihood", likelihood, ("full", "huggins"))
        self.by, self.full = [by] if isinstance(by, str) else list(by or ()), likelihood == "full"
        self.parameters = (_NEVER_SEEN,) if self.full else ()
        self.conditioning = self
        self.methods = "" if self.full else "We conditioned on capture (Huggins 1989)."

    def applies(self, study: Study) -> bool:
        return study.animals is not None

    def first_capture(self, marking: AnimalYears, setup: ProcessSetup) -> Encoded:
        """[context, state] the probability of being first caught at `marking`, in each state."""
        raise NotImplementedError

    def start(self, blocks: Sequence[Observation], marking: AnimalYears, setup: ProcessSetup) -> Encoded:
        """They include the probability of being first caught then."""
        first, records = self.first_capture(marking, setup), [block for block in blocks if not isinstance(block, Start)]
        return combine(torch.mul, [first, super().start(records, marking, setup)]) if records else first

    def caught(self, marking: AnimalYears, setup: ProcessSetup) -> Encoded:
        """[context] the probability of the event that the histories are conditional on."""
        raise NotImplementedError

    def traits(self, setup: ProcessSetup) -> list[str]:
        """The columns of `animals` that tell apart the groups, or the animals' rates."""
        return setup.memory.part(self.name).keep(TRAITS, lambda: self._traits(setup))

    def _traits(self, setup: ProcessSetup) -> list[str]:
        by, read = self.by_columns(setup.study), self.columns_read(setup, self.rates_by_group(setup.model))
        return [*by, *(column for column in read if column not in by)]

    def columns_read(self, setup: ProcessSetup, rates: Sequence[Any]) -> list[str]:
        """The traits in `animals` that some rates read."""
        read = setup.resolved(rates)
        # A column with the very name of a built-in variable or a factor, which no rate then reads, still makes groups.
        read_columns = (read.columns_of("animals") | set(read)) - {"id", "marked", "cohort", "age"}
        return [column for column in setup.study.animals if column in read_columns]

    def rates_by_group(self, model: Process) -> Sequence[Any]:
        """The rates that must be the same for all animals of a group."""
        return model.rates

    def by_columns(self, study: Study) -> list[str]:
        """The columns of `animals` that `by` names."""
        allowed = [name for name in study.animals if name not in ("id", "marked", "removed")]
        columns = [name if name in allowed else resolve(study, name).column for name in self.by]
        for name, column in zip(self.by, columns, strict=True):
            if column not in allowed:
                raise StudyError(f"by cannot be {name!r}: it must name a trait in animals. {suggest(name, allowed)}")
        return columns

    def _asked_for(self, setup: ProcessSetup) -> list[str]:
        return self.traits(setup) if self.full else self.by_columns(setup.study)

    def surveyed_apart(self, setup: ProcessSetup) -> list[str]:
        """Any further column of `animals` whose groups were not all surveyed at the same occasions."""
        return setup.per_study((Skipped, self.name), lambda: skipped(setup).explained_by(self._asked_for(setup)))

    def group_columns(self, setup: ProcessSetup) -> list[str]:
        """The columns of `animals` whose groups have numbers of their own."""
        return [*self._asked_for(setup), *self.surveyed_apart(setup)]

    def kinds_by_occasion(
        self, marking: AnimalYears, traits: Sequence[str], setup: ProcessSetup
    ) -> tuple[np.ndarray, np.ndarray, AnimalYears]:
        """Each animal's kind, one animal of each kind, and those at every occasion as if they had never been caught."""
        years, groups = np.array(setup.study.years), self.group_columns(setup)
        own = [name for name, variable in setup.resolved().items() if variable.column == "id"]
        looked = skipped(setup).looked(groups)[marking.animal]
        by_traits = marking.distinct({*groups, *traits, *own})[0]
        patterns = skipped(setup).patterns[marking.animal]
        by_surveys = [*looked.T[looked.any(0) & ~looked.all(0)], *patterns.T[patterns.any(0)]]
        place, first = distinct_rows([by_traits, *by_surveys], len(marking))
        if by_animal_year(setup):
            place = first = np.arange(len(marking))
        grid = marking.take(np.repeat(first, len(years)))
        given = {name: coded for name, coded in grid.given.items() if name == "id"}
        grid = replace(grid, year=np.tile(years, len(first)), given=given)
        return place, first, unseen(grid.with_values({"looked": looked[first].ravel()}), setup)

    def groups(self, setup: ProcessSetup) -> tuple[np.ndarray, pd.DataFrame]:
        """Each animal's group, and the groups. The full likelihood needs those of a group to be alike."""
        animals, names = setup.study.animals, self.group_columns(setup)
        for name in names:
            if animals[name].isna().any():
                raise StudyError(
                    f"Some animals have no {name}, so their group is unknown. Fill it in, as with 'unknown'."
                )
        if any(rate.imputed for rate in setup.model.rates):
            raise ValueError(
                "imputed() cannot be used for abundance: the animals caught are no fair sample of the rest."
            )
        measured = [
            name
            for name in self._asked_for(setup)[len(self.by) :]
            if pd.api.types.is_numeric_dtype(animals[name]) and animals[name].nunique() > 2
        ]
        if self.full and (unknown := measured + by_animal_year(setup)):
            problem = f"A rate reads {listing(unknown)}, which is unknown for the animals never seen. "
            remedy = advice(
                'Use <likelihood="huggins">, which needs only those caught. If it stands for a group, name it in <by=>.'
            )
            raise ValueError(problem + remedy)
        if self.full and (dots := skipped(setup).unexplained(names)).any():
            animal, occasion = np.argwhere(dots)[0]
            when = setup.study.labels([setup.study.years[occasion]])[0]
            problem = (
                f"{animals['id'].iloc[animal]} was not looked for in {when} (a dot, or no effort of its own) while "
                "others of its group were, so the effort spent on the animals never seen is unknown. "
            )
            remedy = advice(
                'Name the columns of the groups that were surveyed together in <by=>, or use <likelihood="huggins">.'
            )
            raise ValueError(problem + remedy)
        if not names:
            return np.zeros(len(animals), np.int64), pd.DataFrame(index=[0])
        grouped = animals.groupby(names, observed=True)
        if grouped.ngroups > MOST_GROUPS:
            raise ValueError(f"{listing(names)} make {grouped.ngroups} groups, and at most {MOST_GROUPS} can be used.")
        return grouped.ngroup().to_numpy(), grouped.size().index.to_frame(index=False)

    def add_total(self, name: str, rows: pd.DataFrame, seen: np.ndarray, setup: ProcessSetup) -> None:
        """Give the full likelihood its numbers never seen, and the totals `name` that follow."""
        labels, dim = row_labels(rows, setup.study)
        scale = seen.clip(min=1).astype(float).reshape(() if labels is None else -1)
        never = replace(self.parameters[0], prior=f"HalfCauchy({scale.tolist()})", labels=labels, dim=dim)
        setup.draw(replace(never, start=(scale / 2).tolist()))
        table = Table(lambda values, seen: seen + values["never_seen"], seen=seen.reshape(scale.shape).astype(float))
        setup.add(Derived(name, table, "positive", labels, dim, meaning="count")).floor = seen


def require_first_captures(study: Study) -> None:
    """Refuse an animal that is marked without being caught, since numbers rest on every capture."""
    marking = FollowUp.in_study(study, np.arange(len(study.animals))).marking
    if len(
        wrong := np.flatnonzero((marking.rows("sightings") < 0) | np.isin(marking.year, study.years_without_effort))
    ):
        problem = (
            f"{marking.describe(wrong[0])} is marked without a sighting or without effort; {len(wrong)} animals are in "
            "all. This model takes each animal to be marked at its first capture. "
        )
        remedy = advice(
            "If it was, give that capture a row in sightings, as with "
            '<files={{"sightings": ["Ringing", "Recaptures"]}}>. Else correct `marked` or the effort.'
        )
        raise StudyError(problem + remedy)


def by_animal_year(setup: ProcessSetup) -> list[str]:
    """What the rates read of `animal_years`, beyond whether an animal was looked for."""
    own, variables = setup.study.tables.get("animal_years", ()), setup.resolved()
    read = variables.columns_of("animal_years") - {"id", "year"}
    if "effort" in variables.columns and "effort" in own and (setup.study.animal_years["effort"] > 0).any():
        read.add("effort")
    return [name for name in own if name in read]


def skipped(setup: ProcessSetup) -> Skipped:
    """Which of the study's animals were not looked for, and when."""
    return setup.per_study(Skipped, lambda: Skipped(setup.study))


def moved(numbers: Tensor, moves: Tensor, now: int) -> Tensor:
    """[..., live state] numbers after the interval `now` of some [..., interval, from, to] moves."""
    live = numbers.shape[-1]
    return (numbers[..., None] * moves[..., now, :live, :live]).sum(-2)


def accumulate(entries: Tensor, kept: Tensor, moves: Tensor) -> Tensor:
    """[..., occasion, live state] the entries so far that are alive, if each occasion leaves only the share `kept`."""
    numbers = [entries[..., 0, :]]
    for now in range(entries.shape[-2] - 1):
        numbers.append(moved(numbers[-1] * kept[..., now, :], moves, now) + entries[..., now + 1, :])
    return torch.stack(torch.broadcast_tensors(*numbers), -2)


def row_labels(rows: pd.DataFrame, study: Study) -> tuple[list[int | str] | None, str | None]:
    """A quantity's labels and dimension, from a table with a column for each group and perhaps the year."""
    columns = [[study.label(str(name), value) for value in column.tolist()] for name, column in rows.items()]
    if list(rows) == ["year"]:
        return columns[0], "year"
    return [", ".join(map(str, row)) for row in zip(*columns, strict=True)] or None, None


def alike(cells: AnimalYears, setup: ProcessSetup) -> AnimalYears:
    """Animals whose own effects are integrated out differ only in what is known of them."""
    return cells.with_values({"id": TYPICAL}) if setup.axes.integrates else cells


def unseen(cells: AnimalYears, setup: ProcessSetup) -> AnimalYears:
    """These cells for animals that have never been caught."""
    blank = {
        RECORDED + name: np.nan for block in (*setup.model.start, *setup.model.observation) for name in block.columns
    }
    flags = dict.fromkeys(["seen", *sorted(unless_own(setup.study, ["caught_before", SEEN_LAST]))], False)
    return cells.with_values(blank | flags)


def starting_states(cells: AnimalYears, setup: ProcessSetup) -> Encoded:
    """[context, state] the states in which animals join the population."""
    starts = [block for block in setup.model.start if isinstance(block, Start)]
    return encode_observations(starts, setup.model.state_space, cells, setup, detects=False)


class Nodes(torch.nn.Module):
    """Some tables at each node of the animals' own effects, after the nodes' weights."""

    def __init__(self, tables: Sequence[torch.nn.Module], setup: ProcessSetup, counts: Sequence[int] = _NODES) -> None:
        super().__init__()
        self.tables, axes = torch.nn.ModuleList(tables), axes_in(torch.nn.ModuleList(tables))
        self.rule = Rule(dict.fromkeys(axes, counts[len(axes)]), max(len(setup.axes), 1))

    def forward(self, values: Values) -> list[Tensor]:
        return [self.rule.log_weights.exp(), *(over_nodes(table, values, self.rule.nodes) for table in self.tables)]


class AbundanceTerm(Term):
    """What the full likelihood adds to Huggins's. A unit is some animals of a row that are alike."""

    abundance_rows: AbundanceRows
    number: Tensor
    member: Tensor

    def __init__(
        self,
        rows: pd.DataFrame,
        observed: np.ndarray,
        caught: Table,
        number: np.ndarray,
        row: np.ndarray,
        total: str | None,
    ) -> None:
        super().__init__(rows, observed)
        self.caught, self.total, self.constant = caught, total, 0.0
        self.register_buffer("number", torch.tensor(number, dtype=torch.float64), persistent=False)
        self.register_buffer("member", torch.tensor(row), persistent=False)

    def sizes(self, values: Values) -> tuple[Tensor, Tensor]:
        """[unit] the number of animals, caught or not, and its variance given the rates."""
        if self.total:
            return values[self.total].reshape(-1).index_select(0, self.member), 0 * self.number
        caught = self.caught(values)
        return self.number / caught, self.number * (1 - caught) / caught**2

    def freely_fitted(self, values: Values) -> Tensor:
        return self.sizes(values)[0] * self.caught(values)

    def forward(self, values: Values) -> Tensor:
        if not self.total:
            return 0 * self.number.sum()
        caught, total = self.caught(values), self.sizes(values)[0]
        never, missed = total - self.number, (1 - caught).clamp(min=torch.finfo(caught.dtype).tiny)
        ways = torch.where(never < 0, -torch.inf, (total + 1).lgamma() - (never.clamp(min=0) + 1).lgamma())
        return (ways + self.number * (caught + (self.number == 0)).log() + never * missed.log()).sum() + self.constant
