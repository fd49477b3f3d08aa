"""Simulating from each bundled config's fit, phantoms and all, and fitting again gives back the values used."""

import numpy as np
import pytest

import pyro_sealion as sl
from pyro_sealion.cli.config import Config
from pyro_sealion.study.bundled import bundled

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::pyro_sealion.FitWarning")]
REPLICATES = 4


@pytest.mark.parametrize("path", sorted(bundled("configs").glob("*.toml")), ids=lambda path: path.stem)
def test_a_refit_recovers_the_truth(path):
    config = Config.of(str(path))
    model, study = config.model(), config.study()
    # A point fit of Sandy Bay has many rates that are confounded or on a boundary, and one of MacKenzie's is slow.
    method = "svi" if path.stem in ("mackenzie", "roberts", "sandy_bay", "sandy_bay_tags") else "map"
    fit = sl.fit(model, study, method, progress=False)
    params = {name: value for name, value in fit.estimates.items() if fit.bound.quantities[name].sampled}
    refits = [
        sl.fit(model, sl.simulate(model, study, params, seed), method, progress=False) for seed in range(REPLICATES)
    ]
    truth = fit.summary().drop(index="eta", errors="ignore")  # pup mass loses its mean when standardised again
    errors = sum(refit.summary()["estimate"] for refit in refits) / REPLICATES - truth["estimate"]
    spread = sum(refit.summary()["sd"] ** 2 for refit in refits) / REPLICATES
    scores = (errors / spread**0.5).dropna()
    print(path.stem, scores.abs().nlargest(3).round(2).to_dict(), np.mean(scores**2) ** 0.5)
    assert len(scores) > len(truth) / 2
    assert np.mean(scores**2) ** 0.5 < 0.8  # 0.5 is expected of the mean of four
    assert scores.abs().max() < 2.5
