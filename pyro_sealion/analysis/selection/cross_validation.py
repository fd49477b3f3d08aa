"""Cross-validation: by animal, by group, or forward in time."""

import warnings
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from pyro_sealion._support.diagnostics import note, warn, warnings_in
from pyro_sealion._support.host import on_host
from pyro_sealion._support.wording import abridged, suggest, unit_words
from pyro_sealion.analysis.refitting import (
    Folder,
    Job,
    Refitter,
    TaskResult,
    digest,
    recorded_warnings,
    refit_warnings,
    warnings_to_record,
)
from pyro_sealion.analysis.result import Result
from pyro_sealion.analysis.selection import plots
from pyro_sealion.analysis.selection.footing import common_footing, footing
from pyro_sealion.analysis.selection.held_out import DRAWS, predictive, reading
from pyro_sealion.analysis.selection.loo import stacking
from pyro_sealion.analysis.selection.retrospective import check_untrained, tables_without_years, until
from pyro_sealion.engine import BoundModel, Model
from pyro_sealion.engine.core.values import Values
from pyro_sealion.engine.histories import last_years
from pyro_sealion.inference import Fit, FitWarning
from pyro_sealion.inference.settings import whole_number
from pyro_sealion.inference.workers import EXCLUSIVE
from pyro_sealion.study import Study, StudyError
from pyro_sealion.study.errors import problems_of

_FEW_UNITS = 10


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CrossValidation(Result):
    """What `cross_validate` returns: a row of `table` and one of `fits` for each fold, numbered from 1.

    `scores` are the held-out log predictive densities, by id or by id and year. `units` has the animal, group or year
    that each belongs to; standard errors take those to be independent.
    """

    scores: pd.Series
    units: pd.Series
    fits: Mapping[int, Fit]
    _footing: TaskResult
    _folds: str  # a digest of which were held out together

    @property
    def elpd(self) -> float:
        """The sum of the scores. Higher is better."""
        return float(self.scores.sum())

    @property
    def se(self) -> float:
        """The standard error of `elpd`. That of a difference between models, from `sl.rank`, is far smaller."""
        return _standard_error(self.scores.to_numpy(), self.units.to_numpy())

    def _lines(self) -> list[str]:
        title, *notes = super()._lines()
        return [title, f"elpd {self.elpd:.2f}, with standard error {self.se:.2f}", *notes]

    def plot(self, ax: Any = None) -> Any:
        """The mean score in each fold."""
        return plots.folds(self.table, self.simulated, ax)


class _Fold(NamedTuple):
    label: str
    fitted: Study
    scored: Study
    year: int | None = None  # the only one that is scored, given all before it
    units: pd.Index | None = None  # those that are scored, as the whole study labels them, if they are no animals


