"""The Edwards & Roberts reference model on the Auckland study, here and in hand-written NumPyro."""

import tempfile
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

import pyro_sealion as sl
from benchmarks.harness import ROOT, apart, last_json, markdown
from benchmarks.models import time_gradients

RATES = ("survival", "breeding", "returning", "classified", "tag_loss", "chip_read", "pup_survival")
SEEDS = range(5)


def run_peer(*arguments: object) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        for name, table in sl.datasets.auckland().tables.items():
            table.drop(columns="plus", errors="ignore").to_csv(Path(folder) / f"{name}.csv", index=False)
        return last_json([ROOT / "benchmarks" / "numpyro_reference.py", folder, *arguments])


def gradient(options: Namespace) -> str:
    theirs, ours = run_peer("gradient")["gradient_ms"], apart(time_gradients, "auckland", options.device, options.data)
    rows = {"NumPyro": theirs, "Tape (what fits use on the CPU)": ours["tape"], "Torch with the kernel": ours["kernel"]}
    rows[f"Torch, portable, on {options.device}"] = ours["portable"]
    return markdown(["Back end", "ms", "Speed against NumPyro"], [(name, ms, theirs / ms) for name, ms in rows.items()])


def fit_auckland(method: str, seed: int, device: str) -> dict[str, Any]:
    """Timed as the peer is: from after the imports and the reading, with all compilation counted."""
    fit, model, study = sl.fit, sl.models.edwards_roberts(), sl.datasets.auckland()
    began = time.perf_counter()
    result = fit(model, study, method, seed=seed, device=device, progress=False)
    summary, seconds = result.summary(), time.perf_counter() - began
    rates = summary[summary.index.str.split("[").str[0].isin(RATES)]
    known = pd.read_csv(ROOT / "tests" / "checks" / "auckland_posterior.csv", index_col=0).loc[rates.index]
    ratio, diagnostics = rates["sd"] / known["sd"], result.diagnostics
    measured = {"seconds": seconds, "shift": ((rates["estimate"] - known["mean"]) / known["sd"]).abs().max()}
    if method == "svi":
        return measured | {"spread": max(ratio.max(), 1 / ratio.min()), "pareto_k": diagnostics["pareto_k"]}
    return measured | {
        "min_ess": rates["ess_bulk"].min(),
        "max_r_hat": rates["r_hat"].max(),
        "divergences": diagnostics["divergences"],
        "draws": diagnostics["chains"] * diagnostics["draws"],
    }


def sampling(options: Namespace) -> str:
    theirs = {seed: run_peer("nuts", 150, 500, 2, seed) | {"draws": 1000} for seed in options.peer_seeds}
    best = max(theirs.values(), key=lambda run: run["min_ess_per_second"])
    runs = {f"NumPyro, seed {seed}": run for seed, run in theirs.items()}
    runs |= {f"Ours, seed {seed}": apart(fit_auckland, "nuts", seed, options.device, cold=True) for seed in SEEDS}
    header = ["NUTS", "Seconds", "Draws", "ms a draw", "Divergences", "Worst R-hat", "Worst ESS", "ESS a second"]
    rows = [
        (
            *(name, run["seconds"], run["draws"], 1e3 * run["seconds"] / run["draws"], run["divergences"]),
            *(f"{run['max_r_hat']:.3f}", run["min_ess"], speed := run["min_ess"] / run["seconds"]),
            speed / best["min_ess_per_second"],
            run.get("shift", ""),
        )
        for name, run in runs.items()
    ]
    quick = {start: apart(fit_auckland, "svi", 0, options.device, cold=start == "Cold") for start in ("Cold", "Warm")}
    return "\n\n".join(
        [
            markdown([*header, "Against NumPyro's best", "Worst mean, in SDs"], rows),
            markdown(
                [
                    "SVI",
                    "Seconds",
                    "Share of NumPyro's NUTS",
                    "Worst mean, in SDs",
                    "Worst SD, as a factor",
                    "Pareto k",
                ],
                [
                    (
                        start,
                        r["seconds"],
                        f"1/{best['seconds'] / r['seconds']:.0f}",
                        r["shift"],
                        r["spread"],
                        r["pareto_k"],
                    )
                    for start, r in quick.items()
                ],
            ),
        ]
    )
