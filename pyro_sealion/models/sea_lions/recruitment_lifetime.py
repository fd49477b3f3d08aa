"""Age at first birth and lifetime, as modelled for California sea lions branded on San Miguel Island."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress

import numpy as np
import torch
from scipy.optimize import brentq
from torch import Tensor

from pyro_sealion._support.diagnostics import Diagnostic, note
from pyro_sealion._support.messages import advice
from pyro_sealion.blocks import REST, Apply, Constant, Detect, Known, Model, Move, Record, Survive
from pyro_sealion.engine.core.priors import Prior, PriorLike
from pyro_sealion.engine.core.setup import Setup
from pyro_sealion.engine.description import Description
from pyro_sealion.engine.histories import FollowUp
from pyro_sealion.engine.rates.base import Remarked
from pyro_sealion.engine.rates.specs import RateSpec, as_rate
from pyro_sealion.models.problems import name_rows, raise_any
from pyro_sealion.models.registry import ready_made
from pyro_sealion.models.sea_lions import statuses
from pyro_sealion.study import Study

_LIFETIME = Constant("mean_lifetime", "Gamma(125, 5)", kind="positive")
_LOG_AGE = Constant("log_recruitment_age", f"Normal(1.6, {math.sqrt(0.125)})", kind="real")
_DETECTION = Constant("detection", "Beta(1, 1)")
_PUP_DETECTION = Constant("pup_detection", "Beta(1, 1)")
_NO_STATUS = ("unknown", "1")
_ENOUGH = 50  # years between sightings, for a rough estimate
_DESCRIPTION = Description(
    "a model of age at recruitment and lifetime",
    young="pups",
    rates={"recruitment": "The probability that a female who has never bred starts to."},
)


@ready_made
def recruitment_lifetime(
    *,
    mean_lifetime: RateSpec = None,
    log_recruitment_age: RateSpec = None,
    recruitment_sd: RateSpec = 0.5**0.5,
    detection: RateSpec = None,
    pup_detection: RateSpec = None,
    priors: Mapping[str, PriorLike] | None = None,
) -> Model:
    """Females marked at birth, each with a log-normal age at first birth and an exponential lifetime.

    A sighting is a "breeder" (with a pup), a "nonbreeder" or "immature" (without), or "unknown" or 1 (not recorded).
    `sl.first_ages(fit)` draws the ages by which each animal had recruited and died.

    Args:
        mean_lifetime: in years. The default prior, 25 ± 2.2, is nearer the greatest age than the mean.
        log_recruitment_age, recruitment_sd: the mean and SD of the logarithm of age at first birth.
        detection: the probability of being seen alive.
        pup_detection: the probability that a parous female who is seen has a pup with her.
        priors: replacements by name.

    Each rate may be a number or a formula.

    >>> list(recruitment_lifetime().parameters)
    ['mean_lifetime', 'log_recruitment_age', 'detection', 'pup_detection']
    """
    lifetime = as_rate("mean_lifetime", mean_lifetime, _LIFETIME, kind="positive")
    survival = Apply(lambda mean: (-1 / mean).exp(), lifetime, text="exp(-1 / {})", name="survival")
    recruitment = Apply(
        _hazard,
        as_rate("log_recruitment_age", log_recruitment_age, _LOG_AGE, kind="real"),
        as_rate("recruitment_sd", recruitment_sd, kind="positive"),
        Known("age"),
        Known("age + interval"),
        text="the hazard of LogNormal({}, {}) from {} to {}",
        name="recruitment",
    )
    with_pup = as_rate("pup_detection", pup_detection, _PUP_DETECTION)
    return Model(
        name="recruitment_lifetime",
        description=_DESCRIPTION,
        states=("immature", "parous"),
        transition=Survive(Remarked(survival, _remarks))
        >> Move({"immature": {"parous": recruitment, "immature": REST}}),
        observation=[
            Detect(as_rate("detection", detection, _DETECTION)),
            Record(
                "status",
                {"immature": {"nonbreeder": 1.0}, "parous": {"breeder": with_pup, "nonbreeder": REST}},
                composite={"immature": ["nonbreeder"]} | dict.fromkeys(_NO_STATUS, ("breeder", "nonbreeder")),
            ),
        ],
        prepare=_prepare,
        females_only=True,
    )


def _hazard(mean: Tensor, sd: Tensor, start: Tensor, end: Tensor) -> Tensor:
    """The probability that a log-normal age is under `end`, given that it is over `start`."""
    start, end = ((age.clamp(min=1e-30).log() - mean) / (sd * math.sqrt(2)) for age in (start, end))
    start, end = start.clamp(max=17), end.clamp(max=18)  # further out, the tail underflows
    # The difference is taken in the nearer tail, where it keeps its digits.
    return torch.where(start < 0, (-end).erfc() - (-start).erfc(), start.erfc() - end.erfc()) / start.erfc()


def _prepare(study: Study) -> Study:
    if study.animals is None:
        return study
    animals, allowed = study.animals, ("pup", "immature", "nonbreeder", "breeder", *_NO_STATUS)
    problems = statuses.check_histories(study, statuses=allowed, marks=None, first_breeding=1)
    if "cohort" in animals:
        late = animals[(animals["marked"] != animals["cohort"]).fillna(True)]
        message = "{id} is not known to be marked at birth, as this model needs. Correct her cohort, or leave her out."
        problems += name_rows(study, "animals", late, message)
    if "mark" in animals:
        message = "{id} is a phantom, but this model has no place for pups found dead. Leave her out."
        problems += name_rows(study, "animals", animals[animals["mark"] == "phantom"], message)
    raise_any(problems)
    return study


def _remarks(setup: Setup) -> Iterator[Diagnostic]:
    study = setup.study
    if not study.sightings["status"].isin(["breeder", "nonbreeder", "immature"]).any():
        problem = "No sighting says whether she had a pup, so recruitment and pup_detection rest on their priors alone."
        yield note("prior_only", problem, quantities=["recruitment", "pup_detection"])
    if not setup.covers(_LIFETIME) or (rough := _rough_lifetime(study)) is None:
        return
    prior = Prior(setup.prior(_LIFETIME.parameters[0]))
    with suppress(NotImplementedError):  # a prior without a distribution function
        below = 0.5 if prior.family == "Flat" else float(prior().cdf(torch.tensor(rough, dtype=torch.float64)))
        if not 0.001 < below < 0.999:
            problem = (
                f"The prior for mean_lifetime, {prior.source}, conflicts with the data: the sightings alone suggest "
                f"about {rough:.1f} years, outside its central 99.8%, and the prior will pull the estimate away from "
                "that."
            )
            remedy = advice("Compare a fit with <priors={{'mean_lifetime': 'LogNormal(2, 1)'}}>.")
            yield note("prior_conflict", problem, remedy, ["mean_lifetime"])


def _rough_lifetime(study: Study) -> float | None:
    """The mean lifetime that explains the number of sightings, with detection taken from the years before the last."""
    follow_up = FollowUp.in_study(study, np.arange(len(study.animals)))
    cells = follow_up.occasions.with_sightings([])
    seen, looked, age = (cells.values(name) for name in ("seen", "looked", "age"))
    last = np.zeros(len(study.animals))
    np.maximum.at(last, cells.animal[seen], age[seen])
    between = seen[looked & (age < last[cells.animal])]
    if len(between) < _ENOUGH or not between.any():
        return None

    def excess(mean: float) -> float:
        return between.mean() * np.exp(-age[looked] / mean).sum() - seen.sum()

    return brentq(excess, 0.01, 1000) if excess(0.01) < 0 < excess(1000) else None
