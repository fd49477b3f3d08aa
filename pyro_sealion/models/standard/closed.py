"""Closed populations: one alone, or one in each session of a robust design."""

from collections.abc import Mapping, Sequence
from functools import partial

from pyro_sealion._support.diagnostics import warn, warning
from pyro_sealion._support.messages import advice
from pyro_sealion._support.wording import require_choice
from pyro_sealion.blocks import REST, AbundanceBySession, Cases, Detect, Model, Move, Superpopulation, Surveys, Survive
from pyro_sealion.engine.core.priors import PriorLike
from pyro_sealion.engine.core.states import Level
from pyro_sealion.engine.description import Description
from pyro_sealion.engine.rates.base import Rate
from pyro_sealion.engine.rates.specs import RateSpec, as_rate
from pyro_sealion.engine.transitions.hidden_factors import Mixture
from pyro_sealion.models.registry import ready_made
from pyro_sealion.models.standard.shared import count_captures_in_surveys, from_first_survey, live_captures
from pyro_sealion.models.starter import YEARS, Starter, marked_in_turn
from pyro_sealion.study import Study

_EMIGRATION = {"markovian": "~ state", "random": "~ 1", "none": None}
_CLOSED = Description(
    "a closed-population model (Otis et al. 1978)",
    {
        "Otis et al. 1978": (
            "Otis DL, Burnham KP, White GC, Anderson DR (1978). Statistical inference from capture data "
            "on closed animal populations. Wildlife Monographs 62:1–135."
        ),
    },
    tests_fit=False,
)
_ROBUST = Description(
    "a robust-design model (Kendall et al. 1997)",
    {
        "Kendall et al. 1997": (
            "Kendall WL, Nichols JD, Hines JE (1997). Estimating temporary emigration using "
            "capture-recapture data with Pollock's robust design. Ecology 78:563–578."
        ),
    },
    counted="animals in the study area",
)


def _closed_starter() -> Starter:
    return Starter(
        'detection = "~ 1"\nrecapture = "~ 1"',
        marked_in_turn(16, range(1, 9)),
        {"detection": 0.25, "recapture": 0.4, "abundance": 200},
    )


def _robust_starter() -> Starter:
    return Starter(
        'survival = "~ 1"\ndetection = "~ 1"\nemigration = "random"',
        marked_in_turn(400, [f"{year}_{survey}" for year in YEARS[:5] for survey in (1, 2, 3)]),
        {"survival": 0.8, "detection": 0.4, "emigration": 0.3},
    )


@ready_made(starter=_closed_starter)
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
        description=_CLOSED,
        transition=Survive(1.0),
        observation=Detect(_capture(detection, recapture, mixture)),
        terms=[Superpopulation(by=by, likelihood=likelihood)],
        mixture=mixture,
        prepare=partial(from_first_survey, alive=alive, intervals=None),
        sample_size=_animal_occasions,
    )


@ready_made(starter=_robust_starter)
def robust_design(
    survival: RateSpec = "~ 1",
    detection: RateSpec = None,
    emigration: RateSpec = "markovian",
    likelihood: str = "full",
    *,
    recapture: RateSpec = None,
    mixture: int = 1,
    classes: str = "redrawn",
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
        mixture: the number of hidden classes.
        classes: "redrawn" if a class is drawn afresh in each session, as in MARK; "lasting" if it is for life.
        losses: when an animal that is `removed` leaves. "at_capture" is at its last capture in that session, as for a
            death in the trap. With "after_session" it counts as missed in the session's later surveys.
        likelihood, recapture, by: as in `closed`.
        survival, alive, intervals, priors: as in `cjs`.

    >>> print(robust_design().state_space)
    present, away; dead
    """
    require_choice("classes", classes, ("redrawn", "lasting"))
    if classes == "lasting" and mixture == 1:
        warn(warning("unused_setting", advice("<classes=> has no effect with one class. Set <mixture=2>.")))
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
        description=_ROBUST,
        states=states,
        transition=[Survive(as_rate("survival", survival)), *moves],
        observation=Surveys(caught, losses=losses),
        terms=[AbundanceBySession(by=by, likelihood=likelihood)],
        prepare=partial(live_captures, alive=alive, intervals=intervals),
        sample_size=count_captures_in_surveys,
    )
    return model.with_hidden([Mixture(mixture, redrawn=classes == "redrawn")])


def _capture(detection: RateSpec, recapture: RateSpec, mixture: int) -> Rate:
    first = as_rate("detection", detection, "~ 1" if mixture == 1 else "~ mixture")
    return first if recapture is None else Cases({"caught_before": as_rate("recapture", recapture)}, first)


def _animal_occasions(study: Study) -> int:
    return len(study.animals) * len(set(study.years) - set(study.years_without_effort))
