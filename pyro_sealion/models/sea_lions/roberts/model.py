"""The demographic assessment of New Zealand sea lions of Roberts, Fu, Doonan & Francis (2014)."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal

from pyro_sealion._support.messages import advice
from pyro_sealion._support.wording import require_choice
from pyro_sealion.blocks import (
    REST,
    AgeComposition,
    Apply,
    Breed,
    Cases,
    Census,
    Detect,
    Known,
    LoseTags,
    Model,
    Move,
    Population,
    Record,
    StartAs,
    Survive,
)
from pyro_sealion.engine.core.priors import PriorLike
from pyro_sealion.engine.description import Description
from pyro_sealion.engine.rates.base import Rate, Remarked
from pyro_sealion.engine.rates.curves import declining, domed, odds_times, u_shaped
from pyro_sealion.engine.rates.specs import RateSpec, as_rate
from pyro_sealion.engine.terms.base import Data
from pyro_sealion.engine.terms.census import CensusError
from pyro_sealion.models.registry import ready_made
from pyro_sealion.models.sea_lions.roberts.classes import by_class
from pyro_sealion.models.sea_lions.roberts.records import CLASSES, COMPOSITE, prepare, remarks
from pyro_sealion.models.sea_lions.roberts.runs import DEFAULTS, RUNS

_STATES = {"I": CLASSES, "II": ("nonbreeder", "breeder"), "III": ("alive",)}
_LAST_YEAR = {"after_pup": "breeder", "after_rest": "nonbreeder"}
# No animal is in these states at these ages, and leaving them out keeps rates from gaining idle parameters.
_NOBODY = {
    "I": "state == 'immature' and age >= 8 or state == 'breeder' and age < 4 or state == 'nonbreeder' and age < 5",
    "II": "state == 'breeder' and age < 4",
}
_DESCRIPTION = Description(
    "a state-space demographic model of sea lions (Roberts et al. 2014)",
    {
        "Roberts et al. 2014": (
            "Roberts JO, Fu D, Doonan I, Francis RICC (2014). New Zealand sea lion: demographic "
            "assessment of the causes of decline at the Auckland Islands. NIWA report for the Department "
            "of Conservation."
        ),
    },
    young="pups",
    is_published=True,
    rates={"pupping": "The probability that a living female has a pup."},
)


@ready_made
def roberts(
    partition: Literal["I", "II", "III"] | None = None,
    *,
    run: int | None = None,
    survival: RateSpec = None,
    detection: RateSpec = None,
    pupping: RateSpec = None,
    first_pupping: RateSpec = None,
    odds_multiplier: RateSpec = None,
    tag_loss: RateSpec = None,
    phantoms: bool | None = None,
    composite: Mapping[str, Sequence[str]] | None = None,
    census: CensusError | Literal[False] | None = None,
    census_cv: float | None = None,
    census_sd: float | None = None,
    robustness: float | None = None,
    age_composition: bool | None = None,
    initial: Literal["equilibrium", "stable", "free"] | None = None,
    oldest: int | None = None,
    priors: Mapping[str, PriorLike] | None = None,
) -> Model:
    """Tagged females by age and breeding history, with rates that vary freely by year.

    Args:
        partition: the states. "I" (the default) has immature, breeder and nonbreeder; "II" has breeder and nonbreeder,
            each with 2, 1 or 0 tags; "III" has only alive.
        run: 7, 8, 9, 11, 12 or 13, for the report's values of the other arguments. Any that are given replace those.
        survival, detection, pupping, tag_loss: a formula or other rate, or one for each class, as in
            `{"0": "~ C(year)", "1-5": "~ 1", "6+": 0.9}`. A class may also be a state, or for pupping "after_pup" or
            "after_rest", alone or before its ages. Pupping reads her new age. The report's curves are
            `survival="u_shaped"`, `pupping="domed"` and `pupping="declining"`, which is flat to 14 and then falls.
        first_pupping, odds_multiplier: the probability of a first pup at 4, and its odds' factor each year to 8.
        phantoms: whether pups found dead count, as marked and never seen again. By default they do.
        composite: more statuses that stand for a set of states, beside "unknown", "adult" and "alone".
        census, census_cv, census_sd, robustness: fit the pup counts with this error; see `blocks.Census`.
        age_composition: fit the ages of breeders.
        initial, oldest: for those two, the population's starting numbers ("equilibrium") and last age class (20).
        priors: replacements by name.

    >>> [name for name in roberts(run=9).parameters if name.startswith("survival")]
    ['survival_0', 'survival_1', 'survival_2_5', 'survival_6_14', 'survival_15_plus']
    """
    given = {name: value for name, value in locals().items() if value is not None and name not in ("run", "priors")}
    chosen = _settings(run, given)
    kind = chosen["partition"]
    words = {state: state for state in _STATES[kind]}

    def possible(rate: Rate) -> Rate:
        return (
            Cases({_NOBODY[kind]: 0.0}, rate, name=rate.name) if "state" in rate.variables and kind != "III" else rate
        )

    if chosen["survival"] == "u_shaped":
        chosen["survival"] = 1 - u_shaped("mortality", exponent=2)
    survives = possible(by_class("survival", chosen["survival"], words))
    transition: tuple[Any, ...] = (
        Survive(Remarked(survives, partial(remarks, partition=kind, phantoms=chosen["phantoms"], run=run))),
    )
    seen = possible(by_class("detection", chosen["detection"], words))
    if not chosen["phantoms"]:
        seen = Cases({"mark == 'phantom'": 0.0}, seen)

    states: dict[str, Any] = {"state": _STATES[kind]}
    start, records, population, terms = [], [], None, list[Data]()
    meanings = COMPOSITE | dict(chosen.get("composite", {}))
    for state in (state for each in meanings.values() for state in each):
        require_choice("A state in composite", state, CLASSES)
    if kind != "III":
        transition += (_pupping(chosen),)
        young = _STATES[kind][0]
        recorded: dict[Any, Any] = {state: {state: 1.0} for state in _STATES[kind]}
        at_marking: dict[Any, Any] = dict.fromkeys(("pup", "immature", *meanings), young) | words
        start.append(StartAs("status", at_marking, default=young))
        if kind == "II":
            recorded["nonbreeder"] = {"immature": Known("age < 4"), "nonbreeder": Known("age >= 4")}
        records.append(Record("status", recorded, composite=meanings))
        population = Population({"breeder": 0.5}, chosen["oldest"], chosen["initial"])
        if chosen["census"]:
            spreads = {"cv": chosen["census_cv"], "sd": chosen["census_sd"], "robustness": chosen["robustness"]}
            terms.append(Census(chosen["census"], **spreads))
        terms += [AgeComposition(youngest=4)] * chosen["age_composition"]
    if kind == "II":
        tagged = "mark in ('tag', 'phantom')"
        tags = LoseTags(Cases({tagged: by_class("tag_loss", chosen["tag_loss"], words)}))
        states, transition, seen = states | tags.factor, transition >> tags, Cases({"tags == 0": 0.0}, seen)
        records.append(tags.record(when=tagged))
        start.append(tags.start(untagged=False))

    return Model(
        name=f"roberts (partition {kind})" if run is None else f"roberts (run {run})",
        description=_DESCRIPTION,
        states=states,
        start=start,
        transition=transition,
        observation=[Detect(seen), *records],
        population=population,
        terms=terms,
        prepare=partial(prepare, partition=kind, composite=meanings, tables=[term.name for term in terms]),
        females_only=kind != "III",
        known_fate="mark == 'phantom'",
    )


def _settings(run: int | None, given: dict[str, Any]) -> dict[str, Any]:
    """The partition's defaults, then the run's settings, then the user's."""
    if run is not None:
        require_choice("run", run, RUNS)
    named = dict(RUNS.get(run or 0, {}))
    partition = given.pop("partition", named.get("partition", "I"))
    require_choice("partition", partition, DEFAULTS)
    if named.get("partition", partition) != partition:
        raise ValueError(f"Run {run} has partition {named['partition']}, not {partition}. Give only one of the two.")
    if given.get("census") in (False, "normal_sd", "normal_poisson"):
        named.pop("census_cv", None)
    usual = DEFAULTS[partition] | named
    chosen = usual | given | {"partition": partition}
    for name, value in given.items():
        if name not in DEFAULTS[partition]:
            raise ValueError(f"Partition {partition} has no use for {name}. Remove it, or choose another partition.")
        if name in ("census_cv", "census_sd", "robustness") and not chosen["census"]:
            raise ValueError(advice("{} needs a census error, such as <census='lognormal'>.", name))
        if name in ("phantoms", "age_composition") and not isinstance(value, bool):
            raise ValueError(f"{name} must be True or False, not {value!r}.")
        if isinstance(value, Mapping) and set(value) == {"fixed"}:  # the rest of the rate stays as usual
            chosen[name] = {**(usual[name] if isinstance(usual[name], Mapping) else {"formula": usual[name]}), **value}
    return chosen


