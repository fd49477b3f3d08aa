"""Rankings compare only likelihoods of the same observations."""

import numpy as np
import pandas as pd
import pytest
from analysis.small_studies import HERE, constant, fitted, plain_fit

import pyro_sealion as sl
from pyro_sealion.analysis.selection.footing import common_footing, footing

pytestmark = pytest.mark.filterwarnings("ignore::pyro_sealion.FitWarning")
multistate = sl.models.multistate


@pytest.fixture(scope="module")
def staged():
    rng, rows = np.random.default_rng(1), []
    for animal in range(500):
        state, marked = rng.random() < 0.3, 2000 + animal % 5
        for year in range(marked, 2005):
            if year == marked or rng.random() < 0.7:
                rows.append((animal, year, "AB"[int(state)]))
            if rng.random() > 0.8:
                break
            state ^= rng.random() < 0.2
    animals = pd.DataFrame({"id": range(500), "sex": rng.choice(["f", "m"], 500)})
    return sl.Study(sightings=pd.DataFrame(rows, columns=["id", "year", "status"]), animals=animals)


def test_taking_the_first_status_as_known_ties_with_giving_it_plain_shares(staged):
    """The two are one model of the later records, so on the same data they must score alike."""
    models = {"known": multistate(["A", "B"]), "explained": multistate(["A", "B"], first="~ state")}
    fits = {name: fitted(model, staged) for name, model in models.items()}
    assert fits["explained"].aic - fits["known"].aic > 500
    ranking = sl.rank(fits)
    assert ranking.table["delta"].max() < 1e-3
    assert ranking.table["parameters"].tolist() == [7, 7]
    assert "known takes the status at marking as known" in ranking.notes[0]
    chosen = sl.select(fits["known"], {"first": ["~ state"]}, **HERE)
    assert chosen.table["delta"].max() < 1e-3
    assert "takes the status at marking as known" in chosen.notes[0]

    posteriors = {
        name: fitted(model, staged, "nuts", chains=1, warmup=100, draws=300) for name, model in models.items()
    }
    assert sl.rank(posteriors).table["delta"].max() < 3


def test_first_statuses_explained_by_covariates_are_refused(staged):
    fits = [fitted(multistate(["A", "B"], first=first), staged) for first in (None, "~ state + sex")]
    with pytest.raises(ValueError, match=r"explains the status at marking.*same first="):
        sl.rank(fits)


class Unfitted:
    """All of a fit that its footing needs."""

    def __init__(self, model, study):
        self.model, self.bound = model, model.bind(study)


def compare(*cases, pointwise=False):
    return common_footing({n: footing(Unfitted(*case)) for n, case in enumerate(cases)}, pointwise=pointwise)


def some(study, every=8):
    animals = study.animals.iloc[::every]
    return study.replace(animals=animals, sightings=study.sightings[study.sightings["id"].isin(animals["id"])])


def test_animals_that_a_model_leaves_out_are_noticed():
    study = some(sl.datasets.sandy_bay())
    rates = {"survival": "~ 1", "detection": "~ 1"}
    with pytest.raises(ValueError, match="differ in the animals that count"):
        compare(*((sl.models.roberts("III", phantoms=each, **rates), study) for each in (True, False)))


@pytest.mark.long
def test_recoded_statuses_are_noticed():
    study = some(sl.datasets.mackenzie())
    status = study.sightings["status"]
    study = study.replace(sightings=study.sightings.assign(status=status.replace("breeder", "probable_breeder")))
    with pytest.raises(ValueError, match="differ in the sightings' status"):
        compare(*((sl.models.mackenzie(breeder=each), study) for each in ("strict", "liberal")))
    assert compare((sl.models.mackenzie(), study), (sl.models.mackenzie("linear"), study)) == ({0: [], 1: []}, [])


@pytest.mark.long
def test_other_data_matter_to_the_deviance_and_not_to_leaving_out_animals():
    study = some(sl.datasets.sandy_bay())
    rates = {"survival": "~ 1", "detection": "~ 1", "pupping": "~ 1", "first_pupping": "~ 1", "odds_multiplier": 1.0}
    plain, lognormal, robust = (
        (sl.models.roberts(census=error, census_cv=0.1, **rates), study)
        for error in ("normal", "lognormal", "robust_lognormal")
    )
    assert compare(plain, lognormal)[1] == []
    with pytest.raises(ValueError, match="differ in the census term"):
        compare(lognormal, robust)
    assert compare(lognormal, robust, pointwise=True)[1] == []


def test_a_year_without_effort_is_no_observation():
    study = constant()
    kept = study.animals.query("marked != 2003")
    study = study.replace(animals=kept, sightings=study.sightings.query("year != 2003 and id in @kept.id"))
    idle = study.replace(effort=pd.DataFrame({"year": [2003], "effort": [0]}))
    with pytest.raises(ValueError, match="differ in when animals were looked for"):
        compare((sl.models.cjs(), study), (sl.models.cjs(), idle))


def test_the_order_of_rows_and_a_recovery_that_never_happens_make_no_difference():
    study = constant()
    shuffled = study.replace(animals=study.animals[::-1], sightings=study.sightings[::-1])
    assert compare((sl.models.cjs(), study), (sl.models.cjs(recovery="~ 1"), shuffled))[1] == []


def test_likelihoods_given_different_events_are_refused():
    cjs = sl.models.cjs()
    other = sl.Model(transition=cjs.transition, observation=cjs.observation, conditions_on="being seen twice")
    with pytest.raises(ValueError, match="1 is conditional on being seen twice"):
        compare((sl.models.cjs(), constant()), (other, constant()))


def test_a_sweep_blanks_prediction_errors_of_different_data(staged):
    def model(states):
        return multistate(["A", "B"]) if states else sl.models.cjs(alive=["A", "B"])

    with pytest.warns(sl.FitWarning, match="errors of histories are left blank"):
        result = sl.sweep(fitted(model(1), staged), model, [0, 1], **HERE)
    assert result.prediction_error["estimate"].isna().all()
    assert result.table["estimate"].notna().all()
    assert sl.sweep(plain_fit(), "detection", [0.5, 0.6], **HERE).prediction_error["estimate"].notna().all()


def test_a_models_intervals_are_cut_with_its_study():
    model = sl.models.cjs(intervals=[1, 0.5, 2, 1.5])
    design = sl.Study(sightings=pd.DataFrame({"id": range(300), "year": [2000, 2001] * 149 + [2004] * 2}))
    study = sl.simulate(model, design, {"survival": 0.8, "detection": 0.6})
    seen = study.sightings
    by_hand = sl.fit(sl.models.cjs(intervals=[1, 0.5, 2]), sl.Study(sightings=seen[seen["year"] < 2004]), "mle")
    refits = sl.retrospective(sl.fit(model, study, "mle"), 1, workers=1)
    assert refits.fits[2003].deviance == pytest.approx(by_hand.deviance)
    whole = sl.log_likelihood(model, study, {name: float(each) for name, each in by_hand.estimates.items()})
    ahead = sl.cross_validate(model, study, 1, "year", "mle", workers=1)
    assert ahead.elpd == pytest.approx(whole["histories"] + by_hand.deviance / 2, abs=1e-4)
