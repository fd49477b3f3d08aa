import json

import numpy as np
import pandas as pd
import pytest
import torch
from formulas.reference import by_hand, design, fit, model
from hypothesis import given, strategies as st
from scipy.special import expit, logit

import pyro_sealion as sl
from pyro_sealion.blocks import REST, Detect, Formula, Model, Move, Survive
from pyro_sealion.engine.rates.formulas.syntax import parse


def histories(spec, study, params):
    return sl.log_likelihood(model(spec), study, params)["histories"]


@pytest.mark.parametrize(
    ("survival", "detection", "deviance"),
    [
        ("~ 1", "~ 1", 666.83766),
        ("~ C(year)", "~ 1", 659.73009),
        ("~ 1", "~ 0 + C(year)", 664.48017),
        # Polynomials of full degree and redundant terms span the same models, however badly they are scaled.
        ("~ year + I(year ** 2) + I((year - 1980) ** 3) + I(year == 1982) + I(year == 1985)", "~ 1", 659.73009),
        ("~ C(year) + year + bins(year, [1981, 1984])", "~ 1", 659.73009),
    ],
)
def test_dipper_agrees_with_mark(dipper, survival, detection, deviance):
    assert fit(sl.models.cjs(survival, detection), dipper).deviance == pytest.approx(deviance, abs=1e-3)


def test_coefficients_are_those_of_the_columns_as_written(colony):
    sst = colony.covariates.set_index("year")["sst"]

    def survival(animal, year, age):
        male = animal.sex == "male"
        return expit(0.3 - male + 0.1 * animal.mass + 0.05 * male * animal.mass - 0.08 * sst[year - 2] + age / 10)

    coef = {"Intercept": 0.3, "sex=male": -1, "mass": 0.1, "sex=male:mass": 0.05, "sst_lag2": -0.08}
    found = histories("~ sex * mass + lag(sst, 2) + offset(age / 10)", colony, {"survival_coef": coef})
    assert found == pytest.approx(by_hand(colony, survival), abs=1e-9)


def test_a_covariate_by_animal_and_year_can_be_lagged(colony):
    table = pd.MultiIndex.from_product([colony.animals["id"], range(1999, 2005)], names=["id", "year"]).to_frame(False)
    table["fat"] = np.random.default_rng(1).normal(size=len(table))
    fat = table.set_index(["id", "year"])["fat"].to_dict()
    found = histories("~ fat + lag(fat)", colony.replace(animal_years=table), {"survival_coef": [1, 0.5, -0.3]})
    expected = by_hand(colony, lambda a, year, age: expit(1 + 0.5 * fat[a.id, year] - 0.3 * fat[a.id, year - 1]))
    assert found == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    "spec",
    [
        "~ bins(age, [0, 1, 3])",
        "~ I(age >= 1) + I(age >= 3)",
        {"classes": {"pup": "age < 1", "young": "age < 3", "adult": "age >= 3"}},
    ],
)
def test_the_rate_itself_can_be_given(colony, spec):
    expected = by_hand(colony, lambda animal, year, age: [0.5, 0.7, 0.7, 0.9, 0.9][age])
    assert histories(spec, colony, {"survival": [0.5, 0.7, 0.9]}) == pytest.approx(expected, abs=1e-9)


def test_fixed_values_take_no_parameter_and_survive_a_saved_fit(colony, tmp_path):
    spec = {"formula": "~ C(year)", "fixed": {"year == 2001": 0.6}}
    result = fit(model(json.loads(json.dumps(spec))), colony)
    assert list(result.summary().index) == [f"survival[{year}]" for year in (2000, 2002, 2003, 2004)]
    result.save(tmp_path / "fit.nc")
    table = sl.load(tmp_path / "fit.nc").predict("survival").set_index("year")["estimate"]
    assert table[2001] == 0.6
    assert result.deviance == pytest.approx(-2 * by_hand(colony, lambda animal, year, age: table[year]))


