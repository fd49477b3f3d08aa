"""The terms of a formula that are not known for each animal: its own effects, and the gaps in its covariates.

Each shifts the rate of a typical animal, on the link scale, by a multiple of a latent variable.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_sealion._support.wording import listing, suggest
from pyro_sealion.engine.core.contexts import NoValue, distinct, group, require
from pyro_sealion.engine.core.latent import MOST_EFFECTS, TYPICAL, Latent, TooManyEffects, effect_names
from pyro_sealion.engine.core.setup import Encoded, Setup
from pyro_sealion.engine.core.values import Kind, Table, Values
from pyro_sealion.engine.core.variables import Variables
from pyro_sealion.engine.rates.formulas.factors import case
from pyro_sealion.engine.rates.formulas.random_effects import CORRELATION, RandomEffect
from pyro_sealion.engine.rates.formulas.structured import Groups
from pyro_sealion.study import StudyError

_NEAREST = 1e-15  # to 0 or 1 that an effect takes a probability, so that a far node makes no history impossible
_FARTHEST = 50.0


def shifted(kind: Kind, typical: Tensor, *shifts: Tensor) -> Tensor:
    """A rate moved on its link scale."""
    shift = sum(shifts[1:], shifts[0])
    if kind == "real":
        return typical + shift
    scaled = typical * shift.clamp(-_FARTHEST, _FARTHEST).exp()
    return scaled if kind == "positive" else (scaled / (scaled + (1 - typical))).clamp(_NEAREST, 1 - _NEAREST)


def _animals(rows: pd.DataFrame, setup: Setup) -> np.ndarray:
    """[row] its animal's place in the study. The typical animal has 0, which nothing reads."""
    ids = setup.per_study("ids", lambda: pd.Index(setup.study.animals["id"]))
    place = ids.get_indexer(rows["id"])
    if len(unknown := rows["id"][(place < 0) & (rows["id"] != TYPICAL)]):
        raise StudyError(f"The study has no animal {unknown.iloc[0]!r}. {suggest(unknown.iloc[0], ids)}")
    return place.clip(min=0)


def _as_spelt(animals: pd.DataFrame, variables: Variables) -> pd.DataFrame:
    """Some columns of `animals`, under the names that a formula has for them."""
    return pd.DataFrame({name: animals[variable.column] for name, variable in variables.items()}, animals.index)


class OwnEffect:
    """`(1 | id)` in a study. Groups that an animal never leaves share an axis, and other groups have one each."""

    def __init__(self, stem: str, term: RandomEffect, groups: Groups, setup: Setup) -> None:
        self.groups, self.sd, animals = groups, term.draw_sd(stem, groups, setup), setup.study.animals
        splits = frozenset().union(*(factor.variables for factor in groups.levels.factors))
        variables = Variables(setup.study, splits, setup.model.state_space.factors)
        for_life = all(variable.column in animals and variable.by_animal for variable in variables.values())
        names = [stem] if for_life else [f"{stem}_{label}" for label in groups.labels or ()]
        self.axes = np.resize([setup.axes.place(name, effect=True) for name in names], len(groups))
        if setup.axes.effects > MOST_EFFECTS:
            raise TooManyEffects
        self.partner = self._partner(term, for_life, setup)

        every = np.arange(len(animals))
        own = [np.full(len(animals), number) for number in range(len(groups))]
        if for_life:
            own = [groups.levels.find(_as_spelt(animals, variables))]
        for name, level in zip(names, own, strict=True):
            known = np.where(level >= 0, 1.0, np.nan)  # an animal in a group with no SD has no effect
            setup.axes.reported[effect_names(name).noise] = self._standard(level.clip(min=0), every)
            setup.axes.standardised.add(effect_names(name).noise)
            setup.axes.reported[effect_names(name).effect] = self._table(level.clip(min=0), every, known)

    def _partner(self, term: RandomEffect, for_life: bool, setup: Setup) -> int | None:
        """The axis of the earlier effect that this one is correlated with."""
        if term.link is None:
            return None
        if not for_life:
            raise ValueError(f"An effect with | {term.link} | cannot be split by something that changes in life.")
        first = setup.once((CORRELATION, term.link), lambda: self)
        if first is self:
            return None
        term.draw_correlation(CORRELATION, setup)
        return int(first.axes[0])

    def _standard(self, level: np.ndarray, animal: np.ndarray) -> torch.nn.Module:
        own = Latent(self.axes[level], animal)
        if self.partner is None:
            return own

        def correlated(values: Values, own: Tensor, other: Tensor) -> Tensor:
            correlation = values[CORRELATION.name]
            return correlation * other + (1 - correlation**2).sqrt() * own

        return Table(correlated, own, Latent(np.full(len(level), self.partner), animal))

    def _table(self, level: np.ndarray, animal: np.ndarray, weight: np.ndarray) -> Table:
        sd = self.sd

        def effect(values: Values, standard: Tensor, level: Tensor, weight: Tensor) -> Tensor:
            return values[sd].reshape(-1).index_select(0, level) * weight * standard

        return Table(effect, self._standard(level, animal), level=level, weight=weight)

    def __call__(self, rows: pd.DataFrame, setup: Setup) -> Encoded | None:
        if not setup.has_effects and (rows["id"] == TYPICAL).all():
            return None
        weight, level, animal = self.groups.weight(rows), np.zeros(len(rows), np.int64), _animals(rows, setup)
        level[weight != 0] = self.groups.levels(rows[weight != 0])
        index, first = group([level, animal, pd.factorize(weight)[0]], len(rows))
        return Encoded(index, self._table(level[first], animal[first], weight[first]))


