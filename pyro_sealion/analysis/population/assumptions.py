"""What a projection assumes of future years, in words, and which of its settings changed nothing."""

from collections.abc import Iterator, Sequence

from pyro_sealion._support.diagnostics import Diagnostic, warning
from pyro_sealion._support.messages import advice
from pyro_sealion._support.wording import listing, spans
from pyro_sealion.analysis.population.environmental_noise import FutureYears
from pyro_sealion.analysis.population.fitted_process import trending


def assumptions(baseline: FutureYears, scenarios: Sequence[FutureYears]) -> str:
    """Which years or process the baseline's rates come from, and any other years that a scenario picks from."""
    sentences = [_source_of_rates(baseline)]
    trends = listing(rate.name for rate in trending(baseline.fit))
    if baseline.trend == "continue":
        sentences.append(f"The trend in {trends} continues.")
    if baseline.trend == "hold":
        sentences.append(f"The trend in {trends} stays at its last fitted value.")
    if baseline.yearly.dense:
        sentences.append("Rates follow the projected density.")
    for each in scenarios:
        if each.years_differ and each.scenario.resample is not None:
            sentences.append(f"In {each.scenario.name!r}, years are picked from {each.pool.words}.")
    return " ".join(sentences)


def _source_of_rates(future: FutureYears) -> str:
    picked = f"a year picked at random from {future.pool.words}"
    effects = future.effects.effects if future.effects else []
    if not effects:
        if future.years_differ:
            return f"Each future year repeats the rates of {picked}."
        return f"Future years have the rates fitted to {spans(future.yearly.years)}, with no good or bad years."
    fitted = spans({int(year) for each in effects for year in each.year})
    text = f"Each future year has new year effects, drawn from the process fitted to {fitted}"
    if any(each.persists for each in effects):
        text += " and going on from its last values"
    if future.years_differ:
        return f"{text}. All else is as in {picked}."
    return f"{text}. No past year is repeated."


def unused_settings(
    futures: Sequence[FutureYears], resample: object, future: str | None, trend: str | None
) -> Iterator[Diagnostic]:
    """Where an argument of `project`, or part of a scenario, changes no rate. The first future is the baseline."""
    baseline = futures[0]
    has_new_effects = bool(baseline.effects and baseline.effects.effects)
    if not baseline.years_differ:
        owners = [repr(each.scenario.name) for each in futures if each.scenario.resample is not None]
        if resample is not None:
            owners.insert(0, "the baseline")
        if owners:
            yield _unused_years(listing(owners), has_new_effects)
    if future == "process" and baseline.years_differ and not has_new_effects:
        problem = advice("No rate has random year effects, so <future='process'> draws none and years are resampled.")
        yield warning("unused_setting", problem, "For new effects, fit a rate with (1 | year).", ["future"])
    if trend == "resample" and not trending(baseline.fit):
        problem = advice("No rate of the population has a trend in year or time, so <trend='resample'> does nothing.")
        yield warning("unused_setting", problem, "Leave it out.", ["trend"])
    for each in futures[1:]:
        yield from _unused_parts(each)


def _unused_years(owners: str, has_new_effects: bool) -> Diagnostic:
    problem = f"The years to resample, and any weights, change nothing in {owners}: "
    if has_new_effects:
        problem += "fitted years differ only in their random effects, and the process draws new ones."
        remedy = advice("Give <future='resample'> to repeat the fitted years' own, in the baseline too.")
    else:
        problem += "apart from density and any trend that is carried on, every fitted year has the same rates."
        remedy = advice("Fit rates that vary by year, or leave out <resample>.")
    return warning("unused_setting", problem, remedy, ["resample"])


def _unused_parts(future: FutureYears) -> Iterator[Diagnostic]:
    scenario = future.scenario
    for change in scenario.changes:
        if not change.is_neutral and future.has_rates_of(scenario.without_change(change)):
            problem = (
                f"In {scenario.name!r}, {change} changes no rate of any animal. A rate that is exactly 0 stays 0, and "
                "a later `value` replaces earlier changes."
            )
            yield warning("unused_setting", problem, "Check its `where` and its size.", [change.rate])
    for column in scenario.covariates:
        if future.has_rates_of(scenario.without_covariate(column)):
            problem = f"In {scenario.name!r}, the path of {column} changes no rate in the projected years."
            remedy = "Check its years: a lag reads earlier ones, and fecundity reads the year of the birth."
            yield warning("unused_setting", problem, remedy, [column])
