"""The opening of the report: each vital rate on its natural scale, by the classes that the model has."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from pyro_sealion._support.wording import listing
from pyro_sealion.analysis.population.estimates import ParameterDraws
from pyro_sealion.engine.core.contexts import NoValue
from pyro_sealion.engine.queries.averaging import pool
from pyro_sealion.engine.queries.prediction import RateTable, rate_table
from pyro_sealion.engine.rates.base import Rate
from pyro_sealion.engine.rates.network import Network
from pyro_sealion.inference import Fit
from pyro_sealion.inference.results.draws import stored_elements
from pyro_sealion.plots.rates import continuous, described, distinct_series, over_time, words
from pyro_sealion.reporting.elements import Section, estimates, readable

_MOST_ROWS = 12
_DRAWS = 2000
_MOST_CASES = 5000  # classes times occasions
_STAYING = re.compile(r"(.+)->\1(,? \w+=.*)?")
_TITLES = {
    "emigration": "Temporary emigration",
    "breeding": "Breeding probability",
    "growth": "Growth rate",
    "transition": "Transition probability",
}


def headline(section: Section, fit: Fit) -> None:
    for name in fit.model.vital_rates:
        if fit.bound.covers(fit.model.rate(name)):
            with section.attempt(f"The table of {name}"):
                rows, remarks = by_class(fit, name)
                if len(rows):
                    section.headline.append(estimates(rows, listing([title(fit, name), *remarks])))


def main_rates(fit: Fit) -> list[Rate]:
    """The named rates, vital ones first. The odds and effects within one mean little alone, and are left out."""
    names = dict.fromkeys([*fit.model.vital_rates, *(rate.name for rate in fit.model.rates)])
    named = [fit.model.rate(name) for name in names if name]
    inner = {part.name for rate in named for part in rate.walk() if part.name != rate.name}
    return [rate for rate in named if rate.kind == "probability" or rate.name not in inner]


def is_apparent(fit: Fit) -> bool:
    """Unless deaths are observed, and not only those of phantoms, leaving for good looks like dying."""
    return len(fit.model.state_space.dead) == 1 or bool(fit.model.known_fate)


def title(fit: Fit, name: str) -> str:
    if name != "survival":
        return _TITLES.get(name, words(name))
    return f"{'Apparent survival' if is_apparent(fit) else 'Survival'} per {fit.study.period}"


def rows_of(fit: Fit, name: str) -> pd.DataFrame:
    """A quantity's rows of the summary, by their own labels; "all" if it is one number."""
    summary = fit.summary()
    elements = stored_elements(fit).loc[summary.index]
    own = elements["quantity"] == name
    return summary[own].set_axis(elements["label"][own].replace("", "all").tolist())


def by_class(fit: Fit, name: str) -> tuple[pd.DataFrame, list[str]]:
    """At most a dozen labelled estimates of a rate, and what was done to get so few. Fixed values are left out."""
    rows, remarks = rows_of(fit, name), list[str]()
    rows = rows.loc[[not _STAYING.fullmatch(label) for label in rows.index]]  # staying is what the moves leave
    rate = fit.model.rate(name)
    latent = {"id"} if fit.bound.setup.axes.integrates and any(part.own_effects for part in rate.walk()) else set()
    if not 0 < len(rows) <= _MOST_ROWS:
        rows, remarks = _averaged(fit, name)
    else:
        remarks = _told_apart(fit, name, rows.index, rate.variables - latent - {"to"})
    remarks += ["for the median animal"] * bool(latent)
    varies = rows["lower"] != rows["upper"]
    if any(isinstance(part, Network) and part.prior is None for part in rate.walk()):
        remarks.append("with the network's weights taken as known")
        rows = rows.assign(lower=rows["lower"].where(varies), upper=rows["upper"].where(varies))
    else:
        rows = rows[varies]
    if len(rows) > _MOST_ROWS:
        remarks.append(f"{_MOST_ROWS} of {len(rows)} classes")
        rows = rows.iloc[np.linspace(0, len(rows) - 1, _MOST_ROWS).round().astype(int)]
    return rows.rename(readable), remarks


def _told_apart(fit: Fit, name: str, labels: pd.Index, variables: frozenset[str]) -> list[str]:
    """What a rate's own estimates go by. It may read the year only for a rule, or for effects about them."""
    study, parts = fit.study, {part.name for part in fit.model.rate(name).walk()}
    said, remarks = {"mixture": "hidden class", "year": "occasion" if study.own_labels() else "year"}, []
    if not any(str(occasion) in label for occasion in study.labels(study.years) for label in labels):
        variables -= {"year"}
        remarks += ["in a typical year"] * any(each.rate in parts for each in fit.bound.setup.year_effects)
    said |= {"age": "age before the move"} if name == "transition" else {}
    by = " and ".join(said.get(each, each.replace("_", " ")) for each in sorted(variables))
    return [f"by {by}"] * bool(by and len(labels) > 1) + remarks


def _averaged(fit: Fit, name: str) -> tuple[pd.DataFrame, list[str]]:
    """Each class's mean over the occasions at which the data determine it, at the median of continuous covariates."""
    held = {variable: values.median() for variable, values in continuous(fit, name).items()}
    rows, function, *_ = _at_every_occasion(fit, name, held)
    draws = ParameterDraws.of(fit, _DRAWS)
    values = draws(function)  # [draw, row]
    timing = [variable for variable in rows if over_time(fit, name, variable)]
    classes = [variable for variable in rows if variable not in (*timing, *held)]
    confounded = draws.confounded(values)
    rows = rows.assign(
        _when=rows.groupby(timing, dropna=False).ngroup() if timing else 0,
        _row=np.arange(len(rows)),
        estimate=values.mean(0),
        sd=values.std(0),
    )
    if {"state", "to"} <= set(classes):
        rows = rows[rows["state"].astype(str) != rows["to"].astype(str)]
    means, varies = {}, False
    for label, members in distinct_series(rows, "_when", ["_when", *classes]).items():
        chosen = members["_row"].to_numpy()
        chosen = chosen if confounded[chosen].all() else chosen[~confounded[chosen]]
        means[label.replace("\n", " ") or "all"] = values[:, chosen].mean(1)
        varies |= members["estimate"].round(10).nunique() > 1
    remarks = [f"at {described(variable, rows[variable], rows[variable])}" for variable in held]
    remarks += [f"mean over the {'estimable ' * bool(confounded.any())}occasions"] * varies
    return pd.DataFrame(draws.table(np.column_stack(list(means.values())), pd.Index(list(means)), name)), remarks


def _at_every_occasion(fit: Fit, name: str, held: dict[str, float]) -> RateTable:
    """Each class wherever it has an estimate, and not only where it had animals, lest years pass for classes."""
    rate, met = fit.model.rate(name), rate_table(fit.bound, name, held)
    timing = [variable for variable in rate.variables if over_time(fit, name, variable)]
    classes = met.rows.drop(columns=timing, errors="ignore")
    if not timing or "cohort" in rate.variables or classes.empty:  # a cohort has one age at each occasion
        return met
    years = pool(fit.bound, rate, {"year"}, (), 1)["year"].tolist()
    if len(years) * len(classes.drop_duplicates()) <= _MOST_CASES:
        with suppress(NoValue):  # a covariate may have gaps where no animal needs it
            return rate_table(fit.bound, name, held | {"year": years}, unmet=True)
    return met
