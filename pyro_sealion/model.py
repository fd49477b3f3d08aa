"""The module paths that the first release taught for writing a block. New code imports from `blocks`."""

import sys

from pyro_sealion.engine import BoundModel as BoundModel, Model as Model, matrices
from pyro_sealion.engine.core import parameters, setup, values
from pyro_sealion.engine.observations import base as observations
from pyro_sealion.engine.rates import base as rates
from pyro_sealion.engine.terms import base as terms
from pyro_sealion.engine.transitions import steps as transitions

__all__ = ["matrices", "observations", "parameters", "rates", "setup", "terms", "transitions", "values"]
sys.modules.update({f"{__name__}.{name}": globals()[name] for name in __all__})
