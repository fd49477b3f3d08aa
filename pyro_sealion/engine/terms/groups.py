"""The groups of a study of abundance: which traits make them, when each was surveyed, and what each lost on capture."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from pyro_sealion.engine.core.animal_years import AnimalYears
from pyro_sealion.engine.observations.surveys import surveys_looked
from pyro_sealion.study import Study

MOST_GROUPS = 50
_MOST_CODES, _ANIMALS_A_CODE = 20, 5  # a column of numbers with so few values, each so common, holds codes of groups
_CLEAR = 3.0  # standard errors
_NOT_TRAITS = ("id", "marked", "removed", "cohort")


def names_groups(column: pd.Series) -> bool:
    """Whether a column of `animals` names groups, and is not a measurement or nearly a name for each animal."""
    few = min(_MOST_CODES if pd.api.types.is_numeric_dtype(column) else MOST_GROUPS, len(column) // _ANIMALS_A_CODE)
    return column.nunique() <= max(few, 2)


def with_categories(study: Study, groups: Sequence[str], traits: Sequence[str]) -> list[str]:
    """The columns `groups`, and those of `traits` that are categories."""
    return [*groups, *(name for name in traits if name not in groups and names_groups(study.animals[name]))]


def group_numbers(study: Study, columns: Sequence[str]) -> np.ndarray:
    """[animal] its group by some columns of `animals`."""
    if not columns:
        return np.zeros(len(study.animals), np.int64)
    return study.animals.groupby(list(columns), dropna=False, observed=True).ngroup().to_numpy()


def _totals(flags: np.ndarray, group: np.ndarray) -> np.ndarray:
    """[animal, occasion] -> [group, occasion]"""
    return pd.DataFrame(flags).groupby(group).sum().to_numpy()


def _removed(study: Study) -> np.ndarray:
    return study.animals.reindex(columns=["removed"])["removed"].to_numpy(float, na_value=np.nan)


def captures(study: Study) -> tuple[np.ndarray, np.ndarray]:
    """[animal, occasion] whether it was caught, and whether it was then not released."""
    animals, sightings, years = study.animals, study.sightings, np.array(study.years)
    caught = np.zeros((len(animals), len(years)), bool)
    caught[pd.Index(animals["id"]).get_indexer(sightings["id"]), sightings["year"] - years[0]] = True
    return caught, caught & (_removed(study)[:, None] == years)


def shares_lost(study: Study, columns: Sequence[str]) -> np.ndarray:
    """[animal, occasion] the share of its group's catch that was not released."""
    group = group_numbers(study, columns)
    caught, lost = (_totals(each, group) for each in captures(study))
    return (lost / caught.clip(min=1))[group]


def losses_depend_on(study: Study, trait: str) -> bool:
    """Whether the captures that ended in a loss differ clearly from the others in a measured trait."""
    if not pd.api.types.is_numeric_dtype(study.animals[trait]):
        return False
    caught, lost = (each[:, :-1] for each in captures(study))
    value = study.animals[trait].to_numpy(float, na_value=np.nan)[np.nonzero(caught)[0]]
    with np.errstate(all="ignore"):
        return len(value) > 2 and bool(abs(np.corrcoef(value, lost[caught])[0, 1]) * np.sqrt(len(value)) > _CLEAR)


class Skipped:
    """The surveys in which some animals were looked for and others were not: dots, or an `effort` of 0 of their own."""

    def __init__(self, study: Study) -> None:
        self.study, years, own = study, np.array(study.years), study.animal_years
        self.dots = np.zeros((len(study.animals), len(years)), bool)  # [animal, occasion]
        if own is not None and "effort" in own:
            own = own[own["effort"].eq(0).fillna(False) & own["year"].isin(years)]
            self.dots[pd.Index(study.animals["id"]).get_indexer(own["id"]), own["year"] - years[0]] = True
        self.idle = np.isin(years, study.years_without_effort)
        self.unmarked = years < study.animals["marked"].to_numpy()[:, None]
        # What is written of an animal after its removal says nothing of the surveys. Nor does a lack of dots before
        # its marking, if the study never has any there.
        self.telling = ~(years > _removed(study)[:, None]) & ~self.idle
        self.dots &= self.telling
        if not (self.dots & self.unmarked).any():
            self.telling &= ~self.unmarked

    @cached_property
    def patterns(self) -> np.ndarray:
        """[animal, occasion] which surveys of a session skipped it, as a number that is 0 if none did."""
        animal, occasion = np.indices(self.dots.shape).reshape(2, -1)
        cells = AnimalYears(self.study, self.study.animals, animal, occasion + self.study.years[0])
        return surveys_looked(cells)[0].reshape(self.dots.shape)

    def whole_groups(self, columns: Sequence[str]) -> np.ndarray:
        """[animal, occasion] whether nobody of its group was looked for."""
        group = group_numbers(self.study, columns)
        dots = _totals(self.dots, group)
        return ((dots > 0) & (dots == _totals(self.telling, group)))[group]

    def unexplained(self, columns: Sequence[str]) -> np.ndarray:
        """[animal, occasion] whether it was not looked for though others of its group were."""
        unexplained = self.dots & ~self.whole_groups(columns)
        if not self.patterns.any():
            return unexplained
        by_group = pd.DataFrame(self.patterns).groupby(group_numbers(self.study, columns))
        return unexplained | (self.patterns > by_group.transform("min").to_numpy())

    def explained_by(self, columns: Sequence[str]) -> list[str]:
        """The further column of `animals`, if one is needed and there is one, whose groups were skipped whole."""
        if not ((self.dots.any() or self.patterns.any()) and self.unexplained(columns).any()):
            return []
        animals = self.study.animals
        others = [name for name in animals if name not in (*columns, *_NOT_TRAITS) and animals[name].notna().all()]
        for name in sorted(others, key=lambda name: animals[name].nunique()):
            if names_groups(animals[name]) and not self.unexplained([*columns, name]).any():
                return [name]
        return []

    def looked(self, columns: Sequence[str]) -> np.ndarray:
        """[animal, occasion] whether it would have been looked for, had it not yet been caught."""
        return ~(self.dots | self.whole_groups(columns) | self.idle)
