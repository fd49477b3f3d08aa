"""Survival from deaths: of animals whose fates are known, or from the marks that are reported."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from pyro_sealion._support.diagnostics import Diagnostic, note, warning
from pyro_sealion._support.messages import advice
from pyro_sealion._support.wording import require_choice
from pyro_sealion.blocks import Cases, Detect, Known, Model, Record, Survive
from pyro_sealion.engine.core.priors import PriorLike
from pyro_sealion.engine.core.setup import Setup
from pyro_sealion.engine.core.states import DEAD, Level
from pyro_sealion.engine.description import Description
from pyro_sealion.engine.histories import last_years
from pyro_sealion.engine.rates.base import Remarked
from pyro_sealion.engine.rates.specs import RateSpec, as_rate
from pyro_sealion.engine.transitions.steps import SurviveOrBeReported
from pyro_sealion.models.problems import name_rows, raise_any
from pyro_sealion.models.registry import ready_made
from pyro_sealion.models.standard.shared import SEEN, pooled, with_intervals
from pyro_sealion.models.starter import PAIRS, YEARS, Starter, marked_in_turn
from pyro_sealion.study import Study
from pyro_sealion.study.tracking import Tracks, ends_in_deaths, is_from_pairs

# The columns that known_fate adds to animal_years.
_TRACKED, _LOCATED, _SCORED, _IMPLIED = "is_tracked", "is_located", "is_at_risk", "is_between_records"
_KNOWN_FATE = Description(
    "a known-fate model (Pollock et al. 1989)",
    {
        "Pollock et al. 1989": (
            "Pollock KH, Winterstein SR, Bunck CM, Curtis PD (1989). Survival analysis in telemetry "
            "studies: the staggered entry design. Journal of Wildlife Management 53:7–15."
        ),
    },
    has_live_recaptures=False,
)
_DEAD_RECOVERY = Description(
    "a dead-recovery model (Brownie et al. 1985)",
    {
        "Brownie et al. 1985": (
            "Brownie C, Anderson DR, Burnham KP, Robson DS (1985). Statistical inference from band "
            "recovery data: a handbook, 2nd edition. US Fish and Wildlife Service Resource Publication "
            "156."
        ),
    },
    has_live_recaptures=False,
)


def _known_fate_starter() -> Starter:
    early, late = [1, 0] * 8, [0, 0] * 3 + [1, 0] * 5
    design = Study.from_histories(pd.DataFrame([early, late] * 40, columns=PAIRS), first_year=YEARS[0])
    return Starter('survival = "~ 1"', design, {"survival": 0.85})


def _dead_recovery_starter() -> Starter:
    design = marked_in_turn(2000, PAIRS, 2, first_year=YEARS[0])
    return Starter('survival = "~ 1"\nrecovery = "~ 1"', design, {"survival": 0.6, "recovery": 0.25})


@ready_made(starter=_known_fate_starter)
def known_fate(
    survival: RateSpec = "~ 1",
    *,
    gaps: str | None = None,
    alive: Sequence[Level] | None = None,
    intervals: Sequence[float] | None = None,
    priors: Mapping[str, PriorLike] | None = None,
) -> Model:
    """Survival of tracked animals, which may join at any occasion and be censored for any interval.

    In live-dead pairs, an interval counts if its L is 1. In a table of sightings it counts if the animal has a record
    at both of its ends, or lies in a gap between records that counts as survived.

    Args:
        gaps: "survived" if animals were tracked between their records, or "censored" if they were missing then. By
            default a gap counts if nobody looked, if every animal's fate is known, or if animals are logged only at
            their start and their end.
        survival, alive, intervals, priors: as in `cjs`.

    >>> list(known_fate("~ 1").parameters)
    ['survival']
    """
    if gaps is not None:
        require_choice("gaps", gaps, ("survived", "censored"))
    survives = Remarked(as_rate("survival", survival), partial(_reading, gaps=gaps))
    return Model(
        name="known_fate",
        description=_KNOWN_FATE,
        transition=Survive(Cases({f"{_TRACKED} == 1": survives}, 1.0)),
        observation=[Detect(Known(_LOCATED), recovery=1.0, recovery_needs_effort=False), _status()],
        prepare=partial(_tracked, alive=alive, intervals=intervals, gaps=gaps),
        conditions_on="when each animal was tracked",
        sample_size=_intervals_at_risk,
    )


@ready_made(starter=_dead_recovery_starter)
def dead_recovery(
    survival: RateSpec = "~ 1",
    recovery: RateSpec = "~ 1",
    form: str = "seber",
    *,
    alive: Sequence[Level] | None = None,
    intervals: Sequence[float] | None = None,
    priors: Mapping[str, PriorLike] | None = None,
) -> Model:
    """Survival of animals that are marked once and then only ever reported dead, as in bird banding.

    Args:
        recovery: by the `year` and `age` at the start of the interval, like survival.
        form: for "seber", recovery is the probability that a death is reported. For "brownie" it is the probability
            that an animal alive at the start dies and is reported.
        survival, alive, intervals, priors: as in `cjs`.

    >>> print(dead_recovery(form="brownie").transition[0])
    survive with probability survival, or die and be reported with probability recovery
    """
    require_choice("form", form, ("seber", "brownie"))
    rates = as_rate("survival", survival), as_rate("recovery", recovery)
    return Model(
        name=f"dead_recovery ({form})",
        description=_DEAD_RECOVERY,
        transition=SurviveOrBeReported(*rates, given_death=form == "seber"),
        observation=[Detect(0.0, recovery=1.0, recovery_needs_effort=False), _status()],
        prepare=partial(_recovered, alive=alive, intervals=intervals),
    )


def _status() -> Record:
    return Record("status", {"alive": {SEEN: 1.0}})


def _recovered(study: Study, alive: Sequence[Level] | None, intervals: Sequence[float] | None) -> Study:
    if study.animals is None:
        return study
    seen = study.sightings
    later = seen[(seen["status"] != DEAD) & (seen["year"] > seen["id"].map(study.animals.set_index("id")["marked"]))]
    message = "{id} is seen alive in {year}, after its marking. Remove the row, or use cjs with recovery and fidelity."
    raise_any(name_rows(study, "sightings", later, message))
    return pooled(with_intervals(study, intervals), alive, recodes=True)


def _reading(setup: Setup, gaps: str | None = None) -> Iterator[Diagnostic]:
    study, tracks = setup.study, Tracks.of(setup.study)
    if ends_in_deaths(study) and not is_from_pairs(study):
        yield warning(
            "censoring",
            "The last occasion has no effort, so a live record with none after it counts as surviving one more "
            "interval.",
            "If such animals were censored, give the last occasion an effort of 1.",
            ["survival"],
        )
    ends = "a live record at its start, as in live-dead pairs" if ends_in_deaths(study) else "a record at both its ends"
    text = f"Survival rests on {_intervals_at_risk(study)} intervals. One counts if the animal has {ends}."
    yield note("intervals_at_risk", text, quantities=["survival"])
    if gaps is not None or is_from_pairs(study):
        return
    if implied := int(study.animal_years[_IMPLIED].sum()):
        yield note(
            "gaps_survived",
            f"Animals count as tracked and alive at {implied} occasions between their records, and a death as in the "
            "interval before its record.",
            advice('If deaths in such gaps could have gone unrecorded, <set gaps="censored">.'),
            ["survival"],
        )
    if tracks.gaps.any():
        mostly_gaps = 2 * (tracks.checks & tracks.gaps).sum() > tracks.checks.sum()
        yield (warning if mostly_gaps else note)(
            "gaps_censored",
            f"Animals have no record at {tracks.gaps.sum()} occasions between their first and last, and the intervals "
            "on either side are left out. Survival is too low if the dead are logged more surely than the living.",
            advice('If they were tracked all along, <set gaps="survived">; if they were missing, <gaps="censored">.'),
            ["survival"],
        )


def _intervals_at_risk(study: Study) -> int:
    return int(study.animal_years[_SCORED].sum())


def _with_records(study: Study, implied: np.ndarray) -> Study:
    """With a live record, and so with effort, wherever `implied` [animal, occasion] holds."""
    if not implied.any():
        return study
    animal, occasion = np.nonzero(implied)
    added = pd.DataFrame({"id": study.animals["id"].to_numpy()[animal], "year": occasion + study.years[0]})
    changes = {"sightings": pd.concat([study.sightings, added.assign(status=SEEN)], ignore_index=True)}
    for name, key in (("effort", ["year"]), ("animal_years", ["id", "year"])):
        table = study.tables.get(name)
        if table is not None and "effort" in table:
            recorded = pd.MultiIndex.from_frame(table[key]).isin(pd.MultiIndex.from_frame(added[key]))
            changes[name] = table.assign(effort=table["effort"].mask(recorded & (table["effort"] == 0)))
    return study.replace(**changes)


def _tracked(
    study: Study, alive: Sequence[Level] | None, intervals: Sequence[float] | None, gaps: str | None = None
) -> Study:
    """With the design in `animal_years`."""
    if study.animals is None:
        return study
    study = pooled(with_intervals(study, intervals), alive, recodes=True)
    tracks = Tracks.of(study)
    implied = tracks.survived(gaps)
    live, dead = tracks.live | implied, tracks.dead
    animals, seen, years = study.animals, study.sightings, np.array(study.years)
    who, when = pd.Index(animals["id"]).get_indexer(seen["id"]), seen["year"] - years[0]
    undated = seen[(seen["status"] == DEAD) & ~live[who, (when - 1).clip(lower=0)]]
    message = (
        "{id} is 'dead' in {year}, but has no record at the occasion before, so the interval of its death is unknown."
    )
    remedy = advice(
        'If animals were tracked between records, and each death is dated when it happened, <set gaps="survived">. '
        "If it was found during that occasion's round, date it at the round's first day. If it had gone missing, "
        'remove the row and <set gaps="censored">; survival is then too high if the dead are the ones that go missing.'
    )
    raise_any(name_rows(study, "sightings", undated, message, remedy))
    study = _with_records(study, implied)
    scored = live & (years < last_years(study)[:, None]) & (ends_in_deaths(study) | np.roll(live | dead, -1, 1))
    design = {_TRACKED: scored.copy(), _LOCATED: live.copy(), _SCORED: scored, _IMPLIED: implied}
    # A simulation needs to know how the dead would have been tracked: like one that survived that interval.
    marked, rng = animals["marked"].to_numpy(), np.random.default_rng(0)
    for now, animal in reversed(np.argwhere(dead.T)):
        survivors = np.flatnonzero(scored[:, now - 1] & ~dead[:, now])
        alike = survivors[marked[survivors] == marked[animal]]
        other = rng.choice(alike if len(alike) else survivors) if len(survivors) else None
        for name in (_TRACKED, _LOCATED):
            design[name][animal, now:] = True if other is None else design[name][other, now:]
    table = pd.DataFrame({"id": animals["id"].repeat(len(years)).to_numpy(), "year": np.tile(years, len(animals))})
    table = table.assign(**{name: flags.ravel().astype(float) for name, flags in design.items()})
    if study.animal_years is not None:
        table = table.merge(study.animal_years.drop(columns=list(design), errors="ignore"), "left", ["id", "year"])
    return study.replace(animal_years=table)
