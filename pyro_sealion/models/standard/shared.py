"""What the standard models share: recoveries, tag loss, intervals, and the checks of a study that these need."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from pyro_sealion._support.diagnostics import Diagnostic, note, warn, warning
from pyro_sealion._support.messages import advice
from pyro_sealion._support.wording import listing, require_choice
from pyro_sealion.blocks import Cases, Detect, Formula, Known, LoseTags, Model, Survive
from pyro_sealion.engine.core.setup import Setup
from pyro_sealion.engine.core.states import DEAD, Level
from pyro_sealion.engine.observations.base import Observation
from pyro_sealion.engine.rates.base import Rate, Remarked
from pyro_sealion.engine.rates.specs import RateSpec, as_rate
from pyro_sealion.engine.transitions.steps import Step
from pyro_sealion.models.problems import name_rows, raise_any
from pyro_sealion.study import Study, StudyError, normalise_label
from pyro_sealion.study.schema import STATUSES
from pyro_sealion.study.study import surveys_before_marking

SEEN = "1"
_AGES = {"age", "time_since_marking"}


@dataclass(frozen=True)
class Extras:
    """The settings that either model takes. `cjs` describes them."""

    recovery: RateSpec
    recovery_needs_effort: bool
    intervals: Sequence[float] | None
    tag_loss: RateSpec
    tags: int | Sequence[str]
    tag_dependence: RateSpec
    permanent: str | None

    def __post_init__(self) -> None:
        if self.tag_loss is None and (self.tags != 2 or self.tag_dependence is not None or self.permanent):
            problem = "tags, tag_dependence and permanent need tag loss in the model. "
            raise ValueError(problem + advice('Add <tag_loss="~ 1">.'))
        if self.recovery_needs_effort and self.recovery is None:
            warn(warning("unused_setting", advice("<recovery_needs_effort=> has no effect without <recovery=>.")))
        if not self.named:
            require_choice("tags", self.tags, (1, 2))
        if self.intervals is not None and not (np.ndim(self.intervals) == 1 and (np.array(self.intervals) > 0).all()):
            raise ValueError(f"intervals must list a positive time for each interval, not {self.intervals!r}.")

    @property
    def named(self) -> bool:
        return not isinstance(self.tags, int)

    @cached_property
    def tag_step(self) -> LoseTags | None:
        """The step in which tags are lost, if they are."""
        if self.tag_loss is None:
            return None
        names: Any = self.tags if self.named else None
        dependence = self.tag_dependence
        dependence = None if dependence is None else as_rate("tag_dependence", dependence, kind="positive")
        return LoseTags(as_rate("tag_loss", self.tag_loss), dependence=dependence, names=names)

    @property
    def tag_rates(self) -> list[Rate]:
        """Whatever decides whether an animal can still be recognised."""
        permanent = [Known(self.permanent)] if self.permanent else []
        return [*(self.tag_step.rates if self.tag_step else ()), *permanent]

    @property
    def column(self) -> str:
        """The column of `sightings` that says which tags an animal has."""
        return "tag_status" if self.named else "tags"


def declare(
    name: str,
    extras: Extras,
    survival: Rate,
    detection: Rate,
    *,
    check: Callable[[Study], Study] = lambda study: study,
    states: Sequence[Level] = ("alive",),
    moves: Sequence[Step] = (),
    records: Sequence[Observation] = (),
    start: Sequence[Observation] = (),
    **others: Any,
) -> Model:
    """The model with these parts, and with whatever `extras` add to them."""
    factors: dict[str, Sequence[Level]] = {"state": states}
    unreadable = None
    if (tags := extras.tag_step) is not None:
        unreadable = f"tags == {tags.levels[-1]!r}" + (f" and not ({extras.permanent})" if extras.permanent else "")
        detection, factors = Cases({unreadable: 0.0}, detection), factors | tags.factor
        moves, records = [*moves, tags], [*records, tags.record()]
        start = [*start, tags.start(1 if extras.tags == 1 else None)]
    recovery = None if extras.recovery is None else as_rate("recovery", extras.recovery)
    if recovery is not None and recovery.variables & set(factors):
        raise ValueError("recovery cannot depend on the state or the tags, which the dead do not keep.")
    if recovery is not None and recovery.variables & _AGES:
        recovery = Remarked(recovery, partial(_ages_of_the_dead, recovery))
    if recovery is not None and not (extras.recovery_needs_effort or recovery.variables & {"year", "effort", "looked"}):
        recovery = Remarked(recovery, _idle_years)
    return Model(
        name=name,
        states=factors,
        start=start,
        transition=[Survive(survival, unrecoverable=unreadable), *moves],
        observation=[
            Detect(detection, recovery=recovery, recovery_needs_effort=extras.recovery_needs_effort),
            *records,
        ],
        prepare=partial(_prepare, extras=extras, check=check),
        **others,
    )


def _ages_of_the_dead(recovery: Rate, setup: Setup) -> Iterator[Diagnostic]:
    """Recovery is read at the end of an interval, so a class for the first interval's deaths is easily left empty."""
    formulas = (part for part in recovery.walk() if isinstance(part, Formula) and setup.covers(part))
    for formula in formulas:
        frame = setup.frame(formula)
        for factor in formula.binned:
            if factor.text in _AGES and len(factor.edges) > 1 and 0 < factor.edges[1] == frame[factor.text].min():
                problem = (
                    f"recovery reads {factor.text} at the occasion after a death, so the first class of {factor} is "
                    "empty, and the youngest deaths are in the next."
                )
                remedy = f"Move the edges on by one interval: deaths in the first year have {factor.text} 1."
                yield warning("empty_class", problem, remedy, ["recovery"])


