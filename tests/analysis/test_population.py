import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from analysis.populations import YEARS, design, dominant, fit_at, leslie, life, small
from hypothesis import given, strategies as st
from inference.small_cases import yearly

import pyro_sealion as sl
from pyro_sealion._support.wording import spans
from pyro_sealion.analysis.population.chosen_years import read_years
from pyro_sealion.analysis.population.leslie import Leslie
from pyro_sealion.blocks import Breed, Cases, Detect, Population, Survive
from pyro_sealion.engine.rates.specs import as_rate
from pyro_sealion.inference.results.draws import draws, stacked

plt.switch_backend("agg")
RATES = {"young": 0.5, "adult": 0.9, "pupping": 0.6}
YOUNG = np.array([0.2, 0.6, 0.3, 0.7, 0.4, 0.5, 0.8, 0.25, 0.55, 0.1])


@pytest.fixture(scope="module")
def varying():
    return fit_at(life("~ C(year)"), design(census=True), [RATES | {"young": YOUNG, "initial_pups": 500}])


@pytest.fixture(scope="module")
def report():
    """The report's model on its published tables, at 30 arbitrary draws."""
    rng = np.random.default_rng(0)
    model, study = sl.models.edwards_roberts("base"), sl.datasets.auckland_published()
    fixed = {"returning": [0.2, 0.8, 0.9], "chip_read": 0.9, "tag_loss": 0.1, "initial_numbers": 1000}
    rates = [
        {"survival": np.sort(rng.uniform(0.3, 0.95, 3)), "breeding": np.sort(rng.uniform(0.1, 0.8, 5))}
        for _ in range(30)
    ]
    by_age = [(np.repeat(r["survival"], [1, 3, 5]), np.repeat([0, *r["breeding"]], [3, 1, 1, 1, 1, 2])) for r in rates]
    return fit_at(model, study, [fixed | each for each in rates]), by_age


def assert_summarises(table, each_draw):
    expected = np.stack([np.mean(each_draw, 0), *np.quantile(each_draw, [0.025, 0.975], axis=0)], -1)
    np.testing.assert_allclose(table[["estimate", "lower", "upper"]].to_numpy(float), expected, atol=1e-8)


def test_growth_structure_and_elasticities_match_a_separate_eigendecomposition(report):
    fit, by_age = report
    matrices = [leslie(*rates) for rates in by_age]
    growth, right, left = map(np.array, zip(*map(dominant, matrices), strict=True))
    assert_summarises(sl.growth_rate(fit).loc["asymptotic"], growth)
    assert_summarises(sl.stable_structure(fit, by="age"), right)
    elasticity = left[:, :, None] * right[:, None, :] * matrices / growth[:, None, None]
    table = sl.elasticities(fit)
    assert_summarises(table.loc["survival"], elasticity.sum(1))
    assert_summarises(table.loc["breeding"], elasticity[:, 0])
    assert_summarises(sl.elasticities(fit, by="rate").loc["survival"], np.ones(30))
    assert_summarises(sl.stable_structure(fit, by="state").loc["breeder"], 2 * right[:, 0])


@given(st.integers(0, 10**6), st.integers(1, 3))
def test_derivatives_of_growth_match_differences_for_any_life_cycle(seed, states):
    rng = np.random.default_rng(seed)
    moves, nudge = rng.dirichlet(np.ones(states + 1), (2, 1, 4, states))[..., :-1]
    reached = np.ones((4, states), bool)
    reached[0, 1:] = False
    algebra = Leslie(rng.uniform(0, 2, states), reached)
    difference = (algebra.growth(moves + 1e-6 * nudge) - algebra.growth(moves - 1e-6 * nudge)) / 2e-6
    assert (algebra.eigenanalysis(moves)[2] * nudge).sum() == pytest.approx(difference[0], rel=1e-5)


def test_a_life_cycle_with_a_period_still_has_a_stable_structure():
    moves = np.array([0.5, 0.8, 0.0]).reshape(1, 3, 1, 1) * np.array([[[1, 0]] * 2, [[0, 1]] * 2, [[1, 0]] * 2])
    reached = np.array([[1, 0], [1, 0], [0, 1]], bool)
    growth, shares, _ = Leslie(np.array([0, 3.0]), reached).eigenanalysis(moves)
    assert growth[0] == pytest.approx(np.sqrt(0.5 * 0.8 * 3))
    assert shares[0, 1, 0] / shares[0, 0, 0] == pytest.approx(0.5 / growth[0])


