"""Choosing a model in steps: one rate at a time, or one break in a rate's years at a time."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any

import pandas as pd
from scipy import stats

from pyro_sealion._support.diagnostics import Diagnostic, warnings_in
from pyro_sealion._support.host import on_host
from pyro_sealion._support.wording import require_choice
from pyro_sealion.analysis.refitting import POINT, Folder, Job, Refitter, TaskResult, refit_warnings, reported
from pyro_sealion.analysis.result import Result
from pyro_sealion.analysis.selection import plots
from pyro_sealion.analysis.selection.footing import FIRST_RECORDS_ADDED
from pyro_sealion.analysis.selection.ranking import CRITERIA, ranking, score, settled
from pyro_sealion.analysis.selection.sensitivity import changed, listed
from pyro_sealion.engine import Model
from pyro_sealion.engine.rates.formulas import Formula
from pyro_sealion.inference import Fit
from pyro_sealion.inference.results.draws import require_fit
from pyro_sealion.inference.settings import whole_number
from pyro_sealion.inference.workers import EXCLUSIVE

_BLOCKS = "{blocks}"
_CURRENT = "(as it stood)"
_FALSE_BREAK = 0.05


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Search(Result):
    """Each step's ranking in `table`, the `fit` of the model that was chosen, and the errors of any `failures`."""

    fit: Fit
    criterion: str
    failures: dict[tuple[Any, Any], str]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Selection(Search):
    """What `select` returns. `chosen` holds the settings that changed."""

    chosen: dict[str, Any]

    def plot(self, ax: Any = None) -> Any:
        """How far each candidate is behind the best of its step."""
        return plots.ranking(self.table, CRITERIA[self.criterion], self.simulated, ax)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Breakpoints(Search):
    """What `breakpoints` returns. Each of `breaks` is the first year of a new block."""

    breaks: list[int]

    def _shown(self) -> pd.DataFrame:
        return self.table.groupby(level="step").head(3)

    def plot(self, ax: Any = None) -> Any:
        """The gain from a break at each year, step by step, against the gain that it needed."""
        return plots.breaks(self.table, CRITERIA[self.criterion], self.simulated, ax)


@dataclass
class _Steps:
    """The best model so far, and what has been tried."""

    refitter: Refitter
    job: Job
    criterion: str
    c_hat: float | None
    best: TaskResult = field(default_factory=dict)
    tables: dict[Any, pd.DataFrame] = field(default_factory=dict)
    failures: dict[tuple[Any, Any], str] = field(default_factory=dict)
    warnings: list[list[Diagnostic]] = field(default_factory=list)
    remarks: list[Diagnostic] = field(default_factory=list)

    @classmethod
    def of(
        cls, fit: Fit, criterion: str | None, c_hat: float | None, method: str | None, settings: TaskResult, *where: Any
    ) -> "_Steps":
        require_fit(fit)
        suits = (fit.method in POINT) != (criterion == "loo")
        method = method or (fit.method if suits else "nuts" if criterion == "loo" else "mle")
        refitter, criterion = Refitter.like(fit, method, settings), settled(criterion, c_hat, method, "aic")
        return cls(refitter, Job({"analysis": "search", **refitter.identity}, *where), criterion, c_hat)

    def fitted(self, step: Any, models: Mapping[Any, Model]) -> dict[Any, TaskResult]:
        cases = {name: (model, self.refitter.template.study) for name, model in models.items()}
        records, failures = self.job.fits(self.refitter, cases, f"Step {step}", partial(score, self.criterion))
        self.failures |= {(step, name): message for name, message in failures.items()}
        self.warnings += [warnings_in(record["fit"].remarks) for record in records.values()]
        if not records:  # going on would pass off the model as it stood as a choice
            reported(failures, 0, f"candidates of step {step}")
        return records

    def ranked(self, records: Mapping[Any, TaskResult]) -> pd.DataFrame:
        ranked = ranking(records, self.criterion, self.c_hat)
        self.remarks += [each for each in ranked.remarks if each.code == FIRST_RECORDS_ADDED]
        return ranked.table

    def result(self, names: list[str]) -> TaskResult:
        remarks = reported(self.failures, len(self.warnings), "candidates")
        remarks += refit_warnings(self.warnings, "candidates")
        fit = self.best["fit"]
        remarks += self.remarks + [each.after("The chosen fit: ") for each in warnings_in(fit.remarks)]
        table = pd.concat(self.tables, names=names)
        table.attrs["simulated"] = fit.study.simulated
        about = {"table": table, "remarks": tuple(remarks), "simulated": fit.study.simulated}
        return about | {"fit": fit, "criterion": self.criterion, "failures": self.failures}


