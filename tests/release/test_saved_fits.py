"""Fits of simulated studies that the releases saved open whole, and give the numbers that they gave."""

import json

import pytest
from release import saved

import pyro_sealion as sl

RELEASE = {
    name: (folder, expected)
    for folder in (saved.FOLDER, saved.SECOND, saved.FORMAT_2)
    for name, expected in json.loads((folder / "expected.json").read_text(encoding="utf-8")).items()
}


@pytest.fixture(scope="module", params=list(RELEASE))
def case(request):
    folder, expected = RELEASE[request.param]
    return saved.load(request.param, folder), expected


def test_it_opens_whole(case):
    fit, release = case
    facts = saved.facts(fit)
    for group, old in release["facts"].items():
        assert {key: facts[group][key] for key in old} == old, group
    assert "simulated" in repr(fit)
    assert fit.to_arviz().posterior.sizes["draw"] == fit.settings["draws"]


def test_it_gives_the_same_numbers(case):
    fit, release = case
    numbers = saved.numbers(fit)
    for name, old in release["numbers"].items():
        assert numbers[name] == pytest.approx(old, rel=1e-6, abs=1e-8, nan_ok=True), name


def test_it_can_be_saved_again(case, tmp_path):
    fit, _ = case
    fit.save(tmp_path / "fit.nc")
    again = sl.load(tmp_path / "fit.nc")
    assert again.study == fit.study
    assert again.summary().equals(fit.summary())
