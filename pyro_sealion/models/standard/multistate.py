"""Multistate and multievent models: Arnason-Schwarz, and Pradel's form for states that are uncertain."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from pyro_sealion._support.wording import listing
from pyro_sealion.blocks import Cases, Choice, Model, Move, Record, StartAs, StartShares
from pyro_sealion.engine.conventions import Convention
from pyro_sealion.engine.core.priors import PriorLike
from pyro_sealion.engine.core.states import DEAD, Level
from pyro_sealion.engine.description import Description
from pyro_sealion.engine.observations.base import Observation
from pyro_sealion.engine.rates.base import Rate, treat_alike
from pyro_sealion.engine.rates.multinomial import find_level
from pyro_sealion.engine.rates.specs import RateSpec, as_rate
from pyro_sealion.models.registry import ready_made
from pyro_sealion.models.standard.population import population_parts
from pyro_sealion.models.standard.shared import Extras, declare
from pyro_sealion.models.starter import YEARS, Starter, marked_in_turn
from pyro_sealion.study import normalise_label

Codes = dict[Level, list[Level]]
_LABELLED = ("state", "to", "code")  # the variables whose levels are the states, or their statuses
_DESCRIPTION = Description(
    "a multistate capture-recapture model (Brownie et al. 1993; Pradel 2005)",
    {
        "Brownie et al. 1993": (
            "Brownie C, Hines JE, Nichols JD, Pollock KH, Hestbeck JB (1993). Capture-recapture studies "
            "for multiple strata including non-Markovian transitions. Biometrics 49:1173–1187."
        ),
        "Pradel 2005": (
            "Pradel R (2005). Multievent: an extension of multistate capture-recapture models to "
            "uncertain states. Biometrics 61:442–447."
        ),
    },
)


def _starter() -> Starter:
    design = marked_in_turn(800, YEARS, codes=1 + np.arange(800) // 8 % 2)
    true_values = {"survival": [0.8, 0.7], "detection": [0.7, 0.5], "transition_odds": [0.25, 0.4]}
    return Starter('states = [1, 2]\nsurvival = "~ state"\ndetection = "~ state"', design, true_values)


@ready_made(starter=_starter, added=("fecundity", "immigration", "census"))
def multistate(
    states: Sequence[Level],
    survival: RateSpec = "~ state",
    detection: RateSpec = "~ state",
    transition: RateSpec = None,
    *,
    forbidden: Sequence[str] = (),
    unobservable: Sequence[Level] = (),
    recorded_as: Mapping[Level, Level | Sequence[Level]] | None = None,
    classification: RateSpec = None,
    first: RateSpec = None,
    recovery: RateSpec = None,
    recovery_needs_effort: bool = False,
    intervals: Sequence[float] | None = None,
    tag_loss: RateSpec = None,
    tags: int | Sequence[str] = 2,
    tag_dependence: RateSpec = None,
    permanent: str | None = None,
    population: Mapping[str, Any] | None = None,
    fecundity: RateSpec = None,
    immigration: RateSpec = None,
    census: Mapping[str, Any] | None = None,
    mixture: int = 1,
    changing: Mapping[str, Iterable[float]] | None = None,
    priors: Mapping[str, PriorLike] | None = None,
) -> Model:
    """Animals survive in a state, move to another, and may be seen there. The settings not listed are those of `cjs`.

    Args:
        states: the live states.
        survival, detection: as in `cjs`. They can read `state`.
        transition: the log odds of each move against staying, by a formula that can read `state` and `to`. By default
            every move is free. Values under "fixed" are probabilities.
        forbidden: moves such as "2->1", or conditions such as "to == 'breeder' and age < 3".
        unobservable: states in which nobody is seen.
        recorded_as: the statuses that a sighting of each state can have. By default a state is recorded as itself.
        classification: the log odds of each of those statuses against the first, by `state` and `code`.
        first: the state at marking: one state for everybody, or a formula for the log odds of each against the first.
            By default it is as recorded, or estimated if a status can mean several states.
        population: the arguments of `blocks.Population`, such as `{"births": {"breeder": 0.5}}`, for projections
            and for the study's `census`. If the states are colonies, add `"colonies": "state"`.

    >>> print(multistate(["home", "away"], survival="~ 1", unobservable=["away"]).state_space)
    home, away; dead
    """
    extras = Extras(recovery, recovery_needs_effort, intervals, tag_loss, tags, tag_dependence, permanent)
    states = _levels("states", states)
    if len(states) < 2:
        raise ValueError(f"multistate needs at least two states, not {states}. For one, use cjs.")
    hidden = [find_level("An unobservable state", state, states) for state in _listed(unobservable)]
    codes = _codes([state for state in states if state not in hidden], recorded_as or {})

    seen = detects = as_rate("detection", detection)
    if hidden:
        seen = Cases({f"state in {hidden!r}": 0.0}, seen, name="detection")
    staying_first = {state: [state, *(other for other in states if other != state)] for state in states}
    moves = Choice("transition", staying_first, transition, forbidden=forbidden)
    reading, lives = None, as_rate("survival", survival)
    if any(len(each) > 1 for each in codes.values()):
        reading = Choice("classification", codes, classification, variable="code")
        record = Record("status", reading.chances)
    elif classification is None:
        record = Record("status", {state: {code: 1.0} for state, (code,) in codes.items()})
    else:
        raise ValueError("classification needs a state that can be recorded in several ways. List them in recorded_as.")

    counted = population_parts(states, population, fecundity, immigration, census)
    births = counted["population"].births if counted else {}
    in_first = births and counted["population"].colonies != "state"
    if in_first and _is_state(first) and find_level("first", first, states) != states[0]:
        raise ValueError(f"The young of a population start in the first of the states. List {first!r} first.")
    start = _start(first, codes, record)
    rates = [lives, detects, moves, *(rate for block in (record, *start) for rate in block.rates), *extras.tag_rates]
    alike = not _is_state(first) and treat_alike(rates, _LABELLED)
    return declare(
        "multistate",
        extras,
        lives,
        seen,
        states=states,
        moves=[Move(moves.chances)],
        records=[record],
        start=start,
        description=_DESCRIPTION,
        conventions=_conventions(codes, births, reading, [detects, lives]) if alike else (),
        **counted,
    )


def _listed(value: Any) -> list[Any]:
    return [value] if isinstance(value, str | int) else list(value)


def _levels(setting: str, given: Sequence[Level]) -> list[Level]:
    """Whole numbers if all are, and otherwise text."""
    levels = [level.item() if hasattr(level, "item") else level for level in _listed(given)]
    labels = [normalise_label(level) for level in levels]
    if DEAD in labels:
        raise ValueError(f"{setting} cannot include 'dead', which every model has. To use dead animals, set recovery.")
    if len(set(labels)) < len(labels):
        raise ValueError(f"{setting} must differ by more than case or spacing: got {listing(levels)}.")
    return levels if all(isinstance(level, int) for level in levels) else [str(level) for level in levels]


def _codes(observable: list[Level], recorded_as: Mapping[Level, Any]) -> Codes:
    if not observable:
        raise ValueError("At least one state must be observable.")
    given = {find_level("An observable state in recorded_as", k, observable): v for k, v in recorded_as.items()}
    codes = {state: _listed(given.get(state, state)) for state in observable}
    spellings = {normalise_label(code): code for each in codes.values() for code in each}
    every = _levels("recorded_as", list(spellings.values()))
    return {state: [find_level("A status", code, every) for code in each] for state, each in codes.items()}


def _conventions(
    codes: Codes, births: Mapping[Level, Any], reading: Choice | None, rates: Sequence[Rate]
) -> Iterator[Convention]:
    """For each set of states that have the same statuses, and so nothing else in the histories to tell them apart.

    Births part them, unless each has a status of its own name: that then says which one gives birth.
    """
    sets: dict[Any, list[Level]] = {}
    for state, each in codes.items():
        named = normalise_label(state) in map(normalise_label, each)
        sets.setdefault((frozenset(each), str(None if named else births.get(state))), []).append(state)
    for states in (each for each in sets.values() if len(each) > 1):
        own = {s: next((c for c in codes[s] if normalise_label(c) == normalise_label(s)), codes[s][0]) for s in states}
        by_state = next((rate for rate in rates if "state" in rate.variables), None)
        if reading and (by_state is None or len(set(own.values())) == len(states)):
            contrasts = []
            for a, b in combinations(states, 2):
                kept, swapped = (
                    [{"state": s, "code": own[c]} for s, c in ((x, a), (y, b))] for x, y in ((a, b), (b, a))
                )
                # Of two states with the same first status, the earlier has it more often.
                contrasts.append((kept, swapped) if own[a] != own[b] else (kept[:1], swapped[:1]))
            text = listing(f"{state} is recorded as {own[state]}" for state in states)
            yield Convention(f"{text}, more often than with the labels swapped", reading, contrasts)
        elif by_state is not None:
            yield Convention.increasing(by_state, "state", states)


def _is_state(first: RateSpec) -> bool:
    return isinstance(first, int) or (isinstance(first, str) and "~" not in first)


def _start(first: RateSpec, codes: Codes, record: Record) -> list[Observation]:
    if _is_state(first):
        state = find_level("first", first, list(codes))
        return [StartAs("status", dict.fromkeys(["pup", *codes[state]], state), default=state)]
    meanings = {code: state for state, each in codes.items() for code in each}
    if first is None and len(meanings) == sum(map(len, codes.values())):
        return [StartAs("status", meanings, default=next(iter(codes)) if len(codes) == 1 else None)]
    return [StartShares(Choice("first", list(codes), first).chances), record]
