"""A population's numbers and growth, and what its growth depends on."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
import torch

from pyro_sealion._support.diagnostics import warning
from pyro_sealion._support.host import on_host
from pyro_sealion.analysis.population.caught import from_captures
from pyro_sealion.analysis.population.chosen_years import ChosenYears, WeightedYears
from pyro_sealion.analysis.population.estimates import Estimates, ParameterDraws
from pyro_sealion.analysis.population.yearly_matrices import YearlyMatrices, by_class, outer_rates, warn_of
from pyro_sealion.engine.core.states import Level
from pyro_sealion.engine.rates.base import Rate
from pyro_sealion.engine.transitions.steps import Survive
from pyro_sealion.inference import Fit
from pyro_sealion.inference.delta_method import Array
from pyro_sealion.inference.results.draws import require_fit

By = str | Iterable[str]
_EVERYTHING = ("age", "state")
_STEP = 1e-4  # of a central difference, which is exact for a rate that enters at most twice


def fitted_numbers(sample: ParameterDraws, first: int = 1) -> Array | None:
    """[row, year, age, state] numbers, by default from the first count on; or None if nothing is counted."""
    bound = sample.fit.bound
    return sample(bound.population)[:, first:] if bound.population and bound.population.counted else None


@on_host()
def abundance(fit: Fit, by: By = _EVERYTHING, *, draws: int = 1000) -> Estimates:
    """Females in each year, `by` "age", "state" and any "colony", or `()` for the total. It needs a fitted census.

    For `closed`, `popan`, `pradel` and `robust_design` it is the number of animals, with its `sd` and the number
    `seen`, `by` any of the model's groups.

    >>> import pyro_sealion as sl
    >>> model = sl.models.edwards_roberts("base", initial="stable")
    >>> fit = sl.fit(model, sl.datasets.auckland_published(), method="map", draws=100, progress=False)
    >>> sl.abundance(fit, by="state").loc[2019].index.tolist()
    ['nonbreeder', 'breeder']
    """
    require_fit(fit)
    if fit.bound.abundance_rows:
        return from_captures(fit, None if by is _EVERYTHING else [by] if isinstance(by, str) else by, draws)
    sample = ParameterDraws.of(fit, draws)
    numbers, population = fitted_numbers(sample), fit.bound.population
    if numbers is None or population is None:
        raise ValueError(
            "No census was fitted, so the population has no known size. Fit one, or see sl.stable_structure for shares."
        )
    numbers, axes = by_class(numbers, population.life_cycle)
    by = list(axes) if by is _EVERYTHING else [by] if isinstance(by, str) else by
    return sample.totals(numbers, {"year": population.years[1:], **axes}, ["year", *by], "Females")


def _yearly(fit: Fit, draws: int, colony: Level | None) -> YearlyMatrices:
    yearly = YearlyMatrices.of(fit, draws, colony=colony)
    if colony is None and yearly.cycle.classes.isolated and len(yearly.cycle.classes.colonies) > 1:
        problem = (
            "The colonies exchange no animals, so in the long run the one that grows fastest is the whole population, "
            "and this describes that one."
        )
        yearly.cautions.append(warning("isolated_colonies", problem, "Name each with colony=."))
    if yearly.dense:
        problem = "Rates are taken at each year's fitted density, so they say nothing of the long run."
        yearly.cautions.append(warning("density_dependence", problem))
    return yearly


@on_host()
def growth_rate(
    fit: Fit,
    years: WeightedYears | None = None,
    *,
    by_year: bool = False,
    colony: Level | None = None,
    draws: int = 1000,
) -> Estimates:
    """The yearly factor by which the population grows; under 1 is a decline.

    Row "asymptotic" is the dominant eigenvalue of the mean matrix of `years`, by default those that the data inform.
    With a census, row "realised" is the geometric mean of the fitted change in mature females over those years.
    `by_year` gives each year's own eigenvalue instead, and whether that year is `informed`. Here and in the next
    three functions, `colony` names one of several that exchange no animals, and years can have weights as in `project`.
    `attrs["assumes"]` says which years a table describes.

    >>> import pyro_sealion as sl
    >>> model = sl.models.edwards_roberts("base", initial="stable")
    >>> fit = sl.fit(model, sl.datasets.auckland_published(), method="map", draws=100, progress=False)
    >>> print(sl.growth_rate(fit).loc["asymptotic", "estimate"] < 1)
    True
    """
    yearly = _yearly(fit, draws, colony)
    sample, leslie, label = yearly.sample, yearly.leslie, "Yearly growth rate"
    if by_year:
        chosen = yearly.evenly(np.arange(len(yearly.years))) if years is None else yearly.choose(years)[0]
        if not chosen.is_even:
            problem = "Each year's growth is its own, so the years' weights are not used."
            warn_of([warning("unused_setting", problem, "Leave out by_year for their weighted mean.", ["years"])])
        shown = chosen.positions
        growth = np.column_stack(
            [leslie.growth(yearly.matrices[:, at]) for at in shown[: None if yearly.varies else 1]]
        )
        growth = np.broadcast_to(growth, (len(growth), len(shown)))
        index = pd.Index(yearly.years, name="year")[shown]
        table = sample.table(growth, index, label, level=1.0, assumes="If each year's own rates were to last.")
        return table.assign(informed=yearly.informed[shown])
    chosen, cautions = yearly.choose(years)
    warn_of(cautions)
    rates = {"asymptotic": leslie.growth(chosen.mean(yearly.matrices))}
    assumes = f"Asymptotic: at the mean rates of {chosen.words}."
    numbers = fitted_numbers(sample)
    if numbers is not None and fit.bound.population:
        starts = fit.bound.population.years[1:-1]
        counted = chosen.only(np.isin(chosen.years, starts))
        if len(counted):
            changes = np.diff(np.log(numbers[:, :, yearly.population.mature :, yearly.kept].sum((2, 3))))
            rates["realised"] = np.exp(np.average(changes[:, counted.years - starts[0]], 1, counted.weights))
            assumes += f" Realised: the fitted change in mature females over {counted.words}."
    index = pd.Index(rates, name="measure")
    return sample.table(np.column_stack([*rates.values()]), index, label, level=1.0, years=str(chosen), assumes=assumes)


def _at_mean_of(chosen: ChosenYears) -> dict[str, str]:
    """What a table says of the years that it describes."""
    return {"years": str(chosen), "assumes": f"At the mean rates of {chosen.words}."}


@on_host()
def stable_structure(
    fit: Fit,
    years: WeightedYears | None = None,
    *,
    by: By = ("age", "state"),
    colony: Level | None = None,
    draws: int = 1000,
) -> Estimates:
    """The shares of females, young included, that the mean matrix of `years` settles to; `by` "age", "state" or both.

    >>> import pyro_sealion as sl
    >>> model = sl.models.edwards_roberts("base", initial="stable")
    >>> fit = sl.fit(model, sl.datasets.auckland_published(), method="map", draws=100, progress=False)
    >>> print(sl.stable_structure(fit, by="age")["estimate"].idxmax())
    8+
    """
    yearly = _yearly(fit, draws, colony)
    chosen, cautions = yearly.choose(years)
    warn_of(cautions)
    shares = yearly.leslie.eigenanalysis(chosen.mean(yearly.matrices))[1]
    shares, axes = by_class(shares, yearly.cycle)
    return yearly.sample.totals(shares, axes, by, "Stable share of females", **_at_mean_of(chosen))


@on_host()
def elasticities(
    fit: Fit,
    years: WeightedYears | None = None,
    *,
    by: By = ("rate", "age"),
    colony: Level | None = None,
    draws: int = 1000,
) -> Estimates:
    """The percentage change in asymptotic growth for each percent more of a rate, `by` "rate", "age" and "state".

    Age and state are those at the start of the year, so breeding at age 4 is in the row for age 3. A `Choice`
    has no row, since its alternatives cannot all grow.

    >>> import pyro_sealion as sl
    >>> model = sl.models.edwards_roberts("base", initial="stable")
    >>> fit = sl.fit(model, sl.datasets.auckland_published(), method="map", draws=100, progress=False)
    >>> print(sl.elasticities(fit)["estimate"].idxmax())
    ('survival', '8+')
    """
    yearly = _yearly(fit, draws, colony)
    chosen, cautions = yearly.choose(years)
    warn_of(cautions)
    used, setup = chosen.years.tolist(), fit.bound.setup
    shares = torch.tensor(chosen.weights / chosen.weights.sum())
    growth, _, slopes = yearly.leslie.eigenanalysis(chosen.mean(yearly.matrices))
    by_rate: dict[str, Array] = {}
    for rate in dict.fromkeys(_named(outer_rates(fit.model))):
        up, down = (yearly.population.life_cycle(setup.changing({rate: rate * (1 + h)}), used) for h in (_STEP, -_STEP))
        if np.allclose(up.table(fit.bound.values(fit.estimates)).sum(-1), 1, rtol=0, atol=1e-9):
            change = yearly.sample(lambda values, up=up, down=down: (up(values) - down(values)).movedim(0, -1) @ shares)  # type: ignore[misc]
            each = (slopes * change).sum(-1) / (2 * _STEP * growth[:, None, None])
            by_rate[str(rate)] = by_rate.get(str(rate), 0) + each
    if not by_rate:
        raise ValueError("The life cycle has no named rates. Name one as Cases({}, 0.9, name='survival').")
    values, axes = by_class(np.stack([*by_rate.values()], 1), yearly.cycle)
    axes, by = {"rate": list(by_rate), **axes}, ["rate", *([by] if isinstance(by, str) else by)]
    return yearly.sample.totals(values, axes, by, "Elasticity of growth", level=0.0, **_at_mean_of(chosen))


@on_host()
def growth_contributions(
    fit: Fit,
    before: WeightedYears,
    after: WeightedYears,
    *,
    by: By = ("rate", "age"),
    colony: Level | None = None,
    draws: int = 1000,
) -> Estimates:
    """How much survival, where survivors go, and any other rates added to the change in growth between two periods.

    The contributions sum to that change. `by` is as in `elasticities`.

    >>> import pyro_sealion as sl
    >>> model = sl.models.edwards_roberts(initial="stable")
    >>> fit = sl.fit(model, sl.datasets.auckland_published(), method="map", draws=100, progress=False)
    >>> print(sl.growth_contributions(fit, "1991-1993", "2002-2006")["estimate"].idxmin())
    ('survival', '0')
    """
    yearly = _yearly(fit, draws, colony)
    if not yearly.varies:
        raise ValueError("This model's rates are the same in every year, so growth did not change.")
    (first, cautions), (second, more) = yearly.choose(before), yearly.choose(after)
    warn_of(cautions + more)
    means = np.stack([chosen.mean(yearly.matrices) for chosen in (first, second)])
    live, others = np.split(means, [count := len(yearly.cycle.states)], -1)
    survival = live.sum(-1, keepdims=True)
    moves = live / np.maximum(survival, 1e-300)
    # The derivatives of growth are integrated along the straight line from one period's rates to the other's.
    leslie, parts = yearly.leslie, np.zeros((2 + others.shape[-1], *means.shape[1:-1]))
    for node, weight in zip(*np.polynomial.legendre.leggauss(6), strict=True):
        lives, goes, rest = (ends[0] + (node + 1) / 2 * (ends[1] - ends[0]) for ends in (survival, moves, others))
        slopes = weight / 2 * leslie.eigenanalysis(np.concatenate([lives * goes, rest], -1))[2]
        changes = np.stack([(survival[1] - survival[0]) * goes, lives * (moves[1] - moves[0])])
        parts[:2] += (slopes[..., :count] * changes).sum(-1)
        parts[2:] += np.moveaxis(slopes[..., count:] * (others[1] - others[0]), -1, 0)
    moving = (rate for step in fit.model.life_steps if not isinstance(step, Survive) for rate in step.rates)
    names = set(map(str, _named(moving)))
    rates = ["survival", names.pop() if len(names) == 1 else "transitions", "births", "immigration"][: len(parts)]
    values, axes = by_class(parts.swapaxes(0, 1).round(14) + 0.0, yearly.cycle)
    assumes = f"From the mean rates of {first.words} to those of {second.words}."
    about = {"years": f"{first} to {second}", "assumes": assumes}
    by, label = ["rate", *([by] if isinstance(by, str) else by)], "Contribution to the change in growth"
    return yearly.sample.totals(values, {"rate": rates, **axes}, by, label, level=0.0, **about)


def _named(rates: Iterable[Rate]) -> Iterator[Rate]:
    """The outermost rates that have names."""
    for rate in rates:
        yield from [rate] if rate.name else _named(rate.parts)
