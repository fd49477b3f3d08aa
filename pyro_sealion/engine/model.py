"""`Model`: a declaration that can be bound to a study."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from pyro_sealion._wording import listing
from pyro_sealion.engine.bound import BoundModel, given_values
from pyro_sealion.engine.declaration import Declaration
from pyro_sealion.hmm.likelihood import Backend
from pyro_sealion.study import Study


class Model(Declaration):
    """One declaration for fitting, simulating, checking and projecting.

    Args:
        states: the live states, or several factors such as `{"state": [...], "tags": [2, 1, 0]}`.
        transition: the steps of a year, joined by `>>`.
        observation: what decides whether she is seen, then what a sighting records.
        start: her state at marking. A factor that is not named starts at its first level.
        population: how the animals make up a population, for a census and for projections.
        terms: other data, each used where the study has its table.
        prepare: checks or recodes a study before use.
        known_fate: a condition for animals that were marked because of their fate. Simulation keeps their histories.
        females_only: whether to leave out animals whose `sex` is male, unless a rate reads it.
        conditions_on: the event that the likelihood takes as given. Fits are ranked together only if it is the same.
        sample_size: AICc's, from the study. By default it counts releases, and the rows of any other data.
        conventions: which label each state takes, where the likelihood would be the same with some swapped.

    >>> from pyro_sealion.blocks import Constant, Detect, Survive
    >>> model = Model(transition=Survive(Constant("survival")), observation=Detect(Constant("detection")))
    >>> list(model.with_priors({"survival": "Beta(8, 2)"}).parameters)
    ['survival', 'detection']
    """

    def bind(self, study: Study, *, backend: Backend = "auto", batch_size: int | None = None) -> BoundModel:
        """An ordinary Pyro model of this study. `batch_size` deals the animals into chunks for minibatches."""
        return BoundModel(self, study, backend, batch_size)


def log_likelihood(
    model: Model, study: Study, params: Mapping[str, Any], *, backend: Backend = "auto"
) -> dict[str, float]:
    """The log-likelihood of each data term, constants included, at parameters on the natural scale.

    >>> import pyro_sealion as sl
    >>> from pyro_sealion.blocks import Constant, Detect, Model, Survive
    >>> model = Model(transition=Survive(Constant("survival")), observation=Detect(0.5))
    >>> study = sl.Study(sightings=pd.DataFrame({"id": "A", "year": [2000, 2001]}))
    >>> round(sl.log_likelihood(model, study, {"survival": 0.8})["histories"], 4)  # log(0.8 × 0.5)
    -0.9163
    """
    bound = model.bind(study, backend=backend)
    with torch.no_grad():
        found = {name: float(value) for name, value in bound.log_likelihood(given_values(bound, params)).items()}
    if undefined := [name for name, value in found.items() if np.isnan(value)]:
        raise ValueError(f"These params leave {listing(undefined)} with no spread, and so no density. Avoid 0 and 1.")
    return found
