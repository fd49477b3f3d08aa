"""Ready-made models. Each is a declaration on the one engine."""

from pyro_sealion.models.cjs import cjs
from pyro_sealion.models.edwards_roberts import edwards_roberts
from pyro_sealion.models.gilbert_chilvers import gilbert_chilvers
from pyro_sealion.models.mackenzie import mackenzie
from pyro_sealion.models.multistate import multistate
from pyro_sealion.models.recruitment_lifetime import recruitment_lifetime
from pyro_sealion.models.registry import FACTORIES as FACTORIES, build as build
from pyro_sealion.models.report_matrices import edwards_roberts_matrices
from pyro_sealion.models.roberts import roberts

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
