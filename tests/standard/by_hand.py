"""Likelihoods from their definitions, with dictionaries and loops, and small studies to try them on."""

from collections import defaultdict
from itertools import product
from math import log

import pandas as pd
import pytest

import pyro_sealion as sl


def study_of(histories, **others):
    """From histories such as "1 0 2", at occasions from 2000. Keywords are columns of animals, or else tables."""
    columns = {name: others.pop(name) for name in list(others) if isinstance(others[name], list)}
    wide = pd.DataFrame([history.split() for history in histories]).rename(columns=lambda t: str(2000 + t))
    return sl.Study.from_histories(wide.assign(id=[f"a{i:04}" for i in range(len(wide))], **columns), **others)


def every_history(first, later, occasions):
    return [" ".join(codes) for codes in product(first, *[later] * (occasions - 1))]


def chance(history, start, step, record):
    """`start(code)` and `step(t, state)` give {state: chance}; `record(t, state)` gives {code: chance}."""
    codes = history.split()
    marked = next(t for t, code in enumerate(codes) if code != "0")
    now = start(codes[marked])
    for t in range(marked + 1, len(codes)):
        after = defaultdict(float)
        for state, weight in now.items():
            for to, moves in step(t - 1, state).items():
                after[to] += weight * moves * record(t, to).get(codes[t], 0.0)
        now = after
    return sum(now.values())


def assert_agrees(model, params, histories, start, step, record, **others):
    """Compare the chance of each history that is possible, and check that they leave out nothing."""
    chances = {history: chance(history, start, step, record) for history in histories}
    possible = [history for history in histories if chances[history] > 0]
    assert sum(chances.values()) == pytest.approx(
        sum(sum(start(c).values()) for c in {h.split()[0] for h in histories})
    )
    others = {name: value * len(possible) if isinstance(value, list) else value for name, value in others.items()}
    bound = model.bind(study_of(possible, **others))
    found = bound.animal_log_likelihood(bound.values(params)).tolist()
    assert found == pytest.approx([log(chances[history]) for history in possible], abs=1e-10)


def design(each_year, years, statuses=("1",), **columns):
    """A study of markings alone, to simulate from."""
    rows = pd.DataFrame(list(product(range(2000, 1999 + years), statuses, range(each_year))))
    ids = [f"a{i}" for i in range(len(rows))]
    return sl.Study(
        sightings=pd.DataFrame({"id": ids, "year": rows[0], "status": rows[1]}),
        animals=pd.DataFrame(
            {"id": ids, "marked": rows[0], **{k: v * (len(ids) // len(v)) for k, v in columns.items()}}
        ),
        effort=pd.DataFrame({"year": [1999 + years], "effort": [1]}),
    )


def assert_recovers(model, study, params, widest=0.06):
    """Each true value lies within 3.5 standard errors of its estimate, and those are small enough to mean something."""
    fit = sl.fit(model, sl.simulate(model, study, params, seed=1), method="mle", progress=False)
    summary = fit.summary()
    for name, value in params.items():
        for row, truth in (
            {f"{name}[{k}]": v for k, v in value.items()}.items() if isinstance(value, dict) else [(name, value)]
        ):
            estimate, sd = summary.loc[row, ["estimate", "sd"]]
            assert abs(estimate - truth) < 3.5 * sd < 3.5 * widest * max(1, 4 * truth * (truth > 1)), row
    return fit
