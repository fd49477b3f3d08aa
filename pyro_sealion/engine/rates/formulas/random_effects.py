"""Random effects: independent, a random walk, or autoregressive."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from operator import itemgetter
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_sealion.engine.core.latent import MOST_EFFECTS, effect_names
from pyro_sealion.engine.core.new_levels import NEW_NOISE
from pyro_sealion.engine.core.parameters import Parameter
from pyro_sealion.engine.core.priors import Prior
from pyro_sealion.engine.core.setup import Setup
from pyro_sealion.engine.core.values import Derived, Table, Values
from pyro_sealion.engine.core.variables import unless_own
from pyro_sealion.engine.core.year_effects import YearEffects
from pyro_sealion.engine.rates.formulas.factors import Factor, Levels, plain
from pyro_sealion.engine.rates.formulas.structured import (
    Bound,
    Groups,
    Piece,
    Structure,
    draw_noise,
    spread,
    year_positions,
)
from pyro_sealion.study import StudyError

_MOST_STEPS = 1000
CORRELATION = Parameter("id_correlation", "Uniform(-1, 1)", kind="real")


@dataclass(frozen=True)
class RandomEffect(Structure):
    """An effect for each level of `factors`. Its SD is that of a step for "rw", and of the effects otherwise.

    Two effects of an animal with the same `link` are correlated.
    """

    factors: tuple[Factor, ...]
    process: Literal["independent", "rw", "ar1"] = "independent"
    sd: Parameter | None = None
    link: str | None = None

    @property
    def is_own(self) -> bool:
        """Whether it is each animal's own, for life."""
        return self.process == "independent" and self.factors == (Factor("id", forced=True),)

    @property
    def label(self) -> str:  # type: ignore[override]
        names = [name for factor in self.factors for name in sorted(factor.variables)]
        return "_".join(names if self.process == "independent" else [*names, self.process])

    def parameters(self, stem: str, scaled: bool) -> tuple[Parameter, ...]:
        if self.process == "ar1":
            return spread(stem, scaled), replace(CORRELATION, name=f"{stem}_correlation")
        return (spread(stem, scaled), CORRELATION) if self.link else (spread(stem, scaled),)

    @staticmethod
    def draw_correlation(correlation: Parameter, setup: Setup) -> None:
        setup.draw(correlation)
        prior = Prior(setup.prior(correlation))
        if prior.family == "Flat" or any(prior().support.check(torch.tensor(far)).any() for far in (-1.001, 1.001)):
            raise ValueError(f"The prior of {correlation.name!r} must lie between -1 and 1, as Uniform(-1, 1) does.")

    def bind(self, stem: str, groups: Groups, setup: Setup) -> Bound:
        if self.link:
            raise ValueError(
                f"Correlated effects need quadrature, which takes at most {MOST_EFFECTS} effects for an animal, and no "
                f"other use of id. Simplify the model, or remove | {self.link} | from {groups.rate}."
            )
        levels, count = Levels(groups.memory, self.factors, groups.frame), len(groups)
        name, (first, *others) = stem if self.sd else effect_names(stem).effect, self.factors
        yearly = not others and (self.process != "independent" or first.text in ("year", "cohort"))
        dim = "year" if first.text == "year" and not others and groups.labels is None else None
        labels = levels.labels if self.process == "independent" else self._steps(levels)
        sd = self.draw_sd(stem, groups, setup)
        if self.process == "ar1":
            self.draw_correlation(replace(self.parameters(stem, False)[1], labels=groups.labels), setup)
        steps = groups.each(labels[1:] if self.process == "rw" else labels)
        noise = draw_noise(stem, steps, setup, dim if self.sd else None)

        def onward(values: Values, last: Tensor, noise: Tensor) -> Tensor:
            """[group, 1] effects and [group, step] noise -> [group, step] effects that follow."""
            steps = values[sd].reshape(-1, 1) * noise
            if self.process != "ar1":
                return last + steps.cumsum(1) if self.process == "rw" else steps
            kept, path = values[f"{stem}_correlation"].reshape(-1, 1), [last]
            for step in ((1 - kept**2).sqrt() * steps).split(1, 1):
                path.append(kept * path[-1] + step)
            return torch.cat(path[1:], 1)

        def effects(values: Values) -> Tensor:
            standard = values[noise].reshape(count, -1)
            first = values[sd].reshape(-1, 1) * standard[:, :1]
            if self.process == "rw":  # centred, so that the intercept is the mean over the years
                walk = torch.cat([0 * first, onward(values, 0 * first, standard)], 1)
                return (walk - walk.mean(1, keepdim=True)).flatten()
            return torch.cat([first, onward(values, first, standard[:, 1:])], 1).flatten()

        shown = labels if others else [setup.study.label(first.text, label) for label in labels]
        setup.add(
            Derived(name, Table(effects), "real", groups.each(shown), dim, listed=bool(self.sd), meaning="effect")
        )

        def law(values: Values, owner: Tensor) -> tuple[Tensor, Tensor]:
            size = values[sd].reshape(-1)[owner]
            if self.process != "ar1":
                return torch.full_like(size, self.process == "rw"), size
            kept = values[f"{stem}_correlation"].reshape(-1)[owner]
            return kept, (1 - kept**2).sqrt() * size

        if timing := self._timing(levels, labels, groups, setup):
            year, series = timing
            width = series.max() + 1
            every = np.tile(year, count), (np.arange(count)[:, None] * width + series).ravel()
            each = partial(law, owner=torch.arange(count).repeat_interleave(int(width)))
            persists = self.process != "independent"
            setup.year_effects.append(YearEffects(groups.rate, name, *every, each, itemgetter(name), persists=persists))

        def piece(rows: pd.DataFrame, group: np.ndarray) -> Piece:
            place = year_positions(groups.rate, first.text, labels, first.numbers(rows)) if yearly else levels(rows)
            return Piece((group * len(labels) + place)[:, None], np.ones((len(rows), 1)), lambda values: values[name])

        def new_levels(rows: pd.DataFrame, group: np.ndarray, setup: Setup) -> Piece:
            place = levels.find(rows)
            if not (new := place < 0).any() or setup.new_levels is None:
                return piece(rows, group)
            keys = zip(group[new].tolist(), *(map(plain, each(rows[new])) for each in self.factors), strict=True)
            number, keys = pd.factorize(pd.Series(list(keys)))
            at, owner = setup.new_levels.places(stem, keys), torch.tensor([key[0] for key in keys])
            place = group * len(labels) + place
            place[new] = count * len(labels) + number

            def source(values: Values) -> Tensor:
                return torch.cat([values[name], values[sd].reshape(-1)[owner] * values[NEW_NOISE][at]])

            return Piece(place[:, None], np.ones((len(rows), 1)), source)

        def new_steps(rows: pd.DataFrame, group: np.ndarray, setup: Setup) -> Piece:
            """Either process runs backwards as it does forwards."""
            wanted = first.numbers(rows)
            span = range(min(labels[0], int(wanted.min())), max(labels[-1], int(wanted.max())) + 1)
            if len(span) > 2 * _MOST_STEPS or setup.new_levels is None:
                return piece(rows, group)
            before, after = (
                setup.new_levels.places(stem, product(range(count), steps)).view(count, len(steps))
                for steps in (range(labels[0] - 1, span.start - 1, -1), range(labels[-1] + 1, span.stop))
            )

            def source(values: Values) -> Tensor:
                path = values[name].reshape(count, -1)
                if before.numel():
                    path = torch.cat([onward(values, path[:, :1], values[NEW_NOISE][before]).flip(1), path], 1)
                if after.numel():
                    path = torch.cat([path, onward(values, path[:, -1:], values[NEW_NOISE][after])], 1)
                return path.flatten()

            place = group * len(span) + year_positions(groups.rate, first.text, span, wanted)
            return Piece(place[:, None], np.ones((len(rows), 1)), source)

        return Bound(piece, name if yearly else None, new_levels if self.process == "independent" else new_steps)

    def __str__(self) -> str:
        return f"a normal effect for each {self.label}"

    def _timing(self, levels: Levels, labels: list[Any], groups: Groups, setup: Setup) -> tuple[Any, Any] | None:
        """If these are effects of the year: each level's year, and which of the other factors' series it is in."""
        study = setup.study
        offsets = {"year": 0, "time": study.years[0], "occasion": study.years[0] - 1}
        clocks = [f for f in self.factors if f.text in unless_own(study, offsets) and not f.edges]
        if len(clocks) != 1 or not study.is_yearly:
            return None
        if len(self.factors) == 1:
            return np.array(labels, int) + offsets[clocks[0].text], np.zeros(len(labels), int)
        rows = groups.frame.iloc[np.unique(levels(groups.frame), return_index=True)[1]]
        series = Levels(groups.memory, [each for each in self.factors if each not in clocks], rows)(rows)
        return clocks[0].numbers(rows).astype(int) + offsets[clocks[0].text], series

    def _steps(self, levels: Levels) -> list[int]:
        values = levels.labels
        if len(values) < 2 or not all(type(step) is int for step in values) or max(values) - min(values) > _MOST_STEPS:
            raise StudyError(
                f"{self.process}({self.factors[0].text}) in {levels.rate!r} needs whole numbers such as years: "
                f"at least two, and at most {_MOST_STEPS} apart."
            )
        return list(range(min(values), max(values) + 1))