def test_growth_needs_no_census_but_numbers_do():
    fit = fit_at(life(), design(), [RATES])
    assert sl.growth_rate(fit)["estimate"].to_dict() == pytest.approx({"asymptotic": dominant(small())[0]})
    assert sl.stable_structure(fit, by="age")["estimate"].to_numpy() == pytest.approx(dominant(small())[1])
    assert sl.growth_rate(fit, by_year=True)["estimate"].to_numpy() == pytest.approx(dominant(small())[0])
    with pytest.raises(ValueError, match="no known size"):
        sl.abundance(fit)
    with pytest.raises(ValueError, match="same in every year"):
        sl.growth_contributions(fit, 2000, 2001)


def test_growth_by_year_and_over_chosen_years(varying):
    table = sl.growth_rate(varying, by_year=True)
    assert table["estimate"].to_numpy() == pytest.approx([dominant(small(each))[0] for each in YOUNG])
    assert table["informed"].tolist() == [True] * 9 + [False]
    for years, young in [(None, YOUNG[:-1]), ("2001-2003", YOUNG[1:4])]:
        growth = sl.growth_rate(varying, years).loc["asymptotic", "estimate"]
        assert growth == pytest.approx(dominant(small(young.mean()))[0])
    with pytest.raises(ValueError, match="2000-2009, not for 2010"):
        sl.growth_rate(varying, [2009, 2010])


def test_numbers_follow_the_matrices_and_give_the_realised_growth(varying):
    numbers = sl.abundance(varying, "age")["estimate"].to_numpy().reshape(10, 4)
    assert numbers[0, 0] == pytest.approx(500)
    for before, after, young in zip(numbers, numbers[1:], YOUNG[1:], strict=False):
        assert after == pytest.approx(small(young) @ before)
    assert sl.abundance(varying, ())["estimate"].to_numpy() == pytest.approx(numbers.sum(1))
    realised = (numbers[5, 2:].sum() / numbers[1, 2:].sum()) ** (1 / 4)
    assert sl.growth_rate(varying, "2002-2005").loc["realised", "estimate"] == pytest.approx(realised)


def by_year_model():
    breeding = Cases({"age < 2": 0.0}, as_rate("pupping", "~ C(year)"), name="breeding")
    return sl.Model(
        states=("nonbreeder", "breeder"),
        transition=Survive(Cases({"age < 1": as_rate("young", "~ C(year)")}, 0.9, name="survival")) >> Breed(breeding),
        observation=Detect(0.5),
        population=Population({"breeder": 0.5}, oldest=3, mature=2),
    )


def test_contributions_sum_to_the_change_and_name_its_cause():
    pupping = np.array([0.7, 0.7, 0.7, 0.4, 0.4, 0.4, 0.4, 0.4, 0.4])  # from 2001, when the first pups are 1
    fit = fit_at(by_year_model(), design(), [{"young": YOUNG, "pupping": pupping}])
    table = sl.growth_contributions(fit, 2001, 2007)["estimate"]
    assert table.sum() == pytest.approx(dominant(small(0.25, pupping=0.4))[0] - dominant(small(0.6, pupping=0.7))[0])
    assert table[table != 0].index.tolist() == [("survival", "0"), *(("breeding", age) for age in ("1", "2", "3+"))]
    assert table["survival", "0"] < table["breeding"].sum() < 0
    assert sl.growth_rate(fit, by_year=True).index[0] == 2001  # 2000 has no pupping rate


def test_a_year_that_the_data_barely_inform_is_left_out_however_good_or_bad_the_others_are():
    rng = np.random.default_rng(0)
    truth = np.array([0.02, 0.98, 0.5, 0.5, 0.3, 0.7, 0.5, 0.4, 0.6, 0.5])
    young = rng.beta(100 * truth, 100 * (1 - truth), (100, 10))
    young[:, 3] = rng.uniform(size=100)
    fit = fit_at(life("~ C(year)"), design(), [RATES | {"young": each} for each in young])
    assert sl.growth_rate(fit).attrs["years"] == "2000-2002, 2004-2008"
    with pytest.warns(sl.FitWarning, match="barely inform some rates of 2003"):
        sl.growth_rate(fit, "2000-2005")
    vague = fit_at(life("~ C(year)"), design(), [RATES | {"young": each} for each in rng.uniform(size=(100, 10))])
    with pytest.warns(sl.FitWarning, match="largely the prior's"):
        sl.growth_rate(vague)


