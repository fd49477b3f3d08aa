"""How large a model may be, and the refusal of one that is larger."""

from collections.abc import Mapping, Sequence
from typing import Any

from pyro_sealion._support.messages import advice
from pyro_sealion.engine.rates.formulas.formula import Formula
from pyro_sealion.engine.rates.network import Network
from pyro_sealion.inference.density.objective import Objective, Site

MOST_POINT_ESTIMATES = 2000  # whose standard errors need their whole Hessian
MOST_DENSE_GUIDE = 2000
MOST_NUMBERS = 60_000_000  # parameters times draws: half a gigabyte, which a fit holds several times over


def networks(objective: Objective) -> dict[str, Site]:
    """The site of the weights of each network that is still to be fitted, by the name of its rate."""
    sites = {objective.bound.at_site(site.name).name: site for site in objective.sites}
    rates = [rate for rate in objective.bound.model.rates if isinstance(rate, Network)]
    return {rate.name: sites[each.name] for rate in rates for each in rate.parameters if each.name in sites}


def too_large(objective: Objective, sites: Sequence[Site], reason: str) -> ValueError:
    """A refusal that gives the model's size, and blames the largest of `sites`."""
    largest = max(sites, key=lambda site: site.shape.numel())
    quantity, definitions = objective.bound.at_site(largest.name), objective.bound.model.definitions
    name, term = quantity.name, ""
    if quantity.owner in definitions:
        rate = next(rate for rate in reversed(objective.bound.model.rates) if rate.name == quantity.owner)
        term = f", from {rate.name} " + (rate.text if isinstance(rate, Formula) else f"as {rate.definition()}")
    return ValueError(
        f"This model is too large to fit: it has {objective.start.size:,} parameters, of which "
        f"{largest.shape.numel():,} are {name!r}{term}. " + reason
    )


def check_size(objective: Objective, method: str, settings: Mapping[str, Any]) -> None:
    """Refuse a fit that would run out of memory or time, before any work is done on it."""
    sites = [site for site in objective.sites if site.role != "point"]
    if method in ("mle", "map"):
        sites = [site for site in sites if site not in networks(objective).values()]
        fixed = [site for site in sites if site.role == "fixed"]
        if sum(site.shape.numel() for site in fixed) > MOST_POINT_ESTIMATES:
            raise too_large(
                objective,
                fixed,
                f"A fit by {method!r} can take {MOST_POINT_ESTIMATES:,}, besides random effects and network weights. "
                "Use a number as it is, group levels with bins(), smooth them with s(), or make them a random effect.",
            )
    size, draws = sum(site.shape.numel() for site in sites), settings["draws"] * settings.get("chains", 1)
    if settings.get("guide") in ("full_rank", "flow") and size > MOST_DENSE_GUIDE:
        reason = f"The guide {settings['guide']!r} can take {MOST_DENSE_GUIDE:,}. "
        raise too_large(objective, sites, reason + advice("Leave out <guide=>, or use 'low_rank'."))
    if size * draws > MOST_NUMBERS:
        reason = f"A fit can hold {MOST_NUMBERS // size:,} draws of them in all, not {draws:,}."
        raise too_large(objective, sites, reason + advice(" Simplify that term, or ask for fewer <draws=>."))
