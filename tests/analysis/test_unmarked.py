"""The population is of unmarked females, whoever was marked; and a scenario changes only what it names."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import pyro_sealion as sl

pytestmark = pytest.mark.filterwarnings("ignore::pyro_sealion.FitWarning")
YEARS = range(2000, 2008)
FOOD = dict(zip(range(1999, 2008), [0.3, -1.0, 0.8, 1.5, -0.4, 0.9, -1.6, 0.2, 1.1], strict=True))
MOVES = {"N->N": 0.6, "N->B": 0.4, "B->N": 0.4, "B->B": 0.6}


def life(survival, **population):
    population = {"births": {"B": 0.5}, "initial": "equilibrium", **population}
    return sl.models.multistate(["N", "B"], survival, "~ 1", population=population)


def fitted(model, survival, *, adults=True):
    marked = np.resize(YEARS[:-1], 2100)
    animals = pd.DataFrame({"id": range(2100), "marked": marked, "cohort": marked - 3 * adults * (np.arange(2100) % 2)})
    design = sl.Study(
        sightings=pd.DataFrame({"id": range(2100), "year": marked, "status": "N"}),
        animals=animals,
        effort=pd.DataFrame({"year": [2007], "effort": 1}),
        covariates=pd.DataFrame({"year": FOOD.keys(), "food": FOOD.values()}),
    )
    study = sl.simulate(model, design, {"survival_coef": survival, "detection": 0.7, "transition": MOVES})
    return sl.fit(model, study, "mle", progress=False)


def growth(fit, young, adult):
    leaves, stays = fit.predict("transition", to="B")["estimate"]
    moves = np.array([[1 - leaves, leaves], [1 - stays, stays]])
    rows = np.vstack([young * moves[0], adult * moves])  # from the young, N and B
    return np.linalg.eigvals(np.column_stack([0.5 * rows[:, 1], rows])).real.max()


def test_an_effect_of_marking_spares_the_unmarked():
    fit = fitted(life("~ I(age < 1) + I(time_since_marking < 1)"), [2.0, -1.5, -1.0])
    adult, young, _ = fit.estimates["survival_coef"]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        rate = sl.growth_rate(fit)["estimate"].item()
    assert rate == pytest.approx(growth(fit, expit(adult + young), expit(adult)))
    assert sl.cohort_survival(fit, 1)["estimate"].iloc[0] == pytest.approx(expit(adult + young))


@pytest.mark.long
def test_an_effect_of_marking_that_cannot_be_set_apart_is_said():
    with pytest.warns(sl.FitWarning, match="marked at birth, so time_since_marking is read as age"):
        sl.growth_rate(fitted(life("~ time_since_marking"), [1.0, 0.2], adults=False))
    with pytest.warns(sl.FitWarning, match="marked 6 years before, but rates are still changing"):
        sl.growth_rate(fitted(life("~ time_since_marking"), [1.0, 0.2]))
    fit = fitted(life("~ time_since_marking", typical={"time_since_marking": 2}), [1.0, 0.2])
    survival = expit(fit.estimates["survival_coef"] @ [1, 2])
    assert sl.growth_rate(fit)["estimate"].item() == pytest.approx(growth(fit, survival, survival))


@pytest.mark.long
def test_a_path_sets_a_lag_only_from_the_year_after():
    fit = fitted(life("~ food + lag(food, 1)", mature=1), [1.5, 0.5, 0.5])
    future = sl.project(fit, 2, {"covariates": {"food": {2007: -1.5}}}, resample=2003, start_pups=1e7, progress=False)
    c = fit.estimates["survival_coef"]
    usual = expit(c @ [1, FOOD[2003], FOOD[2002]])
    ratios = np.cumprod([expit(c @ [1, -1.5, FOOD[2002]]), expit(c @ [1, FOOD[2003], -1.5])] / usual)
    np.testing.assert_allclose((future["mature"] / future["baseline_mature"]).median("draw"), ratios, atol=0.005)


@pytest.fixture(scope="module")
def both_sexes():
    study = sl.datasets.auckland()
    animals = study.animals.iloc[::10].assign(sex="F")
    females = study.replace(animals=animals, sightings=study.sightings[study.sightings["id"].isin(animals["id"])])
    males = females.sightings.assign(status=lambda rows: rows["status"].replace("breeder", "nonbreeder"))
    tables = {"animals": animals.assign(sex="Male"), "sightings": males}
    both = {name: pd.concat([females.tables[name], t.assign(id="m" + t["id"])]) for name, t in tables.items()}
    return females, females.replace(**both)


def test_a_model_of_females_leaves_out_the_males(both_sexes):
    model = sl.models.edwards_roberts("base", initial="stable")
    females, both = (model.bind(study) for study in both_sexes)
    assert both.log_likelihood(both.setup.starting_values()) == females.log_likelihood(females.setup.starting_values())
    assert f"the {len(both_sexes[0].animals)} males are left out" in both.notes[0]
    assert not both.setup.cautions


def test_males_that_may_pass_for_females_are_a_warning(both_sexes):
    both = both_sexes[1]

    def cautions(study, **rates):
        return sl.models.edwards_roberts("base", initial="stable", **rates).bind(study).setup.cautions

    assert "whose sex is male share their rates of breeding" in cautions(both, survival="~ sex")[0]
    assert not cautions(both, breeding="~ sex")  # and the population is taken to be female
    coded = both.replace(animals=both.animals.assign(sex=(both.animals["sex"] == "F") + 1))
    assert "Write `sex` as 'female' or 'male'" in cautions(coded)[0]


def test_a_census_of_both_sexes_is_about_the_young_of_both():
    study, model = sl.datasets.auckland_published(), sl.models.edwards_roberts("base", initial="stable")
    census = study.census.dropna(subset="count")
    bound = model.bind(study.replace(census=census.assign(count=census["count"] / 0.4, female_share=0.4)))
    values = bound.setup.starting_values()
    expected = pd.Series(values["pups"], bound.quantities["pups"].labels)[census["year"]].to_numpy() / 0.4
    exact = stats.norm.logpdf(census["count"] / 0.4, expected, expected**0.5).sum()
    assert float(bound.log_likelihood(values)["census"]) == pytest.approx(exact)
    assert "sex_ratio is not used" in model.bind(study.replace(census=census.assign(sex_ratio=1))).setup.cautions[0]
    with pytest.raises(sl.StudyError, match="no female_share for"):
        model.bind(study.replace(census=census.assign(female_share=[0.5] + [np.nan] * (len(census) - 1))))
