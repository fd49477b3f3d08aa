"""The population's future, under the fitted rates and under scenarios."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from pyro_sealion._progress import progress_bar
from pyro_sealion._wording import spans
from pyro_sealion.analysis.population import demographic_noise
from pyro_sealion.analysis.population.environmental_noise import BIRTHS, DEATHS, FATES, START, ResampledYears, stream
from pyro_sealion.analysis.population.growth import fitted_numbers
from pyro_sealion.analysis.population.projection_result import BASELINE, QUANTITIES, Projection
from pyro_sealion.analysis.population.scenarios import Scenario
from pyro_sealion.analysis.population.yearly_matrices import YearlyMatrices, Years, life_rates, warn
from pyro_sealion.inference import Fit
from pyro_sealion.inference.delta_method import Array
from pyro_sealion.inference.settings import whole_number

_MOST_ANIMALS = 1e12
_FEWEST_YEARS = 5


def project(
    fit: Fit,
    years: int = 20,
    scenario: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    seed: int = 0,
    *,
    draws: int = 1000,
    resample: Years | None = None,
    start_pups: float | None = None,
    progress: bool = True,
) -> Projection:
    """Female `pups` and `mature` females by `draw` and `year`, for the `years` after the last fitted one.

    Each draw has its own parameters and starting numbers. Each of its years takes all the rates of one fitted year,
    picked at random. Whole animals then live, breed and die at random. There is no density dependence.

    Args:
        scenario: a mapping with any of these keys, or a list of them, which adds a dimension `scenario`.
            `deaths`: extra females killed a year, by age: `{"1-3": 10, "4+": 30}`.
            `rates`: changes by `times`, `odds`, `plus` or `value`: `{"survival": {"times": 0.8, "where": "age < 1"}}`.
            `during`: the years in which those two apply, such as "2020-2022".
            `covariates`: for each, one value, a list with one for each year, or a mapping by year.
            `resample`: the fitted years to pick from. `name`: its label.
            The result then also holds `baseline_pups` and `baseline_mature`, from the same draws and random numbers.
        resample: the fitted years that the baseline picks from; by default all that the data inform.
        start_pups: for a fit without a census, the female young of the last year. Other ages take stable shares.
        progress: whether long work shows a bar.

    >>> import pyro_sealion as sl
    >>> model = sl.models.edwards_roberts("base", initial="stable")
    >>> fit = sl.fit(model, sl.datasets.auckland_published(), method="map", draws=100, progress=False)
    >>> bycatch = sl.project(fit, 10, {"deaths": {"4+": 40}}, draws=50, progress=False)
    >>> print(bycatch.summary().loc[("scenario", "mature"), "worse"])
    1.0
    """
    years, draws, seed = whole_number("years", years, 1), whole_number("draws", draws, 1), whole_number("seed", seed, 0)
    yearly = YearlyMatrices.of(fit, max(draws, 200), seed)  # enough to judge which years are informed
    lead, population = yearly.sample.lead, fit.bound.population
    rows = lead + np.arange(draws) * (len(yearly.matrices) - lead) // draws
    last = population.years[-1] if population else fit.study.years[-1]
    several = isinstance(scenario, list | tuple)
    given: list[Any] = [] if scenario is None else list(scenario) if several else [scenario]
    if several and not given:
        raise ValueError("The list of scenarios is empty. Leave it out for the baseline alone.")
    defaults = [BASELINE, *(f"scenario {n + 1}" if several else "scenario" for n in range(len(given)))]
    scenarios = [
        Scenario.read(each, name, fit.model, yearly.cycle.oldest, range(last, last + years))
        for each, name in zip([{}, *given], defaults, strict=True)
    ]
    if len(set(names := [each.name for each in scenarios])) < len(names):
        raise ValueError(f"Each scenario needs a name of its own, other than {BASELINE!r}; got {names[1:]}.")
    futures = [ResampledYears(yearly, rows, each, resample, seed) for each in scenarios]

    every = _start(yearly, futures[0].pool, start_pups)
    expected = every[rows]
    _require_countable(expected, "The fit's last year")
    start = demographic_noise.apportion(expected, expected.sum((1, 2)), stream(seed, START).random(draws))
    with progress_bar(desc="Projecting", total=years * len(futures), unit="year", disable=not progress, delay=2) as bar:
        totals = np.stack([_run(future, start, bar) for future in futures], 1)  # [quantity, scenario, draw, year]
    cautions = [*_cautions(yearly, futures[0].pool, years, every), *(c for future in futures for c in future.cautions)]
    warn(cautions)

    variables: dict[str, Any] = {}
    for name, each, first in zip(QUANTITIES, totals, _totals(start, yearly), strict=True):
        variables[name] = (("scenario", "draw", "year"), each[1:]) if several else (("draw", "year"), each[-1])
        variables[f"start_{name}"] = ("draw", first)
        if given:
            variables[f"{BASELINE}_{name}"] = (("draw", "year"), each[0])
    picked = np.stack([future.years[future.picks] for future in futures])
    variables["resampled"] = (variables[name][0], picked[1:] if several else picked[-1])
    coords: dict[str, Any] = {"draw": np.arange(draws), "year": np.arange(last + 1, last + years + 1)}
    if given:
        coords["scenario"] = names[1:] if several else names[1]
    attrs = {
        "model": fit.model.name,
        "simulated": int(fit.study.simulated),
        "start_year": last,
        "seed": int(seed),
        "resampled_years": spans(futures[0].years),
        "unused_years": spans(set(range(min(fit.study.years[0], yearly.years[0]), last)) - set(futures[0].years)),
        "scenarios": json.dumps(_plain(given)),
        "warnings": "\n".join(dict.fromkeys(cautions)),
    }
    return Projection(variables, coords, attrs)


def _plain(given: Any) -> Any:
    if isinstance(given, Mapping | pd.Series):
        return {str(key): _plain(value) for key, value in given.items()}
    return [_plain(each) for each in given] if pd.api.types.is_list_like(given) else np.asarray(given).item()


def _start(yearly: YearlyMatrices, pool: np.ndarray, young: float | None) -> Array:
    """[row, age, state] expected numbers in the last year."""
    if (fitted := fitted_numbers(yearly.sample)) is not None:
        if young is not None:
            raise ValueError("This fit has a census, which sets the starting numbers. Leave out start_pups.")
        return fitted[:, -1]
    if young is None or not 0 < young < np.inf:
        raise ValueError(
            "No census was fitted, so the population has no known size. Give start_pups, the number of female young in "
            "the last year, above 0."
        )
    shares = yearly.leslie.eigenanalysis(yearly.matrices[:, pool].mean(1))[1]
    return shares * young / shares[:, :1, :1]


def _require_countable(numbers: Array, what: str) -> None:
    if wrong := int((~(numbers.sum((1, 2)) < _MOST_ANIMALS)).sum()):
        raise ValueError(
            f"{what} has more than {_MOST_ANIMALS:g} animals in {wrong} of {len(numbers)} draws. Nothing limits growth "
            "here: project fewer years, and check that the fit determines its rates and numbers."
        )


def _totals(numbers: Array, yearly: YearlyMatrices) -> np.ndarray:
    """[quantity, draw] young and mature females."""
    return np.stack([numbers[:, 0].sum(1), numbers[:, yearly.population.mature :].sum((1, 2))]).astype(np.int64)


def _run(future: ResampledYears, numbers: Array, bar: tqdm) -> np.ndarray:
    scenario, seed, totals, short = future.scenario, future.seed, [], np.zeros(len(numbers), bool)
    for step, matrices in enumerate(future):
        moved = demographic_noise.survivors(numbers, matrices, stream(seed, FATES, step))
        for ages, deaths in scenario.deaths if scenario.active[step] else ():
            present, uniform = moved[:, ages].sum((1, 2)), stream(seed, DEATHS, step, ages.start).random(len(moved))
            moved[:, ages] -= demographic_noise.apportion(moved[:, ages], np.minimum(deaths, present), uniform)
            short |= present < deaths
        numbers = demographic_noise.next_year(moved, future.yearly.leslie.births, stream(seed, BIRTHS, step))
        _require_countable(numbers, f"Year {step + 1} of the projection")
        totals.append(_totals(numbers, future.yearly))
        bar.update()
    if short.any():
        future.cautions.append(
            f"In {short.sum()} of {len(short)} draws of {scenario.name!r}, some year has fewer animals of those ages "
            "than the extra deaths. All of them die, so fewer are killed than you asked."
        )
    return np.stack(totals, -1)


def _cautions(yearly: YearlyMatrices, pool: np.ndarray, years: int, start: Array) -> Iterator[str]:
    fit = yearly.sample.fit
    yield from (f"The fit warned: {warning}" for warning in fit.diagnostics["warnings"])
    sizes = start.sum((1, 2))
    if yearly.sample.lead and abs(shift := np.median(sizes[yearly.sample.lead :]) / sizes[0] - 1) > 0.02:
        yield (
            f"A point fit's draws come from a normal approximation, which here starts {shift:+.0%} from the estimated "
            "numbers. Project a fit by method='nuts'."
        )
    if years > len(yearly.years):
        yield f"This projects {years} years from rates fitted over only {len(yearly.years)}."
    if not yearly.varies:
        yield "The model's rates are the same in every year, so there are no bad years and risks are understated."
        return
    if len(pool) < _FEWEST_YEARS:
        yield f"Only {len(pool)} fitted years are resampled, too few to show how years vary."
    elif _trend(yearly, pool):
        yield (
            "Growth has a trend over the resampled years. The projection neither continues it nor stays at its end: "
            "compare one that resamples only recent years."
        )
    if any("cohort" in rate.variables for rate in life_rates(fit.model)):
        yield "Some rates depend on cohort. A resampled year brings its own cohorts' rates, so none lasts for life."


def _trend(yearly: YearlyMatrices, pool: np.ndarray) -> bool:
    """Whether the years' effects on growth slope by over three standard errors in most draws."""
    effects, time = yearly.effects[:, pool], np.array(yearly.years)[pool]
    effects, time = effects - effects.mean(1, keepdims=True), time - time.mean()
    correlation = effects @ time / np.maximum(np.linalg.norm(effects, axis=1) * np.linalg.norm(time), 1e-12)
    return bool(np.median(correlation) ** 2 > 9 / (len(pool) - 2 + 9))
