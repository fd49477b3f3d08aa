"""Refits over the values of one setting."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pyro_sealion._support.diagnostics import warn, warning, warnings_in
from pyro_sealion._support.wording import listing
from pyro_sealion.analysis.arguments import matching, quantity_of
from pyro_sealion.analysis.predictive import prediction_error
from pyro_sealion.analysis.refitting import Folder, Job, Refitter, TaskResult, refit_warnings, reported
from pyro_sealion.analysis.result import Result
from pyro_sealion.analysis.selection import plots
from pyro_sealion.analysis.selection.footing import differences, footing
from pyro_sealion.engine import Model
from pyro_sealion.inference import Fit, FitWarning
from pyro_sealion.models.registry import remake


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Refits(Result):
    """Some `fits`, their summaries end to end in `table`, and the errors of any `failures`."""

    fits: dict[Any, Fit]
    failures: dict[Any, str]

    def _panels(self, parameters: str | Sequence[str], ax: Any) -> Any:
        names = matching(self.table.index.unique("parameter"), parameters, quantity_of(*self.fits.values()))
        each = {name: self.table.xs(name, level="parameter") for name in names}
        return plots.against_setting(each, "Estimate", self.simulated, ax)


def gathered(fits: Mapping[Any, Fit], failures: Mapping[Any, str], name: str) -> TaskResult:
    """The fields of `Refits`, with `name` for the first level of the table."""
    table = pd.concat({key: fit.summary()[["estimate", "sd", "lower", "upper"]] for key, fit in fits.items()})
    table = table.rename_axis([name, "parameter"])
    table.attrs["simulated"] = simulated = any(fit.study.simulated for fit in fits.values())
    remarks = reported(failures, len(fits), "fits")
    remarks += refit_warnings((warnings_in(fit.remarks) for fit in fits.values()), "fits")
    return {"table": table, "simulated": simulated, "remarks": tuple(remarks), "fits": fits, "failures": failures}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sweep(Refits):
    """What `sweep` returns. `prediction_error` is by value and kind of data."""

    prediction_error: pd.DataFrame

    def _shown(self) -> pd.DataFrame:
        return self.prediction_error["estimate"].unstack("data", sort=False)

    def plot(self, ax: Any = None, parameters: str | Sequence[str] | None = None) -> Any:
        """Against the setting: the mean prediction error of each kind of data, or else the parameters named."""
        if parameters is not None:
            return self._panels(parameters, ax)
        errors = self.prediction_error
        each = {name: errors.xs(name, level="data") for name in errors.index.unique("data")}
        return plots.prediction_errors(each, self.simulated, ax)


def changed(model: Model, setting: str, value: Any) -> Model:
    """A model with one setting changed, or with a name such as "priors.tau", one prior."""
    if setting.startswith("priors."):
        return model.with_priors({setting.removeprefix("priors."): value})
    return remake(model, **{setting: value})


def listed(setting: str, values: Iterable[Any]) -> dict[Any, Any]:
    """Some values of a setting, each under a label: itself if it is a number, and otherwise its text."""
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable) or not (values := list(values)):
        raise TypeError(f"Give {setting} a list of values to try, not {values!r}.")
    values = [value.item() if isinstance(value, np.generic) else value for value in values]
    labels = [value if isinstance(value, Real) else str(value) for value in values]
    if len(set(labels)) < len(labels):
        raise ValueError(f"Two of the values for {setting} are the same, or print alike. Give each once.")
    return dict(zip(labels, values, strict=True))


def sweep(
    fit: Fit,
    setting: str | Callable[[Any], Model],
    values: Iterable[Any],
    *,
    method: str | None = None,
    out: Folder = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool = True,
    **settings: Any,
) -> Sweep:
    """Refit at each value of a setting, with the estimates and the mean prediction error at each.

    `setting` is an argument of a ready-made model, such as "sigma"; a prior, such as "priors.tau"; or a function from
    a value to a model. The other arguments are those of `sl.validate`.

    >>> import pyro_sealion as sl
    >>> design = sl.Study(sightings=pd.DataFrame({"id": range(200), "year": [2000] * 199 + [2004]}))
    >>> study = sl.simulate(sl.models.cjs(), design, {"survival": 0.8, "detection": 0.6})
    >>> fit = sl.fit(sl.models.cjs(), study, "mle", progress=False)
    >>> sl.rank(sl.sweep(fit, "survival", [0.5, 0.8], progress=False).fits).best
    0.8
    """
    refitter, name = Refitter.like(fit, method, settings), setting if isinstance(setting, str) else "value"
    cases = {}
    for label, value in listed(name, values).items():
        model = changed(fit.model, setting, value) if isinstance(setting, str) else setting(value)
        if not isinstance(model, Model):
            raise TypeError(f"The function must return a model, but for {label} it gave {type(model).__name__}.")
        cases[label] = model, fit.study
    job = Job({"analysis": "sweep", **refitter.identity}, out, workers, executor, progress)
    records, failures = job.fits(refitter, cases, f"Sweeping {name}", _errors)
    if not records:
        reported(failures, 0, "fits")
    errors = pd.concat({label: pd.DataFrame(each["errors"]).set_index("data") for label, each in records.items()})
    fields = gathered({label: each["fit"] for label, each in records.items()}, failures, name)
    footings = {label: each.get("footing") or footing(each["fit"]) for label, each in records.items()}
    for data in errors.index.unique(1):
        having = {label: each for label, each in footings.items() if (label, data) in errors.index}
        reasons = differences(having, ["histories" if data == "histories" else "terms"])
        if reasons := {part: why for part, why in reasons.items() if data == "histories" or part == f"the {data} term"}:
            errors.loc[pd.IndexSlice[:, data], :] = np.nan
            left_blank = warning(
                "different_data",
                f"The prediction errors of {data} are left blank, being of different data: "
                f"{listing(reasons.values())}.",
            )
            fields["remarks"] += (left_blank,)
            warn(left_blank, FitWarning)
    errors.attrs["simulated"] = fields["simulated"]
    title = f"Mean prediction error of {fit.model.name} by {name}"
    return Sweep(title=title, prediction_error=errors.rename_axis([name, "data"]), **fields)


def _errors(fit: Fit) -> TaskResult:
    return {"errors": prediction_error(fit).reset_index().to_dict("list"), "footing": footing(fit)}
