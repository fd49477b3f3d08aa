"""From tables as given to the tables of a study."""

from collections.abc import Mapping

from pyro_sealion.study import linking
from pyro_sealion.study.cleaning import finished, ordered, typed
from pyro_sealion.study.errors import Findings, StudyError
from pyro_sealion.study.schema import SCHEMAS
from pyro_sealion.study.table import Table


def assemble(given: Mapping[str, Table], found: Findings) -> dict[str, Table]:
    """Clean, link and check the tables, and raise all of their problems together."""
    if "sightings" not in given and ("resight_totals" not in given or {"animals", "animal_years"} & set(given)):
        found.stop_if_any()
        raise StudyError(
            "A study needs a sightings table (id, year, status), which may be empty where `animals` lists a design; "
            "or else resight_totals, with no table of animals."
        )
    tables: dict[str, Table] = {}
    for name in sorted(given, key=lambda name: name != "animals"):
        try:
            tables[name] = _cleaned(name, given[name], tables.get("animals"), found)
        except StudyError as error:
            found.problems += error.problems
    if len(tables) < len(given):
        found.stop_if_any()
    if "sightings" in tables:
        if "animals" not in tables:
            tables["animals"] = typed("animals", linking.animals_seen(tables["sightings"], found), found)
        tables = linking.link(tables, found)
    elif not len(tables["resight_totals"]):
        found.problems.append(f"{tables['resight_totals'].source}: there are no totals. Add rows below the header.")
    if "tag_counts" in tables:
        linking.check_tag_counts(tables["tag_counts"], found)
    linking.check_years(tables, found)
    found.stop_if_any()
    kept = [name for name in SCHEMAS if name in tables and (len(tables[name]) or name == "sightings")]
    found.notes += [f"{tables[name].source} has no rows and was left out." for name in tables if name not in kept]
    return {name: finished(name, tables[name]) for name in kept}


def _cleaned(name: str, table: Table, animals: Table | None, found: Findings) -> Table:
    if not table.clean:
        table = typed(name, table, found)
    if animals is not None and "id" in SCHEMAS[name].key:
        table = linking.spelt_as_in(animals, table)
    return table if table.clean else ordered(name, table, found)
