"""Laplace's approximation for thousands of random effects, with nothing dense in their number.

Given a few that touch many others, such as years, the effects fall into small groups that do not interact, such as
nests. One move can then probe an axis of every group at once, so the work is set by the largest group alone.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse, special
from scipy.sparse.csgraph import connected_components

from pyro_sealion.inference.density.potentials import Array, Potential
from pyro_sealion.inference.optimisation.laplace import LaplaceError, Marginal
from pyro_sealion.inference.optimisation.normal_draws import tempered_sds

MOST_LINKED = 300  # the shared effects and those of the largest group, together
PROBE = 0.003  # in standard deviations of the random effects
CHECKED_PAIRS = 32
_AT_ONCE = 64


def _links(joint: Potential, x: Array, random: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    """Which effects' gradients each effect moves, and how many. The row of one that moves very many is left empty."""
    rows, counts = [], []
    for some in np.split(random, range(_AT_ONCE - 1, random.size, _AT_ONCE - 1)):
        points = np.tile(x, (some.size + 1, 1))
        points[np.arange(some.size) + 1, some] += 0.5
        gradients = joint.batch(points)[1][:, random]
        moved = ~np.isclose(gradients[1:], gradients[0], rtol=1e-11, atol=1e-11)
        counts.append(moved.sum(axis=1))
        rows.append(sparse.csr_array(moved & (counts[-1] <= MOST_LINKED)[:, None]))
    return sparse.vstack(rows, format="csr"), np.concatenate(counts)


@dataclass(frozen=True, eq=False)
class Grouping:
    """The coordinates of the `shared` effects, and of the rest with the `group` of each.

    Whole groups are packed into the equal rows of `bins`, which hold -1 where they are not full.
    """

    shared: np.ndarray
    grouped: np.ndarray
    group: np.ndarray
    bins: np.ndarray

    @classmethod
    def of(cls, joint: Potential, start: Array, random: np.ndarray) -> Self | None:
        """The grouping that needs the fewest probes, or None if the effects are too closely linked for any."""
        links, counts = _links(joint, start + 0.1 * np.random.default_rng(0).standard_normal(start.size), random)
        options = []
        for most in {*(2 ** np.arange(MOST_LINKED.bit_length())), MOST_LINKED}:
            if (kept := counts <= most).any():
                group = connected_components(links[kept][:, kept], directed=False)[1]
                options.append(((~kept).sum() + np.bincount(group).max(), most, kept, group))
        if not options or min(options)[0] > MOST_LINKED:
            return None
        _, _, kept, group = min(options)
        sizes = np.bincount(group)
        bins: list[list[int]] = [[]]
        for members in np.split(random[kept][np.argsort(group, kind="stable")], np.cumsum(sizes)[:-1]):
            if len(bins[-1]) + len(members) > sizes.max():
                bins.append([])
            bins[-1].extend(members)
        padded = np.array([each + [-1] * (sizes.max() - len(each)) for each in bins])
        return cls(random[~kept], random[kept], group, padded)


def _units(size: int, coordinates: np.ndarray) -> Array:
    return 1.0 * (np.arange(size)[:, None] == coordinates)


def _inverse_root(matrices: Array) -> tuple[Array, float]:
    """Of some symmetric matrices; and half the sum of their log determinants."""
    curvature, directions = np.linalg.eigh((matrices + matrices.swapaxes(-1, -2)) / 2)
    curvature = np.maximum(np.abs(curvature), 1e-6)
    return directions / np.sqrt(curvature)[..., None, :] @ directions.swapaxes(-1, -2), np.log(curvature).sum() / 2


