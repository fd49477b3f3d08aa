"""A new user's first commands, as `sealion init` prints them."""

import shlex
from pathlib import Path

import pandas as pd
import pytest

import pyro_sealion as sl
from pyro_sealion.cli import main
from pyro_sealion.cli.config import Config
from pyro_sealion.models.registry import STARTERS


@pytest.mark.long
@pytest.mark.parametrize("name", STARTERS)
def test_each_starter_reads_and_binds_without_a_doubt(name, tmp_path, recwarn):
    assert main(["init", str(tmp_path), "--model", name]) == 0
    config = Config.of(str(tmp_path / "config.toml"))
    bound = config.model().bind(config.study())
    assert (bound.model.made_by, bound.study.simulated) == (name, True)
    assert not [*recwarn, *bound.setup.cautions]


@pytest.mark.slow
@pytest.mark.parametrize("name", STARTERS)
def test_the_printed_commands_run_cleanly(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["init", "my study", "--model", name]) == 0
    commands = [shlex.split(line)[1:] for line in capsys.readouterr().out.splitlines()[1:]]
    assert ("project" in [words[0] for words in commands]) == (name == "edwards_roberts")
    for words in commands:
        status, output = main(words), capsys.readouterr()
        assert status == 0, output.err
        assert "Warning" not in output.out + output.err
        assert "doubtful" not in output.out
        assert "does not fit" not in output.out
        assert len(output.err.splitlines()) < 30
    assert set(pd.read_csv("my study/run/checks/checks.csv")["verdict"]) == {"no sign of misfit"}
    assert 'class="bad"' not in Path("my study/run/report.html").read_text()


def test_the_starters_census_cannot_pass_for_real(tmp_path):
    assert main(["init", str(tmp_path)]) == 0
    (tmp_path / "study.toml").unlink()
    with pytest.warns(UserWarning, match=r"census\.csv is noted as simulated"):
        sl.read_study(tmp_path)
