"""Small simulated studies whose answers have closed forms."""

import numpy as np
import pandas as pd

import pyro_sealion as sl
from pyro_sealion.blocks import Classes, Constant, Detect, Survive


def study_of(histories, first_year=2000, **animal_columns):
    """From strings such as "0110", with how many animals had each."""
    rows = [history for history, count in histories.items() for _ in range(count)]
    seen = [(f"{i:05}", first_year + t) for i, row in enumerate(rows) for t, code in enumerate(row) if code == "1"]
    return sl.Study(
        sightings=pd.DataFrame(seen, columns=["id", "year"]),
        animals=pd.DataFrame({"id": [f"{i:05}" for i in range(len(rows))], **animal_columns}),
        effort=pd.DataFrame({"year": first_year + np.arange(len(rows[0])), "effort": 1.0}),
        simulated=True,
    )


def binomial(survivors=30, marked=40):
    """One interval with certain detection: survival is a binomial share, and its posterior a beta."""
    model = sl.Model(transition=Survive(Constant("survival")), observation=Detect(1.0))
    return model, study_of({"11": survivors, "10": marked - survivors})


def by_year(name, years):
    return Classes(name, {str(year): f"year == {year}" for year in years})


THREE_YEARS = {"111": 30, "110": 25, "101": 12, "100": 33, "011": 21, "010": 29}


def constant():
    model = sl.Model(transition=Survive(Constant("survival")), observation=Detect(Constant("detection")))
    return model, study_of(THREE_YEARS)


def yearly(histories=THREE_YEARS):
    """Only the product of the last survival and the last detection can be estimated."""
    survival, detection = by_year("survival", [2000, 2001]), by_year("detection", [2001, 2002])
    return sl.Model(transition=Survive(survival), observation=Detect(detection)), study_of(histories)
