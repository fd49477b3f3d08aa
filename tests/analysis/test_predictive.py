"""Each predictive check passes a right model and fails a wrong one. All the data are simulated."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pyro_sealion as sl
from pyro_sealion.analysis.predictive import prediction_error
from pyro_sealion.blocks import (
    AgeComposition,
    Breed,
    Cases,
    Census,
    Constant,
    DaysSeen,
    Detect,
    Known,
    Model,
    Population,
    Record,
    Survive,
    TagCounts,
    YesNo,
)
from pyro_sealion.cli import main
from pyro_sealion.engine.simulation.simulate import replicate
from pyro_sealion.models.sea_lions.edwards_roberts.pup_survival import PupSurvival

pytestmark = pytest.mark.filterwarnings("ignore::pyro_sealion.FitWarning")

PASSES, FAILS = "no sign of misfit", "does not fit"
YEARS = np.arange(2000, 2013)
STATES = ["nonbreeder", "breeder"]
COLONY_CHECKS = [
    "m_array",
    "discrepancy",
    "freeman_tukey",
    "sightings_by_year",
    "sightings_by_age",
    "breeding_by_year",
    "breeding_by_age",
    "census",
    "pup_mass",
    "tag_counts",
    "age_composition",
]


def design(count, cohorts, **tables):
    born = 2000 + np.arange(count) % cohorts
    animals = pd.DataFrame({"id": range(count), "cohort": born, "mark": np.repeat(["brand", "tag"], count // 2)})
    sightings = pd.DataFrame({"id": range(count), "year": born, "status": "1"})
    return sl.Study(animals=animals, sightings=sightings, effort=pd.DataFrame({"year": YEARS, "effort": 10}), **tables)


def colony(breeding=None, detection=None, sigma=0.7):
    survival = Constant("survival")
    return Model(
        states=STATES,
        transition=Survive(Cases({"age < 1": PupSurvival(Constant("young"), sigma, "pup_mass")}, survival))
        >> Breed(Cases({"age < 3": 0.0}, breeding or Constant("breeding"))),
        observation=[Detect(detection or Constant("detection")), Record("status", {s: {s: 1.0} for s in STATES})],
        population=Population({"breeder": 0.5}, 8, "equilibrium"),
        terms=[Census(), TagCounts(Constant("tag_loss"), "exact"), AgeComposition(3)],
    )


def simulated_colony(model):
    rng = np.random.default_rng(0)
    empty = design(
        800,
        8,
        census=pd.DataFrame({"year": YEARS, "count": 1000}),
        covariates=pd.DataFrame({"year": YEARS, "pup_mass": rng.normal(10, 1, len(YEARS))}),
        tag_counts=pd.DataFrame({"age": range(1, 7), "double": 100, "single": 100, "missing": 100}),
        age_composition=pd.DataFrame({"year": 2010, "age": range(3, 8), "proportion": 0.2, "sample_size": 400}),
    )
    params = {"survival": 0.9, "young": 0.6, "breeding": 0.6, "detection": 0.6, "tag_loss": 0.1, "initial_pups": 1000}
    bound = model.bind(empty)
    noise = rng.normal(size=bound.quantities["pup_survival_noise"].shape)
    params |= {"tau": 0.5, "eta": 0, "beta": 1, "pup_survival_noise": noise}
    return replicate(bound, bound.values({name: params[name] for name in params if name in bound.quantities}), 0)


def checked(model, study, method="mle", draws=60, **options):
    fit = sl.fit(model, study, method=method, progress=False)
    return fit, sl.predictive_check(fit, draws, progress=False, **options)


@pytest.fixture(scope="module")
def right():
    return checked(colony(), simulated_colony(colony()), "svi")


@pytest.fixture(scope="module")
def wrong():
    """Breeding falls in bad years and with age, and tags are hard to read; the other tables are distorted."""
    breeding = Cases({"year % 3 == 0": 0.2, "age < 5": 0.3}, 0.9)
    study = simulated_colony(colony(breeding, Cases({"mark == 'tag'": 0.3}, 0.8)))
    tags, ages = study.tag_counts, study.age_composition
    study = study.replace(
        tag_counts=tags.assign(single=tags["single"] // 3), age_composition=ages.assign(proportion=0.2)
    )
    mass = np.random.default_rng(0).normal(10, 1, 30)
    mass[3] += 10
    mistyped = pd.DataFrame({"year": range(2000, 2030), "pup_mass": mass})
    return checked(colony(), study.replace(covariates=mistyped), "svi")


def test_the_right_model_passes_every_check(right):
    table = right[1].table
    assert set(table.index) == {*COLONY_CHECKS, "deviance", "years_seen", "next_sighting", "least_likely"}
    assert (table["verdict"] == PASSES).all(), table


@pytest.mark.parametrize("name", COLONY_CHECKS)
def test_the_wrong_model_fails(wrong, name):
    assert wrong[1].table.loc[name, "verdict"] == FAILS


def test_the_discrepancy_shows_which_class_is_underestimated(wrong):
    table = wrong[1]["discrepancy"].table.set_index(["mark", "status"])
    assert table.loc[("brand", "nonbreeder"), "p_value"] < 0.05
    assert table.loc[("tag", "nonbreeder"), "p_value"] > 0.95


def test_the_statistics_follow_their_definitions(right):
    fit, check = right
    counts = check["m_array"]
    later = fit.study.sightings.merge(fit.study.animals, on="id").query("year > marked")
    wanted = later.groupby(["mark", "marked", "year", "status"]).size()
    assert counts.table.query("observed > 0").set_index(wanted.index.names)["observed"].to_dict() == wanted.to_dict()

    cells = counts.rows.assign(y=counts.observed, e=counts.expected[0], copy=counts.replicated[0])
    cells = cells.query("mark == 'brand' and status == 'breeder'")
    full = cells.query("y > 0 and copy > 0")
    assert check["discrepancy"].observed[0, 0] == pytest.approx(np.log(full.y / full.e).sum())
    assert check["freeman_tukey"].replicated[0, 0] == pytest.approx(((cells["copy"] ** 0.5 - cells.e**0.5) ** 2).sum())

    mature = later.query("year - cohort >= 3")
    shares = (mature["status"] == "breeder").groupby(mature["year"]).mean()
    assert check["breeding_by_year"].observed == pytest.approx(shares.to_numpy())
    assert check["pup_mass"].observed == pytest.approx(fit.study.covariates["pup_mass"].to_numpy())
    assert check["years_seen"].observed.sum() == len(fit.study.animals)
    assert check["next_sighting"].observed.sum() == len(later)


def test_prediction_error_follows_its_definition_and_is_larger_for_the_wrong_model(right, wrong):
    fit, check = right
    pups, counts = fit.posterior["pups"].sel(census_year=YEARS).values, fit.study.census["count"].to_numpy()
    assert check.prediction_error["estimate"]["census"] == pytest.approx(((1 - pups / counts) ** 2).mean(), rel=0.1)
    pd.testing.assert_frame_equal(prediction_error(fit, 60), check.prediction_error)
    assert (wrong[1].prediction_error["lower"] > check.prediction_error["upper"])[["histories", "census"]].all()


@pytest.fixture(scope="module")
def days():
    def model(present):
        return Model(transition=Survive(Constant("survival")), observation=DaysSeen(Constant("daily"), present=present))

    study = sl.simulate(model(0.6), design(300, 4), {"survival": 0.9, "daily": 0.3})
    return [checked(model(present), study, draws=100)[1] for present in (Constant("present"), 1.0)]


@pytest.mark.parametrize("name", ["deviance", "days_seen", "next_sighting", "years_seen"])
def test_absences_fail_a_model_without_them(days, name):
    assert [check.table.loc[name, "verdict"] for check in days] == [PASSES, FAILS]


def test_a_typing_error_ranks_above_the_longest_lives():
    model = sl.models.cjs()
    study = sl.simulate(model, design(300, 2), {"survival": 0.85, "detection": 0.8})
    assert checked(model, study)[1].table.loc["least_likely", "verdict"] == PASSES
    last = study.sightings.groupby("id")["year"].max()
    mistaken = pd.DataFrame({"id": [last.idxmin()], "year": [2011], "status": "1"})
    check = checked(model, study.replace(sightings=pd.concat([study.sightings, mistaken], ignore_index=True)))[1]
    first, second = (check.least_likely.iloc[n] for n in (0, 1))
    assert (first["id"], first["year"], first["seen"]) == (last.idxmin(), 2011, "2011")
    assert first["source"].startswith("sightings row")
    assert first["p_value"] < 0.01 < second["p_value"]
    assert check.table.loc["least_likely", "verdict"] == FAILS


def test_phantoms_and_blank_records_do_not_fail_a_right_model():
    phantom = "mark == 'phantom'"
    model = Model(
        states=STATES,
        transition=Survive(Cases({"age < 1": Constant("young")}, Constant("survival"))) >> Breed(Constant("breeding")),
        observation=[
            Detect(Cases({phantom: 0.0}, 0.9), recovery=Known(phantom)),
            Record("status", {s: {s: 1.0} for s in STATES}, composite={"unknown": STATES}),
            Record("pup", {"breeder": {1: 0.5, 0: 0.5}, "nonbreeder": {0: 1.0}}),
        ],
        known_fate=phantom,
    )
    study = sl.simulate(model, design(600, 3), {"young": 0.5, "survival": 0.8, "breeding": 0.5})
    # Most of the pups that were never seen again are found dead before marking; tagged animals are poorly recorded.
    animals, seen = study.animals, study.sightings
    dead = animals[(seen.groupby("id").size()[animals["id"]] == 1).to_numpy()].sample(frac=0.7, random_state=0)
    vague = seen["id"].isin(animals["id"][animals["mark"] == "tag"]) & (seen["year"] > 2004)
    seen = seen.assign(status=seen["status"].mask(vague, "unknown"), pup=seen["pup"].mask(seen["year"] % 2 == 0))
    found = pd.DataFrame({"id": dead["id"], "year": dead["cohort"] + 1, "status": "dead"})
    study = study.replace(
        animals=animals.assign(mark=animals["mark"].mask(animals["id"].isin(dead["id"]), "phantom")),
        sightings=pd.concat([seen, found], ignore_index=True),
    )
    check = checked(model, study)[1]
    assert (check.table["verdict"] == PASSES).all(), check
    assert check.notes[0].startswith(f"{len(dead)} animals that were marked because of their fate")
    assert "phantom" not in set(check["m_array"].rows["mark"])


@pytest.mark.long
def test_totals_without_histories_pass_when_right_and_fail_when_wrong():
    model = sl.models.edwards_roberts("base", initial="stable", totals_dispersion=200)
    real, failed = checked(model, sl.datasets.auckland_published(), "map")
    passed = checked(model, sl.simulate(model, real.study, real.estimates), "map")[1]
    assert list(passed) == ["tag_counts", "census", "resight_totals"]
    assert passed.least_likely is None
    assert [check.table.loc["resight_totals", "verdict"] for check in (passed, failed)] == [PASSES, FAILS]


@pytest.mark.slow
def test_right_models_are_seldom_failed():
    model, verdicts = sl.models.cjs(), []
    for seed in range(100):
        study = sl.simulate(model, design(300, 4), {"survival": 0.8, "detection": 0.6}, seed)
        verdicts.append(checked(model, study, draws=100, seed=seed)[1].table["verdict"])
    raised = (pd.concat(verdicts) != PASSES).groupby("check").mean()
    print(raised)
    assert raised.max() <= 0.11  # 0.05, and three standard errors


def test_a_trend_fails_a_covariate_whose_spread_is_estimated():
    years, noise = np.arange(2000, 2030), np.random.default_rng(0).normal(size=30)
    base = sl.simulate(sl.models.cjs(), design(100, 3), {"survival": 0.8, "detection": 0.6})
    studies = [base.replace(covariates=pd.DataFrame({"year": years, "sst": noise + slope * years})) for slope in (0, 1)]
    steady, warming = (checked(sl.models.cjs("~ measured(sst)"), study)[1].table.loc["sst"] for study in studies)
    assert (steady["verdict"], warming["verdict"]) == (PASSES, FAILS)
    assert warming["statistic"].startswith("runs")


def test_histories_that_cannot_be_replicated_are_refused_with_the_reason():
    study = sl.simulate(sl.models.cjs(), design(40, 2), {"survival": 0.8, "detection": 0.6})
    study = study.replace(
        sightings=study.sightings.assign(pup=np.arange(len(study.sightings)) % 2),
        animal_years=study.sightings[["id", "year"]].assign(view=0.5),
    )
    records = [Detect(Constant("detection")), YesNo("pup", Known("view"))]
    with pytest.raises(sl.StudyError, match=r"cannot be simulated.*'view'"):
        checked(Model(transition=Survive(Constant("survival")), observation=records), study)


def test_a_seed_repeats_a_check_and_classes_can_be_split_by_age(right):
    first, again, other = (sl.predictive_check(right[0], 3, by=[], oldest=4, seed=n, progress=False) for n in (1, 1, 2))
    assert first.table.equals(again.table)
    assert not first.table.equals(other.table)
    assert first["discrepancy"].table.query("status == 'breeder'")["age"].tolist() == [3, 4]
    assert "With only 3 draws" in repr(first)


def test_every_part_plots_and_says_that_it_is_simulated(right):
    check = right[1]
    for part in [check, *(check[name] for name in check), check["next_sighting"].by("released")]:
        first = np.ravel(part.plot())[0]
        assert first.get_title("right") == "simulated data"
        assert first.lines
        assert "imulated data" in repr(part)
        plt.close(first.figure)
    ax = plt.subplots()[1]
    assert check["census"].plot(ax) is ax
    plt.close("all")


def test_mistakes_are_explained(right):
    fit, check = right
    with pytest.raises(TypeError, match="Expected a fit"):
        sl.predictive_check(fit.study)
    with pytest.raises(ValueError, match="draws"):
        sl.predictive_check(fit, 0)
    with pytest.raises(ValueError, match="by cannot be 'marks'"):
        sl.predictive_check(fit, by="marks")
    with pytest.raises(ValueError, match="800 groups"):
        sl.predictive_check(fit, by="id")
    with pytest.raises(KeyError, match="census"):
        check["censos"]
    with pytest.raises(ValueError, match="counts to add up"):
        check["breeding_by_year"].by("year")


@pytest.mark.long
def test_the_command_writes_tables_and_plots_and_keeps_earlier_ones(tmp_path, capsys):
    study = design(100, 3)
    study = study.replace(animals=study.animals.assign(mark=study.animals["mark"].replace("tag", "=1+$x$")))
    study = sl.simulate(sl.models.cjs(), study, {"survival": 0.8, "detection": 0.6})
    assert main(["check", str(tmp_path)]) == 2
    assert "There is no fit" in capsys.readouterr().err
    sl.fit(sl.models.cjs(), study, method="map", progress=False).save(tmp_path / "fit.nc")
    command, folder = ["check", str(tmp_path), "--quiet", "--draws", "20"], tmp_path / "checks"
    assert main([*command, "--profile", "survival"]) == 0
    assert "Least likely histories" in capsys.readouterr().out
    for name in ["checks", "predictive_m_array", "goodness_of_fit", "profile", "correlations", "prior_overlap"]:
        assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert set(pd.read_csv(folder / f"{name}.csv")["note"]) == {"simulated data"}
    assert "'=1+$x$" in set(pd.read_csv(folder / "predictive_m_array.csv")["mark"])
    assert main(command) == 2
    assert "--force" in capsys.readouterr().err
    assert main([*command, "--force", "--no-plots"]) == 0
