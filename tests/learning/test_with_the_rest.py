"""Scores, tensors and ArviZ with each family, the sea lion models, other occasions and the report. All simulated."""

import numpy as np
import pandas as pd
import pytest
import torch
from families.test_in_use import FAMILIES, marked, simulated
from formulas.reference import fit
from learning.parts import some
from learning.test_sequences import network
from scipy import special

import pyro_sealion as sl
from pyro_sealion.analysis.selection.retrospective import until
from pyro_sealion.models import cjs

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::pyro_sealion.FitWarning")]
QUICKLY = {"draws": 10, "starts": 1, "workers": 1, "progress": False}


@pytest.mark.parametrize("name", FAMILIES)
def test_each_family(name):
    model, study, _ = simulated(name)
    fitted = fit(model, study, draws=10, starts=1)
    values, odd = fitted.bound.values(fitted.estimates), study.animals.index % 2 == 1
    each = fitted.bound.animal_log_likelihood(values)
    torch.testing.assert_close(sl.hmm.forward(*fitted.bound.tensors(values, slice(50))), each[:50])
    scores = pd.concat(sl.score(fitted, some(study, part)) for part in (odd, ~odd))
    assert scores[study.animals["id"]].tolist() == pytest.approx(each.tolist())
    assert fitted.to_arviz().posterior_predictive["resightings"].shape == (1, 10, len(each))
    # Fits to half the animals lose about as much as there are parameters, and at most a few times that.
    assert -1 < each.sum() - sl.cross_validate(model, study, 2, method="mle", **QUICKLY).elpd < 30


def test_pradels_model_with_losses_is_refused():
    model, study, _ = simulated("pradel")
    animals = study.animals
    once = animals.index[(animals["marked"] == 2) & (animals["id"].map(study.sightings["id"].value_counts()) == 1)]
    with pytest.raises(ValueError, match="cannot be scored apart"):
        sl.cross_validate(model, study.replace(animals=animals.assign(removed=pd.Series(2, once[:4]))), **QUICKLY)


def test_months_go_forward_in_time():
    design = marked(200, ["2021-03", "2021-04", "2021-07", "2021-08", "2021-12"])
    study = sl.simulate(cjs(), design, {"survival": 0.4, "detection": 0.7})
    result = sl.cross_validate(cjs("~ time"), study, 1, "year", "mle", **QUICKLY)
    assert result.table["held_out"].tolist() == ["2021-12"]
    fitted = result.fits[1]
    whole = sl.score(fitted, some(study, study.animals["marked"] < 5)).sum()
    assert result.elpd == pytest.approx(whole + fitted.deviance / 2)


def test_pup_survival_in_a_new_year_is_drawn_given_its_index():
    study, model = sl.datasets.auckland(), sl.models.edwards_roberts("reference")
    fitted = fit(model, until(model, study, 2010), "map", draws=10, starts=1)
    bound, estimates = fitted.bound.with_new_levels(), fitted.estimates
    setup, index = bound.setup.for_study(study), fitted.study.covariates["pup_mass"].dropna()
    place, table = setup.encode(model.rate("pup_survival"), pd.DataFrame({"year": [2013], "age": 0}))
    drawn = [table(bound.values({**estimates, setup.new_levels.name: [node]}))[place].logit().item() for node in (0, 1)]
    # The effect is N(0, tau), and the index is N(eta + beta × effect, 1 - tau), each times sigma².
    tau, eta, beta, sigma = estimates["tau"], estimates["eta"], estimates["beta"], model.rate("pup_survival").sigma
    reading = (study.covariates.set_index("year")["pup_mass"][2013] - index.mean()) / index.var()
    precision = 1 / tau + beta**2 / (1 - tau)
    mean = special.logit(estimates["survival"][0]) + beta * (reading - eta) / (1 - tau) / precision
    assert drawn == pytest.approx([mean, mean + sigma / precision**0.5])
    assert np.isfinite(sl.score(fitted, study, draws=50)).all()
    part = some(fitted.study, fitted.study.animals.index % 2 == 1)
    assert sl.log_likelihood(model, part, estimates)["histories"] == pytest.approx(sl.score(fitted, part).sum())


def test_males_are_not_quietly_scored_as_females():
    study = sl.datasets.auckland()
    fitted, part = (
        fit(sl.models.edwards_roberts("base"), study, "map", draws=10, starts=1),
        some(study, study.animals.index % 9 == 0),
    )
    with pytest.warns(sl.FitWarning, match="This model is of females"):
        sl.score(fitted, part.replace(animals=part.animals.assign(sex="male")))


def test_folds_run_in_processes_with_a_network_and_the_report_shows_it(colony, tmp_path):
    model = cjs(network(torch.nn.GRU, holdout=0.2, epochs=3))
    here, there = (sl.cross_validate(model, colony, 2, **QUICKLY | {"workers": n}, method="map") for n in (1, 2))
    pd.testing.assert_series_equal(here.scores, there.scores)
    sl.report(there.fits[1], tmp_path / "report.html")
    assert "Reader" in (tmp_path / "report.html").read_text(encoding="utf-8")
