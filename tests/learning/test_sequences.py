"""Networks of categories, lags, sequences and grids, in every analysis."""

import re
import warnings
from copy import deepcopy

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from formulas.reference import by_hand, fit, model
from learning.parts import some
from torch import nn

import pyro_sealion as sl
from pyro_sealion._support.seeding import seeded
from pyro_sealion.blocks import Constant, Detect, Population, Survive

OCEAN = [[f"lag(sst, {lag})", f"(lag(food, {lag}) - 50) / 5"] for lag in (2, 1, 0)]
MAPS = xr.DataArray(
    np.random.default_rng(0).normal(size=(8, 1, 3, 3)), {"year": range(2007, 1999, -1)}, ["year", "band", "y", "x"]
)


class Reader(nn.Module):
    def __init__(self, kind):
        super().__init__()
        with seeded(0):
            self.body = nn.Conv2d(1, 2, 2) if kind is nn.Conv2d else kind(2, 2, batch_first=True)
            self.head = nn.Linear(3, 1)

    def forward(self, ocean, own):
        state = self.body(ocean)
        state = state.tanh().mean((2, 3)) if isinstance(self.body, nn.Conv2d) else state[0][:, -1]
        return self.head(torch.cat([state, own], 1))


def network(kind, prior=None, **options):
    return sl.Network(Reader(kind), {"ocean": MAPS if kind is nn.Conv2d else OCEAN, "own": "age < 1"}, prior, **options)


def directly(module, study, year, age):
    """The module's survival, from inputs made without the package."""
    table = study.covariates.set_index("year").loc[year - 2 : year]
    ocean = (
        MAPS.sel(year=year).values if isinstance(module.body, nn.Conv2d) else np.c_[table.sst, (table.food - 50) / 5]
    )
    return module(torch.tensor(ocean[None], dtype=torch.float32), torch.tensor([[float(age < 1)]])).sigmoid().item()


@pytest.mark.long
@pytest.mark.parametrize(
    "kind", [nn.GRU, pytest.param(nn.LSTM, marks=pytest.mark.slow), pytest.param(nn.Conv2d, marks=pytest.mark.slow)]
)
def test_it_works_in_every_analysis(colony, kind):
    declared = sl.Model(
        transition=Survive(network(kind, "Normal(0, 1)", name="survival")),
        observation=Detect(Constant("detection")),
        population=Population({"alive": 0.3}),
    )
    fitted = fit(declared, colony, "svi", draws=100, steps=30, particles=2, refine=0, starts=1)
    modules = [sl.Network.fitted(fitted, draw=draw) for draw in range(100)]
    each = [directly(module, colony, 2003, 0) for module in modules]
    row = fitted.predict("survival", year=2003, age=0).iloc[0]
    assert [row["estimate"], row["sd"]] == pytest.approx([np.mean(each), np.std(each, ddof=1)], abs=1e-5)
    plt.close(np.ravel(sl.plots.rate(fitted, "survival", age=[0, 1], along="year"))[0].figure)
    assert fitted.diagnostics["compiled"]
    with pytest.warns(sl.FitWarning):  # so short a fit has not converged
        assert np.isfinite(sl.rank([fitted]).table["loo"]).all()
    assert np.isfinite(sl.predictive_check(fitted, 3, progress=False).table["p_value"]).all()
    assert np.isfinite(
        sl.project(fitted, 3, start_pups=100, draws=10, resample=[2003], progress=False).summary().iloc[-1]
    ).all()


@pytest.mark.parametrize("kind", [nn.GRU, nn.LSTM, nn.Conv2d])
def test_the_likelihood_and_its_gradient_under_vmap_are_the_modules(colony, kind):
    study, rate = some(colony, colony.animals.index < 14), network(kind)
    bound, flat = model(rate).bind(study), nn.utils.parameters_to_vector(rate.weights()).detach().double()

    def likelihood(weights):
        return bound.log_likelihood(bound.values({}).fresh({"survival_weights": weights}))["histories"]

    assert likelihood(flat).item() == pytest.approx(
        by_hand(study, lambda _, *when: directly(rate.module, study, *when))
    )
    points = torch.stack([flat, flat / 2]).requires_grad_()
    results = torch.vmap(likelihood)(points), torch.stack([likelihood(point) for point in points])
    torch.testing.assert_close(*([each, torch.autograd.grad(each.sum(), points)[0]] for each in results))


