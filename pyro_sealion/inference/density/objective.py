"""A bound model as functions of one flat, unconstrained vector."""

from collections.abc import Callable, Collection, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from operator import add
from typing import Any, Literal

import cloudpickle
import numpy as np
import pyro
import torch
from pyro.distributions.util import scale_and_mask
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Independent, LogNormal, biject_to

from pyro_sealion import compiler
from pyro_sealion.engine import BoundModel
from pyro_sealion.engine.core.values import Values
from pyro_sealion.inference.density.potentials import Array, Compiled, Eager, Potential

# "posterior" is the density of the unconstrained vector, "map" that of the parameters as the model states them,
# and "likelihood" has no priors but those of random effects.
Target = Literal["posterior", "map", "likelihood"]

# Beyond this, the tapes of a study in several chunks would take minutes to make and gigabytes to keep.
MOST_TRACED_ANIMALS = 100_000
MOST_STEPS_AT_ONCE = 300_000  # with more, each chunk is traced apart, so that tracing holds only one in memory
MOST_TERMS = 8_000_000
DRAWS_AT_ONCE = 250
ROWS_AT_ONCE = 100_000  # points times animals, in a batch of gradients on the CPU
GPU_STEPS_AT_ONCE = 4_000_000  # points times steps; a GPU that runs out of memory takes fewer
SURVEYED_ROWS = 500
# A log-normal with a larger scale has a spike near 0, far from its mass, so "map" takes its mode on the log scale.
VAGUE = 2.5
WALL_WIDTH = 0.01  # in the units of a rate


@dataclass(frozen=True)
class Site:
    """A latent site and its place in the vector."""

    name: str
    role: str
    shape: torch.Size  # unconstrained
    start: int

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.shape.numel())


def _is_latent(message: dict[str, Any]) -> bool:
    return not message["is_observed"] and not site_is_subsample(message)


def _elementwise(prior: Any) -> Any:
    return prior.base_dist if isinstance(prior, Independent) else prior


