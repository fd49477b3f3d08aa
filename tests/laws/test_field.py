"""On a simulated field study, estimates are unbiased and intervals cover, or the fit says why not."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from laws import paperwork
from laws.field import MONTH, MORPHS, shifted, summers
from laws.subjects import SUBJECTS, case, from_histories, from_log, listening

import pyro_sealion as sl

FAULTS = {}
REPEATS = 12
LIMIT = 4  # standard errors; a right estimate is further off once in 16,000

SKIPPING = summers(2011, 2012, 2013, 2015, 2016, 2017, 2018)
FOOD = dict(zip(range(2011, 2019), [0.5, -1.0, 1.0, 1.0, -1.0, 0.8, -0.6, 0.0], strict=True))
UNEVEN = tuple(
    map(date.fromisoformat, ["2011-03-01", "2011-07-20", "2012-11-05", "2013-02-10", "2014-09-01", "2015-04-12"])
)
LONG_LIVED = {"survival": (0.9, 0.85), "growth": 1.0, "detection": (0.3, 0.2)}
MONTHS = tuple(date(2021, month, 1) for month in range(1, 8))


@dataclass(frozen=True)
class Trial:
    """Something that happens in the field, and what a careful user would do about it."""

    name: str
    applies: Callable
    truth: dict = field(default_factory=dict)
    settings: dict = field(default_factory=dict)  # each for the models that take it
    read: Callable = from_log
    excuse: str | None = None  # the words of a warning or a refusal that may stand in for the right answer


def numbered_histories(notebook):
    """As for RMark: a column a trip, the first year, and the intervals in the model."""
    wide = paperwork.wide_histories(notebook, range(1, len(notebook.field.trips) + 1))
    first, food = notebook.field.trips[0].year, paperwork.food_table(notebook.field)
    return sl.Study.from_histories(wide, first_year=first, covariates=food)


def first_and_last_records(notebook):
    """Each animal's marking, the last time that it was found alive, and its death."""
    log = notebook.log
    ends = ~log.duplicated("id") | ~log.duplicated(["id", "dead"], keep="last")
    return from_log(replace(notebook, log=log[ends]))


def is_open(subject):
    return not subject.is_closed


def detects(subject):
    return subject.takes("detection")


def is_tracked(subject):
    return set(subject.plain.parameters) == {"survival"}


TRIALS = [
    Trial("ordinary", lambda subject: True),
    Trial("losses", detects, {"losses": (0.02, 0.3)}),
    Trial("skipped year", is_open, {"trips": SKIPPING}, {"gaps": "survived"}),
    Trial("uneven trips", is_open, {"trips": UNEVEN}, excuse="needs? yearly"),
    Trial(
        "food and intervals",
        lambda subject: subject.takes("survival", "intervals"),
        {"trips": SKIPPING, "food": FOOD, "food_slope": 1.0},
        {"survival": "~ morph + food", "intervals": [1, 1, 2, 1, 1, 1]},
        numbered_histories,
    ),
    Trial(
        "first month after marking",
        lambda subject: subject.takes("survival", "intervals") and not subject.counts_animals,
        {"trips": MONTHS, "period": MONTH, "handling": -1.2},
        {"survival": "~ morph + bins(time_since_marking, [0, 1])"},
        lambda notebook: from_log(notebook, period="month"),
    ),
    Trial(
        "plot not visited",
        lambda subject: not is_tracked(subject),
        {"unvisited": (("south", 1), ("south", 3))},
        {"by": "plot", "likelihood": "huggins"},
        from_histories,
    ),
    Trial(
        "plot not visited, full likelihood",
        lambda subject: subject.takes("likelihood"),
        {"unvisited": (("south", 1), ("south", 3))},
        {"by": "plot", "likelihood": "full"},
        from_histories,
        excuse="unknown for the animals never seen",
    ),
    Trial(
        "site not visited",
        lambda subject: subject.takes("states", "detection"),
        {"unvisited": (("B", 2),)},
        {"detection": {"formula": "~ morph", "fixed": {"state == 'B' and year == 2013": 0}}},
    ),
    Trial("bold and shy", detects, LONG_LIVED | {"boldness": 1.5, "size": 4000}, {"detection": "~ morph + (1 | id)"}),
    Trial(
        "two lasting classes",
        detects,
        LONG_LIVED | {"detection": (0.6, 0.6), "shy": 2.5},
        {"detection": "~ mixture", "mixture": 2, "classes": "lasting"},
    ),
    Trial(
        "confounded ends",
        lambda subject: is_open(subject) and subject.takes("survival", "detection"),
        {"detection": (0.4, 0.4), "survival": (0.75, 0.75)},
        {"detection": "~ C(year)", "survival": "~ C(year)", "entry": "~ C(occasion)", "growth": "~ 1"},
    ),
    Trial("logged at start and end", is_tracked, read=first_and_last_records),
]


def true_rate(rate, row, truth):
    """The true value for a row of `fit.predict`, or None if the field has no such number."""
    morph = MORPHS.index(row.get("morph", MORPHS[0]))
    if rate in ("survival", "mean_lifetime"):
        effect = truth.food_slope * row.get("food", 0) + truth.handling * (row.get("time_since_marking", 1) < 0.5)
        survival = shifted(truth.survival[morph], effect)
        return survival if rate == "survival" else -1 / np.log(survival)
    if rate == "detection":  # if animals differ, the marked are the bolder ones
        return None if truth.boldness or truth.shy else truth.detection[morph]
    if rate == "transition":
        return 1 - truth.moving if row["state"] == row["to"] else truth.moving
    return {"growth": truth.growth, "recovery": truth.recovery, "emigration": truth.away}[rate]


