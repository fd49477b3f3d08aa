"""Building blocks for a life cycle of one's own."""

from pyro_sealion.model.census import Census
from pyro_sealion.model.declaration import Model
from pyro_sealion.model.estimated import Classes, Constant, Curve
from pyro_sealion.model.matrices import REST
from pyro_sealion.model.observations import Detect, Record
from pyro_sealion.model.parameters import Parameter
from pyro_sealion.model.population import Population
from pyro_sealion.model.rates import Apply, Cases, Known
from pyro_sealion.model.starts import StartAs, StartShares
from pyro_sealion.model.tags import LoseTags, TagCounts
from pyro_sealion.model.totals import ResightTotals
from pyro_sealion.model.transitions import Breed, Move, Survive

__all__ = [
    "REST",
    "Apply",
    "Breed",
    "Cases",
    "Census",
    "Classes",
    "Constant",
    "Curve",
    "Detect",
    "Known",
    "LoseTags",
    "Model",
    "Move",
    "Parameter",
    "Population",
    "Record",
    "ResightTotals",
    "StartAs",
    "StartShares",
    "Survive",
    "TagCounts",
]
