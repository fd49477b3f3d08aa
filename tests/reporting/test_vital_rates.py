import numpy as np
import pandas as pd
import pytest
import torch

import pyro_sealion as sl
from pyro_sealion.reporting.vital_rates import by_class

AGES = "~ bins(age, [0, 1, 4])"


def marked_in(years, size=400):
    """Simulated young, followed until 2014."""
    sightings = pd.DataFrame({"id": range(size), "year": np.resize(years, size)})
    design = sl.Study(
        sightings,
        animals=pd.DataFrame({"id": range(size), "cohort": sightings["year"]}),
        effort=pd.DataFrame({"year": [2014], "effort": [1]}),
        covariates=pd.DataFrame({"year": range(2000, 2015), "sst": np.random.default_rng(0).normal(size=15)}),
    )
    return sl.simulate(sl.models.cjs(AGES), design, {"survival": [0.6, 0.8, 0.9], "detection": 0.7})


@pytest.mark.long
@pytest.mark.parametrize(
    ("years", "term"),
    [([2000], "sst"), ([2000, 2002, 2004], "sst"), ([2000, 2002, 2004], "I(age < 1):(1 | year) + sst")],
)
def test_each_class_is_averaged_over_the_same_occasions(fitted, years, term):
    fit = fitted(sl.models.cjs(f"{AGES} + {term}"), marked_in(years), "map")
    rows, remarks = by_class(fit, "survival")
    assert rows.index.tolist() == ["age 0", "age 1–3", "age 4–13"]
    assert remarks == ["mean over the occasions"]
    assert np.allclose(rows["estimate"], fit.predict("survival", age=[0, 1, 4], year="average")["estimate"])


def test_every_move_is_listed_and_no_stay_whatever_the_states_are_called(fitted):
    sightings, states = marked_in([2008]).sightings, ["breeder", "breeder_failed"]
    study = sl.Study(sightings.assign(status=np.random.default_rng(0).choice(states, len(sightings))))
    rows, _ = by_class(fitted(sl.models.multistate(states), study, "map"), "transition")
    assert rows.index.tolist() == ["breeder → breeder failed", "breeder failed → breeder"]


@pytest.mark.parametrize(
    ("arguments", "remark"),
    [
        ({"survival": "~ mixture", "mixture": 2}, "by hidden class"),
        ({"survival": "~ (1 | id)"}, "for the median animal"),
    ],
)
def test_the_heading_says_whose_rates_they_are(fitted, arguments, remark):
    assert by_class(fitted(sl.models.cjs(**arguments), marked_in([2008]), "map"), "survival")[1] == [remark]


def test_a_trained_network_is_not_left_out_as_fixed(fitted):
    network = sl.Network(torch.nn.Linear(1, 1), ["age < 1"], prior=None)
    fit = fitted(sl.models.cjs(network), marked_in([2008]), "mle")
    rows, remarks = by_class(fit, "survival")
    assert np.allclose(rows["estimate"], fit.predict("survival", age=[0, 1])["estimate"])
    assert remarks == ["with the network's weights taken as known"]


def test_central_values_are_not_said_to_be_by_year(colony):
    assert by_class(colony, "survival")[1] == ["by age", "in a typical year"]
