"""Across tables: who each animal is, when it was marked, and whether the tables can all be true."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from pyro_sealion._support.messages import advice
from pyro_sealion._support.wording import abridged
from pyro_sealion.study import parsing
from pyro_sealion.study.cleaning.animal_columns import in_order, with_losses_dated
from pyro_sealion.study.errors import Findings, StudyError
from pyro_sealion.study.known_tables import BIRTH_TIME, SCHEMAS, STANDARD
from pyro_sealion.study.limits import LIMITS, check_limit
from pyro_sealion.study.table import SourceTable

LONGEST_GAP = 30


def spelt_as_in(animals: SourceTable, table: SourceTable) -> SourceTable:
    """Respell the ids that differ from one animal's only in letter case."""
    ids, known = table.frame["id"], animals.frame["id"]
    strange = positions_in(known, ids) < 0
    if not strange.any():
        return table
    by_lower = known.set_axis(known.str.lower())
    respelt = ids[strange].str.lower().map(by_lower[~by_lower.index.duplicated(keep=False)]).dropna()
    ids = ids.copy()
    ids[respelt.index] = respelt.to_list()
    return replace(table, frame=table.frame.assign(id=ids), clean=False)


def positions_in(known: pd.Series, ids: pd.Series) -> np.ndarray:
    """Where each id stands among the distinct ids `known`, or -1."""
    codes, _ = pd.factorize(pd.concat([known, ids], ignore_index=True))
    return np.where(codes[len(known) :] < len(known), codes[len(known) :], -1)


def animals_seen(sightings: SourceTable, findings: Findings) -> SourceTable:
    """The animals of a study that lists none."""
    first = sightings.take(~sightings.frame["id"].duplicated().to_numpy())
    ids = first.frame["id"]
    remedy = advice(
        "Spell them alike, join them with <same_animal=>, or list both in an animals table if they are two animals."
    )
    findings.flag(
        ids.str.lower().str.replace(r"^0*(\d+)(\.0)?$", r"\1", regex=True).duplicated(),
        lambda i: f"{first.where(i)}: the id {ids[i]} differs from another only in letter case or zeros. " + remedy,
    )
    animals = {"id": ids}
    for column in () if findings.first_reading else ("cohort", "mark"):  # a first reading has lifted them already
        if column in sightings:
            given = sightings.frame.groupby("id", sort=False)[column]
            if (given.nunique() <= 1).all():
                animals[column] = given.first().reset_index(drop=True)
    return replace(first, frame=pd.DataFrame(animals), clean=False)


def with_traits(tables: dict[str, SourceTable], findings: Findings) -> SourceTable:
    """The animals, with each column of the sightings, such as sex, that never differs within an animal."""
    animals, sightings = tables["animals"], tables["sightings"]
    taken = {
        parsing.name_key(column)
        for name, table in tables.items()
        if name in STANDARD.keys() - {"sightings"}
        for column in table.frame
    }
    taken |= {*SCHEMAS["sightings"].columns, *SCHEMAS["animals"].columns, "time", "occasion", "tag_status"}
    taken |= {BIRTH_TIME} if "occasions" in tables else set()
    columns = [column for column in sightings.frame if parsing.name_key(column) not in taken]
    who, traits = positions_in(animals.frame["id"], sightings.frame["id"]) if columns else np.zeros(0, int), {}
    for column in columns:
        codes, values = pd.factorize(sightings.frame[column])
        each, known = np.full(len(animals), -1), codes >= 0
        each[who[known]] = codes[known]
        if known.any() and (each[who[known]] == codes[known]).all():
            traits[column] = pd.Series(values).reindex(each).array
    if not traits:
        return animals
    problem = f"{sightings.source}: {abridged(traits)} never differs within an animal, and was added to animals."
    findings.note("traits_from_sightings", problem, quantities=traits)
    return animals.holding(in_order(animals.frame.assign(**traits)))


def link(tables: dict[str, SourceTable], listed_births: np.ndarray, findings: Findings) -> dict[str, SourceTable]:
    """Fill in each animal's year of marking, and flag whatever the tables contradict.

    `listed_births` [animal] are the cohorts that the user's own table of animals gives, which stand for a marking.
    """
    animals, sightings = tables["animals"], tables["sightings"]
    check_limit("animals", len(animals), animals.source)
    if not len(animals) and not findings.problems:
        raise StudyError(f"{sightings.source}: there are no animals. Add rows below the header.")
    who = _animal_of(sightings, animals, findings)
    sightings, who = sightings.take(who >= 0), who[who >= 0]
    first_seen = np.full(len(animals), np.nan)
    np.fmin.at(first_seen, who, sightings.floats("year"))
    marked, cohort, removed = (animals.floats(column) for column in ("marked", "cohort", "removed"))
    for fallback in (listed_births, first_seen, cohort):
        marked = np.where(np.isnan(marked), fallback, marked)
    born_later = "Correct one of the two."
    if (cohort > 1000).any() and not (marked > 1000).any():
        born_later = advice("The occasions are not years: give them dates, or for wide histories <set first_year=>.")
    elif (marked < cohort).sum() > 1:
        born_later += " If the intervals skip a year, give each occasion its own year, and the skipped one effort 0."
    fault = "{id} is marked in {marked:.0f}, before its birth in {cohort:.0f}."
    animals.flag(findings, marked < cohort, fault, born_later, marked=marked, cohort=cohort)
    for wrong, fault in (
        (np.isnan(marked), "is never seen and has no year of marking. Give its `cohort` or `marked`."),
        (removed < marked, "is removed in {removed:.0f}, before its marking in {marked:.0f}. Correct one of the two."),
    ):
        animals.flag(findings, wrong, "{id} " + fault, marked=marked, cohort=cohort, removed=removed)
    frame = animals.frame.drop(columns="marked", errors="ignore")
    frame.insert(1, "marked", marked)
    tables = tables | {"animals": with_losses_dated(animals.holding(frame), sightings)}
    _check_sightings(tables, sightings, who, findings)
    return tables


