"""Time and memory as simulated studies of 30 years grow."""

import time
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd
import torch

import pyro_sealion as sl
from benchmarks.harness import apart, markdown, milliseconds
from pyro_sealion.blocks import Network
from pyro_sealion.inference.density.objective import Objective

YEARS = 30
SURVIVAL, SLOPE, DETECTION = 1.5, 0.4, 0.5


def simulated(count: int) -> Any:
    """Marked in even numbers each year. Survival is logistic in mass; drawn here, apart from the engine."""
    random = np.random.default_rng(0)
    ids = pd.Series(np.arange(count)).astype(str)
    marked, mass = random.integers(YEARS - 1, size=count), random.normal(size=count)
    last = marked + random.geometric(1 / (1 + np.exp(SURVIVAL + SLOPE * mass))) - 1
    seen = [
        np.flatnonzero((marked == year) | ((marked < year) & (year <= last) & (random.random(count) < DETECTION)))
        for year in range(YEARS)
    ]
    years = np.repeat(np.arange(YEARS), [len(each) for each in seen])
    sightings = pd.DataFrame({"id": ids.array.take(np.concatenate(seen)), "year": 1990 + years})
    return sl.Study(sightings=sightings, animals=pd.DataFrame({"id": ids, "mass": mass}), simulated=True)


def model(kind: str) -> Any:
    if kind == "network":
        torch.manual_seed(0)
        layers = torch.nn.Sequential(torch.nn.Linear(2, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1))
        return sl.models.cjs(Network(layers, inputs=["mass", "age"]), "~ C(year)")
    return sl.models.cjs({"pooled": "~ bins(age, [0, 1, 4])", "covariate": "~ mass"}[kind], "~ C(year)")


def time_gradient(kind: str, count: int, device: str) -> dict[str, Any]:
    torch.set_num_threads(1)
    study = simulated(count)
    began = time.perf_counter()
    bound = model(kind).bind(study)
    binding = time.perf_counter() - began
    objective = Objective(bound).to(torch.device(device))
    # One back end at every size, so that the ratios compare like with like.
    potential = objective.potential("posterior") if kind == "pooled" else objective.eager("posterior")
    return {
        "animal_years": int((study.years[-1] - study.animals["marked"]).sum()),
        "steps": bound.histories.steps,
        "binding": binding,
        "ms": milliseconds(lambda: potential(objective.start)),
    }


def gradients(options: Namespace) -> str:
    rows = []
    for kind in ("pooled", "covariate", "network"):
        runs = {count: apart(time_gradient, kind, count, options.device) for count in (1000, 10_000, 100_000)}
        for count, run in runs.items():
            growth = (run[key] / runs[1000][key] for key in ("steps", "ms"))
            rows.append(
                (kind, count, run["animal_years"], run["steps"], run["binding"], run["ms"], *growth, run["gigabytes"])
            )
    header = [
        "Survival",
        "Animals",
        "Animal-years",
        "Steps",
        "Binding, s",
        "Gradient, ms",
        "Steps ×",
        "Time ×",
        "Peak GB",
    ]
    return markdown(header, rows)


def fit_million(device: str) -> dict[str, Any]:
    fit = sl.fit(sl.models.cjs("~ mass"), simulated(1_000_000), "svi", batch_size=2000, device=device, progress=False)
    truth = {"survival_coef[Intercept]": SURVIVAL, "survival_coef[mass]": SLOPE, "detection": DETECTION}
    summary = fit.summary().loc[list(truth)]
    found = {name: f"{row.estimate:.4f} ± {row.sd:.4f} ({truth[name]})" for name, row in summary.iterrows()}
    return {"seconds": fit.diagnostics["seconds"], "steps": fit.diagnostics["steps"], "found": found}


def million(options: Namespace) -> str:
    run = apart(fit_million, options.device)
    rows = [("Seconds", run["seconds"]), ("Steps", run["steps"]), ("Peak GB", run["gigabytes"])]
    return markdown(
        ["A million simulated animals", "Measured (true)"], rows + [(f"`{k}`", v) for k, v in run["found"].items()]
    )
