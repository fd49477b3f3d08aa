"""Every model on the one engine: gradients, whole fits, float32, and refits."""

import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import pyro_sealion as sl
from benchmarks.harness import apart, markdown, milliseconds
from examples import reference_models
from pyro_sealion.cli.config import Config
from pyro_sealion.inference.density.objective import Objective
from pyro_sealion.inference.density.potentials import Compiled

CONFIGS = ("auckland", "mackenzie", "gilbert_chilvers", "roberts", "recruitment")
REAL = ("steller_a", "california", "elephant_seal_tags")


class Counting(TorchDispatchMode):
    calls = 0

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.calls += not operator.is_view
        return operator(*args, **kwargs or {})


def case(name: str, data: str | Path = "") -> tuple[Any, Any]:
    if name in REAL:
        return getattr(reference_models, name)(Path(data))
    config = Config.of(str(Path("configs", f"{name}.toml")))
    return config.model(), config.study()


def time_gradients(name: str, device: str, data: str) -> dict[str, Any]:
    torch.set_num_threads(1)
    model, study = case(name, data)
    objective = Objective(model.bind(study))
    portable = Objective(model.bind(study, backend="portable")).to(torch.device(device))
    potentials = {
        "tape": objective.potential("posterior"),
        "kernel": objective.eager("posterior"),
        "portable": portable.eager("posterior"),
    }
    assert isinstance(potentials["tape"], Compiled)
    on_a_device, point = objective.to(torch.device("meta")).eager("posterior"), torch.tensor(objective.start).to("meta")
    with Counting() as counted:
        on_a_device.tensors(point)
    return {name: milliseconds(lambda each=each: each(objective.start)) for name, each in potentials.items()} | {
        "animal_years": int((study.years[-1] - study.animals["marked"]).sum()),
        "steps": objective.bound.histories.steps,
        "parameters": objective.start.size,
        "operators": counted.calls,
    }


def gradients(options: Namespace) -> str:
    names = [*CONFIGS, *(REAL if options.data.is_dir() else ())]
    runs = {name: apart(time_gradients, name, options.device, options.data) for name in names}
    keys = ("animal_years", "steps", "parameters", "tape", "kernel", "portable", "operators")
    return markdown(
        [
            "Model",
            "Animal-years",
            "Steps",
            "Parameters",
            "Tape, ms",
            "Kernel, ms",
            "Portable, ms",
            "Portable operators",
            "Tape against portable",
        ],
        [(f"`{name}`", *(run[key] for key in keys), run["portable"] / run["tape"]) for name, run in runs.items()],
    )


def time_nuts(name: str, device: str) -> dict[str, Any]:
    diagnostics = sl.fit(*case(name), device=device, progress=False).diagnostics
    return {key: diagnostics[key] for key in ("seconds", "divergences", "r_hat", "ess_bulk")}


def configs(options: Namespace) -> str:
    runs = {name: apart(time_nuts, name, options.device) for name in CONFIGS[1:]}
    return markdown(
        ["Config", "Seconds", "Divergences", "Worst R-hat", "Worst ESS"],
        [(f"`{name}`", r["seconds"], r["divergences"], f"{r['r_hat']:.3f}", r["ess_bulk"]) for name, r in runs.items()],
    )


def float32_errors(device: str) -> dict[str, Any]:
    model, study = case("auckland")
    double, single = (
        sl.fit(model, study, "svi", device=device, dtype=t, progress=False) for t in ("float64", "float32")
    )
    table, objective = sl.compare(single, double), Objective(model.bind(study))
    exact, rounded = (
        objective.to(torch.device(device), dtype).eager("posterior")(objective.start)
        for dtype in (torch.float64, torch.float32)
    )
    return {
        "Log density, relative": abs(rounded[0] / exact[0] - 1),
        "Gradient, relative to its length": np.linalg.norm(rounded[1] - exact[1]) / np.linalg.norm(exact[1]),
        "Worst SVI mean, in SDs": table["mean_shift"].abs().max(),
        "Worst SVI SD, relative": (table["sd_ratio"] - 1).abs().max(),
    }


def precision(options: Namespace) -> str:
    errors = apart(float32_errors, options.device)
    del errors["gigabytes"]
    return markdown(["float32 against float64", "Error"], errors.items())


def time_validation() -> dict[str, Any]:
    fit = sl.fit(sl.models.edwards_roberts("base"), sl.datasets.auckland(), "map", progress=False)
    began = time.perf_counter()
    sl.validate(fit, progress=False)
    return {"seconds": time.perf_counter() - began}


def validation(options: Namespace) -> str:
    seconds = apart(time_validation)["seconds"]
    return markdown(["Replicates", "Seconds", "Seconds a replicate"], [(200, seconds, seconds / 200)])
