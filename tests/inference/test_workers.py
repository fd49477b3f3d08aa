import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from pyro_sealion.inference.workers import Failure, run_tasks


@pytest.mark.long
def test_errors_and_deaths_are_reported_while_the_rest_go_on():
    def work(task):
        if task == "die":
            os._exit(1)
        return (
            os.getpid(),
            6 // task,
            os.environ["OMP_NUM_THREADS"],
            run_tasks(lambda _: os.getpid(), [0, 1], workers=2),
        )

    seen = []
    results = run_tasks(work, [1, "die", 0, 2, 3], workers=2, progress=False, on_result=lambda i, _: seen.append(i))
    assert sorted(seen) == [0, 1, 2, 3, 4]
    assert "died" in results[1].message
    assert "ZeroDivisionError" in results[2].message
    good = [result for result in results if not isinstance(result, Failure)]
    assert [result[1] for result in good] == [6, 3, 2]
    for process, _, threads, nested in good:
        assert process != os.getpid()
        assert threads == "1"
        assert nested == [process, process]
        with pytest.raises(ProcessLookupError):
            os.kill(process, 0)


@pytest.mark.parametrize(("count", "workers"), [(5, None), (5, 1), (1, 2)])
def test_short_or_single_work_stays_here(count, workers):
    assert run_tasks(lambda _: os.getpid(), range(count), workers=workers, progress=False) == [os.getpid()] * count


def test_threads_take_turns_with_the_generator():
    def draw(seed):
        with torch.random.fork_rng([]):
            torch.manual_seed(seed)
            time.sleep(0.01)
            return torch.rand(()).item()

    with ThreadPoolExecutor(4) as executor:
        assert run_tasks(draw, range(8), executor=executor, progress=False) == [draw(seed) for seed in range(8)]


def test_a_wrong_executor_or_count_is_refused():
    with pytest.raises(TypeError, match="get_executor"):
        run_tasks(abs, [1], executor="dask")
    with pytest.raises(ValueError, match="at least 1"):
        run_tasks(abs, [1], workers=0)
