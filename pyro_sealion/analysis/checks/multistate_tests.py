"""The goodness-of-fit tests of the multistate model whose rates vary by occasion and state.

They are those of Pradel, Wintrebert & Gimenez (2003), with sparse tables pooled by the rules of U-CARE.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import stats

from pyro_sealion.analysis.checks import mixtures
from pyro_sealion.analysis.checks.references import Statistic, fisher_moments

TESTS = ("3G.SR", "3G.SM", "WBWA", "M.ITEC", "M.LTEC")
SPARSE = 2  # the least expected count for Pearson's test


def expected(counts: np.ndarray) -> np.ndarray:
    """The counts that independence of rows and columns would give."""
    return np.outer(counts.sum(1), counts.sum(0)) / max(counts.sum(), 1)


def independence(counts: np.ndarray) -> Statistic | None:
    """The test of a table that has been pooled; None if it can show nothing."""
    counts = counts[counts.sum(1) > 0][:, counts.sum(0) > 0]
    if min(counts.shape) < 2:
        return None
    means = expected(counts)
    chi2, method = float(((counts - means) ** 2 / means).sum()), "Pearson"
    df, total = (counts.shape[0] - 1) * (counts.shape[1] - 1), int(counts.sum())
    mean, variance = df * total / (total - 1), 2.0 * df
    if means.min() < SPARSE:  # pooling has then left two rows and two columns
        chi2, method = float(stats.chi2.isf(stats.fisher_exact(counts).pvalue, 1)), "Fisher"
        mean, variance = fisher_moments(total, int(counts[0].sum()), int(counts[:, 0].sum()))
    direction = np.sign(counts[0, 0] - means[0, 0]) * np.sqrt(chi2)
    return Statistic(chi2, df, direction, method, mean, variance, float(stats.chi2.logsf(chi2, df)))


def components(
    states: np.ndarray, released: np.ndarray, looked: np.ndarray, rng: np.random.Generator, tick: Callable[[], object]
) -> Iterator[tuple[str, int, int | None, Statistic | None]]:
    """Each test, occasion, state and statistic, from [animal, occasion] states that count from 0, or -1 if unseen.

    `tick` is called for each occasion but the first and the last.
    """
    size, every = states.max(initial=0) + 1, np.arange(len(states))
    shown = np.isin(np.arange(size), states)
    for now in range(1, states.shape[1] - 1):
        earlier, later = states[:, now - 1 :: -1], states[:, now + 1 :][:, looked[now + 1 :]]
        if not later.size or not looked[now]:
            tick()
            continue
        wait, span = (later >= 0).argmax(1), later.shape[1]
        previous, following = earlier[every, (earlier >= 0).argmax(1)], later[every, wait]
        old, again, sighting = previous >= 0, following >= 0, wait * size + following
        for state in range(size):
            here = (states[:, now] == state) & released[:, now]
            tables = [
                ("3G.SR", _crossed(here, ~old, ~again, 2, 2)),
                ("3G.SM", _crossed(here & again, old, sighting, 2, span * size)),
                ("3G.SM", _crossed(here & old, previous, ~again, size, 2)),
                *(
                    ("3G.SM", _crossed(here & old & (following == to), previous, wait, size, span))
                    for to in range(size)
                ),
                ("WBWA", _crossed(here & old & again, previous, following, size, size)),
            ]
            for test, counts in tables:
                if min(counts.any(0).sum(), counts.any(1).sum()) > 1:
                    yield test, now, state, independence(_pooled(counts))
        row = np.where(states[:, now] >= 0, size + states[:, now], previous)
        counts = _crossed(again & (row >= 0), row, sighting, 2 * size, span * size)[np.tile(shown, 2)]
        if span > 1 and shown.any():
            soon, late = counts[:, :size], counts[:, size:]
            yield "M.ITEC", now, None, _immediate(soon, late.reshape(len(late), -1, size).sum(1), rng)
            yield "M.LTEC", now, None, _mixture(late, rng)
        tick()


def _crossed(chosen: np.ndarray, row: np.ndarray, column: np.ndarray, rows: int, columns: int) -> np.ndarray:
    return np.bincount(row[chosen] * columns + column[chosen], minlength=rows * columns).reshape(rows, columns)


def _pooled(counts: np.ndarray, bases: int = 0) -> np.ndarray:
    """The sparsest cell's row or column joins the smallest other one, until none is sparse. The last `bases` stay."""
    fewest = max(bases + 1, 2)
    while True:
        (rows, columns), means = counts.shape, expected(counts)
        free = rows - bases
        means = means if columns > fewest else means[:free]
        column, row = divmod(int(means.T.argmin()), len(means))
        if means[row, column] >= SPARSE or max(rows, columns) <= fewest or min(rows, columns) < 2:
            return counts
        if columns > fewest and (rows <= fewest or row >= free or counts[row].mean() > counts[:, column].mean()):
            counts = _joined(counts.T, column, columns).T
        else:
            counts = _joined(counts, row, free)


def _joined(counts: np.ndarray, row: int, among: int) -> np.ndarray:
    other = np.where(np.arange(among) == row, np.inf, counts[:among].sum(1)).argmin()
    return np.delete(counts + np.outer(np.arange(len(counts)) == row, counts[other]), other, 0)


def _immediate(soon: np.ndarray, late: np.ndarray, rng: np.random.Generator) -> Statistic | None:
    """M.ITEC, from the [row, state] counts of animals seen at the next occasion, and of those seen later."""
    counts = np.hstack([soon, late])
    statistic = _mixture(counts, rng)
    if statistic is None or not (soon.any() and late.any()):
        return statistic
    excess, variance = mixtures.excess(counts[counts.any(1)], len(counts) // 2, soon.shape[1], rng)
    if variance < 1e-6:
        return statistic
    return statistic._replace(direction=excess / np.sqrt(variance), excess=excess, excess_variance=variance)


def _mixture(counts: np.ndarray, rng: np.random.Generator) -> Statistic | None:
    """Whether the first half of the rows, of animals missed, are mixtures of the rest, of those seen in each state."""
    missed, bases = np.split(counts, 2)
    if not missed.any() or not bases.any(1).all():  # the missed may be in a state that has no row to compare with
        return None
    counts = _pooled(np.vstack([missed[missed.any(1)], bases]), len(bases))
    counts = counts[:, counts.sum(0) > 0]
    return mixtures.pearson(counts, len(bases), rng) if counts.shape[1] > len(bases) else None
