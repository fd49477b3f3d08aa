"""The population's future, under the fitted rates and under scenarios."""

import json
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from tqdm.auto import tqdm

from pyro_sealion._support.diagnostics import Diagnostic, warning, warnings_in
from pyro_sealion._support.host import on_host
from pyro_sealion._support.messages import advice
from pyro_sealion._support.progress import progress_bar
from pyro_sealion._support.wording import listing, require_choice, spans
from pyro_sealion.analysis.population.assumptions import assumptions, unused_settings
from pyro_sealion.analysis.population.census_error import fitted_census, recorded
from pyro_sealion.analysis.population.chosen_years import ChosenYears, WeightedYears
from pyro_sealion.analysis.population.environmental_noise import FutureYears
from pyro_sealion.analysis.population.estimates import ParameterDraws
from pyro_sealion.analysis.population.fitted_process import (
    BIRTHS,
    DEATHS,
    DEMOGRAPHY,
    IMMIGRANTS,
    START,
    TRENDS,
    NewYearEffects,
    check_trend,
    stream,
    year_effects,
)
from pyro_sealion.analysis.population.growth import fitted_numbers
from pyro_sealion.analysis.population.projection_result import BASELINE, QUANTITIES, Projection
from pyro_sealion.analysis.population.scenarios import Scenario
from pyro_sealion.analysis.population.yearly_matrices import FEWEST_YEARS, YearlyMatrices, life_rates, warn_of
from pyro_sealion.engine.population.demographic_noise import Whole, apportion, is_move
from pyro_sealion.engine.population.population import FUTURES
from pyro_sealion.inference import Fit
from pyro_sealion.inference.delta_method import Array
from pyro_sealion.inference.settings import whole_number

_MOST_ANIMALS = 1e12
_TO_JUDGE = 200  # draws that show which years are informed

_BY_SERIES = ("counted", "counts")  # totals that have a value for each series of the census


