"""A kind of data from outside the package works with all of it. The data are simulated, but for the frogs'."""

import ast
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit

import pyro_sealion as sl

SITES, VISITS = 200, 4
TRUE = {"occupancy_coef": [0.4, 1.0], "detection_coef": [0.2, -0.8]}


def visits(seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"site": np.repeat(np.arange(SITES), VISITS), "day": np.tile(np.arange(VISITS), SITES)})
    forest = rng.normal(size=SITES).round(2)
    table = table.assign(forest=forest[table["site"]], wind=rng.normal(size=len(table)).round(2))
    occupied = rng.random(SITES) < expit(0.4 + forest)
    detected = occupied[table["site"]] & (rng.random(len(table)) < expit(0.2 - 0.8 * table["wind"]))
    return table.assign(detected=detected.astype(int), region=table["site"] % 5).sample(frac=0.9, random_state=seed)


def by_hand(table, occupancy, detection):
    """Each site's log-likelihood."""
    table = table.assign(psi=occupancy, p=np.where(table["detected"], detection, 1 - detection))
    sites = table.groupby(table["site"].astype(int)).agg(psi=("psi", "first"), p=("p", "prod"), any=("detected", "max"))
    return np.log(sites["psi"] * sites["p"] + (1 - sites["psi"]) * (sites["any"] == 0))


def at(table, params):
    (a, b), (c, d) = params["occupancy_coef"], params["detection_coef"]
    return by_hand(table, expit(a + b * table["forest"]), expit(c + d * table["wind"]))


@pytest.fixture(scope="module")
def study(example):
    return sl.Study(visits=visits(), simulated=True)


@pytest.fixture(scope="module")
def model(example):
    return example.occupancy("~ forest", "~ wind")


@pytest.fixture(scope="module")
def fit(model, study):
    return sl.fit(model, study, "mle", progress=False)


def test_it_uses_public_names_and_the_package_has_no_word_of_it(example):
    tree = ast.parse(example.path.read_text("utf-8"))
    imports = {node.module: node.names for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)}
    assert list(imports) == ["pyro_sealion.blocks"]
    assert {name.name for name in imports["pyro_sealion.blocks"]} <= set(sl.blocks.__all__)
    sources = Path(sl.__file__).parent.rglob("*.py")
    mentions = [path.name for path in sources if re.search("occupancy|visits", path.read_text("utf-8"), re.I)]
    assert mentions == ["mark_input.py"]  # which refuses a MARK file of occupancy data as histories


def test_the_frogs_agree_with_unmarked(example, real_data):
    frogs = sl.read_study(real_data / "designs" / "frog_occupancy")
    fit = sl.fit(example.occupancy("~ 1", "~ minutes + temperature"), frogs, "mle", progress=False)
    assert fit.aic == pytest.approx(356.7591, abs=1e-4)
    assert list(fit.summary().loc["occupancy", ["estimate", "sd"]]) == pytest.approx([0.8230724, 0.04254069], rel=1e-4)
    assert fit.estimates["detection_coef"][2] * 5.658654 == pytest.approx(-1.8936, abs=2e-4)


def test_the_likelihood_is_the_closed_form(model, study):
    assert sl.log_likelihood(model, study, TRUE) == {"visits": pytest.approx(at(visits(), TRUE).sum())}


@pytest.mark.parametrize("name", ["folder", "book.xlsx"])
def test_its_table_is_written_and_read(study, tmp_path, name):
    sl.write_study(study, tmp_path / name)
    assert sl.read_study(tmp_path / name) == study


def test_other_headers_and_a_title_are_understood(study, tmp_path):
    theirs = visits().rename(columns={"site": "Plot", "detected": "PRESENT", "day": "Visit"})
    (tmp_path / "2024 survey.csv").write_text("Calling survey\n" + theirs.to_csv(index=False))
    read = sl.read_study(tmp_path / "2024 survey.csv")
    assert read == study
    assert any("'Plot' was read as 'site'" in note for note in read.notes)


