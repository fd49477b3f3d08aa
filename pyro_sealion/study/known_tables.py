"""The tables that a study can have: the standard ones, and any that a kind of data has declared since."""

import math
from functools import partial

from pyro_sealion.study.schema import Column, Schema

_ID = Column("id", needed=True, filled=True)
_YEAR = Column("year", needed=True, filled=True, low=-math.inf)
_SOME_YEAR = Column("year", low=-math.inf)
_COUNT = Column("whole", needed=True, filled=True)
_AGE = Column("whole", needed=True, filled=True, high=500, open_ended=True)
_AMOUNT = Column("real", needed=True)
_SHARE = Column("real", low=math.ulp(0), high=1)
_POSITIVE = Column("real", low=math.ulp(0))
_Supporting = partial(Schema, stands_alone=False)  # a table that goes with the records of marked animals

BIRTH_TIME = "birth_time"  # a column of animals where occasions are dated: in years, on the scale of their `time`
SURVEYS_LOOKED = "surveys_looked"  # a column of animal_years: 1 or 0 for each survey of a session, if some were skipped

SIGHTINGS = Schema(
    "sightings",
    ("id", "year"),
    {
        "id": _ID,
        "year": _YEAR,
        "status": Column("label", filled=True),
        "tags": Column("whole"),
        "days_seen": Column("whole"),
        "survey_history": Column("text"),
    },
    description="Which animal was seen at which occasion",
    screened=False,
)
ANIMALS = _Supporting(
    "animals",
    ("id",),
    {"id": _ID, "marked": _SOME_YEAR, "cohort": _SOME_YEAR, "mark": Column("label"), "removed": _SOME_YEAR},
    description="The marked animals",
)
EFFORT = _Supporting(
    "effort",
    ("year",),
    {"year": _YEAR, "effort": _AMOUNT, "interval": _POSITIVE},
    description="The search effort at each occasion",
)
CENSUS = _Supporting(
    "census",
    ("year",),
    {
        "year": _YEAR,
        "count": _AMOUNT,
        "cv": _POSITIVE,
        "sd": _POSITIVE,
        "female_share": _SHARE,
        "colony": Column("text"),
        "stage": Column("text"),
    },
    splits=("colony", "stage"),
    description="Counts of female young, or of the animals that the model names",
)
COVARIATES = _Supporting(
    "covariates",
    ("year",),
    # A ready-made model asks for pup_mass by name, so `Pup Mass` is respelt as our other columns are.
    {"year": _YEAR, "pup_mass": Column("real", low=-math.inf)},
    description="Conditions in each year",
)
ANIMAL_YEARS = _Supporting(
    "animal_years",
    ("id", "year"),
    {"id": _ID, "year": _YEAR, "effort": Column("real"), SURVEYS_LOOKED: Column("text")},
    description="Measurements of animals by year",
)
TAG_COUNTS = _Supporting(
    "tag_counts",
    ("age",),
    {"age": _AGE, "plus": Column("flag"), "double": _COUNT, "single": _COUNT, "missing": _COUNT},
    description="Animals seen with two, one or no tags",
    screened=False,
)
AGE_COMPOSITION = _Supporting(
    "age_composition",
    ("year", "age"),
    {
        "year": _YEAR,
        "age": _AGE,
        "proportion": Column("real", needed=True, filled=True, high=1),
        "sample_size": Column("real", needed=True, filled=True, low=math.ulp(0)),
    },
    description="The ages of breeding females",
    screened=False,
)
RESIGHT_TOTALS = Schema(
    "resight_totals",
    ("year", "mark"),
    {"year": _YEAR, "mark": Column("label", needed=True, filled=True), "marked": _AMOUNT, "resighted": _AMOUNT},
    description="Numbers marked and seen again, without individual records",
    screened=False,
)
PRODUCTIVITY = _Supporting(
    "productivity",
    ("year",),
    {
        "year": _YEAR,
        "mothers": Column("whole", needed=True),
        "young": Column("whole", needed=True),
        "age": Column("whole", high=500, open_ended=True),
        "state": Column("label"),
        "colony": Column("text"),
    },
    splits=("colony", "age", "state"),
    description="Young counted with their mothers",
    screened=False,
)
OCCASIONS = _Supporting(
    "occasions",
    ("year",),
    {
        "year": _YEAR,
        "label": Column("text", filled=True),
        "time": Column("real", filled=True, low=-math.inf),
        "start": Column("text", filled=True),
        "end": Column("text", filled=True),
        "surveys": Column("whole", filled=True),
        "period": Column("label", filled=True),
    },
    description="When the surveys took place",
)
UNSURVEYED_YEARS = _Supporting(
    "unsurveyed_years",
    ("unsurveyed_year",),
    {"unsurveyed_year": _COUNT},
    description="Covariates of the calendar years that have no occasion, for lags",
    screened=False,
)

# In the order in which a study holds them, on which its fingerprint depends.
STANDARD = {
    schema.name: schema
    for schema in (
        *(SIGHTINGS, ANIMALS, EFFORT, CENSUS, COVARIATES, ANIMAL_YEARS),
        *(TAG_COUNTS, AGE_COMPOSITION, RESIGHT_TOTALS, PRODUCTIVITY, OCCASIONS, UNSURVEYED_YEARS),
    )
}
SCHEMAS = dict(STANDARD)  # and those that `declare_table` adds
_RESERVED = ("histories", "recoveries", "study", "simulated", "description")  # which mean something else to a reader


def declare_table(schema: Schema) -> None:
    """Let studies have this table from now on. It replaces an earlier declaration, as when a cell is run again."""
    if schema.name in _RESERVED or STANDARD.get(schema.name, schema) != schema:
        raise ValueError(f"The name {schema.name!r} already has a meaning in a study. Give your table another.")
    SCHEMAS[schema.name] = schema


def record_tables() -> list[str]:
    """The tables that can be all of a study's data."""
    return [name for name, schema in SCHEMAS.items() if schema.stands_alone]
