"""Chains on executors, and runs that are interrupted, with real processes."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from inference.small_cases import binomial, constant

import pyro_sealion as sl

psutil = pytest.importorskip("psutil")
pytestmark = pytest.mark.filterwarnings("ignore::pyro_sealion.FitWarning")
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")

SHORT = {"chains": 3, "warmup": 100, "draws": 150, "progress": False}
# No `if __name__ == "__main__"`, as in a notebook.
SCRIPT = """
import signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
import pyro_sealion as sl
from inference.small_cases import constant
sl.fit(*constant(), chains=2, warmup=100, draws=int(sys.argv[1]), workers=2, checkpoint="run.npz").save("fit.nc")
"""


def wait_for(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return result


def stretches(path):
    if not path.exists():
        return 0
    with np.load(path) as arrays:
        return sum(key.endswith(".x") for key in arrays)


def gone(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


@pytest.fixture
def sampling(tmp_path):
    """Start the script, and once it has draws give its process and that one's children."""
    started = []

    def start(draws):
        (tmp_path / "script.py").write_text(SCRIPT)
        environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(Path(__file__).parents[1]), *sys.path])}
        command = [sys.executable, "script.py", str(draws)]
        started.append(run := subprocess.Popen(command, cwd=tmp_path, env=environment, start_new_session=True))
        wait_for(lambda: stretches(tmp_path / "run.npz") > 8 or run.poll() is not None)
        return run, psutil.Process(run.pid).children(recursive=True)

    yield start
    for run in started:
        run.kill()
        run.wait()


@pytest.mark.long
@posix
def test_ctrl_c_returns_the_draws_so_far_and_leaves_no_worker(sampling, tmp_path):
    run, children = sampling(1_000_000)
    os.killpg(run.pid, signal.SIGINT)
    assert run.wait(120) == 0
    fit = sl.load(tmp_path / "fit.nc")
    assert not fit.diagnostics["complete"]
    assert 100 <= fit.posterior.sizes["draw"] < 1_000_000
    assert "incomplete" in repr(fit)
    assert len(children) >= 2
    wait_for(lambda: all(map(gone, children)), 30)


@pytest.mark.long
@posix
def test_a_killed_run_leaves_no_worker_and_resumes_to_the_same_draws(sampling, tmp_path):
    run, children = sampling(4000)
    run.kill()
    wait_for(lambda: all(map(gone, children)), 30)
    settings = {"chains": 2, "warmup": 100, "draws": 4000, "workers": 1, "progress": False}
    assert stretches(tmp_path / "run.npz") < 80
    resumed = sl.fit(*constant(), checkpoint=tmp_path / "run.npz", **settings)
    assert resumed.posterior.identical(sl.fit(*constant(), **settings).posterior)


def test_a_checkpoint_is_resumed_only_by_its_own_run(tmp_path, monkeypatch):
    path = tmp_path / "run.npz"
    first = sl.fit(*binomial(), checkpoint=path, **SHORT)
    monkeypatch.delattr("pyro_sealion.inference.nuts.sampler.Segment")  # there must be nothing left to run
    assert sl.fit(*binomial(), checkpoint=path, **SHORT).posterior.identical(first.posterior)
    for case, change, what in [
        (binomial(), {"seed": 1}, "seed"),
        (binomial(29), {}, "study"),
        (binomial(), {"priors": {"survival": "Beta(2, 2)"}}, "model"),
    ]:
        with pytest.raises(ValueError, match=f"another run: its {what}"):
            sl.fit(*case, checkpoint=path, **SHORT, **change)
    path.write_text("my notes")
    with pytest.raises(ValueError, match="not a checkpoint"):
        sl.fit(*binomial(), checkpoint=path, **SHORT)
    assert path.read_text() == "my notes"


@pytest.mark.long
def test_a_dead_worker_is_reported_and_the_other_chain_kept():
    earlier = set(psutil.Process().children())

    def new_workers():
        return [p for p in set(psutil.Process().children()) - earlier if "popen_loky" in " ".join(p.cmdline())]

    def kill_one():
        wait_for(lambda: len(new_workers()) == 2)
        time.sleep(0.3)  # it has its task, and is importing torch
        new_workers()[0].kill()

    killer = threading.Thread(target=kill_one)
    killer.start()
    with pytest.warns(sl.FitWarning, match="chain was lost.*died"):
        fit = sl.fit(*constant(), workers=2, **SHORT | {"chains": 2})
    killer.join()
    assert (fit.posterior.sizes["chain"], fit.posterior.sizes["draw"]) == (1, 150)
    assert not fit.diagnostics["complete"]
    assert not new_workers()


@pytest.mark.long
def test_threads_and_dask_give_the_same_draws():
    distributed = pytest.importorskip("distributed")
    expected = sl.fit(*constant(), workers=1, **SHORT).posterior
    with ThreadPoolExecutor(3) as executor:
        assert sl.fit(*constant(), executor=executor, **SHORT).posterior.identical(expected)
    cluster = distributed.LocalCluster(n_workers=1, threads_per_worker=2, dashboard_address=None)
    with cluster, distributed.Client(cluster) as client:
        assert sl.fit(*constant(), executor=client.get_executor(), **SHORT).posterior.identical(expected)
