"""`predict` gives the curve that was asked for."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from formulas.reference import fit, model
from learning.parts import some
from scipy import special

import pyro_sealion as sl

NODES, WEIGHTS = special.roots_hermitenorm(40)
WEIGHTS = WEIGHTS / WEIGHTS.sum()
COHORTS = [2000, 2001, 2003, 2004, 2006]


@pytest.fixture(scope="module")
def young(colony):
    """Nothing is marked in 2002 or 2005, so the young have no effect then."""
    study = some(colony, colony.animals["marked"].isin(COHORTS))
    return fit(model("~ I(age < 1) + I(age < 1):mass + I(age < 1):(1 | year)"), study, "map", draws=400)


def first_year(fitted, mass):
    """[mass, cohort] by hand."""
    (intercept, step, slope), effects = fitted.estimates["survival_coef"], fitted.estimates["survival_year_effect"]
    return special.expit(intercept + step + slope * np.reshape(mass, (-1, 1)) + effects)


@pytest.mark.parametrize("mass", [[10.0], [10.05], [4.0, 10.0, 10.05]])
def test_the_years_do_not_depend_on_which_masses_occur(young, mass):
    table = young.predict("survival", age=0, mass=mass)
    assert table["year"].tolist() == COHORTS * len(mass)
    assert table["estimate"].tolist() == pytest.approx(first_year(young, mass).ravel())


def test_a_year_that_was_asked_for_must_have_an_estimate(young):
    with pytest.raises(sl.StudyError, match="no estimate at year = 2005"):
        young.predict("survival", age=0, year=[2004, 2005])
    assert set(young.predict("survival", age=[0, 30], mass=10)["age"]) == {0, 30}


def test_an_average_is_over_the_years_and_the_animals(young):
    yearly = young.predict("survival", age=0, mass=[8, 12], year="average")
    assert yearly["estimate"].tolist() == pytest.approx(first_year(young, [8, 12]).mean(1))
    table = young.predict("survival", age=range(4), average=True)
    adult = special.expit(young.estimates["survival_coef"][0])
    assert list(table.columns[:2]) == ["age", "estimate"]
    assert table["estimate"].tolist() == pytest.approx(
        [first_year(young, young.study.animals["mass"]).mean(), *[adult] * 3]
    )
    by_year = young.predict("survival", age=0, mass="average")
    assert by_year["estimate"].tolist() == pytest.approx(first_year(young, young.study.animals["mass"]).mean(0))


def test_a_new_year_has_the_spread_of_the_effects_too(young):
    row, draws = young.predict("survival", age=0, mass=10, year="new").iloc[0], young.posterior.isel(chain=0)
    mean, sd = draws["survival_coef"].values @ [1, 1, 10], draws["survival_year_sd"].values
    rates = special.expit(mean[:, None] + sd[:, None] * NODES)
    expected = (rates @ WEIGHTS).mean()
    assert row["year"] == 2007
    assert row["estimate"] == pytest.approx(expected, abs=0.005)
    assert row["sd"] == pytest.approx(np.sqrt(((rates - expected) ** 2 @ WEIGHTS).mean()), rel=0.05)


def test_plots_draw_what_was_asked_for(young):
    mass = np.linspace(6, 14, 30)
    assert sum(len(ax.lines) for ax in sl.plots.rate(young, "survival", mass=mass, age=0)) == len(COHORTS)
    ax = sl.plots.rate(young, "survival", mass=mass, age=0, year="average")
    assert ax.lines[0].get_ydata() == pytest.approx(first_year(young, mass).mean(1))
    assert "average year" in ax.get_title("left")
    ax = sl.plots.rate(young, "survival", age=range(8), average=True)
    assert ax.lines[0].get_ydata()[0] == pytest.approx(first_year(young, young.study.animals["mass"]).mean())
    plt.close("all")


def test_years_that_share_a_covariate_each_count(colony):
    study = colony.replace(covariates=colony.covariates.assign(warm=lambda table: table["year"].isin([2001, 2007])))
    fitted = fit(model("~ warm + site"), study, draws=10)
    each = fitted.predict("survival", year=range(2000, 2007), site="a")["estimate"]
    assert fitted.predict("survival", year="average", site="a")["estimate"].item() == pytest.approx(each.mean())
    assert fitted.predict("survival", year="new", site="a", average=True)["estimate"].item() == pytest.approx(
        each.mean()
    )


def test_animals_own_effects_are_averaged_or_drawn(colony):
    declared = sl.models.cjs(detection="~ (1 | id)", priors={"detection_id_sd": "LogNormal(0.3, 0.01)"})
    fitted = fit(declared, colony, "map", draws=200)
    rates = special.expit(fitted.estimates["detection_coef"] + fitted.estimates["detection_id_sd"] * NODES)
    assert fitted.predict("detection", id="average")["estimate"].item() == pytest.approx(rates @ WEIGHTS, abs=1e-5)
    new = fitted.predict("detection", id="new")
    assert new["sd"].item() == pytest.approx(np.sqrt((rates - rates @ WEIGHTS) ** 2 @ WEIGHTS), rel=0.05)


def test_a_level_or_a_column_with_one_of_the_words_keeps_its_meaning(colony):
    animals = colony.animals.assign(site=lambda table: table["site"].replace("a", "new"), average=lambda t: t["mass"])
    fitted = fit(model("~ site + average"), colony.replace(animals=animals), draws=10)
    every = fitted.predict("survival", average=10).set_index("site")["estimate"]
    assert fitted.predict("survival", site="new", average=10)["estimate"].item() == every["new"]


@pytest.mark.parametrize(
    ("at", "message"),
    [
        ({"age": "average"}, "not age"),
        ({"mass": "new"}, "needs a random effect"),
        ({"average": "mass"}, "True or False"),
    ],
)
def test_mistakes_are_named(young, at, message):
    with pytest.raises(ValueError, match=message):
        young.predict("survival", **at)
