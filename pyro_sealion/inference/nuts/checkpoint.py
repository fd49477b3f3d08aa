"""The state of a NUTS run, and its file: NumPy arrays, with no pickle."""

import json
import os
import time
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from pyro_sealion._support.diagnostics import Diagnostic, as_diagnostics, warn, warning
from pyro_sealion._support.files import replacing
from pyro_sealion.inference.coordinates.whitening import LowRank, Scale
from pyro_sealion.inference.density.potentials import Array, Potential
from pyro_sealion.inference.nuts.chains import SegmentDraws
from pyro_sealion.inference.optimisation.minimise import Optimum


@dataclass
class Run:
    """All that the rest of a run depends on: the whitening at the mode, and each chain's finished segments.

    The rest is what another device would find or choose a little differently, and so must not find again.
    """

    mode: Array
    scale: Scale
    chains: list[list[SegmentDraws]]
    pace: dict[str, Any] = field(default_factory=dict)  # the sampler's
    modes: list[Optimum] | None = None
    held: dict[str, Array] = field(default_factory=dict)  # trained weights, by site
    remarks: list[Diagnostic] = field(default_factory=list)  # including those on their training

    @classmethod
    def at(cls, mode: Optimum, chains: int) -> "Run":
        return cls(mode.x, mode.whitening(), [[] for _ in range(chains)])


def _arrays(run: Run) -> dict[str, Any]:
    arrays: dict[str, Any] = {"mode": run.mode}
    arrays |= vars(run.scale) if isinstance(run.scale, LowRank) else {"scale": run.scale}
    for m, mode in enumerate(run.modes or ()):
        arrays |= {f"mode_{m}_{name}": value for name, value in vars(mode).items()}
    arrays |= {f"held_{h}": weights for h, weights in enumerate(run.held.values())}
    for c, chain in enumerate(run.chains):
        arrays |= {f"{c}.{s}.{name}": array for s, record in enumerate(chain) for name, array in record.items()}
    return arrays


def _run(arrays: Any, header: dict[str, Any]) -> Run:
    scale = arrays["scale"] if "scale" in arrays else LowRank(*(arrays[f.name] for f in fields(LowRank)))
    run = Run(arrays["mode"], scale, [[{} for _ in range(n)] for n in header["stretches"]], header.get("pace", {}))
    if (count := header.get("modes")) is not None:
        run.modes = [Optimum(*(arrays[f"mode_{m}_{f.name}"][()] for f in fields(Optimum))) for m in range(count)]
    run.held = {name: arrays[f"held_{h}"] for h, name in enumerate(header.get("held", ()))}
    notes, warnings = header.get("remarks", ([], []))
    run.remarks = as_diagnostics(notes, "note") + as_diagnostics(warnings, "warning")
    for key in [key for key in arrays if "." in key]:
        chain, segment, name = key.split(".")
        run.chains[int(chain)][int(segment)][name] = arrays[key]
    return run


@dataclass
class Checkpoint:
    """Where a run is kept: in memory, and in a file if it has a `path`. Its `identity` must match to resume it."""

    path: str | os.PathLike[str] | None
    identity: dict[str, Any] = field(default_factory=dict)
    _latest: Run | None = field(default=None, init=False)
    _probe: float | None = field(default=None, init=False)
    _due: float = field(default=0.0, init=False)
    _failed: bool = field(default=False, init=False)

    def use(self, potential: Potential, run: Run) -> None:
        """Go on with this potential, if it is that of the run that was read."""
        # One number that changes with the model, even where the model is the user's own code.
        probe = potential(run.mode + run.scale @ np.ones(run.mode.size) / run.mode.size)[0]
        if self._probe is not None and not np.isclose(probe, self._probe, rtol=1e-10, atol=1e-6, equal_nan=True):
            raise self.refusal("model")
        self._latest, self._probe = run, probe

    def refusal(self, *changed: str) -> ValueError:
        return ValueError(
            f"{self.path} is the checkpoint of another run: its {', '.join(changed)} differed. "
            "Repeat that run's call to resume it, or give another path."
        )

    def write(self, run: Run, *, force: bool = False) -> None:
        """It takes no gradient, so it works after the device has failed."""
        if self.path is None or not (force or time.monotonic() >= self._due):
            return
        began = time.monotonic()
        header = {
            "identity": self.identity,
            "probe": self._probe,
            "stretches": [len(chain) for chain in run.chains],
            "pace": run.pace,
            "modes": None if run.modes is None else len(run.modes),
            "held": list(run.held),
            "remarks": [
                [each.to_plain() for each in run.remarks if each.severity == severity]
                for severity in ("note", "warning")
            ],
        }
        try:
            with replacing(self.path) as partial, partial.open("wb") as file:
                np.savez(file, header=json.dumps(header), **_arrays(run))
        except OSError as error:
            if not self._failed:
                warn(warning("checkpoint_failed", f"The checkpoint was not written, and sampling goes on. {error}"))
            self._failed = True
        self._due = time.monotonic() + 20 * (time.monotonic() - began)  # a twentieth of the time at most

    def read(self) -> Run | None:
        if self._latest is not None or self.path is None or not (path := Path(self.path).expanduser()).exists():
            return self._latest
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                header = json.loads(str(arrays["header"]))
                run, self._probe = _run(arrays, header), float(header["probe"])
                changed = [name for name, value in self.identity.items() if header["identity"].get(name) != value]
        except Exception as error:
            raise ValueError(f"{path} is damaged or is not a checkpoint. Delete it, or give another path.") from error
        if changed:
            raise self.refusal(*changed)
        return run
