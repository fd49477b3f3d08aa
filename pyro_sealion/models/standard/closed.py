"""Closed populations: one alone, or one in each session of a robust design."""

from collections.abc import Mapping, Sequence
from functools import partial

from pyro_sealion._support.wording import require_choice
from pyro_sealion.blocks import REST, AbundanceBySession, Cases, Detect, Model, Move, Superpopulation, Surveys, Survive
from pyro_sealion.engine.core.priors import PriorLike
from pyro_sealion.engine.core.states import Level
from pyro_sealion.engine.rates.base import Rate
from pyro_sealion.engine.rates.specs import RateSpec, as_rate
from pyro_sealion.engine.transitions.hidden_factors import Redraw
from pyro_sealion.models.registry import ready_made
from pyro_sealion.models.standard.shared import count_captures_in_surveys, from_first_survey, live_captures
from pyro_sealion.study import Study

_EMIGRATION = {"markovian": "~ state", "random": "~ 1", "none": None}


@ready_made
def closed(
    detection: RateSpec = None,
    recapture: RateSpec = None,
    likelihood: str = "full",
    mixture: int = 1,
    *,
    by: str | Sequence[str] | None = None,
    alive: Sequence[Level] | None = None,
    priors: Mapping[str, PriorLike] | None = None,
) -> Model:
    """The size of a population that no animal enters or leaves during the study.

    Args:
        detection: at each occasion. It can read `caught_before`. By default it is constant, or free in each class.
        recapture: takes the place of detection once an animal has been caught.
        likelihood: "full", or "huggins", which conditions on being caught and so allows individual covariates.
        mixture: the number of hidden classes, which formulas read as `mixture`.
        by: columns of `animals` whose groups each have a size. The full likelihood adds those that a formula reads.
        alive, priors: as in `cjs`.

    >>> list(closed(recapture="~ 1").parameters)
    ['recapture', 'detection', 'never_seen']
    """
    return Model(
        name="closed",
        transition=Survive(1.0),
        observation=Detect(_capture(detection, recapture, mixture)),
        terms=[Superpopulation(by=by, likelihood=likelihood)],
        mixture=mixture,
        prepare=partial(from_first_survey, alive=alive, intervals=None),
        sample_size=_animal_occasions,
    )


@ready_made
def robust_design(
    survival: RateSpec = "~ 1",
    detection: RateSpec = None,
    emigration: RateSpec = "markovian",
    likelihood: str = "full",
    *,
    recapture: RateSpec = None,
    mixture: int = 1,
    losses: str = "after_session",
    by: str | Sequence[str] | None = None,
    alive: Sequence[Level] | None = None,
    intervals: Sequence[float] | None = None,
    priors: Mapping[str, PriorLike] | None = None,
) -> Model:
    """Pollock's robust design: survival and temporary emigration between sessions, and the number present in each.

    Args:
        detection: in each survey. It can read `session`, `survey` within it, `occasion`, which counts all the
            surveys, and `caught_before` in the same session.
        emigration: the probability of being away in the next session. It is "markovian" if that depends on being
            "present" or "away" now, "random" if not, or "none". Or a formula, which can read `state`.
        mixture: the number of hidden classes, which are drawn afresh in each session.
        losses: when an animal that is `removed` leaves. "at_capture" is at its last capture in that session, as for a
            death in the trap. With "after_session" it counts as missed in the session's later surveys.
        likelihood, recapture, by: as in `closed`.
        survival, alive, intervals, priors: as in `cjs`.

    >>> print(robust_design().state_space)
    present, away; dead
    """
    if isinstance(emigration, str) and "~" not in emigration:
        require_choice("emigration", emigration.lower(), _EMIGRATION)
        emigration = _EMIGRATION[emigration.lower()]
    caught, states, moves = _capture(detection, recapture, mixture), ["present"], []
    if emigration is not None:
        caught, states = Cases({"state == 'away'": 0.0}, caught), ["present", "away"]
        away = as_rate("emigration", emigration)
        moves = [Move({state: {"away": away, "present": REST} for state in states})]
    model = Model(
        name="robust_design",
        states=states,
        transition=[Survive(as_rate("survival", survival)), *moves],
        observation=Surveys(caught, losses=losses),
        terms=[AbundanceBySession(by=by, likelihood=likelihood)],
        mixture=mixture,
        prepare=partial(live_captures, alive=alive, intervals=intervals),
        sample_size=count_captures_in_surveys,
    )
    model.transition += tuple(map(Redraw, model.hidden))
    return model


def _capture(detection: RateSpec, recapture: RateSpec, mixture: int) -> Rate:
    first = as_rate("detection", detection, "~ 1" if mixture == 1 else "~ mixture")
    return first if recapture is None else Cases({"caught_before": as_rate("recapture", recapture)}, first)


def _animal_occasions(study: Study) -> int:
    return len(study.animals) * len(set(study.years) - set(study.years_without_effort))