def _animal_of(table: SourceTable, animals: SourceTable, findings: Findings) -> np.ndarray:
    ids = table.frame["id"]
    who = positions_in(animals.frame["id"], ids)
    findings.flag(
        who < 0,
        lambda i: f"{table.where(i)}: the id {ids[i]} is not in {animals.source}. Add it there, or correct the id.",
    )
    return who


def _check_sightings(
    tables: dict[str, SourceTable], sightings: SourceTable, who: np.ndarray, findings: Findings
) -> None:
    animals, year = tables["animals"], sightings.floats("year")
    marked, removed = animals.floats("marked")[who], animals.floats("removed")[who]
    dead = sightings.frame["status"].isin(["dead"]).to_numpy()
    died = np.full(len(animals), np.nan)
    np.fmin.at(died, who[dead], year[dead])

    def flag(wrong: np.ndarray, fault: str, when: np.ndarray = year) -> None:
        sightings.flag(findings, wrong, "{id} is seen in {year:.0f}, " + fault, when=when)

    flag(year < marked, "before its marking in {when:.0f}. Correct the year or the id.", marked)
    flag(year > died[who], "after it was found dead in {when:.0f}. Correct the year, the id or the status.", died[who])
    flag(year > removed, "after its removal in {when:.0f}. Correct the year, the id or `removed`.", removed)
    resighted = (year > marked) & ~dead
    if effort := tables.get("effort"):
        idle = effort.floats("year")[effort.floats("effort") == 0]
        flag(resighted & np.isin(year, idle), "a year whose effort is 0. Correct the year, or the effort table.")
    if yearly := tables.get("animal_years"):
        whose, idle = _animal_of(yearly, animals, findings), yearly.floats("effort") == 0
        # Years lie within ±9,999, so one number can stand for an animal and a year.
        skipped = np.isin(who * 1e5 + year, (whose * 1e5 + yearly.floats("year"))[idle])
        flag(resighted & skipped, "when its effort in animal_years is 0. Correct one of the two.")


def check_years(tables: dict[str, SourceTable], findings: Findings) -> None:
    """Refuse a span of years past the limit, and doubt a long gap, naming the row that lies furthest out."""
    columns = [
        (name, column, table.floats(column))
        for name, table in tables.items()
        for column, rule in table.schema(name).columns.items()
        if rule.kind == "year" and column in table
    ]
    every = np.concatenate([np.zeros(0), *(values for *_, values in columns)])
    every = every[~np.isnan(every)]
    if not len(every):
        return
    middle = np.median(every)

    def furthest(years: np.ndarray) -> str:
        year = years[np.argmax(np.abs(years - middle))]
        name, column, values = next(entry for entry in columns if (entry[2] == year).any())
        return f"{tables[name].where(int(np.argmax(values == year)))}: {column} is {year:.0f}"

    if np.ptp(every) >= LIMITS["occasions"]:
        findings.problems.append(
            f"{furthest(every)}, so the study would span {np.ptp(every) + 1:,.0f} years, past the limit of "
            f"{LIMITS['occasions']} occasions. Correct the year."
        )
        return
    recorded = [values for name, column, values in columns if name != "covariates" and column in ("year", "marked")]
    years = np.unique(np.concatenate([np.zeros(0), *recorded]))
    years = years[~np.isnan(years)]
    if len(years) > 1 and (gap := np.diff(years).max()) > LONGEST_GAP:
        edge = int(np.argmax(np.diff(years)))
        lead = f"{furthest(years[edge : edge + 2])}, {gap:.0f} years from the rest."
        if years[0] >= 0 and 90 <= years[-1] < 100:
            findings.problems.append(f"{lead} Write years with four digits.")
        else:
            findings.warn("outlying_year", lead, "Is it mistyped?")


def years_of_dead_alone(tables: dict[str, SourceTable]) -> list[int]:
    """The years after the last survey that only recoveries reach, unless `effort` has a row for them."""
    sightings = tables["sightings"]
    dead = sightings.frame["status"].isin(["dead"]).to_numpy()
    if not dead.any():
        return []
    listed = tables["effort"].floats("year") if "effort" in tables else np.zeros(0)
    surveyed = span(tables | {"sightings": sightings.take(~dead)})
    return [year for year in range(surveyed.stop, span(tables).stop) if year not in listed]


def dated_records(tables: Mapping[str, SourceTable]) -> list[SourceTable]:
    """The table of occasions, or else the tables of records that have years."""
    if "occasions" in tables:
        return [tables["occasions"]]
    schemas = {name: table.schema(name) for name, table in tables.items()}
    return [tables[name] for name, schema in schemas.items() if schema.stands_alone and schema.by_occasion]


def span(tables: dict[str, SourceTable]) -> range:
    """The years of a study's occasions. If its records have no years, it has the one occasion 1."""
    if "animals" not in tables or "occasions" in tables:
        years = np.concatenate([np.zeros(0), *(table.floats("year") for table in dated_records(tables))])
        return range(int(years.min()), int(years.max()) + 1) if len(years) else range(1, 2)
    marked = tables["animals"].floats("marked")
    ends = [marked, tables["sightings"].floats("year")]
    if effort := tables.get("effort"):
        ends.append(effort.floats("year")[effort.floats("effort") != 0])
    return range(int(marked.min()), int(np.concatenate(ends).max()) + 1)
