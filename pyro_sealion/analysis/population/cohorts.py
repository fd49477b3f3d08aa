"""What becomes of each cohort, as it meets each year's rates at its own age."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyro_sealion._support.host import on_host
from pyro_sealion.analysis.population.estimates import Estimates, ParameterDraws, product
from pyro_sealion.analysis.population.yearly_matrices import estimable
from pyro_sealion.engine.core.animal_years import AnimalYears
from pyro_sealion.engine.core.states import Level
from pyro_sealion.engine.core.values import Table
from pyro_sealion.engine.histories import FollowUp
from pyro_sealion.engine.population.unmarked import long_after_marking, unmarked
from pyro_sealion.engine.rates.multinomial import find_level
from pyro_sealion.engine.transitions.steps import encode_transitions
from pyro_sealion.hmm.propagation import propagate
from pyro_sealion.inference import Fit
from pyro_sealion.inference.delta_method import Array

Typical = Mapping[str, Any] | None


@on_host()
def cohort_survival(
    fit: Fit,
    ages: float | Iterable[float] = (2, 5),
    *,
    state: Level | None = None,
    typical: Typical = None,
    draws: int = 1000,
) -> Estimates:
    """The probability of living from birth to each of `ages`, for the cohorts that reach it in the study. Any model.

    Where birth years are not known, a cohort is those marked in a year, and age is the time since. Animals start in
    `state`, by default the first. `typical` gives values of any individual covariates, such as `{"sex": "f"}`.

    >>> import pyro_sealion as sl
    >>> model = sl.models.edwards_roberts("base", initial="stable")
    >>> fit = sl.fit(model, sl.datasets.auckland_published(), method="map", draws=100, progress=False)
    >>> sl.cohort_survival(fit).loc[2000].index.tolist()
    [2, 5]
    """
    sample, states = ParameterDraws.of(fit, draws), fit.model.life_states
    level = states.levels("state")[0] if state is None else find_level("state", state, states.levels("state"))
    rows, columns = [], []
    for age in sorted(set(ages)) if isinstance(ages, Iterable) else [ages]:
        cohorts, moves, elapsed = _followed(sample, age, typical)
        born = np.broadcast_to(np.eye(len(states.live))[states.moved(0, "state", level)], moves.shape[1:-1])
        alive = np.stack(propagate(born, moves), -1).sum(-2)  # [row, cohort, step + 1]
        # An age between two occasions takes its share of that interval's hazard.
        share = ((age - elapsed[:, :-1]) / np.maximum(np.diff(elapsed), 1e-300)).clip(0, 1)
        rows += [(cohort, age) for cohort in cohorts]
        columns.append(((alive[..., 1:] / np.maximum(alive[..., :-1], 1e-300)) ** share).prod(-1))
    if not rows:
        raise ValueError("Give at least one age.")
    index = pd.MultiIndex.from_tuples(rows, names=["cohort", "to_age"])
    return sample.table(np.hstack(columns), index, "Survival of the cohort").sort_index()


@on_host()
def cohort_breeding(
    fit: Fit, ages: tuple[int, int] = (4, 8), *, typical: Typical = None, draws: int = 1000
) -> Estimates:
    """Three measures of each cohort that reaches the last of `ages`, the first and last ages counted.

    "pupping_rate" is the share of its years alive at those ages in which a female gives birth. "pupped" is the share
    of its survivors at the last age that ever have. "age_at_first_pup" is the mean over those that do by then.

    >>> import pyro_sealion as sl
    >>> model = sl.models.edwards_roberts("base", initial="stable")
    >>> fit = sl.fit(model, sl.datasets.auckland_published(), method="map", draws=100, progress=False)
    >>> print(4 < sl.cohort_breeding(fit).loc[("age_at_first_pup", 2000), "estimate"] < 8)
    True
    """
    sample, states = ParameterDraws.of(fit, draws), fit.model.life_states
    if np.shape(ages) != (2,) or any(age != int(age) for age in ages) or not 1 <= ages[0] <= ages[1]:
        raise ValueError(f"ages must be the first and the last age to count, such as (4, 8); not {ages!r}.")
    breeds = np.array([state["state"] in fit.model.births for state in states.live])
    if fit.model.population and not fit.model.population.has_mothers:
        raise ValueError("Births are a rate in this model, so no state says which females bred. See fit.predict.")
    if not breeds.any():
        raise ValueError(f"{fit.model.name} has no state 'breeder', and no Population to say which states give birth.")
    cohorts, moves, elapsed = _followed(sample, ages[1], typical)
    if not np.allclose(np.diff(elapsed), 1):
        raise ValueError("Breeding by age needs occasions one year apart, but `effort` gives other intervals.")
    born = np.broadcast_to(np.eye(len(breeds))[0], moves.shape[1:-1])
    alive = np.stack(propagate(born, moves))
    # Those that have never bred, and those that just have for the first time, who go no further.
    fresh = np.stack(propagate(born, [moves[0], *(moves[1:] * ~breeds[:, None])]))
    lived, first = alive[int(ages[0]) :].sum(0), np.moveaxis(fresh[1:] @ breeds, 0, -1)
    if not first.any():
        raise ValueError(f"In this model no animal breeds by age {ages[1]}. Give later ages.")
    measures = {
        "pupping_rate": lived @ breeds / lived.sum(-1),
        "pupped": 1 - fresh[-1] @ ~breeds / alive[-1].sum(-1),
        "age_at_first_pup": first @ np.arange(1, len(moves) + 1) / first.sum(-1),
    }
    index = product({"measure": list(measures), "cohort": cohorts})
    label = f"Breeding at ages {ages[0]} to {ages[1]}"
    return sample.table(np.stack([*measures.values()], 1), index, label, apart="measure")


def _followed(sample: ParameterDraws, age: float, typical: Typical) -> tuple[list[int], Array, Array]:
    """The cohorts that reach an age, their [step, row, cohort, from, to] transitions, and [cohort, step + 1] ages."""
    model, setup, states = sample.fit.model, sample.fit.bound.setup, sample.fit.model.life_states
    years = np.array(setup.study.years)
    clock = np.append(0, AnimalYears.grid(setup.study, year=years[:-1], age=[0]).values("interval").cumsum())
    if not 0 < age <= clock[-1] + 1e-9:
        raise ValueError(f"The study follows cohorts to ages above 0 and up to {clock[-1]:g}, not to {age}.")
    ends = np.searchsorted(clock, clock + age - 1e-9)  # [cohort] the occasion at which it has reached the age
    typical = {**(model.population.typical if model.population else {}), **(typical or {})}
    given = {"looked": True, **long_after_marking(setup), **(unmarked(setup, typical) if model.population else typical)}

    def encode(cohorts: Sequence[int]) -> tuple[Table, Array]:
        born, animals = np.array(cohorts), pd.DataFrame({"cohort": cohorts, "marked": cohorts})
        marking = AnimalYears(setup.study, animals, np.arange(len(born)), born).with_traits(given)
        follow_up = FollowUp.of(marking, years[ends[born - years[0]]])
        reached = follow_up.occasions.values("age")[follow_up.by_step.T]
        moves = encode_transitions(model.life_steps, states, follow_up.intervals, setup).at(follow_up.by_step)
        return moves, np.pad(reached, [(0, 0), (1, 0)])

    cohorts, (moves, elapsed) = estimable(years[ends < len(years)].tolist(), encode)
    live = len(states.live)
    return cohorts, sample(moves)[..., :live, :live].swapaxes(0, 1), elapsed
