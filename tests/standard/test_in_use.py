"""The standard models and the blocks, in the rest of the package."""

import re
from pathlib import Path

import pandas as pd
import pytest
import torch
from standard.by_hand import design

import pyro_sealion as sl

PARAMS = {
    "survival": 0.8,
    "detection": 0.6,
    "recovery": 0.3,
    "tag_loss": {"left": 0.1, "right": 0.2},
    "tag_dependence": 3.0,
    "transition_odds": [0.5, 0.2],
    "classification_odds": 0.5,
    "first_odds": 1.0,
}


@pytest.fixture(scope="module")
def everything():
    model = sl.models.multistate(
        [1, 2],
        "~ 1",
        "~ 1",
        recorded_as={1: [1, "u"], 2: [2, "u"]},
        recovery="~ 1",
        tag_loss="~ tag",
        tags=["left", "right"],
        tag_dependence="~ 1",
        permanent="branded == 1",
    )
    return model, sl.simulate(model, design(400, 6, ["u"], branded=[0, 1]), PARAMS)


@pytest.mark.long
def test_nuts_recovers_simulated_rates_and_the_fit_can_be_saved(everything, tmp_path):
    fit = sl.fit(*everything, method="nuts", chains=1, draws=1500, progress=False)
    assert fit.diagnostics["compiled"]
    assert fit.diagnostics["divergences"] == 0
    truth = {"survival": 0.8, "recovery": 0.3, "tag_loss[right]": 0.2, "transition[1->2]": 1 / 3, "first[1]": 0.5}
    found = fit.summary().loc[list(truth)]
    assert ((found["estimate"] - pd.Series(truth)).abs() < 3.5 * found["sd"]).all()
    assert (found["sd"] < 0.04).all()
    fit.save(tmp_path / "fit.nc")
    moves = sl.load(tmp_path / "fit.nc").predict("transition", state=1, to=2)
    assert moves["estimate"].item() == pytest.approx(found.loc["transition[1->2]", "estimate"])


def test_the_portable_back_end_agrees_and_makes_no_tensor_on_a_fixed_device(everything):
    model, study = everything
    assert sl.log_likelihood(model, study, PARAMS, backend="portable") == pytest.approx(
        sl.log_likelihood(model, study, PARAMS, backend="kernel")
    )
    bound = model.bind(study)
    known = bound.values(PARAMS).known
    values = bound.to("meta").values({}).fresh({name: value.to("meta") for name, value in known.items()})
    assert bound.log_likelihood(values)["histories"].device == torch.device("meta")


def test_the_life_cycle_in_the_manual_recovers_its_simulated_rates():
    page = (Path(__file__).parents[2] / "docs" / "own_models.md").read_text(encoding="utf-8")
    example = {}
    for block in re.findall(r"^```python\n(.*?)^```", page, re.MULTILINE | re.DOTALL)[:2]:
        exec(block, example)
    summary = example["fit"].summary()
    assert set(example["fit"].bound.terms) == {"histories", "census"}
    for name, truth in example["truth"].items():
        found = summary[summary.index.str.fullmatch(rf"{name}(\[.*)?")]
        assert len(found) == (len(truth) if isinstance(truth, list) else 1)
        assert ((found["estimate"] - truth).abs() < 3.5 * found["sd"]).all()
        assert (found["sd"] < 0.1 * found["estimate"]).all()
