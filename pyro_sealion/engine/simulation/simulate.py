"""New data from a model's own declaration."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch

from pyro_sealion._random import seeded
from pyro_sealion.engine.bound import BoundModel, given_values
from pyro_sealion.engine.core.animal_years import RECORDED, AnimalYears
from pyro_sealion.engine.core.values import Values
from pyro_sealion.engine.histories import FollowUp
from pyro_sealion.engine.matrices import encode_matrix
from pyro_sealion.engine.model import Model
from pyro_sealion.engine.observations.base import Observation, choose, encode_observations, rates_only_when_seen
from pyro_sealion.engine.observations.first_capture import Start
from pyro_sealion.engine.process import ProcessSetup
from pyro_sealion.engine.simulation.histories import known_fates
from pyro_sealion.engine.transitions.steps import encode_transitions
from pyro_sealion.study import Study

_ANIMALS_AT_A_TIME = 50_000


def simulate(model: Model, study: Study, params: Mapping[str, Any], seed: int = 0) -> Study:
    """A study with the same animals marked and the same effort, and all that the model explains drawn anew.

    >>> import pyro_sealion as sl
    >>> from pyro_sealion.blocks import Constant, Detect, Survive
    >>> model = Model(transition=Survive(Constant("survival")), observation=Detect(1.0))
    >>> design = sl.Study(sightings=pd.DataFrame({"id": ["A", "B"], "year": [2000, 2002]}))
    >>> sl.simulate(model, design, {"survival": 1.0}).sightings["year"].tolist()
    [2000, 2001, 2002, 2002]
    """
    bound = model.bind(study)
    return replicate(bound, given_values(bound, params), seed)


def replicate(bound: BoundModel, values: Values, seed: int) -> Study:
    """`simulate`, for a model that is already bound."""
    study, changed = bound.study, {}
    with seeded(seed), torch.no_grad():
        if bound.histories is not None:
            changed = {"sightings": draw_sightings(bound.setup, values), "effort": _effort_to_the_end(study)}
        for term in bound.setup.terms.values():
            changed |= term.written(term.replicate(values), study.tables | changed)
    return study.replace(**changed, simulated=True, description=f"Simulated from {bound.model.name}.")


def draw_sightings(setup: ProcessSetup, values: Values) -> pd.DataFrame:
    """A new `sightings` table, from torch's generator."""
    study = setup.study
    kept = known_fates(setup.model, study)
    parts = [study.sightings[study.sightings["id"].isin(study.animals["id"][kept])]]
    free = np.flatnonzero(~kept)
    for first in range(0, len(free), _ANIMALS_AT_A_TIME):
        parts += _draw_lives(FollowUp.in_study(study, free[first : first + _ANIMALS_AT_A_TIME]), setup, values)
    drawn = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
    if not any("status" in block.columns for block in setup.model.observation):
        drawn["status"] = drawn.get("status", pd.Series(np.nan, drawn.index, object)).fillna("1")
    used = {column for block in (*setup.model.start, *setup.model.observation) for column in block.columns}
    return drawn[
        [name for name in drawn if name in ("id", "year", "status") or (name in used and drawn[name].notna().any())]
    ]


def _draw_lives(follow_up: FollowUp, setup: ProcessSetup, values: Values) -> list[pd.DataFrame]:
    model, states, sightings = setup.model, setup.model.state_space, setup.study.sightings
    marking = follow_up.marking.with_sightings(column for block in model.start for column in block.columns)
    index, table = encode_observations([b for b in model.start if isinstance(b, Start)], states, marking, setup)
    state = choose(table(values)[index])

    rows = marking.rows("sightings")
    recorded = [block for block in model.start if not isinstance(block, Start)]
    first = _draw_records(recorded, marking, state, {"seen": rows >= 0}, setup, values)
    markings = sightings.iloc[rows[rows >= 0]].assign(**{name: first[name].to_numpy() for name in first.columns[2:]})
    if not len(follow_up.intervals):
        return [markings]

    index, table = encode_transitions(model.transition, states, follow_up.intervals, setup)
    matrices, path, offset = table(values), np.empty(len(follow_up.intervals), np.int64), follow_up.offset
    for since in range(follow_up.length.max()):
        who = np.flatnonzero(follow_up.length > since)
        path[offset[who] + since] = state[who] = choose(matrices[index[offset[who] + since], state[who]])
    present = np.flatnonzero(path < len(states) - 1)
    return [
        markings,
        _draw_records(model.observation, follow_up.occasions.take(present), path[present], {}, setup, values),
    ]


def _draw_records(
    blocks: Sequence[Observation],
    cells: AnimalYears,
    state: np.ndarray,
    record: dict[str, Any],
    setup: ProcessSetup,
    values: Values,
) -> pd.DataFrame:
    """Rows of `sightings` for the cells that are seen."""
    for block in [*blocks, None]:
        if "seen" in record and not (block and block.sees_alone):
            seen = np.flatnonzero(record["seen"])
            cells, state, record = cells.take(seen), state[seen], {name: each[seen] for name, each in record.items()}
        if block is None or not len(cells):
            break
        known = cells.with_values({name if name == "seen" else RECORDED + name: each for name, each in record.items()})
        index, table = encode_matrix(
            block, setup.model.state_space, known, rates_only_when_seen(block, setup) if record else setup
        )
        record = record | block.sample(table(values)[index, state], record, setup)
    columns = {name: pd.Series(each).infer_objects() for name, each in record.items() if name != "seen"}
    return pd.DataFrame({"id": cells.animals["id"].array.take(cells.animal), "year": cells.year, **columns})


def _effort_to_the_end(study: Study) -> pd.DataFrame:
    """The effort table with a row for the last survey, which must count even if nobody is then seen."""
    idle = [] if study.effort is None else study.effort["year"][study.effort["effort"] == 0].tolist()
    last = pd.DataFrame({"year": [year for year in study.years if year not in idle][-1:], "effort": np.nan})
    return last if study.effort is None else pd.concat([study.effort, last]).drop_duplicates("year")
