"""Draws about a point estimate whose quantities have the intervals that the delta method gives them.

A straight line in the unconstrained vector is a curve in the rates: an effect is its SD times its noise, and both
vary. So each draw is bent until the reported quantities move in straight lines on their link scales. It stays a point
of the vector, and so keeps every rule of the model, such as shares that sum to 1.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special
from scipy.stats import qmc

from pyro_sealion.inference.delta_method import PERTURBATION, link, link_slopes, loads_on
from pyro_sealion.inference.density.objective import Objective
from pyro_sealion.inference.density.potentials import Array

Measure = Callable[[Array], Array]
ROUNDS = 8
CLOSE = 0.05  # in standard errors
_STEP = 1e-3
_NEAR_ZERO = 1e-3  # of its estimate: the least that a vague rate is drawn


def _measure(objective: Objective, x: Array) -> tuple[Measure, np.ndarray]:
    """What gives the quantities that draws should follow, which are all but the effects' noise; and their kinds."""
    quantities = objective.bound.quantities.values()
    sizes = [1 if q.labels is None else len(q.labels) for q in quantities]
    kept = np.repeat([q.role == "fixed" for q in quantities], sizes)
    kinds = np.repeat([q.kind for q in quantities], sizes)
    moves = np.eye(x.size)[objective.positions("random")]
    moved = objective.quantities(np.vstack([x, x + moves]))[:, kept]
    if (moved[1:] != moved[0]).any(1).all():
        return lambda points: objective.quantities(points)[:, kept], kinds[kept]
    kinds = objective.survey(x[None])[1]  # a user's own effects may show only in rates that are not reported
    kept = np.concatenate([kept, np.ones(len(kinds) - len(kept), bool)])
    return lambda points: objective.survey(points)[0][:, kept], kinds[kept]


def _linked(measure: Measure, kinds: np.ndarray, points: Array) -> Array:
    return np.nan_to_num(link(measure(points), kinds), nan=1e6, posinf=37.0, neginf=-745.0)


def scale_exponents(objective: Objective, x: Array) -> Array:
    """[effect, coordinate] the rate at which a coordinate multiplies each random effect: 1 for the log of its SD."""
    random = objective.positions("random")
    if not random.size:
        return np.zeros((0, x.size))
    (measure, kinds), unit = _measure(objective, x), _STEP * np.eye(x.size)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], random.size)
    points = np.vstack([x, x + unit])
    # Numbers of animals and the like depend on everything, and count only for effects that show nowhere else.
    here, there = np.split(_linked(measure, kinds, np.vstack([points, points + signs @ unit[random]])), 2)
    weights = np.where(kinds == "positive", 1e-3, 1.0)
    slopes, bends = (here[1:] - here[0]) * weights, ((there - here)[1:] - (there - here)[0]) * weights
    sizes = np.maximum(np.linalg.norm(slopes[random], axis=1), 1e-300)
    exponents = np.linalg.lstsq(slopes[random].T / sizes, bends.T, rcond=1e-8)[0] / (_STEP * sizes * signs)[:, None]
    exponents[:, random] = 0.0
    return np.where((np.abs(exponents) > 0.02) & (np.abs(exponents) < 2), exponents, 0.0)


def _tempered(moves: Array, estimate: Array, errors: Array) -> Array:
    """[draw, element] moves in the logits of probabilities, held to what their natural-scale errors allow.

    Near 0 or 1 a logit's standard error grows without limit though the rate is well known (Hauck & Donner 1977): an
    estimate of 0.99 with an error of 0.05 would reach 0.005. The limit leaves a binomial's 95% interval as it is.
    """
    reach = special.expit(estimate) * special.expit(-estimate) * (1 + 2 / errors**2)
    limit = special.logit(np.clip(special.expit(estimate) + reach * moves, 0, 1)) - estimate
    return np.where((np.abs(limit) < np.abs(moves)) & (errors > 1), limit, moves)


def tempered_sds(moves: Array, errors: Array) -> Array:
    """The same for the logarithm of an SD near 0, where an estimate of 0.1 with an error of 0.3 would reach 36."""
    limit = np.log1p((1 + 2 / errors.clip(min=1) ** 2) * moves.clip(min=0))
    return np.where((limit < moves) & (errors > 1), limit, moves)


def _about(objective: Objective, count: int) -> np.ndarray:
    """[(quantity, owner, meaning), count] for each of `_measure`'s elements; blank for a rate that is not reported."""
    fixed = (q for q in objective.bound.quantities.values() if q.role == "fixed")
    rows = [(q.name, q.owner or "", q.meaning) for q in fixed for _ in q.elements]
    return np.array(rows + [("", "", "")] * (count - len(rows))).T


def _population_rates(objective: Objective) -> dict[str, str | None]:
    """A population's own rates, such as immigration, each with its site unless it follows from coefficients."""
    population = objective.bound.model.population
    own = {part.name for rate in (population.rates if population else ()) for part in rate.walk()}
    positive = (q for q in objective.bound.quantities.values() if q.name in own and q.kind == "positive")
    return {q.name: q.site for q in positive}