@pytest.mark.parametrize(
    ("row", "problem"),
    [
        ("b,1,maybe,2", "visits.csv row 3: detected is 'maybe', which is neither true nor false"),
        ("b,1,,2", "visits.csv row 3: detected is blank"),
        ("b,1.5,0,2", "visits.csv row 3: day is 1.5. It must be a whole number"),
        ("a,1,0,2", "visits.csv row 3: site a, day 1 has detected '0' here and '1' in row 2"),
        ("b,1,0,", "visits.csv row 3: detection needs 'wind', which is missing"),
        ("a,2,0,3", "visits.csv row 3: wind differs between the rows of site a"),
    ],
)
def test_a_bad_cell_is_named_by_its_row(example, tmp_path, row, problem):
    (tmp_path / "visits.csv").write_text(f"site,day,detected,wind\na,1,1,2\n{row}\nc,1,0,5\n")
    model = example.occupancy("~ wind" if "differs" in problem else "~ 1", "~ wind")
    with pytest.raises(sl.StudyError, match=re.escape(problem)):
        model.bind(sl.read_study(tmp_path))


@pytest.mark.parametrize("method", ["map", "svi", "nuts"])
def test_every_method_agrees_with_maximum_likelihood(model, study, fit, method):
    other = sl.fit(model, study, method, progress=False, chains=2, draws=1000, workers=1)
    assert other.diagnostics["compiled"]
    assert sl.compare(other, fit)["mean_shift"].abs().max() < 0.4
    assert other.to_arviz(50, replicates=10).log_likelihood["visits"].sizes["site"] == visits()["site"].nunique()


def test_a_linear_network_is_its_formula(example, study, fit):
    network = sl.Network(torch.nn.Linear(1, 1), ["wind"], prior=None)
    trained = sl.fit(example.occupancy("~ forest", network), study, "mle", draws=10, progress=False)
    assert trained.deviance == pytest.approx(fit.deviance, abs=1e-4)


def test_predictions_and_their_averages(fit):
    (a, b), (c, d), table = fit.estimates["occupancy_coef"], fit.estimates["detection_coef"], visits()
    assert list(fit.predict("detection", wind=[-1, 2])["estimate"]) == pytest.approx(expit(c + d * np.array([-1, 2])))
    assert fit.predict("detection", average=True)["estimate"].item() == pytest.approx(
        expit(c + d * table["wind"]).mean()
    )
    each_site_once = expit(a + b * table.groupby("site")["forest"].first()).mean()
    assert fit.predict("occupancy", average=True)["estimate"].item() == pytest.approx(each_site_once)


def test_ranks_count_sites(example, study, fit):
    constant = sl.fit(example.occupancy(), study, "mle", progress=False)
    ranking, sites = sl.rank({"constant": constant, "true": fit}), visits()["site"].nunique()
    assert ranking.best == "true"
    assert ranking.table["aicc"]["true"] == pytest.approx(fit.aic + 2 * 4 * 5 / (sites - 5))
    posteriors = [sl.fit(each.model, study, "svi", draws=1000, progress=False) for each in (constant, fit)]
    left_out = sl.rank(posteriors)
    assert f"each of {sites} sites" in left_out.title
    assert left_out.table["loo"].min() == pytest.approx(fit.aic, abs=2)


@pytest.mark.parametrize("method", ["mle", "svi"])
def test_fits_to_other_visits_are_not_ranked_together(model, study, method):
    studies = study, sl.Study(visits=visits(1))
    with pytest.raises(ValueError, match="fits to different data"):
        sl.rank([sl.fit(model, each, method, draws=200, progress=False) for each in studies])


def test_a_simulation_keeps_the_visits_and_draws_their_results(example, study):
    table = pd.DataFrame({"site": np.repeat(np.arange(5000), 3), "day": np.tile([1, 2, 3], 5000), "detected": 0})
    drawn = sl.simulate(example.occupancy(), sl.Study(visits=table), {"occupancy": 0.6, "detection": 0.5})
    counts = np.bincount(drawn.tables["visits"].groupby("site")["detected"].sum()) / 5000
    assert drawn.simulated
    assert counts == pytest.approx([0.4 + 0.6 / 8, 0.6 * 3 / 8, 0.6 * 3 / 8, 0.6 / 8], abs=0.02)


