"""The Cormack-Jolly-Seber likelihood from its definition, and studies to try it on."""

import numpy as np
import pandas as pd

import pyro_sealion as sl

GRID = np.linspace(-8, 8, 401)
WEIGHTS = np.exp(-(GRID**2) / 2) / np.exp(-(GRID**2) / 2).sum()
HISTORIES = ["111111", "100001", "110100", "100000", "010110", "001000", "001111", "000101", "000001", "111000"]


def cjs_probability(history, survival, detection):
    """Summed over the last occasion alive. The rates are functions of the occasion, which may give arrays."""
    seen = [code == "1" for code in history]
    first, last = seen.index(True), len(seen) - 1 - seen[::-1].index(True)
    total, alive = 0.0, 1.0
    for t in range(first, len(seen) - 1):
        if t >= last:
            total = total + alive * (1 - survival(t))
        alive = alive * survival(t) * (detection(t + 1) if seen[t + 1] else 1 - detection(t + 1))
    return total + alive + 0 * survival(0) * detection(1)


def study_of(histories=HISTORIES, **columns):
    ids = [f"a{number:03}" for number in range(len(histories))]
    return sl.Study.from_histories(pd.DataFrame({"id": ids, "ch": histories, **columns}))


def each_animal(model, study, params):
    bound = model.bind(study)
    return bound.animal_log_likelihood(bound.values(params)).exp().numpy()


def design(count, occasions, **columns):
    """Markings alone, spread over the years."""
    marked = pd.DataFrame({"id": [f"a{n:05}" for n in range(count)], "year": 2000 + np.arange(count) % (occasions - 1)})
    effort = pd.DataFrame({"year": [1999 + occasions], "effort": [1]})
    return sl.Study(sightings=marked, animals=marked[["id"]].assign(**columns), effort=effort)


def family(real_data, name):
    return sl.Study.from_histories(pd.read_csv(real_data / "families" / name / "histories.csv"))


def fit(model, study, method="mle", **settings):
    return sl.fit(model, study, method, progress=False, workers=1, **settings)


def assert_recovers(result, truths):
    """Each true value is within 3.5 standard errors, which are small enough for that to mean something."""
    for row, truth in truths.items():
        estimate, sd = result.summary().loc[row, ["estimate", "sd"]]
        assert abs(estimate - truth) < 3.5 * sd < 0.7 * max(abs(truth), 0.5), row
