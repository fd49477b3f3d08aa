"""Run one measurement in a process of its own, and lay out results."""

import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]


def last_json(command: Sequence[object], **environment: str) -> dict[str, Any]:
    done = subprocess.run(
        [sys.executable, *map(str, command)], cwd=ROOT, env=os.environ | environment, stdout=subprocess.PIPE, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])


def apart(
    job: Callable[..., dict[str, Any]], *arguments: object, cold: bool = False, cache: str = ""
) -> dict[str, Any]:
    """What `job` returns in a new process, with its peak `gigabytes`.

    A `cold` one finds nothing compiled, and one with a `cache` only what earlier ones left in that folder.
    """
    print(f"{job.__name__}{arguments}", file=sys.stderr, flush=True)
    command = ["-m", __name__, job.__module__, job.__name__, json.dumps(arguments, default=str)]
    with tempfile.TemporaryDirectory() as empty:
        return last_json(command, **({"NUMBA_CACHE_DIR": cache or empty} if cold or cache else {}))


def milliseconds(work: Callable[[], object], seconds: float = 1.0) -> float:
    """The median time of a call, after one to warm up."""
    work()
    times: list[float] = []
    while len(times) < 3 or sum(times) < seconds:
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return 1e3 * statistics.median(times)


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def shown(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *([shown(value) for value in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


if __name__ == "__main__":
    module, name, given = sys.argv[1:]
    print(json.dumps(getattr(import_module(module), name)(*json.loads(given)) | {"gigabytes": peak_gigabytes()}))