@on_host()
def project(
    fit: Fit,
    years: int = 20,
    scenario: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    seed: int = 0,
    *,
    draws: int = 1000,
    resample: WeightedYears | None = None,
    start_pups: float | None = None,
    future: Literal["process", "resample"] | None = None,
    trend: Literal["continue", "hold", "resample"] | None = None,
    progress: bool = True,
) -> Projection:
    """Female `pups`, `mature` females and a census's `counts` by `draw` and `year`, after the last fitted year.

    Each draw has its own parameters and starting numbers, and each of its years its own rates. Whole animals then
    live, move, breed and die at random. `attrs["assumes"]` says which years or process the rates come from.

    Args:
        scenario: a mapping with any of these keys, or a list of them, which adds a dimension `scenario`.
            `deaths`: extra females killed a year, by age: `{"1-3": 10, "4+": 30}`.
            `rates`: changes by `times`, `odds`, `plus` or `value`: `{"survival": {"times": 0.8, "where": "age < 1"}}`.
            `during`: the years in which those two apply, such as "2020-2022".
            `covariates`: for each, one value, a list with one for each year, or a mapping by year.
            `resample`: the fitted years to pick from, in place of the baseline's. `name`: its label.
            The result then also holds `baseline_pups` and `baseline_mature`, by the same method and random numbers.
        resample: the fitted years that the baseline picks from; by default all that the data inform. Weights are a
            mapping such as `{1998: 0.5, "2005-2017": 1}`, with each year of a range having that weight, or repeats.
        start_pups: for a fit without a census, the female young of the last year. Other ages take stable shares.
        future: "resample" gives each year all the rates of a fitted one. "process" draws new random year effects and
            continues any that persist. The default is the `Population`'s, or "resample" if the baseline or any
            scenario names years to resample.
        trend: a rate's trend in time may "continue", "hold" its last value, or "resample" its past ones.
        progress: whether long work shows a bar.

    >>> import pyro_sealion as sl
    >>> model = sl.models.edwards_roberts("base", initial="stable")
    >>> fit = sl.fit(model, sl.datasets.auckland_published(), method="map", draws=100, progress=False)
    >>> bycatch = sl.project(fit, 10, {"deaths": {"4+": 40}}, draws=50, progress=False)
    >>> print(bycatch.summary().loc[("scenario", "mature"), "worse"])
    1.0
    """
    years, draws, seed = whole_number("years", years, 1), whole_number("draws", draws, 1), whole_number("seed", seed, 0)
    yearly = YearlyMatrices.of(fit, max(draws, _TO_JUDGE), seed)
    rows, last, cycle = _rows(yearly.sample, draws), yearly.last, yearly.cycle
    several = isinstance(scenario, list | tuple)
    given: list[Any] = [] if scenario is None else list(scenario) if several else [scenario]
    if several and not given:
        raise ValueError("The list of scenarios is empty. Leave it out for the baseline alone.")
    defaults = [BASELINE, *(f"scenario {n + 1}" if several else "scenario" for n in range(len(given)))]
    scenarios = [
        Scenario.read(each, name, fit.model, yearly.cycle.oldest, range(last, last + years))
        for each, name in zip([dict[str, Any](), *given], defaults, strict=True)
    ]
    if len(set(names := [each.name for each in scenarios])) < len(names):
        raise ValueError(f"Each scenario needs a name of its own, other than {BASELINE!r}; got {names[1:]}.")
    names_years = resample is not None or any(each.resample is not None for each in scenarios)
    chosen: str | None = future
    if chosen is None:
        chosen = "resample" if names_years else default_future(fit)
    require_choice("future", chosen, FUTURES)
    require_choice("trend", "resample" if trend is None else trend, TRENDS)
    check_trend(fit, trend, chosen == "process")
    params = {name: values[rows] for name, values in yearly.sample.params.items()}
    effects = NewYearEffects(fit, params, last + years, seed) if chosen == "process" else None
    environments = [FutureYears(yearly, rows, each, resample, seed, effects, trend) for each in scenarios]

    baseline = environments[0]
    pool = baseline.pool if baseline.resamples else yearly.evenly(np.arange(len(yearly.years)))
    every, reference = _start(yearly, pool, start_pups)
    expected = every[rows]
    _require_countable(expected, "The fit's last year")
    start = apportion(expected, expected.sum((1, 2)), stream(seed, START).random(draws))
    with progress_bar(
        desc="Projecting", total=years * len(environments), unit="year", disable=not progress, delay=2
    ) as bar:
        runs = [_run(each, start, reference[rows], bar) for each in environments]
    cautions = [*_cautions(baseline, years, every, future), *(c for each in environments for c in each.cautions)]
    cautions += unused_settings(environments, resample, future, trend)
    cautions = list(dict.fromkeys(cautions))
    warn_of(cautions)

    totals = {name: np.stack([run[name] for run in runs]) for name in runs[0]}  # [scenario, draw, year, ...]
    coords: dict[str, Any] = {"draw": np.arange(draws), "year": np.arange(last + 1, last + years + 1)}
    if census := fitted_census(fit):
        totals["counts"] = recorded(fit, params, totals["counted"], seed)
        coords |= {"series": census.labels} if any(census.labels) else {}
    coords |= {"colony": list(cycle.classes.colonies)} if cycle.classes.colonies else {}
    variables: dict[str, Any] = {}
    first = _totals(torch.tensor(start), yearly)
    for name, each in totals.items():
        more = ["series"] * ("series" in coords) if name in _BY_SERIES else ["colony"] * (each.ndim > 3)
        each, dims = each.reshape(each.shape[: 3 + len(more)]), ("draw", "year", *more)
        variables[name] = (("scenario", *dims), each[1:]) if several else (dims, each[-1])
        if name not in _BY_SERIES:
            variables[f"start_{name}"] = (("draw", *more), first[name])
        if given:
            variables[f"{BASELINE}_{name}"] = (dims, each[0])
    if baseline.resamples:
        picked = np.stack([each.years[each.picks] for each in environments])
        variables["resampled"] = (variables[QUANTITIES[0]][0], picked[1:] if several else picked[-1])
    if given:
        coords["scenario"] = names[1:] if several else names[1]
    unused = set(range(min(fit.study.years[0], yearly.years[0]), last)) - set(pool.years)
    attrs = {
        "young": fit.model.description.young,
        "model": fit.model.name,
        "simulated": int(fit.study.simulated),
        "start_year": last,
        "seed": int(seed),
        "future": chosen,
        "trend": trend or "resample",
        "assumes": assumptions(baseline, environments[1:]),
        "resampled_years": str(pool) if baseline.resamples else "",
        "unused_years": spans(unused) if baseline.resamples else "",
        "scenarios": json.dumps(_plain(given)),
        "warnings": "\n".join(cautions),
        "remarks": json.dumps([each.to_plain() for each in cautions]),  # as text, which netCDF can hold
    }
    return Projection(variables, coords, attrs)


