"""The statuses and marks that the sea lion models share, and the checks that they allow."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from pyro_sealion._support.wording import listing, suggest
from pyro_sealion.engine.core.animal_years import AnimalYears
from pyro_sealion.engine.histories import FollowUp
from pyro_sealion.models.problems import name_rows
from pyro_sealion.study import Study
from pyro_sealion.study.schema import STATUSES

FOUND_DEAD = ("phantom",)  # the marks of animals that are in a study because they died
MARKS = ("brand", "chip", "tag", "phantom")
STATES = ("nonbreeder", "breeder")
BY_STATUS = {state: f"state == '{state}'" for state in STATES}
FIRST_BREEDING = 4


def with_ages(study: Study) -> pd.DataFrame:
    """The sightings, each with her `age`, her `mark` if any, and whether it is `at_marking`."""
    sightings, animals = study.sightings, study.animals
    seen = AnimalYears(
        study, animals, pd.Index(animals["id"]).get_indexer(sightings["id"]), sightings["year"].to_numpy()
    )
    mark = seen.values("mark") if "mark" in animals else None
    at_marking = seen.year == animals["marked"].to_numpy()[seen.animal]
    return sightings.assign(age=seen.values("age").astype(float), mark=mark, at_marking=at_marking)


def unknown_values(study: Study, table: str, column: str, known: Collection[str]) -> list[str]:
    """Problems with a column of a table that must hold one of the `known` words."""
    rows = study.tables[table]
    if column not in rows:
        return [f"{table} has no {column!r} column. Add one that says {', '.join(known)} in each row."]
    wrong = rows[~rows[column].isin(known)]
    words = wrong[column].fillna("")
    wrong = wrong.assign(word=words, advice=words.map({word: suggest(word, known) for word in set(words)}))
    return name_rows(study, table, wrong, f"{{word!r}} is not a known {column}. {{advice}}")


def check_histories(
    study: Study,
    *,
    statuses: Collection[str] = STATUSES,
    marks: Collection[str] | None = MARKS,
    breeders: Collection[str] = ("breeder",),
    first_breeding: int = FIRST_BREEDING,
) -> list[str]:
    """Problems with statuses, marks and ages. With `marks=None`, marks are not looked at."""
    seen = with_ages(study)
    status, age = seen["status"], seen["age"]
    problems = unknown_values(study, "sightings", "status", statuses)
    if marks is not None:
        problems += unknown_values(study, "animals", "mark", marks)
    young = seen[status.isin(breeders) & (age < first_breeding)]
    problems += name_rows(
        study,
        "sightings",
        young,
        f"{{id}} is a breeder in {{year}}, at age {{age:g}}, but nobody breeds before {first_breeding}. "
        "Correct the status, or her cohort in animals.",
    )
    old = seen[(status == "pup") & (age > 0)]
    message = "{id} is a pup in {year}, at age {age:g}. Correct the status, or her cohort in animals."
    return problems + name_rows(study, "sightings", old, message)


def check_phantoms(study: Study) -> list[str]:
    """Problems with phantoms, which are pups found dead, and the only dead that these models see."""
    seen = with_ages(study)
    phantom, dead = seen["mark"] == "phantom", seen["status"] == "dead"
    alive = "{id} is a phantom, a pup found dead, yet is seen alive in {year}. Correct the row or her mark."
    other = "{id} is 'dead' in {year}, but this model sees no dead but phantoms. Remove the row, or use recoveries."
    problems = name_rows(study, "sightings", seen[phantom & ~seen["at_marking"] & ~dead], alive)
    return problems + name_rows(study, "sightings", seen[dead & ~phantom], other)


def check_adults(study: Study, statuses: Sequence[str]) -> list[str]:
    """Problems with animals marked as adults, for a model that needs one of some `statuses` at marking."""
    seen, animals = with_ages(study), study.animals
    recorded = seen["id"][seen["at_marking"] & seen["status"].isin(statuses)]
    adult = FollowUp.in_study(study, np.arange(len(animals))).marking.values("age").astype(float) >= FIRST_BREEDING
    message = "{id} enters as an adult, and the rates depend on her status. Add a sighting in {marked} as one of: "
    return name_rows(study, "animals", animals[adult & ~animals["id"].isin(recorded)], f"{message}{listing(statuses)}.")
