"""Forecasts from earlier years, against the counts that followed."""

from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from pyro_sealion._support.diagnostics import note
from pyro_sealion._support.host import on_host
from pyro_sealion._support.wording import listing, spans
from pyro_sealion.analysis import plot_style
from pyro_sealion.analysis.population.census_error import fitted_census, recorded
from pyro_sealion.analysis.population.chosen_years import Years, read_years
from pyro_sealion.analysis.population.fitted_process import check_trend
from pyro_sealion.analysis.population.projection import default_future, project, projected_params
from pyro_sealion.analysis.refitting import (
    Folder,
    Job,
    Refitter,
    TaskResult,
    recorded_warnings,
    refit_warnings,
    reported,
    warnings_to_record,
)
from pyro_sealion.analysis.result import Result
from pyro_sealion.analysis.selection.retrospective import check_untrained, until
from pyro_sealion.inference import Fit
from pyro_sealion.inference.settings import whole_number

_REFITS, _FEWEST_COUNTS = 5, 3


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Hindcast(Result):
    """What `hindcast` returns. `table` goes by years ahead, and `forecasts` has a row for each count forecast.

    `crps` is the continuous ranked probability score, in animals: lower is better. `naive` is the same score for the
    last count carried forward, and `skill` is 1 less their ratio. `error` is the median's mean absolute error, and
    `bias` its mean error. `coverage` is the share of the counts inside the 95% intervals, and
    `interval_score` is their width plus 40 times any distance by which they miss, which is also a proper score.
    """

    forecasts: pd.DataFrame
    counts: pd.DataFrame  # every count of the study
    fits: dict[int, Fit]  # by their last year of data
    failures: dict[int, str]

    def plot(self, ax: Any = None) -> Any:
        """The counts, and each refit's forecasts with their 95% intervals. Each series of counts has a panel."""
        groups = self.counts.groupby("series", sort=False)
        panels = plot_style.panels(len(groups), ax, size=(7.0, 4.0) if len(groups) == 1 else (4.6, 3.4))
        for panel, (name, counts) in zip(panels, groups, strict=True):
            own = self.forecasts[self.forecasts["series"] == name]
            for number, last in enumerate(self.fits):
                rows, shift = own[own["last_year"] == last], 0.6 * ((number + 0.5) / len(self.fits) - 0.5)
                label = f"Fitted to {last}" if panel is panels[0] else None
                plot_style.whiskers(panel, rows["year"] + shift, rows, label, number)
            plot_style.observed(panel, counts["year"], counts["count"], "Counted" if panel is panels[0] else None)
            panel.set_ylim(bottom=0)
            title = f"{name}{': ' * bool(name)}{own['inside'].sum()} of {len(own)} inside the 95% intervals"
            plot_style.finish(panel, "Year", "Count", title=title, simulated=self.simulated and panel is panels[-1])
        panels[0].legend(frameon=False, fontsize="small", loc="lower left", ncols=3)
        return panels if len(panels) > 1 else panels[0]


@on_host()
def hindcast(
    fit: Fit,
    years: int = 5,
    *,
    last_years: Years | None = None,
    future: Literal["process", "resample"] | None = None,
    trend: Literal["continue", "hold", "resample"] | None = None,
    trajectories: int = 2000,
    seed: int = 0,
    method: str | None = None,
    out: Folder = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool = True,
    **settings: Any,
) -> Hindcast:
    """Refit to earlier years, forecast the census for `years` more, and score that against what was counted.

    Args:
        last_years: the last year of data in each refit. By default there are up to five, two years apart.
        future, trend: as in `project`.
        trajectories: the number of draws in each projection.

    The other arguments are those of `sl.validate`.

    >>> import pyro_sealion as sl
    >>> model = sl.models.edwards_roberts("base", initial="stable")
    >>> fit = sl.fit(model, sl.datasets.auckland_published(), method="map", draws=100, progress=False)
    >>> sl.hindcast(fit, 2, last_years=2015, trajectories=100, progress=False).forecasts["year"].tolist()
    [2016, 2017]
    """
    refitter, years = Refitter.like(fit, method, settings), whole_number("years", years, 1)
    if (census := fitted_census(fit)) is None:
        raise ValueError("A hindcast forecasts a census, and none was fitted. For histories, see sl.cross_validate.")
    check_untrained(fit.model)
    check_trend(fit, trend, (future or default_future(fit)) == "process")
    columns = {"count": census.observed, "spread": census.spread, "share": census.share}
    counts = pd.DataFrame({"year": census.rows["year"], "series": np.array(census.labels)[census.series.numpy()]})
    counts = counts.assign(**{name: column.numpy() for name, column in columns.items()})
    chosen = _last_years(np.unique(counts["year"]), fit.study.years[0], years, last_years)
    how = {"future": future, "trend": trend, "seed": whole_number("seed", seed, 0)}
    how["draws"] = whole_number("trajectories", trajectories, 2)
    job = Job({"analysis": "hindcast", "years": years, **how, **refitter.identity}, out, workers, executor, progress)
    cases = {last: (fit.model, until(fit.model, fit.study, last)) for last in chosen}
    ends = {study.fingerprint: last for last, (_, study) in cases.items()}
    records, failures = job.fits(refitter, cases, "Hindcasting", partial(_forecast, counts, ends, years, how))

    remarks = reported(failures, len(records), "refits")
    remarks += refit_warnings(map(recorded_warnings, records.values()), "refits or their projections")
    if fit.study.tag_counts is not None:
        remarks.append(note("undated_table", "tag_counts has no years, so every refit uses all of it."))
    forecasts = pd.concat([pd.DataFrame(record["rows"]) for record in records.values()], ignore_index=True)
    if forecasts.empty:
        raise ValueError(f"No series that was counted by {listing(records)} has a count in the {years} years after.")
    if forecasts.duplicated(["series", "year"]).any():
        problem = "Several refits forecast the same counts, so the coverage is less sure than their number implies."
        remarks.append(note("overlapping_forecasts", problem))
    by_horizon = {**dict(iter(forecasts.groupby("ahead"))), "all": forecasts}
    table = pd.DataFrame(map(_scores, by_horizon.values()), pd.Index(list(by_horizon), name="ahead"))
    table.attrs["simulated"] = forecasts.attrs["simulated"] = fit.study.simulated
    return Hindcast(
        table=table,
        title=f"Hindcast of {fit.model.name}, refitted to {listing(records)}",
        remarks=tuple(remarks),
        simulated=fit.study.simulated,
        forecasts=forecasts,
        counts=counts[["year", "series", "count"]],
        fits={last: record["fit"] for last, record in records.items()},
        failures=failures,
    )