@pytest.mark.parametrize(
    ("text", "labels", "sampled"),
    [
        ("~ 1", None, True),
        ("~ C(year * 1.0)", (2000, 2001, 2002, 2003, 2004), True),
        ("~ year", (2000, 2001, 2002, 2003, 2004), False),
        ("~ bins(age, [0, 1, 4, 15])", ("0", "1-3", "4-14"), True),
        ("~ bins(mass, [0, 9.5])", ("0 to 9.5", "9.5+"), True),
        ("~ sex:bins(age, [0, 2])", ("female, 0-1", "female, 2+", "male, 0-1", "male, 2+"), True),
        ("~ sex + bins(age, [0, 2])", ("female, 0-1", "female, 2+", "male, 0-1", "male, 2+"), False),
        ("~ I(age < 1)", ("not age < 1", "age < 1"), True),
        ("~ minimum(age, 2)", ("age=0", "age=1", "age=2 to 4"), False),
    ],
)
def test_labels(colony, text, labels, sampled):
    quantity = model(text).bind(colony).quantities["survival"]
    assert (quantity.labels, quantity.sampled) == (labels, sampled)
    assert [type(label) for label in quantity.labels or ()] == [type(label) for label in labels or ()]


def test_levels_sort_as_people_would():
    study = design(6, 3, site=["s10", "s2", "s1"] * 2)
    assert model("~ site").bind(study).quantities["survival"].labels == ("s1", "s2", "s10")


@pytest.mark.parametrize(("kind", "from_link"), [("positive", np.exp), ("real", lambda x: x)])
def test_other_links(colony, kind, from_link):
    rate = Formula("odds", "~ age", kind=kind)
    own = Model(transition=Survive(1 - (rate + 2) ** -1), observation=Detect(0.7))
    expected = by_hand(colony, lambda animal, year, age: 1 - 1 / (2 + from_link(0.5 + 0.2 * age)))
    assert sl.log_likelihood(own, colony, {"odds_coef": [0.5, 0.2]})["histories"] == pytest.approx(expected)


def test_priors_are_shown_and_never_ignored(colony):
    assert "survival ~ Uniform(0, 1)" in str(model("~ C(year)"))
    assert "survival ~" not in str(model("~ age")).partition("Priors")[2]
    assert "survival ~ Uniform(0, 1), if each level of sex" in str(model("~ sex"))
    with pytest.raises(ValueError, match="Did you mean 'survival_coef'"):
        model("~ age", priors={"survival": "Beta(2, 2)"})
    with pytest.raises(ValueError, match="Give the prior to 'survival_coef'"):
        model("~ mass", priors={"survival": "Beta(2, 2)"}).bind(colony)
    with pytest.raises(ValueError, match="Give the prior to 'survival'"):
        model("~ sex", priors={"survival_coef": "Normal(0, 1)"}).bind(colony)
    tight = model("~ mass", priors={"survival_coef": "Normal([-1, 0.2], 0.0001)"})
    assert fit(tight, colony, "map").estimates["survival_coef"] == pytest.approx([-1, 0.2], abs=1e-3)


@pytest.mark.long
@given(st.integers(-3000, 3000), st.sampled_from([0.01, 1, 1000]))
def test_the_default_prior_ignores_origin_and_units(colony, origin, unit):
    def rates(x):
        bound = model(f"~ sex * I({x})").bind(colony)
        coef = bound.quantities["survival_coef"].to_raw @ torch.tensor([0.5, -1.0, 0.7, 0.2], dtype=torch.float64)
        return bound.values({"survival_coef": coef})["survival"].numpy()

    assert rates(f"(age + {origin}) * {unit}") == pytest.approx(rates("age"), abs=1e-7)


def test_the_default_prior_of_a_slope_is_one_logit_for_each_sd(colony):
    to_raw = model("~ mass").bind(colony).quantities["survival_coef"].to_raw
    assert 2 * to_raw[1].norm().item() == pytest.approx(1 / colony.animals["mass"].std(ddof=0))


