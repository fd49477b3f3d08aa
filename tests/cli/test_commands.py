import os
import signal
import subprocess
import sys
import time
from argparse import Namespace
from pathlib import Path

import pandas as pd
import pytest

import pyro_sealion as sl
from pyro_sealion._support.messages import advice
from pyro_sealion.cli import main
from pyro_sealion.cli.config import Config
from pyro_sealion.cli.messages import with_flags

SEALION = [sys.executable, "-c", "import sys; from pyro_sealion.cli import main; sys.exit(main())"]


@pytest.fixture(scope="module")
def starter(tmp_path_factory):
    folder = tmp_path_factory.mktemp("starter")
    assert main(["init", str(folder)]) == 0
    return folder


@pytest.fixture
def sealion(capsys, tmp_path, monkeypatch):
    """Run the command in an empty folder, and give its status and all that it printed."""
    monkeypatch.chdir(tmp_path)
    return lambda *words: (main([str(word) for word in words]), "".join(capsys.readouterr()))


def test_help_and_inspect_do_not_import_torch():
    code = (
        "import contextlib, sys; from pyro_sealion.cli import main\n"
        "with contextlib.suppress(SystemExit): main(['--help'])\n"
        "assert 'pandas' not in sys.modules\n"
        "assert main(['inspect', 'auckland']) == 0 and 'torch' not in sys.modules"
    )
    printed = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True).stdout
    assert "Simulated study: 5,143 animals" in printed


def test_inspect_takes_the_setting_that_a_message_asks_for(sealion):
    Path("log.csv").write_text("Tag,date\na,01/12/2000\na,02/01/2002\n")
    status, printed = sealion("inspect", "log.csv", "--set", 'columns={"Tag": "id"}')
    assert (status, "day_first=True" in printed) == (2, True)
    settings = ["--set", 'columns={Tag = "id"}', "--set", "day_first=True", "--set", "season_start=12-01"]
    status, printed = sealion("inspect", "log.csv", *settings)
    assert (status, "2001 to 2002" in printed) == (0, True)
    assert "Did you mean 'day_first'" in sealion("inspect", "log.csv", "--set", "dayfirst=true")[1]


@pytest.mark.long
def test_init_keeps_edits(sealion):
    sealion("init", "mine")
    Path("mine/sightings.csv").write_text("mine")
    assert sealion("init", "mine")[0] == 2
    assert Path("mine/sightings.csv").read_text() == "mine"
    assert sealion("init", "mine", "--force")[0] == 0


@pytest.mark.long
def test_fit_writes_what_it_prints_and_keeps_it(sealion, starter):
    words = ["fit", starter / "config.toml", "--out", "run", "--method", "map", "--seed", "3", "--quiet"]
    status, printed = sealion(*words, "--set", "priors.chip_read=Beta(3000, 1000)", "--set", "draws=20")
    fit, summary = sl.load("run/fit.nc"), pd.read_csv("run/summary.csv", index_col="parameter")
    assert (status, fit.method, fit.seed, fit.settings["draws"], fit.study) == (0, "map", 3, 20, sl.read_study(starter))
    assert summary["estimate"].to_dict() == pytest.approx(fit.summary()["estimate"].to_dict())
    assert summary.loc["chip_read", "estimate"] == pytest.approx(0.75, abs=0.01)
    assert set(summary["note"]) == {"simulated data"}
    assert "survival[pup]" in printed
    before = Path("run/fit.nc").read_bytes()
    status, printed = sealion(*words)
    assert (status, "--force" in printed, Path("run/fit.nc").read_bytes()) == (2, True, before)


@pytest.mark.long
def test_results_that_appear_during_a_fit_are_kept_and_so_is_the_fit(sealion, starter, tmp_path, monkeypatch):
    def overtaken(*arguments, fit=sl.fit, **settings):
        Path("summary.csv").write_text("another run's")
        return fit(*arguments, **settings)

    monkeypatch.setattr(sl, "fit", overtaken, raising=False)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    status, printed = sealion("fit", starter / "config.toml", "--out", ".", "--method", "map", "--quiet")
    (saved,) = tmp_path.glob("sealion-*/fit.nc")
    assert (status, str(saved.parent) in printed, Path("summary.csv").read_text()) == (2, True, "another run's")


GOOD = '[study]\ndataset = "auckland_published"\n[model]\nname = "edwards_roberts"\n'