def _last_years(counted: np.ndarray, first: int, years: int, given: Years | None) -> list[int]:
    possible = range(max(counted[:_FEWEST_COUNTS][-1], first + 2), counted[-1])
    if not possible:
        raise ValueError(f"A hindcast needs counts in over {_FEWEST_COUNTS} years, but there are {spans(counted)}.")
    if given is None:
        latest = max(possible[-1] - (years - 1) // 2, possible[0])
        earliest = min(max(counted[len(counted) // 2 - 1], possible[0]), latest)  # keep half of the counts
        return list(range(latest, earliest - 1, -2))[:_REFITS][::-1]
    if outside := set(wanted := read_years(given)) - set(possible):
        raise ValueError(
            f"last_years can be from {spans(possible)}, with counts before and after; not {spans(outside)}."
        )
    return wanted


def _forecast(counts: pd.DataFrame, ends: dict[str, int], years: int, how: dict[str, Any], fit: Fit) -> TaskResult:
    census, last = fitted_census(fit), ends[fit.study.fingerprint]
    assert census is not None
    assert fit.bound.population is not None
    start = fit.bound.population.years[-1]
    projection = project(fit, last + years - start, progress=False, **how)
    wanted = counts[counts["year"].between(last + 1, last + years) & counts["series"].isin(census.labels)]
    place = wanted["year"].to_numpy() - start - 1, pd.Index(census.labels).get_indexer(pd.Index(wanted["series"]))
    females = projection["counted"].values.reshape(how["draws"], last + years - start, -1)
    spread, share = np.full((2, *females.shape[1:]), np.nan)
    spread[place], share[place] = wanted["spread"], wanted["share"]  # a count is judged with its own stated error
    params = projected_params(fit, how["draws"], how["seed"])
    draws = recorded(fit, params, females, how["seed"], spread, share)[:, place[0], place[1]]
    observed, (lower, median, upper) = wanted["count"].to_numpy(), np.quantile(draws, [0.025, 0.5, 0.975], axis=0)
    carried = wanted["series"].map(counts[counts["year"] <= last].groupby("series")["count"].last()).to_numpy()
    rows = wanted[["series", "year", "count"]].assign(
        last_year=last,
        ahead=wanted["year"] - last,
        estimate=median,
        lower=lower,
        upper=upper,
        inside=(lower <= observed) & (observed <= upper),
        crps=crps(draws, observed),
        naive=np.abs(carried - observed),
    )
    return {"rows": rows.to_dict("list"), "warnings": warnings_to_record(projection.remarks)}


def crps(draws: np.ndarray, observed: Iterable[float]) -> np.ndarray:
    """[count] the score of [draw, count] forecasts: their mean distance from it, less half that between two."""
    size = len(draws)
    half_apart = (2 * np.arange(size) - size + 1) @ np.sort(draws, 0) / (size * (size - 1))
    return np.abs(draws - np.asarray(observed)).mean(0) - half_apart


def _scores(rows: pd.DataFrame) -> dict[str, float]:
    errors, score, naive = rows["estimate"] - rows["count"], rows["crps"].mean(), rows["naive"].mean()
    missed = np.maximum(rows["lower"] - rows["count"], rows["count"] - rows["upper"]).clip(lower=0)
    interval = (rows["upper"] - rows["lower"] + 40 * missed).mean()
    scores = {"counts": len(rows), "coverage": rows["inside"].mean(), "interval_score": interval}
    scores["error"] = errors.abs().mean()
    return scores | {
        "bias": errors.mean(),
        "crps": score,
        "naive": naive,
        "skill": 1 - score / naive if naive else np.nan,
    }