class _Unconstrain(Messenger):
    """Runs a model at constrained values, and records each site's role and unconstrained value."""

    def __init__(self, values: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.values = values
        self.latent: dict[str, tuple[str, Tensor]] = {}

    def _pyro_sample(self, message: dict[str, Any]) -> None:
        if _is_latent(message):
            message["value"] = self.values[message["name"]]
            free = biject_to(message["fn"].support).inv(message["value"])
            self.latent[message["name"]] = (message["infer"].get("role", "fixed"), free.detach())


class _Substitute(Messenger):
    """Runs a model at unconstrained values, and gathers the parts of a target's log density."""

    def __init__(self, values: Mapping[str, Tensor], target: Target | None = None) -> None:
        super().__init__()
        self.values = values
        self.target = target
        self.parts: list[Tensor] = []

    def _pyro_sample(self, message: dict[str, Any]) -> None:
        if _is_latent(message):
            # A support may depend on earlier sites, so its transform is taken afresh in each run.
            transform = biject_to(message["fn"].support)
            free = self.values[message["name"]]
            message["value"] = transform(free)
            role = message["infer"].get("role", "fixed")
            if self.target is None or role == "point" or (role == "fixed" and self.target == "likelihood"):
                return
            if (role == "random" or self.target == "posterior") and message["value"] is not free:
                self._add(transform.log_abs_det_jacobian(free, message["value"]))
            elif self.target == "map" and isinstance(prior := _elementwise(message["fn"]), LogNormal):
                self._add(free * (prior.scale > VAGUE))
        elif self.target is None or site_is_subsample(message) or message["infer"].get("_deterministic"):
            return
        log_density = message["fn"].log_prob(message["value"])
        self._add(scale_and_mask(log_density, message["scale"], message["mask"]))

    def _add(self, terms: Tensor) -> None:
        self.parts.append(terms.sum() if terms.dim() else terms)


class Objective:
    """Potentials (negative log densities) and reported quantities of a bound model, at a vector `x`."""

    def __init__(self, bound: BoundModel, *, compile: bool = True) -> None:
        self.bound = bound
        self.compile = compile
        self.device = torch.device("cpu")
        self.dtype = torch.float64
        self.held: dict[str, Tensor] = {}
        self.not_compiled: str | None = None  # why a potential runs in torch
        self._potentials: dict[Target, Potential] = {}
        with torch.no_grad(), _Unconstrain(bound.start()) as run:
            bound.draw()
        self._lay_out(run.latent)

    def _lay_out(self, latent: Mapping[str, tuple[str, Tensor]]) -> None:
        starts = np.cumsum([0, *(value.numel() for _, value in latent.values())])
        self.sites = [
            Site(name, role, value.shape, int(start))
            for (name, (role, value)), start in zip(latent.items(), starts, strict=False)
        ]
        self.start: Array = np.concatenate([np.zeros(0), *(value.reshape(-1).numpy() for _, value in latent.values())])

    def positions(self, role: str) -> np.ndarray:
        """Where the sites with a role lie in the vector."""
        roles = np.repeat([site.role for site in self.sites], [site.shape.numel() for site in self.sites])
        return np.flatnonzero(roles == role)

    def _fresh(self) -> "Objective":
        other = copy(self)
        other._potentials = {}
        other.__dict__.pop("_quantity_tape", None)
        return other

    def holding(self, sites: Collection[Site], x: Array) -> "Objective":
        """The objective of the other sites, starting from `x`, with some held where `x` has them."""
        other = self._fresh()
        values = self._split(torch.tensor(x))
        other.held = self.held | {s.name: values[s.name].to(self.device) for s in self.sites if s in sites}
        other._lay_out({s.name: (s.role, values[s.name]) for s in self.sites if s not in sites})
        return other

    def to(self, device: torch.device, dtype: torch.dtype = torch.float64) -> "Objective":
        """The same objective on another device or at another precision. Only float64 on the CPU is compiled."""
        if (device, dtype) == (self.device, self.dtype):
            return self
        other = self._fresh()
        # Unlike deepcopy, this also copies the modules that closures hold.
        other.bound = cloudpickle.loads(cloudpickle.dumps(self.bound)).to(device, dtype)
        # What is noted there is reported from the original.
        remarks = replace(self.bound.setup.remarks, watched=other.bound.setup.remarks.watched)
        other.bound.setup = replace(other.bound.setup, remarks=remarks)
        other.held = {name: value.to(device, dtype) for name, value in self.held.items()}
        other.device, other.dtype = device, dtype
        return other

    def _split(self, x: Tensor) -> dict[str, Tensor]:
        parts = x.split([site.shape.numel() for site in self.sites]) if self.sites else ()
        return self.held | {site.name: part.reshape(site.shape) for site, part in zip(self.sites, parts, strict=True)}

    def energy(self, x: Tensor, target: Target, chunk: int | None = None) -> Tensor:
        """The potential at `x`; with `chunk`, its unbiased estimate from one chunk of animals."""
        with pyro.validation_enabled(False), _Substitute(self._split(x), target) as run:
            self.bound.run(chunk)
        energy = -torch.stack(run.parts).sum()
        return energy + self.wall(x) if target == "posterior" and len(self.bound.conventions) else energy

    def margins(self, x: Tensor) -> Tensor:
        """How far `x` is on the right side of each of the model's conventions for labels."""
        values = self.values(x)
        return torch.cat([table(values) for table in self.bound.conventions])

    def wall(self, x: Tensor) -> Tensor:
        """A potential that leaves only the conventional labelling. Mirror images' densities still sum to the whole."""
        return torch.nn.functional.softplus(-self.margins(x) / WALL_WIDTH).sum()

    def conventional(self, points: Array) -> np.ndarray:
        """[point] whether it keeps the conventions."""
        if not len(self.bound.conventions):
            return np.ones(len(points), bool)
        return self._mapped(self.margins, points).min(1) > -1e-4

    def values(self, x: Tensor) -> Values:
        """Each reported quantity at `x`, on its natural scale."""
        with pyro.validation_enabled(False), _Substitute(self._split(x)):
            return self.bound.draw()

    def flat_values(self, x: Tensor) -> Tensor:
        """The quantities end to end, in the order of `bound.quantities`."""
        values = self.values(x)
        return torch.cat([values[name].reshape(-1) for name in self.bound.quantities])

    def eager(self, target: Target, chunks: Sequence[int] | None = None) -> Eager:
        """The potential in torch: exact by default, or estimated from some chunks."""
        chunks = range(self.bound.chunks) if chunks is None else chunks
        parts = [partial(self.energy, target=target, chunk=i if self.bound.chunks > 1 else None) for i in chunks]
        return Eager(parts, self.device, self.dtype, self._points_at_once())

    def _points_at_once(self) -> int:
        bound = self.bound
        if bound.histories is None:
            return 64
        if self.device.type == "cpu":
            return int(np.clip(ROWS_AT_ONCE * bound.chunks // len(bound.study.animals), 1, 64))
        return int(np.clip(GPU_STEPS_AT_ONCE * bound.chunks // max(bound.histories.steps, 1), 1, 512))

    def potential(self, target: Target) -> Potential:
        """The exact potential, compiled where it can be."""
        if target not in self._potentials:
            try:
                self._potentials[target] = Compiled(self._tape(target))
            except compiler.Unsupported as refusal:
                self._potentials[target], self.not_compiled = self.eager(target), str(refusal)
        return self._potentials[target]

    def _tape(self, target: Target) -> compiler.Tape:
        histories, chunks = self.bound.histories, self.bound.chunks
        if chunks > 1 and len(self.bound.study.animals) > MOST_TRACED_ANIMALS and self.compile:
            raise compiler.Unsupported(f"the study has over {MOST_TRACED_ANIMALS:,} animals, and they do not pool")
        if histories is None or chunks == 1 or histories.steps <= MOST_STEPS_AT_ONCE:
            return self._compiled(partial(self.energy, target=target))

        def share(x: Tensor, chunk: int) -> Tensor:
            return self.energy(x, target, chunk) / chunks

        return reduce(add, (self._compiled(partial(share, chunk=chunk)) for chunk in range(chunks)))

    def _compiled(self, function: Callable[[Tensor], Tensor]) -> compiler.Tape:
        if (self.device.type, self.dtype) != ("cpu", torch.float64):
            raise compiler.Unsupported(f"tapes run in float64 on the CPU, not in {self.dtype} on {self.device}")
        if not self.compile or not self.start.size:
            raise compiler.Unsupported("there are no parameters" if self.compile else "compile=False was asked for")
        return compiler.compile_function(function, torch.tensor(self.start), MOST_TERMS)

    def trace(self, function: Callable[[Tensor], Tensor]) -> compiler.Tape | None:
        """A function of the vector as a tape, or None where it must run eagerly."""
        try:
            return self._compiled(function)
        except compiler.Unsupported:
            return None

    @cached_property
    def _quantity_tape(self) -> compiler.Tape | None:
        return self.trace(self.flat_values)

    def quantities(self, points: Array) -> Array:
        """[point, coordinate] -> [point, element of a quantity]."""
        if self._quantity_tape is not None:
            return self._quantity_tape.evaluate(points)
        return self._mapped(self.flat_values, points)

    def _mapped(self, function: Callable[[Tensor], Tensor], points: Array) -> Array:
        with torch.no_grad():
            batch = torch.as_tensor(points, dtype=self.dtype, device=self.device)
            return torch.vmap(function, chunk_size=DRAWS_AT_ONCE)(batch).cpu().double().numpy()

    def survey(self, points: Array) -> tuple[Array, np.ndarray]:
        """`quantities` followed by a sample of the rates that are not reported, and the kind of each element."""
        bound, setup = self.bound, self.bound.setup
        sizes = [1 if q.labels is None else len(q.labels) for q in bound.quantities.values()]
        reported, kinds = self.quantities(points), np.repeat([q.kind for q in bound.quantities.values()], sizes)
        unreported = [
            setup.encode(rate, setup.frame(rate).dropna().sample(frac=1, random_state=0).head(SURVEYED_ROWS)).table.to(
                self.device
            )
            for rate in bound.model.rates
            if rate.parameters
            and rate.kind == "probability"
            and rate.name not in bound.quantities
            and setup.covers(rate)
        ]
        if not unreported:
            return reported, kinds

        def rates(x: Tensor) -> Tensor:
            values = self.values(x)
            return torch.cat([table(values).reshape(-1) for table in unreported])

        more = self._mapped(rates, points)
        return np.hstack([reported, more]), np.concatenate([kinds, np.full(more.shape[1], "probability")])
