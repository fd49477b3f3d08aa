"""How far two fits agree."""

import numpy as np
import pandas as pd
from scipy import special, stats

from pyro_sealion.inference.delta_method import Array
from pyro_sealion.inference.results.draws import element_draws, require_fit
from pyro_sealion.inference.results.fit import Fit


def overlap(first: Array, second: Array) -> float:
    """The area under both of two samples' densities: 1 for the same distribution, 0 for two that never meet."""
    # Counted in bins that follow the narrower sample. Smoothing would spread that one, and so overstate the area.
    edges = np.quantile(min(first, second, key=stats.iqr), special.ndtr(np.linspace(-3, 3, 17)))
    # A value that lies on an edge, as a constant does, has a bin to itself.
    bins = [edges.searchsorted(s) + edges.searchsorted(s, "right") for s in map(np.ravel, (first, second))]
    return float(np.minimum(*(np.bincount(each, minlength=2 * edges.size + 1) / each.size for each in bins)).sum())


def compare(first: Fit, second: Fit) -> pd.DataFrame:
    """For each parameter that two fits share, how the first differs from the second.

    `mean_shift` is in standard deviations of the second, `sd_ratio` is the first's over the second's, and `overlap`
    is the area under both densities. Parameters that are fixed in both are left out.
    """
    require_fit(first, second)
    ours, theirs = first.summary(), second.summary()
    shared = [name for name in ours.index if name in theirs.index and not ours.sd[name] == theirs.sd[name] == 0]
    if not shared:
        raise ValueError("These fits have no estimated parameter in common.")
    ours, theirs = ours.loc[shared], theirs.loc[shared]
    areas = list(map(overlap, *(element_draws(fit, shared) for fit in (first, second))))
    return pd.DataFrame(
        {
            "mean_shift": (ours.estimate - theirs.estimate) / theirs.sd,
            "sd_ratio": ours.sd / theirs.sd,
            "overlap": np.where(ours.sd.isna() | theirs.sd.isna(), np.nan, areas),
        }
    )
