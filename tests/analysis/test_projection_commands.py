import json

import pandas as pd
import pytest
import xarray as xr

import pyro_sealion as sl
from pyro_sealion.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::pyro_sealion.FitWarning")
SCENARIOS = """
[[scenario]]
name = "=bycatch"
deaths = { "4+" = 40 }

[[scenario]]
name = "heavy pups"
covariates.pup_mass = 1.8
"""


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("run") / "fit.nc"
    sl.fit(sl.models.edwards_roberts(), sl.datasets.auckland_published(), method="svi", progress=False).save(path)
    return path


def test_the_published_tables_project_from_the_last_count_at_their_growth_rate(saved):
    fit = sl.load(saved)
    result = sl.project(fit, draws=200, progress=False)
    assert dict(result["pups"].sizes) == {"draw": 200, "year": 20}
    assert result["start_pups"].median() == pytest.approx(839, rel=0.05)  # the count of 2019
    mature, growth = result["mature"].mean("draw").values, sl.growth_rate(fit)["estimate"]
    assert (mature[-1] / mature[9]) ** 0.1 == pytest.approx(growth["asymptotic"], abs=0.003)
    assert growth["realised"] == pytest.approx((839 / 1259) ** (1 / 24), abs=0.015)


@pytest.mark.long
def test_project_writes_what_the_library_gives_and_keeps_earlier_results(saved, tmp_path, capsys):
    (tmp_path / "plan.toml").write_text(SCENARIOS)
    command = ["project", str(saved.parent), "--out", str(tmp_path), "--years", "6", "--draws", "50", "--quiet"]
    command += ["--scenario", str(tmp_path / "plan.toml"), "--scenario", "rates.pup_survival.times = 0.5, name = 'ill'"]
    assert main([*command, "--threshold", "2500"]) == 0
    assert "Resampled years" in capsys.readouterr().out
    with xr.open_dataset(tmp_path / "projection.nc") as written:
        expected = sl.project(sl.load(saved), 6, json.loads(written.attrs["scenarios"]), draws=50, progress=False)
        assert (written["mature"].values == expected["mature"].values).all()
    risks = pd.read_csv(tmp_path / "risks.csv").query("quantity == 'mature'").set_index("scenario")
    assert risks.index.tolist() == ["baseline", "'=bycatch", "heavy pups", "ill"]
    assert risks["difference"].iloc[1:].gt(0).tolist() == [False, True, False]
    assert risks["below_threshold"].tolist() == expected.summary(2500)["below_threshold"].dropna().tolist()
    assert (tmp_path / "projection.png").read_bytes().startswith(b"\x89PNG")
    assert main(command) == 2
    assert "--force" in capsys.readouterr().err


@pytest.mark.parametrize("scenario", ["deaths: 30", "deaths = 30", "absent.toml", ""])
def test_project_writes_nothing_for_a_bad_scenario(saved, tmp_path, scenario):
    assert main(["project", str(saved), "--out", str(tmp_path), "--scenario", scenario]) == 2
    assert not list(tmp_path.iterdir())


@pytest.mark.long
def test_simulate_from_a_fit_uses_its_estimates_and_any_replacements(saved, tmp_path):
    (tmp_path / "none.json").write_text('{"survival": [0.01, 0.5, 0.5]}')
    assert main(["simulate", str(saved), "--out", str(tmp_path / "a")]) == 0
    assert main(["simulate", str(saved), "--out", str(tmp_path / "b"), "--params", str(tmp_path / "none.json")]) == 0
    same, fewer = sl.read_study(tmp_path / "a"), sl.read_study(tmp_path / "b")
    assert same.simulated
    assert same.census["count"].mean() == pytest.approx(sl.load(saved).study.census["count"].mean(), rel=0.1)
    assert fewer.census["count"].iloc[-1] < 10
    assert main(["simulate", str(saved), "--out", str(tmp_path / "a")]) == 2


def test_simulate_from_a_study_never_replaces_it(tmp_path, capsys):
    study = sl.Study(sightings=pd.DataFrame({"id": ["A", "B"], "year": [2000, 2002]}))
    sl.write_study(study, tmp_path / "real")
    (tmp_path / "params.toml").write_text("survival = 1.0\ndetection = 1.0\n")
    options = ["--model", "cjs", "--params", str(tmp_path / "params.toml"), "--force", "--out"]
    assert main(["simulate", str(tmp_path / "real"), *options, str(tmp_path / "new")]) == 0
    assert sl.read_study(tmp_path / "new").sightings["year"].tolist() == [2000, 2001, 2002, 2002]
    for source in ("real", "real/sightings.csv"):
        assert main(["simulate", str(tmp_path / source), *options, str(tmp_path / "real")]) == 2
        assert "must not replace" in capsys.readouterr().err
    assert sl.read_study(tmp_path / "real") == study
