"""What validation and calibration share: replicates run from a known truth, and a verdict for each parameter."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import pandas as pd

from pyro_sealion._support.diagnostics import note
from pyro_sealion._support.wording import listing
from pyro_sealion.analysis.arguments import matching
from pyro_sealion.analysis.refitting import Job, Refitter, TaskResult, recorded_warnings, refit_warnings, reported
from pyro_sealion.analysis.result import Result
from pyro_sealion.analysis.validation.true_values import TrueValues, by_element, seeds
from pyro_sealion.inference.settings import whole_number

FALSE_ALARM = 0.01  # for each test, over all the parameters together
FEWEST = 10  # replicates for a verdict
FINE, TOO_FEW = "no sign of a fault", "too few replicates"
LIKELIHOOD = "log_likelihood"
_MOST_FAILED = 0.1


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SimulationStudy(Result):
    """A verdict for each parameter, from `replicates`; `failures` holds the error of each replicate that failed."""

    replicates: pd.DataFrame
    failures: dict[int, str]
    _quantity: Mapping[str, str]  # of each row

    @property
    def passed(self) -> bool:
        """Whether every verdict is good, and no more than a tenth of the replicates failed."""
        total = self.replicates["replicate"].nunique() + len(self.failures)
        return bool((self.table["verdict"] == FINE).all()) and len(self.failures) <= _MOST_FAILED * total

    def _chosen(self, parameters: str | Sequence[str] | None, most: int) -> list[str]:
        """The rows named; by default all, or if they are too many to draw, those with a fault first."""
        if parameters is not None:
            return matching(self.table.index, parameters, self._quantity)
        kept = set((self.table["verdict"] == FINE).sort_values(kind="stable").index[:most])
        return [name for name in self.table.index if name in kept]


T = TypeVar("T", bound=SimulationStudy)


def run_trial(
    kind: type[T],
    job: Job,
    refitter: Refitter,
    truth: TrueValues,
    names: list[str],
    count: int,
    seed: int,
    replicate: Callable[[Refitter, TrueValues, list[int]], TaskResult],
    summarise: Callable[[pd.DataFrame], pd.DataFrame],
) -> T:
    """Run `replicate(refitter, truth, seeds)` many times, and `summarise` its rows for the parameters in `names`."""
    count, seed = whole_number("replicates", count, 2), whole_number("seed", seed, 0)
    true = by_element(truth.values(0))
    remarks, untrue = list(truth.remarks), [name for name in names if name not in true and name != LIKELIHOOD]
    if len(untrue) == len(names):
        raise ValueError(f"The model to simulate from has no true value for any of {listing(names)}.")
    if untrue:
        problem = f"The simulation has no true value for {listing(untrue)}, so they are left out."
        remarks.append(note("no_true_value", problem, quantities=untrue))
    job = replace(job, identity=job.identity | refitter.identity | truth.identity | {"seed": seed})
    tasks = {str(number): seeds(seed, number) for number in range(count)}
    records, failed = job.run(partial(replicate, refitter, truth), tasks, "Replicates")
    failures = {int(key): message for key, message in failed.items()}
    remarks += reported(failures, len(records), "replicates")
    remarks += refit_warnings(map(recorded_warnings, records.values()), "refits")
    rows = pd.concat({int(key): pd.DataFrame(record["rows"]) for key, record in records.items()}, names=["replicate"])
    rows = rows[rows["parameter"].isin(names)].reset_index(level=0).reset_index(drop=True)
    table = summarise(rows).reindex(pd.Index([name for name in names if name not in untrue], name="parameter"))
    table["verdict"] = table["verdict"].fillna(TOO_FEW)
    table.attrs["simulated"] = rows.attrs["simulated"] = True
    fit = refitter.template
    title = f"{kind.__name__} of {fit.model.name} by {fit.method!r}: {len(records)} replicates"
    quantity = {row: name for name, each in truth.bound.quantities.items() for row in each.elements}
    return kind(
        table=table,
        title=title,
        remarks=tuple(remarks),
        simulated=True,
        replicates=rows,
        failures=failures,
        _quantity=quantity,
    )
