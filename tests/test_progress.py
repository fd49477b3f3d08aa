import sys
from types import SimpleNamespace

from pyro_sealion._support.progress import progress_bar


def test_a_log_gets_a_few_lines_from_an_hour_of_work(capsys, monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr("tqdm.std.time", lambda: clock.now)
    with progress_bar(total=3600, desc="Sampling") as bar:
        for _ in range(3600):
            clock.now += 1
            bar.update()
    log = capsys.readouterr().err
    assert 5 < len(log.splitlines()) < 15
    assert log.startswith("Sampling 0%")
    assert "\r" not in log