@pytest.mark.long
@pytest.mark.parametrize(
    ("config", "words", "message"),
    [
        (GOOD + "sigam = 2", [], "Did you mean 'sigma'"),
        (GOOD + "[fit]\nchain = 2", [], "Did you mean 'chains'"),
        (GOOD + "[prior]", [], "Did you mean 'priors'"),
        (GOOD + '[priors]\nchip_raed = "Beta(2, 2)"', [], "chip_read"),
        (GOOD + "[priors]\nchip_read = \"open('ran', 'w')\"", [], "open"),
        (GOOD + "[fit]\nchains = 0", [], "chains must be"),
        (GOOD + '[fit]\ncompile = "false"', [], "true or false"),
        (GOOD + "variant = base", [], "line 5"),
        (GOOD.replace("dataset", "datset"), [], "Did you mean 'dataset'"),
        (GOOD.replace("_roberts", "_robert"), [], "Did you mean 'edwards_roberts'"),
        ("seed = 1\n" + GOOD, [], "must stand under"),
        ('[study]\npath = "nowhere"', [], "no file or folder"),
        ('[study]\ndataset = "auckland_published"', [], "--model"),
        (GOOD, ["--set", "sigam=2"], "Did you mean 'sigma'"),
        (GOOD, ["--set", "sigma"], "KEY=VALUE"),
        (GOOD, ["--variant", "bsae"], "base"),
        (GOOD, ["--out", "c.toml/run"], "Cannot write"),
        (GOOD, ["--checkpoint", "c.toml/progress"], "Cannot write"),
        (GOOD, ["--checkpoint", "run/fit.nc"], "file of its own"),
    ],
    ids=lambda value: value[-24:] if isinstance(value, str) else "",
)
def test_bad_input_is_explained_and_leaves_nothing(sealion, config, words, message):
    Path("c.toml").write_text(config)
    status, printed = sealion("fit", "c.toml", "--out", "run", *words)
    assert status == 2
    assert message in printed.partition("Error: ")[2]
    assert os.listdir() == ["c.toml"]


@pytest.mark.parametrize("name", ["auckland", "auckland_published"])
def test_the_auckland_configs(name):
    config = Config.of(name, ["sigma=0.5"], model={"variant": None})
    settings = config.model().recipe["settings"]
    assert (settings["variant"], settings["sigma"], config.fit_settings()["method"]) == ("reference", 0.5, "nuts")
    assert config.study() == getattr(sl.datasets, name)()


@pytest.mark.long
@pytest.mark.parametrize("name", sl.datasets.__all__)
def test_every_bundled_dataset_has_a_config(name):
    config = Config.of(name)
    assert config.study() == getattr(sl.datasets, name)()
    assert config.model().recipe is not None
    assert config.fit_settings()["method"] == "nuts"


@pytest.mark.long
@pytest.mark.skipif(os.name != "posix", reason="sends a signal to a process group")
def test_ctrl_c_saves_the_draws_so_far(starter, tmp_path):
    log = tmp_path / "log"
    words = ["fit", starter / "config.toml", "--out", tmp_path, "--method", "nuts", "--chains", "1", "--warmup", "50"]
    with log.open("w") as output:
        process = subprocess.Popen(
            [*SEALION, *words, "--draws", "1000000"],
            stdout=output,
            stderr=output,
            start_new_session=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job inherits it ignored
        )
    try:
        deadline = time.monotonic() + 300
        while log.read_text().count("Sampling") < 3 and process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.1)
        os.killpg(process.pid, signal.SIGINT)
        assert process.wait(120) == 130, log.read_text()
    finally:
        process.kill()
    diagnostics = sl.load(tmp_path / "fit.nc").diagnostics
    assert not diagnostics["complete"]
    assert 0 < diagnostics["draws"] < 1000000
    assert "incomplete fit" in pd.read_csv(tmp_path / "summary.csv")["note"][0]
    assert "Traceback" not in log.read_text()


@pytest.mark.parametrize(
    ("python", "flags"),
    [
        ("Give <start_pups=500>, or <start_pups> alone.", "Give --start-pups 500, or --start-pups alone."),
        ("Try more <draws=>, or <set force=True>.", "Try more --draws, or add --force."),
        ('<Set missing={{"mass": [-999]}}> if so.', """Add --set 'missing={"mass": [-999]}' if so."""),
        ("Write (1 | id, by=sex), s(age, k=5) or 'a b=c'.", "Write (1 | id, by=sex), s(age, k=5) or 'a b=c'."),
        ("The years of the draws.", "The years of the draws."),
    ],
)
def test_messages_name_flags(python, flags):
    assert with_flags(advice(python), Namespace(start_pups=None, draws=1, years=1, force=False, set=[])) == flags


def test_a_study_with_no_resighting_can_be_inspected(tmp_path, capsys):
    (tmp_path / "sightings.csv").write_text("id,year\na,2001\nb,2002\n")
    assert main(["inspect", str(tmp_path)]) == 0
    assert "2002       1" in capsys.readouterr().out
