"""Several colonies: the values of a column of `animals`, or the levels of a factor of the state."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyro_sealion._support.diagnostics import Diagnostic, note, warning
from pyro_sealion._support.wording import listing, suggest
from pyro_sealion.engine.core.states import States
from pyro_sealion.engine.core.variables import resolve
from pyro_sealion.engine.population.life_cycle import LiveStates
from pyro_sealion.engine.process import ProcessSetup
from pyro_sealion.engine.rates.formulas.factors import plain
from pyro_sealion.engine.transitions.hidden_factors import AtBirth
from pyro_sealion.study import Study, StudyError, normalise_label

COLONY = "colony"  # the column of a table of counts that says whose they are


def _marked(name: str, study: Study) -> list[Any]:
    column = resolve(study, name).column
    if study.animals is None or column not in study.animals:
        known = suggest(name, () if study.animals is None else study.animals.columns)
        raise StudyError(f"colonies={name!r} is neither a factor of the state nor a column of animals. {known}")
    return [plain(level) for level in study.animals[column].dropna().unique()]


def colony_levels(name: str, setup: ProcessSetup) -> list[Any]:
    """The colonies. Those of a column are the ones that are counted, if any are, spelt as in `animals`."""
    if name in (factors := setup.model.life_states.factors):
        return list(factors[name])
    marked, census = _marked(name, setup.study), setup.study.census
    if census is None or COLONY not in census or "census" not in setup.model.term_names:
        return sorted(marked)
    spelt = {normalise_label(level): level for level in [*census.dropna(subset=["count", COLONY])[COLONY]]}
    spelt |= {key: level for level in marked if (key := normalise_label(level)) in spelt}
    return sorted(spelt.values(), key=str)


def colony_numbers(table: str, labels: pd.Series, colonies: Sequence[Any], study: Study) -> np.ndarray:
    """[row] the colony that each of a table's labels names."""
    known = pd.Index([normalise_label(colony) for colony in colonies])
    numbers = known.get_indexer([normalise_label(label) for label in labels])
    if problems := [
        f"{study.where(table, row)}: the colony is {'blank' if pd.isna(label) else repr(label)}. "
        + suggest(label, colonies)
        for row, label in labels[numbers < 0].drop_duplicates().items()
    ]:
        raise StudyError(problems)
    return numbers


def dealt_at_birth(setup: ProcessSetup) -> list[str]:
    """The hidden factors in which the animals of a population differ."""
    return [step.by for step in setup.model.life_steps if isinstance(step, AtBirth)]


def classes_of(name: str | None, setup: ProcessSetup) -> LiveStates:
    states = setup.model.life_states
    labels = states.labels[: len(states.live)]
    newborn = "newborn" if dealt_at_birth(setup) else None
    if name is None:
        return LiveStates(labels, np.zeros(len(labels), int), newborn=newborn)
    levels = colony_levels(name, setup)
    if name not in states.factors:
        home = np.repeat(np.arange(len(levels)), len(labels))
        return LiveStates(labels * len(levels), home, [*map(str, levels)], isolated=True, newborn=newborn)
    rest = States({**states.factors, name: ("alive",)})
    kinds = [rest.labels[rest.live.index({**state, name: "alive"})] for state in states.live]
    home = np.array([levels.index(state[name]) for state in states.live])
    return LiveStates(kinds, home, [*map(str, levels)], newborn=newborn)


def mismatches(name: str | None, setup: ProcessSetup) -> Iterator[Diagnostic]:
    """Where counted colonies have no marked animals, or marked animals no counts."""
    if name is None or name in setup.model.life_states.factors:
        return
    marked, counted = set(_marked(name, setup.study)), set(colony_levels(name, setup))
    unmarked, uncounted = sorted(map(str, counted - marked)), sorted(map(str, marked - counted))
    remark = warning if unmarked and uncounted else note  # both may mean a misspelling
    if unmarked:
        problem = (
            f"No animal was marked in {listing(unmarked)}, so the rates there rest on the counts and other colonies."
        )
        yield remark("colony_mismatch", problem, quantities=[name])
    if uncounted:
        problem = f"There is no count for {listing(uncounted)}. Its animals inform the rates, but are in no colony."
        yield remark("colony_mismatch", problem, quantities=[name])