def _idle_years(setup: Setup) -> Iterator[Diagnostic]:
    study = setup.study
    recovered = set(study.sightings["year"][study.sightings["status"] == DEAD])
    if recovered and (idle := sorted(set(study.years_without_effort).intersection(study.years[1:]) - recovered)):
        yield note(
            "no_effort",
            f"There was no effort and no recovery in {listing(idle)}, yet the model has the dead reported then as in "
            "other years.",
            advice("If they were not, <set recovery_needs_effort=True>, or fix recovery at 0 in those years."),
            ["recovery"],
        )


def _prepare(study: Study, extras: Extras, check: Callable[[Study], Study]) -> Study:
    if study.animals is None:
        return study
    raise_any(_unusable_dead(study, extras))
    if extras.tag_loss is not None and extras.column not in study.sightings:
        study = _with_tags(study, extras)
    return check(with_intervals(study, extras.intervals))


def _unusable_dead(study: Study, extras: Extras) -> list[str]:
    dead = study.sightings[study.sightings["status"] == DEAD]
    if extras.recovery is None:
        message = "{id} is 'dead' in {year}, but the model has no dead recoveries."
        remedy = advice('Add <recovery="~ 1">, or remove the row.')
    elif extras.recovery_needs_effort:
        dead = dead[dead["year"].isin(study.years_without_effort)]
        message = "{id} is 'dead' in {year}, a year without effort."
        remedy = advice("If the dead are reported in such years, <set recovery_needs_effort=False>.")
    else:
        return []
    return name_rows(study, "sightings", dead, message, remedy)


def _with_tags(study: Study, extras: Extras) -> Study:
    """Take the signs for named tags from the end of each status, as in "+-" or "A+u"."""
    sightings = study.sightings
    if extras.named:
        parts = sightings["status"].str.extract(r"^(.*?)[ ,]*([-+u]{2})$")
        if parts[1].notna().any():
            status = parts[0].mask(parts[0] == "", "1").fillna(sightings["status"])
            return study.replace(sightings=sightings.assign(status=status, tag_status=parts[1].mask(parts[1] == "uu")))
    if (sightings["year"] > sightings["id"].map(study.animals.set_index("id")["marked"])).any():
        holds = "signs such as '+-'" if extras.named else "the number of tags"
        raise StudyError(f"Tag loss needs a column {extras.column!r} in sightings, with {holds} where it is known.")
    return study


def with_intervals(study: Study, intervals: Sequence[float] | None) -> Study:
    if intervals is None:
        return study
    years, own = study.years, study.tables.get("effort", ())
    if len(intervals) >= len(years) and "interval" in own and study.effort["interval"].count() >= len(years):
        intervals = intervals[: len(years) - 1]  # a study that was cut short, with the interval after its end
    if len(intervals) != len(years) - 1:
        raise StudyError(
            f"intervals has {len(intervals)} values, but the study has {len(years) - 1} intervals, from its first "
            f"occasion in {years[0]} to {years[-1]}. Give one value for each."
        )
    effort = pd.DataFrame({"year": years[:-1], "interval": np.array(intervals, float)})
    if study.effort is None:
        return study.replace(effort=effort.assign(effort=np.nan))
    effort = study.effort.merge(effort, "outer", "year", suffixes=(" given", ""))
    if "interval given" in effort and ((effort.pop("interval given") - effort["interval"]).abs() > 1e-9).any():
        raise StudyError("The model's intervals differ from the `interval` column of effort. Keep only one of them.")
    return study.replace(effort=effort)


def pooled(study: Study, alive: Sequence[Level] | None, recodes: bool) -> Study:
    """Check that each status means seen alive, and write them all alike if the model reads them."""
    sightings = study.sightings
    live = sightings[sightings["status"] != DEAD]
    if alive is not None or len(set(live["status"]) - ({SEEN} if study.simulated else set())) > 1:
        # A simulated sighting is always "1".
        known = [*map(normalise_label, alive), *[SEEN] * study.simulated] if alive is not None else [SEEN, *STATUSES]
        strange = live[~live["status"].isin(known)].drop_duplicates("status")
        message = "{id} has the status {status!r} in {year}, which the model does not know."
        remedy = advice(
            "If it means seen alive, list it with the others in <alive=[...]>. If it means unseen or dead, read the "
            "study with <unseen=> or <codes=>."
        )
        raise_any(name_rows(study, "sightings", strange, message, remedy))
    if not recodes or (live["status"] == SEEN).all():
        return study
    return study.replace(sightings=sightings.assign(status=sightings["status"].where(lambda s: s == DEAD, SEEN)))


def live_captures(study: Study, alive: Sequence[Level] | None, intervals: Sequence[float] | None) -> Study:
    """The study, checked for a model that sees only live animals."""
    if study.animals is None:
        return study
    message = "{id} is 'dead' in {year}, but this model has no recoveries. For a death on capture, use `removed`."
    raise_any(name_rows(study, "sightings", study.sightings[study.sightings["status"] == DEAD], message))
    return pooled(with_intervals(study, intervals), alive, recodes=False)


def from_first_survey(study: Study, alive: Sequence[Level] | None, intervals: Sequence[float] | None) -> Study:
    """`live_captures`, for a model of first captures too, in which earlier surveys that caught nothing are data."""
    if study.animals is not None and (empty := surveys_before_marking(study)):
        study = study.replace(occasions=pd.DataFrame({"year": range(empty[0], study.years.stop)}))
    return live_captures(study, alive, intervals)


def count_captures(study: Study) -> int:
    return len(study.sightings)


def count_captures_in_surveys(study: Study) -> int:
    sightings = study.sightings
    return (
        int(sightings["survey_history"].str.count("1").fillna(1).sum())
        if "survey_history" in sightings
        else len(sightings)
    )
