"""Tests 3.SR, 3.SM, 2.CT and 2.CL against published figures, and on simulated histories."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pyro_sealion as sl


def histories(seed=0, count=2000, transients=0.0, late=0.0, after_capture=0.5, after_two=0.5):
    """Detection is 0.5, except one and two years after a recapture, and for the `late` share just after marking."""
    rng, seen = np.random.default_rng(seed), np.zeros((count, 9), int)
    first, alive, away = np.arange(count) % 7, rng.random(count) >= transients, rng.random(count) < late
    for year in range(9):
        alive &= (year <= first) | (rng.random(count) < 0.85)
        cases = [away & (year <= first + 2), seen[:, year - 1] == 1, seen[:, year - 2] == 1]
        chance = np.select(cases, [0.0, after_capture, after_two], 0.5)
        seen[:, year] = (year == first) | ((year > first) & alive & (rng.random(count) < chance))
    return sl.Study.from_histories(pd.DataFrame(seen, columns=range(2000, 2009)).rename_axis("id").reset_index())


def test_dippers_match_the_published_figures(real_data):
    found = sl.goodness_of_fit(sl.read_study(real_data / "dipper" / "histories.csv"), by="sex")
    sums = found.components.groupby(["sex", "test"])[["chi2", "df"]].sum().round(3)
    assert {key: tuple(row) for key, row in sums.iterrows()} == {
        ("female", "3.SR"): (4.985, 5),
        ("female", "3.SM"): (2.041, 3),
        ("female", "2.CT"): (3.25, 4),
        ("male", "3.SR"): (6.778, 5),
        ("male", "3.SM"): (0, 2),
        ("male", "2.CT"): (4.284, 2),
    }
    assert found.c_hat == pytest.approx((10.276 + 11.062) / 21)
    assert found.table.loc["2.CL", "verdict"] == "too few data"


def test_wolves_match_the_published_figures(real_data):
    found = sl.goodness_of_fit(sl.read_study(real_data / "mark_files" / "wolf.inp"))
    assert found.table["chi2"].round(2).tolist() == [65.41, 22.98, 64.45, 27.89, 180.73]
    assert found.table["df"].tolist() == [29, 25, 31, 30, 115]
    assert found.c_hat == pytest.approx(180.73 / 115)


def test_right_histories_pass_and_c_hat_averages_one():
    found = [sl.goodness_of_fit(histories(seed, 1000)) for seed in range(12)]
    passed = pd.concat(each.table["verdict"] == "no sign of misfit" for each in found)
    assert passed.groupby("test").sum().min() >= 10  # one in twenty is doubtful by chance
    assert np.mean([each.c_hat for each in found]) == pytest.approx(1, abs=0.2)  # three standard errors


@pytest.mark.parametrize(
    ("fault", "test", "verdict"),
    [
        ({"transients": 0.3}, "3.SR", "does not fit: new animals return less"),
        ({"late": 0.4}, "3.SM", "does not fit"),
        ({"after_capture": 0.7}, "2.CT", "does not fit: trap-happy"),
        ({"after_capture": 0.3}, "2.CT", "does not fit: trap-shy"),
        ({"after_two": 0.15}, "2.CL", "does not fit"),
    ],
)
def test_each_fault_fails_its_test(fault, test, verdict):
    found = sl.goodness_of_fit(histories(**fault))
    assert found.table.loc[test, "verdict"].startswith(verdict)
    assert found.c_hat > 1.5


def test_setting_the_first_year_aside_removes_transients():
    studies = [histories(seed, transients=0.3) for seed in range(5)]
    whole, older = ([sl.goodness_of_fit(s, from_age=age).table["p_value"]["3.SR"] for s in studies] for age in (0, 1))
    assert max(whole) < 0.01
    assert np.median(older) > 0.05


def test_animals_removed_at_capture_are_not_taken_for_transients():
    study = histories()
    animals, gone = study.animals, study.animals["id"].iloc[::3]
    marked = study.sightings["id"].map(animals.set_index("id")["marked"])
    cut = study.replace(
        sightings=study.sightings[~study.sightings["id"].isin(gone) | (study.sightings["year"] == marked)]
    )
    told = cut.replace(animals=animals.assign(removed=animals["marked"].where(animals["id"].isin(gone))))
    assert sl.goodness_of_fit(cut).table["p_value"]["3.SR"] < 0.01 < sl.goodness_of_fit(told).table["p_value"]["3.SR"]


def test_a_year_without_effort_is_no_occasion():
    study = histories()

    def spaced(years):
        return years + (years > 2003)

    gap = sl.Study(
        sightings=study.sightings.assign(year=spaced(study.sightings["year"])),
        effort=pd.DataFrame({"year": [2004], "effort": [0]}),
    )
    pd.testing.assert_frame_equal(sl.goodness_of_fit(gap).table, sl.goodness_of_fit(study).table)


def test_too_few_occasions_or_no_histories_give_no_verdict():
    found = sl.goodness_of_fit(sl.Study(sightings=pd.DataFrame({"id": "A", "year": [2000, 2001]})))
    assert set(found.table["verdict"]) == {"too few data"}
    assert np.isnan(found.c_hat)
    assert [ax.texts[0].get_text() for ax in found.plot()] == ["too few data"] * 4
    plt.close("all")
    with pytest.raises(ValueError, match="need individual histories"):
        sl.goodness_of_fit(sl.datasets.auckland_published())
