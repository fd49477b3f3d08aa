"""Another study, read as a fitted one was: its variables must mean what they meant there."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pyro_sealion._support.diagnostics import Diagnostic, warning
from pyro_sealion._support.messages import advice
from pyro_sealion._support.wording import abridged
from pyro_sealion.engine.core.term import Readings
from pyro_sealion.engine.core.variables import resolve, unless_own
from pyro_sealion.engine.process import ProcessSetup
from pyro_sealion.study import Study, StudyError

_FROM_THE_FIRST = {"occasion", "session", "time"}  # count from a study's first occasion
_NUMBERED = {"year", "cohort", "marked", *_FROM_THE_FIRST}
_SAME_OCCASIONS = "Give it the fitted study's occasions, and any later ones, as its table `occasions`."


def _read(fitted: ProcessSetup) -> set[str]:
    read = {
        variable.column
        for rate in fitted.model.rates
        if fitted.covers(rate)
        for variable in fitted.resolved_for(rate).values()
    }
    return (read | fitted.resolved().columns) - (_FROM_THE_FIRST - unless_own(fitted.study, _FROM_THE_FIRST))


def with_earlier_occasions(fitted: ProcessSetup, study: Study) -> Study:
    """If a rate counts from the first occasion, give a study that starts later the fitted one's first occasions."""
    first = fitted.study.years[0]
    if study.years[0] > first and study.occasions is None and _read(fitted) & _FROM_THE_FIRST:
        return study.replace(occasions=pd.DataFrame({"year": range(first, study.years[-1] + 1)}))
    return study


def check_occasions(fitted: ProcessSetup, study: Study) -> None:
    """Refuse a study in which a period, or the number of an occasion, stands for something else."""
    ours, read = fitted.study, _read(fitted)
    if study.period != ours.period:
        problem = f"The fit's rates are per {ours.period}, and this study's are per {study.period}. "
        raise StudyError(problem + advice("Read it with <period={!r}>.", ours.period))
    enters = fitted.model.conditioning.fixes_occasions
    if enters and study.years != ours.years:
        raise StudyError(f"The shares of animals that enter are of the fitted study's occasions. {_SAME_OCCASIONS}")
    if not (enters or read & _NUMBERED):
        return
    shared = np.intersect1d(study.years, ours.years)
    for theirs, label in zip(study.labels(shared), ours.labels(shared), strict=True):
        if theirs != label:
            raise StudyError(
                f"This study has the occasion {theirs} where the fitted one has {label}. {_SAME_OCCASIONS}"
            )
    if counted := sorted(read & _FROM_THE_FIRST):
        same = study.years[0] == ours.years[0] and (study.surveys[: len(shared)] == ours.surveys[: len(shared)]).all()
        if same and "time" in read:
            gaps = np.diff(ours.clock(shared))
            same = (np.abs(np.diff(study.clock(shared)) - gaps) <= gaps / 2).all()  # the dates of surveys may differ
        if not same:
            raise StudyError(f"`{counted[0]}` is numbered differently in this study and in the fit. {_SAME_OCCASIONS}")


def omissions(fitted: ProcessSetup, study: Study) -> Iterator[Diagnostic]:
    """Doubts about what the fitted study states and this one leaves to a default, as a part cut from it would."""
    ours, first, last = fitted.study, study.years[0], study.years[-1]
    stated = set() if study.effort is None else set(study.effort["year"])
    if study.occasions is None and last < ours.years[-1] and last not in stated:
        yield warning(
            "study_mismatch",
            f"This study ends with its last sighting, in {last}, and the fitted one in {ours.years[-1]}.",
            "If its animals were looked for until then, say so by a row in `effort`: not being seen counts too.",
            ["effort"],
        )
    if study.occasions is None and fitted.model.conditioning.explains_first_capture and first in ours.years[1:]:
        yield warning(
            "study_mismatch",
            f"This study begins with its first capture, in {first}, and the fitted one in {ours.years[0]}. If its "
            "animals could have been caught from then, not being caught counts too.",
            _SAME_OCCASIONS,
            ["occasions"],
        )
    seen = study.sightings.merge(study.animals[["id", "marked"]], on="id").query("year > marked and status != 'dead'")
    if idle := sorted(set(ours.years_without_effort) & set(study.years[1:]) - stated - set(seen["year"])):
        yield warning(
            "study_mismatch",
            f"The fitted study has no effort in {abridged(study.labels(idle))}, and this one counts as surveyed then, "
            "with no animal seen again.",
            "Give it those rows of `effort`.",
            ["effort"],
        )
    shared = np.intersect1d(study.years, ours.years)
    if np.allclose(np.diff(study.clock(shared)), 1) and not np.allclose(np.diff(ours.clock(shared)), 1, atol=0.2):
        problem = "The fitted study has unequal intervals, and this one does not."
        yield warning("study_mismatch", problem, "If it should, give it the same ones.", ["interval"])
    older = "cohort" in ours.animals and (ours.animals["cohort"] < ours.animals["marked"]).any()
    if older and "cohort" not in study.animals and _read(fitted) & {"age", "cohort"}:
        problem = "This study has no `cohort`, so its ages count from marking, while the fit's count from birth."
        yield warning("study_mismatch", problem, quantities=["cohort"])


def check_readings(fitted: ProcessSetup, study: Study) -> None:
    """Refuse other readings of a covariate whose true values the fit has estimated."""
    for term in fitted.terms.values():
        if isinstance(term, Readings) and (variable := resolve(study, term.column)).table == "covariates":
            column = variable.column
            ours = fitted.study.covariates.set_index("year")[resolve(fitted.study, term.column).column].dropna()
            gap = (study.covariates.set_index("year")[column] - ours).abs()
            if len(years := gap.index[gap > 1e-9 * ours.abs().max()]):
                raise StudyError(
                    f"covariates: {column} in {years[0]} differs from the reading that the fit rests on. Give the "
                    "same readings for those years, or leave them blank."
                )