def test_a_year_is_kept_if_its_vague_rate_hardly_matters_and_losing_many_years_warns():
    rng = np.random.default_rng(0)
    young, pupping = rng.beta(10, 10, (100, 10)), rng.beta(500, 500, (100, 9))
    pupping[:, 3] = rng.beta(4, 4, 100)  # worth 9 animals, but it moves growth little more than pup survival does
    fit = fit_at(by_year_model(), design(), [{"young": a, "pupping": b} for a, b in zip(young, pupping, strict=True)])
    assert sl.growth_rate(fit).attrs["years"] == "2001-2008"
    young = np.hstack([rng.uniform(size=(100, 5)), rng.beta(100, 100, (100, 5))])
    fit = fit_at(life("~ C(year)"), design(), [RATES | {"young": each} for each in young])
    with pytest.warns(sl.FitWarning, match="so only 2005-2008 are used"):
        sl.growth_rate(fit)


def test_cohorts_meet_each_years_rates_at_their_own_age():
    pupping = np.linspace(0.2, 0.9, 9)
    fit = fit_at(by_year_model(), design(), [{"young": YOUNG, "pupping": pupping}])
    survival = sl.cohort_survival(fit, [1, 5])["estimate"]
    assert survival.xs(1, level="to_age").to_numpy() == pytest.approx(YOUNG)
    assert survival.xs(5, level="to_age").to_numpy() == pytest.approx(YOUNG[:6] * 0.9**4)

    breeding = sl.cohort_breeding(fit, (3, 4))["estimate"].xs(2002, level="cohort")
    two, three, four = pupping[2:5]
    first = np.array([two, 0.9 * (1 - two) * three, 0.81 * (1 - two) * (1 - three) * four])
    assert breeding["pupping_rate"] == pytest.approx((three + 0.9 * four) / 1.9)
    assert breeding["pupped"] == pytest.approx(1 - (1 - two) * (1 - three) * (1 - four))
    assert breeding["age_at_first_pup"] == pytest.approx(first @ [2, 3, 4] / first.sum())
    with pytest.raises(ValueError, match="up to 10, not to 11"):
        sl.cohort_survival(fit, 11)


def test_cohort_survival_with_unequal_intervals_and_individual_covariates():
    study = design(effort=pd.DataFrame({"year": YEARS, "effort": 1.0, "interval": [0.5, 2.0] * 5 + [1.0]}))
    study = study.replace(animals=study.animals.assign(sex=["f", "m"] * 5 + ["f"]))
    fit = fit_at(sl.models.cjs("~ sex"), study, [{"survival": {"f": 0.8, "m": 0.6}, "detection": 0.5}])
    assert sl.cohort_survival(fit, 3, typical={"sex": "m"})["estimate"].to_numpy() == pytest.approx(0.6**3)
    with pytest.raises(ValueError, match="typical"):
        sl.cohort_survival(fit)
    with pytest.raises(ValueError, match="no fecundity term"):
        sl.growth_rate(fit)
    with pytest.raises(ValueError, match="no state 'breeder'"):
        sl.cohort_breeding(fit)
    with pytest.raises(ValueError, match="steps of one year"):
        sl.growth_rate(fit_at(life(), study, [RATES]))


@pytest.mark.filterwarnings("ignore::pyro_sealion.FitWarning")
def test_a_point_fit_gives_its_estimate_and_no_interval_for_what_is_confounded():
    fit = sl.fit(*yearly(), method="mle", progress=False)
    table = sl.cohort_survival(fit, [1, 2])
    assert table.loc[(2000, 1), "estimate"] == pytest.approx(fit.estimates["survival"][0])
    assert table["lower"].isna().to_dict() == {(2000, 1): False, (2000, 2): True, (2001, 1): True}


def test_results_plot_themselves_and_say_that_the_data_are_simulated(varying):
    tables = [
        sl.abundance(varying),
        sl.abundance(varying, "state"),
        sl.growth_rate(varying),
        sl.growth_rate(varying, by_year=True),
        sl.elasticities(varying),
        sl.elasticities(varying).loc["survival"],
        sl.cohort_survival(varying),
        sl.cohort_breeding(varying, (2, 4)),
    ]
    for table in tables:
        assert np.ravel(table.plot())[-1].get_title("right") == "simulated data"
        assert "simulated data" in repr(table)
        plt.close("all")
    assert tables[3].plot().lines[0].get_xydata() == pytest.approx(tables[3]["estimate"].reset_index().to_numpy())
    plt.close("all")


def test_draws_are_spread_evenly_and_never_repeat(report):
    fit, _ = report
    every = fit.posterior["survival"].values[0, :, 0].tolist()
    assert np.diff([every.index(each) for each in stacked(fit, 10, 3)["survival"][:, 0]]).tolist() == [3] * 9
    assert [float(values["survival"][0]) for values in draws(fit, 99)] == every


@given(st.sets(st.integers(1990, 2020), min_size=1))
def test_years_are_read_as_they_are_written(years):
    assert read_years(spans(years)) == sorted(years)
