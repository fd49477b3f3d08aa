"""An animal that nobody looked for was not missed."""

import pandas as pd
import pytest

from pyro_sealion import Study, read_study, write_inp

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