def _intercept(slopes: Array, random: np.ndarray) -> Array | None:
    """The move that adds 1 to every element, from their [element, coordinate] slopes; None if only effects can."""
    slopes[:, random] = 0.0
    move = np.linalg.lstsq(slopes, np.ones(len(slopes)), rcond=1e-3)[0].astype(np.float64)
    return move if np.allclose(slopes @ move, 1, atol=0.01) else None


def normal_draws(objective: Objective, x: Array, axes: Array, spread: Array, count: int, seed: int) -> Array:
    """[draw, coordinate] about `x`, with the standard error `spread` along each column of `axes`."""
    root, random = (axes * spread)[:, spread > 0], objective.positions("random")
    if not root.size:
        return np.tile(x, (count, 1))
    (measure, kinds), exponents = _measure(objective, x), scale_exponents(objective, x)
    perturbed = measure(np.vstack([x, x + PERTURBATION * axes.T]))
    slopes = link_slopes(perturbed, kinds)
    errors = np.linalg.norm(slopes * spread, axis=1)
    # Numbers are near linear in such a rate and not in its logarithm, so a vague one is normal on its own scale.
    own, (names, owners, meanings) = _population_rates(objective), _about(objective, len(kinds))
    vague = np.repeat([s.name in own.values() for s in objective.sites], [s.shape.numel() for s in objective.sites])
    vague &= np.linalg.norm(root, axis=1) > 1
    by_coordinate = slopes @ np.linalg.pinv(axes) if own else np.zeros((len(kinds), x.size))
    theirs = np.abs(by_coordinate[:, vague]).max(1, initial=0.0) > 0.99
    # If it follows from coefficients, its mean is: that has a row like those of `root`, and the intercept meets it.
    means = []
    for name, at in ((name, names == name) for name, site in own.items() if site is None):
        if errors[at].max() > 1 and (shift := _intercept(by_coordinate[at], random)) is not None:
            means.append((at, np.average((slopes * spread)[at][:, spread > 0], 0, perturbed[0, at]), shift))
            theirs = (
                theirs | at | ((owners == name) & (meanings == "coefficient") & (np.abs(by_coordinate @ shift) > 0.5))
            )
    followed = np.flatnonzero((errors > 1e-6) & ~loads_on(slopes, spread == 0) & ~(theirs & (errors > 1)))
    slopes, errors, kinds = (slopes * spread)[followed][:, spread > 0], errors[followed], kinds[followed]
    linked = partial(_linked, lambda points: measure(points)[:, followed], kinds)

    def place(z: Array) -> Array:
        moves = z @ root.T
        moves[:, vague] = np.log1p(moves[:, vague].clip(min=_NEAR_ZERO - 1))
        points, growth = x + moves, (moves @ exponents.T).clip(-30, 30)
        points[:, random] = (points[:, random] + x[random] * growth) * np.exp(-growth)
        for at, row, shift in means:
            wanted = perturbed[0, at].mean() * (1 + z @ row).clip(min=_NEAR_ZERO)
            points += np.outer(np.log(wanted / measure(points)[:, at].mean(1).clip(1e-300, 1e300)), shift)
        return points

    z = special.ndtri(qmc.LatinHypercube(root.shape[1], seed=np.random.default_rng(seed)).random(count))
    # A draw that would take it below 0 stops there, with all that trades off against it.
    for row in (*root[vague], *(row for _, row, _ in means)):
        z -= np.outer((z @ row + 1).clip(max=0), row) / (row @ row)
    estimate, moves, rates = link(perturbed[0, followed], kinds), z @ slopes.T, kinds == "probability"
    moves[:, rates] = _tempered(moves[:, rates], estimate[rates], errors[rates])
    sds = (meanings[followed] == "sd") & (kinds == "positive")
    moves[:, sds] = tempered_sds(moves[:, sds], errors[sds])
    weights = np.where(rates | sds, np.clip(errors, 1, 3) ** 2, 1.0) / errors  # where they conflict, these come first
    goals, jacobian = estimate + moves, slopes * weights[:, None]
    solver = np.linalg.solve(jacobian.T @ jacobian + 1e-4 * np.eye(root.shape[1]), jacobian.T)

    # Gauss-Newton with the estimate's Jacobian, for each draw until it is close or has stopped gaining.
    misses, length = (linked(place(z)) - goals) * weights, np.ones(count)
    for _ in range(ROUNDS):
        steps = misses @ solver.T
        rows = np.flatnonzero((np.abs(steps @ jacobian.T).max(1, initial=0.0) > CLOSE) & (length > 0.1))
        if not rows.size:
            break
        tried = z[rows] - length[rows, None] * steps[rows]
        new = (linked(place(tried)) - goals[rows]) * weights
        better = (new**2).sum(1) < (misses[rows] ** 2).sum(1)
        z[rows[better]], misses[rows[better]] = tried[better], new[better]
        length[rows[~better]] /= 2
    return place(z)
