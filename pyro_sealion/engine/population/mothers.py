"""Which ages and states of a population bear young."""

from contextlib import suppress

import numpy as np
import torch

from pyro_sealion.engine.population.colonies import classes_of
from pyro_sealion.engine.population.life_cycle import LifeCycle, split
from pyro_sealion.engine.population.numbers import Numbers
from pyro_sealion.engine.population.occupied import reached_classes
from pyro_sealion.engine.process import ProcessSetup


@torch.no_grad()
def bearing_classes(setup: ProcessSetup, numbers: Numbers | None) -> np.ndarray:
    """[age, state] whether animals can be there, and have young in some year.

    A survey's rates are placeholders, whose remainders may be 0 by chance. So it judges by the births alone.
    """
    cycle = _uncounted_cycle(setup) if numbers is None else numbers.life_cycle
    if cycle is None:
        return _by_births(setup)
    rates = cycle if numbers is None else numbers.first_rates
    nonzero = (rates(setup.starting_values(generic=True)) != 0).any(0).numpy()
    older = np.arange(cycle.oldest + 1)[:, None] > 0
    bearing = older & split(nonzero, cycle.births.numpy() > 0)[1]
    return bearing if setup.surveying else bearing & reached_classes(cycle, nonzero)


def _uncounted_cycle(setup: ProcessSetup) -> LifeCycle | None:
    """Without a census a model need not have rates for unmarked animals, and a survey must not ask for them."""
    if not setup.surveying:
        with suppress(ValueError):
            return setup.model.population.life_cycle(setup, setup.study.years[:-1])
    return None


def _by_births(setup: ProcessSetup) -> np.ndarray:
    population = setup.model.population
    if population.has_mothers:
        return np.ones((population.oldest + 1, len(classes_of(population.colonies, setup).kinds)), bool)
    births = population.own_rates(setup, setup.study.years[:-1])[0]
    return (births(setup.starting_values(generic=True)) != 0).any(0)[..., 0].numpy()
