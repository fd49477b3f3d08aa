"""Any rate against one of its variables, with a series for each distinct combination of the others."""

from typing import Any

import numpy as np
import pandas as pd

from pyro_sealion._support.wording import listing, suggest
from pyro_sealion.analysis import plot_style
from pyro_sealion.engine.core.variables import unless_own
from pyro_sealion.engine.queries.averaging import CLOCKS, home, pool
from pyro_sealion.engine.queries.prediction import WORDS
from pyro_sealion.inference import Fit
from pyro_sealion.inference.results.draws import require_fit
from pyro_sealion.inference.results.fit import COLUMNS

_TIMES = ("year", "occasion", "time", "age", "cohort", "time_since_marking")
_MOST_LEVELS = 12  # a covariate with more values is continuous
_MOST_SERIES = 24
_MOST_DECODED = 500_000  # animals times occasions
_MOST_YEARLY = 2  # a rate that reads more covariates of the year is drawn by year
_MOST_ALTERNATIVES = 3  # in one label


class Crowded(ValueError):
    """A rate has more distinct curves than a figure can show."""


def words(name: object) -> str:
    """A name as a label."""
    spaced = str(name).replace("_", " ")
    return spaced[:1].upper() + spaced[1:]


def rate(fit: Fit, name: str, /, along: str | None = None, ax: Any = None, **at: Any) -> Any:
    """A rate and its 95% interval by age, year or covariate.

    Keywords give values to draw it at, as for `fit.predict`. `along` is the variable on the x axis: by default the
    first that is given several values, or else the one that leaves the fewest series. Equal series are drawn once.
    Other continuous covariates of the animal are held at the median of their values, which the title gives.

    >>> import pyro_sealion as sl
    >>> fit = sl.fit(sl.models.cjs(survival="~ age"), sl.datasets.recruitment(), "mle", progress=False)
    >>> sl.plots.rate(fit, "survival", age=range(15)).get_xlabel()
    'Age (years)'
    """
    require_fit(fit)
    at = {variable: list(v) if pd.api.types.is_list_like(v) and np.ndim(v) else v for variable, v in at.items()}
    along = along or next((variable for variable, v in at.items() if isinstance(v, list) and len(v) > 1), None)
    read, averaged = fit.model.rate(name).variables, at.get("average") is True
    yearly = {variable for variable in read if over_time(fit, name, variable)}
    dated = averaged or (CLOCKS | yearly) & set(at) or CLOCKS & read or along in yearly
    if not dated and (along == "year" or len(yearly) > _MOST_YEARLY):
        at["year"] = pool(fit.bound, fit.model.rate(name), {"year"}, (), 1)["year"].tolist()
    for variable, values in continuous(fit, name).items():
        if variable not in at and (variable == along or not averaged):
            along = along or variable
            at[variable] = np.linspace(values.min(), values.max(), 60) if variable == along else values.median()
    table = fit.predict(name, **at)
    if not {"state", "to"} & {along, *at}:
        table = _worth_drawing(fit, table, "age" not in at)
    variables = [column for column in table if column not in COLUMNS]
    if along is not None and along not in variables:
        raise ValueError(f"{name!r} does not vary along {along!r}. {suggest(along, variables)}")
    held = [variable for variable in variables if variable != along and table[variable].nunique() == 1]
    named = {*at, *(("state", "to") if "to" in variables else ())}
    said = {variable: described(variable, table[variable], table[variable]) for variable in held if variable in named}
    said |= {v: f"{word} {v.replace('_', ' ')}" for v, word in at.items() if isinstance(word, str) and word in WORDS}
    title = listing([*said.values(), *["averaged over other covariates"] * averaged])
    if not (varying := [variable for variable in variables if variable not in held]):
        table, varying = table.assign(animals="all"), ["animals"]
    varying.sort(key=lambda v: (_TIMES.index(v) if v in _TIMES else len(_TIMES), not _numeric(table[v])))
    choices = {x: distinct_series(table, x, varying) for x in ([along] if along else varying)}
    along = min(choices, key=lambda x: (len(choices[x]) > len(plot_style.COLOURS), x not in _TIMES, len(choices[x])))
    series = list(choices[along].items())
    if len(series) > _MOST_SERIES:
        others = listing(variable for variable in varying if variable != along)
        raise Crowded(f"{name!r} has too many curves along {along} to draw. Give a few values of {others}.")

    each = len(series) if len(series) <= 4 or (ax is not None and np.size(ax) == 1) else 3
    count = -(-len(series) // each)
    panels = plot_style.panels(count, ax, columns=2, size=(7.0, 3.8) if count == 1 else (5.0, 3.6))
    study = fit.study
    unit = study.period + "s"
    label = {"age": f"Age ({unit})", "time_since_marking": f"{words(unit)} since marking", "to": "State moved to"}
    label |= dict.fromkeys(unless_own(study, ["time"]), "Years since the first occasion")
    per = f" per {study.period}" * (
        name in fit.model.per_period and not study.is_yearly and study.occasions is not None
    )
    for panel in panels[1:] if ax is None else ():
        panel.sharex(panels[0])
        panel.sharey(panels[0])
    for number, panel in enumerate(panels):
        _draw(panel, table[along], series[number * each :][:each])
        simulated = fit.study.simulated and not number
        plot_style.finish(panel, label.get(along, words(along)), words(name) + per, title=title, simulated=simulated)
        plot_style.label_occasions(panel, study.own_labels(along), "Cohort" if along == "cohort" else "Occasion")
        if count > 1:  # a small panel has no room for it
            panel.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(0, -0.22))
    return panels if count > 1 else panels[0]


