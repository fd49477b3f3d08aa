"""The Cormack-Jolly-Seber model."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from pyro_sealion._support.messages import advice
from pyro_sealion.blocks import REST, Cases, Known, Model, Move, Record
from pyro_sealion.engine.core.priors import PriorLike
from pyro_sealion.engine.core.states import DEAD, Level
from pyro_sealion.engine.description import Description
from pyro_sealion.engine.rates.specs import RateSpec, as_rate
from pyro_sealion.models.registry import ready_made
from pyro_sealion.models.standard.population import population_parts
from pyro_sealion.models.standard.shared import SEEN, Extras, declare, pooled
from pyro_sealion.models.starter import OPEN, YEARS, Starter, marked_in_turn
from pyro_sealion.study import normalise_label

_DESCRIPTION = Description(
    "a Cormack-Jolly-Seber model (Lebreton et al. 1992)",
    {
        "Lebreton et al. 1992": (
            "Lebreton J-D, Burnham KP, Clobert J, Anderson DR (1992). Modeling survival and testing "
            "biological hypotheses using marked animals: a unified approach with case studies. Ecological"
            " Monographs 62:67–118."
        ),
    },
)


def _starter() -> Starter:
    settings = 'survival = "~ sex"\ndetection = "~ 1"\n# recovery = "~ 1"\n# fidelity = "~ 1"'
    seed = 2  # one in four right data sets leaves some goodness-of-fit test in doubt
    return Starter(settings, marked_in_turn(600, YEARS), OPEN | {"survival": [0.8, 0.7]}, seed)


@ready_made(starter=_starter, added=("fidelity", "fecundity", "immigration", "population", "census"))
def cjs(
    survival: RateSpec = "~ 1",
    detection: RateSpec = "~ 1",
    *,
    alive: Sequence[Level] | None = None,
    recovery: RateSpec = None,
    recovery_needs_effort: bool = False,
    fidelity: RateSpec = None,
    intervals: Sequence[float] | None = None,
    tag_loss: RateSpec = None,
    tags: int | Sequence[str] = 2,
    tag_dependence: RateSpec = None,
    permanent: str | None = None,
    fecundity: RateSpec = None,
    immigration: RateSpec = None,
    population: Mapping[str, Any] | None = None,
    census: Mapping[str, Any] | None = None,
    mixture: int = 1,
    changing: Mapping[str, Iterable[float]] | None = None,
    priors: Mapping[str, PriorLike] | None = None,
) -> Model:
    """Survival and detection of marked animals, given their first capture.

    Args:
        survival: yearly, by `year` and `age` at the start of the interval.
        detection: at the occasion. It is 0 where there was no effort.
        alive: the statuses that mean seen alive. By default 1 and the built-in statuses, or the only one in the study.
        recovery: the probability of being reported, with the status "dead", at the first occasion after death.
        recovery_needs_effort: whether that probability is 0 where there was no effort.
        fidelity: with `recovery`, the yearly probability that a survivor stays where it can be seen alive (Burnham's
            model). Those that leave survive and are recovered like the rest. In a population they also breed and are
            counted, unless its `births` and the census's `of` name only the state "alive".
        intervals: the years between occasions, in place of `interval` in the study's `effort`.
        tag_loss: the yearly probability of losing each tag. Without tags an animal is not recognised.
        tags: how many each is given, 1 or 2, unless `tags` in its sighting at marking says otherwise. Or the names of
            two, which `tag_loss` can read as `tag`; sightings then hold a sign for each: +, - or u for unobserved.
        tag_dependence: multiplies the odds of losing a tag when the other goes or has gone. Without it they are
            lost independently.
        permanent: a condition for animals that can be recognised without tags, such as "mark == 'brand'".
        fecundity: the young of both sexes for each mature female, by the `year` of birth and the `age` then. With it
            the model has a population, and fits the study's `productivity` and `census`.
        immigration: the females that arrive in a year, for each mature female.
        population: the arguments of `blocks.Population`, such as `{"mature": 4}`. With `fecundity`, its `births` are
            the share of the young that are female: by default 0.5.
        census: the arguments of `blocks.Census`, such as `{"of": "age >= 1", "estimated": True}`.
        mixture: the number of hidden classes for life, which rates read as `mixture`. Every model takes it.
        changing: columns of `sightings` that change between measurements, each with the edges of its bins, as in
            `{"mass": range(10, 42, 2)}`. Rates read them in every year. Every model takes it.
        priors: replacements by name.

    >>> print(cjs(survival="~ sex", recovery="~ 1").state_space)
    alive; just dead, dead
    """
    extras = Extras(recovery, recovery_needs_effort, intervals, tag_loss, tags, tag_dependence, permanent)
    if isinstance(alive, str | int) or DEAD in map(normalise_label, alive or ()):
        raise ValueError(f"alive must list the statuses of live animals, such as [1, 2], not {alive!r}.")
    seen, states, moves = as_rate("detection", detection), ["alive"], []
    if fidelity is not None:
        if recovery is None:
            problem = "Only dead recoveries can tell leaving from dying. "
            raise ValueError(problem + advice('Add <recovery="~ 1">, or drop fidelity.'))
        seen, states = Cases({"state == 'emigrated'": 0.0}, seen), ["alive", "emigrated"]
        moves = [Move({"alive": {"alive": as_rate("fidelity", fidelity) ** Known("interval"), "emigrated": REST}})]
    return declare(
        "cjs",
        extras,
        as_rate("survival", survival),
        seen,
        description=_DESCRIPTION,
        states=states,
        moves=moves,
        records=[] if recovery is None else [Record("status", {"alive": {SEEN: 1.0}})],
        check=partial(pooled, alive=alive, recodes=recovery is not None),
        **population_parts(states, population, fecundity, immigration, census, future="process"),
    )