def _pupping(chosen: Mapping[str, Any]) -> Move:
    if chosen["pupping"] in ("domed", "declining"):
        curve = domed("pupping", plateau=False) if chosen["pupping"] == "domed" else declining("pupping", after=14)
        again = curve * Cases({"state == 'breeder'": 1.0}, as_rate("rest_factor", "~ 1"))
    else:
        again = by_class("pupping", chosen["pupping"], _LAST_YEAR)
    at_four = as_rate("first_pupping", chosen["first_pupping"])
    if chosen["partition"] == "II":
        return Breed(Cases({"age < 4": 0.0, "age < 5": at_four}, again, name="pupping"))

    multiplier = as_rate("odds_multiplier", chosen["odds_multiplier"], kind="positive")
    later = Apply(odds_times, at_four, multiplier ** Known("age - 4"), text="{} with its odds times {}")
    first = Cases({"age < 4 or age >= 9": 0.0, "age == 4": at_four}, later, name="first_pup")
    again = Cases({"age < 5 or state == 'nonbreeder' and age < 6": 0.0}, again, name="pupping")
    waits = {"immature": Cases({"age < 8": 1 - first}), "nonbreeder": Cases({"age >= 8": 1 - first})}
    mature: dict[Any, Any] = {"breeder": again, "nonbreeder": REST}
    rows: dict[Any, Any] = {"immature": {"breeder": first, **waits}, "breeder": mature, "nonbreeder": mature}
    return _MoveAtNewAge(rows)


class _MoveAtNewAge(Move):
    at_new_age = True

    def __str__(self) -> str:
        return f"at the new age, {super().__str__()}"
