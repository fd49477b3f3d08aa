"""The sections on what the fit found: its rates, the population, and the projection."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd

from pyro_sealion import plots
from pyro_sealion.analysis.population.growth import abundance, growth_rate
from pyro_sealion.analysis.population.plots import total_labels
from pyro_sealion.analysis.population.projection_result import BASELINE, Projection
from pyro_sealion.engine.population.population import MOTHERS
from pyro_sealion.inference import Fit
from pyro_sealion.inference.results.fit import COLUMNS
from pyro_sealion.plots.rates import words
from pyro_sealion.reporting import glossary
from pyro_sealion.reporting.elements import (
    Heading,
    HtmlTable,
    Listing,
    Section,
    Text,
    estimates,
    interval,
    percentage,
    readable,
)
from pyro_sealion.reporting.vital_rates import headline, is_apparent, main_rates, rows_of, title

_UNFOLDED = 12  # rows
_MOST_PREDICTED = 1000  # rows of a rate, to see whether it is one number


def rates(section: Section, fit: Fit) -> None:
    summary = fit.summary()
    section.add(
        Text("Each estimate has a 95% interval, which holds if the model is right; figures show it as a band or a bar.")
    )
    with section.attempt("The list of rates"):
        headline(section, fit)
        for name in (str(rate.name) for rate in main_rates(fit)):
            with section.attempt(f"The part on {name}"):
                if fit.bound.covers(fit.model.rate(name)):
                    _rate(section, fit, name, rows_of(fit, name))
    section.add(Heading("Everything estimated"), estimates(summary, "Parameter", f"All {len(summary)} parameters"))


def _rate(section: Section, fit: Fit, name: str, rows: pd.DataFrame) -> None:
    """`rows` are the rate's own in the summary, if it has any."""
    variables = fit.model.rate(name).variables
    section.add(Heading(title(fit, name)))
    if name in fit.model.per_period and not fit.study.is_yearly:
        section.add(Text(glossary.OVER_TIME.format(rate=words(name), period=fit.study.period)))
    elif explained := {**glossary.RATES, **fit.model.description.rates}.get(name):
        section.add(Text(explained))
    elif fit.model.rate(name).is_effect:
        section.add(Text("Departures from the rate's usual value, on its link scale."))
    if name == "survival" and is_apparent(fit):
        section.add(Text("An animal that leaves for good counts as dead, so true survival may be higher."))
    few = len(fit.bound.setup.frame(fit.model.rate(name))) <= _MOST_PREDICTED
    if rows.empty and few and len(values := fit.predict(name)[COLUMNS].drop_duplicates()) == 1:
        rows, variables = values.set_axis(["all"]), frozenset()
    if len(rows):
        heading = words(*variables) if len(variables) == 1 and len(rows) > 1 else "Class"
        heading = "Occasion" if heading == "Year" and fit.study.own_labels() else heading
        section.add(estimates(rows.rename(readable), heading, f"All {len(rows)} estimates" * (len(rows) > _UNFOLDED)))
    # A short table says all that a figure would, except for a course over time.
    if variables and (not 1 < len(rows) <= 3 or {"year", "occasion", "time"} & variables):
        section.draw(name, partial(plots.rate, fit, name), f"{words(name)}, with its 95% interval.")


def population(section: Section, fit: Fit) -> None:
    if fit.bound.abundance_rows:
        _abundance(section, fit)
        return
    if fit.model.population is None:
        section.add(Text("This model has no fecundity term, so it gives no numbers of animals and no growth rate."))
        return
    if fit.bound.population and fit.bound.population.counted and fit.study.census is not None:
        summary, last = fit.summary(), fit.study.census["year"].max()
        totals = total_labels(fit.model.description.young) | {MOTHERS: "Breeding females"}
        rows = {label: f"{name}[{last}]" for name, label in totals.items() if f"{name}[{last}]" in summary.index}
        if rows:
            section.headline.append(estimates(summary.loc[[*rows.values()]].set_axis([*rows]), f"Number in {last}"))
        section.draw("the counts", lambda: plots.census(fit), "The counts, and the fitted numbers of females.")
    else:
        section.add(Text("No count was fitted, so the size of the population is not known."))
    growth = growth_rate(fit)
    percent = (growth.loc["asymptotic"] - 1) * 100
    if pd.isna(percent["lower"]):
        section.finding = Text("The data do not determine the population's growth.", tone="caution")
    else:
        unsure = " Both growth and decline are consistent with the data." * bool(
            percent["lower"] < 0 < percent["upper"]
        )
        density = ", whatever the density" if fit.bound.population and fit.bound.population.dense else ""
        section.finding = Text(
            f"If rates stayed at their average over {growth.attrs['years']}{density}, the population would in the "
            f"long run {'shrink' if percent['estimate'] < 0 else 'grow'} by {abs(percent['estimate']):.1f}% a year "
            f"(95% interval of the yearly change: {interval(percent, '{:+.1f}%'.format)}).{unsure}"
        )
    section.add(section.finding)


