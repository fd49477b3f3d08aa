from pathlib import Path

import matplotlib
import pytest
import torch
from hypothesis import settings

settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)
matplotlib.use("agg")

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def real_data():
    """The folder of other people's data sets, which this project may not distribute."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the third-party data sets are not in ../shared/data")
    return SHARED / "data"


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("no CUDA device")
