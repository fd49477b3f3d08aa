"""What the observations say of the hidden states. Each function takes the three tensors of `forward`."""

import torch
from torch import Tensor

from pyro_sealion.hmm import logspace
from pyro_sealion.hmm.likelihood import by_step, filtered


def smooth(log_initial: Tensor, log_transition: Tensor, log_emission: Tensor) -> Tensor:
    """[animal, time, state]: the chance of each state, given the whole history. NaN for an impossible history.

    >>> alive, survive = torch.tensor([[1.0, 0.0]]).log(), torch.tensor([[[[0.5, 0.5], [0.0, 1.0]]]]).log()
    >>> smooth(alive, survive, torch.tensor([[[1.0, 0.0], [0.25, 1.0]]]).log())[0, 1]
    tensor([0.2000, 0.8000])
    """
    steps = by_step(log_initial, log_transition, log_emission)
    ahead = filtered(log_initial, steps, log_emission)
    behind = [torch.zeros_like(ahead[-1])]
    for time in reversed(range(len(steps))):
        behind.append(logspace.step_behind(behind[-1], steps[time], log_emission[:, time + 1]))
    return (torch.stack(ahead, 1) + torch.stack(behind[::-1], 1)).softmax(-1)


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
