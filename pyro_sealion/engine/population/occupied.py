"""Which ages and states of a population can have animals."""

import numpy as np

from pyro_sealion._support.diagnostics import Diagnostic, note, warning
from pyro_sealion._support.wording import abridged, listing
from pyro_sealion.engine.core.states import States
from pyro_sealion.engine.population.life_cycle import LifeCycle, split


def reached_classes(cycle: LifeCycle, nonzero: np.ndarray) -> np.ndarray:
    """[age, state] whether a newborn or an immigrant can get there, by the [age, from, to] rates that are not 0."""
    possible = split(nonzero, cycle.births.numpy())[0]
    first = cycle.newborn[0].numpy() > 0
    reached = [first]
    for age, moves in enumerate(possible[:-1], 1):
        reached.append(reached[-1] @ moves | (first & (age == cycle.immigrant_age)))
    for _ in cycle.states:
        reached[-1] |= reached[-1] @ possible[-1]
    return np.array(reached)


def empty_states(cycle: LifeCycle, reached: np.ndarray, states: States) -> list[Diagnostic]:
    """A warning for each factor with a level that no animal can have, or else a note of any other empty states.

    Those others are combinations of levels, some of which may be impossible by design.
    """
    occupied = np.asarray(reached.any(0))
    in_any_colony = np.asarray(occupied.reshape(-1, len(states.live)).any(0))
    remarks = []
    for factor, levels in states.factors.items():
        held = {state[factor] for state, has in zip(states.live, in_any_colony, strict=True) if has}
        empty = [repr(level) for level in levels if level not in held]
        if empty:
            problem = (
                f"The population never has an animal whose {factor} is {abridged(empty)}: all young and immigrants "
                f"start with the first level, {levels[0]!r}, and no transition up to age {cycle.oldest} leads there. "
                "Its numbers, growth and projections, and what a census is taken to count, leave such animals out."
            )
            remedy = (
                "A population is of females: give sex as a column of animals, and not as a state. For places, name "
                "the factor in `colonies`. Otherwise put the level of the young first, add a transition, or raise "
                "`oldest`."
            )
            remarks.append(warning("empty_state", problem, remedy, [factor]))
    if remarks or occupied.all():
        return remarks
    names = listing(repr(name) for name, has in zip(cycle.states, occupied, strict=True) if not has)
    return [note("empty_state", f"No transition leads the population's young to {names}, so they have no animals.")]
