"""Every registered model, with what it declares, an example of its own, and the fieldwork that it is for."""

import inspect
import tomllib
import warnings
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import cached_property
from pathlib import Path

import pandas as pd
import pytest
from laws import paperwork
from laws.field import SITES, Field

import pyro_sealion as sl
from pyro_sealion.models.registry import STARTERS

CONFIGS = Path(sl.__file__).parents[1] / "configs"


@contextmanager
def listening():
    """A list that holds the text of the warnings raised, once the block has ended."""
    said = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield said
    said += [str(each.message) for each in caught if issubclass(each.category, UserWarning)]


@dataclass(frozen=True)
class Subject:
    name: str

    @cached_property
    def arguments(self):
        return inspect.signature(sl.models.FACTORIES[self.name]).parameters

    def takes(self, *settings):
        return all(setting in self.arguments for setting in settings)

    def model(self, **settings):
        return sl.models.FACTORIES[self.name](**settings)

    @cached_property
    def plain(self):
        """The model with nothing set that it can do without."""
        return self.model(**({"states": list(SITES)} if self.takes("states") else {}))

    @property
    def is_small(self):
        """Whether it is a general model of few rates, which is quick to fit, and all of which the field informs."""
        return self.name in STARTERS and len(self.plain.parameters) <= 4

    @property
    def counts_animals(self):
        return self.plain.abundance is not None

    def configured(self):
        """The settings of each config that names it, and that config's study with fewer animals."""
        for path in sorted(CONFIGS.glob("*.toml")):
            config = tomllib.loads(path.read_text(encoding="utf-8"))
            if config["model"].pop("name") == self.name:
                study = getattr(sl.datasets, config["study"]["dataset"])()
                animals = study.animals.iloc[:: 1 + len(study.animals) // 500]
                yield config["model"], with_animals(study, animals["id"])

    @cached_property
    def example(self):
        """Settings and a study: those of its first config, or else its starter's."""
        for first in self.configured():
            return first
        assert self.name in STARTERS, f"{self.name} has no example. Give it a starter, or a config in configs/."
        starter = STARTERS[self.name]()
        settings = tomllib.loads(starter.settings)
        return settings, starter.study(self.model(**settings))

    @cached_property
    def field(self):
        """A population, and the kind of fieldwork on it that this model is for."""
        estimated, field = set(self.plain.parameters), Field()
        if not self.takes("detection"):
            field = replace(field, detection=(0.5, 0.5))
        if "cohort" in self.example[1].animals:
            return replace(field, marks_young=True, size=4000)
        if self.is_closed:
            return replace(field, closed=True, trips=tuple(date(2011, 6, 15) + timedelta(day) for day in range(6)))
        if any(isinstance(block, sl.blocks.Surveys) for block in self.plain.observation):
            return replace(field, nights=4, detection=(0.35, 0.25), away=0.2 * self.takes("emigration"), size=1600)
        if estimated == {"survival"}:
            return replace(field, tracks=True, recovery=1.0, size=1000)
        if "recovery" in estimated and "detection" not in estimated:
            return replace(field, resights=False, recovery=0.4, size=6000)
        return replace(field, moving=0.25) if self.takes("states") else field

    @property
    def is_closed(self):
        return self.counts_animals and not self.takes("survival")

    def completed(self, study):
        """With an amount of effort, and whatever else its example records of a sighting, for models that need them.

        Such a column is blank but for ten rows, which have the example's commonest values: an empty one is dropped.
        """
        if self.is_small:
            return study
        effort = pd.DataFrame({"year": study.years})
        effort = (
            effort.assign(effort=1)
            if study.effort is None
            else effort.merge(study.effort, "left").fillna({"effort": 1})
        )
        own, sightings = self.example[1].sightings, study.sightings.sort_values(["year", "id"])
        last = sightings.index[sightings.duplicated("id")][-10:]
        more = {column: pd.Series(own[column].mode()[0], last) for column in own if column not in sightings}
        return study.replace(sightings=sightings.assign(**more), effort=effort)

    def field_settings(self, field, **changes):
        """Those that it takes of the settings that are true of the field."""
        true = {
            "states": list(SITES),
            "variant": "base",
            "survival": "~ morph",
            "first_year_survival": "~ morph",
            "breeding": "~ 1",
            "mean_lifetime": "~ morph",
            "detection": "~ morph",
            "recapture": None,
            "entry": "~ morph * C(occasion)",
            "growth": "~ morph",
            "emigration": "~ 1",
            "recovery": "~ 1" if field.recovery else None,
        }
        return {name: value for name, value in (true | changes).items() if self.takes(name)}


SUBJECTS = [
    Subject(name) for name in sl.models.FACTORIES if sl.models.FACTORIES[name].__module__.startswith(sl.__name__)
]


def with_animals(study, ids):
    """The study of some of its animals."""
    tables = {name: table[table["id"].isin(ids)] for name, table in study.tables.items() if "id" in table}
    return study.replace(**tables)


def log_tables(notebook):
    """A dated log with the tables that go with it, and the settings with which a user would read them."""
    field = notebook.field
    tables = {"sightings": paperwork.dated_log(notebook), "animals": paperwork.ringing_sheet(notebook)}
    settings = {"surveys": "day"} if field.nights > 1 else {}
    if field.food:
        tables["covariates"] = paperwork.food_table(field)
    if len({trip.year for trip in field.trips}) == len(field.trips):
        return tables | {"effort": paperwork.effort_by_year(field)}, settings
    return tables, settings | {"occasions": [[str(day), str(day + timedelta(field.nights - 1))] for day in field.trips]}


def from_log(notebook, **more):
    tables, settings = log_tables(notebook)
    return sl.read_study(tables, **settings, **more)


def from_histories(notebook, **more):
    field = notebook.field
    headers = range(1, len(field.trips) + 1) if field.closed else [trip.year for trip in field.trips]
    covariates = paperwork.food_table(field) if field.food else None
    return sl.Study.from_histories(paperwork.wide_histories(notebook, headers), covariates=covariates, **more)


def in_turn(subject, number, speed):
    """`speed` for every third case of a small model, so that CI runs each case for some models; or else "slow"."""
    return speed if subject.is_small and (SUBJECTS.index(subject) + number) % 3 == 0 else "slow"


def case(*values, name, speed=None, faults=None):
    """A case of a law: marked "long" or "slow" if `speed` says so, and expected to fail if `faults` has its name."""
    marks = [getattr(pytest.mark, speed)] if speed else []
    if name in (faults or {}):
        marks.append(pytest.mark.xfail(reason=faults[name], strict=True))
    return pytest.param(*values, id=name, marks=marks)
