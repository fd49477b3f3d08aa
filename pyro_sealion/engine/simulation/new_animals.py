"""The animals that a simulation catches, where the model explains first captures too."""

from copy import copy
from typing import Any

import numpy as np
import pandas as pd
import torch

from pyro_sealion.engine.bound import BoundModel
from pyro_sealion.engine.core.distributions import Multinomials
from pyro_sealion.engine.core.values import Values


def with_new_animals(bound: BoundModel, values: Values) -> BoundModel:
    """The bound model, with a design whose first captures are drawn from the population, if it has one.

    Each new animal copies one of the study's of its kind, first caught then if there is one, so that the design has
    covariates, blanks and losses on capture as the study has. Its sightings are still to be drawn.
    """
    term: Any = next((term for term in bound.other_terms.values() if term.catches_animals), None)
    if term is None:
        return bound
    study, first, size = bound.prepared, term.first(values), term.sizes(values)[0]
    shares = torch.cat([first, 1 - first.sum(1, keepdim=True)], 1)
    counts = Multinomials((size + torch.rand(len(size))).floor(), shares).sample()[:, :-1].long().numpy()
    if not counts.any():
        raise ValueError("No animal was caught in this simulation. Give a larger population, or higher detection.")
    cell, marked = np.repeat(np.arange(counts.size), counts.ravel()), study.animals["marked"].to_numpy()
    kind, year = cell // len(study.years), cell % len(study.years) + study.years[0]

    theirs = term.kinds.place * len(study.years) + marked - study.years[0]
    order = np.argsort(theirs)
    low, high = (np.searchsorted(theirs[order], cell, side) for side in ("left", "right"))
    chosen = order[(low + torch.rand(len(cell)).numpy() * (high - low)).astype(int).clip(max=len(order) - 1)]
    source = np.where(high > low, chosen, term.kinds.first[kind])
    new = pd.DataFrame(
        {"id": study.animals["id"].to_numpy()[source], "new id": [f"S{n + 1:06}" for n in range(len(cell))]}
    )
    new = new.assign(**{"new year": year, "was": marked[source]})
    tables = {name: new.merge(table, on="id") for name, table in study.tables.items() if "id" in table}
    animals, sightings = tables["animals"], tables["sightings"]
    sightings = sightings[(sightings["new year"] == sightings["was"]) | (sightings["year"] == sightings["was"])]
    tables["sightings"] = sightings.assign(year=sightings["year"] + sightings["new year"] - sightings["was"])
    emptied = {name: animals[name].where(high > low) for name in ("removed", "cohort") if name in animals}
    tables["animals"] = animals.assign(marked=year, **emptied)
    tables = {name: table.assign(id=table["new id"]).drop(columns=new.columns[1:]) for name, table in tables.items()}
    if bound.study.occasions is None:  # which keeps an occasion at either end that catches nothing
        tables["occasions"] = pd.DataFrame({"year": study.years})

    changed = copy(bound)
    changed.study, changed.setup = bound.study.replace(**tables), bound.setup.for_study(study.replace(**tables))
    return changed
