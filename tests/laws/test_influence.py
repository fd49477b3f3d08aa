"""Change a column, a setting or a weight: either the result moves, or the user is told that it is not used."""

import re
import typing
from dataclasses import fields, replace
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from laws import paperwork
from laws.answers import answer, example, study_of
from laws.field import Field
from laws.subjects import SUBJECTS, case, in_turn, listening

import pyro_sealion as sl
from pyro_sealion.study.options import Options

FAULTS = {}


def is_told(name, said, before=()):
    """Whether something new that was said names this column or setting."""
    words = name.replace("_", "[ _]")
    return any(
        re.search(rf"\b{words}", text) for text in said if text not in before or re.search("not (used|fitted)", text)
    )


def has_influence(name, before, make_model, tables):
    """Whether the answer moves from `before`, or there is a note, a warning or a refusal that names the change."""
    try:
        with listening() as said:
            model = make_model()
        after = answer(model, lambda: study_of(tables), before)
    except ValueError:
        return True
    return bool(before.differences(after)) or is_told(name, [*said, *after.said], before.said)


# Columns.


def altered(column):
    """With another value in every third row."""
    chosen = np.arange(len(column)) % 3 == 1
    if column.dtype == bool:
        return column ^ chosen
    if not pd.api.types.is_numeric_dtype(column):
        return column.mask(chosen, np.roll(column, len(column) // 2 + 1))
    if (column.dropna() % 1 == 0).all():
        return column.mask(chosen & (column > 0), column - 1)
    return column.mask(chosen, column * 0.9)


@pytest.mark.parametrize("subject", [case(each, name=each.name, speed="slow", faults=FAULTS) for each in SUBJECTS])
def test_every_column_of_an_example_has_influence(subject):
    own, idle = example(subject), []
    # An amount of effort is a covariate, and so is unused unless a formula reads it. Effort of 0 is tested below.
    unread = {name for name in ("morph", "mass", "pup_mass") if not own.reads(name)} | {"effort", "id", "year"}
    for name, table in own.study.tables.items():
        for column in table.columns.difference(unread):
            changed = altered(table[column])
            tables = own.study.tables | {name: table.assign(**{column: changed})}
            if not changed.equals(table[column]) and not has_influence(column, own.answer, own.model, tables):
                idle.append(f"{name}.{column}")
    assert not idle


def last_seen(study):
    """For a third of the animals, the last year in which each is known to have lived."""
    animals, seen = study.animals.set_index("id"), study.sightings
    last = seen.groupby("id")["year"].max().reindex(animals.index).fillna(animals["marked"])
    return last.drop(seen["id"][seen["status"] == "dead"]).iloc[::3]


def with_column(table, name, by_id):
    return table.assign(**{name: table["id"].map(by_id)})


def removed_in_animals(study):
    return {}, {"animals": with_column(study.animals, "removed", last_seen(study))}


def removed_in_sightings(study):
    return {}, {"sightings": with_column(study.sightings, "removed", last_seen(study))}


def marked_in_sightings(study):
    """A year away from what it would default to: the cohort, or else the first sighting."""
    animals, seen = study.animals.set_index("id"), study.sightings
    if "cohort" in animals:
        born = seen["id"].map(animals["cohort"])
        seen = seen[(born >= study.years[0]) & (seen["year"] > born)]
    first = seen.groupby("id")["year"].min()
    marked = np.minimum(animals["cohort"] + 1, first) if "cohort" in animals else (first - 1).clip(lower=study.years[0])
    tables = {"animals": animals.loc[first.index].drop(columns="marked").reset_index(), "sightings": seen}
    return tables, tables | {"sightings": with_column(seen, "marked", marked)}


def freq_in_animals(study):
    return {}, {"animals": study.animals.assign(freq=1 + np.arange(len(study.animals)) % 3)}


def interval_in_effort(study):
    effort = pd.DataFrame({"year": study.years}).merge(study.effort, "left")
    return {}, {"effort": effort.assign(interval=np.where(effort["year"] == study.years[-3], 0.5, 1.0))}


def without_a_year(study):
    """The tables without any record in a late year, nor any death in the next; and that year."""
    year, seen, animals = study.years[-3], study.sightings, study.animals
    lost = {
        *animals["id"][animals["marked"] == year],
        *seen["id"][(seen["status"] == "dead") & seen["year"].isin([year, year + 1])],
    }
    return {
        "animals": animals[~animals["id"].isin(lost)],
        "sightings": seen[~seen["id"].isin(lost) & (seen["year"] != year)],
    }, year


def effort_of_zero(study):
    tables, year = without_a_year(study)
    effort = pd.DataFrame({"year": study.years}).merge(study.effort, "left")
    return tables, tables | {"effort": effort.assign(effort=effort["effort"].mask(effort["year"] == year, 0))}


def effort_of_zero_for_some_animals(study):
    tables, year = without_a_year(study)
    return tables, tables | {
        "animal_years": pd.DataFrame({"id": tables["animals"]["id"][::2], "year": year, "effort": 0})
    }


def effort_of_zero_in_covariates(study):
    tables, year = without_a_year(study)
    return tables, tables | {
        "covariates": study.covariates.assign(effort=(study.covariates["year"] != year).astype(int))
    }


def census_table(study):
    return {"census": None}, {"census": pd.DataFrame({"year": study.years[1:], "count": 500})}


def productivity_table(study):
    return {}, {"productivity": pd.DataFrame({"year": study.years[1:], "mothers": 40, "young": 25})}


def always(subject):
    return True


def searches(subject):
    """Whether effort matters: tracked animals are always found, and the dead are reported by anyone."""
    return set(subject.plain.parameters) - {"survival", "recovery"}


def has_time(subject):
    return not subject.is_closed


ADDITIONS = {
    removed_in_animals: ("removed", always),
    removed_in_sightings: ("removed", always),
    marked_in_sightings: ("marked", always),
    freq_in_animals: ("freq", always),
    interval_in_effort: ("interval", has_time),
    effort_of_zero: ("effort", searches),
    effort_of_zero_for_some_animals: ("effort", searches),
    effort_of_zero_in_covariates: ("effort", searches),
    census_table: ("census", always),
    productivity_table: ("productivity", always),
}


@pytest.mark.parametrize(
    ("subject", "add"),
    [
        case(subject, add, name=f"{subject.name}-{add.__name__}", speed=in_turn(subject, number, "long"), faults=FAULTS)
        for subject in SUBJECTS
        for number, (add, (_, applies)) in enumerate(ADDITIONS.items())
        if applies(subject)
    ],
)
def test_a_column_with_one_of_our_meanings_has_influence_in_any_table(subject, add):
    own = example(subject)
    without, added = add(own.study)
    before = answer(own.model(), lambda: study_of(own.study.tables | without), own.answer) if without else own.answer
    assert has_influence(ADDITIONS[add][0], before, own.model, own.study.tables | added)


# A model's settings.

OTHER_VALUES = {
    "alive": ["elsewhere"],
    "by": "plot",
    "census": {"estimated": True},
    "census_cv": 0.3,
    "census_sd": 30.0,
    "changing": {"length": range(0, 50, 10)},
    "composite": {"breeder": ["breeder", "nonbreeder"]},
    "forbidden": ["1->2"],
    "classes": "lasting",
    "form": "brownie",
    "likelihood": "full",
    "losses": "at_capture",
    "oldest": 25,
    "population": {"mature": 2},
    "permanent": "morph == 'dark'",
    "recorded_as": {1: [1, 2]},
    "robustness": 3.0,
    "run": 7,
    "states": [1, 2, 3],
    "tags": 1,
    "totals_from": 2005,
    "typical": {"morph": "pale", "mass": 12},
    "unobservable": [2],
}


def other_values(own, setting):
    """Values for a setting other than the example's: by its type, or else from the table."""
    declared = own.subject.arguments[setting]
    now, kind = own.settings.get(setting, declared.default), declared.annotation
    literals = [each for each in (kind, *typing.get_args(kind)) if typing.get_origin(each) is typing.Literal]
    choices = [choice for literal in literals for choice in typing.get_args(literal) if choice != now]
    if setting == "priors":
        return [{next(iter(own.answer.point)): "Beta(5, 2)"}]
    if setting == "intervals":
        return [[0.5] + [1] * (len(own.study.years) - 2)]
    if setting == "gaps":
        return ["survived", "censored"]
    if choices:
        return choices
    if setting in OTHER_VALUES:
        return [OTHER_VALUES[setting]]
    if kind == bool | None:
        return [True, False]
    if isinstance(now, bool):
        return [not now]
    if isinstance(now, int | float):
        return [now + 1]
    if kind == typing.Any:  # a rate
        return ["~ 0 + food"]
    pytest.fail(f"Add a value for {setting} to OTHER_VALUES.")


def with_plots(study):
    animals = with_column(study.animals, "removed", last_seen(study))
    return {"animals": animals.assign(plot=np.arange(len(animals)) % 2)}


def with_gaps(study):
    seen = study.sightings
    return {
        "sightings": seen[(seen["year"] != study.years[1]) | (seen.index % 2 == 0)].query("status != 'dead'"),
        "effort": None,
    }


def with_totals(study):
    totals = {"year": study.years, "mark": "tag", "marked": 100, "resighted": 40}
    return {"resight_totals": pd.DataFrame(totals), "sightings": None, "animals": None, "effort": None}


# A setting may be about data that an example lacks, and then has nothing to be wrong about.
DATA_FOR = {
    "by": with_plots,
    "gaps": with_gaps,
    "losses": lambda study: removed_in_animals(study)[1],
    "totals_from": with_totals,
    "totals_dispersion": with_totals,
}


@pytest.mark.parametrize(
    ("subject", "setting"),
    [
        case(subject, setting, name=f"{subject.name}-{setting}", speed=in_turn(subject, number, "long"), faults=FAULTS)
        for subject in SUBJECTS
        for number, setting in enumerate(subject.arguments)
    ],
)
def test_a_setting_of_a_model_has_influence(subject, setting):
    own = example(subject)
    tables, before, values = own.study.tables, own.answer, other_values(own, setting)
    if setting in DATA_FOR:
        own = replace(own, settings=subject.example[0])
        tables |= DATA_FOR[setting](own.study)
        before = answer(own.model(), lambda: study_of(tables))
    idle = [
        value for value in values if not has_influence(setting, before, partial(own.model, **{setting: value}), tables)
    ]
    # Where the default is None, it stands for one of the choices.
    stands_for_one = len(values) > 1 and own.settings.get(setting, subject.arguments[setting].default) is None
    assert len(idle) <= stands_for_one, idle


# The settings for reading a study.

READING = {
    "files": {"sightings": "other.csv"},
    "columns": {"plot": "area"},
    "codes": {1: "breeder"},
    "unseen": 9,
    "missing": {"plot": ["south"]},
    "recode": {"plot": {"south": "north"}},
    "same_animal": {"nobody": "no one"},
    "first_year": 1990,
    "groups": ["a", "b"],
    "covariate_names": ["mass"],
    "live_dead": True,
    "season_start": "06-20",
    "day_first": True,
    "year_first": True,
    "swapped_dates": True,
    "occasions": "month",
    "surveys": "day",
    "period": "month",
    "conflicts": "first",
    "combine": {"mass": "first"},
    "decimal": ",",
    "encoding": "cp1251",
}
# These settle a doubt, and so change nothing in records that leave none.
SETTLING = {"sightings": {"day_first", "year_first", "swapped_dates", "decimal", "conflicts"}, "histories": {"decimal"}}


@cache
def records():
    notebook = Field(size=60).run(0)
    log = paperwork.dated_log(notebook).assign(plot=notebook.log["plot"], mass=10)
    again = log.head(1).assign(date="2011-06-16", mass=12)
    log = pd.concat([log, again, again.assign(date="2017-06-15", status="9")], ignore_index=True)
    return {"sightings": log, "histories": paperwork.wide_histories(notebook, range(2011, 2018))}


@pytest.mark.parametrize(
    ("table", "setting"),
    [
        case(table, option.name, name=f"{table}-{option.name}", faults=FAULTS)
        for table in ("sightings", "histories")
        for option in fields(Options)
        if option.default is None and option.name not in SETTLING[table]
    ],
)
def test_a_setting_for_reading_has_influence(table, setting):
    assert setting in READING, f"Add a value for {setting} to READING."
    tables = {table: records()[table]}
    before = sl.read_study(tables)
    try:
        with listening() as said:
            after = sl.read_study(tables, **{setting: READING[setting]})
    except sl.StudyError:
        return
    assert after != before or is_told(setting, said)


# Projections.


@cache
def projectable(subject):
    """A fit whose survival varies by year, and what else a projection of it needs."""
    settings, study = subject.example
    if subject.plain.population is not None:
        settings, study = next(each for each in subject.configured() if subject.model(**each[0]).population)
    else:
        settings = settings | {"survival": "~ C(year)", "fecundity": 0.8, "population": {"mature": 2}}
    with listening():
        fit = sl.fit(subject.model(**settings), study, "map", draws=20, starts=1, progress=False)
    needed = {"resample": list(study.years[-6:-3])}
    return fit, needed if "census" in fit.bound.terms else needed | {"start_pups": 300}


def projection_changes(early, late):
    """Pairs of arguments that differ in one setting or weight."""
    losing = {"rates": {"survival": {"times": 0.7}}}
    return {
        "resample": ({"resample": [early]}, {"resample": [late]}),
        "weight": ({"resample": {early: 9, late: 1}}, {"resample": {early: 1, late: 9}}),
        "repeat": ({"resample": [early] * 9 + [late]}, {"resample": [early] + [late] * 9}),
        "seed": ({}, {"seed": 1}),
        "deaths": ({"scenario": {"deaths": {"1+": 5}}}, {"scenario": {"deaths": {"1+": 25}}}),
        "rates": ({"scenario": losing}, {"scenario": {"rates": {"survival": {"times": 0.9}}}}),
        "where": ({"scenario": losing}, {"scenario": {"rates": {"survival": {"times": 0.7, "where": "age < 2"}}}}),
    }


@pytest.mark.parametrize(
    ("subject", "change"),
    [
        case(
            subject,
            change,
            name=f"{subject.name}-projected {change}",
            speed="long" if subject.is_small else "slow",
            faults=FAULTS,
        )
        for subject in SUBJECTS
        if subject.plain.population is not None or subject.takes("fecundity", "population")
        for change in projection_changes(0, 1)
    ],
)
def test_a_setting_or_weight_of_a_projection_has_influence(subject, change):
    fit, needed = projectable(subject)
    futures = []
    for arguments in projection_changes(fit.study.years[-6], fit.study.years[-4])[change]:
        with listening() as said:
            futures.append(sl.project(fit, 4, draws=20, progress=False, **needed | arguments)["mature"].to_numpy())
    assert not np.array_equal(*futures) or is_told(change, said)
