"""A search for other minima from dispersed starts, all of which descend together in one batch."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyro_sealion.engine.rates.estimated import Curve
from pyro_sealion.inference.density.objective import Objective
from pyro_sealion.inference.density.potentials import Array, Compiled, Potential
from pyro_sealion.inference.optimisation.minimise import Optimum

DISPERSION = 2.0  # of the starts, in logits; a uniform probability has 1.8
MOST_ROUNDS = 8
STEPS = 250
MEMORY = 8
LONGEST_MOVE = 2.0
SMALL = 400_000  # parameters times the terms of a gradient
BUDGET = 2_000_000  # starts times the terms of a gradient


@dataclass(frozen=True)
class Effort:
    """The starts in a round of the search, the most rounds, and how many in a row may bring no gain before it ends."""

    starts: int
    rounds: int
    patience: int = 1
    candidates: int = 3  # the most minima that are then found exactly
    # Towards the model's own start, so that ridges and boundaries have one finite minimum. A weaker one is slower, and
    # reaches optima that have many rates on a boundary.
    pull: float = 0.03

    @classmethod
    def of(cls, objective: Objective, potential: Potential, starts: int | None) -> "Effort":
        """What the user asked for, or else what the model's kind and the cost of a gradient call for."""
        if starts is not None:
            return cls(starts - 1, 1, candidates=3 + starts // 10, pull=0.003)
        model, histories = objective.bound.model, objective.bound.histories
        size = potential.tape.size if isinstance(potential, Compiled) else BUDGET
        if potential.on_gpu:  # where starts are cheap, so it searches about as hard as a tape of this model would
            size = 3 * histories.steps * len(model.state_space) if histories else 10_000
        if len(model.state_space.live) == 1 and not any(isinstance(rate, Curve) for rate in model.rates):
            return cls(8 * (size < 30_000), 2)  # a second mode is rare, so it is sought only where that is nearly free
        if size * objective.start.size < SMALL:
            return cls(32, MOST_ROUNDS, patience=3, candidates=6, pull=0.003)
        starts = 16 if size < 15_000 else 8 if size < BUDGET else 4
        return cls(starts, int(np.clip(BUDGET // (starts * size), 2, MOST_ROUNDS)))


def dispersed(objective: Objective, count: int, rng: np.random.Generator) -> Array:
    """[start, coordinate] moves from the model's start, in units of `DISPERSION`. Random effects stay at 0.

    In most starts the elements of a parameter that share parts of their labels move together, as each year's "a->b"
    does. Those are the starts of the simpler models that are nested in this one, and lead to their minima.
    """
    labels = {quantity.site: quantity.labels for quantity in objective.bound.quantities.values()}
    moves = rng.standard_normal((count, objective.start.size))
    for site in objective.sites:
        own = labels.get(site.name) or ()
        if site.role == "random":
            moves[:, site.span] = 0.0
        elif len(own) == site.shape.numel() > 2:
            parts = [re.split(r"\s*[,:]\s*", str(label)) for label in own]
            width = max(map(len, parts))
            table = np.array([[*each, *[""] * (width - len(each))] for each in parts])
            for move in moves:
                group = np.unique(table[:, rng.random(width) < 0.6], axis=0, return_inverse=True)[1].ravel()
                move[site.span] = move[site.span][group]
    return moves


class _Memory:
    """Each row's latest moves and changes of gradient, scaled to a product of 1, which give L-BFGS's direction.

    Its two loops are triangular systems (Byrd, Nocedal & Schnabel 1994), whose inverse is kept. A new pair takes the
    place of the oldest, so that nothing is shifted.
    """

    def __init__(self, rows: int, inverse: Array) -> None:
        self.moves, self.changes = np.zeros((2, rows, MEMORY, len(inverse)))
        self.solver, self.count = np.zeros((rows, MEMORY, MEMORY)), np.zeros(rows, int)
        self.inverse, self.size = inverse, np.ones(rows)

    def direction(self, rows: np.ndarray, gradient: Array) -> Array:
        moves, changes, solver = self.moves[rows], self.changes[rows], self.solver[rows]
        shares = (moves @ gradient[..., None]).swapaxes(1, 2) @ solver
        move = self.size[rows, None] * (gradient - (shares @ changes)[:, 0]) @ self.inverse
        shares = solver @ (shares.swapaxes(1, 2) - changes @ move[..., None])
        return -move - (shares.swapaxes(1, 2) @ moves)[:, 0]

    def learn(self, rows: np.ndarray, move: Array, change: Array) -> None:
        place = self.count[rows] % MEMORY
        self.solver[rows, place] = self.solver[rows, :, place] = 0.0
        self.solver[rows, place] = -((self.moves[rows] @ change[..., None]).swapaxes(1, 2) @ self.solver[rows])[:, 0]
        self.moves[rows, place], self.changes[rows, place], self.solver[rows, place, place] = move, change, 1.0
        self.count[rows] += 1
        self.size[rows] = 1 / (change @ self.inverse * change).sum(1)


def descend_together(
    function: Callable[[Array], tuple[Array, Array]],
    y: Array,
    inverse: Array,
    arrived: Callable[[Array], np.ndarray] = lambda y: np.zeros(len(y), bool),
    steps: int = STEPS,
) -> tuple[Array, Array]:
    """L-BFGS from each row of `y`, preconditioned by an inverse Hessian. A row stops early once it has `arrived`."""
    y, (value, gradient) = y.copy(), function(y)
    memory, length = _Memory(len(y), inverse), np.ones(len(y))
    live = np.flatnonzero(np.isfinite(value))
    for _ in range(steps):
        if not live.size:
            break
        slope = gradient[live]
        move = memory.direction(live, slope)
        promise = -(move * slope).sum(1)
        share = length[live] * LONGEST_MOVE / np.maximum(np.abs(move).max(1), LONGEST_MOVE)
        move *= share[:, None]
        new_value, new_gradient = function(y[live] + move)
        better, change = new_value <= value[live] - 1e-4 * share * promise, new_gradient - slope
        bend = (move * change).sum(1)
        learnt = better & (bend > 1e-12)
        root = np.sqrt(bend[learnt, None])
        memory.learn(live[learnt], move[learnt] / root, change[learnt] / root)
        memory.size[live[better & ~learnt]] *= 3  # on concave ground
        rows = live[better]
        y[rows], value[rows], gradient[rows] = y[rows] + move[better], new_value[better], new_gradient[better]
        length[live] = np.where(better, 1.0, 0.25 * length[live])
        live = live[(promise > 1e-4) & (length[live] > 1e-6) & ~arrived(y[live])]
    return y, value


def barrier(function: Callable[[Array], tuple[Array, Array]], first: Array, second: Array) -> float:
    """How far a function rises, on the straight line between two points, above the higher of them."""
    values = np.nan_to_num(function(np.linspace(first, second, 16))[0], nan=np.inf)
    return float(values.max() - max(values[0], values[-1]))


def lowest_pass(potential: Potential, first: Optimum, second: Optimum) -> float:
    """The `barrier` on a path between two minima that follows the valley, however it curves."""
    root, other = first.whitening(), second.whitening()
    across = root.T @ np.linalg.solve(root @ root.T + other @ other.T, second.x - first.x)
    across /= max(np.linalg.norm(across), 1e-300)

    def sideways(z: Array) -> tuple[Array, Array]:
        values, gradients = potential.batch(first.x + z @ root.T)
        gradients = np.nan_to_num(gradients) @ root
        return np.nan_to_num(values, nan=np.inf), gradients - np.outer(gradients @ across, across)

    z = np.linspace(0 * across, np.linalg.solve(root, second.x - first.x), 10)
    z[1:-1] = descend_together(sideways, z[1:-1], np.eye(len(root)), steps=40)[0]
    path = np.linspace(z[:-1], z[1:], 4).reshape(-1, len(root))
    return float(sideways(path)[0].max() - max(first.value, second.value))


def other_minima(
    objective: Objective, potential: Potential, start: Array, axes: Array, known: Array, effort: Effort, margin: float
) -> list[Array]:
    """Points in basins other than that of the minimum `known`, the lowest first, among the x = start + axes @ y.

    Those over `margin` above the lowest are left out. Further rounds follow only if the first shows several minima.
    """
    if not effort.starts or not axes.size:
        return []
    to_axes, rng = np.linalg.pinv(axes), np.random.default_rng(1)
    reach = DISPERSION * np.minimum(np.linalg.norm(axes, axis=1), 1.0)

    def pulled(y: Array) -> tuple[Array, Array]:
        values, gradients = potential.batch(start + y @ axes.T)
        sound = np.isfinite(values) & np.isfinite(gradients).all(1)
        gradients = np.where(sound[:, None], gradients, 0.0) @ axes + effort.pull * y
        return np.where(sound, values, np.inf) + effort.pull * (y**2).sum(1) / 2, gradients

    curvature, directions = np.linalg.eigh(potential.hessian(known, axes))
    root = directions * np.sqrt(np.abs(curvature) + effort.pull)
    inverse = (directions / (np.abs(curvature) + 1.0)) @ directions.T
    near = (known - start) @ to_axes.T
    (home,), (height,) = descend_together(pulled, near[None].clip(-8, 8), inverse)
    minima, idle = [(height, home)], 0

    def arrived(y: Array) -> np.ndarray:
        return (((y - home) @ root) ** 2).sum(1) < 0.3

    for number in range(effort.rounds):
        y = (reach * dispersed(objective, effort.starts, rng)) @ to_axes.T
        lowest, best = min(minima, key=lambda each: each[0])
        if number:  # half of the starts keep most of the best point, to mend a part that is in the wrong mode
            kept = rng.random((len(y[::2]), len(start))) < 0.7
            y[::2] = np.where(kept, axes @ best, y[::2] @ axes.T) @ to_axes.T
        y, values = descend_together(pulled, y, inverse, arrived)
        idle += 1
        for row in np.argsort(values):
            if not np.isfinite(values[row]) or arrived(y[row, None])[0]:
                continue
            if (
                len(minima) > effort.candidates
                and values[row] > sorted(value for value, _ in minima)[effort.candidates]
            ):
                break
            if all(values[row] < value - 0.01 or barrier(pulled, y[row], other) > 0.01 for value, other in minima):
                minima.append((values[row], y[row]))
                idle *= values[row] > lowest - 0.01
        if len(minima) == 1 or idle == effort.patience:
            break
    lowest = min(value for value, _ in minima)
    ranked = sorted(minima[1:], key=lambda each: each[0])[: effort.candidates]
    return [start + axes @ y for value, y in ranked if value < lowest + margin]
