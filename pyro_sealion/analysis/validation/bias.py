"""Simulate and refit: whether a study of this design gives back the values that it was made from."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from pyro_sealion._support.host import on_host
from pyro_sealion.analysis.arguments import estimated
from pyro_sealion.analysis.refitting import Folder, Job, Refitter, TaskResult, warnings_to_record
from pyro_sealion.analysis.validation import plots
from pyro_sealion.analysis.validation.replicates import FALSE_ALARM, FEWEST, FINE, TOO_FEW, SimulationStudy, run_trial
from pyro_sealion.analysis.validation.true_values import TrueValues, by_element
from pyro_sealion.engine import Model
from pyro_sealion.inference import Fit

_LARGE_BIAS = 0.4  # in SDs of the estimate: where intervals begin to suffer (Collins, Schafer & Kam 2001)
_LOW_COVERAGE = 0.9


class Validation(SimulationStudy):
    """What `validate` returns. `lower` and `upper` enclose 95% of the replicates' estimates."""

    def plot(self, ax: Any = None, parameters: str | Sequence[str] | None = None) -> Any:
        """Each parameter's errors and coverage, on two axes; at most 40 unless they are named."""
        return plots.validation(self.table.loc[self._chosen(parameters, 40)], self.replicates, ax)


@on_host()
def validate(
    fit: Fit,
    replicates: int = 200,
    *,
    simulate_from: Model | Fit | None = None,
    params: Mapping[str, Any] | None = None,
    parameters: str | Sequence[str] | None = None,
    redraw_effects: bool = True,
    method: str | None = None,
    seed: int = 0,
    out: Folder = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool = True,
    **settings: Any,
) -> Validation:
    """Simulate studies like the fit's own from its estimates, refit each, and measure bias and coverage.

    Args:
        simulate_from: another model, which takes the fit's estimates by name, or another fit with its own.
        params: true values to use in place of estimates, on the natural scale.
        parameters: the rows to report. By default all but by-products, such as `pups`.
        redraw_effects: False keeps random effects at their estimates, which understates their spread.
        method, settings: how to refit, as for `sl.fit`. By default as the fit was made.
        out: a folder that keeps each finished replicate. The same call resumes from it, or adds replicates.
        workers, executor: so many local processes, or any `concurrent.futures.Executor`.

    >>> import pyro_sealion as sl
    >>> design = sl.Study(sightings=pd.DataFrame({"id": range(200), "year": [2000] * 199 + [2004]}))
    >>> study = sl.simulate(sl.models.cjs(), design, {"survival": 0.8, "detection": 0.6})
    >>> fit = sl.fit(sl.models.cjs(), study, "mle", progress=False)
    >>> sl.validate(fit, 2, progress=False).table["verdict"].tolist()
    ['too few replicates', 'too few replicates']
    """
    refitter, names = Refitter.like(fit, method, settings), estimated(fit, parameters)
    truth = TrueValues.estimated(fit, simulate_from, params or {}, redraw_effects)
    job = Job({"analysis": "validate"}, out, workers, executor, progress)
    return run_trial(Validation, job, refitter, truth, names, replicates, seed, _replicate, _summary)


def _replicate(refitter: Refitter, truth: TrueValues, own_seeds: list[int]) -> TaskResult:
    values = truth.values(own_seeds[0])
    fit, true = refitter(study=truth.study(values, own_seeds[1]), seed=own_seeds[2]), by_element(values)
    rows = fit.summary()[["estimate", "lower", "upper"]]
    rows = rows[rows.index.isin(true)].assign(truth=lambda kept: kept.index.map(true))
    return {"rows": rows.reset_index().to_dict("list"), "warnings": warnings_to_record(fit.remarks)}


def _summary(rows: pd.DataFrame) -> pd.DataFrame:
    covered = (rows["lower"] <= rows["truth"]) & (rows["truth"] <= rows["upper"])
    rows = rows.assign(error=rows["estimate"] - rows["truth"], covered=covered.astype(float).mask(rows["lower"].isna()))
    each = rows.groupby("parameter", sort=False)
    count, intervals = each.size(), each["covered"].count()
    table = pd.DataFrame(
        {
            "truth": each["truth"].mean(),
            "estimate": each["estimate"].mean(),
            "lower": each["estimate"].quantile(0.025),
            "upper": each["estimate"].quantile(0.975),
            "bias": each["error"].mean(),
            "bias_se": each["error"].sem(),
            "sd": each["error"].std(),
            "coverage": each["covered"].mean(),
            "intervals": intervals,
        }
    )
    level, size = FALSE_ALARM / len(table), table["bias"].abs()
    biased = (size > stats.t.isf(level / 2, count - 1) * table["bias_se"]) & (size > _LARGE_BIAS * table["sd"])
    missing = (stats.binom.cdf(each["covered"].sum(), intervals, 0.95) < level) & (table["coverage"] < _LOW_COVERAGE)
    verdicts = {
        TOO_FEW: count < FEWEST,
        "often no interval": intervals < count / 2,
        "biased": biased,
        "intervals miss too often": missing,
    }
    return table.assign(verdict=np.select(list(verdicts.values()), list(verdicts), FINE))
