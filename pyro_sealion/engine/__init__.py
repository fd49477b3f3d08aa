"""What a model is made of, and how it is bound to a study and simulated. `pyro_sealion.blocks` has the public parts."""

from pyro_sealion.engine.at_params import log_likelihood
from pyro_sealion.engine.bound import BoundModel
from pyro_sealion.engine.model import Model
from pyro_sealion.engine.simulation.simulate import simulate

__all__ = ["BoundModel", "Model", "log_likelihood", "simulate"]
