"""Ready-made models. Each is a declaration on the one engine."""

from pyro_sealion.models.registry import FACTORIES as FACTORIES, build as build
from pyro_sealion.models.sea_lions.edwards_roberts.matrices import edwards_roberts_matrices
from pyro_sealion.models.sea_lions.edwards_roberts.model import edwards_roberts
from pyro_sealion.models.sea_lions.gilbert_chilvers import gilbert_chilvers
from pyro_sealion.models.sea_lions.mackenzie import mackenzie
from pyro_sealion.models.sea_lions.recruitment_lifetime import recruitment_lifetime
from pyro_sealion.models.sea_lions.roberts.model import roberts
from pyro_sealion.models.standard.cjs import cjs
from pyro_sealion.models.standard.multistate import multistate

__all__ = [
    "cjs",
    "edwards_roberts",
    "edwards_roberts_matrices",
    "gilbert_chilvers",
    "mackenzie",
    "multistate",
    "recruitment_lifetime",
    "roberts",
]
