"""Models in which animals differ, on the real California sea lions: here, and hand-written for NumPyro and for TMB."""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.special import expit

import pyro_sealion as sl
from benchmarks.harness import ROOT, apart, last_json, markdown, milliseconds, peak_gigabytes
from pyro_sealion.blocks import Network
from pyro_sealion.inference.density.objective import Objective

AGE_EDGES, IDLE = [0, 1, 2, 3, 5, 15], [1988, 1989, 2020]
# Each row's name is a model and a job.
ROWS = ("mass-nuts", "mass-mle", "id-mle", "id-nuts", "net-gradient", "net-svi")
MEASURES = {"nuts": "worst ESS a second", "mle": "seconds", "svi": "seconds", "gradient": "ms"}


def model(kind: str) -> Any:
    """The peers' three models, with their priors."""
    ages, priors = f"bins(age, {AGE_EDGES})", {"detection": "LogitNormal(0, 2)"}
    survival: Any = f"~ {ages}"
    detection = {"formula": "~ C(year)", "fixed": {f"year in {IDLE}": 0}}
    if kind == "mass":
        survival = f"~ 0 + {ages} + mass + (1 | year)"
        priors["survival_coef"] = "Normal(0, [2, 2, 2, 2, 2, 2, 1])"
    elif kind == "id":
        detection["formula"] = "~ 0 + C(year) + (1 | id)"
        priors = {"survival": "LogitNormal(0, 2)", "detection_coef": "Normal(0, 2)"}
    else:
        torch.manual_seed(0)
        linear, tanh = torch.nn.Linear, torch.nn.Tanh
        layers = torch.nn.Sequential(linear(3, 32), tanh(), linear(32, 32), tanh(), linear(32, 1))
        survival = Network(layers, inputs=["mass", "age / 10", "(year - 2005) / 10"])
    return sl.models.cjs(survival, detection, priors=priors)


def read(path: str, animals: int = 0) -> pd.DataFrame:
    """The histories with a standardised mass, as the peers read them."""
    table = pd.read_csv(path, dtype={"id": str})
    table["mass"] = ((table.mass_kg - table.mass_kg.mean()) / table.mass_kg.std()).fillna(0)
    return table.sample(animals, random_state=0) if animals else table


def as_study(table: pd.DataFrame) -> Any:
    return sl.Study.from_histories(table.drop(columns=["cohort", "mass_kg"]))


def ours(kind: str, job: str, path: str, animals: int) -> dict[str, Any]:
    """Timed as the peers are: from after the imports and the reading, to the estimates and their errors."""
    fit, declared, study = sl.fit, model(kind), as_study(read(path, animals))
    if job == "gradient":
        objective = Objective(declared.bind(study))
        potential = objective.potential("posterior")
        return {"gradient_ms": milliseconds(lambda: potential(objective.start))}
    began = time.perf_counter()
    result = fit(declared, study, job, progress=False)
    summary = result.summary()
    measured = {"seconds": time.perf_counter() - began, "warnings": result.diagnostics["warnings"]}
    if job == "svi":
        return measured | {"elbo": result.diagnostics["elbo"]}
    measured["sd"] = summary.loc[{"mass": "survival_year_sd", "id": "detection_id_sd"}[kind], "estimate"]
    if job == "mle":
        return measured | {"deviance": result.deviance}
    return measured | {"worst_ess": summary["ess_bulk"].min()}


def peer(kind: str, job: str, path: Path, animals: int) -> dict[str, Any] | str:
    """What the peer measures, or why it cannot run."""
    print(f"peer{kind, job}", file=sys.stderr, flush=True)
    if (kind, job) != ("mass", "mle"):
        if not find_spec("numpyro"):
            return "NumPyro is absent: install the extra `benchmark`"
        return last_json([ROOT / "benchmarks" / "numpyro_individual.py", path, kind, job, animals])
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", "library(TMB)"], capture_output=True).returncode:
        return "R with TMB is absent: install Debian's r-cran-tmb"
    with tempfile.TemporaryDirectory() as folder:
        if animals:
            read(str(path), animals).drop(columns="mass").to_csv(path := Path(folder, "some.csv"), index=False)
        command = ["Rscript", ROOT / "benchmarks" / "tmb_individual.R", path]
        return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout.splitlines()[-1])


def _figure(job: str, run: dict[str, Any]) -> float:
    return run["worst_ess"] / run["seconds"] if job == "nuts" else run.get("gradient_ms") or run["seconds"]