def _rows(sample: ParameterDraws, draws: int) -> np.ndarray:
    return sample.lead + np.arange(draws) * (len(next(iter(sample.params.values()))) - sample.lead) // draws


def projected_params(fit: Fit, draws: int, seed: int) -> dict[str, Array]:
    """The parameters of each of a projection's draws."""
    sample = ParameterDraws.of(fit, max(draws, _TO_JUDGE), seed)
    return {name: values[_rows(sample, draws)] for name, values in sample.params.items()}


def default_future(fit: Fit) -> str:
    population, numbers, census = fit.model.population, fit.bound.population, fitted_census(fit)
    assert population is not None
    plain = population.is_plain and not (numbers and numbers.dense) and not (census and census.declared.parameters)
    return population.future or ("resample" if plain else "process")


def _plain(given: Any) -> Any:
    if isinstance(given, Mapping | pd.Series):
        return {str(key): _plain(value) for key, value in given.items()}
    return [_plain(each) for each in given] if pd.api.types.is_list_like(given) else np.asarray(given).item()


def _start(yearly: YearlyMatrices, pool: ChosenYears, young: float | None) -> tuple[Array, Array]:
    """[row, age, state] numbers in the last year, and the [row, colony] mature animals whose density is 1."""
    if (fitted := fitted_numbers(yearly.sample, 0)) is not None:
        if young is not None:
            raise ValueError(advice("This fit has a census, which sets the starting numbers. Leave out <start_pups>."))
        return fitted[:, -1], yearly.cycle.mature_animals(torch.tensor(fitted[:, 0])).numpy()
    if len(yearly.cycle.classes.colonies) > 1:
        raise ValueError("No census was fitted, so the colonies have no known sizes. Fit a count of each.")
    if isinstance(young, bool) or not isinstance(young, Real) or not 0 < float(young) < np.inf:
        remedy = advice("Give <start_pups>, the number of female young in the last year, above 0.")
        raise ValueError("No census was fitted, so the population has no known size. " + remedy)
    shares = yearly.leslie.eigenanalysis(pool.mean(yearly.matrices))[1]
    return shares * young / shares[:, :1, :1], np.ones((len(shares), 1))


def _require_countable(numbers: Array, what: str) -> None:
    if wrong := int((~(numbers.sum((1, 2)) < _MOST_ANIMALS)).sum()):
        raise ValueError(
            f"{what} has more than {_MOST_ANIMALS:g} animals in {wrong} of {len(numbers)} draws. Nothing limits growth "
            "here: project fewer years, and check that the fit determines its rates and numbers."
        )


def _totals(numbers: Tensor, yearly: YearlyMatrices) -> dict[str, np.ndarray]:
    """[draw, ...] young and mature females, in all and in any colonies, and the females that a census counts."""
    cycle, census = yearly.cycle, fitted_census(yearly.sample.fit)
    by_colony = dict(zip(QUANTITIES, (numbers[:, 0] @ cycle.home, cycle.mature_animals(numbers)), strict=True))
    totals = {name: each.sum(1) for name, each in by_colony.items()}
    totals |= {f"colony_{name}": each for name, each in by_colony.items() if cycle.classes.colonies}
    totals |= {"counted": census.females(numbers)} if census else {}
    return {name: each.numpy().astype(np.int64) for name, each in totals.items()}


def _noise(seed: int, step: int) -> Whole:
    moves, others = stream(seed, DEMOGRAPHY, step), {"immigrants": IMMIGRANTS}
    return Whole(lambda use: moves if is_move(use) else stream(seed, others.get(use, BIRTHS), step))