@on_host()
def select(
    fit: Fit,
    candidates: Mapping[str, Sequence[Any]],
    criterion: str | None = None,
    *,
    c_hat: float | None = None,
    method: str | None = None,
    out: Folder = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool = True,
    **settings: Any,
) -> Selection:
    """Take each setting of a ready-made model in turn, fit its candidates, and keep the best for the later steps.

    The model as it stands competes in each step. The criterion is "aic" by default, or another of `sl.rank`'s; if the
    fit's method does not suit it, refits are by "mle" or "nuts". The other arguments are those of `sl.validate`.

    >>> import pyro_sealion as sl
    >>> design = sl.Study(sightings=pd.DataFrame({"id": range(200), "year": [2000] * 199 + [2004]}))
    >>> study = sl.simulate(sl.models.cjs(), design, {"survival": 0.8, "detection": 0.6})
    >>> fit = sl.fit(sl.models.cjs(survival=0.5), study, "mle", progress=False)
    >>> sl.select(fit, {"survival": [0.3, "~ 1"]}, progress=False).chosen
    {'survival': '~ 1'}
    """
    steps = _Steps.of(fit, criterion, c_hat, method, settings, out, workers, executor, progress)
    if not isinstance(candidates, Mapping) or not candidates:
        raise TypeError("candidates go by setting, as in {'survival': ['~ 1', '~ age'], 'detection': ['~ C(year)']}.")
    options = {setting: listed(setting, values) for setting, values in candidates.items()}
    for setting, values in options.items():
        for value in values.values():
            changed(fit.model, setting, value)  # so that an error in a late step fails now
    model, chosen = fit.model, {}
    for setting, values in options.items():
        models = {str(label): changed(model, setting, value) for label, value in values.items()}
        same = [name for name, each in models.items() if each.recipe and each.recipe == model.recipe]
        current = same[0] if same else _CURRENT
        models = {current: model} | models
        if steps.best:
            del models[current]
        records = ({current: steps.best} if steps.best else {}) | (steps.fitted(setting, models) if models else {})
        steps.tables[setting] = table = steps.ranked(records)
        steps.best = records[winner := table.index[0]]
        if winner != current:
            model, chosen[setting] = models[winner], next(v for label, v in values.items() if str(label) == winner)
    changes = ", ".join(f"{setting}={value}" for setting, value in chosen.items()) or "the model as it stood"
    title = f"Selected by {CRITERIA[steps.criterion]}: {changes}"
    return Selection(title=title, chosen=chosen, **steps.result(["step", "candidate"]))


