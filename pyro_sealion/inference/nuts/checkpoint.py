"""The state of a NUTS run, and its file: NumPy arrays, with no pickle."""

import json
import os
import time
import warnings
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from pyro_sealion._files import replacing
from pyro_sealion.inference.density.potentials import Array, Potential
from pyro_sealion.inference.optimisation.minimise import Optimum
from pyro_sealion.inference.whitening import LowRank, Scale

SegmentDraws = dict[str, np.ndarray]


@dataclass
class Run:
    """All that the rest of a run depends on: the whitening at the mode, and each chain's finished segments."""

    mode: Array
    scale: Scale
    chains: list[list[SegmentDraws]]

    @classmethod
    def at(cls, mode: Optimum, chains: int) -> "Run":
        return cls(mode.x, mode.whitening(), [[] for _ in range(chains)])


@dataclass
class Checkpoint:
    """Where a run is kept, if anywhere. `identity` is whatever must match for it to be resumed."""

    path: str | os.PathLike[str] | None
    identity: dict[str, Any]
    potential: Potential
    _due: float = field(default=0.0, init=False)
    _failed: bool = field(default=False, init=False)

    def _probe(self, run: Run) -> float:
        """One number that changes with the model, even where the model is the user's own code."""
        return self.potential(run.mode + run.scale @ np.ones(run.mode.size) / run.mode.size)[0]

    def write(self, run: Run, *, force: bool = False) -> None:
        if self.path is None or not (force or time.monotonic() >= self._due):
            return
        began = time.monotonic()
        arrays: dict[str, Any] = {"mode": run.mode}
        arrays |= vars(run.scale) if isinstance(run.scale, LowRank) else {"scale": run.scale}
        header = {"identity": self.identity, "probe": self._probe(run), "stretches": [len(c) for c in run.chains]}
        for c, chain in enumerate(run.chains):
            arrays |= {f"{c}.{s}.{name}": array for s, record in enumerate(chain) for name, array in record.items()}
        try:
            with replacing(self.path) as partial, partial.open("wb") as file:
                np.savez(file, header=json.dumps(header), **arrays)
        except OSError as error:
            if not self._failed:
                warnings.warn(f"The checkpoint was not written, and sampling goes on. {error}", stacklevel=2)
            self._failed = True
        self._due = time.monotonic() + 20 * (time.monotonic() - began)  # a twentieth of the time at most

    def read(self) -> Run | None:
        if self.path is None or not (path := Path(self.path).expanduser()).exists():
            return None
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                header = json.loads(str(arrays["header"]))
                scale = arrays["scale"] if "scale" in arrays else LowRank(*(arrays[f.name] for f in fields(LowRank)))
                run = Run(arrays["mode"], scale, [[{} for _ in range(n)] for n in header["stretches"]])
                for key in [key for key in arrays if "." in key]:
                    chain, segment, name = key.split(".")
                    run.chains[int(chain)][int(segment)][name] = arrays[key]
                changed = [name for name, value in self.identity.items() if header["identity"].get(name) != value]
        except Exception as error:
            raise ValueError(f"{path} is damaged or is not a checkpoint. Delete it, or give another path.") from error
        if changed or not abs(self._probe(run) - header["probe"]) <= 1e-6 + 1e-10 * abs(header["probe"]):
            raise ValueError(
                f"{path} is the checkpoint of another run: its {', '.join(changed) or 'model'} differed. "
                "Repeat that run's call to resume it, or give another path."
            )
        return run
