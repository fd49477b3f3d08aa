from concurrent.futures import ThreadPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from formulas.reference import design, fit
from learning.parts import some, until
from scipy import special

import pyro_sealion as sl
from pyro_sealion.models import cjs


def validated(model, study, folds=3, by="id", method="mle", **options):
    return sl.cross_validate(
        model, study, folds, by, method, **{"workers": 1, "progress": False, "draws": 10} | options
    )


@pytest.fixture(scope="module")
def results(colony):
    return {"constant": validated(cjs(), colony), "yearly": validated(cjs("~ C(year)"), colony, method="map")}


def test_each_animal_is_scored_once_by_a_fit_that_never_saw_it(colony, results):
    result, ids = results["constant"], colony.animals["id"]
    held = [~ids.isin(each.study.animals["id"]) for each in result.fits.values()]
    assert (sum(held) == 1).all()
    assert set(pd.crosstab(np.argmax(held, 0), colony.animals["marked"]).to_numpy().ravel()) == {20}
    expected = pd.concat(sl.score(fit(cjs(), some(colony, ~out), draws=10), some(colony, out)) for out in held)
    assert result.scores.tolist() == pytest.approx(expected.sort_index().tolist(), abs=1e-5)
    assert [result.elpd, result.se] == pytest.approx([expected.sum(), expected.std() * 420**0.5], abs=1e-3)
    assert "simulated" in repr(result)
    plt.close(result.plot().figure)


def test_results_are_ranked_only_on_the_same_folds(colony, results):
    ranking, gap = sl.rank(results), 2 * (results["yearly"].scores - results["constant"].scores)
    assert ranking.best == "yearly"
    assert ranking.table.loc["constant", "delta_se"] == pytest.approx(gap.std() * 420**0.5)
    assert sl.rank(list(results.values())).best == "survival=~ C(year)"
    plt.close(ranking.plot().figure)
    with pytest.raises(ValueError, match="same study, folds, by and seed"):
        sl.rank(results | {"other": validated(cjs(), colony, seed=1)})
    with pytest.raises(TypeError, match="not a mixture"):
        sl.rank(results | {"fit": results["constant"].fits[1]})


@pytest.mark.slow
def test_groups_are_held_out_whole(colony):
    result = validated(cjs("~ (1 | site)"), colony, 5, "site", "map")
    assert result.table["held_out"].tolist() == list("abcd")
    assert [set("abcd") - set(each.study.animals["site"]) for each in result.fits.values()] == list(map(set, "abcd"))
    departures = result.table["elpd"] - result.table["animals"] * result.scores.mean()
    assert result.se == pytest.approx(departures.std() * 2)
    with pytest.raises(sl.StudyError, match="without a cannot score it"):
        validated(cjs("~ site"), colony, 4, "site")


@pytest.mark.long
def test_forward_in_time_gives_the_beta_binomial_predictions():
    """With certain detection and a flat prior, the probability of surviving next is (1 + lives) / (2 + trials)."""
    model = cjs(detection=1.0)
    study = sl.simulate(model, design(35, 8), {"survival": 0.7})
    result = validated(model, study, 2, "year", "nuts", chains=2, draws=1000)
    seen = pd.crosstab(study.sightings["id"], study.sightings["year"]).reindex(columns=study.years, fill_value=0) > 0
    for year in (2006, 2007):
        trials, lives = seen.loc[:, : year - 2].sum().sum(), (seen & seen.shift(axis=1)).loc[:, : year - 1].sum().sum()
        lives, now = (1 + lives) / (2 + trials), result.scores.xs(year, level="year")
        expected = np.where(seen[year - 1], np.where(seen[year], lives, 1 - lives), 1)
        assert np.exp(now).tolist() == pytest.approx(pd.Series(expected, seen.index)[now.index].tolist(), abs=0.01)


@pytest.mark.slow
def test_forward_in_time_integrates_out_the_year_to_come(colony):
    model = cjs("~ (1 | year)", 1.0)
    study = sl.simulate(model, design(420, 8), {"survival": [0.9, 0.5, 0.8, 0.9, 0.4, 0.85, 0.7]})
    scores = validated(model, study, 1, "year", "map").scores.droplevel("year")
    estimates, (nodes, weights) = fit(model, until(study, 2006), "map").estimates, special.roots_hermitenorm(40)
    lives = (
        weights @ special.expit(estimates["survival_coef"][0] + estimates["survival_year_sd"] * nodes) / weights.sum()
    )
    assert np.exp(scores[study.sightings.query("year == 2007")["id"]]).tolist()[::10] == pytest.approx(
        [lives] * len(study.sightings.query("year == 2007")[::10]), abs=1e-3
    )
    with pytest.raises(sl.StudyError, match="only as a random effect"):
        validated(cjs("~ C(year)"), colony, 1, "year")


@pytest.mark.slow
def test_it_runs_on_an_executor_and_resumes(colony, results, tmp_path):
    with ThreadPoolExecutor(1) as executor:
        first = validated(cjs(), colony, executor=executor, out=tmp_path)
    again = validated(cjs(), colony, executor=executor, out=tmp_path)  # which is shut, and could run nothing
    for result in (first, again):
        pd.testing.assert_series_equal(result.scores, results["constant"].scores)


@pytest.mark.slow
def test_histories_of_a_closed_population_are_scored_given_capture():
    histories = ["100", "010", "001"] * 8 + ["110", "101", "011"] * 4 + ["111"] * 3
    study = sl.Study.from_histories(pd.DataFrame({"ch": histories}))
    result = validated(sl.models.closed("~ 1"), study, 2)
    caught, fitted = study.sightings["id"].value_counts(), result.fits[1]
    p, caught = fitted.estimates["detection"], caught.drop(fitted.study.animals["id"])
    expected = p**caught * (1 - p) ** (3 - caught) / (1 - (1 - p) ** 3)
    assert np.exp(result.scores[caught.index]).tolist() == pytest.approx(expected.tolist())
    with pytest.raises(ValueError, match="forward in time"):
        validated(sl.models.closed("~ 1"), study, 1, "year")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "sight"}, "Did you mean 'site'"),
        ({"by": "length"}, "has no length"),
        ({"folds": 1}, "at least 2"),
        ({"folds": 7, "by": "year"}, "at most 6 folds"),
    ],
)
def test_mistakes_are_named(colony, options, message):
    with pytest.raises(ValueError, match=message):
        validated(cjs(), colony, **options)


@pytest.mark.slow
def test_it_agrees_with_importance_sampling():
    study = sl.simulate(cjs(), design(300, 6), {"survival": 0.7, "detection": 0.6})
    loo = sl.rank([fit(cjs(), study, "svi")]).table["loo"].iloc[0]
    assert -2 * validated(cjs(), study, 10, method="svi", draws=1000).elpd == pytest.approx(loo, abs=3)
