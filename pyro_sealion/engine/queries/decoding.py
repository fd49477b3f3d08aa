"""What each animal's history says of its hidden states."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from pyro_sealion import hmm
from pyro_sealion.engine.bound import BoundModel
from pyro_sealion.engine.core.states import DEAD
from pyro_sealion.engine.core.values import Values
from pyro_sealion.engine.histories import Chunk, FollowUp, encode_follow_up

_CELLS_AT_A_TIME = 2**23
_NEGLIGIBLE = 1e-7


class _Batch(NamedTuple):
    """Some animals' histories, each from its marking and padded at its end with steps that change nothing."""

    logs: tuple[Tensor, Tensor, Tensor]  # the arguments of `hmm.forward`
    followed: np.ndarray  # [animal, time] false in the padding
    places: tuple[np.ndarray, np.ndarray]  # the study's animal and year for each cell that is followed
    weight: np.ndarray  # [cell] the probability that its animal is at this batch's node


def _nodes(
    bound: BoundModel, values: Values, rng: np.random.Generator | None
) -> Iterator[tuple[Chunk, Values, np.ndarray]]:
    """Each chunk at each node, with [animal] the node's probability given the history; with `rng`, a draw of 0 or 1."""
    assert bound.histories is not None
    for chunk in bound.histories.parts:
        if not chunk.axes:
            yield chunk, values, np.ones(len(chunk.animals))
            continue
        with torch.no_grad():
            weights = chunk.node_weights(values, bound.histories.backend)[chunk.plan.pattern].numpy()
        weights = np.where(weights > _NEGLIGIBLE, weights, 0.0)
        weights /= weights.sum(1, keepdims=True)
        for node, weight in zip(chunk.rule.nodes, (rng.multinomial(1, weights) if rng else weights).T, strict=True):
            if weight.any():
                yield chunk, values.at(node[None]), weight


def _batches(bound: BoundModel, values: Values, rng: np.random.Generator | None = None) -> Iterator[_Batch]:
    study, size = bound.prepared, len(bound.model.state_space)
    for chunk, at_node, weight in _nodes(bound, values, rng):
        follow_up = bound.setup.per_study((chunk, FollowUp), partial(FollowUp.in_study, study, chunk.animals))
        histories, encodings = bound.setup.per_study(chunk, partial(encode_follow_up, follow_up, bound.setup))
        with torch.no_grad():
            initial, transition, emission = (table(at_node) for _, table in encodings)
        transition = torch.cat([transition, torch.eye(size, dtype=transition.dtype)[None]]).log()
        emission = torch.cat([emission, torch.ones_like(emission[:1])]).log()
        since, count = np.arange(follow_up.length.max() + 1), int(np.count_nonzero(weight))
        parts = int(np.ceil(count * len(since) * size**2 / _CELLS_AT_A_TIME))
        for some in np.array_split(np.flatnonzero(weight), min(parts, count)):
            followed = since <= follow_up.length[some, None]
            step = np.where(followed & (since > 0), follow_up.offset[some, None] + since - 1, -1)
            moves, records = (
                np.where(step >= 0, each[step], -1) for each in (histories.transition, histories.emission)
            )
            who, when = np.nonzero(followed)
            yield _Batch(
                (initial[histories.start[some]].log(), transition[moves[:, 1:]], emission[records]),
                followed,
                (chunk.animals[some][who], follow_up.marking.year[some][who] - study.years[0] + when),
                weight[some][who],
            )


def axes(bound: BoundModel) -> dict[str, list]:
    """The labels of animals, years and states. All the dead are in the last state."""
    study, states = bound.prepared, bound.model.state_space
    if bound.histories is None:
        raise ValueError("This study has no individual histories.")
    labels = [*states.labels[: len(states.live)], DEAD]
    return {"id": study.animals["id"].tolist(), "year": list(study.years), "state": labels}


def state_probabilities(bound: BoundModel, values: Values) -> xr.DataArray:
    """(id, year, state): each state's probability given the whole history; NaN where the animal is not followed."""
    labels, live = axes(bound), len(bound.model.state_space.live)
    probabilities = np.full([len(each) for each in labels.values()], np.nan)
    for logs, followed, places, weight in _batches(bound, values):
        smoothed = hmm.smooth(*logs).numpy()[followed]
        pooled = np.column_stack([smoothed[:, :live], smoothed[:, live:].sum(-1)])
        probabilities[places] = np.nan_to_num(probabilities[places]) + weight[:, None] * pooled
    return xr.DataArray(probabilities, labels, tuple(labels), "chance")


def draw_paths(bound: BoundModel, values: Values, rng: np.random.Generator) -> np.ndarray:
    """[animal, year] one path of states for each history, as places in `axes`; -1 where it is not followed."""
    labels = axes(bound)
    paths = np.full((len(labels["id"]), len(labels["year"])), -1, np.int16)
    for logs, followed, places, _ in _batches(bound, values, rng):
        drawn = hmm.sample_paths(*logs, seed=int(rng.integers(2**62)))[0].numpy()
        paths[places] = drawn[followed].clip(max=len(labels["state"]) - 1)
    return paths