class Gaps:
    """A column of `animals` whose missing values are normal, with the mean and SD of those known in their group."""

    def __init__(self, column: str, by: tuple[str, ...], setup: Setup) -> None:
        self.column, self.by, animals = column, list(by), setup.study.animals
        variables = Variables(setup.study, (column, *by))
        for name, variable in variables.items():
            if animals is None or variable.column not in animals:
                hint = suggest(name, () if animals is None else animals.columns)
                raise StudyError(f"imputed() needs {name!r} as a column of `animals`, with one value for life. {hint}")
        animals = _as_spelt(animals, variables).assign(id=animals["id"])
        if not pd.api.types.is_numeric_dtype(animals[column]) or pd.api.types.is_bool_dtype(animals[column]):
            raise StudyError(f"animals: imputed() needs {column} to hold numbers. Give a missing category a name.")
        if len(blank := animals["id"][animals[self.by].isna().any(axis=1)]):
            raise StudyError(f"animals: imputed({column}) is by {listing(by)}, which {blank.iloc[0]} lacks.")
        place, self.groups = distinct(animals, by)
        known = pd.Series(animals[column].to_numpy(float, na_value=np.nan))
        self.missing, each = known.isna().to_numpy(), known.groupby(place)
        # It is the same for every rate that reads the column, so the design holds it under the column's name.
        learned = setup.memory.part(f"imputed({column})").keep(
            f"mean and SD by {listing(by)}" if by else "mean and SD",
            lambda: [self.groups.to_numpy(object), each.mean().to_numpy(), each.std().to_numpy()],
        )
        self.groups, (self.mean, self.sd) = pd.DataFrame(learned[0], columns=self.groups.columns), np.array(learned[1:])
        place = self._group(animals, checked=False)
        if len(few := np.flatnonzero(self.missing & ~(self.sd[place] > 0))):
            raise StudyError(
                f"animals: {animals['id'].iloc[few[0]]} has no {column}, and fewer than two different values are known "
                f"for {'animals of its ' + listing(by) if by else 'the others'}, so it cannot be imputed."
            )
        if self.missing.any() and not setup.surveying:
            self._add(known.to_numpy(), place, setup)

    def _add(self, known: np.ndarray, place: np.ndarray, setup: Setup) -> None:
        axis, count, total = setup.axes.place(self.column), int(self.missing.sum()), len(known)
        setup.axes.reported[f"{self.column}_imputed"] = Table(
            lambda values, standard, mean, sd: mean + sd * standard,
            Latent(np.full(total, axis), np.arange(total)),
            mean=np.where(self.missing, self.mean[place], known),
            sd=np.where(self.missing, self.sd[place], 0.0),
        )
        problem = (
            f"{count} of {total} animals have no {self.column}. It is integrated out, as normal with the mean and SD "
            f"of the known values{' by ' + listing(self.by) if self.by else ''}, as if they were missing at random."
        )
        remark = setup.warn if 2 * count > total else setup.note
        remark("imputed_values", problem, quantities=[self.column])

    def _group(self, rows: pd.DataFrame, checked: bool = True) -> np.ndarray:
        """[row] its group. One that the design lacks is refused; if `checked`, so is one with no spread."""
        require(rows, self.by)
        place = distinct(pd.concat([self.groups, rows[self.by]]), self.by)[0][len(self.groups) :]
        unknown = place >= len(self.sd)
        if checked:
            unknown |= ~(self.sd[place.clip(max=len(self.sd) - 1)] > 0)
        if unknown.any():
            where = case(rows, unknown.argmax(), frozenset(self.by))
            raise NoValue(f"{self.column} cannot be imputed at {where}: the fitted study has too few values there.")
        return place

    def filled(self, rows: pd.DataFrame, by: float = 0.0) -> pd.DataFrame:
        """With each gap at its mean, and so many SDs more."""
        column = rows[self.column].to_numpy(float, na_value=np.nan, copy=True)
        if (missing := np.isnan(column)).any():
            place = self._group(rows[missing])
            column[missing] = self.mean[place] + by * self.sd[place]
        return rows.assign(**{self.column: column})

    def shift(self, rows: pd.DataFrame, slope: Callable[[pd.DataFrame], Encoded], setup: Setup) -> Encoded | None:
        """`slope` gives the change in the linear predictor for one SD, in rows that have a gap."""
        if not (missing := rows[self.column].isna().to_numpy()).any():
            return None
        place, slopes = slope(rows[missing])
        animal = _animals(rows[missing], setup)
        number, first = group([place, animal], len(place))
        index = np.zeros(len(rows), np.int64)
        index[missing] = number + 1

        def shifts(values: Values, slopes: Tensor, standard: Tensor, place: Tensor, zero: Tensor) -> Tensor:
            return torch.cat([zero, slopes.index_select(0, place) * standard])

        standard = Latent(np.full(len(first), setup.axes.place(self.column)), animal[first])
        return Encoded(index, Table(shifts, slopes, standard, place=place[first], zero=[0.0]))
