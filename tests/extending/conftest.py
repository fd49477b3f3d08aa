import runpy
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest

import pyro_sealion as sl
from pyro_sealion.study.known_tables import SCHEMAS

EXAMPLE = Path(__file__).parents[2] / "examples" / "occupancy.py"


@pytest.fixture(scope="module")
def example():
    """What examples/occupancy.py defines. What it declares, and what a test does, is forgotten afterwards."""
    with mock.patch.dict(SCHEMAS), mock.patch.dict(sl.models.FACTORIES):
        yield SimpleNamespace(path=EXAMPLE, **runpy.run_path(str(EXAMPLE)))
