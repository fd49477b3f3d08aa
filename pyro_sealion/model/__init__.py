"""What a model is made of, and how it is bound to a study and simulated. `pyro_sealion.blocks` has the public parts."""

from pyro_sealion.model.bound import BoundModel, log_likelihood
from pyro_sealion.model.declaration import Model
from pyro_sealion.model.simulation import simulate

__all__ = ["BoundModel", "Model", "log_likelihood", "simulate"]
