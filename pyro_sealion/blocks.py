"""Building blocks for a life cycle of one's own."""

from pyro_sealion.engine.bound import BoundModel as BoundModel
from pyro_sealion.engine.conventions import Convention as Convention
from pyro_sealion.engine.core.parameters import Parameter as Parameter
from pyro_sealion.engine.core.setup import Encoded as Encoded
from pyro_sealion.engine.core.term import Term as Term
from pyro_sealion.engine.core.values import Derived as Derived, Table as Table, Values as Values
from pyro_sealion.engine.description import Description as Description
from pyro_sealion.engine.matrices import REST as REST, Entry as Entry
from pyro_sealion.engine.model import Model as Model
from pyro_sealion.engine.observations.base import Detect as Detect, Observation as Observation, Record as Record
from pyro_sealion.engine.observations.counts import (
    DaysSeen as DaysSeen,
    TimesOutOf as TimesOutOf,
    TimesSeen as TimesSeen,
    YesNo as YesNo,
)
from pyro_sealion.engine.observations.first_capture import StartAs as StartAs, StartShares as StartShares
from pyro_sealion.engine.observations.surveys import Surveys as Surveys
from pyro_sealion.engine.population.population import Population as Population
from pyro_sealion.engine.rates.base import Apply as Apply, Cases as Cases, Estimated as Estimated, Known as Known
from pyro_sealion.engine.rates.curves import domed as domed, u_shaped as u_shaped
from pyro_sealion.engine.rates.estimated import Classes as Classes, Constant as Constant, Curve as Curve, Each as Each
from pyro_sealion.engine.rates.formulas import Formula as Formula
from pyro_sealion.engine.rates.multinomial import Choice as Choice
from pyro_sealion.engine.rates.network import Network as Network
from pyro_sealion.engine.rates.specs import as_rate as as_rate
from pyro_sealion.engine.terms.age_composition import AgeComposition as AgeComposition
from pyro_sealion.engine.terms.base import Data as Data
from pyro_sealion.engine.terms.census import Census as Census
from pyro_sealion.engine.terms.productivity import Productivity as Productivity
from pyro_sealion.engine.terms.resight_totals import ResightTotals as ResightTotals
from pyro_sealion.engine.terms.sessions import AbundanceBySession as AbundanceBySession
from pyro_sealion.engine.terms.superpopulation import Superpopulation as Superpopulation
from pyro_sealion.engine.terms.table_rows import TableRows as TableRows
from pyro_sealion.engine.terms.tag_counts import TagCounts as TagCounts
from pyro_sealion.engine.transitions.steps import Breed as Breed, Move as Move, Step as Step, Survive as Survive
from pyro_sealion.engine.transitions.tag_loss import LoseTags as LoseTags
from pyro_sealion.study.schema import Column as Column, Schema as Schema

__all__ = [name for name in dir() if not name.startswith("_")]
