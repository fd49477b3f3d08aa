"""A simulated population, marked and unmarked, followed through calendar time while a field team works on it.

Nothing here comes from the package, so it shares none of a likelihood's assumptions about who is there to be caught.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date, timedelta
from itertools import pairwise

import numpy as np
import pandas as pd

MORPHS, PLOTS, SITES = ("dark", "pale"), ("north", "south"), ("A", "B")
YEAR, MONTH = 365.25, 365.25 / 12


def summers(*years):
    return tuple(date(year, 6, 15) for year in years)


def shifted(probability, by):
    """A probability, moved on the logit scale."""
    odds = probability * np.exp(by)
    return odds / (odds + 1 - probability)


@dataclass(frozen=True)
class Field:
    """The truth. Each animal has a morph and a plot for life, and a pair of rates is for the two morphs."""

    size: int = 2400  # at the first trip
    period: float = YEAR  # the days that survival and growth are for
    survival: tuple[float, float] = (0.8, 0.65)
    growth: float = 1.05
    closed: bool = False  # nobody is born or dies
    food: Mapping[int, float] = field(default_factory=dict)  # by the calendar year of the last trip
    food_slope: float = 0.0
    handling: float = 0.0  # on the logit of survival, from marking to the next trip
    moving: float = 0.0  # the probability of being at the other site on the next trip
    away: float = 0.0  # the probability of being out of reach on a trip

    trips: tuple[date, ...] = summers(*range(2011, 2018))
    nights: int = 1  # the surveys of a trip, on days running
    detection: tuple[float, float] = (0.5, 0.35)
    boldness: float = 0.0  # the SD of each animal's own logit of detection, for life
    shy: float = 0.0  # how far that logit is lower in half of the animals, for life
    losses: tuple[float, float] = (0.0, 0.0)  # the probability that an animal caught on a trip is not let go
    unvisited: tuple[tuple[str, int], ...] = ()  # a plot or a site, and the number of the trip that left it out
    marks_young: bool = False  # only the newborn are marked
    resights: bool = True  # a marked animal is recorded when it is met alive
    recovery: float = 0.0  # the probability that a marked animal's death is reported
    tracks: bool = False  # a marked animal is found on every trip, until its transmitter fails

    def survival_of(self, morph, year=None, just_marked=False):
        effect = self.food_slope * self.food.get(year, 0.0) + self.handling * just_marked
        return shifted(np.take(self.survival, morph), effect)

    def run(self, seed):
        """What the team wrote down, and how many animals there were."""
        return _Colony(self, np.random.default_rng(seed)).follow()


@dataclass(frozen=True)
class Notebook:
    field: Field
    log: pd.DataFrame  # a row an encounter: id, date, trip, night, site, dead, kept, morph, plot
    present: pd.DataFrame  # unknown to the team: a row for each animal within reach on a trip, with morph and plot


class _Colony:
    def __init__(self, truth, rng):
        self.truth, self.rng = truth, rng
        self.animals = self.newborn(rng.integers(2, size=truth.size), rng.integers(2, size=truth.size))
        self.log, self.present = [], []

    def newborn(self, morph, plot):
        truth, rng, count = self.truth, self.rng, len(morph)
        own = truth.boldness * rng.normal(size=count) - truth.shy * rng.integers(2, size=count)
        traits = {"morph": morph, "plot": plot, "detection": shifted(np.take(truth.detection, morph), own)}
        now = {"site": rng.integers(2, size=count), "alive": True, "young": True, "marked": -1, "silent": False}
        return pd.DataFrame(traits | now)

    def chance(self, probability):
        return self.rng.random(len(self.animals)) < probability

    def follow(self):
        self.visit(0)
        for trip, (start, end) in enumerate(pairwise(self.truth.trips)):
            if not self.truth.closed:
                self.live(trip, start, end)
            self.visit(trip + 1)
        log = pd.concat(self.log).sort_values(["date", "id"], ignore_index=True)
        return Notebook(self.truth, log, pd.concat(self.present, ignore_index=True))

    def live(self, trip, start, end):
        """Deaths, moves and births between two trips."""
        truth, animals, days = self.truth, self.animals, (end - start).days
        survival = truth.survival_of(animals["morph"].to_numpy(), start.year, animals["marked"].to_numpy() == trip)
        days_left = self.rng.exponential(truth.period / -np.log(survival))
        parents, dies = animals["alive"].to_numpy().copy(), animals["alive"] & (days_left < days)
        found = dies & (animals["marked"] >= 0) & ~animals["silent"] & self.chance(truth.recovery)
        dates = [start + timedelta(int(np.clip(left, 1, days - 1))) for left in days_left[found]]
        self.record(found, dates, trip + 1, dead=True)
        animals["alive"] &= ~dies
        animals["young"] = False
        animals["site"] ^= self.chance(truth.moving)

        periods = days / truth.period
        births = self.rng.poisson(parents * (truth.growth**periods - survival**periods))
        young = self.newborn(*(animals[trait].to_numpy().repeat(births) for trait in ("morph", "plot")))
        self.animals = pd.concat([animals, young], ignore_index=True)

    def visit(self, trip):
        truth, animals = self.truth, self.animals
        here = animals["alive"] & ~self.chance(truth.away)
        self.present.append(self.described(here).assign(trip=trip))
        for place, skipped in truth.unvisited:
            if skipped == trip:
                here &= (np.take(PLOTS, animals["plot"]) != place) & (np.take(SITES, animals["site"]) != place)
        fated = self.chance(np.take(truth.losses, animals["morph"]))
        for night in range(truth.nights):
            known = animals["marked"] >= 0
            met = here & self.chance(animals["detection"])
            again = here & ~animals["silent"] if truth.tracks else met & truth.resights
            caught = (known & again) | (~known & met & (animals["young"] | (not truth.marks_young)))
            animals.loc[caught & ~known, "marked"] = trip
            self.record(caught, truth.trips[trip] + timedelta(night), trip, night, kept=fated[caught])
            animals["alive"] &= ~(caught & fated)
        if truth.tracks:
            animals["silent"] |= (animals["marked"] >= 0) & self.chance(0.1)

    def described(self, chosen):
        rows = self.animals[chosen]
        labels = {"morph": MORPHS, "plot": PLOTS, "site": SITES}
        return pd.DataFrame({name: np.take(levels, rows[name]) for name, levels in labels.items()})

    def record(self, chosen, dates, trip, night=0, dead=False, kept=False):
        if chosen.any():
            ids = [f"R{number:05}" for number in self.animals.index[chosen]]
            self.log.append(
                self.described(chosen).assign(id=ids, date=dates, trip=trip, night=night, dead=dead, kept=kept)
            )
