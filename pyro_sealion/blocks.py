"""Building blocks for a life cycle of one's own."""

from pyro_sealion.engine.core.parameters import Parameter
from pyro_sealion.engine.core.setup import Encoded
from pyro_sealion.engine.core.term import Term
from pyro_sealion.engine.core.values import Table
from pyro_sealion.engine.matrices import REST, Entry
from pyro_sealion.engine.model import Model
from pyro_sealion.engine.observations.base import Detect, Observation, Record
from pyro_sealion.engine.observations.counts import DaysSeen, TimesOutOf, TimesSeen, YesNo
from pyro_sealion.engine.observations.first_capture import StartAs, StartShares
from pyro_sealion.engine.population.population import Population
from pyro_sealion.engine.rates.base import Apply, Cases, Estimated, Known
from pyro_sealion.engine.rates.curves import domed, u_shaped
from pyro_sealion.engine.rates.estimated import Classes, Constant, Curve, Each
from pyro_sealion.engine.rates.formulas import Formula
from pyro_sealion.engine.rates.multinomial import Choice
from pyro_sealion.engine.rates.network import Network
from pyro_sealion.engine.terms.age_composition import AgeComposition
from pyro_sealion.engine.terms.base import Data
from pyro_sealion.engine.terms.census import Census
from pyro_sealion.engine.terms.resight_totals import ResightTotals
from pyro_sealion.engine.terms.tag_counts import TagCounts
from pyro_sealion.engine.transitions.steps import Breed, Move, Step, Survive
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
    "Data",
    "DaysSeen",
    "Detect",
    "Each",
    "Encoded",
    "Entry",
    "Estimated",
    "Formula",
    "Known",
    "LoseTags",
    "Model",
    "Move",
    "Network",
    "Observation",
    "Parameter",
    "Population",
    "Record",
    "ResightTotals",
    "StartAs",
    "StartShares",
    "Step",
    "Survive",
    "Table",
    "TagCounts",
    "Term",
    "TimesOutOf",
    "TimesSeen",
    "YesNo",
    "domed",
    "u_shaped",
]
