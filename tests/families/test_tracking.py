"""Known fates from logs that are kept in different ways. The animals are simulated here."""

import numpy as np
import pandas as pd
import pytest

import pyro_sealion as sl
from pyro_sealion.models import known_fate

LAST, SURVIVAL = 7, 0.8
RNG = np.random.default_rng(4)
START = RNG.integers(1, 4, 200)
DEATH = START + RNG.geometric(1 - SURVIVAL, 200)
END = np.minimum(RNG.integers(5, 11, 200), LAST)  # of each collar
DIED, STOP = DEATH <= END, np.minimum(DEATH, END)
CHANCE = RNG.random((200, LAST + 1))


def logged(is_logged, stop=STOP):
    """With each animal's first and last record, and those between for which `is_logged(animal, year)`."""
    rows = [
        (animal, year, "dead" if year == DEATH[animal] else "alive")
        for animal in range(200)
        for year in range(START[animal], stop[animal] + 1)
        if year in (START[animal], stop[animal]) or is_logged(animal, year)
    ]
    effort = pd.DataFrame({"year": range(1, LAST + 1), "effort": 1})
    return sl.Study(pd.DataFrame(rows, columns=["id", "year", "status"]), effort=effort)


def total(study, **settings):
    return sum(sl.log_likelihood(known_fate(**settings), study, {"survival": SURVIVAL}).values())


def binomial(intervals, deaths):
    return pytest.approx((intervals - deaths) * np.log(SURVIVAL) + deaths * np.log(1 - SURVIVAL))


@pytest.mark.parametrize(
    "is_logged",
    [
        lambda animal, year: False,
        lambda animal, year: year + 1 == DEATH[animal] <= END[animal],
        lambda animal, year: DIED[animal],
    ],
    ids=["ends", "and_before_death", "the_dead_in_full"],
)
def test_animals_logged_only_at_their_ends_survived_between(is_logged, tmp_path):
    study = logged(is_logged)
    assert total(study) == binomial((STOP - START).sum(), DIED.sum())
    assert not known_fate().bind(study).setup.cautions
    sl.write_inp(study, tmp_path / "fates.inp", known_fate=True)
    assert total(sl.read_study(tmp_path / "fates.inp")) == binomial((STOP - START).sum(), DIED.sum())


def test_gaps_count_where_every_fate_is_known():
    stop = np.minimum(DEATH, LAST)
    study = logged(lambda animal, year: CHANCE[animal, year] < 0.7 or year + 1 == DEATH[animal], stop)
    assert total(study) == binomial((stop - START).sum(), (DEATH <= LAST).sum())


def test_an_occasion_without_a_search_is_survived():
    rows = [("a", 1, "1"), ("a", 3, "1"), ("a", 4, "1"), ("b", 1, "1"), ("b", 2, "dead"), ("c", 3, "1")]
    effort = pd.DataFrame({"year": [2], "effort": [0]})
    assert total(sl.Study(pd.DataFrame(rows, columns=["id", "year", "status"]), effort=effort)) == binomial(4, 1)


@pytest.mark.parametrize(("found", "doubted"), [(0.8, False), (0.3, True)])
def test_animals_that_go_missing_are_censored_unless_the_user_says(found, doubted):
    study = logged(lambda animal, year: CHANCE[animal, year] < found or year + 1 == DEATH[animal])
    adjacent = (study.sightings.groupby("id")["year"].diff() == 1).sum()
    assert total(study) == total(study, gaps="censored") == binomial(adjacent, DIED.sum())
    assert total(study, gaps="survived") == binomial((STOP - START).sum(), DIED.sum())
    assert any("left out" in caution for caution in known_fate().bind(study).setup.cautions) == doubted
    assert not known_fate(gaps="censored").bind(study).setup.cautions


def test_a_simulation_from_such_a_log_can_be_fitted():
    model = known_fate()
    simulated = sl.simulate(model, logged(lambda animal, year: False), {"survival": 0.6}, seed=0)
    fit = sl.fit(model, simulated, method="mle", progress=False)
    assert fit.summary().loc["survival", "estimate"] == pytest.approx(0.6, abs=0.07)