class GroupedMarginal(Marginal):
    """A `Marginal` in which a column of `spread` holds one axis of every bin, or else one of the shared effects.

    That gives the exact variance of whatever depends on one group and the shared effects, as each animal's rates do.
    """

    def __init__(self, joint: Potential, start: Array, grouping: Grouping) -> None:
        self.joint, self.grouping, self.x, self._last = joint, grouping, start.copy(), None
        self.random = np.sort(np.concatenate([grouping.shared, grouping.grouped]))
        self.others = np.setdiff1d(np.arange(start.size), self.random)
        self.lift = _units(start.size, self.others)
        bins, width = grouping.bins.shape
        self._probes = np.hstack(
            [self._scattered(np.tile(np.eye(width), (bins, 1, 1))), _units(start.size, grouping.shared)]
        )
        self.spread = self._probes

    def _gathered(self, columns: Array) -> Array:
        """[coordinate, column] -> [bin, place, column]."""
        return columns[self.grouping.bins] * (self.grouping.bins >= 0)[..., None]

    def _scattered(self, binned: Array) -> Array:
        columns, filled = np.zeros((self.x.size, binned.shape[2])), self.grouping.bins >= 0
        columns[self.grouping.bins[filled]] = binned[filled]
        return columns

    def _parts(self, spread: Array) -> tuple[Array, Array]:
        """A root of each bin's covariance given the shared effects [bin, place, place], and the latter's own axes."""
        width = self.grouping.bins.shape[1]
        return self._gathered(spread[:, :width]), spread[:, width:]

    def _solved(self, spread: Array, columns: Array) -> Array:
        """The effects' covariance times `columns` [coordinate, column]."""
        roots, shared = self._parts(spread)
        return self._scattered(roots @ (roots.swapaxes(1, 2) @ self._gathered(columns))) + shared @ (shared.T @ columns)

    def _factorised(self, x: Array) -> tuple[Array, float]:
        """The `spread` at `x`, and half the log determinant of the effects' Hessian."""
        width, slopes = self.grouping.bins.shape[1], self.joint.slopes(x, self._probes)
        padding = np.eye(width) * (self.grouping.bins < 0)[..., None]
        roots, of_bins = _inverse_root(self._gathered(slopes[:, :width]) + padding)
        within = self._scattered(roots)
        shared = self._probes[:, width:] - self._solved(within, slopes[:, width:])
        root, of_shared = _inverse_root(shared.T @ slopes[:, width:])
        return np.hstack([within, shared @ root]), of_bins + of_shared

    def _evaluate(self, others: Array) -> tuple[float, Array]:
        x = self._guess(others)
        value, gradient = self.joint(x)
        for _ in range(60):  # Newton's method
            if not np.isfinite(value + gradient.sum()):
                return np.inf, others
            spread, half_log_determinant = self._factorised(x)
            move = -self._solved(spread, gradient[:, None])[:, 0]
            if np.abs(move).max() < 1e-8:
                break
            for _ in range(30):
                new_value, gradient = self.joint(x + move)
                if new_value <= value + 1e-12 * abs(value):
                    break
                move *= 0.3
            x, value = x + move, new_value
        units = _units(x.size, self.others)
        self.x, self.spread, self.lift = x, spread, units - self._solved(spread, self.joint.slopes(x, units))
        # Along white axes, second differences of the gradient sum to the gradient of the log determinant.
        probed = self.joint.batch(np.vstack([x + PROBE * spread.T, x - PROBE * spread.T]))[1]
        tilt = (probed - gradient).sum(axis=0) / (2 * PROBE**2)
        return value + half_log_determinant - self.random.size / 2 * np.log(2 * np.pi), self.lift.T @ (gradient + tilt)

    def hessian(self, x: Array, axes: Array) -> Array:
        return Potential.hessian(self, x, axes)

    def _within(self, noise: Array) -> Array:
        """[bin, place, draw] standard noise -> [draw, coordinate] moves of the groups, given the shared effects."""
        return self._scattered(self._parts(self.spread)[0] @ noise).T

    def _corrections(self, others: Array, noise: Array) -> float:
        """What importance sampling adds to the log-likelihood, for each group by itself.

        Only the sum of the groups' densities can be had, so each one's own gradient is integrated along its move.
        """
        self(others)
        moves, grouping = self._within(noise), self.grouping
        nodes, weights = special.roots_sh_legendre(4)
        slope = sum(
            weight * self.joint.batch(self.x + node * moves)[1] for node, weight in zip(nodes, weights, strict=True)
        )
        each = (self._scattered(noise**2 / 2).T - slope * moves)[:, grouping.grouped]
        ratios = np.nan_to_num([np.bincount(grouping.group, row) for row in each], nan=-np.inf)
        return float((special.logsumexp(ratios, axis=0) - np.log(len(ratios))).sum())

    def error(self, others: Array, root: Array) -> LaplaceError:
        """By importance sampling of the groups. The shared effects rest on far more data, and are taken as normal."""
        rng, shape = np.random.default_rng(0), (*self.grouping.bins.shape, CHECKED_PAIRS)
        strata = rng.permuted(np.broadcast_to(np.arange(CHECKED_PAIRS), shape), axis=2)
        noise = special.ndtri((strata + rng.random(shape)) / (2 * CHECKED_PAIRS)) * rng.choice([-1, 1], shape)
        noise = np.concatenate([noise, -noise], axis=2)
        moved = np.array([self._corrections(others + 0.01 * axis, noise) for axis in root.T])
        here = self._corrections(others, noise)
        shift = root @ (moved - here) / 0.01 / np.maximum(np.linalg.norm(root, axis=1), 1e-12)
        return LaplaceError(2 * abs(here), float(np.abs(shift).max(initial=0.0)))

    def draws(self, root: Array, owner: np.ndarray, count: int, rng: np.random.Generator) -> Array:
        """[draw, coordinate] about `x`. `root` [coordinate, axis] is of the others; `owner` is from `centring.scaling`.

        An effect is its SD times its noise, and it is the effect that is made normal.
        """
        root = np.hstack([root, self._parts(self.spread)[1]])
        moves = rng.standard_normal((count, root.shape[1])) @ root.T
        moves += self._within(rng.standard_normal((*self.grouping.bins.shape, count)))
        linear, sds = np.where(owner < 0, 0.0, moves[:, owner]).clip(-30, 30), np.unique(owner[owner >= 0])
        moves[:, sds] = tempered_sds(moves[:, sds], np.linalg.norm(root[sds], axis=1))
        growth = np.where(owner < 0, 0.0, moves[:, owner]).clip(-30, 30)
        return (self.x * (1 + linear) + moves) * np.exp(-growth)
