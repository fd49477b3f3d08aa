"""Warnings of columns that have one of our meanings, but are not used or contradict another table."""

from collections.abc import Mapping

import numpy as np

from pyro_sealion._support.messages import advice
from pyro_sealion.study import parsing
from pyro_sealion.study.errors import Findings
from pyro_sealion.study.known_tables import ANIMALS, SIGHTINGS
from pyro_sealion.study.table import SourceTable

_MOST_ALIKE = 1000  # a greater `freq` is a transmitter's


def warn_unused(source: str, column: str, reason: str, remedy: str, findings: Findings) -> None:
    """A changed study has been warned of already."""
    if findings.first_reading:
        rename = advice("If it means something else, give it another name with <columns=>.")
        problem = f"{source}: {column} is not used as the study's `{column}`, since {reason}."
        findings.warn("unused_column", problem, remedy + " " + rename, [column])


def warn_of_other_traits(animals: SourceTable, sightings: SourceTable, findings: Findings) -> None:
    """Warn of a class, such as sex, that the log gives an animal for life, and that is another in `animals`."""
    for column in sorted(set(animals.frame) & set(sightings.frame) - {*ANIMALS.columns, *SIGHTINGS.columns}):
        listed = animals.texts(column, parsing.normalise_label).set_axis(animals.frame["id"])
        logged = sightings.texts(column, parsing.normalise_label).groupby(sightings.frame["id"].to_numpy())
        if animals.frame[column].dtype.kind == "f" or (logged.nunique() > 1).any():
            continue
        theirs = logged.first().reindex(listed.index)
        clash = (listed.notna() & theirs.isin(listed.dropna()) & (theirs != listed)).to_numpy(bool)
        if clash.any():
            at = int(clash.argmax())
            problem = (
                f"{animals.where(at)}: {listed.index[at]} has another {column} in {sightings.source} "
                f"({clash.sum():,} such animals). That in animals stands."
            )
            findings.warn("contradictory_columns", problem, "Make the two agree.", [column])


def warn_of_unused_columns(tables: Mapping[str, SourceTable], findings: Findings) -> None:
    """Warn of a frequency outside wide histories, and of deaths that only the table of animals has."""
    sightings, animals = tables["sightings"], tables["animals"]
    for table in (animals, sightings):
        for header in [header for header in table.frame if parsing.name_key(header) == "freq"]:
            counts = table.numbers(str(header), Findings())
            counts = counts[~np.isnan(counts)]
            if (counts != 1).any() and (np.abs(counts) < _MOST_ALIKE).all() and (counts % 1 == 0).all():
                remedy = "Give each animal its own id, or use wide histories."
                warn_unused(table.source, "freq", "each id is one animal here", remedy, findings)
    for header in [header for header in animals.frame if parsing.name_key(header) == "status"]:
        dead = animals.frame["id"][animals.texts(str(header), parsing.normalise_label).isin(["dead"])]
        known = animals.frame["id"][~np.isnan(animals.floats("removed"))]
        found = sightings.frame["id"][sightings.frame["status"].isin(["dead"])]
        if not (dead.isin(found) | dead.isin(known)).all():
            remedy = "Give each death a row in sightings, with its year and the status `dead`."
            warn_unused(animals.source, "status", "it does not say when the dead were found", remedy, findings)