@on_host()
def cross_validate(
    model: Model,
    study: Study,
    folds: int = 5,
    by: str = "id",
    method: str = "svi",
    *,
    priors: Mapping[str, Any] | None = None,
    seed: int = 0,
    out: Folder = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool = True,
    **settings: Any,
) -> CrossValidation:
    """Fit a model `folds` times, each without some histories, and `score` those. `sl.rank` compares the results.

    Args:
        by: "id" deals the animals into folds at random, evenly by year of marking. A column of `animals` keeps each of
            its groups whole. "year" predicts each of the last `folds` occasions from all that came before it.
            A model without histories deals out its data's own units, such as sites, or the groups of a column.
        seed: decides the folds, which are the same for every model, and seeds the fits.
        out, workers, executor: a folder from which to resume, and where the fits run.
        settings: those of `sl.fit` for the `method`.

    >>> import pyro_sealion as sl
    >>> design = sl.Study(sightings=pd.DataFrame({"id": range(200), "year": [2000] * 199 + [2004]}))
    >>> study = sl.simulate(sl.models.cjs(), design, {"survival": 0.8, "detection": 0.6})
    >>> result = sl.cross_validate(sl.models.cjs(), study, 2, "year", "mle", progress=False)
    >>> result.table["held_out"].tolist()
    ['2003', '2004']
    """
    if not isinstance(model, Model) or not isinstance(study, Study):
        raise TypeError(
            f"cross_validate takes a model and then a study, not {type(model).__name__} and {type(study).__name__}."
        )
    check_untrained(model)
    model = (model.with_priors(priors) if priors else model).for_values(())
    refitter = Refitter.of(model, study, method, seed := whole_number("seed", seed, 0), settings)
    with EXCLUSIVE:
        whole = model.bind(study)
        if whole.scored_term is None:
            raise ValueError("Cross-validation holds out individual histories, and this study has none.")
        about = footing(whole, pointwise=by != "year")
        if whole.histories is None:
            by = str(whole.units.name) if by == "id" else by
            parts = _by_unit(whole, by, whole_number("folds", folds, 2), seed)
        elif by == "year":
            parts = _by_year(model, whole, whole_number("folds", folds, 1))
            about |= {"first": {}, "given": {}}  # no marking is scored
        else:
            parts = _by_animal(whole.study, by, whole_number("folds", folds, 2), seed)
        for part in parts:
            _check(model, part)

    job = Job(
        {"analysis": "cross-validation", "by": by, "folds": folds, **refitter.identity},
        out,
        workers,
        executor,
        progress,
    )
    tasks = {f"fold_{number}": part for number, part in enumerate(parts, 1)}
    records, failures = job.run(partial(_held_out, refitter), tasks, "Cross-validating", lambda part: model)
    if failures:  # a sum over fewer folds would pass for a better score
        key, reason = next(iter(failures.items()))
        raise RuntimeError(f"{len(failures)} of {len(parts)} folds failed. Without {tasks[key].label}: " + reason)
    fields = _gathered(parts, list(records.values()), whole, by)
    how = "forward in time" if parts[0].year is not None else "by animal" if by == "id" else f"by {by}"
    title = f"Cross-validation of {model.name} {how}, in {len(parts)} folds"
    return CrossValidation(title=title, simulated=study.simulated, _footing=about, **fields)


def _some(study: Study, ids: pd.Series) -> Study:
    """Some of the animals, with all the occasions whether or not any of these was seen in the first or the last."""
    tables = {name: table[table["id"].isin(ids)] for name, table in study.tables.items() if "id" in table}
    if study.occasions is None:
        tables["occasions"] = pd.DataFrame({"year": study.years})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # doubts about a part, which the whole did not raise
        return study.replace(**tables)


def _by_animal(study: Study, by: str, folds: int, seed: int) -> list[_Fold]:
    animals, rng = study.animals.sort_values("id"), np.random.default_rng(seed)
    if not isinstance(by, str) or by not in animals:
        raise ValueError(f"by must be 'id', 'year' or a column of animals, not {by!r}. {suggest(by, animals.columns)}")
    if len(blank := animals["id"][animals[by].isna()]):
        raise StudyError(
            f"animals: {blank.iloc[0]} has no {by}, so its fold is unknown. Fill it in, as with 'unknown'."
        )
    unit, levels = pd.factorize(animals[by], sort=True)
    # Animals are dealt by year of marking and groups by size, so that the folds are alike.
    followed = np.bincount(unit, (last_years(study) > study.animals["marked"])[animals.index])
    if (folds := min(folds, int(np.count_nonzero(followed)))) < 2:
        raise ValueError(f"Cross-validation needs at least two values of {by} among the animals that are followed.")
    rank = animals["marked"].to_numpy() if by == "id" else -followed * (len(levels) > folds)
    order = np.lexsort([rng.random(len(levels)) * (len(levels) > folds), rank, followed == 0])
    fold = np.argsort(order) % folds
    return [
        _Fold(
            f"fold {number + 1}" if by == "id" else abridged(levels[fold == number]),
            _some(study, animals["id"][fold[unit] != number]),
            _some(study, animals["id"][fold[unit] == number]),
        )
        for number in range(folds)
    ]


def _by_unit(whole: BoundModel, by: str, folds: int, seed: int) -> list[_Fold]:
    """Folds of the rows of a table that is scored in place of histories."""
    study, term = whole.study, whole.other_terms[str(whole.scored_term)]
    groups = _groups_of_units(whole, by)
    group, levels = pd.factorize(groups, sort=True)
    if (folds := min(folds, len(levels))) < 2:
        raise ValueError(f"Cross-validation needs at least two values of {by}.")
    fold = (np.random.default_rng(seed).permutation(len(levels)) % folds)[group]  # [unit]

    def holding(units: np.ndarray) -> Study:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # doubts about a part, which the whole did not raise
            return study.replace(**term.tables_of(units, study))

    return [
        _Fold(
            f"fold {number + 1}" if by == whole.units.name else abridged(groups[fold == number].unique()),
            holding(fold != number),
            holding(fold == number),
            units=whole.units[fold == number],
        )
        for number in range(folds)
    ]


