"""How the population differs from the marked animals: it is of females, and nobody has handled them."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pyro_sealion._support.diagnostics import Diagnostic, note, warning
from pyro_sealion._support.wording import listing
from pyro_sealion.engine.core.animal_years import AnimalYears
from pyro_sealion.engine.core.contexts import NoValue
from pyro_sealion.engine.core.variables import Variables
from pyro_sealion.engine.process import Process, ProcessSetup
from pyro_sealion.engine.transitions.steps import Survive, encode_transitions
from pyro_sealion.study import Study, normalise_label

SINCE = "time_since_marking"
_FEMALE, _MALE = ("f", "female", "females"), ("m", "male", "males")


def life_variables(setup: ProcessSetup) -> Variables:
    """What the rates of an unmarked animal's life read."""
    model = setup.model
    own = model.population.rates if model.population else ()
    return setup.resolved([*(rate for step in model.life_steps for rate in step.rates), *own])


def _reads(rates: Iterable[Any], study: Study, column: str) -> bool:
    return column in Variables(study, (name for rate in rates for name in rate.variables)).columns


def _sexes(study: Study) -> tuple[str, pd.Series]:
    """The column of `animals` that gives their sex, and its labels; blank where there is none."""
    animals = pd.DataFrame() if study.animals is None else study.animals
    column = next((name for name in animals if name.lower() == "sex"), "sex")
    sexes = animals.get(column, pd.Series(np.nan, animals.index)).astype(object)
    return column, sexes.map({sex: normalise_label(sex) for sex in sexes.dropna().unique()})


def unmarked(setup: ProcessSetup, typical: Mapping[str, Any]) -> dict[str, Any]:
    """The variables of an unmarked female: those that are `typical`, and any others that can be worked out."""
    column, sexes = _sexes(setup.study)
    females = setup.study.animals[column][sexes.isin(_FEMALE)] if sexes.isin(_FEMALE).any() else []
    defaults = {**({column: next(iter(females))} if len(females) else {}), **long_after_marking(setup)}
    given = Variables(setup.study, typical)
    return {name: value for name, value in defaults.items() if name not in given.columns} | dict(typical)


def long_after_marking(setup: ProcessSetup) -> dict[str, float]:
    """The longest time since marking, at which any effect of it has worn off most; nothing if it is only age."""
    study, animals = setup.study, setup.study.animals
    if SINCE not in life_variables(setup).columns or not _marked_after_birth(study):
        return {}
    first = AnimalYears(study, animals, np.array([animals["marked"].argmin()]), np.array([study.years[-1] - 1]))
    return {SINCE: float(first.values(SINCE)[0])}


def _marked_after_birth(study: Study) -> bool:
    animals = study.animals
    return animals is not None and "cohort" in animals and (animals["marked"] != animals["cohort"]).fillna(True).any()


def marking_cautions(setup: ProcessSetup, typical: Mapping[str, Any], year: int, age: int) -> list[Diagnostic]:
    """Where an effect of marking cannot be kept from the unmarked animals, judged at some year and age."""
    model, cautions = setup.model, []
    read = life_variables(setup).columns - Variables(setup.study, typical).columns
    if "marked" in read and _marked_after_birth(setup.study):
        problem = "A rate reads `marked`, which for unmarked animals is taken to be their year of birth."
        remedy = "If it stands for an effect of marking, write that with time_since_marking."
        cautions.append(warning("marking_effect", problem, remedy, ["marked"]))
    if SINCE not in read:
        return cautions
    remedy = f"Give the population a `typical` value at which marking has no effect, such as {{'{SINCE}': 5}}."
    if not (longest := long_after_marking(setup).get(SINCE)):
        problem = (
            f"Every animal counts as marked at birth, so {SINCE} is read as age, and any effect of marking falls on "
            "the unmarked animals too."
        )
        remedy = f"If it is an effect of age, write `age`. Otherwise: {remedy}"
        return [*cautions, warning("marking_effect", problem, remedy, [SINCE])]
    cells = AnimalYears.grid(setup.study, year=[year], age=[age, age]).with_traits(unmarked(setup, typical))
    with suppress(NoValue):  # a rate that has no value for one of these
        cells = cells.with_values({SINCE: np.array([max(longest - 1, 0), longest])})
        if len(set(encode_transitions(model.life_steps, model.life_states, cells, setup).index)) == 1:
            return cautions
    problem = (
        f"Unmarked animals take the rates of those marked {longest:g} years before, but rates are still changing with "
        f"{SINCE} by then."
    )
    return [*cautions, warning("marking_effect", problem, remedy, [SINCE])]


def without_males(model: Process, study: Study) -> tuple[Study, list[Diagnostic]]:
    """For a model of females whose rates do not read sex: the study without its males, and a note if it had any."""
    column, sexes = _sexes(study)
    if not 0 < (males := sexes.isin(_MALE)).sum() < len(sexes) or _reads(model.rates, study, column):
        return study, []
    ids = study.animals["id"][males]
    kept = {name: table[~table["id"].isin(ids)] for name, table in study.tables.items() if "id" in table}
    if study.years[-1] not in {*kept["sightings"]["year"], *([] if study.effort is None else study.effort["year"])}:
        last = pd.DataFrame({"year": [study.years[-1]], "effort": np.nan})  # still an occasion, if only males were seen
        kept["effort"] = pd.concat([study.effort, last])
    text = f"This is a model of females, so the {len(ids)} males are left out."
    return study.replace(**kept), [note("animals_left_out", text, quantities=[column])]


def sex_cautions(model: Process, study: Study) -> list[Diagnostic]:
    """For a model of females or of their population: where other animals may be passing for them."""
    column, sexes = _sexes(study)
    others = sexes[~sexes.isin(_FEMALE)]
    besides_survival = (rate for step in model.life_steps if not isinstance(step, Survive) for rate in step.rates)
    if _reads(besides_survival, study, column):
        return []
    if not others.isin(_MALE).any() and (sexes.nunique(dropna=False) < 2 or not len(others)):
        return []
    problem = (
        f"This model is of females, but {len(others)} animals whose {column} is "
        f"{listing(others.fillna('blank').unique()[:5])} share their rates of breeding, which any males among them "
        "would bias."
    )
    remedy = f"Write `{column}` as 'female' or 'male', and leave out the males or let those rates read it."
    return [warning("mixed_sexes", problem, remedy, [column])]
