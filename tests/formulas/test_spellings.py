"""A column gives the same answers however a formula spells or lags it. The data are simulated."""

import numpy as np
import pandas as pd
import pytest

import pyro_sealion as sl

M = sl.models
YEARS = range(2000, 2008)
pytestmark = pytest.mark.filterwarnings("ignore::pyro_sealion.FitWarning")
# The column's header, and what a formula calls it.
SPELLINGS = [("Trait (kg)", "`Trait (kg)`"), ("Trait", "trait"), ("trait", "lag(trait)")]


def captures(header, values, **settings):
    rng = np.random.default_rng(0)
    bold = np.arange(400) < 200
    caught = rng.random((400, 8)) < np.where(bold, 0.55, 0.2)[:, None]
    caught &= np.cumprod(rng.random((400, 8)) < 0.9, axis=1) > 0
    trait = np.where(bold, "a", "b") if values == "classes" else (bold + rng.normal(0, 0.3, 400)).round(2)
    if values == "gaps":
        trait[::7] = np.nan
    wide = pd.DataFrame({"ch": ["".join(map(str, row)) for row in caught.astype(int)], header: trait})
    return sl.Study.from_histories(wide[caught.any(1)], first_year=2000, simulated=True, **settings)


def fitted(model, study):
    return sl.fit(model, study, "mle", draws=10, progress=False)


FAMILIES = {
    "closed": (lambda x: M.closed(f"~ {x}"), "classes", {}),
    "huggins": (lambda x: M.closed(f"~ {x}", likelihood="huggins"), "numbers", {}),
    "popan": (lambda x: M.popan(detection=f"~ {x}", entry="~ 1"), "classes", {}),
    "pradel": (lambda x: M.pradel(detection=f"~ {x}"), "numbers", {}),
    "robust": (lambda x: M.robust_design(detection=f"~ {x}", emigration="none"), "classes", {"surveys": [4, 4]}),
    "imputed": (lambda x: M.cjs(detection=f"~ imputed({x})"), "gaps", {}),
    "own effects": (lambda x: M.cjs(detection=f"~ (1 | id, by={x})"), "classes", {}),
}


@pytest.mark.long
@pytest.mark.parametrize("family", FAMILIES)
def test_a_trait_of_the_animals(family):
    make, values, settings = FAMILIES[family]
    plain = fitted(make("trait"), captures("trait", values, **settings))
    for header, name in SPELLINGS:
        other = fitted(make(name), captures(header, values, **settings))
        assert other.deviance == pytest.approx(plain.deviance, abs=1e-4), name
        if plain.model.abundance:
            numbers = [sl.abundance(each, by=())["estimate"].to_numpy() for each in (other, plain)]
            assert numbers[0] == pytest.approx(numbers[1], rel=1e-4), name
        if values == "numbers":
            rates = [
                each.predict("detection", **{key: 0.5})["estimate"] for each, key in ((other, header), (plain, "trait"))
            ]
            assert list(rates[0]) == pytest.approx(list(rates[1]), rel=1e-4), name


def test_a_lagged_measurement_by_year_tells_animals_apart():
    study = captures("trait", "numbers")
    table = study.animals[["id"]].merge(pd.DataFrame({"year": range(1999, 2008)}), "cross")
    table["size"] = table["id"].map(study.animals.set_index("id")["trait"]) + (table["year"] % 2) / 4
    lagged = fitted(M.closed("~ lag(size)", likelihood="huggins"), study.replace(animal_years=table))
    shifted = study.replace(animal_years=table.assign(year=table["year"] + 1))
    plain = fitted(M.closed("~ size", likelihood="huggins"), shifted)
    assert sl.abundance(lagged)["estimate"].item() == pytest.approx(sl.abundance(plain)["estimate"].item(), rel=1e-6)


def population(trait, covariate, colonies=False):
    study = captures(trait, "classes")
    census = pd.DataFrame({"year": YEARS[2:], "count": 100})
    census = census.merge(pd.DataFrame({"colony": ["a", "b"]}), "cross") if colonies else census
    covariates = pd.DataFrame({"year": range(1998, 2008), covariate: np.sin(np.arange(10)).round(2)})
    return study.replace(census=census, covariates=covariates)


def projected(survival, study, scenario, **settings):
    counted = {"census": {"error": "lognormal", "cv": 0.2}, "population": {"mature": 2, "oldest": 3, **settings}}
    fit = sl.fit(M.cjs(survival, fecundity=0.6, **counted), study, "map", draws=50, progress=False)
    future = sl.project(fit, 3, scenario, progress=False)
    return [fit.deviance, *future["mature"].mean("draw").to_numpy().ravel()]


@pytest.mark.long
@pytest.mark.parametrize("term", ["{} + lag({})", "measured({}, error=0.1)"])
def test_typical_values_and_a_scenarios_path(term):
    def run(trait, covariate, in_formula, typical, path):
        survival = f"~ {in_formula[0]} + {term.format(in_formula[1], in_formula[1])}"
        return projected(survival, population(trait, covariate), {"covariates": {path: 0.9}}, typical={typical: "b"})

    plain = run("trait", "sst", ("trait", "sst"), "trait", "sst")
    assert run("Trait x", "SST (C)", ("`Trait x`", "`SST (C)`"), "Trait x", "SST (C)") == pytest.approx(plain, rel=1e-6)
    assert run("Trait x", "SST (C)", ("trait_x", "sst_c"), "Trait_x", "SST_C") == pytest.approx(plain, rel=1e-6)


@pytest.mark.long
def test_colonies():
    def run(header, name, colonies):
        scenario = {"rates": {"survival": {"times": 0.8, "where": f"{name} == 'a'"}}}
        return projected(f"~ {name}", population(header, "sst", colonies=True), scenario, colonies=colonies)

    plain = run("trait", "trait", "trait")
    assert run("Home site", "`Home site`", "Home site") == pytest.approx(plain, rel=1e-6)
    assert run("Trait", "trait", "trait") == pytest.approx(plain, rel=1e-6)


def test_males_stay_if_a_rate_reads_their_sex_in_any_spelling():
    study = sl.datasets.auckland()
    study = study.replace(animals=study.animals.assign(Sex=np.resize(["female", "male"], len(study.animals))))
    model = M.edwards_roberts("base", returning="~ sex")
    assert len(model.bind(study).study.animals) == len(study.animals)


@pytest.mark.parametrize(("own", "warned"), [([9.0, 8, 7], True), ([np.nan, 1, 2], False)])
def test_a_column_that_is_named_like_a_lag_is_warned_of_unless_it_is_one(own, warned):
    covariates = pd.DataFrame({"year": [1999, 2000, 2001], "sst": [1.0, 2, 4], "sst_lag1": own})
    study = sl.Study(pd.DataFrame({"id": "A", "year": [2000, 2002]}), covariates=covariates)
    assert any("lag(sst, 1)" in each for each in M.cjs("~ lag(sst)").bind(study).setup.cautions) == warned
