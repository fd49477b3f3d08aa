"""Ready-made models. Each is a declaration on the one engine."""

from pyro_sealion.models.registry import FACTORIES as FACTORIES, build as build, ready_made as ready_made
from pyro_sealion.models.sea_lions.edwards_roberts.matrices import edwards_roberts_matrices as edwards_roberts_matrices
from pyro_sealion.models.sea_lions.edwards_roberts.model import edwards_roberts as edwards_roberts
from pyro_sealion.models.sea_lions.gilbert_chilvers import gilbert_chilvers as gilbert_chilvers
from pyro_sealion.models.sea_lions.mackenzie import mackenzie as mackenzie
from pyro_sealion.models.sea_lions.recruitment_lifetime import recruitment_lifetime as recruitment_lifetime
from pyro_sealion.models.sea_lions.roberts.model import roberts as roberts
from pyro_sealion.models.standard.cjs import cjs as cjs
from pyro_sealion.models.standard.closed import closed as closed, robust_design as robust_design
from pyro_sealion.models.standard.deaths import dead_recovery as dead_recovery, known_fate as known_fate
from pyro_sealion.models.standard.jolly_seber import popan as popan, pradel as pradel
from pyro_sealion.models.standard.multistate import multistate as multistate

__all__ = sorted([*FACTORIES, "edwards_roberts_matrices"])
