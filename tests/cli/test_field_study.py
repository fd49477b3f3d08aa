"""From a workbook to a report, and keeping the fit when something goes wrong on the way."""

import errno
import re
import sys
import tempfile
import threading
import warnings
from contextlib import contextmanager
from datetime import date, timedelta
from itertools import pairwise
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import pyro_sealion as sl
from pyro_sealion.cli import main
from pyro_sealion.study.io.writing import write_files

TRUTH = {"survival[F]": 0.6, "survival[M]": 0.35, "detection": 0.5, "recovery": 0.3}
MONTHS = [(2019, 3), (2019, 4), (2019, 5), (2019, 9), (2019, 12), (2020, 1), (2020, 6), (2020, 7), (2021, 2), (2021, 3)]
CONFIG = """
[study]
path = "birds.xlsx"
occasions = "month"
columns = { Ring = "id" }
simulated = true

[model]
name = "cjs"
survival = "~ Sex"
recovery = "~ 1"

[fit]
method = "mle"
"""


def write_workbook(path, birds=1800):
    """Deaths fall on any day, and sex is written in the log at ringing, and sometimes later."""
    rng, book = np.random.default_rng(0), openpyxl.Workbook()
    days = [date(year, month, int(rng.integers(5, 25))) for year, month in MONTHS]
    book.remove(book.active)
    ringing, log, dead = (book.create_sheet(name) for name in ("Ringing", "Resightings", "Recoveries"))
    for sheet, header in ((ringing, ["Ring", "Date"]), (log, ["Ring", "Date", "Sex"]), (dead, ["Ring", "Date"])):
        sheet.append(header)
    for bird in range(birds):
        ring, sex, first = f"K{bird:04}", "FM"[bird % 2], int(rng.integers(len(days) - 1))
        ringing.append([ring, days[first]])
        log.append([ring, days[first], sex])
        died = days[first] + timedelta(np.ceil(rng.exponential(-365.25 / np.log(TRUTH[f"survival[{sex}]"]))))
        for _, day in pairwise(days[first:]):
            if day < died and rng.random() < TRUTH["detection"]:
                log.append([ring, day.strftime("%d %b %Y"), sex if rng.random() < 0.5 else None])
        if died < date(2021, 9, 1) and rng.random() < TRUTH["recovery"]:
            dead.append([ring, died])
    book.save(path)


@pytest.mark.long
def test_a_monthly_workbook_becomes_a_report_and_gives_back_its_truth(tmp_path, capsys):
    write_workbook(tmp_path / "birds.xlsx")
    (tmp_path / "config.toml").write_text(CONFIG)
    assert main(["fit", str(tmp_path / "config.toml"), "--out", str(tmp_path / "run"), "--quiet"]) == 0
    printed = capsys.readouterr()
    assert "per year" in printed.out
    assert "Warning" not in printed.out + printed.err
    summary = pd.read_csv(tmp_path / "run" / "summary.csv", index_col=0).loc[list(TRUTH)]
    assert (summary["sd"] < 0.025).all()
    assert ((summary["estimate"] - list(TRUTH.values())).abs() < 2.5 * summary["sd"]).all()
    assert main(["report", str(tmp_path / "run"), "--replicates", "20", "--quiet"]) == 0
    page = re.sub(r"data:image[^\"]*", "", (tmp_path / "run" / "report.html").read_text())
    for words in ("covers 2019-03 to 2021-03", "Survival is per year", "Recoveries was read as recoveries"):
        assert words in page
    assert "could not" not in page


@pytest.fixture(scope="module")
def study():
    return sl.Study.from_histories(pd.DataFrame({"ch": ["111", "101", "100", "110"], "freq": [9, 4, 20, 8]}))


@contextmanager
def files_of_at_most(size):
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_full_disk_leaves_the_old_file_and_the_fit(study, tmp_path):
    fit = sl.fit(sl.models.cjs(), study, "mle", progress=False, workers=1)
    fit.save(path := tmp_path / "fit.nc")
    for size in (100, 5_000, path.stat().st_size - 1):
        with pytest.raises(OSError, match=r"fit\.nc"), files_of_at_most(size):
            fit.save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert sl.load(path).summary().equals(fit.summary())


def test_the_command_saves_elsewhere_when_its_disk_is_full(study, tmp_path, monkeypatch, capsys):
    sl.write_study(study, tmp_path / "study")
    write = Path.write_bytes

    def write_unless_full(path, content):
        if tmp_path / "full" in path.parents:
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, content)

    (tmp_path / "full").mkdir()
    monkeypatch.setattr(Path, "write_bytes", write_unless_full)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "full"))
    monkeypatch.setattr(Path, "home", lambda: tmp_path)
    out = ["--out", str(tmp_path / "full" / "run")]
    assert main(["fit", str(tmp_path / "study"), "--model", "cjs", "--method", "mle", "--quiet", *out]) == 2
    refuge = Path(re.search(r"safe in (.*)\.", capsys.readouterr().err)[1])
    assert (refuge.parent, sl.load(refuge / "fit.nc").study) == (tmp_path, study)


def test_a_checkpoint_that_cannot_be_written_is_one_warning(study, tmp_path):
    (tmp_path / "file").touch()
    settings = {"chains": 1, "warmup": 20, "draws": 20, "workers": 1, "progress": False}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = sl.fit(sl.models.cjs(), study, checkpoint=tmp_path / "file" / "checkpoint", **settings)
    assert fit.diagnostics["complete"]
    assert sum("checkpoint was not written" in str(each.message) for each in caught) == 1


@pytest.mark.parametrize("force", [False, True])
def test_the_files_of_two_runs_are_never_mixed(tmp_path, force):
    for attempt in range(20):
        paths, together, done = [tmp_path / str(attempt) / name for name in "abc"], threading.Barrier(2), []

        def run(content, paths=paths, together=together, done=done):
            together.wait()
            try:
                write_files(dict.fromkeys(paths, content), force)
                done.append(content)
            except FileExistsError:
                pass

        threads = [threading.Thread(target=run, args=[content]) for content in (b"one", b"other")]
        for step in (threading.Thread.start, threading.Thread.join):
            for thread in threads:
                step(thread)
        (kept,) = {path.read_bytes() for path in paths[0].parent.iterdir()}
        assert (len(done), kept in done) == (1 + force, True)
