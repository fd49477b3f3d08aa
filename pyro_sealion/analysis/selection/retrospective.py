"""Refits without the latest years: how far estimates move as data come in."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyro_sealion._support.diagnostics import Diagnostic, note, warn, warning
from pyro_sealion.analysis.refitting import Folder, Job, Refitter, reported
from pyro_sealion.analysis.selection import plots
from pyro_sealion.analysis.selection.sensitivity import Refits, gathered
from pyro_sealion.engine import BoundModel, Model
from pyro_sealion.engine.rates.network import Network
from pyro_sealion.engine.simulation.histories import known_fates
from pyro_sealion.inference import Fit, FitWarning
from pyro_sealion.inference.results.draws import by_year
from pyro_sealion.inference.settings import whole_number
from pyro_sealion.models.standard.shared import with_intervals
from pyro_sealion.study import Study

_MOST_LATER = 8


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Retrospective(Refits):
    """What `retrospective` returns. `fits` go by their last year of data, the whole study's first."""

    @property
    def revisions(self) -> pd.DataFrame:
        """For each yearly quantity, how shortened fits differ from the whole study's, relative to it.

        `later_years` counts the years of data after the year estimated. `mohn_rho` is the mean difference, and `size`
        the mean of its absolute value. Estimates that have no interval are left out.
        """
        (_, whole), *shortened = ((last, by_year(fit)) for last, fit in self.fits.items())
        rows = [
            (name, last - year, change)
            for last, series in shortened
            for name in series
            if name in whole
            for year, change in (_determined(series[name]) / _determined(whole[name]) - 1).dropna().items()
            if last - year in range(_MOST_LATER + 1)
        ]
        changes = pd.DataFrame(rows, columns=["quantity", "later_years", "change"]).astype({"change": float})
        each = changes.assign(size=changes["change"].abs()).groupby(["quantity", "later_years"])
        return each.agg(mohn_rho=("change", "mean"), size=("size", "mean"), fits=("change", "count"))

    def _shown(self) -> pd.DataFrame:
        revisions = self.revisions
        return revisions if len(revisions) else self.table["estimate"].unstack("last_year", sort=False)

    def plot(self, ax: Any = None, parameters: str | Sequence[str] | None = None) -> Any:
        """Each fit's yearly series. Parameters that are not yearly are drawn against the last year of data."""
        series = {last: by_year(fit) for last, fit in self.fits.items()}
        yearly = list(next(iter(series.values())))
        names = [parameters] if isinstance(parameters, str) else parameters or yearly
        if not names or not set(names) <= set(yearly):
            return self._panels(names or list(self.table.index.unique("parameter")[:12]), ax)
        each = {name: {last: tables[name] for last, tables in series.items() if name in tables} for name in names}
        return plots.retrospective(each, self.simulated, ax)


def _determined(rows: pd.DataFrame) -> pd.Series:
    return rows["estimate"].where(rows["sd"] > 0)


def check_untrained(model: Model) -> None:
    """Weights that were trained on the whole study would bring what is held out into every refit."""
    if model.trained:
        raise ValueError(
            "This model's network is already trained, perhaps on the data that would be held out. Use sl.score on "
            "data that it has not seen, or let each fit train a new network, with holdout=."
        )
    for rate in (rate for rate in model.rates if isinstance(rate, Network) and rate.has_moved):
        trained = warning(
            "trained_network",
            f"The weights of the network for {rate.name} have changed since it was declared, and each refit starts "
            "from them.",
            "If they were trained on this study, they know what is held out: declare a new network.",
            [rate.name],
        )
        warn(trained, FitWarning)


def until(model: Model, study: Study, last: int) -> Study:
    """The study as it stood at the end of a year."""
    study = with_intervals(study, model.settings.get("intervals"))
    tables = {name: table[table["year"] <= last] for name, table in study.tables.items() if "year" in table}
    if study.animals is not None:
        # An animal marked because of its fate enters the records only with that fate, a year later.
        animals = study.animals[study.animals["marked"] + known_fates(model, study) <= last]
        if "removed" in animals:
            animals = animals.assign(removed=animals["removed"].where(animals["removed"] <= last))
        tables = {name: t[t["id"].isin(animals["id"])] if "id" in t else t for name, t in tables.items()}
        # The last year is an occasion even if nobody was seen in it.
        effort = [tables.get("effort"), pd.DataFrame({"year": [last], "effort": [np.nan]})]
        tables |= {"animals": animals, "effort": pd.concat(effort).drop_duplicates("year")}
    return study.replace(
        **{name: table if len(table) or name == "sightings" else None for name, table in tables.items()}
    )


def tables_without_years(bound: BoundModel) -> list[Diagnostic]:
    """A note on each table of fitted data that cannot be cut at a year."""
    tables = bound.study.tables
    names = (data.table_name for data in bound.model.terms if data.name in bound.terms)
    return [
        note("undated_table", f"{name} has no years, so every fit uses all of it.")
        for name in names
        if "year" not in tables.get(name, ["year"])
    ]


def retrospective(
    fit: Fit,
    years: int = 5,
    *,
    method: str | None = None,
    out: Folder = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool = True,
    **settings: Any,
) -> Retrospective:
    """Drop the last year of data and refit, `years` times over. The other arguments are those of `sl.validate`.

    >>> import pyro_sealion as sl
    >>> design = sl.Study(sightings=pd.DataFrame({"id": range(200), "year": [2000] * 199 + [2004]}))
    >>> study = sl.simulate(sl.models.cjs(), design, {"survival": 0.8, "detection": 0.6})
    >>> fit = sl.fit(sl.models.cjs(), study, "mle", progress=False)
    >>> list(sl.retrospective(fit, 2, progress=False).fits)
    [2004, 2003, 2002]
    """
    refitter, study = Refitter.like(fit, method, settings), fit.study
    if whole_number("years", years, 1) > len(study.years) - 2:
        raise ValueError(f"The study has {len(study.years)} years, so at most {len(study.years) - 2} can be dropped.")
    check_untrained(fit.model)
    end = study.years[-1]
    cases = {last: (fit.model, until(fit.model, study, last)) for last in range(end - 1, end - years - 1, -1)}
    same = refitter.template.method == fit.method
    job = Job({"analysis": "retrospective", **refitter.identity}, out, workers, executor, progress)
    records, failures = job.fits(refitter, cases if same else {end: (fit.model, study)} | cases, "Dropping years")
    if end in failures or not records:
        reported({end: failures[end]} if end in failures else failures, 0, "fits to compare")
    fields = gathered({end: fit} | {last: each["fit"] for last, each in records.items()}, failures, "last_year")
    fields["remarks"] += tuple(tables_without_years(fit.bound))
    return Retrospective(title=f"Retrospective refits of {fit.model.name}", **fields)
