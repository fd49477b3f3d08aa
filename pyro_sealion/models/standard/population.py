"""The population of a standard model, from plain settings."""

from collections.abc import Mapping, Sequence
from inspect import signature
from typing import Any

from pyro_sealion._support.messages import advice
from pyro_sealion._support.wording import require_choice
from pyro_sealion.blocks import Cases, Census, Population, Productivity
from pyro_sealion.engine.core.states import Level
from pyro_sealion.engine.rates.multinomial import find_level
from pyro_sealion.engine.rates.specs import RateSpec, as_rate


def population_parts(
    states: Sequence[Level],
    population: Mapping[str, Any] | None,
    fecundity: RateSpec,
    immigration: RateSpec,
    census: Mapping[str, Any] | None,
    **defaults: Any,
) -> dict[str, Any]:
    """A model's `population` and `terms`; nothing if it has no births."""
    if population is None and fecundity is None:
        if immigration is not None or census is not None:
            problem = "immigration and census need a population. "
            raise ValueError(problem + advice("Give <fecundity=>, and <population={{'mature': 4}}>."))
        return {}
    settings = defaults | _checked("population", population, Population)
    births = {
        find_level("A state in births", state, states): each for state, each in settings.get("births", {}).items()
    }
    terms: list[Any] = [Census(**_checked("census", census, Census))]
    if fecundity is not None:
        if "mature" not in settings:
            problem = "fecundity needs the age at which females begin to breed: "
            raise ValueError(problem + advice("<population={{'mature': 4}}>."))
        rate = as_rate("fecundity", fecundity, kind="positive")
        young = Cases({f"age < {settings['mature']}": 0.0}, rate)
        births = {state: young * share for state, share in (births or dict.fromkeys(states, 0.5)).items()}
        terms.append(Productivity(rate))
    if not births:
        problem = 'population needs the female young of each state, as in {"births": {"breeder": 0.5}}; '
        raise ValueError(problem + advice("or give <fecundity=>."))
    if immigration is not None:
        settings["immigration"] = as_rate("immigration", immigration, kind="positive")
    settings["births"] = births
    return {"population": Population(**settings), "terms": terms}


def _checked(name: str, given: Any, block: type) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        raise TypeError(f"{name} must be a mapping of the arguments of blocks.{block.__name__}, not {given!r}.")
    for key in given or {}:
        require_choice(f"A key of {name}", key, signature(block).parameters)
    return dict(given or {})