def _run(future: FutureYears, start: Array, reference: Array, bar: tqdm) -> dict[str, np.ndarray]:
    """[draw, year, ...] each of the `_totals`."""
    scenario, yearly, cycle, seed = future.scenario, future.yearly, future.yearly.cycle, future.seed
    numbers, totals, short = torch.tensor(start), [], np.zeros(len(start), bool)

    def rates(step: int, ahead: int) -> Tensor:
        density = cycle.mature_animals(numbers).numpy() / reference.clip(min=1e-9) if yearly.dense else None
        return torch.tensor(future.matrices(step, density, ahead))

    def cull(step: int, survivors: Tensor) -> Tensor:
        moved = survivors.numpy()
        for ages, deaths in scenario.deaths if scenario.active[step] else ():
            present, uniform = moved[:, ages].sum((1, 2)), stream(seed, DEATHS, step, ages.start).random(len(moved))
            moved[:, ages] -= apportion(moved[:, ages], np.minimum(deaths, present), uniform)
            short[present < deaths] = True
        return torch.from_numpy(moved)

    for step in range(len(scenario.active)):
        noise, matrices = _noise(seed, step), rates(step, 0)
        numbers = cycle.survive(numbers, matrices, noise, partial(cull, step))
        numbers = cycle.breed(numbers, matrices if yearly.population.has_mothers else rates(step, 1), noise)
        _require_countable(numbers.numpy(), f"Year {step + 1} of the projection")
        totals.append(_totals(numbers, yearly))
        bar.update()
    if short.any():
        problem = (
            f"In {short.sum()} of {len(short)} draws of {scenario.name!r}, some year has fewer animals of those ages "
            "than the extra deaths. All of them die, so fewer are killed than you asked."
        )
        future.cautions.append(warning("deaths_capped", problem))
    return {name: np.stack([each[name] for each in totals], 1) for name in totals[0]}


def _cautions(future: FutureYears, years: int, start: Array, asked: str | None) -> Iterator[Diagnostic]:
    yearly, pool, fit = future.yearly, future.pool, future.fit
    yield from (each.from_fit("The fit warned: ") for each in warnings_in(fit.remarks))
    sizes = start.sum((1, 2))
    if yearly.sample.lead and abs(shift := np.median(sizes[yearly.sample.lead :]) / sizes[0] - 1) > 0.02:
        yield warning(
            "normal_approximation",
            f"A point fit's draws come from a normal approximation, which here starts {shift:+.0%} from the estimated "
            "numbers.",
            advice("Project a fit by <method='nuts'>."),
        )
    if years > len(yearly.years):
        yield warning("long_horizon", f"This projects {years} years from rates fitted over only {len(yearly.years)}.")
    effects = year_effects(fit)
    if not yearly.varies or not (future.resamples or effects):
        but = ", but for density and trends" * yearly.varies
        yield warning(
            "constant_rates",
            f"The model's rates are the same in every year{but}, so there are no bad years and risks are understated.",
        )
        return
    if not (future.effects or asked) and (lasting := dict.fromkeys(each.rate for each in effects if each.persists)):
        yield warning(
            "autocorrelation_ignored",
            f"The year effects of {listing(lasting)} persist, but resampled years are independent, so there are no "
            "runs of bad years.",
            advice("Give <future='process'> to carry them on."),
            lasting,
        )
    if not future.resamples:
        if not (future.trend or yearly.dense or any(e.persists for e in effects)) and _trend(yearly, yearly.informed):
            yield warning(
                "trend_ignored",
                "Growth has a trend over the fitted years, which new year effects neither continue nor stay at the "
                "end of.",
                "Compare a model with a trend or ar1(year), or resample only recent years.",
            )
    elif len(pool) < FEWEST_YEARS:
        yield warning("few_years", f"Only {len(pool)} fitted years are resampled, too few to show how years vary.")
    elif pool.effective_number < FEWEST_YEARS:
        problem = (
            f"With these weights the resampled years count as only {pool.effective_number:.1f} equal ones, too few to "
            "show how years vary."
        )
        yield warning("few_years", problem)
    elif not (future.trend or yearly.dense) and _trend(yearly, pool.positions):
        yield warning(
            "trend_ignored",
            "Growth has a trend over the resampled years.",
            "The projection neither continues it nor stays at its end: compare one that resamples only recent years.",
        )
    if any("cohort" in rate.variables for rate in life_rates(fit.model)):
        yield warning(
            "cohort_effects",
            "Some rates depend on cohort. A resampled year brings its own cohorts' rates, so none lasts for life.",
        )


def _trend(yearly: YearlyMatrices, pool: np.ndarray) -> bool:
    """Whether the years' effects on growth slope by over three standard errors in most draws."""
    effects, time = yearly.effects[:, pool], np.array(yearly.years)[pool]
    if len(time) < FEWEST_YEARS:
        return False
    effects, time = effects - effects.mean(1, keepdims=True), time - time.mean()
    correlation = effects @ time / np.maximum(np.linalg.norm(effects, axis=1) * np.linalg.norm(time), 1e-12)
    return bool(np.median(correlation) ** 2 > 9 / (len(time) - 2 + 9))
