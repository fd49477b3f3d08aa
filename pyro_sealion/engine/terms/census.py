"""Counts of the population: of its female young, or of any ages and states."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import LogNormal  # Pyro's checks its arguments regardless, which torch 2.6 cannot map

from pyro_sealion._support.wording import listing, require_choice, suggest
from pyro_sealion.engine.core.expressions import Expression
from pyro_sealion.engine.core.parameters import Parameter
from pyro_sealion.engine.core.term import Term
from pyro_sealion.engine.core.values import Values
from pyro_sealion.engine.population.colonies import COLONY, colony_numbers
from pyro_sealion.engine.population.numbers import Numbers
from pyro_sealion.engine.process import ProcessSetup
from pyro_sealion.engine.terms.base import Data
from pyro_sealion.study import Study, StudyError, normalise_label
from pyro_sealion.study.known_tables import CENSUS

STAGE = "stage"  # the column that says what a row counts
CensusError = Literal["normal_poisson", "normal", "normal_sd", "lognormal", "lognormal_median", "robust_lognormal"]
_DESCRIPTIONS = {
    "normal_poisson": "normal about the expected {}, with a variance equal to the mean",
    "normal": "normal about the expected {}",
    "normal_sd": "normal about the expected {}",
    "lognormal": "lognormal with the expected {} as its mean",
    "lognormal_median": "lognormal with the expected {} as its median",
    "robust_lognormal": "lognormal with the expected {} as its mean, made robust to outliers",
}
_CV = Parameter("census_cv", "Gamma(2, 10)", kind="positive", start=0.1)
_SD = Parameter("census_sd", "HalfNormal(a quarter of the mean count)", kind="positive", meaning="sd")


class Census(Data):
    """The study's `census`: yearly counts of females, by default of the young.

    Counts of both sexes need the column `female_share`, and counts of several colonies the column `colony`.

    Args:
        error: "normal_poisson" has a variance equal to the mean. "normal_sd" has a given SD. The others have a given
            CV: "normal", "lognormal" (the expected number is its mean), "lognormal_median" and "robust_lognormal".
        cv, sd: for the years in which the table's column of that name gives none.
        robustness: what "robust_lognormal" adds to the lognormal's bell, whose peak is 1.
        of: a condition on `age` and `state` for the animals counted, or one for each label in the column `stage`.
        estimated: whether there is more error than is given, with a `census_cv` for each stage; or for "normal_sd"
            a `census_sd`. The variances add, and no cv or sd need then be given.

    >>> print(Census("lognormal", cv=0.05))
    lognormal with the expected female young as its mean; the cv is the table's, or else 0.05
    >>> print(Census("normal_sd", of="age >= 1", estimated=True))
    normal about the expected females with age >= 1; the sd is the table's, and census_sd adds to it
    """

    table = CENSUS
    check_title = "The census"
    misfit_advice = (
        "The counts vary more than their stated error and the vital rates explain, so intervals for abundance and "
        "projections are too narrow. Estimate the census error and let breeding vary by year, as the stochastic "
        "variant does."
    )

    def __init__(
        self,
        error: CensusError = "normal_poisson",
        *,
        cv: float | None = None,
        sd: float | None = None,
        robustness: float = 0.01,
        of: str | Mapping[str, str] | None = None,
        estimated: bool = False,
    ) -> None:
        require_choice("The census error", error, get_args(CensusError))
        self.error, self.robustness, self.of = error, robustness, of
        self.column = {"normal_poisson": None, "normal_sd": "sd"}.get(error, "cv")
        given = {name: value for name, value in {"cv": cv, "sd": sd}.items() if value is not None}
        for name, value in given.items():
            if name != self.column:
                raise ValueError(f"The census error {error!r} does not use {name}. Remove it, or choose another error.")
            if not 0 < value < math.inf:
                raise ValueError(f"The census {name} must be above 0, not {value}.")
        if not 0 <= robustness < 1:
            raise ValueError(f"robustness must be at least 0 and under 1, not {robustness}.")
        if estimated and error == "robust_lognormal":
            raise ValueError("The error 'robust_lognormal' is no density, so it cannot be estimated. Use 'lognormal'.")
        stages = of if isinstance(of, Mapping) else {"": "age == 0" if of is None else of}
        if not stages or not all(isinstance(text, str) for text in stages.values()):
            raise ValueError(f'of must be a condition such as "age >= 1", or one for each stage; not {of!r}.')
        self.stages = {str(stage): Expression(text) for stage, text in stages.items()}
        self.spread = next(iter(given.values()), math.nan)
        self.parameters = (_SD if self.column == "sd" else _CV,) if estimated else ()

    def applies(self, study: Study) -> bool:
        return bool(self.population_years(study))

    def population_years(self, study: Study) -> list[int]:
        return [] if study.census is None else study.census.dropna(subset="count")["year"].tolist()

    def bind(self, setup: ProcessSetup, population: Numbers | None) -> Term:
        assert population is not None
        census = setup.study.census.dropna(subset="count")
        self._check(census, setup)
        spread = census.get(self.column, pd.Series(np.nan, census.index)).fillna(self.spread)
        if self.column and not self.parameters and len(gaps := census["year"][~(spread > 0)]):
            raise StudyError(
                f"The census error {self.error!r} needs a {self.column} above 0 for {listing(gaps)}. Give it in the "
                f"census table's {self.column!r} column, give the model one for all years, or estimate it."
            )
        for parameter in self.parameters:
            if parameter is _SD:
                size = max(float(census["count"].mean()), 1.0)
                parameter = replace(parameter, prior=f"HalfNormal({size / 4:.4g})", start=size / 10)
            setup.draw(replace(parameter, labels=list(self.stages) if isinstance(self.of, Mapping) else None))
        term = CensusTerm(census, spread.fillna(0.0), self, population, setup)
        population.observe(term, setup)
        return term

    def _check(self, census: pd.DataFrame, setup: ProcessSetup) -> None:
        study = setup.study
        for column in ("cv", "sd"):
            if column != self.column and column in census and census[column].notna().any():
                errors = "'normal' or a lognormal one" if column == "cv" else "'normal_sd'"
                problem = f"The census table's {column!r} is not used: the counts are taken as {self}."
                setup.note(
                    "unused_column", problem, f"To use it, choose the census error {errors}.", ["census", column]
                )
        if "female_share" not in census or census["female_share"].isna().all():
            if sexed := [
                name for name in census if "sex" in name.lower() or ("male" in name.lower() and name != "female_share")
            ]:
                setup.warn(
                    "unused_column",
                    f"The census's {listing(sexed)} is not used, and its counts are taken to be of {self._who}.",
                    "If they are of both sexes, give the share that is female in a column `female_share`.",
                    ["census", *sexed],
                )
        elif len(blank := census["year"][census["female_share"].isna()]):
            raise StudyError(
                f"census has no female_share for {listing(blank)}. Give 1 where only females were counted."
            )
        if "lognormal" in self.error and len(zeros := census.index[census["count"] <= 0]):
            advice = f"a count of 0 is impossible under the census error {self.error!r}. Use a normal one."
            raise StudyError([f"{study.where('census', row)}: {advice}" for row in zeros])

    @property
    def _who(self) -> str:
        if isinstance(self.of, Mapping):
            return f"females of each stage ({listing(f'{stage}: {text}' for stage, text in self.stages.items())})"
        return "female young" if self.of is None else f"females with {self.of}"

    def __str__(self) -> str:
        otherwise = "" if math.isnan(self.spread) else f", or else {self.spread:g}"
        given = f"; the {self.column} is the table's{otherwise}" if self.column else ""
        more = "".join(f", and {parameter.name} adds to it" for parameter in self.parameters)
        return _DESCRIPTIONS[self.error].format(self._who) + given + more


def female_share(census: pd.DataFrame) -> pd.Series:
    """The share of each count that is female."""
    return census.get("female_share", pd.Series(1.0, census.index)).fillna(1.0)


class CensusTerm(Term):
    """Each row is a count in one of the `series`: a colony's, of one stage."""

    among: Tensor  # [series, age, state] 1 for the animals that it counts
    series: Tensor  # [row]
    stage: Tensor  # [row]
    at: Tensor  # [row] its place among the population's years
    share: Tensor  # [row] that is female
    spread: Tensor  # [row] the cv or sd that is given

    def __init__(
        self, census: pd.DataFrame, spread: pd.Series, declared: Census, population: Numbers, setup: ProcessSetup
    ) -> None:
        cycle, stages = population.life_cycle, list(declared.stages)
        used = {COLONY: bool(cycle.classes.colonies), STAGE: isinstance(declared.of, Mapping)}
        _check_series(census, used)
        colony = stage = np.zeros(len(census), int)
        if used[COLONY]:
            colony = colony_numbers("census", census[COLONY], cycle.classes.colonies, setup.study)
        if used[STAGE]:
            stage = pd.Index(map(normalise_label, stages)).get_indexer(pd.Index(map(normalise_label, census[STAGE])))
            if len(unknown := census[STAGE][stage < 0]):
                where, label = setup.study.where("census", unknown.index[0]), unknown.iloc[0]
                raise StudyError(f"{where}: the model has no stage {label!r}. {suggest(label, stages)}")
        names = {COLONY: np.array(cycle.classes.colonies or [""])[colony], STAGE: np.array(stages)[stage]}
        keys = [name for name in used if used[name]]
        super().__init__(census[["year"]].assign(**{name: names[name] for name in keys}), census["count"])
        if self.rows.duplicated().any():
            raise StudyError(f"census has two counts for {listing(self.rows[self.rows.duplicated()].iloc[0])}.")
        pairs, first, series = np.unique(np.c_[colony, stage], return_index=True, return_inverse=True, axis=0)
        self.labels = [listing(names[name][row] for name in keys) for row in first]  # of the series
        self.declared, self.source_rows = declared, census.index
        self.numbers, self.correction = lambda values: values.once(population), population.correction
        self.axis_label = "Young" if declared.of is None else "Animals counted"
        counted = [_counted(condition, population, setup) for condition in declared.stages.values()]
        constants = {
            "among": np.array([counted[kind] * (cycle.classes.home == home) for home, kind in pairs], float),
            "series": series.ravel(),
            "stage": stage,
            "at": census["year"].to_numpy(int) - population.years[0],
            "share": female_share(census).to_numpy(float),
            "spread": spread.to_numpy(float),
        }
        for name, value in constants.items():
            self.register_buffer(name, torch.tensor(value), persistent=False)

    @property
    def scored(self) -> pd.DataFrame:
        # A floor under the bell is no density: it raises the likelihood whatever the fit.
        return super().scored.assign(floor=self.declared.robustness * (self.declared.error == "robust_lognormal"))

    def females(self, numbers: Tensor) -> Tensor:
        """[..., age, state] -> [..., series] the females that each series counts."""
        return numbers.flatten(-2) @ self.among.flatten(1).T

    def expected(self, values: Values) -> Tensor:
        """[row] what each count would be without error."""
        females = self.females(self.numbers(values))
        return females.flatten().index_select(0, self.at * len(self.among) + self.series) / self.share

    def distribution(self, values: Values) -> Any:
        return self.about(self.expected(values), self.spread, self.extra(values).index_select(0, self.stage))

    def extra(self, values: Values) -> Tensor:
        """[stage] the estimated cv or sd, or 0."""
        if not self.declared.parameters:
            return self.spread.new_zeros(len(self.declared.stages))
        return values[self.declared.parameters[0].name].reshape(-1)

    def about(self, expected: Tensor, given: Tensor, extra: Tensor) -> Any:
        """The distribution of counts, with the cv or sd that is given and the one that is estimated."""
        error, robustness = self.declared.error, self.declared.robustness
        spread = (given**2 + extra**2).sqrt() if self.declared.parameters else given
        match error:
            case "normal_poisson":
                return dist.Normal(expected, (expected + (spread * expected) ** 2).sqrt(), validate_args=False)
            case "normal":
                return dist.Normal(expected, spread * expected, validate_args=False)
            case "normal_sd":
                return dist.Normal(expected, spread, validate_args=False)
        variance = (spread**2).log1p()
        centre = expected.log() if error == "lognormal_median" else expected.log() - variance / 2
        if error == "robust_lognormal" and robustness:
            return _RobustLogNormal(centre, variance.sqrt(), robustness)
        return LogNormal(centre, variance.sqrt(), validate_args=False)

    def factor(self, values: Values) -> Tensor:
        return self(values) + self.correction(values)

    def misses(self, values: Values, year: int, numbers: Tensor) -> Tensor | None:
        if not len(rows := np.flatnonzero(self.rows["year"] == year)):
            return None
        own = slice(rows[0], rows[-1] + 1)  # the table is in order of year
        expected = self.females(numbers).index_select(-1, self.series[own]) / self.share[own]
        error = self.about(self.observed[own] + 1, self.spread[own], self.extra(values)[self.stage[own]]).stddev
        return (self.observed[own] - expected) / error

    def written(self, drawn: Tensor, tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        census = tables["census"].copy()
        census.loc[self.source_rows, "count"] = drawn.clamp(min=0).numpy()
        return {"census": census}


def _check_series(census: pd.DataFrame, used: Mapping[str, bool]) -> None:
    remedies = {COLONY: "the population its `colonies`", STAGE: 'the census an `of` like {"young": "age == 0", ...}'}
    for column, wanted in used.items():
        if wanted and column not in census:
            raise StudyError(f"census needs a column `{column}`, to say which {column} each row counts.")
        keys = ["year", *(name for name in used if name != column and name in census)]
        if not wanted and column in census and census.duplicated(keys).any():
            raise StudyError(f"census has a count for each {column}, but the model has one. Give {remedies[column]}.")


def _counted(condition: Expression, population: Numbers, setup: ProcessSetup) -> np.ndarray:
    """[age, state] whether a condition holds."""
    cycle, states = population.life_cycle, setup.model.life_states
    if others := condition.variables - {"age", *states.factors}:
        raise ValueError(f"A census counts by age and state, and cannot read {listing(sorted(others))}.")
    live = pd.DataFrame(states.live * (len(cycle.states) // len(states.live)))
    live = live.astype({name: pd.CategoricalDtype(levels) for name, levels in states.factors.items()})
    holds = condition.holds(pd.DataFrame({"age": range(cycle.oldest + 100)}).merge(live, "cross")).reshape(
        -1, len(live)
    )
    if (holds[cycle.oldest :] != holds[cycle.oldest]).any():
        raise ValueError(f"A census of {condition} splits the oldest class, {cycle.oldest}+. Raise `oldest`.")
    if not holds.any():
        raise ValueError(f"A census of {condition} would count no animal.")
    return holds[: cycle.oldest + 1]


class _RobustLogNormal(LogNormal):
    """A lognormal with a floor under its bell. The floor cannot be normalised, so draws come from the bell alone."""

    def __init__(self, loc: Tensor, scale: Tensor, floor: float) -> None:
        super().__init__(loc, scale, validate_args=False)
        self.floor = floor

    def log_prob(self, value: Tensor) -> Tensor:
        bell = (-(((value.log() - self.loc) / self.scale) ** 2) / 2).exp()
        return (bell + self.floor).log() - (value * self.scale * math.sqrt(2 * math.pi)).log()