def test_what_a_study_cannot_estimate_is_noted(colony):
    assert "leaves out sst" in model("~ C(year) + sst").bind(colony).notes[0]
    assert "never true" in model("~ age + I(sex == 'Male')").bind(colony).setup.cautions[0]


def test_predict(colony):
    result = fit(model("~ sex + age + lag(sst, 1)"), colony)
    coef, sst = result.estimates["survival_coef"], colony.covariates.set_index("year")["sst"]
    table = result.predict("survival", sex="male", age=[0, 2.5], year=2003)  # one is a reported value, one is new
    assert logit(table["estimate"]).tolist() == pytest.approx([coef @ [1, 1, age, sst[2002]] for age in (0, 2.5)])
    assert (table["lower"] < table["estimate"]).all()
    for at, message in [
        ({"sex": "Male"}, "no estimate at sex = Male"),
        ({"age": "old"}, "as numbers"),
        ({"age": []}, "at least one value"),
        ({"year": 2020}, "no sst for 2019"),
        ({"sexx": "male"}, "Did you mean 'sex'"),
    ]:
        with pytest.raises(ValueError, match=message):
            result.predict("survival", **at)


def test_predict_refuses_what_has_no_estimate(colony):
    result = fit(model("~ C(age):C(year)"), colony)
    assert result.predict("survival", age=3)["year"].tolist() == [2003, 2004]
    with pytest.raises(sl.StudyError, match="no estimate at age = 3, year = 2001"):
        result.predict("survival", age=3, year=2001)
    with pytest.raises(sl.StudyError, match="cannot tell the effects"):
        fit(model("~ age + year + cohort"), colony).predict("survival", age=0, year=2003, cohort=2000)


def test_states_are_categories_even_when_they_are_numbers(colony):
    move = Formula("move", "~ state:to")
    rows = {1: {1: REST, 2: move / 2, 3: move / 2}, 2: {2: REST, 1: move}}
    own = Model(states=[1, 2, 3], transition=Survive(0.8) >> Move(rows), observation=Detect(0.7))
    assert own.bind(colony).quantities["move"].labels == ("1, 2", "1, 3", "2, 1")


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("~ masss", "Did you mean 'mass'"),
        ("~ food", "in 2002: a rate needs 'food', which is missing"),
        ("~ lag(sst, 3)", "needs 'sst' for 1997"),
        ("~ bins(age, [1, 4])", "below the first edge"),
        ("~ bins(age, [4, 1])", "increasing numbers"),
        ("~ bins(age)", "increasing numbers"),
        ("~ bins(sex, [0, 1])", "must be a number"),
        ("~ log(age)", "not a finite number at age = 0"),
        ("age", "Start it with ~"),
        ("y ~ age", "Start it with ~"),
        ("~ age +", "Cannot read"),
        ("~ (age", "Cannot read"),
        ("~ 2:age", "a number cannot multiply"),
        ("~ age | sex", "no meaning here"),
        ("~ bin(age, [0])", "Did you mean 'bins'"),
        ("~ s(age, df=4)", "write s"),
        ("~ s(I(age > 1))", "may hold only"),
        ("~ s(minimum(age, 1))", "at least three values"),
        ("~ rw(mass)", "whole numbers"),
        ("~ rw(year):s(age)", "only one"),
        ("~ measured(mass)", "column of `covariates`"),
        (1.5, "from 0 to 1"),
        (True, "from 0 to 1"),
        ({"formula": "~ 1", "fix": {}}, "Did you mean 'fixed'"),
        ({"fixed": {"age < 1": 2}}, "from 0 to 1"),
        ({"classes": {"pup": "age < 1"}}, "No class of 'survival' covers"),
    ],
)
def test_mistakes_are_named(colony, spec, message):
    with pytest.raises(ValueError, match=message):
        model(spec).bind(colony)