def against_truth(fit, notebook, settings):
    """A row for each estimate that the field knows the truth of, with its interval."""
    truth, rows = notebook.field, []
    rates = {"survival", "mean_lifetime", "detection", "growth", "recovery", "emigration"}
    for rate in [
        *(name for name in settings if name in rates and settings[name]),
        *["transition"] * bool(truth.moving),
    ]:
        table = fit.predict(rate)
        variables = table.columns.difference(["estimate", "sd", "lower", "upper"])
        for row in table.to_dict("records"):
            if row["sd"] != 0:  # a fixed value is no estimate
                what = f"{rate} {[row[name] for name in variables]}"
                rows.append(row | {"what": what, "truth": true_rate(rate, row, truth)})
    if fit.model.abundance is not None:
        table = sl.abundance(fit).reset_index()
        when = next((name for name in ("year", "occasion", "session") if name in table), None)
        trips = {} if when is None else trip_numbers(fit.study, truth)
        for row in table.to_dict("records"):
            trip = 0 if when is None else trips.get(row[when])
            groups = {name: row[name] for name in ("morph", "plot") if name in row} | {"trip": trip}
            present = (notebook.present[list(groups)] == pd.Series(groups)).all(axis=1).sum()
            rows.append(row | {"what": f"abundance {groups}", "truth": None if trip is None else present})
    table = pd.DataFrame(rows).dropna(subset=["truth", "estimate"]).set_index("what")
    table = table[["truth", "estimate", "lower", "upper"]].astype(float)
    error = table["truth"] - table["estimate"]
    reach = (table["upper"] - table["estimate"]).where(error > 0, table["estimate"] - table["lower"])
    return table.assign(z=-1.96 * error / reach)


def trip_numbers(study, truth):
    """The number of the trip, by the year or label that a result may give it."""
    surveyed = [year for year in study.years if year not in study.years_without_effort]
    keys = [[trip.year for trip in truth.trips], surveyed, study.labels(surveyed)]
    return {key: trip for each in keys for trip, key in enumerate(each)}


def attempt(subject, trial, seed, shrink=1):
    """The estimates beside the truth, or None after a refusal; and all that the user was warned of."""
    truth = replace(subject.field, **{"size": subject.field.size // shrink} | trial.truth)
    notebook, settings = truth.run(seed), subject.field_settings(truth, **trial.settings)
    try:
        with listening() as said:
            study = subject.completed(trial.read(notebook))
            fit = sl.fit(subject.model(**settings), study, "mle", draws=200, progress=False)
            table = against_truth(fit, notebook, settings)
    except ValueError as refusal:
        if trial.excuse is None:
            raise
        return None, [str(refusal)]
    return table, said


def trials():
    for subject in SUBJECTS:
        for trial in (trial for trial in TRIALS if trial.applies(subject)):
            speed = "slow" if not subject.is_small else None if trial.name == "ordinary" else "long"
            yield case(subject, trial, name=f"{subject.name}-{trial.name}", speed=speed, faults=FAULTS)


@pytest.mark.parametrize(("subject", "trial"), list(trials()))
def test_a_large_study_gives_the_truth_or_says_why_not(subject, trial):
    table, said = attempt(subject, trial, seed=0)
    if trial.excuse and any(re.search(trial.excuse, text) for text in said):
        return
    assert table is not None, said
    assert table["z"].notna().any(), said
    assert table.index.str.startswith("abundance").any() == subject.counts_animals
    wrong = table[table["z"].abs() > LIMIT]
    assert wrong.empty, f"\n{wrong.to_string()}\n{said}"
    unsure = table[table["z"].isna()]
    assert unsure.empty or said, f"No interval, and no warning:\n{unsure.to_string()}"
    if trial.name == "ordinary" and subject.is_small:
        assert not said


@pytest.mark.parametrize(
    "subject",
    [case(each, name=f"{each.name}-coverage", speed="slow", faults=FAULTS) for each in SUBJECTS if each.is_small],
)
def test_over_many_studies_estimates_are_unbiased_and_intervals_cover(subject):
    losses = {"losses": (0.02, 0.2)} if detects(subject) else {}
    tables = [attempt(subject, Trial("repeated", detects, losses), seed, shrink=3)[0] for seed in range(REPEATS)]
    table = pd.concat(tables)
    bias = table.groupby("what")["z"].mean()
    assert bias.abs().max() < LIMIT / np.sqrt(REPEATS), bias
    assert table["truth"].between(table["lower"], table["upper"]).mean() > 0.85
    assert 0.6 < np.sqrt((table["z"] ** 2).mean()) < 1.35  # neither too wide nor too narrow


def test_the_simulator_imports_nothing_from_the_package():
    for name in ("field.py", "paperwork.py"):
        text = Path(__file__).with_name(name).read_text(encoding="utf-8")
        assert set(re.findall(r"(?:from|import) (pyro\w*|laws\.\w+)", text)) <= {"laws.field"}
