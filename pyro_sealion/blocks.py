"""Building blocks for a life cycle of one's own."""

from pyro_sealion.model.census import Census
from pyro_sealion.model.choices import Choice
from pyro_sealion.model.composition import AgeComposition
from pyro_sealion.model.counts import DaysSeen, TimesOutOf, TimesSeen, YesNo
from pyro_sealion.model.curves import domed, u_shaped
from pyro_sealion.model.declaration import Model
from pyro_sealion.model.estimated import Classes, Constant, Curve
from pyro_sealion.model.formulas import Formula
from pyro_sealion.model.matrices import REST
from pyro_sealion.model.network import Network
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
    "AgeComposition",
    "Apply",
    "Breed",
    "Cases",
    "Census",
    "Choice",
    "Classes",
    "Constant",
    "Curve",
    "DaysSeen",
    "Detect",
    "Formula",
    "Known",
    "LoseTags",
    "Model",
    "Move",
    "Network",
    "Parameter",
    "Population",
    "Record",
    "ResightTotals",
    "StartAs",
    "StartShares",
    "Survive",
    "TagCounts",
    "TimesOutOf",
    "TimesSeen",
    "YesNo",
    "domed",
    "u_shaped",
]
