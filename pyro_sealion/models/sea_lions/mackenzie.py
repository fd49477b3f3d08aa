"""Survival and breeding with tag loss and daily resighting: the model of MacKenzie (2012)."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor

from pyro_sealion._support.messages import advice
from pyro_sealion._support.wording import listing, require_choice
from pyro_sealion.blocks import (
    Apply,
    Breed,
    Cases,
    Classes,
    Constant,
    DaysSeen,
    Each,
    Known,
    Model,
    Parameter,
    Record,
    Survive,
)
from pyro_sealion.engine.core.priors import PriorLike
from pyro_sealion.engine.description import Description
from pyro_sealion.engine.rates.base import Rate
from pyro_sealion.engine.rates.formulas.factors import Factor
from pyro_sealion.engine.rates.formulas.formula import Penalised
from pyro_sealion.engine.rates.formulas.random_effects import RandomEffect
from pyro_sealion.engine.rates.formulas.splines import Spline
from pyro_sealion.engine.rates.specs import RateSpec, as_rate
from pyro_sealion.engine.transitions.tag_loss import LoseTagsJointly
from pyro_sealion.models.problems import name_rows, raise_any
from pyro_sealion.models.registry import ready_made
from pyro_sealion.models.sea_lions import season_counts, statuses
from pyro_sealion.models.sea_lions.statuses import BY_STATUS, STATES
from pyro_sealion.study import Study

AgeForm = Literal["classes", "linear", "spline", "spline_all_ages"]
_VAGUE, _SD = "Normal(0, 3.78)", "Uniform(0, 10)"
_DESCRIPTION = Description(
    "a model of survival, breeding and tag loss (MacKenzie 2012)",
    {
        "MacKenzie 2012": (
            "MacKenzie DI (2012). Estimation of demographic parameters for New Zealand sea lions breeding"
            " on the Auckland Islands: draft report, 1997/98 to 2010/11. Proteus Wildlife Research "
            "Consultants."
        ),
    },
    young="pups",
    is_published=True,
    rates={
        "present": "The probability that a living animal is where it can be seen that season.",
        "daily": "The probability that an animal that is present is seen on one day of field work.",
    },
)


@ready_made
def mackenzie(
    age: AgeForm = "classes",
    zero_inflated: bool = True,
    breeder: Literal["strict", "liberal"] = "strict",
    *,
    degree: Literal[1, 2] = 1,
    year_effects: bool = True,
    tag_loss: bool = True,
    survival: RateSpec = None,
    breeding: RateSpec = None,
    daily: RateSpec = None,
    present: RateSpec = None,
    priors: Mapping[str, PriorLike] | None = None,
) -> Model:
    """Females by breeding status and tags left, fitted to the `days_seen` out of each season's days of `effort`.

    Args:
        age: survival and breeding follow last year's age in "classes" (0-3, 4-14, 15+), or from age 4 as a "linear"
            trend or a "spline". With "spline_all_ages" the spline for survival begins at birth.
        zero_inflated: whether she may be away for a whole season.
        breeder: a `probable_breeder` counts as a non-breeder ("strict") or as a breeder ("liberal").
        degree: of the splines.
        year_effects: False leaves out the yearly variation in survival and breeding.
        tag_loss: False ignores the loss of tags, which then passes for death.
        survival, breeding, daily, present: formulas or other rates to use in place of the report's, year effects and
            all. Breeding reads her new `age` and last year's `state`. `daily` is for an animal with a readable mark.
        priors: replacements by name.

    >>> mackenzie().parameters["survival"].labels
    ('0-3', 'nonbreeder 4-14', 'nonbreeder 15+', 'breeder 4-14', 'breeder 15+')
    """
    require_choice("age", age, ("classes", "linear", "spline", "spline_all_ages"))
    require_choice("breeder", breeder, ("strict", "liberal"))
    require_choice("degree", degree, (1, 2))
    for name, flag in {"zero_inflated": zero_inflated, "year_effects": year_effects, "tag_loss": tag_loss}.items():
        require_choice(name, flag, (True, False))
    if degree != 1 and not age.startswith("spline"):
        raise ValueError(advice("degree is for splines, and <age={!r}> has none. Use <age='spline'>.", age))
    if present is not None and not zero_inflated:
        raise ValueError(advice("present is the zero inflation. Leave it out, or use <zero_inflated=True>."))

    survives = as_rate("survival", survival, _vital("survival", age, degree, year_effects))
    from_4 = _vital("breeding", "spline" if age == "spline_all_ages" else age, degree, year_effects)
    breeds = Cases({"age < 4": 0.0}, as_rate("breeding", breeding, from_4), name="breeding")
    transition = Survive(survives) >> Breed(breeds)

    seen = as_rate("daily", daily, _daily(tag_loss))
    there = as_rate("present", present, Classes("present", _classes("age"), start=0.8)) if zero_inflated else 1.0
    breeders = ["breeder", *(["probable_breeder"] if breeder == "liberal" else [])]
    meanings = {status: [STATES[status in breeders]] for status in season_counts.STATUSES}
    meanings |= {status: list(STATES) for status in season_counts.UNCLASSIFIED}
    records = [Record("status", {state: {state: 1.0} for state in STATES}, composite=meanings)]
    start = [season_counts.start(breeders)]

    states: dict[str, Any] = {"state": STATES}
    if tag_loss:
        tags = _change_tags()
        states, transition = states | tags.factor, transition >> tags
        seen = Cases({"mark == 'tag' and tags == 0": 0.0}, seen)
        records.append(tags.record())
        start.append(tags.start())

    return Model(
        name=f"mackenzie ({age})",
        description=_DESCRIPTION,
        states=states,
        start=start,
        transition=transition,
        observation=[DaysSeen(seen, present=there), *records],
        prepare=partial(_prepare, breeders=breeders),
        females_only=True,
    )


def _change_tags() -> LoseTagsJointly:
    """Two tags need not be lost independently."""
    left = {str(n): f"to == {n}" for n in (2, 1, 0)}
    two = Classes("two_tags_to", left, "Dirichlet([1, 1, 1])", start=[0.8, 0.15, 0.05])
    return LoseTagsJointly(two, Constant("last_tag_lost", start=0.1))


def _classes(age: str) -> dict[str, str]:
    ages = {"4-14": f"{age} < 15", "15+": f"{age} >= 15"}
    adults = {
        f"{state} {span}": f"{BY_STATUS[state]} and {within}" for state in STATES for span, within in ages.items()
    }
    return {"0-3": f"{age} < 4", **adults}


def _vital(name: str, form: AgeForm, degree: int, year_effects: bool) -> Rate:
    """Survival or breeding by last year's age and status. The parameter `name` is its value in an average year."""
    older = int(name == "breeding")  # breeding reads her new age
    age = "(age - 1)" if older else "age"
    young = {} if form == "spline_all_ages" else {"0-3": f"{age} < 4"}
    classes = _classes(age) if form == "classes" else young | {f"{s} at 4": BY_STATUS[s] for s in STATES}
    level = Classes(name, classes, f"Logit{_VAGUE}", start=0.4 if older else 0.8)

    shifts: list[Rate] = []
    if form != "classes":
        trend = Classes(f"{name}_slope", BY_STATUS, _VAGUE, kind="real") * Known(f"{age} - 4")
        if degree == 2:
            trend += Classes(f"{name}_curvature", BY_STATUS, _VAGUE, kind="real") * Known(f"({age} - 4) ** 2")
        if form != "linear":
            trend += _knots(name, degree, age, from_birth=not young)
        shifts.append(Cases(dict.fromkeys(young.values(), 0.0), trend))
    if year_effects:
        effects = {BY_STATUS[state]: _year_effects(f"{name}_year_{state}") for state in STATES}
        shifts.append(Cases({f"{age} < 4": 0.0, **effects} if older else effects))
    if not shifts:
        return level
    return Apply(_shifted, level, *shifts, text=f"logistic(logit({{}}){' + {}' * len(shifts)})", name=name)


