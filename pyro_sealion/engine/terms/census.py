"""Counts of the female young born each year."""

import math
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_sealion._wording import listing, require_choice
from pyro_sealion.engine.core.setup import Setup
from pyro_sealion.engine.core.term import Term
from pyro_sealion.engine.core.values import Table, Values
from pyro_sealion.engine.population.population import YOUNG, Numbers
from pyro_sealion.engine.terms.base import Data
from pyro_sealion.study import Study, StudyError

CensusError = Literal["normal_poisson", "normal", "normal_sd", "lognormal", "lognormal_median", "robust_lognormal"]
_DESCRIPTIONS = {
    "normal_poisson": "normal about the expected female young, with a variance equal to the mean",
    "normal": "normal about the expected female young",
    "normal_sd": "normal about the expected female young",
    "lognormal": "lognormal with the expected female young as its mean",
    "lognormal_median": "lognormal with the expected female young as its median",
    "robust_lognormal": "lognormal with the expected female young as its mean, made robust to outliers",
}


class Census(Data):
    """The study's `census`: counts of the female young born each year.

    Counts of both sexes need the column `female_share`, and are then about the expected young of both.

    Args:
        error: "normal_poisson" has a variance equal to the mean. "normal_sd" has a given SD. The others have a given
            CV: "normal", "lognormal" (the expected number is its mean), "lognormal_median" and "robust_lognormal".
        cv, sd: for the years in which the table's column of that name gives none.
        robustness: what "robust_lognormal" adds to the lognormal's bell, whose peak is 1.

    >>> print(Census("lognormal", cv=0.05))
    lognormal with the expected female young as its mean; the cv is the table's, or else 0.05
    """

    name = "census"

    def __init__(
        self,
        error: CensusError = "normal_poisson",
        *,
        cv: float | None = None,
        sd: float | None = None,
        robustness: float = 0.01,
    ) -> None:
        require_choice("The census error", error, get_args(CensusError))
        self.error, self.robustness = error, robustness
        self.column = {"normal_poisson": None, "normal_sd": "sd"}.get(error, "cv")
        given = {name: value for name, value in {"cv": cv, "sd": sd}.items() if value is not None}
        for name, value in given.items():
            if name != self.column:
                raise ValueError(f"The census error {error!r} does not use {name}. Remove it, or choose another error.")
            if not 0 < value < math.inf:
                raise ValueError(f"The census {name} must be above 0, not {value}.")
        if not 0 <= robustness < 1:
            raise ValueError(f"robustness must be at least 0 and under 1, not {robustness}.")
        self.spread = next(iter(given.values()), math.nan)

    def applies(self, study: Study) -> bool:
        return bool(self.population_years(study))

    def population_years(self, study: Study) -> list[int]:
        return [] if study.census is None else study.census.dropna(subset="count")["year"].tolist()

    def bind(self, setup: Setup, population: Numbers | None) -> Term:
        assert population is not None
        study = setup.study
        census = study.census.dropna(subset="count")
        for column in ("cv", "sd"):
            if column != self.column and column in census and census[column].notna().any():
                setup.notes.append(
                    f"The census table's {column!r} is not used: the counts are taken as {self}. To use it, choose "
                    f"""the census error {"'normal' or a lognormal one" if column == "cv" else "'normal_sd'"}."""
                )
        if "female_share" not in census or census["female_share"].isna().all():
            if sexed := [
                name for name in census if "sex" in name.lower() or ("male" in name.lower() and name != "female_share")
            ]:
                setup.cautions.append(
                    f"The census's {listing(sexed)} is not used, and its counts are taken to be of female young. If "
                    "they are of both sexes, give the share that is female in a column `female_share`."
                )
        elif len(blank := census["year"][census["female_share"].isna()]):
            raise StudyError(
                f"census has no female_share for {listing(blank)}. Give 1 where only females were counted."
            )
        if "lognormal" in self.error and len(zeros := census.index[census["count"] <= 0]):
            advice = f"a count of 0 is impossible under the census error {self.error!r}. Use a normal one."
            raise StudyError([f"{study.where('census', row)}: {advice}" for row in zeros])
        spread = census.get(self.column, pd.Series(np.nan, census.index)).fillna(self.spread)
        if self.column and len(gaps := census["year"][~(spread > 0)]):
            raise StudyError(
                f"The census error {self.error!r} needs a {self.column} above 0 for {listing(gaps)}. Give it in the "
                f"census table's {self.column!r} column, or give the model one for all years."
            )
        return _Counts(census, spread.fillna(0.0), self, population)

    def __str__(self) -> str:
        otherwise = "" if math.isnan(self.spread) else f", or else {self.spread:g}"
        return _DESCRIPTIONS[self.error] + (f"; the {self.column} is the table's{otherwise}" if self.column else "")


def female_share(census: pd.DataFrame) -> pd.Series:
    """The share of each count that is female."""
    return census.get("female_share", pd.Series(1.0, census.index)).fillna(1.0)


class _Counts(Term):
    spread: Tensor

    def __init__(self, census: pd.DataFrame, spread: pd.Series, declared: Census, population: Numbers) -> None:
        super().__init__(census[["year"]], census["count"])
        self.error, self.robustness = declared.error, declared.robustness
        at = census["year"].to_numpy(int) - population.years[1]
        share = female_share(census).to_numpy(float)
        self.expected = Table(lambda values, at, share: values[YOUNG].index_select(0, at) / share, at=at, share=share)
        self.register_buffer("spread", torch.tensor(spread.to_numpy(float)), persistent=False)

    @property
    def scored(self) -> pd.DataFrame:
        # A floor under the bell is no density: it raises the likelihood whatever the fit.
        return super().scored.assign(floor=self.robustness * (self.error == "robust_lognormal"))

    def distribution(self, values: Values) -> Any:
        expected = self.expected(values)
        match self.error:
            case "normal_poisson":
                return dist.Normal(expected, expected.sqrt(), validate_args=False)
            case "normal":
                return dist.Normal(expected, self.spread * expected, validate_args=False)
            case "normal_sd":
                return dist.Normal(expected, self.spread, validate_args=False)
        variance = (self.spread**2).log1p()
        centre = expected.log() if self.error == "lognormal_median" else expected.log() - variance / 2
        if self.error == "robust_lognormal" and self.robustness:
            return _RobustLogNormal(centre, variance.sqrt(), self.robustness)
        return dist.LogNormal(centre, variance.sqrt(), validate_args=False)

    def written(self, drawn: Tensor, tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        return {"census": self.by_year(tables["census"], "count", drawn.clamp(min=0))}


class _RobustLogNormal(dist.LogNormal):
    """A lognormal with a floor under its bell. The floor cannot be normalised, so draws come from the bell alone."""

    def __init__(self, loc: Tensor, scale: Tensor, floor: float) -> None:
        super().__init__(loc, scale, validate_args=False)
        self.floor = floor

    def log_prob(self, value: Tensor) -> Tensor:
        bell = (-(((value.log() - self.loc) / self.scale) ** 2) / 2).exp()
        return (bell + self.floor).log() - (value * self.scale * math.sqrt(2 * math.pi)).log()
