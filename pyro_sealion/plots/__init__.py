"""Plots of a study, a model or a fit. Each takes `ax=` and returns its axes; analyses have a `.plot()` of their own."""

from pyro_sealion.plots.animals import history, sightings
from pyro_sealion.plots.colony import census, pup_mass, share_breeding, tag_loss
from pyro_sealion.plots.diagram import life_cycle
from pyro_sealion.plots.rates import rate
from pyro_sealion.plots.sampling import compare, elbo, traces

__all__ = [
    "census",
    "compare",
    "elbo",
    "history",
    "life_cycle",
    "pup_mass",
    "rate",
    "share_breeding",
    "sightings",
    "tag_loss",
    "traces",
]
