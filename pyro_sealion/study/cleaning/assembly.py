"""From tables as given to the tables of a study."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pyro_sealion._support.wording import abridged
from pyro_sealion.study.cleaning import (
    animal_columns,
    column_warnings,
    effort_columns,
    encounters,
    identities,
    linking,
    occasions,
)
from pyro_sealion.study.cleaning.codes import decoded
from pyro_sealion.study.cleaning.columns import (
    check_open_end,
    finished,
    ordered,
    typed,
    with_our_headers,
    without_empty_rows,
)
from pyro_sealion.study.cleaning.timing.placing import SURVEY, placed
from pyro_sealion.study.cleaning.varying import with_varying
from pyro_sealion.study.errors import Findings, StudyError, problems_of
from pyro_sealion.study.known_tables import STANDARD, record_tables
from pyro_sealion.study.limits import check_limit
from pyro_sealion.study.options import Options
from pyro_sealion.study.table import SourceTable


def assemble(given: Mapping[str, SourceTable], options: Options, findings: Findings) -> dict[str, SourceTable]:
    """Clean, link and check the tables, and raise all of their problems together."""
    if not findings.unreadable:
        _require_records(given, findings)
    tables: dict[str, SourceTable] = {}
    given = {name: table if table.clean else _prepared(name, table, findings) for name, table in given.items()}
    given, carried = placed(identities.unified(given, options, findings), options, findings)
    given, lifts = animal_columns.lifted(given, carried, findings)
    for name in sorted(given, key=lambda name: (name != "animals", name == "sightings")):
        try:
            tables[name] = _cleaned(name, given[name], _with_logged_markings(tables, lifts), findings)
        except StudyError as error:
            findings.problems += problems_of(error)
    if findings.unreadable or len(tables) < len(given):
        findings.stop_if_any()
    if "sightings" in tables:
        tables = _linked(tables, lifts, findings)
    elif not findings.problems:
        records = [table for name, table in tables.items() if table.schema(name).stands_alone]
        if not any(map(len, records)):
            findings.problems.append(f"{records[0].source}: there are no records. Add rows below the header.")
    for name, table in tables.items():
        check_open_end(table, table.schema(name), findings)
    if "occasions" in tables:
        occasions.check(tables, findings)
    linking.check_years(tables, findings)
    findings.stop_if_any()
    if (shared := occasions.without_skipped_years(tables, findings)) is not None:
        tables["effort"] = _cleaned("effort", SourceTable.of(shared, "effort"), {}, findings)
    years = linking.span(tables)
    if animals := tables.get("animals"):
        check_limit("cells", len(animals) * len(years), f"{len(animals):,} animals over {len(years)} years")
    if options.period and (options.period != "year" or "occasions" in tables):
        listed = occasions.in_period(tables, years, options.period)
        tables["occasions"] = _cleaned("occasions", listed, {}, findings)
    if "sightings" in tables and (idle := linking.years_of_dead_alone(tables)):
        added = pd.DataFrame({"year": idle, "effort": 0.0})
        effort = pd.concat([tables["effort"].frame, added], ignore_index=True) if "effort" in tables else added
        tables["effort"] = _cleaned("effort", SourceTable.of(effort, "effort"), {}, findings)
        findings.note(
            "zero_effort",
            f"Only dead animals are recorded in {abridged(idle)}, so nobody is taken to have looked for live ones "
            "then.",
            "If somebody did, give the effort.",
            ["effort"],
        )
    if "sightings" in tables and not all(given[name].clean for name in ("sightings", "animals") if name in given):
        tables["animals"] = linking.with_traits(tables, findings)
    in_order = [*(name for name in STANDARD if name in tables), *sorted(set(tables) - set(STANDARD))]
    kept = [name for name in in_order if len(tables[name]) or name == "sightings"]
    for name in tables:
        if name not in kept:
            findings.note("empty_table", f"{tables[name].source} has no rows and was left out.")
    return {name: finished(name, tables[name]) for name in kept}


def _with_logged_markings(tables: dict[str, SourceTable], lifts: list[SourceTable]) -> dict[str, SourceTable]:
    """The tables so far, with the markings that a log gives, by which its deaths are placed."""
    markings = [lift for lift in lifts if "marked" in lift]
    if not markings:
        return tables
    known = animal_columns.with_lifted(tables["animals"], markings, Findings()) if "animals" in tables else markings[0]
    return tables | {"animals": known}


def _linked(tables: dict[str, SourceTable], lifts: list[SourceTable], findings: Findings) -> dict[str, SourceTable]:
    """With a table of animals, and with each column that has a meaning in the table that it belongs to."""
    tables, listed = dict(tables), "animals" in tables
    if not listed:
        tables["animals"] = typed("animals", linking.animals_seen(tables["sightings"], findings), findings)
    births = tables["animals"].floats("cohort") if listed else np.full(len(tables["animals"]), np.nan)
    if lifts:
        tables["animals"] = animal_columns.with_lifted(tables["animals"], lifts, findings)
    if findings.first_reading and (effort := effort_columns.with_effort_from_others(tables, findings)) is not None:
        tables["effort"] = _cleaned("effort", effort, {}, findings)
    tables = linking.link(tables, births, findings)
    if not findings.first_reading or findings.problems:
        return tables
    column_warnings.warn_of_unused_columns(tables, findings)
    column_warnings.warn_of_other_traits(tables["animals"], tables["sightings"], findings)
    if (varying := with_varying(tables, findings)) is None:
        return tables
    # Its labels have been doubted in the columns that it came from.
    yearly = SourceTable.of(varying, f"animal_years from {tables['animals'].source}")
    tables["animal_years"] = _cleaned("animal_years", yearly, {}, Findings(problems=findings.problems))
    return linking.link(tables, births, findings)


def _require_records(given: Mapping[str, SourceTable], findings: Findings) -> None:
    """A study needs sightings, or else another table that can stand alone and no tables of marked animals."""
    stands_alone = any(table.schema(name).stands_alone for name, table in given.items())
    if "sightings" in given or (stands_alone and not {"animals", "animal_years"} & set(given)):
        return
    findings.stop_if_any()
    others = " or ".join(name for name in record_tables() if name != "sightings")
    raise StudyError(
        "A study needs a sightings table (id, year, status), which may be empty where `animals` lists a design; "
        f"or else {others}, with no table of animals."
    )


def _prepared(name: str, table: SourceTable, findings: Findings) -> SourceTable:
    table = without_empty_rows(with_our_headers(table, table.schema(name), findings))
    table = animal_columns.with_losses_flagged(name, table)
    if name != "sightings":
        return table
    table = table.named(["date"])
    return decoded(table, findings) if "status" in table else table


def _cleaned(name: str, table: SourceTable, others: Mapping[str, SourceTable], findings: Findings) -> SourceTable:
    raw_sightings = name == "sightings" and not table.clean
    if not table.clean:
        table = typed(name, table, findings)
    if name == "animals" and table.aliases:
        table = identities.one_row_each(table)
    if "animals" in others and "id" in table.schema(name).key:
        table = linking.spelt_as_in(others["animals"], table)
    if raw_sightings and ("date" in table or SURVEY in table or table.options.conflicts or table.options.combine):
        table = typed(name, encounters.by_season(table, others, findings), findings)
    return table if table.clean else ordered(name, table, findings)
