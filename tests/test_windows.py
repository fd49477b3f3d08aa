"""What differs on Windows, imitated here: an orphan keeps its parent's id, and redirected output is in cp1252."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import pyro_sealion as sl
from pyro_sealion.cli.config import Config
from pyro_sealion.study.bundled import bundled

SOURCE = Path(sl.__file__).parent
# These read such characters from users' files, or write them only to pages and figures.
NOT_PRINTED = ("study/parsing.py", "study/cleaning/", "study/io/grid.py", "study/io/text.py", "reporting/", "plots")
ORPHAN = """
import os, time
from pyro_sealion.inference.workers import run_tasks

def as_on_windows(parent):
    os.getppid = lambda: parent
    print(os.getpid(), flush=True)
    time.sleep(300)

run_tasks(as_on_windows, [os.getpid()] * 2, workers=2, progress=False)
"""


@pytest.mark.long
def test_workers_end_with_their_parent_though_its_id_stays():
    psutil = pytest.importorskip("psutil")
    with subprocess.Popen([sys.executable, "-c", ORPHAN], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as parent:
        try:
            workers = [psutil.Process(int(parent.stdout.readline())) for _ in range(2)]
            assert not psutil.wait_procs(workers, 1)[0]
        finally:
            parent.kill()
    alive = [each for each in psutil.wait_procs(workers, 5)[1] if each.status() != psutil.STATUS_ZOMBIE]
    for worker in alive:
        worker.kill()
    assert not alive


def in_cp1252(text):
    return text.encode("cp1252", "replace").decode("cp1252")


@pytest.mark.parametrize("path", sorted(bundled("configs").glob("*.toml")), ids=lambda path: path.stem)
def test_a_bundled_model_prints_in_cp1252(path):
    printed = str(Config.of(str(path)).model())
    assert in_cp1252(printed) == printed


def test_no_message_has_a_character_that_cp1252_lacks():
    problems = []
    for path in SOURCE.rglob("*.py"):
        if not any(part in path.relative_to(SOURCE).as_posix() for part in NOT_PRINTED):
            nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
            docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
            texts = [
                n for n in nodes if isinstance(n, ast.Constant) and isinstance(n.value, str) and n not in docstrings
            ]
            problems += [f"{path}:{node.lineno}" for node in texts if in_cp1252(node.value) != node.value]
    assert problems == []
