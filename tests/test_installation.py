"""The committed package, installed outside the checkout for the Python that runs these tests."""

import os
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]
SCRIPT = """
import pyro_sealion as sl
assert "site-packages" in sl.__file__
fit = sl.fit(sl.models.edwards_roberts(), sl.datasets.auckland(), chains=2, warmup=150, draws=100, progress=False)
assert fit.diagnostics["compiled"]
assert fit.to_arviz().posterior["survival"].shape == (2, 100, 3)
"""


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_bundled_study_fits_after_installing_with_no_compiler(source, tmp_path):
    def run(*command, **environment):
        subprocess.run(command, cwd=tmp_path, env=os.environ | environment, check=True)

    tools, package = tmp_path / "env" / "bin", f"git+{ROOT.as_uri()}"
    run(sys.executable, "-m", "venv", "env")
    if source == "wheel":
        run(tools / "pip", "wheel", "--quiet", "--no-deps", package)
        (package,) = tmp_path.glob("*.whl")
    run(tools / "pip", "install", "--quiet", "--no-compile", f"torch=={version('torch').split('+')[0]}", package)

    bare = {"PATH": str(tools), "CC": "absent", "CXX": "absent"}
    run(tools / "python", "-c", SCRIPT, **bare)
    run(tools / "sealion", "fit", "auckland", "--method", "svi", "--out", "run", "--quiet", **bare)
    found = pd.read_csv(tmp_path / "run" / "summary.csv", index_col=0)
    assert found.loc["survival[mature]", "estimate"] == pytest.approx(0.905, abs=0.002)
