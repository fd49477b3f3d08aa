"""Writing histories for program MARK."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from string import ascii_uppercase
from typing import Any

import numpy as np
import pandas as pd

from pyro_sealion._support.diagnostics import warn, warning
from pyro_sealion._support.messages import advice
from pyro_sealion._support.wording import abridged, did_you_mean
from pyro_sealion.study.cleaning.linking import positions_in
from pyro_sealion.study.errors import StudyError
from pyro_sealion.study.io.writing import write_files
from pyro_sealion.study.known_tables import SURVEYS_LOOKED
from pyro_sealion.study.parsing import normalise_label, text
from pyro_sealion.study.study import Study, surveys_before_marking
from pyro_sealion.study.tracking import Tracks


def write_inp(
    study: Study,
    path: str | os.PathLike[str],
    *,
    codes: Mapping[Any, str] | str | None = None,
    group: str | None = None,
    covariates: Sequence[str] = (),
    force: bool = False,
    known_fate: bool = False,
) -> None:
    """Write the histories as a MARK `.inp` file, a record an animal, under a comment that says how to read it.

    `codes` gives each status its character; `codes="1"` writes every live sighting as 1. By default a status of one
    character is kept, and others get letters. `group` and `covariates` name columns of `animals`. Recoveries make
    live-dead pairs, a year without effort is a dot, and a loss on capture is a frequency of -1. A robust design has a
    character for each survey. `known_fate` writes pairs for MARK's known-fate model, in which an interval is `00`
    unless `models.known_fate` counts it.

    >>> import tempfile
    >>> from pyro_sealion import datasets, read_study
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_inp(datasets.auckland(), f"{folder}/auckland.inp", codes="1", group="mark")
    ...     len(read_study(f"{folder}/auckland.inp").animals)
    5143
    """
    animals = study.animals
    if animals is None:
        raise StudyError("This study has totals but no histories, so there is nothing to write for MARK.")
    for column in [*covariates, *([group] if group else [])]:
        if column not in animals:
            raise StudyError(f"animals has no column {column!r}.{did_you_mean(column, animals.columns)}")
        if animals[column].isna().any() or (column in covariates and animals[column].dtype.kind not in "if"):
            raise StudyError(f"MARK needs a {column} for every animal, and a number if it is a covariate. Fill it in.")
    grid, died, lost, legend = _grid(study, codes)  # grid: [animal, occasion]
    steps, surveys = np.diff(study.clock(study.years)), study.surveys
    pairs = known_fate or (died >= 0).any()
    if robust := surveys.max() > 1 and not pairs:
        grid, steps = _by_survey(study, grid), np.diff(np.repeat(study.clock(study.years), surveys))
    if known_fate:
        grid, lost = _intervals_at_risk(study, grid, died), np.zeros_like(lost)
    else:
        _warn_of_misreadings(study, grid, died, lost)
    if pairs:
        if (grid[:, -1] == ".").all():
            grid = grid[:, :-1]
        deaths = np.where(np.arange(grid.shape[1]) == died[:, None] - 1, "1", "0")
        layout = "known-fate pairs" if known_fate else "live-dead pairs"
        layout += "; fix recovery at 0 in the last interval" * (grid.shape[1] == len(study.years))
        strings = np.stack([grid, deaths], axis=2).reshape(len(grid), -1)
    else:
        layout, strings = "live encounters", grid
    member, names = pd.factorize(animals[group], sort=True) if group else (np.zeros(len(animals), int), ["all"])
    remarks = [
        f"occasions={grid.shape[1]}, groups={len(names)}, first year={study.years[0]}, {layout}",
        "SIMULATED data" * study.simulated,
        f"Group order: {', '.join(map(text, names))}" if group else "",
        f"Covariates: {', '.join(covariates)}" if covariates else "",
        f"Codes: {', '.join(f'{code} {status}' for status, code in legend.items())}",
    ]
    if robust or not study.is_yearly:
        remarks.append(f"Time intervals: {' '.join(map(text, steps.round(9)))}")
    counts = (member[:, None] == np.arange(len(names))) * np.where(lost, -1, 1)[:, None]
    values = animals[list(covariates)].to_numpy(float)
    lines = [_comment(remark) for remark in remarks if remark] + [
        f"{_comment(name)} {''.join(history)} {' '.join(map(text, [*count, *value]))};"
        for name, history, count, value in zip(animals["id"], strings, counts.tolist(), values.tolist(), strict=True)
        if not known_fate or "1" in history
    ]
    write_files({Path(path).expanduser(): "\r\n".join([*lines, ""]).encode()}, force)


def _intervals_at_risk(study: Study, grid: np.ndarray, died: np.ndarray) -> np.ndarray:
    """[animal, interval] 1 where the fate is known. A study of pairs has no effort at its end, and says so itself."""
    live = ~np.isin(grid, ["0", "."]) | Tracks.of(study).survived()
    dead = np.arange(grid.shape[1]) == died[:, None]
    if len(unknown := np.flatnonzero((dead[:, 1:] & ~live[:, :-1]).any(axis=1))):
        raise StudyError(
            f"{study.where('animals', unknown[0])}: the animal has no record at the occasion before its death, so the "
            "interval of that is unknown. If it was tracked until then, add a record at each occasion of its gaps, "
            "and at those of the other animals."
        )
    followed = np.array(study.years[:-1]) < _removed(study)[:, None]
    ended = (live | dead)[:, 1:] | (study.years[-1] in study.years_without_effort)
    return np.where(live[:, :-1] & ended & followed, "1", "0")


def _warn_of_misreadings(study: Study, grid: np.ndarray, died: np.ndarray, lost: np.ndarray) -> None:
    """Warn of what the file cannot hold, where a model in MARK would give another answer for the lack of it."""
    dead, live = died >= 0, ~np.isin(grid, ["0", "."])
    if empty := surveys_before_marking(study):
        problem = f"The file starts at the first marking, and leaves out the surveys of {abridged(empty)}."
        remedy = "For a model of abundance they are data: give the study a table `occasions` that lists them."
        warn(warning("lost_in_export", problem, remedy))
    if dead.any() and (censored := (~dead & ~lost & (_removed(study) < study.years[-1])).sum()):
        problem = f"{censored} animals are removed without a capture, yet in MARK could be recovered later."
        warn(warning("lost_in_export", problem, quantities=["removed"]))
    # Young that are found dead soon after their marking do not make a study one of tracked animals.
    gaps = (live[:, 1:] & ~live[:, :-1] & (live.cumsum(axis=1) > 0)[:, :-1]).sum()
    tracked = (live[dead].sum(axis=1) > 1).any() or gaps < 0.5 * (live[:, 1:] & live[:, :-1]).sum() + 1
    if (
        dead.any()
        and tracked
        and live[dead, died[dead] - 1].all()
        and study.years[-1] not in study.years_without_effort
    ):
        problem = (
            "Every death follows a live record, as among tracked animals. MARK's known-fate model would count the "
            "interval after each other live record as survived."
        )
        warn(warning("possible_known_fate", problem, advice("For that model, <set known_fate=True>.")))


def _removed(study: Study) -> np.ndarray:
    return study.animals.reindex(columns=["removed"])["removed"].to_numpy(float, na_value=np.inf)


def _by_survey(study: Study, grid: np.ndarray) -> np.ndarray:
    """[animal, survey] from [animal, session]."""
    sightings, surveys = study.sightings, study.surveys
    known = sightings.reindex(columns=["id", "year", "survey_history"]).dropna()
    if len(known) < (~np.isin(grid, ["0", "."])).sum():
        raise StudyError("MARK needs the surveys of every capture. Give each, and each marking, a `survey_history`.")
    grid, first = np.repeat(grid, surveys, axis=1), np.cumsum(surveys) - surveys
    who, start = positions_in(study.animals["id"], known["id"]), first[known["year"] - study.years[0]]
    for survey in range(surveys.max()):
        missed = (known["survey_history"].str[survey].isin(["0", "."])).to_numpy(bool)
        grid[who[missed], start[missed] + survey] = "0"
    if study.animal_years is not None and SURVEYS_LOOKED in study.animal_years:
        partly = study.animal_years[["id", "year", SURVEYS_LOOKED]].dropna()
        who, start = positions_in(study.animals["id"], partly["id"]), first[partly["year"] - study.years[0]]
        for survey in range(surveys.max()):
            skipped = partly[SURVEYS_LOOKED].str[survey].isin(["0"]).to_numpy(bool)
            grid[who[skipped], start[skipped] + survey] = "."
    return grid


def _comment(words: str) -> str:
    return f"/* {words.replace('*/', '* /').replace('/*', '/ *').replace(';', ',')} */"


def _legend(statuses: list[str], codes: Mapping[Any, str] | str | None) -> dict[str, str]:
    if codes is None and all(re.fullmatch("[1-9a-z]", status) for status in statuses):
        legend = {status: status.upper() for status in statuses}
    elif codes is None:
        legend = dict(zip(statuses, ascii_uppercase, strict=False))
    elif isinstance(codes, str):
        legend = dict.fromkeys(statuses, codes)
    else:
        legend = {normalise_label(status): text(code) for status, code in codes.items()}
    if wanting := [status for status in statuses if not re.fullmatch("[1-9A-Za-z]", legend.get(status, ""))]:
        raise StudyError(
            advice("<codes=> must give one letter, or one digit other than 0, for each of {}.", abridged(wanting))
        )
    return legend


def _grid(study: Study, codes: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, dict[str, str]]:
    """Each animal's characters, the occasion of its recovery or -1, whether it was lost on capture, and the legend."""
    animals, sightings, years = study.animals, study.sightings, np.array(study.years)
    everyone, marked = np.arange(len(animals)), animals["marked"].to_numpy() - years[0]
    who, when = positions_in(animals["id"], sightings["id"]), sightings["year"].to_numpy() - years[0]
    dead = (sightings["status"] == "dead").to_numpy(bool)
    died = np.full(len(animals), -1)
    died[who[dead]] = when[dead]
    if len(early := np.flatnonzero(died == marked)):
        raise StudyError(
            f"{study.where('animals', early[0])}: the animal is dead at its marking, which MARK cannot hold."
        )
    statuses = sorted(set(sightings["status"][~dead]))
    # A marking may have no row of its own.
    at_birth = (animals["marked"] == animals["cohort"]).fillna(False) if "cohort" in animals else np.zeros(len(animals))
    first = np.where(at_birth, "pup", "unknown") if len(statuses) > 1 else np.full(len(animals), [*statuses, "1"][0])
    rowless = np.setdiff1d(everyone, who[when == marked[who]])
    legend = _legend(sorted({*statuses, *first[rowless].tolist()}), codes)

    grid = np.full((len(animals), len(years)), "0")
    grid[:, np.isin(years, study.years_without_effort)] = "."
    if (yearly := study.animal_years) is not None and "effort" in yearly:
        idle = yearly[(yearly["effort"] == 0) & yearly["year"].isin(years)]
        grid[positions_in(animals["id"], idle["id"]), idle["year"].to_numpy() - years[0]] = "."
    grid[rowless, marked[rowless]] = [legend[status] for status in first[rowless]]
    grid[who[~dead], when[~dead]] = sightings["status"][~dead].map(legend).to_numpy()
    last = marked.copy()
    np.maximum.at(last, who, when)
    removed = _removed(study)
    lost = (removed == years[last]) & (died < 0)
    grid[(years > removed[:, None]) & ~lost[:, None]] = "."
    return grid, died, lost, legend
