"""What the sea lion models that count sightings within a season ask of a study."""

from collections.abc import Collection, Iterable

from pyro_sealion._support.wording import listing
from pyro_sealion.engine.core.states import Level
from pyro_sealion.engine.observations.first_capture import StartAs
from pyro_sealion.models.sea_lions import statuses
from pyro_sealion.models.sea_lions.statuses import STATES
from pyro_sealion.study import Study

MARKS = ("brand", "chip", "tag")
UNCLASSIFIED = ("unknown", "1")  # "1" is the status of a sighting that gives none
STATUSES = ("pup", "immature", *STATES, "probable_breeder", *UNCLASSIFIED)
_ENOUGH = 100  # with this many resightings, a year without any is unlikely to be chance


def start(breeders: Collection[str]) -> StartAs:
    """Her status at marking, where `breeders` are the statuses that count as breeding."""
    codes: dict[Level, Level] = {status: STATES[status in breeders] for status in STATUSES}
    return StartAs("status", codes, default="nonbreeder")


def with_marks(study: Study) -> Study:
    """The study, in which all animals have tags alone if it says nothing of marks."""
    return study if "mark" in study.animals else study.replace(animals=study.animals.assign(mark="tag"))


def check(study: Study, columns: Iterable[str], breeders: Collection[str]) -> list[str]:
    """Problems with marks, statuses and ages, with the `columns` of counts, and with years that nobody explains."""
    seen = statuses.with_ages(study)
    later = seen[~seen["at_marking"]]
    problems = statuses.check_histories(study, statuses=STATUSES, marks=MARKS, breeders=breeders)
    problems += [
        f"sightings has no {column!r}, which this model is fitted to. Add the column, or choose another model."
        for column in columns
        if len(later) and (column not in later or later[column].isna().all())
    ]
    explained = {*later["year"], *([] if study.effort is None else study.effort["year"])}
    if len(later) >= _ENOUGH and (empty := [year for year in study.years[1:] if year not in explained]):
        problems.append(
            f"Nobody is seen again in {listing(empty)}. Give those years a row in `effort`: 0 if nobody looked, or the "
            "days spent if every animal was missed."
        )
    return problems + statuses.check_adults(study, [*STATES, "probable_breeder"])
