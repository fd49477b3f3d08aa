"""The multistate goodness-of-fit tests, against R2ucare's printed results and on simulated data."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pyro_sealion as sl
from pyro_sealion.analysis.checks.multistate_tests import independence

pytestmark = pytest.mark.filterwarnings("ignore::pyro_sealion.FitWarning")


def test_the_geese_give_what_r2ucare_prints(real_data):
    study = sl.Study.from_histories(pd.read_csv(real_data / "families" / "geese" / "histories.csv"))
    tests = sl.goodness_of_fit(study, states=[1, 2, 3])
    assert tests.table["df"].tolist() == [12, 119, 20, 27, 19, 197]
    assert tests.table["chi2"].iloc[:3].tolist() == pytest.approx([117.753, 302.769, 472.855], abs=1e-3)
    assert tests.table["chi2"].iloc[3:5].tolist() == pytest.approx([68.222, 20.990], abs=0.05)
    parts = tests.components.set_index("test")
    assert parts.loc["3G.SM", "df"].tolist() == [14, 16, 8, 14, 17, 10, 8, 11, 10, 3, 4, 4]
    assert parts.loc["WBWA", "chi2"].iloc[:3].tolist() == pytest.approx([19.5914, 37.8677, 4.4874], abs=1e-3)
    assert tests.c_hat == pytest.approx(982.592 / 197, abs=1e-3)


def two_sites(memory, seed=0):
    """Sites that differ in survival and detection. With `memory`, each animal favours its first."""
    rng, rows = np.random.default_rng(seed), []
    for animal in range(3500):
        home = site = rng.integers(2)
        rows.append((animal, animal // 500, "AB"[site]))
        for year in range(animal // 500 + 1, 8):
            if rng.random() > [0.65, 0.9][site]:
                break
            site = home if rng.random() < memory else site if rng.random() < 0.8 else 1 - site
            if rng.random() < [0.35, 0.8][site]:
                rows.append((animal, year, "AB"[site]))
    return sl.Study(pd.DataFrame(rows, columns=["id", "year", "status"]), simulated=True)


def test_a_right_multistate_fit_has_a_c_hat_near_one_and_memory_is_found():
    study = two_sites(0.0)
    tests = sl.goodness_of_fit(sl.fit(sl.models.multistate(["A", "B"]), study, "mle", progress=False))
    assert 0.7 < tests.c_hat < 1.3 < sl.goodness_of_fit(study).c_hat
    assert not tests.notes
    assert len(tests.plot()) == 5
    assert sl.goodness_of_fit(two_sites(0.5), states=["A", "B"]).table.loc["WBWA", "verdict"] == "does not fit"


def test_a_site_that_was_not_surveyed_once_is_no_misfit():
    seen = two_sites(0.0).sightings
    study = sl.Study(seen[(seen["year"] != 3) | (seen["status"] == "a")])
    assert (sl.goodness_of_fit(study, states=["A", "B"]).table["p_value"] > 0.01).all()


@pytest.mark.slow
def test_each_test_rejects_a_true_model_at_its_rate():
    tables = [sl.goodness_of_fit(two_sites(0.0, seed), states=["A", "B"]).table for seed in range(200)]
    rejected = pd.concat(table["p_value"] < 0.05 for table in tables).groupby("test").mean()
    print(rejected)
    assert rejected.between(0.01, 0.1).all()  # each end has a probability under 0.002 at 5%


def test_uncertain_states_are_said_not_to_suit_the_tests():
    seen = two_sites(0.0).sightings
    study = sl.Study(seen.assign(status=seen["status"].mask(seen.index % 7 == 0, "U")))
    model = sl.models.multistate(["A", "B"], recorded_as={"A": ["A", "U"], "B": ["B", "U"]})
    assert "do not apply" in sl.goodness_of_fit(sl.fit(model, study, "mle", progress=False)).notes[0]
    with pytest.raises(ValueError, match="needs one of the states"):
        sl.goodness_of_fit(study, states=["A", "B"])


def many_sites(sites, animals, seed, trap=0.0):
    """Eight years at sites that differ in detection, which is `trap` higher after a capture than after a miss."""
    rng, rows = np.random.default_rng(seed), []
    marked, site, detection = (
        rng.integers(7, size=animals),
        rng.integers(sites, size=animals),
        np.linspace(0.3, 0.7, sites),
    )
    alive, seen = np.zeros((2, animals), bool)
    for year in range(8):
        alive &= rng.random(animals) < 0.8
        site = np.where(rng.random(animals) < 0.3, rng.integers(sites, size=animals), site)
        seen = (marked == year) | (alive & (rng.random(animals) < detection[site] + trap * (seen - 0.5)))
        alive |= marked == year
        rows += [(animal, 2001 + year, f"s{site[animal]}") for animal in np.flatnonzero(seen)]
    return sl.Study(pd.DataFrame(rows, columns=["id", "year", "status"]), simulated=True)


def at_sites(sites, animals, seed, /, trap=0.0, **options):
    study, states = many_sites(sites, animals, seed, trap), [f"s{site}" for site in range(sites)]
    return sl.goodness_of_fit(study, states=states, **{"progress": False} | options)


def test_twelve_sites_raise_no_false_alarm_where_chi_squared_would():
    tests = at_sites(12, 1500, 0)
    row = tests.table.loc["M.ITEC"]
    assert stats.chi2.sf(row["chi2"], row["df"]) < 0.01 < tests.table["p_value"].min()
    assert row["reference"] == "bootstrap"
    assert tests.c_hat == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(("trap", "meaning"), [(0.2, "trap-happy"), (-0.2, "trap-shy")])
def test_trap_dependence_is_found_at_twelve_sites(trap, meaning):
    assert at_sites(12, 1500, 0, trap).table.loc["M.ITEC", "verdict"].startswith(f"does not fit: {meaning}")


def test_the_bootstrap_is_seeded_and_shows_progress(capsys, monkeypatch):
    monkeypatch.setattr("pyro_sealion.analysis.checks.goodness_of_fit._LONG", 0.0)
    first, again, other = (at_sites(4, 300, 0, seed=seed).table for seed in (1, 1, 2))
    assert not capsys.readouterr().err
    pd.testing.assert_frame_equal(first, again)
    assert first["chi2"].equals(other["chi2"])
    assert not first["p_value"].equals(other["p_value"])
    at_sites(4, 300, 0, progress=True)
    assert "Goodness of fit" in capsys.readouterr().err


def test_the_null_moments_of_a_sparse_table_are_those_of_every_table_with_its_margins():
    tables = [np.array([[k, 3 - k], [4 - k, 5 + k]]) for k in range(4)]
    chi2 = np.array([stats.chi2.isf(stats.fisher_exact(each).pvalue, 1) for each in tables])
    chances = np.array([56, 112, 48, 4]) / 220
    found = independence(tables[0])
    assert (found.mean, found.variance) == pytest.approx((chances @ chi2, chances @ chi2**2 - (chances @ chi2) ** 2))


@pytest.mark.slow
@pytest.mark.parametrize(("sites", "animals", "studies"), [(3, 300, 60), (5, 1500, 40), (12, 1500, 25)])
def test_p_values_are_uniform_and_c_hat_is_one_in_sparse_studies(sites, animals, studies):
    tables = pd.concat(at_sites(sites, animals, seed).table for seed in range(studies))
    rejected = (tables["p_value"] < 0.05).groupby("test").sum()
    assert (rejected <= stats.binom.isf(0.002, studies, 0.05)).all()
    assert tables.loc["overall", "p_value"].mean() == pytest.approx(0.5, abs=3 / np.sqrt(12 * studies))
    assert tables.loc["overall", "c_hat"].mean() == pytest.approx(1, abs=0.06)


@pytest.mark.long
def test_the_sparsest_tables_are_said_to_be_so():
    assert [each.code for each in at_sites(20, 1500, 0).remarks] == ["sparse_tables"]
