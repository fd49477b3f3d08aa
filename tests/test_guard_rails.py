"""What keeps a change in PyTorch or Pyro, or a fault of our own, from passing unseen."""

import math
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import pyro_sealion as sl
from pyro_sealion._support import torch_internals
from pyro_sealion.blocks import Constant, Detect, Known, Population, Survive

PACKAGE = Path(sl.__file__).parent


def histories():
    return sl.Study.from_histories(pd.DataFrame({"ch": ["11", "11", "11", "10"]}))


def test_private_names_of_torch_stand_in_one_module():
    private = re.compile(r"\btorch(\.\w+)*\._[a-zA-Z]|\._(schema|cdata|forward_hooks|forward_pre_hooks)\b")
    users = [path.name for path in PACKAGE.rglob("*.py") if private.search(path.read_text("utf-8"))]
    assert users == ["torch_internals.py"]


def test_this_torch_has_every_name_that_is_used():
    assert [path for path, found in torch_internals._FOUND.items() if found is None] == []
    assert torch_internals.missing_for_tracing() == []


@pytest.mark.parametrize("path", torch_internals._FOUND)
def test_a_fit_is_right_without_any_one_of_them(path, monkeypatch):
    monkeypatch.setitem(torch_internals._FOUND, path, None)
    fit = sl.fit(sl.models.cjs(detection=1.0), histories(), "mle", draws=10, progress=False)
    needed = path in torch_internals._FOR_TRACING
    assert fit.estimates["survival"] == pytest.approx(0.75, abs=1e-4)
    assert fit.diagnostics["compiled"] != needed
    assert any("ran eagerly" in note for note in fit.diagnostics["notes"]) == needed


@pytest.mark.long
def test_a_new_process_fits_without_any_of_them_and_leaves_pyro_alone():
    program = """
import pkgutil
import pandas as pd
from pyro.infer.autoguide.gaussian import AutoGaussianDense
before = dict(vars(AutoGaussianDense))
def lacking(path):
    raise AttributeError(path)
pkgutil.resolve_name = lacking
import pyro_sealion as sl
study = sl.Study.from_histories(pd.DataFrame({"ch": ["11", "11", "11", "10"]}))
fit = sl.fit(sl.models.cjs(detection=1.0), study, "mle", draws=10, progress=False)
print(round(float(fit.estimates["survival"]), 4), fit.diagnostics["compiled"], dict(vars(AutoGaussianDense)) == before)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout.split() == ["0.75", "False", "True"], done.stderr


class FailsForTheOld(Known):
    def encode(self, frame, setup):
        if (frame["age"] > 3).all():
            raise ValueError("a fault in the user's own block")
        return super().encode(frame, setup)


def test_a_fault_in_a_block_is_not_taken_for_a_missing_estimate():
    survival = Constant("survival") * FailsForTheOld("age >= 0")
    model = sl.Model(
        transition=Survive(survival), observation=Detect(0.5), population=Population({"alive": 0.5}, 4, mature=2)
    )
    study = sl.Study.from_histories(pd.DataFrame({"ch": ["1101001011", "0110110000"] * 5}))
    fit = sl.fit(model, study, "mle", draws=10, progress=False)
    with pytest.raises(ValueError, match="user's own block"):
        sl.growth_rate(fit)


@pytest.mark.parametrize(
    ("make", "survival"),
    [(lambda rate: 0.3 / rate, 0.75), (lambda rate: 0.25**rate, 0.25**0.4), (lambda rate: 1 + -rate, 0.6)],
)
def test_a_number_combines_with_a_rate_on_either_side(make, survival):
    model = sl.Model(transition=Survive(make(Constant("rate"))), observation=Detect(1.0))
    likelihood = sl.log_likelihood(model, histories(), {"rate": 0.4})["histories"]
    assert math.exp(likelihood) == pytest.approx(survival**3 * (1 - survival))
