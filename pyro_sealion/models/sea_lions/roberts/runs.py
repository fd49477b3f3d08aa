"""The settings of `roberts`: its defaults, and the numbered runs of Roberts et al. (2014), Tables 2-7 and B-2."""

from typing import Any

YEARLY, CONSTANT = "~ C(year)", "~ 1"

_YOUNG = {"1-2": CONSTANT, "3": YEARLY, "4-5": YEARLY}
_SURVIVAL = {"0": YEARLY, "1": YEARLY, "2-5": YEARLY, "6-14": YEARLY, "15+": CONSTANT}
_PUPPING = {"after_pup": YEARLY, "after_rest": YEARLY}
_BY_AGE = _YOUNG | {"6": CONSTANT, "7": CONSTANT, "8+": YEARLY}

# What a partition has unless a run or the user says otherwise. It lists every setting that the partition can take.
_SHARED = {"survival": _SURVIVAL, "phantoms": True}
_BREEDING = {"pupping": _PUPPING, "first_pupping": YEARLY, "composite": {}, "census": False, "age_composition": False}
_POPULATION = {"census_cv": None, "census_sd": None, "robustness": 0.01, "initial": "equilibrium", "oldest": 20}
DEFAULTS: dict[str, dict[str, Any]] = {
    "I": {
        **(_SHARED | _BREEDING | _POPULATION),
        "detection": _YOUNG | {"6": YEARLY, "7": YEARLY, "nonbreeder": YEARLY, "breeder": 1.0},
        "odds_multiplier": YEARLY,
    },
    "II": {
        **(_SHARED | _BREEDING | _POPULATION),
        "detection": _BY_AGE | {"breeder": 1.0},
        "tag_loss": {"0": CONSTANT, "1+": CONSTANT},
    },
    "III": _SHARED | {"detection": _BY_AGE},
}


def _from(first: int) -> str:
    """By year, with all the years to `first` as one: nobody was resighted before 1999."""
    return f"~ C(maximum(year, {first}))"


def _across_gap(last: int, first: int) -> str:
    """By year, with the years after `last` and up to `first` as one."""
    return f"~ C(where(year <= {last}, year, maximum(year, {first})))"


_MARKED = _SURVIVAL | {"2-5": _across_gap(1993, 1998), "6-14": _from(1998)}
# The population has every age in every year, so it also needs rates from before any marked animal had that age.
_ALL = _MARKED | {
    "0": _from(1990),
    "1": "~ C(where(year <= 1994, maximum(year, 1991), maximum(year, 1999)))",
    "2-5": "~ C(where(year <= 1993, maximum(year, 1992), maximum(year, 1998)))",
}
_RUN_7 = {
    "partition": "I",
    "survival": _MARKED,
    "pupping": dict.fromkeys(_PUPPING, _from(1999)),
    "first_pupping": _from(1998),
    "odds_multiplier": _from(1998),
    "phantoms": False,
}
_RUN_8 = _RUN_7 | {
    "detection": DEFAULTS["I"]["detection"] | {"6": CONSTANT, "7": CONSTANT},
    "first_pupping": _from(2001),
    "odds_multiplier": _from(2001),
    "phantoms": True,
}
_RUN_11 = {"partition": "II"} | {name: _RUN_8[name] for name in ("survival", "pupping", "first_pupping")}
RUNS: dict[int, dict[str, Any]] = {
    7: _RUN_7,
    8: _RUN_8,
    9: {"partition": "III", "survival": _MARKED},
    11: _RUN_11,
    12: _RUN_11 | {"survival": _ALL, "census": "lognormal", "census_cv": 0.05},
    13: _RUN_8 | {"survival": _ALL, "age_composition": True},
}