def _shifted(probability: Tensor, *shifts: Tensor) -> Tensor:
    return sum(shifts, probability.logit()).sigmoid()


def _year_effects(name: str) -> Rate:
    sd = Parameter(f"{name}_sd", _SD, kind="positive", start=0.3, meaning="sd")
    return Penalised(name, RandomEffect((Factor("year", forced=True),), sd=sd))


def _knots(name: str, degree: int, age: str, from_birth: bool) -> Rate:
    """The truncated powers of a spline. Breeders are never under 4, so a knot there would add nothing for them."""
    sd = Parameter(f"{name}_knots_sd", _SD, kind="positive", start=0.1**degree, meaning="sd")
    spline = partial(Spline, (Factor(age),), degree=degree, basis="truncated", sd=sd)
    knots = {state: (4, 8, 12) if from_birth and state != "breeder" else (8, 12) for state in STATES}
    return Cases({BY_STATUS[s]: Penalised(f"{name}_knots_{s}", spline(knots=knots[s])) for s in STATES})


def _daily(tag_loss: bool) -> Rate:
    def by_class(mark: str) -> Rate:
        classes = {"young": "age < 4", **BY_STATUS}
        return Cases({when: Each(f"daily_{mark}_{label}", "year", start=0.05) for label, when in classes.items()})

    cases, tag = {"mark == 'brand'": by_class("brand")}, by_class("tag")
    if tag_loss:
        odds = Constant("second_tag_odds", "LogNormal(0, 10)", kind="positive", start=1.0)
        two = Apply(_shifted, tag, Apply(torch.log, odds), text="logistic(logit({}) + {})")
        cases |= {"tags == 2": two, "tags == 0": by_class("chip")}
    return Cases(cases, tag, name="daily")


def _prepare(study: Study, breeders: list[str]) -> Study:
    if study.animals is None:
        return study
    study = season_counts.with_marks(study)
    problems = season_counts.check(study, ["days_seen"], breeders)
    seen = statuses.with_ages(study)
    if study.effort is not None and "days_seen" in seen:
        seen["effort"] = seen["year"].map(study.effort.set_index("year")["effort"])
        problems += name_rows(
            study,
            "sightings",
            seen[(seen["days_seen"] > seen["effort"]).fillna(False) & ~seen["at_marking"]],
            "{id} is seen on {days_seen:g} days in {year}, which had {effort:g} days of effort. Correct one of them.",
        )
    days = {} if study.effort is None else dict(zip(study.effort["year"], study.effort["effort"], strict=True))
    if lacking := [year for year in study.years[1:] if not float(days.get(year, "nan")).is_integer()]:
        problems.append(f"effort needs the whole number of days of searching (0 for none) in {listing(lacking)}.")
    raise_any(problems)
    return study
