"""What the observations say of the hidden states. The public functions take the three tensors of `forward`."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_sealion.hmm import logspace
from pyro_sealion.hmm.likelihood import by_step, filtered

_TINY = 1e-300


def _forward_backward(
    initial: Any,
    moves: Callable[[int], Any],
    emissions: Sequence[Any],
    carry: Callable[..., Any],
    unit: Callable[..., Any],
) -> list[tuple[Any, Any]]:
    """For each time, what the earlier and what the later records say of the state, in the arithmetic of `carry`."""
    before, after = [initial], [unit(emission) for emission in emissions]
    for time, (emission, next_emission) in enumerate(pairwise(emissions)):
        before.append(carry(before[-1][: len(next_emission)], emission[: len(next_emission)], moves(time)))
    for time in reversed(range(1, len(emissions))):
        after[time - 1][: len(after[time])] = carry(after[time], emissions[time], moves(time - 1).swapaxes(-1, -2))
    return list(zip(before, after, strict=True))


def leave_one_out(
    initial: np.ndarray, moves: Callable[[int], np.ndarray], emissions: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Each record's probability given the animal's earlier records, and given all its others, time after time.

    `emissions` are [animal, state] probabilities, and `moves(time)` [animal, from, to]. Later times may have fewer
    animals, which are then the first ones.
    """
    ones = np.ones(initial.shape[1])

    def carry(vector: np.ndarray, emission: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        joint = vector * emission
        return np.einsum("nf,nft->nt", joint / (joint @ ones).clip(min=_TINY)[:, None], matrices)

    given_earlier, given_others = [], []
    for (before, after), emission in zip(
        _forward_backward(initial, moves, emissions, carry, np.ones_like), emissions, strict=True
    ):
        joint = before * emission
        given_earlier.append(joint @ ones)
        given_others.append((joint * after) @ ones / ((before * after) @ ones).clip(min=_TINY))
    return np.concatenate(given_earlier).clip(min=_TINY), np.concatenate(given_others).clip(min=_TINY)


def smooth(log_initial: Tensor, log_transition: Tensor, log_emission: Tensor) -> Tensor:
    """[animal, time, state]: the probability of each state, given the whole history. NaN for an impossible history.

    >>> alive, survive = torch.tensor([[1.0, 0.0]]).log(), torch.tensor([[[[0.5, 0.5], [0.0, 1.0]]]]).log()
    >>> smooth(alive, survive, torch.tensor([[[1.0, 0.0], [0.25, 1.0]]]).log())[0, 1]
    tensor([0.2000, 0.8000])
    """
    steps = by_step(log_initial, log_transition, log_emission)

    def carry(vector: Tensor, emission: Tensor, matrices: Tensor) -> Tensor:
        return logspace.logsumexp((vector + emission).unsqueeze(-1) + matrices, -2)

    both = _forward_backward(log_initial, steps.__getitem__, log_emission.unbind(1), carry, torch.zeros_like)
    return (torch.stack([before + after for before, after in both], 1) + log_emission).softmax(-1)


def viterbi(log_initial: Tensor, log_transition: Tensor, log_emission: Tensor) -> Tensor:
    """[animal, time]: the most likely path of states. All -1 for an impossible history.

    >>> alive, survive = torch.tensor([[1.0, 0.0]]).log(), torch.tensor([[[[0.5, 0.5], [0.0, 1.0]]]]).log()
    >>> viterbi(alive, survive, torch.tensor([[[1.0, 0.0], [0.25, 1.0]]]).log())
    tensor([[0, 1]])
    """
    steps = by_step(log_initial, log_transition, log_emission)
    best, sources = log_initial + log_emission[:, 0], []
    for time, transition in enumerate(steps, 1):
        best, source = (best.unsqueeze(-1) + transition).max(-2)
        best = best + log_emission[:, time]
        sources.append(source)
    path = [best.argmax(-1, keepdim=True)]
    for source in reversed(sources):
        path.append(source.gather(-1, path[-1]))
    return _where_possible(torch.cat(path[::-1], 1), best)


def sample_paths(
    log_initial: Tensor, log_transition: Tensor, log_emission: Tensor, *, draws: int = 1, seed: int = 0
) -> Tensor:
    """[draw, animal, time]: paths of states, drawn given each history. All -1 for an impossible history.

    >>> alive, survive = torch.tensor([[1.0, 0.0]]).log(), torch.tensor([[[[0.5, 0.5], [0.0, 1.0]]]]).log()
    >>> sample_paths(alive, survive, torch.tensor([[[1.0, 0.0], [0.25, 0.0]]]).log())
    tensor([[[0, 0]]])
    """
    steps = by_step(log_initial, log_transition, log_emission)
    ahead = filtered(log_initial, steps, log_emission)
    generator = torch.Generator(log_emission.device).manual_seed(seed)
    shape = (draws, *ahead[-1].shape)

    def choose(log_weight: Tensor) -> Tensor:
        waits = log_weight.new_empty(shape).exponential_(generator=generator)
        return (log_weight - waits.log()).argmax(-1, keepdim=True)

    path = [choose(ahead[-1])]
    for vector, transition in zip(ahead[-2::-1], steps[::-1], strict=True):
        into = transition.expand(*shape, -1).take_along_dim(path[-1].unsqueeze(-1), -1).squeeze(-1)
        path.append(choose(vector + into))
    return _where_possible(torch.cat(path[::-1], -1), ahead[-1])


def _where_possible(paths: Tensor, last: Tensor) -> Tensor:
    return paths.masked_fill(last.amax(-1, keepdim=True).isneginf(), -1)
