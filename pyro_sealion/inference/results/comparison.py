"""How far two fits agree."""

import numpy as np
import pandas as pd
from scipy import ndimage

from pyro_sealion.inference.delta_method import Array
from pyro_sealion.inference.results.fit import Fit
from pyro_sealion.inference.results.labels import elements, flattened


def overlap(first: Array, second: Array) -> float:
    """The area under both of two samples' densities: 1 for the same distribution, 0 for two that never meet."""
    # The area is the same on any scale, and on that of pooled ranks no tail or bound upsets the smoothing.
    edges = np.unique(np.quantile(np.concatenate([first, second]), np.linspace(0, 1, 201)))
    shares = [np.bincount(edges.searchsorted(s), minlength=edges.size) / s.size for s in (first, second)]
    width = edges.size * min(first.size, second.size) ** (-1 / 3) / 4
    return float(np.minimum(*(ndimage.gaussian_filter1d(share, width) for share in shares)).sum())


def compare(first: Fit, second: Fit) -> pd.DataFrame:
    """For each parameter that two fits share, how the first differs from the second.

    `mean_shift` is in standard deviations of the second, `sd_ratio` is the first's over the second's, and `overlap`
    is the area under both densities. Parameters that are fixed in both are left out.
    """
    ours, theirs = first.summary(), second.summary()
    shared = [name for name in ours.index if name in theirs.index and not ours.sd[name] == theirs.sd[name] == 0]
    if not shared:
        raise ValueError("These fits have no estimated parameter in common.")
    ours, theirs = ours.loc[shared], theirs.loc[shared]
    draws = [
        flattened(posterior, 2)[..., elements(posterior).index.get_indexer(ours.index)].reshape(-1, len(shared)).T
        for posterior in (first.posterior, second.posterior)
    ]
    areas = [overlap(*pair) for pair in zip(*draws, strict=True)]
    return pd.DataFrame(
        {
            "mean_shift": (ours.estimate - theirs.estimate) / theirs.sd,
            "sd_ratio": ours.sd / theirs.sd,
            "overlap": np.where(ours.sd.isna() | theirs.sd.isna(), np.nan, areas),
        }
    )