def _groups_of_units(whole: BoundModel, by: str) -> pd.Series:
    """The value of a column for each unit."""
    if whole.histories is not None:
        return whole.study.animals.set_index("id", drop=False)[by]
    return whole.other_terms[str(whole.scored_term)].by_unit(by, whole.study)


def _by_year(model: Model, whole: BoundModel, folds: int) -> list[_Fold]:
    if model.conditioning.explains_first_capture:
        raise ValueError(
            f"{model.name} explains first captures too, which depend on the study's length, so it cannot be scored "
            "forward in time. Use by='id'."
        )
    study, read = whole.study, whole.prepared.sightings
    dead = set(read["year"][read["status"] == "dead"])
    years = [year for year in study.years if year in dead or year not in study.years_without_effort][2:]
    if folds > len(years):
        raise ValueError(f"A fit needs two occasions, which leaves at most {len(years)} folds in time; not {folds}.")
    parts = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        for year in years[-folds:]:
            fitted, later = until(model, study, year - 1), until(model, study, year)
            scored = _some(later, later.animals["id"][later.animals["marked"] < year])
            parts.append(_Fold(study.labels([year])[0], fitted, scored, year))
    return parts


def _check(model: Model, fold: _Fold) -> None:
    """Refuse a fold that cannot be scored, before any is fitted."""
    try:
        reading(model.bind(fold.fitted), fold.scored)
    except StudyError as error:
        problem = f"A fit without {fold.label} cannot score it. " + problems_of(error)[0]
        remedy = " A level that is held out can be scored only as a random effect, as in (1 | year)."
        raise StudyError(problem + remedy) from error


def _held_out(refitter: Refitter, fold: _Fold) -> TaskResult:
    fit = refitter(study=fold.fitted)
    bound = reading(fit.bound, fold.scored)
    study, each = bound.prepared, bound.unit_log_likelihood
    kept = np.ones(len(bound.units), bool)
    if fold.year is not None:
        # The posterior already holds the earlier years, so each draw is weighed by the last alone. Last year's
        # phantoms are new to it, and must be scored, or their cohort would be chosen for not having died.
        place = torch.tensor(pd.Index(fit.bound.prepared.animals["id"]).get_indexer(study.animals["id"]))
        kept = last_years(study) == fold.year

        def each(values: Values) -> torch.Tensor:
            earlier = torch.where(place < 0, 0.0, fit.bound.animal_log_likelihood(values)[place])
            return bound.animal_log_likelihood(values) - earlier

    scores, cautions = predictive(fit, bound, each, DRAWS, fit.seed)
    ids = scores.index[kept] if fold.units is None else fold.units
    return {"fit": fit, "ids": ids.tolist(), "scores": scores[kept].tolist(), "cautions": warnings_to_record(cautions)}


