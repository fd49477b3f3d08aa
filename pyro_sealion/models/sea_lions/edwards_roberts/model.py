"""The integrated model for New Zealand sea lions of Edwards & Roberts (2021)."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import torch

from pyro_sealion._support.diagnostics import Diagnostic, note
from pyro_sealion._support.messages import advice
from pyro_sealion._support.wording import require_choice
from pyro_sealion.blocks import (
    REST,
    Apply,
    Breed,
    Cases,
    Census,
    Classes,
    Constant,
    Detect,
    Known,
    LoseTags,
    Model,
    Parameter,
    Population,
    Record,
    ResightTotals,
    StartAs,
    Survive,
    TagCounts,
)
from pyro_sealion.engine.core.priors import PriorLike
from pyro_sealion.engine.core.setup import Setup
from pyro_sealion.engine.description import Description
from pyro_sealion.engine.rates.base import Rate, Remarked
from pyro_sealion.engine.rates.curves import odds_times
from pyro_sealion.engine.rates.formulas.factors import Factor
from pyro_sealion.engine.rates.formulas.formula import Penalised
from pyro_sealion.engine.rates.formulas.random_effects import RandomEffect
from pyro_sealion.engine.rates.specs import RateSpec, as_rate
from pyro_sealion.engine.terms.tag_counts import Form
from pyro_sealion.models.problems import name_rows, raise_any
from pyro_sealion.models.registry import ready_made
from pyro_sealion.models.sea_lions import statuses
from pyro_sealion.models.sea_lions.edwards_roberts.phantoms import PHANTOM, AsTheirCohort, mark_spellings, remarks
from pyro_sealion.models.sea_lions.edwards_roberts.pup_survival import PupSurvival
from pyro_sealion.models.sea_lions.edwards_roberts.starter import starter
from pyro_sealion.models.sea_lions.edwards_roberts.tag_kept import TagKept
from pyro_sealion.models.sea_lions.statuses import BY_STATUS
from pyro_sealion.study import Study

_TAGGED = "mark == 'tag'"
_LOGITS = "LogitNormal(0, 1)"
_SURVIVAL = Classes.by_age(
    "survival", {"pup": 0, "immature": 1, "mature": 4}, _LOGITS, increasing=True, start=[0.5, 0.8, 0.9]
)
_BREEDING = Classes.by_age(
    "breeding", {"4": 4, "5": 5, "6": 6, "7": 7, "8+": 8}, _LOGITS, increasing=True, start=[0.15, 0.3, 0.4, 0.5, 0.6]
)
_RETURNING = Classes("returning", {"immature": "age < 4", **BY_STATUS}, _LOGITS, increasing=True, start=[0.3, 0.6, 0.8])
_CLASSIFIED = Classes("classified", BY_STATUS, _LOGITS, start=0.75)
_CHIP_READ = Constant("chip_read", start=0.8)
_TAG_LOSS = Classes("tag_loss", {"first_year": "time_since_marking < 1", "later": "time_since_marking >= 1"}, start=0.1)
_DESCRIPTION = Description(
    "an integrated population model of sea lions (Edwards & Roberts 2021)",
    {
        "Edwards & Roberts 2021": (
            "Edwards CTT, Roberts JO (2021). An integrated biodemographic model for New Zealand sea lion "
            "(Phocarctos hookeri). New Zealand Aquatic Environment and Biodiversity Report 256."
        ),
    },
    young="pups",
    is_published=True,
    rates={
        "pup_survival": "The probability that a pup lives through its first year, by year of birth.",
        "returning": "The probability that a living animal comes back to where it can be seen.",
        "readable": "The probability that a mark can be read.",
        "chip_read": "The probability that a chip is read.",
        "classified": "The probability that a sighting says whether the animal was breeding.",
    },
)
_STOCHASTIC = replace(_DESCRIPTION, title=f"a stochastic extension of {_DESCRIPTION.title}")


@ready_made(starter=starter, added=("phantoms",))
def edwards_roberts(
    variant: Literal["base", "naive", "reference", "stochastic"] = "reference",
    sigma: float = 1.0,
    tag_loss: Literal["published", "exact", "hidden"] = "published",
    initial: Literal["free", "stable"] = "free",
    *,
    survival: RateSpec = None,
    breeding: RateSpec = None,
    returning: RateSpec = None,
    classified: RateSpec = None,
    chip_read: RateSpec = None,
    tag_loss_rate: RateSpec = None,
    phantoms: Literal["published", "unseen"] = "published",
    oldest: int = 8,
    typical: Mapping[str, Any] | None = None,
    totals_from: int | None = 1999,
    totals_dispersion: float = 20.0,
    priors: Mapping[str, PriorLike] | None = None,
) -> Model:
    """Females by age and breeding status, fitted to histories, pup counts, tag counts and pup mass.

    Args:
        variant: pup survival is constant ("base"), varies by year ("naive"), or varies with pup mass ("reference").
            "stochastic" goes beyond the report, for forecasts: breeding and the sighting of tags also vary by year,
            and the errors of the counts are estimated. It takes the "exact" tag loss and "unseen" phantoms for the
            "published", and "stable" numbers for "free".
        sigma: the scale of that yearly variation, on the logit scale.
        tag_loss: a tag is readable by the report's formula ("published") or the "exact" one, afresh each year; or the
            tags left are "hidden" states, so that a lost tag stays lost.
        initial: the starting numbers are "free", or near the "stable" age distribution.
        survival, breeding, returning, classified, chip_read, tag_loss_rate: formulas or other rates to use in place
            of the report's. Breeding reads her new `age`.
        phantoms: a pup found dead is a known death ("published"), which biases pup survival low; or a pup that
            is marked as her cohort was, and never seen again ("unseen").
        oldest, typical: the population's last age class, and its values of individual covariates.
        totals_from, totals_dispersion: for `resight_totals`, the first year used and the negative binomial's size.
        priors: replacements by name.

    >>> list(edwards_roberts("base").parameters)[:3]
    ['survival', 'breeding', 'returning']
    """
    require_choice("variant", variant, ("base", "naive", "reference", "stochastic"))
    require_choice("tag_loss", tag_loss, ("published", "exact", "hidden"))
    require_choice("phantoms", phantoms, ("published", "unseen"))
    hidden, stochastic = tag_loss == "hidden", variant == "stochastic"
    unseen = phantoms == "unseen" or stochastic
    form: Form = "published" if tag_loss == "published" and not stochastic else "exact"
    initial = "stable" if stochastic and initial == "free" else initial

    def marked(rate: Rate) -> Rate:
        return AsTheirCohort(rate) if unseen and mark_spellings(rate) else rate

    survives = as_rate("survival", survival, _SURVIVAL)
    if variant != "base":
        yearly = PupSurvival(survives, sigma, None if variant == "naive" else "pup_mass")
        survives = Cases({"age < 1": yearly}, survives, name="survival")
    elif sigma != 1.0:
        survives = Remarked(survives, _sigma_is_unused)
    breeds = as_rate("breeding", breeding, _BREEDING)
    breeds = _by_year(breeds, "breeding", "independent", "Gamma(2, 8)") if stochastic else breeds
    breeds = Cases({"age < 4": 0.0}, breeds, name="breeding")
    loss = as_rate("tag_loss", tag_loss_rate, _TAG_LOSS)
    transition = Survive(marked(survives)) >> Breed(marked(breeds))

    readable = Cases(
        {
            "mark == 'chip'": as_rate("chip_read", chip_read, _CHIP_READ),
            _TAGGED: Known("tags > 0") if hidden else TagKept(loss, form, 30 if stochastic else 8),
        },
        otherwise=1.0,
        name="readable",
    )
    returns = as_rate("returning", returning, _RETURNING)
    if stochastic:
        returns = Cases({_TAGGED: _by_year(returns, "tag_seen", "rw", "Gamma(2, 8)")}, returns)
    noted = partial(Remarked, remarks=partial(remarks, unseen=unseen))
    detect = Detect(noted(marked(returns * readable)))
    if not unseen:
        seen = Cases({PHANTOM: 0.0}, returns * readable)
        detect = Detect(seen, recovery=noted(Known(PHANTOM)), recovery_needs_effort=False)
    sure = marked(Cases({"age < 4": 0.0}, as_rate("classified", classified, _CLASSIFIED)))
    status: dict[Any, Any] = {
        "nonbreeder": {"immature": Known("age < 4"), "nonbreeder": sure, "unknown": REST},
        "breeder": {"breeder": sure, "unknown": REST},
    }
    observation = [detect, Record("status", status)]
    at_marking: dict[Any, Any] = dict.fromkeys(("pup", "immature", "nonbreeder", "unknown"), "nonbreeder")
    start = [StartAs("status", at_marking | {"breeder": "breeder"}, default="nonbreeder")]

    states: dict[str, Any] = {"state": ("nonbreeder", "breeder")}
    if hidden:
        tags = LoseTags(marked(Cases({_TAGGED: loss})))
        states, transition = states | tags.factor, transition >> tags
        observation.append(tags.record(when=_TAGGED))
        start.append(tags.start())

    return Model(
        name=f"edwards_roberts ({variant})",
        description=_STOCHASTIC if stochastic else _DESCRIPTION,
        states=states,
        start=start,
        transition=transition,
        observation=observation,
        population=Population({"breeder": 0.5}, oldest, initial, typical=typical or {}),
        terms=[
            TagCounts(loss, form, overdispersed=stochastic),
            Census(estimated=stochastic),
            ResightTotals(dispersion=totals_dispersion, first_year=totals_from, without=["phantom"]),
        ],
        prepare=partial(_prepare, needs_status="state" in survives.variables | breeds.variables, unseen=unseen),
        females_only=True,
        known_fate=PHANTOM,
    )


def _sigma_is_unused(setup: Setup) -> Iterator[Diagnostic]:
    problem = advice("<sigma=> is not used, since pup survival does not vary by year with <variant='base'>.")
    yield note("unused_setting", problem, quantities=["survival"])


def _by_year(rate: Rate, name: str, process: Literal["independent", "rw"], sd: str) -> Rate:
    """With a random effect of the year on the logit scale, unless it already depends on the year."""
    if "year" in rate.variables:
        return rate
    spread = Parameter(f"{name}_year_sd", sd, kind="positive", start=0.15, meaning="sd")
    effect = Penalised(f"{name}_year_effect", RandomEffect((Factor("year", forced=True),), process, spread))
    return Apply(odds_times, rate, Apply(torch.exp, effect), text="{}, with its odds times {}")


def _prepare(study: Study, needs_status: bool, unseen: bool) -> Study:
    if study.animals is None:
        raise_any(statuses.unknown_values(study, "resight_totals", "mark", statuses.MARKS))
        return study
    problems = statuses.check_histories(study) + statuses.check_phantoms(study)
    seen = statuses.with_ages(study)
    problems += name_rows(
        study,
        "sightings",
        seen[(seen["status"] == "immature") & (seen["age"] >= 4)],
        "{id} is 'immature' in {year}, at age {age:g}. From age 4 write 'nonbreeder', or correct her cohort.",
    )
    problems += name_rows(
        study,
        "sightings",
        seen[seen["status"].isin(["immature", "nonbreeder", "unknown"]) & (seen["age"] == 0)],
        "{id} is {status!r} in {year}, the year that she counts as born. Write 'pup', or give her cohort in animals.",
    )
    if "mark" in study.animals and not unseen:
        recovered = seen["id"][(seen["status"] == "dead") & (seen["age"].round() <= 1)]
        message = "{id} is a phantom, a pup found dead, but has no sighting as 'dead' in the year after her birth."
        lacking = (study.animals["mark"] == "phantom") & ~study.animals["id"].isin(recovered)
        problems += name_rows(study, "animals", study.animals[lacking], message)
    if needs_status:
        problems += statuses.check_adults(study, ["nonbreeder", "breeder"])
    raise_any(problems)
    # Nobody breeds before 4, so at those ages "nonbreeder" and "unknown" say no more than "immature".
    young = seen["status"].isin(["nonbreeder", "unknown"]) & (seen["age"] < 4)
    sightings = study.sightings.assign(status=seen["status"].mask(young, "immature"))
    phantom = (seen["mark"] == "phantom") & unseen
    if not (young | phantom).any():
        return study
    if "tags" in sightings:  # a phantom had none, yet stands for a pup that would have had two
        sightings["tags"] = sightings["tags"].mask(phantom)
    return study.replace(sightings=sightings[~(phantom & (seen["status"] == "dead"))])