def _answer(job: str, run: dict[str, Any]) -> str:
    forms = {
        "nuts": "SD {sd:.3f}, ESS {worst_ess:,.0f} in {seconds:.0f} s",
        "mle": "−2 ln L {deviance:.3f}, SD {sd:.4f}",
        "svi": "ELBO {elbo:,.0f}",
    }
    return forms.get(job, "").format(**run)


def _histories(options: Namespace) -> Path | None:
    path = options.data / "california" / "histories.csv"
    if not path.is_file():
        print(f"Skipped: the California sea lions are not at {path}.", file=sys.stderr)
        return None
    return path.resolve()


def against_peers(options: Namespace) -> str | None:
    if not (path := _histories(options)):
        return None
    rows = []
    for name in options.rows:
        kind, job = name.split("-")
        theirs = peer(kind, job, path, options.animals)
        if isinstance(theirs, str):
            print(f"Skipped {name}: {theirs}.", file=sys.stderr)
            continue
        with tempfile.TemporaryDirectory() as cache:
            runs = [apart(ours, kind, job, path, options.animals, cache=cache) for _ in range(1 + (job != "gradient"))]
        print(name, theirs, *runs, sep="\n  ", file=sys.stderr, flush=True)
        first, later = ((_figure(job, theirs) / _figure(job, runs[n])) ** (-1 if job == "nuts" else 1) for n in (0, -1))
        figures = _figure(job, theirs), _figure(job, runs[-1]), later, first
        rows.append((f"`{name}`", MEASURES[job], *figures, _answer(job, theirs), _answer(job, runs[-1])))
    header = ["Row", "Measure", "Peer", "Ours", "Lead ×", "On a first run ×", "The peer's answer", "Our answer"]
    return markdown(header, rows) if rows else None


def simulated(table: pd.DataFrame, times: int) -> Any:
    """`times` animals for each real one, in its cohort. Each has a mass and an effect on detection of its own."""
    rng, years = np.random.default_rng(0), np.array([int(name) for name in table if name.isdigit()])
    marked = np.tile(table["cohort"].to_numpy(), times)
    mass = np.tile(table["mass"].to_numpy(), times) + 0.05 * rng.normal(size=len(marked))
    effect, alive, seen = 1.5 * rng.normal(size=len(marked)), np.ones(len(marked), bool), []
    for year in years:
        logit = np.array([0.8, 1.3, 2.0, 2.4, 2.4, 1.4])[np.digitize(year - 1 - marked, AGE_EDGES[1:])] + 0.2 * mass
        alive &= (year <= marked) | (rng.random(len(marked)) < expit(logit))
        resighted = alive & (year > marked) & (rng.random(len(marked)) < expit(effect) * (year not in IDLE))
        seen.append(np.flatnonzero((year == marked) | resighted))
    ids = pd.Series(np.arange(len(marked))).astype(str)
    sightings = pd.DataFrame({"id": ids.array.take(np.concatenate(seen)), "year": np.repeat(years, [*map(len, seen)])})
    effort = pd.DataFrame({"year": IDLE, "effort": 1})  # the models fix detection at 0 then
    return sl.Study(sightings, pd.DataFrame({"id": ids, "mass": mass}), effort=effort, simulated=True)


def time_growth(kind: str, times: int, path: str, animals: int) -> dict[str, Any]:
    def prepared(study: Any) -> tuple[Objective, Any]:
        objective = Objective(model(kind).bind(study))
        return objective, objective.potential("posterior")

    table = read(path, animals)
    prepared(simulated(table.sample(400, random_state=0), 1))  # loads what any size needs
    before, study = peak_gigabytes(), simulated(table, times)
    began = time.perf_counter()
    objective, potential = prepared(study)
    measured = {"animals": len(study.animals), "preparing": time.perf_counter() - began}
    measured["ms"] = milliseconds(lambda: potential(objective.start))
    if kind == "id":
        del objective, potential
        measured["fitting"] = sl.fit(model(kind), study, "mle", progress=False).diagnostics["seconds"]
    return measured | {"memory": peak_gigabytes() - before}


def growth(options: Namespace) -> str | None:
    if not (path := _histories(options)):
        return None
    measures = {"preparing": "binding and compiling, s", "ms": "one gradient, ms"}
    measures |= {"fitting": "maximum likelihood, s", "memory": "added memory, GB"}
    rows = []
    for kind in ("id", "net"):
        few, many = (apart(time_growth, kind, times, path, options.animals) for times in (1, 10))
        rows += [(f"`{kind}`: {measures[k]}", few[k], many[k], many[k] / few[k]) for k in measures if k in few]
    return markdown(["Simulated", f"{few['animals']:,} animals", f"{many['animals']:,} animals", "Growth ×"], rows)