@on_host()
def breakpoints(
    fit: Fit,
    rate: str,
    formula: str | None = None,
    *,
    by: str = "year",
    shortest: int = 1,
    threshold: float | None = None,
    criterion: str | None = None,
    c_hat: float | None = None,
    method: str | None = None,
    out: Folder = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool = True,
    **settings: Any,
) -> Breakpoints:
    """Split a rate's years into blocks, adding the best break for as long as one gains enough.

    Args:
        rate: a setting of a ready-made model, such as "survival".
        formula: the rate with `{blocks}` where the blocks go. By default they are added to its own formula.
        by: "year", "age" or "cohort".
        shortest: the fewest years in a block.
        threshold: how far the criterion must fall. The default allows for the number of breaks tried, so that a false
            one has a probability near 5%. With 0 any fall will do, which often finds breaks where there are none.

    The other arguments are those of `sl.select`.

    >>> import pyro_sealion as sl
    >>> design = sl.Study(sightings=pd.DataFrame({"id": range(900), "year": [2000] * 899 + [2003]}))
    >>> truth = {"survival": [0.9, 0.9, 0.4]}
    >>> study = sl.simulate(sl.models.cjs("~ C(year)", 0.8), design, truth)
    >>> fit = sl.fit(sl.models.cjs(detection=0.8), study, "mle", progress=False)
    >>> sl.breakpoints(fit, "survival", progress=False).breaks
    [2002]
    """
    steps = _Steps.of(fit, criterion, c_hat, method, settings, out, workers, executor, progress)
    require_choice("by", by, ("year", "age", "cohort"))
    shortest = whole_number("shortest", shortest, 1)
    if threshold is not None and not threshold >= 0:
        raise ValueError(f"threshold must be at least 0, not {threshold}.")
    written = _template(fit.model, rate, formula, by)
    own = fit.model.settings[rate]
    fixed = {"fixed": own["fixed"]} if isinstance(own, Mapping) and "fixed" in own else {}

    def model_with(blocks: str) -> Model:
        text = written.replace(_BLOCKS, blocks)
        return changed(fit.model, rate, {"formula": text, **fixed} if fixed else text)

    with EXCLUSIVE:
        probe = model_with(f"I({by} + 0)").bind(fit.study)
    formulas = [each for each in probe.model.rates if isinstance(each, Formula) and f"I({by} + 0)" in each.text]
    years = sorted({int(year) for each in formulas for year in probe.setup.frame(each)[by].dropna()})

    def blocked(breaks: Sequence[int]) -> Model:
        return model_with(f"bins({by}, {sorted([years[0], *breaks])})")

    def allowed(breaks: Sequence[int]) -> bool:
        return all(b - a >= shortest for a, b in pairwise(sorted([years[0], *breaks, years[-1] + 1])))

    breaks: list[int] = []
    if not any(allowed([year]) for year in years):
        raise ValueError(f"{rate} is needed for {len(years)} values of {by}: too few for two blocks of {shortest}.")
    steps.best = steps.fitted(0, {"no break": blocked([])})["no break"]
    while models := {year: blocked([*breaks, year]) for year in years if allowed([*breaks, year])}:
        records = steps.fitted(step := len(breaks) + 1, models)
        table = steps.ranked({_CURRENT: steps.best} | records)
        before, table = table.loc[_CURRENT], table.drop(_CURRENT)
        added = (table["parameters"] - before["parameters"]).round().clip(lower=1)
        needed = stats.chi2.isf(_FALSE_BREAK / len(models), added) - 2 * added if threshold is None else threshold
        table = table[[steps.criterion, "parameters", "warnings"]].set_axis(table.index.astype(int))
        table = table.assign(
            gain=before[steps.criterion] - table[steps.criterion], needed=pd.Series(needed, added.index)
        )
        enough = table.index[table["gain"] > table["needed"].clip(lower=1e-4)]
        steps.tables[step] = table.assign(chosen=table.index.isin(enough[:1]))
        if not len(enough):
            break
        breaks.append(int(enough[0]))
        steps.best = records[breaks[-1]]
    title = f"Breaks in {rate} by {by}: {', '.join(map(str, sorted(breaks))) or 'none'}"
    return Breakpoints(title=title, breaks=sorted(breaks), **steps.result(["step", by]))


def _template(model: Model, rate: str, formula: str | None, by: str) -> str:
    changed(model, rate, "~ 1")
    own = model.settings[rate]
    own = own.get("formula") if isinstance(own, Mapping) else own
    if formula is None and isinstance(own, str) and by not in Formula(rate, own).reads:
        return f"~ {_BLOCKS}" if own.replace(" ", "") == "~1" else f"{own} + {_BLOCKS}"
    if formula is None or _BLOCKS not in formula:
        raise ValueError(
            f"Say how {rate} should depend on the blocks, as in formula='~ {_BLOCKS}' or "
            f"'~ bins(age, [0, 1, 4]) + I(age < 1):{_BLOCKS}'."
        )
    return formula
