"""Questions to a bound model: a rate at given values of its variables, and each animal's states."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from pyro_sealion import hmm
from pyro_sealion.model.bound import BoundModel
from pyro_sealion.model.frames import cross, distinct
from pyro_sealion.model.histories import Lives, encode_lives
from pyro_sealion.model.values import Values
from pyro_sealion.model.wording import listing, require_choice, suggest

_MOST_ROWS = 5000
_CELLS_AT_A_TIME = 2**23


def rate_table(bound: BoundModel, name: str, at: Mapping[str, Any]) -> tuple[pd.DataFrame, Callable[[Values], Tensor]]:
    """Rows of a rate's variables, and what computes the rate in each.

    The variables in `at` take every combination of the values given. The others take those that occur in the study.
    """
    rate, setup = bound.model.rate(name), bound.setup
    observed = setup.frame(rate)
    known = rate.variables | {"age", "year", "state"}
    for variable in at:
        if variable not in known:
            raise ValueError(f"{name!r} does not depend on {variable!r}. {suggest(variable, known)}")
    given = pd.DataFrame(index=[0])
    for variable, wanted in at.items():
        column = pd.Series(np.atleast_1d(wanted) if not isinstance(wanted, range) else list(wanted))
        if variable in observed and isinstance(kind := observed[variable].dtype, pd.CategoricalDtype):
            for level in column:
                require_choice(variable, level, kind.categories)
            column = column.astype(kind)
        given = cross(given, column.to_frame(variable))
    # What follows from the variables given, such as a covariate from the year, is matched to them.
    yearly = set(setup.study.tables.get("covariates", ())) if "year" in at else set()
    linked = sorted((rate.variables - set(at)) & yearly)
    if linked:
        given = given.merge(setup.study.covariates[["year", *linked]], "left", "year")
    free = sorted(rate.variables - set(given))
    others = distinct(observed.dropna(subset=free), free)[1].sort_values(free)
    if len(others) > _MOST_ROWS:
        raise ValueError(f"{name!r} takes very many values. Say at which values of {listing(free)} to give it.")
    rows = cross(given, others).reset_index(drop=True)
    index, table = setup.encode(rate, rows)
    return rows, lambda values: table(values)[torch.from_numpy(np.array(index))]


def state_probabilities(bound: BoundModel, values: Values) -> xr.DataArray:
    """(id, year, state): the chance of each state given the whole history; NaN outside the years she is followed."""
    study, states = bound.setup.study, bound.model.state_space
    if bound.histories is None:
        raise ValueError("This study has no individual histories.")
    years, size, ids = study.years, len(states), study.animals["id"].to_numpy()
    chances = np.full((len(ids), len(years), size), np.nan)
    parts = int(np.ceil(chances.size * size / _CELLS_AT_A_TIME))
    for chunk in bound.histories.parts:
        lives = Lives.in_study(study, chunk.animals)
        histories, encodings = bound.setup.once(chunk, lambda lives=lives: encode_lives(lives, bound.setup))  # type: ignore[misc]
        with torch.no_grad():
            initial, transition, emission = (table(values) for _, table in encodings)
        # Histories are padded at their end with steps that change nothing.
        transition = torch.cat([transition, torch.eye(size, dtype=transition.dtype)[None]]).log()
        emission = torch.cat([emission, torch.ones_like(emission[:1])]).log()
        since = np.arange(lives.length.max() + 1)
        for some in np.array_split(np.arange(len(chunk.animals)), min(parts, len(chunk.animals))):
            followed = since <= lives.length[some, None]
            step = np.where(followed & (since > 0), lives.offset[some, None] + since - 1, -1)
            moves, records = (
                np.where(step >= 0, each[step], -1) for each in (histories.transition, histories.emission)
            )
            smoothed = hmm.smooth(initial[histories.start[some]].log(), transition[moves[:, 1:]], emission[records])
            who, when = np.nonzero(followed)
            chances[chunk.animals[some][who], lives.marking.year[some][who] - years[0] + when] = smoothed.numpy()[
                followed
            ]
    labels = list(states.labels)
    if len(states.dead) > 1:
        chances, labels = (
            np.concatenate([chances[..., :-2], chances[..., -2:].sum(-1, keepdims=True)], -1),
            [*labels[:-2], "dead"],
        )
    return xr.DataArray(chances, {"id": ids, "year": list(years), "state": labels}, ("id", "year", "state"), "chance")
