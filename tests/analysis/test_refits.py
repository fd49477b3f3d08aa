"""Many fits: any executor, failures, resuming, and the commands."""

from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
from analysis.small_studies import HERE, constant, fitted, plain_fit

import pyro_sealion as sl
from pyro_sealion.analysis import refitting
from pyro_sealion.blocks import Constant, Detect, Model, Survive
from pyro_sealion.cli import main


@pytest.fixture
def calls(monkeypatch):
    """Counts refits; the one whose number is a key raises that error."""
    real, log = refitting.refit, {"count": 0}

    def counted(*args, **kwargs):
        log["count"] += 1
        if log["count"] in log:
            raise log[log["count"]]
        return real(*args, **kwargs)

    monkeypatch.setattr(refitting, "refit", counted)
    return log


@pytest.fixture(scope="module")
def serial():
    return sl.validate(plain_fit(), 4, **HERE).replicates


@pytest.mark.slow
def test_processes_and_threads_give_the_same_replicates(serial):
    pd.testing.assert_frame_equal(sl.validate(plain_fit(), 4, workers=2, progress=False).replicates, serial)
    with ThreadPoolExecutor(2) as pool:
        pd.testing.assert_frame_equal(sl.validate(plain_fit(), 4, executor=pool, progress=False).replicates, serial)
    assert not sl.validate(plain_fit(), 4, seed=1, **HERE).replicates.equals(serial)


@pytest.mark.long
def test_a_dask_cluster_gives_the_same_results(serial, calls, tmp_path):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        there = {"executor": client.get_executor(), "progress": False}
        result, sweep = sl.validate(plain_fit(), 4, **there), sl.sweep(plain_fit(), "detection", [0.5, 0.6], **there)
    assert calls["count"] == 0  # none ran in this process
    pd.testing.assert_frame_equal(result.replicates, serial)
    pd.testing.assert_frame_equal(sweep.table, sl.sweep(plain_fit(), "detection", [0.5, 0.6], **HERE).table)


def test_an_interrupted_job_resumes(serial, calls, tmp_path):
    calls[3] = KeyboardInterrupt()
    with pytest.raises(KeyboardInterrupt):
        sl.validate(plain_fit(), 3, out=tmp_path, **HERE)
    (tmp_path / "0.json").write_text('{"rows": ')
    pd.testing.assert_frame_equal(sl.validate(plain_fit(), 4, out=tmp_path, **HERE).replicates, serial)
    assert calls["count"] == 3 + 3  # one was kept, and one damaged
    for change, named in [({"seed": 1}, "seed"), ({"params": {"survival": 0.5}}, "true v"), ({"method": "map"}, "met")]:
        with pytest.raises(ValueError, match=f"another job: its {named}"):
            sl.validate(plain_fit(), 4, out=tmp_path, **change)


def test_a_failed_replicate_is_reported_and_tried_again_on_resuming(serial, calls, tmp_path):
    calls[2] = FloatingPointError("overflow")
    with pytest.warns(sl.FitWarning, match="1 of 4 replicates failed.*overflow"):
        result = sl.validate(plain_fit(), 4, out=tmp_path, **HERE)
    assert result.failures == {1: "FloatingPointError: overflow"}
    pd.testing.assert_frame_equal(result.replicates, serial.query("replicate != 1").reset_index(drop=True))
    assert not sl.validate(plain_fit(), 4, out=tmp_path, **HERE).failures
    assert calls["count"] == 5
    calls.update(dict.fromkeys([6, 7], ValueError("no")))
    with pytest.raises(RuntimeError, match="All 2 replicates failed"):
        sl.validate(plain_fit(), 2, **HERE)


def test_fits_resume_from_a_folder_with_the_users_own_model(calls, tmp_path):
    def model(detection):
        return Model(transition=Survive(Constant("survival")), observation=Detect(detection))

    first = sl.sweep(plain_fit(), model, [0.5], out=tmp_path / "sweep", **HERE)
    second = sl.sweep(plain_fit(), model, [0.5, 0.7], out=tmp_path / "sweep", **HERE)
    assert calls["count"] == 2
    pd.testing.assert_frame_equal(second.table.loc[[0.5]], first.table)
    assert len(sl.rank(second.fits).table) == 2
    assert {path.suffix for path in (tmp_path / "sweep").iterdir()} == {".json", ".nc"}
    with pytest.raises(FileExistsError, match="holds other files"):
        sl.sweep(plain_fit(), model, [0.5], out=tmp_path)


def test_the_compare_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    plain_fit().save("plain/fit.nc")
    fitted(sl.models.cjs(0.5), constant()).save("=half.nc")
    fitted(sl.models.cjs(), constant(100)).save("other.nc")
    command = ["compare", "=half.nc", "plain", "--criterion", "aic", "--out", "table.csv"]
    assert main(command) == 0
    table = pd.read_csv("table.csv")
    assert table["model"].tolist() == ["plain", "'=half.nc"]
    assert table["aic"][0] == pytest.approx(plain_fit().aic)
    assert "simulated data" in capsys.readouterr().out
    for refused, message in [(command, "--force"), (["compare", "plain", "other.nc"], "different data")]:
        assert main(refused) == 2
        assert message in capsys.readouterr().err


@pytest.mark.long
def test_the_validate_command(serial, calls, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    plain_fit().save("run/fit.nc")
    command = ["validate", "run", "--replicates", "4", "--workers", "1", "--quiet", "--out"]
    calls[3] = KeyboardInterrupt()
    assert main([*command, "run"]) == 130
    assert "resumes" in capsys.readouterr().err
    assert main([*command, "run"]) == 0
    assert calls["count"] == 5
    assert pd.read_csv("run/validation_replicates.csv")["estimate"].tolist() == pytest.approx(list(serial["estimate"]))
    assert main([*command, "run"]) == 2
    assert main([*command, "lost", "--simulate-with", "tag_loss=0.3", "--simulate-with", "tags=1"]) == 0
    assert pd.read_csv("lost/validation.csv")["bias"][0] < -0.15
