"""Jolly-Seber models, which explain when animals are first caught as well as when they are caught again."""

from collections.abc import Mapping, Sequence
from functools import partial

import torch

from pyro_sealion._support.diagnostics import warning
from pyro_sealion._support.messages import advice
from pyro_sealion.blocks import Apply, Detect, Known, Model, Superpopulation, Survive
from pyro_sealion.engine.core.priors import PriorLike
from pyro_sealion.engine.core.states import Level
from pyro_sealion.engine.description import Description
from pyro_sealion.engine.rates.base import Rate, Watched
from pyro_sealion.engine.rates.specs import RateSpec, as_rate
from pyro_sealion.models.registry import ready_made
from pyro_sealion.models.standard.shared import count_captures, from_first_survey
from pyro_sealion.models.starter import OPEN, YEARS, Starter, marked_in_turn

_SHRINKS_TOO_FAST = warning(
    "out_of_range",
    "growth is under survival for some animals or intervals, so recruitment is negative there and seniority is over 1. "
    "MARK allows that too.",
    advice("To rule it out, give a formula to <recruitment=> in place of <growth=>."),
    ["growth", "recruitment", "seniority"],
)
_POPAN = Description(
    "a Jolly-Seber model in its POPAN form (Schwarz & Arnason 1996)",
    {
        "Schwarz & Arnason 1996": (
            "Schwarz CJ, Arnason AN (1996). A general methodology for the analysis of capture-recapture "
            "experiments in open populations. Biometrics 52:860–873."
        ),
    },
)
_PRADEL = Description(
    "a temporal symmetry model of survival and population growth (Pradel 1996)",
    {
        "Pradel 1996": (
            "Pradel R (1996). Utilization of capture-mark-recapture for the study of recruitment and "
            "population growth rate. Biometrics 52:703–709."
        ),
    },
    headline=("recruitment", "growth"),
    rates={"recruitment": "The new animals in a year for each one present."},
    per_period=("growth", "seniority"),
)


def _popan_starter() -> Starter:
    return Starter(
        'survival = "~ 1"\ndetection = "~ 1"\nentry = "~ 1"',
        marked_in_turn(16, YEARS),
        OPEN | {"entry_odds": 0.3, "superpopulation": 700},
    )


def _pradel_starter() -> Starter:
    return Starter(
        'survival = "~ 1"\ndetection = "~ 1"\ngrowth = "~ 1"',
        marked_in_turn(600, YEARS),
        OPEN | {"growth": 1.05},
    )


@ready_made(starter=_popan_starter)
def popan(
    survival: RateSpec = "~ 1",
    detection: RateSpec = "~ 1",
    entry: RateSpec = "~ C(occasion)",
    by: str | Sequence[str] | None = None,
    *,
    likelihood: str = "full",
    alive: Sequence[Level] | None = None,
    intervals: Sequence[float] | None = None,
    priors: Mapping[str, PriorLike] | None = None,
) -> Model:
    """Schwarz and Arnason's superpopulation: how many animals were ever present, when they entered, and their survival.

    Args:
        entry: the log odds of entering at each later occasion, against being there at the first.
        by: columns of `animals` whose groups each have a superpopulation. Those that a formula reads are added.
        likelihood: "huggins" conditions on being caught, which allows individual covariates.
        survival, detection, alive, intervals, priors: as in `cjs`.

    >>> list(popan().parameters)
    ['survival', 'detection', 'entry_odds', 'never_seen']
    """
    return Model(
        name="popan",
        description=_POPAN,
        transition=Survive(as_rate("survival", survival)),
        observation=Detect(as_rate("detection", detection)),
        terms=[
            Superpopulation(
                as_rate("entry_odds", entry, "~ C(occasion)", kind="positive"), by=by, likelihood=likelihood
            )
        ],
        prepare=partial(from_first_survey, alive=alive, intervals=intervals),
        sample_size=count_captures,
    )


@ready_made(starter=_pradel_starter)
def pradel(
    survival: RateSpec = "~ 1",
    detection: RateSpec = "~ 1",
    growth: RateSpec = None,
    *,
    seniority: RateSpec = None,
    recruitment: RateSpec = None,
    by: str | Sequence[str] | None = None,
    alive: Sequence[Level] | None = None,
    intervals: Sequence[float] | None = None,
    priors: Mapping[str, PriorLike] | None = None,
) -> Model:
    """Pradel's model of a population's growth, given that each animal was caught at least once.

    Give one of three rates, each by the occasion that starts its interval. `fit.predict` gives the other two.

    Args:
        growth: the yearly factor by which the population changes. It is constant unless one of the three is given.
        seniority: the probability that an animal present at the end of a year was there at its start.
        recruitment: the new animals in a year for each one present, which is growth less survival.
        by: columns of `animals` whose groups have their own abundance and shares lost on capture. Groups that a
            formula reads have their own shares too.
        survival, detection, alive, intervals, priors: as in `cjs`.

    >>> print(pradel(seniority="~ 1").rate("growth").definition())
    survival / seniority
    """
    if sum(rate is not None for rate in (growth, seniority, recruitment)) > 1:
        raise ValueError("Give only one of growth, seniority and recruitment: each follows from the others.")
    survives = as_rate("survival", survival)
    grows: Rate
    recruits: Rate
    if seniority is not None:
        senior = as_rate("seniority", seniority)
        grows = Apply(torch.div, survives, senior, text="{} / {}", name="growth", kind="positive")
    if recruitment is not None:
        recruits = as_rate("recruitment", recruitment, kind="positive")
        grows = Apply(torch.add, survives, recruits, text="{} + {}", name="growth", kind="positive")
    else:
        grows = grows if seniority is not None else as_rate("growth", growth, "~ 1", kind="positive")
        recruits = Apply(torch.sub, grows, survives, text="{} - {}", name="recruitment", kind="real")
    if seniority is None:
        senior = Apply(torch.div, survives, grows, text="{} / {}", name="seniority")
    # Growth over the interval, less its survivors. It is written with all three rates, so that a fit gives each.
    stays = Apply(torch.mul, senior, grows, text="({} × {})")
    entries = (survives + recruits) ** Known("interval") - stays ** Known("interval")
    if seniority is None and recruitment is None:
        entries = Watched(entries, recruits, _SHRINKS_TOO_FAST)
    return Model(
        name="pradel",
        description=_PRADEL,
        transition=Survive(survives),
        observation=Detect(as_rate("detection", detection)),
        terms=[Superpopulation(recruitment=entries, by=by, likelihood="huggins")],
        prepare=partial(from_first_survey, alive=alive, intervals=intervals),
        sample_size=count_captures,
    )