def test_the_check_passes_the_true_model_and_fails_a_false_one(example, study, fit):
    assert sl.predictive_check(fit, progress=False).table.loc["visits", "verdict"] == "no sign of misfit"
    everywhere = sl.fit(example.occupancy(1.0), study, "mle", progress=False)
    assert sl.predictive_check(everywhere, progress=False).table.loc["visits", "verdict"] == "does not fit"


@pytest.mark.parametrize("by", ["id", "region"])
def test_cross_validation_holds_out_whole_sites(model, study, by):
    result, table = sl.cross_validate(model, study, 3, by, "mle", workers=1, progress=False), visits()
    assert result.scores.index.name == "site"
    assert len(result.scores) == table["site"].nunique()
    for fold in result.fits.values():
        held_out = table[~table["site"].astype(str).isin(fold.study.tables["visits"]["site"])]
        expected = at(held_out, fold.estimates)
        assert list(result.scores[expected.index.astype(str)]) == pytest.approx(list(expected))
        assert by == "id" or set(held_out["region"]).isdisjoint(fold.study.tables["visits"]["region"])


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::pyro_sealion.FitWarning")
def test_folds_run_in_other_processes_and_meet_new_levels(example, study):
    model = example.occupancy("~ (1 | region)")
    apart, here = (sl.cross_validate(model, study, 2, "region", "map", workers=n, progress=False) for n in (2, 1))
    assert list(apart.scores) == pytest.approx(list(here.scores))


@pytest.mark.filterwarnings("ignore::pyro_sealion.FitWarning")
def test_a_spline_keeps_its_knots_at_other_sites(example, study):
    fit = sl.fit(example.occupancy("~ 1", "~ s(wind, k=5)"), study, "map", draws=10, progress=False)
    calm = visits(2).query("abs(wind) < 0.5")
    detection = fit.predict("detection", wind=calm["wind"])["estimate"].to_numpy()
    expected = by_hand(calm, float(fit.estimates["occupancy"]), detection).sum()
    assert sl.log_likelihood(fit.model, sl.Study(visits=calm), fit.estimates)["visits"] == pytest.approx(expected)
    assert sl.score(fit, sl.Study(visits=calm)).sum() == pytest.approx(expected)


@pytest.mark.filterwarnings("error::pyro_sealion.FitWarning")
def test_the_report_is_whole(fit, tmp_path):
    page = sl.report(fit, tmp_path / "report.html", replicates=50, progress=False).read_text("utf-8")
    for words in ("Whether each visit to a site", "The probability that a site is occupied.", "Ecology 83:2248"):
        assert words in page
    assert f"the visits of {visits()['site'].nunique()} sites" in page
    assert "animals" not in re.sub(r"base64,[^\"]*", "", page).lower().replace("the animals&#39; health", "")


@pytest.mark.long
def test_a_saved_fit_opens_with_and_without_the_example(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = sl.load(tmp_path / "fit.nc")
    assert loaded.study == fit.study == pickle.loads(pickle.dumps(fit.study))
    assert loaded.predict("detection", wind=1).equals(fit.predict("detection", wind=1))
    program = (
        "import sys, pyro_sealion as sl; fit = sl.load(sys.argv[1]); table = fit.study.tables['visits'];"
        "print(len(fit.summary()), len(fit.study.replace(visits=table[:7]).tables['visits']))"
    )
    done = subprocess.run([sys.executable, "-c", program, tmp_path / "fit.nc"], capture_output=True, text=True)
    assert done.stdout.split() == [str(len(fit.summary())), "7"], done.stderr


def test_a_saved_fit_is_refused_by_a_function_that_has_changed(example, study, tmp_path):
    def declare(times):
        @sl.models.ready_made
        def damped():
            return example.occupancy(detection=sl.blocks.Constant("seen") * times)

        return damped()

    sl.fit(declare(0.9), study, "mle", draws=10, progress=False).save(tmp_path / "fit.nc")
    declare(0.8)
    with pytest.raises(ValueError, match="another model"):
        sl.load(tmp_path / "fit.nc")