def _gathered(parts: list[_Fold], records: list[TaskResult], whole: BoundModel, by: str) -> dict[str, Any]:
    rows = pd.concat(
        pd.DataFrame({"id": each["ids"], "elpd": each["scores"], "fold": number, "year": part.year})
        for number, (part, each) in enumerate(zip(parts, records, strict=True), 1)
    )
    forward = parts[0].year is not None
    units = rows["year"] if forward else rows["id"].map(_groups_of_units(whole, by))
    rows = rows.assign(unit=units).set_index(["id", "year"] if forward else "id").sort_index()
    rows = rows if forward else rows.rename_axis(whole.units.name)
    warned = [warnings_in(each["fit"].remarks) for each in records]
    columns = {
        "held_out": [part.label for part in parts],
        unit_words(whole.units): [len(each["ids"]) for each in records],
        "elpd": [sum(each["scores"]) for each in records],
        "warnings": list(map(len, warned)),
    }
    table, scores = pd.DataFrame(columns, pd.RangeIndex(1, len(parts) + 1, name="fold")), rows["elpd"]
    table.attrs["simulated"] = scores.attrs["simulated"] = whole.study.simulated
    cautions = list(dict.fromkeys(each for record in records for each in recorded_warnings(record, "cautions")))
    for caution in cautions:
        warn(caution, FitWarning)
    remarks = refit_warnings(warned, "fits") + cautions
    if (count := units.nunique()) < _FEW_UNITS:
        remarks.append(note("few_units", f"Standard errors rest on {count} values of {by}, so they are rough."))
    if whole.model.conditioning.explains_first_capture:
        problem = "Histories are scored given capture. Each fold's abundance is that of its share of the animals."
        remarks.append(note("conditional_on_capture", problem))
    elif len(whole.terms) > 1:
        problem = f"Only the {whole.scored_term} are scored: the other data inform each fit."
        remarks.append(note("data_not_scored", problem))
    if forward:
        remarks += tables_without_years(whole)
    fits = {number: each["fit"] for number, each in enumerate(records, 1)}
    fields = {"table": table, "scores": scores, "units": rows["unit"].rename(by), "fits": fits}
    return fields | {"remarks": tuple(remarks), "_folds": digest(by, rows["fold"].tolist())}


def _standard_error(scores: np.ndarray, units: np.ndarray) -> float:
    """Of a sum, from how far each unit's total is from what the mean would give one of its size."""
    departures = np.bincount(pd.factorize(units)[0], scores - scores.mean())
    count = len(departures)
    return float(np.sqrt((departures**2).sum() * count / (count - 1))) if count > 1 else np.nan


def compared(results: Mapping[Any, Any]) -> dict[str, Any]:
    """The fields of a ranking, for results of `cross_validate` or of `score`."""
    first = next(iter(results.values()))
    validated = isinstance(first, CrossValidation)
    if not all(isinstance(each, CrossValidation if validated else pd.Series) for each in results.values()):
        raise TypeError("rank takes fits, or results of sl.cross_validate, or results of sl.score; and not a mixture.")
    scores = {name: each.scores if validated else each.sort_index() for name, each in results.items()}
    (ours, index), *others = ((name, each.index) for name, each in scores.items())
    for name, theirs in others:
        if not index.equals(theirs) or (validated and results[name]._folds != first._folds):
            remedy = "Use the same study, folds, by and seed." if validated else "Score the same study with each."
            raise ValueError(f"{ours!r} and {name!r} hold out different data, so they cannot be ranked. {remedy}")
    footings = {name: each._footing if validated else each.attrs.get("footing") for name, each in results.items()}
    added, remarks = common_footing(footings, pointwise=True) if all(footings.values()) else ({}, [])
    elpd = np.array(
        [np.sum([each, *(part["elpd"] for part in added.get(name, ()))], 0) for name, each in scores.items()]
    )
    if wrong := [name for name, each in zip(scores, elpd, strict=True) if not np.isfinite(each).all()]:
        raise ValueError(f"{wrong[0]!r} gives some held-out histories no probability, so it has no score to rank.")
    units, behind = (first.units if validated else index).to_numpy(), 2 * (elpd[elpd.sum(1).argmax()] - elpd)
    columns = {
        "cv": -2 * elpd.sum(1),
        "delta": behind.sum(1),
        "delta_se": [_standard_error(each, units) for each in behind],
        "weight": stacking(elpd),
        "elpd": elpd.sum(1),
        "elpd_se": [_standard_error(each, units) for each in elpd],
    }
    table = pd.DataFrame(columns, pd.Index(list(scores), name="model", tupleize_cols=False))
    table = table.sort_values("delta", kind="stable")
    table.attrs["simulated"] = simulated = any(each.attrs.get("simulated") for each in scores.values())
    for remark in dict.fromkeys(remark for each in results.values() if validated for remark in each.remarks):
        owners = [name for name, each in results.items() if remark in each.remarks]
        remarks.append(remark if len(owners) == len(results) else remark.after(f"{abridged(owners)}: "))
    title = f"Ranked by {len(index)} held-out scores"
    if validated:
        title = f"Ranked by cross-validation by {first.units.name}, in {len(first.table)} folds"
    return {"table": table, "title": title, "remarks": tuple(remarks), "simulated": simulated}
