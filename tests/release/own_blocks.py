"""A subclass of each extension point, as a user of release 0.1.0 wrote it from docs/architecture.md."""

import numpy as np
import pandas as pd
import torch
from pyro_sealion.model.observations import Observation
from pyro_sealion.model.rates import Encoded, Estimated
from pyro_sealion.model.terms import Data, Term
from pyro_sealion.model.transitions import Entry, Step

import pyro_sealion as sl
from pyro_sealion.blocks import REST, Constant, Detect, Parameter


class Powers(torch.nn.Module):
    def __init__(self, name, exponents):
        super().__init__()
        self.name = name
        self.register_buffer("exponents", torch.tensor(exponents))

    def forward(self, values):
        return values[self.name] ** self.exponents


class Declining(Estimated):
    """A chance to the power of one more than the years since 2000."""

    def __init__(self, name):
        self.name, self.parameters, self.reads = name, (Parameter(name, "Beta(4, 4)"),), frozenset({"year"})

    def build(self, frame, setup):
        setup.draw(self.parameters[0])
        return lambda rows: Encoded(np.arange(len(rows)), Powers(self.name, rows["year"].to_numpy(float) - 1999))

    def definition(self):
        return "declining by year"


class Persist(Step):
    def __init__(self, rate):
        self.rates = (rate,)

    def entries(self, states):
        dead = len(states) - 1
        stays = [Entry(number, number, self.rates[0], state) for number, state in enumerate(states.live)]
        return [*stays, *(Entry(number, dead, REST) for number in range(dead)), Entry(dead, dead, 1.0)]

    def __str__(self):
        return "persist"


class Scarred(Observation):
    """Whether a sighting noted a scar."""

    columns = ("scar",)

    def __init__(self, rate):
        self.rates = (rate,)

    def width(self, states):
        return 1

    def entries(self, states):
        return [Entry(number, 0, self.rates[0], state) for number, state in enumerate(states.live)]

    def read(self, row, states):
        return [row["scar"] == 1, row["scar"] == 0] if row["seen"] else [0, 0]

    def chance(self, matrix, record):
        return 1 - record[:, :1] * (1 - matrix[..., 0]) - record[:, 1:] * matrix[..., 0]

    def sample(self, rows, record, setup):
        return {"scar": torch.bernoulli(rows[:, 0]).numpy()}

    def __str__(self):
        return "scar"


class CarcassTerm(Term):
    def distribution(self, values):
        return torch.distributions.Poisson(values["carcass_mean"].expand(self.observed.shape))

    def written(self, drawn, tables):
        return {"covariates": tables["covariates"].assign(carcasses=drawn.numpy())}


class Carcasses(Data):
    """A Poisson count for each year."""

    name = "carcasses"
    parameters = (Parameter("carcass_mean", "LogNormal(1, 1)", kind="positive"),)

    def applies(self, study):
        return "covariates" in study.tables

    def bind(self, setup, population):
        setup.draw(self.parameters[0])
        table = setup.study.covariates
        return CarcassTerm(table[["year"]], table["carcasses"])

    def __str__(self):
        return "Poisson"


def model():
    return sl.Model(
        transition=Persist(Declining("survival")),
        observation=[Detect(0.5), Scarred(Constant("scar"))],
        terms=[Carcasses()],
    )


def study():
    """Made-up histories 111, 101 and 110, with scars at three of the four resightings."""
    rows = [("A", 2000, None), ("A", 2001, 1), ("A", 2002, 0), ("B", 2000, None), ("B", 2002, 1)]
    return sl.Study(
        sightings=pd.DataFrame([*rows, ("C", 2000, None), ("C", 2001, 1)], columns=["id", "year", "scar"]),
        covariates=pd.DataFrame({"year": [2000, 2001, 2002], "carcasses": [2, 7, 3]}),
        simulated=True,
    )
