"""A user's own columns in formulas: their names, their stray cells, and where a message sends the user."""

import numpy as np
import pandas as pd
import pytest

import pyro_sealion as sl

MASS = np.round(np.linspace(8, 12, 24), 2)


def study_with(**columns):
    return sl.Study.from_histories(pd.DataFrame({"ch": ["111", "101", "100", "110"] * 6, **columns}))


def quantities(formula, study):
    return sl.models.cjs(formula).bind(study).quantities


@pytest.mark.parametrize("name", ["`Mass (kg)`", "Mass_kg", "mass_kg", "I(`Mass (kg)` * 1)"])
def test_any_column_can_be_named(name):
    params = {"survival_coef": [-4, 0.5], "detection": 0.7}
    got = sl.log_likelihood(sl.models.cjs(f"~ {name}"), study_with(**{"Mass (kg)": MASS}), params)
    assert got == pytest.approx(sl.log_likelihood(sl.models.cjs("~ mass"), study_with(mass=MASS), params))


def test_such_names_in_groups_conditions_yearly_covariates_and_predictions():
    sea = pd.DataFrame({"year": [1, 2, 3], "SST (°C)": [11.0, 12.5, 12.0]})
    study = study_with(**{"a/b site": ["n", "s"] * 12}).replace(covariates=sea)
    assert quantities("~ (1 | `a/b site`)", study)["survival_a_b_site_effect"].labels == ("n", "s")
    quantities({"formula": "~ measured(`SST (°C)`)", "fixed": {"`a/b site` == 'n'": 1.0}}, study)
    fit = sl.fit(sl.models.cjs("~ `SST (°C)`"), study, "map", progress=False, workers=1)
    assert (
        fit.predict("survival", year=2)["estimate"][0] == fit.predict("survival", **{"SST (°C)": 12.5})["estimate"][0]
    )
    with pytest.raises(sl.StudyError, match=r"may mean 'Mass \(g\)' or 'Mass \[g\]'"):
        quantities("~ `Mass (g)`", study_with(**{"Mass (g)": MASS, "Mass [g]": MASS}))


@pytest.mark.parametrize(("cell", "still_allowed"), [(-999, "~ I(mass > 0):mass"), ("?", "~ C(mass)")])
def test_a_stray_cell_is_not_fitted(cell, still_allowed):
    with pytest.warns(UserWarning, match="row 2: mass is"):
        study = study_with(mass=[*MASS[:2], cell, *MASS[3:]])
    for each in (study, study.replace(description="The same")):
        with pytest.raises(sl.StudyError, match=r"histories row 2: mass is .* missing="):
            quantities("~ mass", each)
    quantities(still_allowed, study)
    quantities("~ mass", study.replace(animals=study.animals.assign(mass=MASS)))


def test_a_missing_value_is_cited_where_it_is():
    study = study_with(mass=[9, None, *MASS[2:]]).replace(covariates=pd.DataFrame({"year": [1, 2], "sst": [1, None]}))
    for formula, where in (("~ mass", "histories row 1: 2 in 1"), ("~ sst", "covariates row 1")):
        with pytest.raises(sl.StudyError, match=where):
            quantities(formula, study)


@pytest.mark.parametrize("name", ["age", "year", "state"])
def test_a_column_that_a_variable_of_ours_hides(name):
    wide = pd.DataFrame({"ch": ["111", "101", "100", "110"] * 6, name: [7, 9] * 12})
    (caution,) = sl.models.cjs(f"~ C({name})").bind(sl.Study.from_histories(wide)).setup.cautions
    assert f'columns={{"animals": {{"{name}": "my_{name}"}}}}' in caution
    renamed = sl.Study.from_histories(wide, columns={"animals": {name: f"my_{name}"}})
    assert quantities(f"~ C(my_{name})", renamed)["survival"].labels == (7, 9)
    assert not sl.models.cjs().bind(sl.Study.from_histories(wide)).setup.cautions


def test_a_trait_in_the_log():
    log = pd.DataFrame({"id": list("aabb"), "year": [1, 2, 1, 2], "sex": [None, "f", "m", "m"], "by": list("xyxx")})
    assert quantities("~ sex", sl.Study(log))["survival"].labels == ("f", "m")
    with pytest.raises(sl.StudyError, match="'by', which is known only at sightings"):
        quantities("~ by", sl.Study(log))


def test_the_label_of_a_negated_condition_is_that_condition():
    labels = quantities("~ I(stage == 'J' and age < 1)", study_with(stage=["J", "A"] * 12))["survival"].labels
    assert labels == ("not (stage == 'J' and age < 1)", "stage == 'J' and age < 1")
