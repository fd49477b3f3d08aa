"""The Cormack-Jolly-Seber model."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial

from pyro_sealion.blocks import Model, Record
from pyro_sealion.engine.core.priors import PriorLike
from pyro_sealion.engine.core.states import DEAD, Level
from pyro_sealion.engine.rates.specs import RateSpec, as_rate
from pyro_sealion.models.problems import name_rows, raise_any
from pyro_sealion.models.registry import ready_made
from pyro_sealion.models.standard.shared import Extras, declare
from pyro_sealion.study import Study, normalise_label
from pyro_sealion.study.schema import STATUSES

_SEEN = "1"


@ready_made
def cjs(
    survival: RateSpec = "~ 1",
    detection: RateSpec = "~ 1",
    *,
    alive: Sequence[Level] | None = None,
    recovery: RateSpec = None,
    recovery_needs_effort: bool = False,
    intervals: Sequence[float] | None = None,
    tag_loss: RateSpec = None,
    tags: int | Sequence[str] = 2,
    tag_dependence: RateSpec = None,
    permanent: str | None = None,
    mixture: int = 1,
    changing: Mapping[str, Iterable[float]] | None = None,
    priors: Mapping[str, PriorLike] | None = None,
) -> Model:
    """Survival and detection of marked animals, given their first capture.

    Args:
        survival: yearly, by `year` and `age` at the start of the interval.
        detection: at the occasion. It is 0 where there was no effort.
        alive: the statuses that mean seen alive. By default 1 and the built-in statuses, or the only one in the study.
        recovery: the probability of being reported, with the status "dead", at the first occasion after death.
        recovery_needs_effort: whether that probability is 0 where there was no effort.
        intervals: the years between occasions, in place of `interval` in the study's `effort`.
        tag_loss: the yearly probability of losing each tag. Without tags an animal is not recognised.
        tags: how many each is given, 1 or 2, unless `tags` in its sighting at marking says otherwise. Or the names of
            two, which `tag_loss` can read as `tag`; sightings then hold a sign for each: +, - or u for unobserved.
        tag_dependence: multiplies the odds of losing a tag when the other goes or has gone. Without it they are
            lost independently.
        permanent: a condition for animals that can be recognised without tags, such as "mark == 'brand'".
        mixture: the number of hidden classes for life, which rates read as `mixture`. Every model takes it.
        changing: columns of `sightings` that change between measurements, each with the edges of its bins, as in
            `{"mass": range(10, 42, 2)}`. Rates read them in every year. Every model takes it.
        priors: replacements by name.

    >>> print(cjs(survival="~ sex", recovery="~ 1").state_space)
    alive; just dead, dead
    """
    extras = Extras(recovery, recovery_needs_effort, intervals, tag_loss, tags, tag_dependence, permanent)
    if isinstance(alive, str | int) or DEAD in map(normalise_label, alive or ()):
        raise ValueError(f"alive must list the statuses of live animals, such as [1, 2], not {alive!r}.")
    return declare(
        "cjs",
        extras,
        as_rate("survival", survival),
        as_rate("detection", detection),
        records=[] if recovery is None else [Record("status", {"alive": {_SEEN: 1.0}})],
        check=partial(_pooled, alive=alive, recodes=recovery is not None),
    )


def _pooled(study: Study, alive: Sequence[Level] | None, recodes: bool) -> Study:
    """Check that each status means seen alive, and write them all alike if the model reads them."""
    sightings = study.sightings
    live = sightings[sightings["status"] != DEAD]
    if alive is not None or len(set(live["status"]) - ({_SEEN} if study.simulated else set())) > 1:
        # A simulated sighting is always "1".
        known = [*map(normalise_label, alive), *[_SEEN] * study.simulated] if alive is not None else [_SEEN, *STATUSES]
        strange = live[~live["status"].isin(known)].drop_duplicates("status")
        message = (
            "{id} has the status {status!r} in {year}, which cjs does not know. If it means seen alive, list it with "
            "the others in alive=[...]. If it means unseen or dead, read the study with unseen= or codes=."
        )
        raise_any(name_rows(study, "sightings", strange, message))
    if not recodes or (live["status"] == _SEEN).all():
        return study
    return study.replace(sightings=sightings.assign(status=sightings["status"].where(lambda s: s == DEAD, _SEEN)))
