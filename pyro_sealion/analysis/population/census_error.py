"""What a census would record of projected numbers."""

from collections.abc import Mapping

import numpy as np
import torch

from pyro_sealion._support.seeding import seeded
from pyro_sealion.analysis.population.fitted_process import COUNTS, at_draws, stream
from pyro_sealion.engine.terms.census import CensusTerm
from pyro_sealion.inference import Fit
from pyro_sealion.inference.delta_method import Array
from pyro_sealion.inference.workers import EXCLUSIVE


def fitted_census(fit: Fit) -> CensusTerm | None:
    """The term of the fit's counts, if it has any."""
    return next((term for term in fit.bound.terms.values() if isinstance(term, CensusTerm)), None)


def recorded(
    fit: Fit,
    params: Mapping[str, Array],
    females: Array,
    seed: int,
    spread: Array | float = np.nan,
    share: Array | float = np.nan,
) -> Array:
    """Counts of [..., draw, year, series] `females`, with each draw's error. Leading axes share their random numbers.

    Where the given cv or sd is NaN, it is that of one of the series' fitted counts, and `share` is its latest.
    """
    census = fitted_census(fit)
    assert census is not None
    rows = [np.flatnonzero(census.series.numpy() == series) for series in range(females.shape[-1])]
    latest = [each[-1] for each in rows]
    share = np.where(np.isnan(share), census.share.numpy()[latest], share) * np.ones(females.shape[-2:])
    extra = torch.tensor(at_draws(fit, census.extra, params)[:, census.stage.numpy()[latest]])
    counts = np.empty(females.shape)
    for year in range(females.shape[-2]):
        rng, known = stream(seed, COUNTS, year), np.broadcast_to(spread, share.shape)[year]
        picked = census.spread.numpy()[np.column_stack([rng.choice(each, len(extra)) for each in rows])]
        given, own_seed = torch.tensor(np.where(np.isnan(known), picked, known)), int(rng.integers(2**62))
        for lead in np.ndindex(females.shape[:-3]):
            with EXCLUSIVE, seeded(own_seed):
                expected = torch.tensor(females[lead][:, year] / share[year])
                counts[lead][:, year] = census.about(expected, given, extra).sample().clamp(min=0).numpy()
    return counts