def test_a_recurrent_layer_inside_a_plain_module_can_predict(colony):
    class Indexed(nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("series", torch.linspace(-1, 1, 8)[:, None])
            self.body = nn.GRU(1, 1)

        def forward(self, x):
            return self.body(self.series)[0][x[:, 0].long()]

    with seeded(0):
        fitted = fit(model(sl.Network(Indexed(), "year - 2000")), colony, "map", draws=10, starts=1)
    expected = sl.Network.fitted(fitted)(torch.arange(7.0)[:, None]).sigmoid().ravel().tolist()
    assert fitted.predict("survival")["estimate"].tolist() == pytest.approx(expected, abs=1e-5)


def test_categories_keep_their_columns_in_other_studies(colony):
    linear = nn.Linear(4, 1, bias=False)
    nn.init.zeros_(linear.weight)
    fitted, free = (fit(model(rate), colony, draws=10) for rate in (sl.Network(linear, "C(site)", None), "~ site"))
    part = some(colony, colony.animals["site"].isin(["b", "d"]))
    assert sl.score(fitted, part).tolist() == pytest.approx(sl.score(free, part).tolist(), abs=1e-4)


def test_an_array_by_animal_is_found_by_id(colony):
    animals = colony.animals.sample(frac=1, random_state=0)
    dives = xr.DataArray((animals[["mass"]].to_numpy() - 10) * [[0.1, 0.2]], {"id": animals["id"]}, ["id", "dive"])
    rate = sl.Network(linear := nn.Linear(2, 1), dives, None)
    slope, bias = (linear.weight @ torch.tensor([0.1, 0.2])).item(), linear.bias.item()
    expected = by_hand(colony, lambda animal, *_: 1 / (1 + np.exp(-bias - slope * (animal.mass - 10))))
    assert sl.Likelihood(model(rate), colony)().item() == pytest.approx(expected)
    with pytest.raises(sl.StudyError, match=f"lacks id {animals['id'].iloc[0]}"):
        model(sl.Network(linear, dives[1:])).bind(colony)


def test_rows_that_are_read_as_one_sequence_are_refused(colony):
    module = Reader(nn.GRU)
    module.body.batch_first = False
    with pytest.raises(ValueError, match="depends on the other rows"):
        model(sl.Network(module, {"ocean": OCEAN, "own": "age < 1"})).bind(colony)
    for inputs, error in [([["age"], ["age", "mass"]], TypeError), (xr.DataArray([1.0]), ValueError), ({}, ValueError)]:
        with pytest.raises(error, match="network"):
            sl.Network(module, inputs)


def wide(*more):
    with seeded(0):
        return nn.Sequential(nn.Linear(6, 24), nn.ReLU(), *more, nn.Linear(24, 1))


def test_early_stopping_keeps_a_network_from_learning_noise(colony):
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(420, 6)), columns=list("uvwxyz"))
    study, odd = colony.replace(animals=colony.animals.join(noise)), colony.animals.index % 2 == 1
    module, scores = wide(), {}
    before = deepcopy(module.state_dict())
    for holdout in (None, 0.25):
        rate = sl.Network(module, list(noise), None, holdout=holdout, batch_size=50, patience=3)
        fitted = fit(model(rate), some(study, odd), draws=10)
        scores[holdout] = sl.score(fitted, some(study, ~odd), progress=False).sum()
    constant = sl.score(fit(model("~ 1"), some(study, odd), draws=10), some(study, ~odd)).sum()
    assert scores[None] < constant - 100 < constant - 15 < scores[0.25]
    held_out = re.search(r"(\d+) held-out animals", " ".join(fitted.diagnostics["notes"]))
    assert abs(int(held_out[1]) - 210 / 4) < 2  # in whole batches
    torch.testing.assert_close(module.state_dict(), before, rtol=0, atol=0)
    with pytest.raises(ValueError, match="Add prior=None"):
        sl.Network(module, "age", holdout=0.2)


