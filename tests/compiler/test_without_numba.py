"""Fits go on when Numba's cache is full or damaged, or its compiler is switched off."""

import errno
import os
import runpy
import subprocess
import sys

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from pyro_sealion._support.native import native


@pytest.fixture
def times(tmp_path, monkeypatch):
    """Compiles `factor * x` afresh from one file, whose cache is under `tmp_path`."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    path = tmp_path / "source.py"

    def compiled(factor, signature=None):
        text = f"def times(x):\n    return {factor} * x\n"
        if not path.exists() or path.read_text() != text:
            path.write_text(text)
        return native(runpy.run_path(str(path), run_name=__name__)["times"], signature)

    return compiled


def no_room(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize("signature", [None, "int64(int64)"])
def test_a_full_disk_stops_nothing_and_leaves_no_stale_code(times, monkeypatch, signature):
    assert times(2, signature)(1) == 2
    with monkeypatch.context() as full:
        full.setattr(IndexDataCacheFile, "_save_data", no_room)
        assert times(30, signature)(1) == 30
    assert times(30, signature)(1) == 30


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_cache_is_replaced(times, tmp_path, pattern):
    times(2)(1)
    [file] = tmp_path.rglob(pattern)
    file.write_bytes(file.read_bytes()[:10])
    assert times(2)(1) == 2
    again = times(2)
    assert again(1) == 2
    assert sum(again.stats.cache_hits.values()) == 1


UNCOMPILED = """
import pandas as pd
import pyro_sealion as sl

study = sl.Study.from_histories(pd.DataFrame({"ch": ["11", "10"], "freq": [30, 10]}))
for method, settings in ("mle", {}), ("nuts", {"chains": 1, "warmup": 60, "draws": 150, "workers": 1}):
    fit = sl.fit(sl.models.cjs(detection=1.0), study, method, progress=False, **settings)
    assert any("NUMBA_DISABLE_JIT" in note for note in fit.diagnostics["notes"])
    print(fit.summary()["estimate"]["survival"])
"""


@pytest.mark.long
def test_fits_run_in_torch_when_the_compiler_is_disabled():
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    run = subprocess.run([sys.executable, "-c", UNCOMPILED], env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    mle, posterior_mean = map(float, run.stdout.split())
    assert mle == pytest.approx(30 / 40, abs=1e-5)
    assert posterior_mean == pytest.approx(31 / 42, abs=0.03)
