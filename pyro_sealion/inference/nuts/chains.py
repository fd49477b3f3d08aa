"""A segment of one chain: the task that a worker runs."""

from dataclasses import astuple, dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from pyro.infer import MCMC, NUTS
from torch import Tensor

from pyro_sealion._random import seeded
from pyro_sealion.inference.centring import Centring
from pyro_sealion.inference.density.potentials import Array, Compiled, Eager, Potential
from pyro_sealion.inference.nuts.kernel import Params, TapeNUTS
from pyro_sealion.inference.whitening import LowRank, Scale
from pyro_sealion.inference.workers import abandoned

STATISTICS = ("diverging", "n_steps", "tree_depth", "energy", "lp", "acceptance_rate", "step_size")
# One draw in five takes shorter steps, which frees a chain from a spot too stiff for the usual ones.
STEP_CYCLE = (1.0, 0.6, 1.0, 1.0, 1.0)


@dataclass(frozen=True)
class Segment:
    """`length` transitions from `start`, moving in z with x = start + scale @ z.

    With `centring`, which needs a compiled potential, that holds of the centred x and start.
    """

    potential: Potential
    start: Array
    scale: Scale
    length: int
    adapt: bool
    step_size: float | None
    target_accept: float
    max_tree_depth: int
    seed: int
    centring: Centring | None = None


def _on(device: torch.device, scale: Scale) -> Any:
    placed: Any = partial(torch.tensor, device=device)
    return LowRank(*map(placed, astuple(scale))) if isinstance(scale, LowRank) else placed(scale)


class EagerNUTS(NUTS):
    """Pyro's NUTS on a whitened eager potential, with the statistics that it does not report."""

    def __init__(self, potential: Eager, segment: Segment) -> None:
        shift, scale = torch.tensor(segment.start, device=potential.device), _on(potential.device, segment.scale)

        def whitened(params: Params) -> Tensor:
            x = shift + (scale @ params["z"][:, None])[:, 0]
            value, gradient = potential.tensors(x)  # chunk by chunk, so the graph is handed over as its tangent
            return torch.where(gradient.isfinite().all(), value, torch.inf) + gradient.nan_to_num(0, 0, 0) @ (
                x - x.detach()
            )

        super().__init__(
            potential_fn=whitened,
            step_size=segment.step_size or 1.0,
            adapt_step_size=segment.adapt or segment.step_size is None,
            adapt_mass_matrix=False,
            target_accept_prob=segment.target_accept,
            max_tree_depth=segment.max_tree_depth,
        )
        self.statistics: dict[str, Any] = {}
        self._leaves: list[tuple[Tensor, Tensor, Tensor, bool]] = []

    def _build_basetree(self, *args: Any) -> Any:
        leaf = super()._build_basetree(*args)
        self._leaves.append((leaf.z_proposal["z"], leaf.weight, leaf.sum_accept_probs, bool(leaf.diverging)))
        self._first_energy = args[-1]
        return leaf

    def sample(self, params: Params) -> Params:
        self._leaves, step_size = [], self.step_size
        params = super().sample(params)
        # A leaf's weight is the energy at the start less its own.
        weight = next((leaf[1] for leaf in self._leaves if leaf[0] is params["z"]), 0.0)
        self.statistics = {
            "diverging": any(leaf[3] for leaf in self._leaves),
            "n_steps": len(self._leaves),
            "tree_depth": len(self._leaves).bit_length(),
            "energy": float(self._first_energy - weight),
            "lp": -float(self._potential_energy_last),
            "acceptance_rate": float(sum(leaf[2] for leaf in self._leaves)) / len(self._leaves),
            "step_size": step_size,
        }
        return params


def _set_step_size(kernel: TapeNUTS | EagerNUTS, step_size: float) -> None:
    if isinstance(kernel, EagerNUTS):
        kernel._adapter.step_size = step_size
    else:
        kernel.step_size = step_size


def run_segment(segment: Segment) -> dict[str, np.ndarray]:
    """Positions `x` [transition, coordinate], each of `STATISTICS`, and while adapting the `gradient` at each."""
    potential, centring = segment.potential, segment.centring
    start = segment.start if centring is None else centring.centred(segment.start)
    positions, statistics = [], []

    def record(kernel: Any, params: Params, *stage: object) -> None:
        positions.append(params["z"].detach())
        statistics.append(kernel.statistics)
        if not segment.adapt:
            _set_step_size(kernel, statistics[0]["step_size"] * STEP_CYCLE[len(positions) % len(STEP_CYCLE)])

    # The last transition is never an adapting one, so its step size is the adapted one.
    warmup = segment.length - 1 if segment.adapt else 0
    if isinstance(potential, Compiled):  # not under Pyro's `MCMC`, whose handlers threads cannot share
        tuning = (segment.target_accept, segment.max_tree_depth, segment.seed, segment.step_size)
        kernel = TapeNUTS(potential.tape, start, segment.scale, *tuning, centring=centring)
        kernel.setup(warmup)
        params = kernel.initial_params
        while len(positions) < segment.length:
            record(kernel, params := kernel.sample(params))
            if abandoned():
                break
    elif isinstance(potential, Eager):
        origin = {"z": torch.zeros(start.size, dtype=torch.float64, device=potential.device)}
        with seeded(segment.seed, potential.device):
            lengths = segment.length - warmup, warmup
            MCMC(EagerNUTS(potential, segment), *lengths, origin, hook_fn=record, disable_progbar=True).run()
    result = {name: np.array([row[name] for row in statistics]) for name in STATISTICS}
    result["x"] = start + (segment.scale @ torch.stack(positions).cpu().numpy().T).T
    if centring is not None:
        result["lp"] += centring.log_factors(result["x"]).sum(axis=1)
        result["x"] = centring.uncentred(result["x"])
    if segment.adapt:
        result["gradient"] = potential.batch(result["x"])[1]
    return result
