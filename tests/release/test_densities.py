"""Each bundled config has the log density that it had in the second release."""

import json

import pytest
from release import densities, saved

RELEASE = json.loads((saved.SECOND / "densities.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("config", RELEASE)
def test_a_bundled_config_keeps_its_log_density(config):
    assert densities.of_config(config) == pytest.approx(RELEASE[config], rel=0, abs=1e-10)
