"""`seen_last`, and transients."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import torch
from individuals.definitions import (
    HISTORIES,
    assert_recovers,
    cjs_probability,
    design,
    each_animal,
    family,
    fit,
    study_of,
)

import pyro_sealion as sl
from pyro_sealion.engine.simulation.histories import Simulator
from pyro_sealion.engine.simulation.trap_dependence import at_values
from pyro_sealion.models import cjs

MODEL = cjs("~ seen_last", "~ seen_last")
PARAMS = {"survival": [0.9, 0.7], "detection": [0.3, 0.8]}


def probability(history):
    return cjs_probability(history, lambda t: [0.9, 0.7][int(history[t])], lambda t: [0.3, 0.8][int(history[t - 1])])


def test_rates_read_the_sighting_that_starts_the_interval():
    assert each_animal(MODEL, study_of(), PARAMS) == pytest.approx(list(map(probability, HISTORIES)))


def test_the_shearwaters(real_data):
    result = fit(cjs("~ bins(time_since_marking, [0, 1])", "~ seen_last"), family(real_data, "corys_shearwater"))
    assert result.deviance == pytest.approx(2199.95642, abs=1e-4)
    assert result.summary()["estimate"].tolist() == pytest.approx([0.755467, 0.869691, 0.461613, 0.790206], abs=1e-5)


def test_transients_as_a_class_are_the_same_model_as_a_lower_first_survival():
    as_class = cjs({"formula": "~ 1", "fixed": {"mixture == 2": 0}}, mixture=2)
    by_time = cjs("~ bins(time_since_marking, [0, 1])")
    expected = each_animal(by_time, study_of(), {"survival": [0.8 * 0.75, 0.8], "detection": 0.6})
    params = {"survival": 0.8, "detection": 0.6, "mixture_share": [0.75, 0.25]}
    assert each_animal(as_class, study_of(), params) == pytest.approx(expected)


def test_simulation_draws_it_anew():
    study = sl.simulate(MODEL, sl.simulate(cjs(), design(4000, 8), {"survival": 0.5, "detection": 0.5}), PARAMS)
    result = fit(cjs(0.85, "~ seen_last"), sl.simulate(cjs(0.85, "~ seen_last"), study, {"detection": [0.3, 0.8]}))
    assert_recovers(result, {"detection[not seen_last]": 0.3, "detection[seen_last]": 0.8})
    marked = design(30_000, 2).replace(effort=pd.DataFrame({"year": [2003], "effort": [1]}))
    seen = pd.crosstab(*sl.simulate(MODEL, marked, PARAMS).sightings[["id", "year"]].T.values)
    counts = seen.astype(str).sum(axis=1).value_counts()
    expected = 30_000 * np.array(list(map(probability, counts.index)))
    assert len(counts) == 8
    assert ((counts - expected) ** 2 / expected).sum() < 24  # the 99.9% point on 7 degrees of freedom


def test_a_check_expects_and_judges_by_the_replicates_own_sightings():
    every = ["1" + "".join(codes) for codes in product("01", repeat=4)]
    bound = MODEL.bind(study_of(every))
    with torch.no_grad():
        at = at_values(Simulator(bound, []), bound.values(PARAMS))
        seen = sum(part.seen.sum(1) for part in at.expectations())
        deviance = at.leave_one_out(at.of.observed)[0]
    expected = [sum(probability(history) for history in every if history[t] == "1") for t in range(1, 5)]
    assert seen[:: len(every)] == pytest.approx(expected)
    assert deviance == pytest.approx(-2 * np.log(list(map(probability, every))).sum())


def test_a_copy_of_the_sightings_can_be_fitted_but_not_simulated():
    study = study_of()
    rows = [
        (f"a{n:03}", year, int(code))
        for n, h in enumerate(HISTORIES)
        for year, code in zip(study.years, h, strict=True)
    ]
    study = study.replace(animal_years=pd.DataFrame(rows, columns=["id", "year", "caught"]))
    model, params = cjs(0.8, "~ lag(caught, 1)"), {"detection_coef": [0.0, 1.0]}
    assert np.isfinite(sl.log_likelihood(model, study, params)["histories"])
    with pytest.raises(sl.StudyError, match="Write seen_last"):
        sl.simulate(model, study, params)


def test_a_column_named_seen_last_keeps_its_meaning():
    bound = cjs(detection="~ seen_last").bind(study_of(seen_last=["beach", "reef"] * 5))
    assert bound.quantities["detection"].labels == ("beach", "reef")


def test_counts_are_drawn_for_a_year_in_which_nobody_is_seen():
    block = sl.blocks.TimesOutOf("mothering", "times", 0.5, 2.0)
    drawn = block.sample(torch.zeros(0, 2, dtype=torch.float64), {"times": np.zeros(0)}, None)
    assert drawn["mothering"].shape == (0,)
