"""What a covariate adds to the precision of a rate."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pyro_sealion._support.diagnostics import warn, warnings_in
from pyro_sealion._support.host import on_host
from pyro_sealion.analysis.result import Result
from pyro_sealion.analysis.selection import plots
from pyro_sealion.engine import Model
from pyro_sealion.inference import Fit, FitWarning, refit
from pyro_sealion.inference.results.draws import by_year, require_fit
from pyro_sealion.inference.results.fit import COLUMNS
from pyro_sealion.models.registry import remake
from pyro_sealion.study import Study
from pyro_sealion.study.schema import SUPPORTING_TABLES


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CovariateEffect(Result):
    """What `covariate_worth` returns. A `cv_ratio` under 1 is a gain; `without` is the fit with no covariate."""

    rate: str
    without: Fit

    def _shown(self) -> pd.DataFrame:
        return self.table[["estimate", "estimate_without", "cv", "cv_without", "cv_ratio"]]

    def plot(self, ax: Any = None) -> Any:
        """The rate and its CV, with and without the covariate, on two axes."""
        return plots.worth(self.table, self.rate, self.simulated, ax)


@on_host()
def covariate_worth(fit: Fit, without: Fit | Model | Mapping[str, Any], rate: str, /, **at: Any) -> CovariateEffect:
    """A rate and its coefficient of variation in a fit that has a covariate, and in one that has not.

    `without` is that second fit; or its model, or the settings that make it, to be fitted as the first was. Keywords
    choose where the rate is taken, as for `fit.predict`.

    >>> import pyro_sealion as sl
    >>> design = sl.Study(sightings=pd.DataFrame({"id": range(200), "year": [2000] * 199 + [2004]}))
    >>> study = sl.simulate(sl.models.cjs(), design, {"survival": 0.8, "detection": 0.6})
    >>> fit = sl.fit(sl.models.cjs(detection="~ year"), study, "mle", progress=False)
    >>> worth = sl.covariate_worth(fit, {"detection": "~ C(year)"}, "detection")
    >>> bool((worth.table["cv_ratio"] < 1).all())
    True
    """
    require_fit(fit)
    fit.model.rate(rate)
    if not isinstance(without, Fit):
        model = remake(fit.model, **without) if isinstance(without, Mapping) else without
        if not isinstance(model, Model):
            raise TypeError(f"without must be a fit, a model or a dict of settings, not {type(model).__name__}.")
        without = refit(fit, model=model)
        for caution in warnings_in(without.remarks):
            warn(caution.after("Without the covariate: "), FitWarning)
    if without.method != fit.method:
        raise ValueError(f"One fit is by {fit.method!r} and one by {without.method!r}, whose CVs differ. Use one.")
    if not _same_records(fit.study, without.study):
        raise ValueError("These fits are to different studies, so a change in CV would not be the covariate's doing.")
    ours, theirs = (_rows(each, rate, at) for each in (fit, without))
    if not (shared := [name for name in ours if name in theirs and name not in (*COLUMNS, "cv")]):
        raise ValueError(
            f"{rate} has no variable in common in the two fits. Let it vary by year in both, as with (1 | year), "
            "or say where to take it, as in year=range(2000, 2010)."
        )
    table = ours.merge(theirs, on=shared, suffixes=("", "_without")).sort_values(shared).set_index(shared)
    table["cv_ratio"] = table["cv"] / table["cv_without"]
    table.attrs["simulated"] = simulated = fit.study.simulated
    remarks = [
        caution.after(f"{label} the covariate: ")
        for label, each in (("With", fit), ("Without", without))
        for caution in warnings_in(each.remarks)
    ]
    title = f"{rate} with and without the covariate"
    return CovariateEffect(
        table=table, title=title, remarks=tuple(remarks), simulated=simulated, rate=rate, without=without
    )


def _same_records(first: Study, second: Study) -> bool:
    """Whether two studies hold the same observations. Their covariates may differ."""
    ours, theirs = first.tables, second.tables
    records = (ours.keys() | theirs.keys()) - {*SUPPORTING_TABLES}
    if not records <= ours.keys() & theirs.keys():
        return False
    shared = {name: ours[name].columns.intersection(theirs[name].columns) for name in records}
    return all(ours[name][columns].equals(theirs[name][columns]) for name, columns in shared.items())


def _rows(fit: Fit, rate: str, at: Mapping[str, Any]) -> pd.DataFrame:
    # A yearly quantity can run on past the years in which the rate is needed, and that is where a covariate helps most.
    yearly = by_year(fit).get(rate) if not at else None
    rows = fit.predict(rate, **at) if yearly is None else yearly.reset_index()
    return rows.assign(cv=rows["sd"] / rows["estimate"].abs())