def _abundance(section: Section, fit: Fit) -> None:
    numbers, total = abundance(fit), abundance(fit, by=())
    last, yearly = total.iloc[-1], "year" in total.index.names
    when = f"At the last occasion, {total.index[-1]}, there were" if yearly else "There were"
    animals = fit.model.description.counted
    if pd.isna(last["lower"]):
        section.finding = Text(
            f"{when} at least {_whole(last['seen'])} {animals}; the fit gives no interval.", tone="caution"
        )
    else:
        section.finding = Text(
            f"{when} about {_whole(last['estimate'])} {animals} (95% interval {interval(last, _whole)})."
        )
    labels = numbers.index.to_frame(index=False).astype(str).agg(", ".join, axis=1)
    table = pd.DataFrame(numbers).set_axis(labels)
    if len(table) > 1:
        section.headline.append(estimates(table.tail(_UNFOLDED), "Abundance"))
    section.add(
        section.finding,
        Text("Heterogeneity in detection that the model lacks would make this too low."),
        estimates(table, "Abundance", f"All {len(table)} estimates" * (len(table) > _UNFOLDED)),
    )
    if len(numbers) > 1:
        section.draw("abundance", numbers.plot, "The number of animals, with its 95% interval.")


def projection(section: Section, future: Projection | str, threshold: Mapping[str, float]) -> None:
    """`future` is a projection, or the reason why there is none."""
    if isinstance(future, str):
        section.add(Text(future))
        return
    about, end, risks = future.attrs, int(future["year"][-1]), future.summary(threshold)
    base = risks.loc[BASELINE, "mature"]
    cautions = future.remarks
    lead = "On that assumption" if about["scenarios"] == "[]" else "In the baseline"
    finding = [
        about["assumes"],
        f"{lead}, mature females go from about {_whole(base['start'])} in {about['start_year']} to about "
        f"{_whole(base['estimate'])} in {end} (95% interval {interval(base, _whole)}).",
    ]
    if base["start"] > 0 and base["estimate"] > 0:
        change = (base["estimate"] / base["start"]) ** (1 / (end - about["start_year"])) - 1
        finding.append(f"That is {change:+.1%} a year.")
    finding.append(f"The probability of ending lower is {percentage(base['decline'])}.")
    if cautions:
        finding.append("Read the cautions with it.")
    section.finding = Text(" ".join(finding), tone="caution" if cautions else "plain")
    section.add(
        Text(section.finding.text),
        Text(_against_growth(future)),
        Text(
            "Threats not yet seen are left out, and so are density dependence and immigration unless the model has "
            "them. The intervals cover uncertainty in the rates, and environmental and demographic stochasticity."
        ),
    )
    if cautions:
        section.add(Text("Cautions:", cautions, "caution"))
    caption = "The median of the simulated trajectories, and the range of 95% of them."
    section.draw("the projection", lambda: future.plot(threshold=threshold), caption)
    for quantity, who in total_labels(about["young"]).items():
        rows = [_risk(name, row, end) for name, row in risks.xs(quantity, level="quantity").iterrows()]
        cells = pd.DataFrame(rows).fillna("")
        section.add(Heading(who), HtmlTable(cells, cells.shape[1] - 1))
    if about["scenarios"] != "[]":
        section.add(Listing("The scenarios, as they were given", about["scenarios"]))


def _against_growth(future: Projection) -> str:
    """Why a projection's yearly change need not be the long-run growth that the report also gives."""
    about = future.attrs
    return (
        "The projected change need not equal the long-run growth above, which holds the rates at an average of past "
        f"years. The projection starts from the ages and states of {about['start_year']}, and gives a median. "
        + glossary.FUTURES[about["future"]]
    )


def _whole(value: float) -> str:
    return f"{round(value):,}"


def _risk(scenario: object, row: Any, end: int) -> dict[str, str]:
    cells = {"Scenario": str(scenario), f"In {end}": _whole(row["estimate"]), "95% interval": interval(row, _whole)}
    cells["Probability of ending lower"] = percentage(row["decline"])
    if pd.notna(row.get("threshold")):
        cells[f"Probability of ever being under {_whole(row['threshold'])}"] = percentage(row["below_threshold"])
    if pd.notna(row.get("difference")):
        cells["Change from the baseline"] = f"{round(row['difference']):+,}"
    return cells
