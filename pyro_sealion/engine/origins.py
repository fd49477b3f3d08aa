"""Which study some estimates came from.

A vector of estimates means nothing without the levels and knots that it was fitted with. Users pass estimates on in
mappings of their own making, so it is the arrays themselves that are known again, for as long as they live.
"""

import weakref
from collections.abc import Mapping
from typing import Any

import numpy as np

from pyro_sealion.engine.declaration import Declaration
from pyro_sealion.study import Study

_ORIGINS: dict[int, tuple[Declaration, Study]] = {}


def remember(estimates: Mapping[str, np.ndarray], model: Declaration, study: Study) -> None:
    for array in (array for array in estimates.values() if array.ndim):
        _ORIGINS[id(array)] = model, study
        weakref.finalize(array, _ORIGINS.pop, id(array), None)


def origins(model: Declaration, params: Mapping[str, Any]) -> dict[str, Study]:
    """The study behind each of `params` that is an estimate of this model's."""
    known = {name: _ORIGINS[id(value)] for name, value in params.items() if id(value) in _ORIGINS}
    return {name: study for name, (fitted, study) in known.items() if _same(fitted, model)}


def _same(first: Declaration, second: Declaration) -> bool:
    recipes = [each.recipe and (each.made_by, each.recipe["settings"] | {"priors": None}) for each in (first, second)]
    return first.rates == second.rates or (recipes[0] is not None and recipes[0] == recipes[1])
