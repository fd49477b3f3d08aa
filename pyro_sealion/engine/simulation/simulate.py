"""New data from a model's own declaration."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch

from pyro_sealion._support.host import on_host
from pyro_sealion._support.seeding import seeded
from pyro_sealion.engine.at_params import bind_at
from pyro_sealion.engine.bound import BoundModel
from pyro_sealion.engine.core.values import Values
from pyro_sealion.engine.model import Model
from pyro_sealion.engine.simulation.histories import Simulator, known_fates
from pyro_sealion.engine.simulation.new_animals import with_new_animals
from pyro_sealion.engine.simulation.trap_dependence import at_values
from pyro_sealion.study import Study

_ANIMALS_AT_A_TIME = 50_000


@on_host()
def simulate(model: Model, study: Study, params: Mapping[str, Any], seed: int = 0) -> Study:
    """A study with the same animals marked and the same effort, and all that the model explains drawn anew.

    A model with a superpopulation, such as `closed` or `popan`, explains first captures, and so catches new animals.

    >>> import pyro_sealion as sl
    >>> from pyro_sealion.blocks import Constant, Detect, Survive
    >>> model = Model(transition=Survive(Constant("survival")), observation=Detect(1.0))
    >>> design = sl.Study(sightings=pd.DataFrame({"id": ["A", "B"], "year": [2000, 2002]}))
    >>> sl.simulate(model, design, {"survival": 1.0}).sightings["year"].tolist()
    [2000, 2001, 2002, 2002]
    """
    return replicate(*bind_at(model, study, params, strict=False), seed)


def replicate(bound: BoundModel, values: Values, seed: int) -> Study:
    """`simulate`, for a model that is already bound."""
    with seeded(seed), torch.no_grad():
        values = bound.population.realised(values) if bound.population else values
        design, changed = with_new_animals(bound, values), {}
        study = design.study
        if bound.histories is not None:
            changed = _histories(design, values) | {"effort": _effort_to_the_end(study)}
        for term in (term for term in bound.other_terms.values() if term.replicated):
            changed |= term.written(term.replicate(values), study.tables | changed)
    return study.replace(**changed, simulated=True, description=f"Simulated from {bound.model.name}.")


def _histories(bound: BoundModel, values: Values) -> dict[str, pd.DataFrame]:
    """A new `sightings` table, and `animals` if any are lost on capture."""
    model, study, animals, changed = bound.model, bound.prepared, bound.study.animals, {}
    fated, count = animals["id"][known_fates(model, study)], -(-len(animals) // _ANIMALS_AT_A_TIME)
    parts = [bound.study.sightings[bound.study.sightings["id"].isin(fated)]]
    for first in range(count):
        make = partial(Simulator, bound, ["mark"] * ("mark" in animals), slice(first, None, count))
        simulator = bound.setup.per_study(Simulator, make) if count == 1 else make()
        markings, resightings, last = at_values(simulator, values).draw()
        marked = study.sightings.iloc[simulator.marker.cells.rows("sightings")[markings.at]].reset_index(drop=True)
        parts += [marked.assign(**simulator.marker.table(markings)), simulator.observer.table(resightings)]
        moved = last != simulator.observed.last
        if simulator.losses_at_marking and "removed" in animals:  # in the last session, only the records show losses
            moved |= last == study.years[-1]
        if moved.any():
            animals.loc[simulator.animals[moved], "removed"] = np.where(last < study.years[-1], last, np.nan)[moved]
            changed["animals"] = animals
    drawn = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
    if not any("status" in block.columns for block in model.observation):
        drawn["status"] = drawn.get("status", pd.Series(np.nan, drawn.index, object)).fillna("1")
    used = {column for block in (*model.start, *model.observation) for column in block.columns}
    kept = [name for name in drawn if name in ("id", "year", "status") or (name in used and drawn[name].notna().any())]
    return changed | {"sightings": drawn[kept]}


def _effort_to_the_end(study: Study) -> pd.DataFrame:
    """The effort table with a row for the last survey, which must count even if nobody is then seen."""
    idle = study.years_without_effort
    last = pd.DataFrame({"year": [year for year in study.years if year not in idle][-1:], "effort": np.nan})
    return last if study.effort is None else pd.concat([study.effort, last]).drop_duplicates("year")
