"""Building blocks for a life cycle of one's own."""

from pyro_sealion.engine.core.parameters import Parameter
from pyro_sealion.engine.matrices import REST
from pyro_sealion.engine.model import Model
from pyro_sealion.engine.observations.base import Detect, Record
from pyro_sealion.engine.observations.counts import DaysSeen, TimesOutOf, TimesSeen, YesNo
from pyro_sealion.engine.observations.first_capture import StartAs, StartShares
from pyro_sealion.engine.population.population import Population
from pyro_sealion.engine.rates.base import Apply, Cases, Known
from pyro_sealion.engine.rates.curves import domed, u_shaped
from pyro_sealion.engine.rates.estimated import Classes, Constant, Curve
from pyro_sealion.engine.rates.formulas import Formula
from pyro_sealion.engine.rates.levels import Each
from pyro_sealion.engine.rates.multinomial import Choice
from pyro_sealion.engine.rates.network import Network
from pyro_sealion.engine.terms.age_composition import AgeComposition
from pyro_sealion.engine.terms.census import Census
from pyro_sealion.engine.terms.resight_totals import ResightTotals
from pyro_sealion.engine.terms.tag_counts import TagCounts
from pyro_sealion.engine.transitions.steps import Breed, Move, Survive
from pyro_sealion.engine.transitions.tag_loss import LoseTags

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
    "Each",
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
