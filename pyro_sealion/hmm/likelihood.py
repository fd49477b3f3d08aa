"""The forward algorithm on dense tensors."""

from typing import Literal

import torch
from torch import Tensor

from pyro_sealion._support.native import JIT_DISABLED
from pyro_sealion.hmm import kernel, logspace

Backend = Literal["auto", "kernel", "portable"]

# The kernel works on probabilities, and loses those under 1e-308. Above this log-likelihood, with every table scaled
# to at most one, what it lost is far below rounding.
_SAFE = -600.0


def uses_kernel(backend: Backend, tensor: Tensor) -> bool:
    """Whether `backend` means the compiled CPU kernel for tensors like this one."""
    on_cpu = tensor.device.type == "cpu"
    if backend not in ("auto", "kernel", "portable"):
        raise ValueError(f"backend must be 'auto', 'kernel' or 'portable', not {backend!r}.")
    if backend == "kernel" and not on_cpu:
        raise ValueError(f"The kernel runs on the CPU only. Use backend='portable' on {tensor.device}.")
    return backend == "kernel" or (backend == "auto" and on_cpu and not JIT_DISABLED)


def by_step(log_initial: Tensor, log_transition: Tensor, log_emission: Tensor) -> list[Tensor]:
    """Check the three shapes, and return the [animal or 1, from, to] transitions of each step."""
    if log_emission.dim() != 3 or log_emission.shape[1] == 0:
        raise ValueError(f"log_emission must be [animal, time, state], not {list(log_emission.shape)}.")
    animals, times, size = log_emission.shape
    if log_initial.shape not in ((animals, size), (1, size)):
        raise ValueError(f"log_initial must be [animal, state] = {[animals, size]}, not {list(log_initial.shape)}.")
    if log_transition.shape not in [(n, t, size, size) for n in (animals, 1) for t in (times - 1, 1)]:
        raise ValueError(
            f"log_transition must be [animal or 1, time - 1 or 1, from, to] = {[animals, times - 1, size, size]}, "
            f"not {list(log_transition.shape)}."
        )
    steps = list(log_transition.unbind(1))
    return steps if len(steps) == times - 1 else steps * (times - 1)


def filtered(log_initial: Tensor, steps: list[Tensor], log_emission: Tensor) -> list[Tensor]:
    """For each time, the [animal, state] log probability of the state and of the observations so far."""
    first, *later = log_emission.unbind(1)
    vectors = [log_initial + first]
    for transition, emission in zip(steps, later, strict=True):
        vectors.append(logspace.step_ahead(vectors[-1], transition, emission))
    return vectors


def forward(log_initial: Tensor, log_transition: Tensor, log_emission: Tensor, *, backend: Backend = "auto") -> Tensor:
    """The log-likelihood of each history, summed over all paths of hidden states.

    Args:
        log_initial: [animal, state], before the first observation.
        log_transition: [animal or 1, time - 1 or 1, from, to].
        log_emission: [animal, time, state], the log probability of what was recorded.
        backend: "kernel" is compiled, for the CPU; "portable" is batched log-space products, for any device and for
            `torch.func` transforms; "auto" chooses by device.

    Returns:
        [animal]. An impossible history gives -inf. Gradients are finite where inputs are -inf.

    >>> alive = torch.tensor([[1.0, 0.0]]).log()
    >>> survive = torch.tensor([[[[0.8, 0.2], [0.0, 1.0]]]]).log()
    >>> marked_then_seen = torch.tensor([[[1.0, 0.0], [0.5, 0.0]]]).log()
    >>> forward(alive, survive, marked_then_seen).exp()
    tensor([0.4000])
    """
    steps = by_step(log_initial, log_transition, log_emission)
    if uses_kernel(backend, log_emission) and steps and len(log_emission):
        scaled, shift = _by_kernel(log_initial, log_transition, log_emission)
        if bool((scaled > _SAFE).all()):
            return (scaled + shift).to(torch.promote_types((log_initial + steps[0][:, 0]).dtype, log_emission.dtype))
    return logspace.logsumexp(filtered(log_initial, steps, log_emission)[-1], -1)


def _by_kernel(log_initial: Tensor, log_transition: Tensor, log_emission: Tensor) -> tuple[Tensor, Tensor]:
    animals, times, size = log_emission.shape
    first = log_initial.double() + log_emission[:, 0]
    moves, records = log_transition.double(), log_emission[:, 1:].double()
    lowest = torch.finfo(torch.float64).min
    first_top = first.detach().amax(-1, keepdim=True).clamp(min=lowest)
    moves_top = moves.detach().logsumexp(-1).amax(-1).clamp(min=lowest)
    records_top = records.detach().amax(-1).clamp(min=lowest)

    # One chain of steps an animal, in order of time.
    row = torch.arange((times - 1) * animals)
    move = torch.arange(moves_top.numel()).view(moves_top.shape).expand(animals, times - 1).T.flatten()
    ahead = torch.stack([torch.where(row < animals, row, row + size), move, row], 1).int()
    last = animals + size + row[-animals:]
    scaled = kernel.sweep(
        (first - first_top).exp(),
        (moves - moves_top[..., None, None]).exp().flatten(0, 1),
        (records - records_top[..., None]).exp().transpose(0, 1).flatten(0, 1),
        ahead,
        ahead[:0],
        torch.stack([last, torch.full_like(last, size)], 1).int(),
    )
    return scaled, first_top[:, 0] + (moves_top + records_top).sum(1)
