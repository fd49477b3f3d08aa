"""The sections on what went in: the data, the model, and how the fit was made."""

import pandas as pd

from pyro_sealion import plots
from pyro_sealion._support.wording import listing, spans
from pyro_sealion.inference import Fit
from pyro_sealion.reporting import glossary
from pyro_sealion.reporting.elements import HtmlTable, Listing, Section, Text
from pyro_sealion.reporting.methods import model_in_words
from pyro_sealion.reporting.vital_rates import is_apparent
from pyro_sealion.study.schema import SUPPORTING_TABLES
from pyro_sealion.study.study import extent, period_covered, schemas


def data(section: Section, fit: Fit) -> None:
    study = fit.study
    period = period_covered(study)
    section.subtitle = (
        f"The study covers {period}, with {extent(study)}." if period else f"The study has {extent(study)}."
    )
    years = study.years_without_effort
    idle = listing(study.labels(years)) if study.own_labels() else spans(years)
    section.add(Text(section.subtitle + (f" Nobody looked for marked animals in {idle}." if idle else "")))
    declared = schemas(study)
    rows = [(name, declared[name].description, f"{len(table):,}") for name, table in study.tables.items()]
    section.add(HtmlTable(pd.DataFrame(rows, columns=["Table", "What it holds", "Rows"]), 1))
    if fit.model.has_histories:
        caption = f"Animals marked and seen again in each {'year' if study.is_yearly else 'occasion'}."
        section.draw("the sightings", lambda: plots.sightings(study), caption)
    if study.remarks:
        section.add(Text("When the data were read:", study.remarks))


def model(section: Section, fit: Fit) -> None:
    declared, used = fit.model, fit.bound.terms
    apparent = "survival" in declared.vital_rates and is_apparent(fit)
    states = listing(declared.state_space.levels("state"))
    section.subtitle = f"The estimates are from {model_in_words(fit)}, by {glossary.METHOD_NAMES[fit.method]}."
    section.add(
        Text(
            f"This is {model_in_words(fit)}."
            + " It estimates apparent survival: an animal that leaves for good counts as dead." * apparent
            + f" A living animal is in one of these states: {states}." * (len(declared.state_space.levels("state")) > 1)
        ),
        Text(f"It was fitted to: {listing(name.replace('_', ' ') for name in used)}."),
    )
    if unused := _unused_tables(fit):
        section.add(Text(f"The study also has {listing(unused)}, which this fit does not use.", tone="caution"))
    if declared.transition:
        caption = (
            "What can happen to an animal in a year. The probabilities can depend on age, and be zero at some ages."
        )
        section.draw("the life cycle", lambda: plots.life_cycle(declared), caption)
    if notes := [each for each in fit.remarks if each.severity == "note"]:
        section.add(Text("Notes on this fit:", notes))
    section.add(Listing("The model in full, with its priors", str(declared)))


def _unused_tables(fit: Fit) -> list[str]:
    """The tables of observations that no term explains and no rate reads."""
    model, bound = fit.model, fit.bound
    explained = {data.table_name for data in model.terms if data.name in bound.terms}
    read = {
        each.table for rate in model.rates if bound.covers(rate) for each in bound.setup.resolved_for(rate).values()
    }
    supporting = {*SUPPORTING_TABLES, *(["sightings"] if bound.histories else [])}
    return [name for name in fit.study.tables if name not in explained | read | supporting]


def record(section: Section, fit: Fit) -> None:
    facts = {"method": fit.method, "seed": fit.seed, **fit.settings, **fit.versions}
    facts["fingerprint of the data"] = fit.study.fingerprint[:16]
    cells = pd.DataFrame({"Item": list(facts), "Value": [str(value) for value in facts.values()]})
    section.add(HtmlTable(cells, title="Settings and software, for repeating the fit"))