def _worth_drawing(fit: Fit, table: pd.DataFrame, by_age: bool) -> pd.DataFrame:
    """Without staying, which is what the moves leave; forbidden moves; and states at ages too young for them."""
    kept = pd.Series(True, table.index)
    if {"state", "to"} <= set(table):
        possible = table.groupby(["state", "to"], observed=True)["estimate"].transform("max") > 0
        kept &= possible & (table["state"].astype(str) != table["to"].astype(str))
    if by_age and {"state", "age"} <= set(table):
        kept &= ~(table["age"] < table["state"].astype(object).map(_youngest(fit)).astype(float))
    return table[kept].reset_index(drop=True) if kept.any() else table


def _youngest(fit: Fit) -> dict[Any, float]:
    """The first age at which any animal can have been in each state, where that is simple to find."""
    study = fit.bound.prepared
    if fit.bound.histories is None or not study.is_yearly or "interval" in study.tables.get("effort", ()):
        return {}
    if len(study.animals) * len(study.years) > _MOST_DECODED:
        return {}
    born = study.animals["cohort" if "cohort" in study.animals else "marked"].to_numpy(float, na_value=np.nan)
    ages, possible = np.array(study.years) - born[:, None], fit.states(1).to_numpy() > 0
    youngest: dict[Any, float] = {}
    for number, state in enumerate(fit.model.state_space.live):
        if len(found := ages[possible[..., number] & ~np.isnan(ages)]):
            youngest[state["state"]] = min(found.min(), youngest.get(state["state"], np.inf))
    return youngest


def _numeric(values: pd.Series) -> bool:
    return values.dtype.kind in "iuf"


def over_time(fit: Fit, name: str, variable: str) -> bool:
    """Whether a variable of the rate `name` describes the occasion, and not the animal."""
    return home(fit.bound, fit.model.rate(name), variable) == "occasions"


def continuous(fit: Fit, name: str) -> dict[str, pd.Series]:
    """The values of each covariate of the animal that has too many to draw a series for each."""
    frame = fit.bound.setup.frame(fit.model.rate(name))
    own = [str(variable) for variable in frame if variable not in _TIMES and not over_time(fit, name, str(variable))]
    columns = {variable: frame[variable].dropna() for variable in own if _numeric(frame[variable])}
    return {variable: values for variable, values in columns.items() if values.nunique() > _MOST_LEVELS}


