"""An animal that nobody looked for was not missed."""

import numpy as np
import pandas as pd
import pytest

import pyro_sealion as sl
from pyro_sealion import Study, StudyError, read_study, write_inp

STRINGS = ["0110", "..10", "..01", "1.01"]
SKIPPED = [["2", 1], ["2", 2], ["3", 1], ["3", 2], ["4", 2]]


def skipped(study):
    assert (study.animal_years["effort"] == 0).all()
    return study.animal_years[["id", "year"]].values.tolist()


def test_dots_before_the_first_capture_are_kept_in_every_form(read, tmp_path):
    study = Study.from_histories(pd.DataFrame({"ch": STRINGS}))
    assert skipped(study) == SKIPPED
    assert read("occ1,occ2,occ3,occ4\n" + "\n".join(",".join(string) for string in STRINGS)) == study
    assert read("".join(f"{string} 1;\n" for string in STRINGS), "h.inp") == study
    write_inp(study, tmp_path / "back.inp")
    assert read_study(tmp_path / "back.inp") == study


def test_a_session_of_dots_before_the_first_capture_is_kept():
    doubled = ["".join(2 * mark for mark in string) for string in STRINGS]
    assert skipped(Study.from_histories(pd.DataFrame({"ch": doubled}), surveys=[2, 2, 2, 2])) == SKIPPED


@pytest.mark.parametrize(("first", "expected"), [("0,1,1", [["b", 2001]]), (",1,1", None)])
def test_blanks_before_the_first_capture_are_dots_only_beside_zeros(read, first, expected):
    study = read(f"id,2001,2002,2003\na,{first}\nb,,1,0\nc,1,0,1\n")
    assert (study.animal_years is None) if expected is None else (skipped(study) == expected)


def test_dots_that_lead_every_history_mean_not_yet_marked():
    study = Study.from_histories(pd.DataFrame({"ch": ["1001", ".101", "..10"] * 10}))
    assert study == Study.from_histories(pd.DataFrame({"ch": ["1001", "0101", "0010"] * 10}))
    assert "dots_before_marking" in [remark.code for remark in study.remarks]


def test_dots_in_some_surveys_of_a_session(tmp_path):
    study = Study.from_histories(pd.DataFrame({"ch": ["01010", ".10.0", "...1."]}), surveys=[3, 2])
    looked = study.animal_years.dropna(subset="surveys_looked")[["id", "year", "surveys_looked"]]
    assert looked.values.tolist() == [["2", 1, "011"], ["2", 2, "01"], ["3", 2, "10"]]
    write_inp(study, tmp_path / "back.inp")
    sl.write_study(study, tmp_path / "back")
    assert read_study(tmp_path / "back.inp") == study == read_study(tmp_path / "back")
    with pytest.raises(StudyError, match="2 is caught in a survey in which it was not looked for"):
        study.replace(animal_years=study.animal_years.replace("011", "101"))

    model, (s, p, q) = sl.models.robust_design(emigration="none", likelihood="huggins"), (0.8, 0.3, 0.7)
    histories = [q * p * q / (1 - q**3) * s * p * q, p * q / (1 - q**2) * (1 - s * p), 1]
    total = sum(sl.log_likelihood(model, study, {"survival": s, "detection": p}).values())
    assert total == pytest.approx(np.log(histories).sum())
    with pytest.raises(ValueError, match="not looked for"):
        sl.models.robust_design(emigration="none").bind(study)


@pytest.mark.parametrize(
    ("likelihood", "detection"), [("full", "~ 1"), pytest.param("huggins", "~ (1 | id)", marks=pytest.mark.slow)]
)
def test_abundance_where_one_site_was_skipped_in_some_surveys(likelihood, detection):
    """Simulated: 1,500 animals at each site, of which 80% survive to the second session."""
    rng = np.random.default_rng(0)
    alive = np.repeat(np.c_[np.ones(3000, bool), np.arange(3000) % 5 > 0], 5, axis=1)
    marks = np.where(alive & (rng.random(alive.shape) < 0.3), "1", "0")
    marks[1500:, [0, 1, 9]] = "."
    wide = pd.DataFrame({"ch": list(map("".join, marks)), "site": np.repeat(["a", "b"], 1500)})
    study = Study.from_histories(wide[(marks == "1").any(axis=1)], surveys=[5, 5])
    model = sl.models.robust_design("~ 1", detection, "none", likelihood, by="site")
    fit = sl.fit(model, study, method="mle", progress=False)
    assert sl.abundance(fit)["estimate"].tolist() == pytest.approx([1500, 1500, 1200, 1200], rel=0.07)
