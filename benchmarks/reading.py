"""CPU time and peak memory of reading simulated sightings, at two sizes, to show that both grow in proportion.

python benchmarks/reading.py [SIGHTINGS]
"""

import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

from pyro_sealion import Study, read_study

SEEN = 5  # sightings of each animal


def write(path: Path, rows: int, dated: bool) -> None:
    random = np.random.default_rng(0)
    animal, visit = np.divmod(random.permutation(rows), SEEN)
    year = 1990 + animal % 20 + (visit // 2 if dated else 2 * visit)
    frame = pd.DataFrame({"id": [f"A{i:07}" for i in animal], "year": year})
    frame["status"] = np.array(["breeder", "nonbreeder", "unknown"])[(animal + year) % 3]
    if dated:
        frame["date"] = [f"{y}-01-{d:02}" for y, d in zip(frame.pop("year"), random.integers(1, 29, rows), strict=True)]
    frame.to_csv(path, index=False)


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def measure(path: Path, from_frame: bool) -> tuple[float, float]:
    frame = pd.read_csv(path) if from_frame else None
    memory, began = peak_megabytes(), time.process_time()
    Study(frame) if from_frame else read_study(path)
    return time.process_time() - began, peak_megabytes() - memory


def main(rows: int) -> None:
    print(f"{'input':<12}{'rows':>10}{'CPU s':>8}{'added MB':>10}{'s per row, against a quarter of the rows':>43}")
    # A process for each step, since a peak of memory never falls.
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool,
    ):
        path = Path(folder, "sightings.csv")
        for kind in ("CSV", "dated log", "DataFrame"):
            results = []
            for size in (rows // 4, rows):
                pool.submit(write, path, size, kind == "dated log").result()
                results.append(pool.submit(measure, path, kind == "DataFrame").result())
            (small, _), (seconds, memory) = results
            print(f"{kind:<12}{rows:>10,}{seconds:>8.1f}{memory:>10.0f}{seconds / small / 4:>43.2f}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000)