def distinct_series(table: pd.DataFrame, along: str, variables: list[str]) -> dict[str, pd.DataFrame]:
    """Labelled series, indexed by `along`. Those that agree wherever they meet are one."""
    others = [variable for variable in variables if variable != along]
    move = ("state", "to") if "to" in others else ()  # both ends are named, even if one follows from the other
    for variable in reversed(others.copy()):  # one that follows from the rest, as a yearly covariate does, adds nothing
        if (
            variable not in move
            and not table.duplicated([along, *(other for other in others if other != variable)]).any()
        ):
            others.remove(variable)
    if not others:
        return {"": table.set_index(along).sort_index()}
    x, merged = table[along].tolist(), list[tuple[dict[Any, tuple], list[int]]]()
    numbers = list(table[["estimate", "sd"]].fillna(-1).round(10).itertuples(index=False, name=None))
    for rows in table.groupby(others, observed=True, dropna=False).indices.values():
        own = {x[row]: numbers[row] for row in rows}
        for known, members in merged:
            if (shared := own.keys() & known.keys()) and all(own[place] == known[place] for place in shared):
                known |= own
                members += list(rows)
                break
        else:
            merged.append((own, list(rows)))
    series = {}
    for _, members in merged:
        rows = table.iloc[members]
        label = _label(rows[others], table[others])
        while label in series:
            label += " (more)"
        series[label] = rows.drop_duplicates(along).set_index(along).sort_index()
    return series


def _label(rows: pd.DataFrame, among: pd.DataFrame) -> str:
    """Words that are true of these rows and of no others: one description, or a few as alternatives."""

    def exact(some: pd.DataFrame) -> str | None:
        telling = [str(v) for v in among if some[v].nunique() < among[v].nunique()]
        matched = np.logical_and.reduce([among[v].isin(some[v]) for v in among])
        return "; ".join(described(v, some[v], among[v]) for v in telling) if matched.sum() == len(some) else None

    for pieces in [[rows], *([piece for _, piece in rows.groupby(v, observed=True)] for v in rows)]:
        if len(pieces) <= _MOST_ALTERNATIVES and None not in (labels := [exact(piece) for piece in pieces]):
            return ",\nor ".join(map(str, labels))
    return "other classes"


def described(variable: str, values: pd.Series, among: pd.Series) -> str:
    """Such as "age 1–3, 8"."""
    own, name = values.drop_duplicates().sort_values(), variable.replace("_", " ")
    if not _numeric(own):
        return f"{name} {listing(own)}"
    places = np.searchsorted(np.unique(among), own)
    runs = np.split(own.to_numpy(), np.flatnonzero(np.diff(places) > 1) + 1)
    ranges = (f"{run[0]:g}–{run[-1]:g}" if len(run) > 2 else listing(f"{v:g}" for v in run) for run in runs)
    return f"{name} {listing(ranges)}"


def _draw(ax: Any, along: pd.Series, series: list[tuple[str, pd.DataFrame]]) -> None:
    places, numeric = pd.Index(along.drop_duplicates().sort_values()), _numeric(along)
    step = np.diff(places).min() if numeric and len(places) > 1 else 1
    vague = []
    for number, (label, rows) in enumerate(series):
        x = rows.index.to_numpy(float) if numeric else places.get_indexer(rows.index)
        unknown = rows["lower"].isna().to_numpy()
        gaps = along.name in _TIMES and len(x) > 1 and np.diff(x).max() > 1.5 * step
        if numeric and len(x) > 5 and not gaps and (unknown.all() or not unknown.any()):
            plot_style.band(ax, x, rows, label or None, number)
        else:
            x = x + 0.5 * step * (number - (len(series) - 1) / 2) / len(series)
            plot_style.whiskers(ax, x, rows, label or None, number)
        vague += list(zip(x[unknown], rows["estimate"][unknown], strict=True))
    if vague:
        ax.plot(*zip(*vague, strict=True), "o", color=plot_style.GREY, mfc="white", markersize=5, label="no interval")
    if not numeric:
        tilt = {"rotation": 30, "ha": "right"} if sum(len(str(place)) for place in places) > 50 else {}
        ax.set_xticks(range(len(places)), map(plot_style.text, places), **tilt)
        ax.set_xlim(-0.6, len(places) - 0.4)
    elif (places % 1 == 0).all():
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
