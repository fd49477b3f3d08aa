"""Single-season occupancy (MacKenzie et al. 2002), added to pyro_sealion from its public names alone.

A site is occupied or not. A visit to an occupied site detects the species with some probability, and a visit to any
other site never does. To fit it to a folder or workbook that has a table `visits`:

    python examples/occupancy.py FOLDER "~ minutes + temperature"
"""

import sys

import torch

import pyro_sealion as sl
from pyro_sealion.blocks import Column, Data, Description, Schema, TableRows, as_rate

DESCRIPTION = Description(
    "a single-season occupancy model (MacKenzie et al. 2002)",
    references={
        "MacKenzie et al. 2002": "MacKenzie DI, Nichols JD, Lachman GB, Droege S, Royle JA, Langtimm CA (2002). "
        "Estimating site occupancy rates when detection probabilities are less than one. Ecology 83:2248–2255."
    },
    rates={
        "occupancy": "The probability that a site is occupied.",
        "detection": "The probability that a visit to an occupied site detects the species.",
    },
    headline=("occupancy", "detection"),
)


class Detections:
    """The distribution of the visits' results. `occupancy` is by site; `detection` and `site` are by visit."""

    def __init__(self, occupancy, detection, site):
        self.occupancy, self.detection, self.site = occupancy, detection, site
        self.mean = occupancy[site] * detection

    def _by_site(self, numbers):
        return torch.zeros_like(self.occupancy).index_add(0, self.site, numbers)

    def log_prob(self, detected):
        """One number for each site."""
        if_occupied = self._by_site(torch.where(detected > 0, self.detection, 1 - self.detection).log()).exp()
        never_detected = self._by_site(detected) == 0
        return (self.occupancy * if_occupied + (1 - self.occupancy) * never_detected).log()

    def sample(self):
        return torch.bernoulli(self.occupancy)[self.site] * torch.bernoulli(self.detection)


class Visits(Data):
    """A row for each visit to a site. Formulas can read any further columns."""

    table = Schema(
        "visits",
        key=("site", "day"),
        columns={
            "site": Column("text", needed=True, filled=True, aliases=("plot", "station")),
            "day": Column("whole", needed=True, filled=True, aliases=("visit",)),
            "detected": Column("flag", needed=True, filled=True, aliases=("present",)),
        },
        description="Whether each visit to a site detected the species",
    )
    unit = "site"

    def __init__(self, occupancy, detection):
        self.rates = (as_rate("occupancy", occupancy), as_rate("detection", detection))

    def bind(self, setup, population):
        occupancy, detection = self.rates
        visits = TableRows(self, setup, observed="detected")
        return visits.term(Detections, visits.rate_by_unit(occupancy), visits.rate(detection), site=visits.unit)


@sl.models.ready_made
def occupancy(occupancy="~ 1", detection="~ 1"):
    """Each rate is a formula, a number or a network."""
    return sl.Model(name="occupancy", terms=[Visits(occupancy, detection)], description=DESCRIPTION)


if __name__ == "__main__":
    folder, *detection = sys.argv[1:]
    print(sl.fit(occupancy("~ 1", *detection), sl.read_study(folder), method="mle"))
