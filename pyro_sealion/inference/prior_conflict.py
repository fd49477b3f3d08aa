"""Where the data contradict the prior: its bulk, its limits, or an order that it imposes."""

import math
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch.distributions import biject_to

from pyro_sealion.engine.core.parameters import Drawn
from pyro_sealion.engine.core.priors import FAMILIES
from pyro_sealion.inference.density.objective import Objective, Site
from pyro_sealion.inference.density.potentials import Array

FALSE_ALARMS = 0.005  # in fits of data that were drawn from the prior
BEYOND_A_LIMIT = 2.5  # standard errors
_STEP = 0.05
_REACH = 3.0  # posterior SDs from the mean. Draws that are pressed against a limit have it about 1 away
# Data that pull less than this are too weak to judge: they change the log likelihood by under about 3 over a logit
# between ordered rates, or by under 5 over a uniform prior's range.
_LEAST_PUSH = {"order": 0.1, "range": 0.7}
_SCIPY: dict[str, Any] = {
    "Beta": stats.beta,
    "Cauchy": stats.cauchy,
    "Dirichlet": lambda counts: stats.beta(counts, counts.sum() - counts),  # each share on its own
    "Exponential": lambda rate: stats.expon(scale=1 / rate),
    "Gamma": lambda shape, rate: stats.gamma(shape, scale=1 / rate),
    "HalfCauchy": lambda scale: stats.halfcauchy(scale=scale),
    "HalfNormal": lambda scale: stats.halfnorm(scale=scale),
    "Laplace": stats.laplace,
    "LogNormal": lambda loc, scale: stats.lognorm(scale, scale=np.exp(loc)),
    "Logistic": stats.logistic,
    "LogitNormal": stats.norm,
    "Normal": stats.norm,
    "StudentT": stats.t,
}


def _with_priors(objective: Objective) -> Iterator[tuple[Site, Drawn, list[str]]]:
    """The parameters that have a prior of their own, element by element, and the names of the elements."""
    quantities = {q.site: q for q in objective.bound.quantities.values() if isinstance(q, Drawn)}
    for site in objective.sites:
        quantity = quantities.get(site.name)
        plain = quantity is not None and type(quantity).distribution is Drawn.distribution
        if quantity is None or not plain or site.role != "fixed":
            continue
        if site.shape == quantity.shape or quantity.prior.family == "Dirichlet":
            yield site, quantity, quantity.elements


def _constrained(site: Site, quantity: Drawn, points: Array) -> Array:
    """[point, element] the values of a site."""
    free = torch.tensor(points[:, site.span], device=quantity.initial.device).reshape(-1, *site.shape)
    return biject_to(quantity.distribution().support)(free).reshape(len(points), -1).cpu().numpy()


def in_the_tails(objective: Objective, draws: Array) -> list[str]:
    """Parameters that the data have pulled further than the prior expects data to (Box 1980).

    In the prior's normal scores, the posterior mean varies between data sets with a variance of 1 less the posterior's.
    """
    scores: dict[str, float] = {}
    draws = draws[:: 1 + len(draws) // 1000]
    for site, quantity, names in _with_priors(objective):
        if quantity.meaning == "weight":  # a network's weights mean nothing one by one
            continue
        if (family := quantity.prior.family) in _SCIPY and len(draws) >= 50:
            prior = _SCIPY[family](*(getattr(quantity.prior, name).cpu().numpy() for name in FAMILIES[family]))
            values = _constrained(site, quantity, draws)
            normal = special.ndtri(prior.cdf(values).clip(1e-15, 1 - 1e-15))
            z = np.abs(normal.mean(0)) / np.sqrt(np.maximum(1 - normal.var(0), 0.15))
            # An SD near 0 is in a tail of its prior, but where the prior is densest.
            thin = prior.logpdf(np.median(values, axis=0)) < prior.logpdf(prior.median()) - 1
            scores |= dict(zip(names, z * thin, strict=True))
    return [name for name, z in scores.items() if z > -special.ndtri(FALSE_ALARMS / 2 / len(scores))]


def _end(quantity: Drawn, element: int, upper: bool) -> tuple[float, str] | None:
    """An end of a uniform prior, and what it insists on. None if the parameter could not pass it under any prior."""
    names = quantity.elements
    limit = float(getattr(quantity.prior, "high" if upper else "low").expand(len(names))[element])
    if limit in {"probability": (0, 1), "positive": (0, math.inf)}.get(quantity.kind, ()):
        return None
    return limit, f"{names[element]} {'<=' if upper else '>='} {limit:g}"


def ends_within_reach(objective: Objective, draws: Array) -> list[str]:
    """The ends of uniform priors that the draws come near. The data can be pressed against no others."""
    ends = []
    for site, quantity, _ in _with_priors(objective):
        if quantity.prior.family != "Uniform":
            continue
        for element, values in enumerate(_constrained(site, quantity, draws).T):
            for limit, text in filter(None, [_end(quantity, element, upper) for upper in (False, True)]):
                if abs(values.mean() - limit) < _REACH * values.std():
                    ends.append(text)
    return ends


def against_limits(objective: Objective, mode: Array, root: Array, ends: Collection[str] | None = None) -> list[str]:
    """Orders, and ends of a uniform prior, that the data would cross. `root` is the covariance's at the `mode`.

    Near a limit, the density of the gap to it is the tail of a normal whose mean lies beyond. The mode and curvature
    in the gap's unconstrained coordinate say how many standard errors beyond. To judge an SD of random effects, the
    mode must have those integrated out. If `ends` are given, no other end of a uniform prior is judged.
    """
    conflicts = []
    for site, quantity, names in _with_priors(objective):
        if not quantity.increasing and quantity.prior.family != "Uniform":
            continue
        for element, position in enumerate(range(site.span.start, site.span.stop)):
            points = mode + np.outer(_STEP * np.arange(-2, 3), np.arange(mode.size) == position)
            values = _constrained(site, quantity, points)
            if quantity.increasing and element:
                gaps, text = values[:, element] - values[:, element - 1], f"{names[element - 1]} <= {names[element]}"
            elif quantity.prior.family == "Uniform":
                end = _end(quantity, element, upper=bool(mode[position] > 0))
                if end is None or (ends is not None and end[1] not in ends):
                    continue
                limit, text = end
                gaps = np.abs(values[:, element] - limit)
            else:
                continue
            least_push = _LEAST_PUSH["order" if quantity.increasing and element else "range"]
            if _beyond(gaps, 1 / (root[position] ** 2).sum(), least_push) > BEYOND_A_LIMIT:
                conflicts.append(text)
    return conflicts


def _beyond(gaps: Array, curvature: float, least_push: float) -> float:
    """From a gap at five points `_STEP` apart about the mode, and the profiled curvature of the potential there."""
    slopes = np.maximum(np.abs(gaps[2:] - gaps[:-2]) / (2 * _STEP), 1e-300)
    before, log_slope, after = np.log(slopes)
    push = abs(after - before) / (2 * _STEP)  # the Jacobian's, off the limit; at the mode it equals the data's pull
    if push < least_push:
        return 0.0
    gap = gaps[2] / slopes[1]  # in units of the coordinate
    information = max((curvature - push**2 + (before + after - 2 * log_slope) / _STEP**2) * gap**2, 0.003)
    return float((push * gap - information) / math.sqrt(information))