@pytest.mark.parametrize(
    "code", ["open('made', 'w')", "age.tofile('made')", "(lambda: open('made', 'w'))()", "[open('made', 'w')][0]"]
)
@pytest.mark.parametrize(
    "place", ["{}", "{{{}}}", "I({})", "C({})", "bins(age, {})", "s(age, by={})", "(1 | {})", "({} | year)", "lag({})"]
)
def test_a_formula_never_runs_code(code, place, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="formula"):
        Formula("survival", "~ " + place.format(code))
    assert not list(tmp_path.iterdir())


_WORDS = [*"+-*:/^(){}|,~.`'01", "**", " ", "age", "year", "C(year)", "s(age)", "(1 | year)", "by=", "rw(", "lag("]


@given(st.lists(st.lists(st.sampled_from(_WORDS), max_size=7), min_size=10, max_size=10))
def test_any_text_is_a_formula_or_an_error_that_quotes_it(texts):
    for text in ("~" + "".join(words) for words in texts):
        try:
            message = repr(text) if Formula("survival", text).reads is not None else ""
        except ValueError as error:
            message = str(error)
        assert repr(text) in message


def test_a_factor_costs_the_same_however_many_levels_it_has():
    def bytes_for_each_interval(years):
        study = design(300, years, mass=np.random.default_rng(0).normal(size=300))
        bound = model("~ C(year) + mass").bind(study)
        return sum(each.nbytes for each in bound.buffers()) / (study.years[-1] - study.animals["marked"]).sum()

    assert bytes_for_each_interval(40) < 1.2 * bytes_for_each_interval(8)


def test_a_rare_level_survives_the_thinning_of_a_large_study():
    mass = np.random.default_rng(0).uniform(5, 15, 20_000)
    mass[:10] = 20 + np.arange(10)
    text = f"~ bins(mass, {[0, *range(20, 30)]}):C(year)"
    study = design(20_000, 11, mass=mass)
    assert len(model(text).bind(study).quantities["survival"].labels) == 10 + 55  # each heavy one, from her marking


def test_a_number_is_named_in_its_labels():
    assert model("~ twin").bind(design(6, 3, twin=[0, 1] * 3)).quantities["survival"].labels == ("twin=0", "twin=1")


@pytest.mark.parametrize(
    ("bracketed", "intercept"),
    [
        ("~ (0 + mass)", 0),
        ("~ (mass - 1)", 0),
        ("~ (-1 + mass)", 0),
        ("~ mass + (-1)", 0),
        ("~ 1 + (mass + (0))", 0),
        ("~ (mass + sst - 1) - sst", 0),
        ("~ (mass - 1) + 1", 1),
        ("~ (0 + mass + 1)", 1),
        ("~ 0 + (mass - 0)", 1),
    ],
)
def test_a_zero_or_minus_one_in_brackets_acts_on_the_whole_formula_as_in_r(colony, bracketed, intercept):
    found = histories(bracketed, colony, {"survival_coef": {"mass": 0.1} | ({"Intercept": 1} if intercept else {})})
    assert found == pytest.approx(by_hand(colony, lambda a, year, age: expit(intercept + 0.1 * a.mass)), abs=1e-9)
    assert (() in parse(bracketed).plain) == bool(intercept)


@pytest.mark.parametrize("text", ["~ sex * (mass - 1)", "~ (0 + sex):mass", "~ (a + b - 1)^2", "~ a - (b - 1)"])
def test_a_zero_or_minus_one_in_crossed_or_subtracted_brackets_is_refused(text):
    with pytest.raises(ValueError, match="put it outside them"):
        parse(text)


def test_a_condition_is_a_number_unless_it_is_made_a_factor(colony):
    def coefficients(spec):
        return len(fit(model(spec), colony).summary().filter(like="survival_coef", axis=0))

    assert [coefficients("~ I(age > 2):mass"), coefficients("~ C(age > 2):mass")] == [2, 3]
