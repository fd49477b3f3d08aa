from dataclasses import FrozenInstanceError
from pathlib import Path

import cloudpickle
import h5py
import numpy as np
import pandas as pd
import pytest
from inference.small_cases import binomial, constant, study_of, yearly

import pyro_sealion as sl
from pyro_sealion.blocks import Classes, Constant, Detect, Survive
from pyro_sealion.inference.results.arviz_adapter import arviz

pytestmark = pytest.mark.filterwarnings("ignore::pyro_sealion.FitWarning")


@pytest.fixture(scope="module", params=["nuts", "svi", "mle"])
def fit(request):
    return sl.fit(*constant(), request.param, chains=2, warmup=60, draws=100, steps=30, progress=False)


def test_a_saved_fit_is_the_same_fit(fit, tmp_path):
    fit.save(tmp_path / "new" / "fit.nc")
    for again in sl.load(tmp_path / "new" / "fit.nc", model=fit.model), cloudpickle.loads(cloudpickle.dumps(fit)):
        assert again.posterior.identical(fit.posterior)
        assert again.summary().equals(fit.summary())
        assert again.predict("survival").equals(fit.predict("survival"))
        for name in ("study", "method", "seed", "settings", "versions", "diagnostics"):
            assert getattr(again, name) == getattr(fit, name)


def test_own_code_is_not_saved_but_its_draws_are(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    bare = sl.load(tmp_path / "fit.nc")
    assert repr(bare) == repr(fit)
    with pytest.raises(ValueError, match=r"sl.load\(path, model=model\)"):
        bare.predict("survival")
    with pytest.raises(ValueError, match="another model: they differ in detection"):
        sl.load(tmp_path / "fit.nc", model=yearly()[0])
    similar = sl.Model(transition=Survive(Constant("survival") * 0.9), observation=Detect(Constant("detection")))
    with pytest.raises(ValueError, match="another likelihood"):
        sl.load(tmp_path / "fit.nc", model=similar)


def test_a_fit_cannot_be_changed(fit):
    before = repr(fit)
    fit.posterior["survival"].values[:] = 0
    fit.diagnostics["warnings"].append("x")
    fit.estimates["survival"][...] = 0
    with pytest.raises(FrozenInstanceError):
        fit.seed = 1
    assert repr(fit) == before
    assert fit.posterior["survival"].min() > 0 < fit.estimates["survival"]


def test_arviz_sees_the_draws_and_statistics(fit):
    data = fit.to_arviz()
    assert np.array_equal(data["posterior"]["survival"], fit.posterior["survival"])
    if fit.method == "nuts":
        assert float(arviz().rhat(data)["survival"]) == pytest.approx(fit.summary().r_hat["survival"])
        assert data["sample_stats"]["diverging"].dtype == bool
        with pytest.raises(AttributeError, match="'mle' or 'map'"):
            _ = fit.aic


def test_states_follow_bayes_rule(fit):
    draws = fit.estimates if fit.method == "mle" else fit.posterior
    missed = np.asarray(draws["survival"] * (1 - draws["detection"]))
    expected = np.mean(missed / (missed + 1 - np.asarray(draws["survival"])))
    alive = fit.states(draws=20).sel(id="00030", state="alive")  # seen, seen, not seen
    assert alive.values == pytest.approx([1, 1, expected], abs=1e-9 if fit.method == "mle" else 0.06)


def test_compare_gives_shift_ratio_and_overlap():
    first, second = (sl.fit(*binomial(*counts), "mle", progress=False) for counts in ((24, 40), (80, 160)))
    row = sl.compare(first, second).loc["survival"]
    assert [row.mean_shift, row.sd_ratio] == pytest.approx([0.1 / (0.25 / 160) ** 0.5, (0.24 * 4 / 0.25) ** 0.5], 1e-3)
    assert row.overlap == pytest.approx(0.36, abs=0.05)
    assert sl.compare(first, first).loc["survival"].tolist() == pytest.approx([0, 1, 1])


def test_awkward_text_stays_text(tmp_path):
    survival = Classes("kg/day", {"<script>": "year == 2000", "007": "year > 2000"})
    model = sl.Model(transition=Survive(survival), observation=Detect(0.8), name="<b>mine")
    study = study_of({"111": 2, "110": 1, "100": 1}, note=["NA", None, "=1+1", "é\n"], mass=[0.1, np.nan, 1 / 3, 2])
    fit = sl.fit(model, study, "mle", progress=False)
    fit.save(tmp_path / "fit.nc")
    again = sl.load(tmp_path / "fit.nc")
    assert list(again.summary().index) == ["kg/day[<script>]", "kg/day[007]"]
    pd.testing.assert_frame_equal(again.study.animals, study.animals, check_exact=True)
    page = again._repr_html_()
    assert "<script>" not in page
    assert "<b>" not in page
    assert "simulated" in page


def test_a_failed_save_leaves_the_earlier_file(fit, tmp_path, monkeypatch):
    def fail(path, content):
        path.write_text("half")
        raise OSError("disk full")

    (tmp_path / "fit.nc").write_text("earlier")
    monkeypatch.setattr(Path, "write_bytes", fail)
    with pytest.raises(OSError, match="disk full"):
        fit.save(tmp_path / "fit.nc")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_damaged_foreign_and_newer_files_are_refused(tmp_path):
    path, fit = tmp_path / "fit.nc", sl.fit(*binomial(), "mle", progress=False)
    fit.save(path)
    whole = path.read_bytes()
    at = whole.index(fit.posterior["survival"].values.tobytes()[:16])
    foreign = bytes(fit.posterior.to_netcdf(engine="h5netcdf"))
    for content in b"", b"id,year\n", whole[: len(whole) // 2], whole[:at] + bytes(8) + whole[at + 8 :], foreign:
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged or is not a saved fit"):
            sl.load(path)
    path.write_bytes(whole)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] += 1
    with pytest.raises(ValueError, match=r"newer.*Upgrade"):
        sl.load(path)
    with pytest.raises(FileNotFoundError, match="Did you mean"):
        sl.load(tmp_path)


def test_a_file_of_format_version_1_still_loads_with_its_model():
    fit = sl.load(Path(__file__).with_name("format_1.nc"))
    assert fit.study == constant()[1]
    assert fit.deviance == pytest.approx(-2 * sl.log_likelihood(fit.model, fit.study, fit.estimates)["histories"])
    assert fit.predict("survival").sd[0] == pytest.approx(fit.summary().sd["survival"], rel=1e-6)


@pytest.mark.parametrize("method", ["nuts", "svi", "map", "mle"])
def test_a_fit_binds_its_model_once(method, monkeypatch, tmp_path):
    binds, bind = [], sl.Model.bind
    monkeypatch.setattr(sl.Model, "bind", lambda *given, **options: binds.append(1) or bind(*given, **options))
    settings = {"chains": 1, "warmup": 20, "draws": 20, "steps": 10, "workers": 1, "progress": False}
    made = sl.fit(*constant(), method, **settings)
    made.save(tmp_path / "fit.nc")
    for count, each in enumerate([made, None], 1):
        each = each or sl.load(tmp_path / "fit.nc", model=made.model)
        each.predict("survival")
        each.states(draws=2)
        sl.correlations(each)
        assert len(binds) == count
