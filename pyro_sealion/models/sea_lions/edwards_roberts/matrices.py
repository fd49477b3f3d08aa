"""The 16 states and 22 classes in which Edwards & Roberts (2021) write their model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
import xarray as xr

from pyro_sealion._support.host import on_host
from pyro_sealion.engine import Model
from pyro_sealion.engine.core.animal_years import RECORDED, AnimalYears
from pyro_sealion.engine.observations.base import encode_observations
from pyro_sealion.engine.population.life_cycle import ageing
from pyro_sealion.engine.transitions.steps import encode_transitions
from pyro_sealion.models.sea_lions.statuses import MARKS
from pyro_sealion.study import Study

_AGES = ["0", "1", "2", "3", "4", "5", "6", "7", "8+"]
_LIVE = [(age, breeder) for age in range(9) for breeder in range(1 if age < 4 else 2)]
_SEEN = [(age, s) for age in range(9) for s in (["immature"] if age < 4 else ["nonbreeder", "breeder", "unknown"])]
STATES = [f"{_AGES[age]} {'immature' if age < 4 else ('nonbreeder', 'breeder')[breeder]}" for age, breeder in _LIVE]
STATES += ["just dead", "dead"]
CLASSES = [*(f"{_AGES[age]} {status}" for age, status in _SEEN), "not seen", "dead", "unobservable"]


@on_host()
def edwards_roberts_matrices(model: Model, study: Study, params: Mapping[str, Any]) -> xr.Dataset:
    """The report's matrices, numbered as in its Tables 1 and 2, computed from the model's own few states.

    `transition` is (year, state, to), for the interval that starts that year. `observation` is (mark, occasion,
    state, record), for the marks in the study. Pups are recorded only by being marked, so they are "not seen".

    >>> import pyro_sealion as sl
    >>> model, study = sl.models.edwards_roberts("base"), sl.datasets.auckland()
    >>> params = dict(survival=0.9, breeding=0.5, returning=0.8, classified=0.9, tag_loss=0.1, chip_read=0.9)
    >>> edwards_roberts_matrices(model, study, params)["transition"].shape
    (29, 16, 16)
    """
    if model.made_by != "edwards_roberts" or "tags" in model.state_space.factors or study.animals is None:
        raise ValueError("The report's matrices are for edwards_roberts on histories, with tags that are not hidden.")
    bound, space, years = model.bind(study), model.state_space, study.years
    values, marks = bound.values(params), [mark for mark in MARKS if mark in set(study.animals["mark"])]
    age, breeder = np.array(_LIVE).T

    with torch.no_grad():
        cells = AnimalYears.grid(study, year=years[:-1], age=range(9))
        moves = encode_transitions(model.transition, space, cells, bound.setup).at()(values).numpy()
        small = moves.reshape(len(years) - 1, 9, *moves.shape[1:])[:, age, breeder]  # [year, from, to]
        transition = np.zeros((len(years) - 1, 16, 16))
        transition[:, :14, :14] = small[..., breeder] * ageing(9)[age, age[:, None]]
        transition[:, :14, 14], transition[:, 14:, 15] = small[..., 2], 1.0

        cells = AnimalYears.grid(study, mark=marks, year=years[1:], age=range(1, 9))
        looked = AnimalYears(study, cells.animals, cells.animal, cells.year).values("looked")
        shape, by_status = (len(marks), len(years) - 1, 8, len(space)), {}
        for status in ("immature", "nonbreeder", "breeder", "unknown", *["dead"] * (len(space.dead) > 1), None):
            record = {"looked": looked, "seen": status is not None, RECORDED + "status": status}
            index, table = encode_observations(model.observation, space, cells.with_values(record), bound.setup)
            by_age = table(values).numpy()[index].reshape(shape)
            by_status[status] = by_age[:, :, [*np.maximum(age - 1, 0), 0, 0], [*breeder, 2, -1]]  # [mark, year, state]

    at_age = np.append(age, [-1, -1])
    seen = [by_status[status] * (at_age == wanted) * (wanted > 0) for wanted, status in _SEEN]
    unseen = np.where(at_age == 0, 1.0, by_status[None])
    dead = by_status.get("dead", 0 * unseen)
    blind = ~looked.reshape(shape[:3])[..., :1] & ~dead.any((1, 2), keepdims=True)
    observation = np.stack([*seen, unseen * ~blind, dead, unseen * blind], -1)
    return xr.Dataset(
        {
            "transition": (("year", "state", "to"), transition),
            "observation": (("mark", "occasion", "state", "record"), observation),
        },
        {"year": years[:-1], "occasion": years[1:], "mark": marks, "state": STATES, "to": STATES, "record": CLASSES},
    )
