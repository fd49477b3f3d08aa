"""Classes of a population that bear no young, and states that no animal reaches."""

import numpy as np
import pandas as pd
import pytest
from analysis.populations import design, fit_at
from population.designs import birds, counts, marked
from scipy import stats

import pyro_sealion as sl
from pyro_sealion.blocks import REST, Breed, Cases, Census, Constant, Detect, Move, Population, Productivity, Survive

YEARS = range(2000, 2006)
MOTHERS = pd.DataFrame({"year": YEARS, "mothers": 50, "young": [40, 35, 45, 38, 42, 40]})


def codes(remarks):
    return [each.code for each in remarks]


def poisson(rate):
    return pytest.approx(stats.poisson.logpmf(MOTHERS["young"], 50 * rate).sum())


def productivity(model, study, rate):
    bound = model.bind(study)
    values = bound.values(bound.setup.starting_values().known | {"fecundity": rate})
    return float(bound.terms["productivity"](values))


def with_barren(bearing, barren, young=0):
    return pd.concat([MOTHERS.assign(**bearing), MOTHERS.assign(**barren, young=young)], ignore_index=True)


def late_breeders(fecundity="~ 1", mature=3):
    return birds("~ 1", fecundity, population={"mature": mature, "oldest": 4, "initial": "stable"})


@pytest.mark.parametrize("tables", [{}, {"census": counts(YEARS, 100)}])
def test_immature_females_do_not_dilute_fecundity(tables):
    study = marked(YEARS, productivity=with_barren({"age": 9}, {"age": 2}), **tables)
    assert productivity(late_breeders(), study, 0.8) == poisson(0.8)
    bound = late_breeders().bind(study)
    assert "rows_left_out" in codes(bound.notes)
    assert not bound.setup.cautions


def test_immature_females_get_no_fecundity_of_their_own_and_simulate_no_young():
    table = pd.concat([with_barren({"age": 3}, {"age": 2}, young=7), MOTHERS.assign(age=4)], ignore_index=True)
    study, model = marked(YEARS, productivity=table), late_breeders("~ C(age)")
    assert len(model.bind(study).quantities["fecundity"].labels) == 2
    young = sl.simulate(model, study, {"survival": 0.8, "fecundity": [1, 2]}).productivity.groupby("age")["young"].sum()
    assert young.tolist() == pytest.approx([0, 300, 600], rel=0.2)


def test_young_that_the_model_cannot_have_are_warned_of_or_refused():
    study = marked(YEARS, productivity=with_barren({"age": 5}, {"age": 2}, young=3))
    assert productivity(late_breeders(), study, 0.8) == poisson(0.8)
    (caution,) = late_breeders().bind(study).setup.cautions
    assert "18 young" in caution
    assert "mature at 3 (age 2)" in caution
    with pytest.raises(sl.StudyError, match=r"Every row.*mature at 3"):
        late_breeders().bind(marked(YEARS, productivity=MOTHERS.assign(age=1)))


def test_models_that_differ_in_maturity_explain_the_same_rows():
    study = marked(YEARS, productivity=with_barren({"age": 5}, {"age": 2}))
    early, late = (late_breeders(mature=age).bind(study).terms["productivity"] for age in (2, 3))
    pd.testing.assert_frame_equal(early.scored, late.scored)
    assert early.aicc_size == late.aicc_size


@pytest.mark.parametrize(("column", "more"), [("state", {}), ("colony", {"colonies": "state"})])
def test_a_state_or_colony_without_births_does_not_dilute_fecundity(column, more):
    population = {"mature": 1, "oldest": 2, "births": {"west": 0.5}, **more}
    model = sl.models.multistate(["east", "west"], survival="~ 1", fecundity="~ 1", population=population)
    table = with_barren({column: "West"}, {column: "east"})
    assert productivity(model, marked(YEARS, colonies=["east", "west"], productivity=table), 0.8) == poisson(0.8)


def test_ages_before_a_breeding_state_is_reached_do_not_dilute_its_rate():
    rate = Constant("fecundity")
    model = sl.Model(
        states=("nonbreeder", "breeder"),
        transition=Survive(0.9) >> Breed(Cases({"age < 3": 0.0}, rate)),
        observation=Detect(0.5),
        population=Population({"breeder": 0.5}, oldest=4, mature=1),
        terms=[Productivity(rate)],
    )
    assert productivity(model, marked(YEARS, productivity=with_barren({"age": 3}, {"age": 2})), 0.8) == poisson(0.8)


def two_levels(factor, levels, *moves, **population):
    return sl.Model(
        states={"state": ["alive"], factor: levels},
        transition=[Survive(Constant("survival")), *moves],
        observation=Detect(0.5),
        population=Population({"alive": 0.3}, oldest=3, mature=1, initial="equilibrium", **population),
        terms=[Census()],
    )


@pytest.mark.parametrize(("factor", "levels"), [("sex", ["f", "m"]), ("morph", ["pale", "dark"])])
def test_a_level_that_no_animal_reaches_is_warned_of(factor, levels):
    model = two_levels(factor, levels)
    (caution,) = model.bind(design(census=True)).setup.cautions
    assert (caution.code, caution.quantities) == ("empty_state", (factor,))
    assert f"whose {factor} is {levels[1]!r}" in caution
    with pytest.warns(sl.FitWarning, match=f"whose {factor} is"):  # without a census, a fit has no numbers
        shares = sl.stable_structure(fit_at(model, design(), [{"survival": 0.8}]), by="state")
    assert shares["estimate"].to_numpy() == pytest.approx(np.array([1, 0]))


def test_a_level_that_is_reached_late_in_one_year_or_as_a_colony_is_not_warned_of():
    once = Move({"pale": {"dark": Cases({"year == 2003 and age >= 3": 0.2}, 0.0), "pale": REST}}, by="morph")
    assert "empty_state" not in codes(
        two_levels("morph", ["pale", "dark"], once).bind(design(census=True)).setup.cautions
    )
    study = marked(YEARS, census=counts(YEARS, 100, colony=["a", "b"]))
    assert "empty_state" not in codes(two_levels("place", ["a", "b"], colonies="place").bind(study).setup.cautions)
