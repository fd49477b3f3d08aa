"""Simulation-based calibration (Talts et al. 2018): whether a method gives the posterior that the model implies."""

from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import special, stats

from pyro_sealion._support.host import on_host
from pyro_sealion._support.messages import advice
from pyro_sealion.analysis.arguments import estimated
from pyro_sealion.analysis.refitting import POINT, Folder, Job, Refitter, TaskResult, warnings_to_record
from pyro_sealion.analysis.validation import plots
from pyro_sealion.analysis.validation.replicates import (
    FALSE_ALARM,
    FEWEST,
    FINE,
    LIKELIHOOD,
    TOO_FEW,
    SimulationStudy,
    run_trial,
)
from pyro_sealion.analysis.validation.true_values import TrueValues, by_element
from pyro_sealion.engine import Model
from pyro_sealion.engine.core.values import Values
from pyro_sealion.inference import Fit
from pyro_sealion.inference.results.draws import evaluate, stacked, stored_elements

_RANKED = 99  # evenly spread draws, so few that they are nearly independent
# What it means when the ranks' first or second Legendre component is large: above 0, and below.
_FAULTS = (("posterior too low", "posterior too high"), ("posterior too narrow", "posterior too wide"))
_COMPONENTS = 4


class Calibration(SimulationStudy):
    """What `calibrate` returns. A `rank` is the share of the posterior below the truth, and should be uniform."""

    def plot(self, ax: Any = None, parameters: str | Sequence[str] | None = None) -> Any:
        """A histogram of ranks for each parameter; at most 12 unless they are named."""
        return plots.ranks(self.table.loc[self._chosen(parameters, 12)], self.replicates, ax)


@on_host()
def calibrate(
    fit: Fit,
    replicates: int = 200,
    *,
    simulate_from: Model | None = None,
    parameters: str | Sequence[str] | None = None,
    method: str | None = None,
    seed: int = 0,
    out: Folder = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool = True,
    **settings: Any,
) -> Calibration:
    """Draw true values from the priors, simulate a study like the fit's, refit it, and rank the truth among the draws.

    The method is "nuts" or "svi". The other arguments are those of `sl.validate`.

    >>> import pyro_sealion as sl
    >>> design = sl.Study(sightings=pd.DataFrame({"id": range(200), "year": [2000] * 199 + [2004]}))
    >>> study = sl.simulate(sl.models.cjs(), design, {"survival": 0.8, "detection": 0.6})
    >>> fit = sl.fit(sl.models.cjs(), study, "mle", progress=False)
    >>> sl.calibrate(fit, 2, method="svi", progress=False).table.index.tolist()
    ['survival', 'detection', 'log_likelihood']
    """
    refitter = Refitter.like(fit, method, settings)
    if refitter.template.method in POINT:
        remedy = advice("Give <method='nuts'> or <method='svi'>, or use <sl.validate|sealion validate>.")
        raise ValueError("Calibration is of a posterior. " + remedy)
    # Ranks of parameters alone are uniform even if the data are ignored; the likelihood's are not (Modrák et al. 2023).
    own = simulate_from is None
    names = estimated(fit, parameters) + [LIKELIHOOD] * own
    job = Job({"analysis": "calibrate", "likelihood's rank": own}, out, workers, executor, progress)
    truth = TrueValues.from_prior(fit, simulate_from)
    return run_trial(Calibration, job, refitter, truth, names, replicates, seed, partial(_replicate, own), _summary)


def _replicate(own: bool, refitter: Refitter, truth: TrueValues, own_seeds: list[int]) -> TaskResult:
    values = truth.values(own_seeds[0])
    fit, true = refitter(study=truth.study(values, own_seeds[1]), seed=own_seeds[2]), by_element(values)
    chosen = stacked(fit, _RANKED)
    flat = np.hstack([each.reshape(len(each), -1) for each in chosen.values()])
    draws = {name: each for name, each in zip(stored_elements(fit).index, flat.T, strict=True) if name in true}
    if own:

        def total(at: Values) -> torch.Tensor:
            return torch.stack(list(fit.bound.log_likelihood(at).values())).sum()

        with torch.no_grad():
            given = {name: values[name] for name in values}
            true[LIKELIHOOD], draws[LIKELIHOOD] = float(total(fit.bound.values(given))), evaluate(fit, total, chosen)
    jitter = np.random.default_rng(own_seeds).random(len(draws))  # spreads whole ranks, and ties, over 0 to 1
    ranks = [
        float(((each < true[name]).sum() + share * (1 + (each == true[name]).sum())) / (len(each) + 1))
        for (name, each), share in zip(draws.items(), jitter, strict=True)
    ]
    rows = {"parameter": list(draws), "truth": [true[name] for name in draws], "rank": ranks}
    return {"rows": rows, "warnings": warnings_to_record(fit.remarks)}


def _summary(rows: pd.DataFrame) -> pd.DataFrame:
    """Neyman's smooth test of uniformity, whose components say how the ranks depart from it."""
    groups, orders, table = rows.groupby("parameter", sort=False)["rank"], np.arange(1, _COMPONENTS + 1), {}
    for name, series in groups:
        ranks = series.to_numpy()
        scores = special.eval_sh_legendre(orders[:, None], ranks).sum(1) * np.sqrt((2 * orders + 1) / len(ranks))
        # Ranks piled at one end raise every component, but the second by at most √(5/3) times the first.
        p_value, blamed = stats.chi2.sf(scores @ scores, _COMPONENTS), int(abs(scores[1]) > 1.3 * abs(scores[0]))
        fault = _FAULTS[blamed][int(scores[blamed] < 0)]
        table[name] = {
            "mean_rank": ranks.mean(),
            "coverage": np.mean(np.abs(ranks - 0.5) < 0.475),
            "p_value": p_value,
            "verdict": TOO_FEW if len(ranks) < FEWEST else fault if p_value < FALSE_ALARM / len(groups) else FINE,
        }
    return pd.DataFrame.from_dict(table, orient="index")