@pytest.mark.parametrize("detection", ["~ 1", "~ (1 | id)"])
def test_training_mode_turns_dropout_on(colony, detection):
    module = wide(nn.BatchNorm1d(24), nn.Dropout(0.5))
    likelihood = sl.Likelihood(sl.models.cjs(sl.Network(module, ["age / 5"] * 6), detection), colony, batch_size=250)
    still = likelihood().item()
    assert len({still, likelihood.train()().item(), likelihood().item()}) == 3
    results = []
    for total in (likelihood, lambda: (likelihood(0) + likelihood(1)) / 2):  # the first is computed twice over
        with seeded(0):
            results.append(torch.autograd.grad(total(), module[0].weight)[0])
    torch.testing.assert_close(*results)
    assert likelihood.eval()().item() == still


def test_a_trained_likelihood_becomes_a_fit(colony, tmp_path):
    rate = network(nn.GRU, "Normal(0, 1)")
    likelihood = sl.Likelihood(declared := sl.models.cjs(rate), colony)
    optimiser = torch.optim.Adam(likelihood.parameters(), 0.1)
    for _ in range(10):
        optimiser.zero_grad()
        (-likelihood()).backward()
        optimiser.step()
    fitted = likelihood.to_fit(progress=False)
    assert fitted.deviance <= -2 * likelihood().item()
    assert 0 < fitted.summary().loc["detection", "sd"] < 0.05
    fitted.save(tmp_path / "fit.nc")
    for each in (fitted, sl.load(tmp_path / "fit.nc", declared)):
        survival = each.predict("survival", year=2002, age=3)["estimate"].item()
        assert survival == pytest.approx(directly(rate.module, colony, 2002, 3), abs=1e-6)
    with pytest.raises(ValueError, match="already trained"):
        sl.cross_validate(fitted.model, colony)
    alone = sl.Likelihood(model(rate), colony)  # with nothing else to fit
    assert alone.to_fit(progress=False).deviance == pytest.approx(-2 * alone().item())


class Scaled(nn.Module):
    def __init__(self, scale):
        super().__init__()
        self.scale, self.head = scale, nn.Linear(1, 1)
        nn.init.zeros_(self.head.weight)

    def forward(self, x):
        return self.head(self.scale(x))


@pytest.mark.parametrize(
    "scale",
    [lambda x: x - x.mean(0), lambda x: x / x.max(), nn.BatchNorm1d(1, track_running_stats=False)],
    ids=["mean", "max", "batch norm"],
)
def test_a_module_that_scales_by_its_batch_is_refused(colony, scale):
    """Its prediction at one mass would depend on which other masses were asked for."""
    with pytest.raises(ValueError, match="depends on the other rows"):
        model(sl.Network(Scaled(scale), "mass")).bind(colony)


def test_weights_trained_on_the_whole_study_do_not_quietly_predict_a_part(colony):
    counted = colony.replace(census=pd.DataFrame({"year": range(2000, 2008), "count": 100}))
    rate, quickly = sl.Network(nn.Linear(1, 1), "age > 0", None), {"workers": 1, "progress": False}
    declared = sl.models.cjs(rate, fecundity="~ 1", population={"mature": 1})
    likelihood = sl.Likelihood(declared, counted)
    (-likelihood()).backward()
    assert not rate.has_moved
    torch.optim.Adam(likelihood.parameters(), 0.1).step()
    with warnings.catch_warnings(action="error", category=sl.FitWarning), pytest.raises(sl.FitWarning, match="changed"):
        sl.cross_validate(declared, colony, **quickly)
    with warnings.catch_warnings(action="ignore"):
        fitted = likelihood.to_fit("map", draws=10, starts=1, progress=False)
    for refits in (sl.hindcast, sl.retrospective):
        with pytest.raises(ValueError, match="already trained"):
            refits(fitted, 1, **quickly)
