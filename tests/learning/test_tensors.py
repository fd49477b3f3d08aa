"""The dense tensors of any model give its likelihood."""

import numpy as np
import pandas as pd
import pytest
import torch
from learning.parts import some

import pyro_sealion as sl
from pyro_sealion import models
from pyro_sealion.models import cjs


def agree(bound, animals=slice(None)):
    rng = np.random.default_rng(0)
    start = bound.setup.starting_values().known
    params = {name: (each * torch.tensor(rng.uniform(0.9, 1))).requires_grad_() for name, each in start.items()}
    results = []
    for each in (
        lambda v: sl.hmm.forward(*bound.tensors(v, animals)),
        lambda v: bound.animal_log_likelihood(v)[animals],
    ):
        logs = each(bound.values(params))
        results.append([logs, torch.autograd.grad(logs.sum(), list(params.values()), materialize_grads=True)])
    torch.testing.assert_close(*results)


@pytest.mark.long
@pytest.mark.parametrize(
    "model",
    [
        cjs("~ s(mass) + (1 | year)", "~ seen_last"),
        cjs("~ mixture", mixture=2),
        cjs("~ imputed(length)"),
        cjs(detection="~ (1 | id)"),
        models.popan(),
        pytest.param(models.pradel(), marks=pytest.mark.slow),
        pytest.param(models.closed("~ (1 | id)", likelihood="huggins"), marks=pytest.mark.slow),
        cjs(recovery="~ 1", fidelity="~ 1"),
    ],
    ids=["formulas", "mixture", "gaps", "own effects", "popan", "pradel", "closed", "recoveries"],
)
def test_the_forward_pass_gives_each_likelihood_and_its_gradient(colony, model):
    agree(model.bind(some(colony, colony.animals.index < 60), batch_size=25))


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "study"),
    [
        ("recruitment_lifetime", "recruitment"),
        ("edwards_roberts", "auckland"),
        *(pytest.param(*pair, marks=pytest.mark.slow) for pair in [("roberts", "sandy_bay"), ("mackenzie",) * 2]),
        pytest.param("gilbert_chilvers", "gilbert_chilvers", marks=pytest.mark.slow),
    ],
)
def test_so_it_does_in_the_sea_lion_models(model, study):
    agree(getattr(models, model)().bind(getattr(sl.datasets, study)()), slice(3, None, 7))


def test_the_axes_are_the_studys_animals_and_years():
    study = sl.Study(
        sightings=pd.DataFrame({"id": list("AABB"), "year": [2000, 2002, 2001, 2003]}),
        animals=pd.DataFrame({"id": ["A", "B"], "removed": [2002, None]}),
    )
    bound = cjs("~ C(year)").bind(study)
    values = bound.values({"survival": [0.9, 0.8, 0.7], "detection": 0.6})
    tensors = bound.tensors(values)
    labelled = np.exp(tensors.to_xarray())
    survival = labelled["log_transition"].sel({"from": "alive", "to": "alive", "interval": [2000, 2001, 2002]})
    np.testing.assert_allclose(survival.sel(id=["A", "B"]), [[0.9, 0.8, 1], [1, 0.8, 0.7]])
    np.testing.assert_allclose(labelled["log_emission"].sel(id="B", state="alive"), [1, 1, 0.4, 0.6])
    assert torch.equal(bound.transition(values), tensors.log_transition)
    assert torch.equal(bound.observation(values, [1]), tensors.log_emission[1:])
    assert "survival: ~ C(year)" in repr(bound.transition)
    assert "detection" in repr(bound.observation)
    assert len(repr(bound).splitlines()) == len(repr(tensors).splitlines()) == 4


def test_they_follow_the_model_to_a_device_and_precision(colony):
    early, late = (cjs().bind(colony) for _ in range(2))
    assert isinstance(early.transition, torch.nn.Module)
    for bound in (early.to("meta", torch.float32), late.to("meta", torch.float32)):
        tensors = bound.tensors(bound.values({"survival": 0.8, "detection": 0.6}))
        assert {(each.device.type, each.dtype) for each in tensors} == {("meta", torch.float32)}


def test_a_tensor_too_large_to_hold_is_refused(colony):
    bound = cjs(detection="~ (1 | id)").bind(colony)
    bound.histories.use_nodes({"detection_id": 128})
    with pytest.raises(ValueError, match=r"animals=slice\(0, 292\)"):
        bound.tensors(bound.setup.starting_values())
