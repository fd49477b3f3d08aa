"""The names, arguments, flags and config keys of every release still stand. Additions are free."""

import json
from pathlib import Path

import pytest
from release import surface

import pyro_sealion as sl
from pyro_sealion.cli import main

RELEASES = {
    release: json.loads((Path(__file__).parent / path).read_text(encoding="utf-8"))
    for release, path in {"first": "surface.json", "second": "second/surface.json"}.items()
}


def released(part):
    return [(release, name) for release, offered in RELEASES.items() for name in offered[part]]


@pytest.fixture(scope="module")
def names():
    return surface.names()


@pytest.mark.parametrize(("release", "name"), released("names"))
def test_a_name_keeps_its_arguments_and_members(release, name, names):
    assert name in names
    assert surface.breaks(RELEASES[release]["names"][name], names[name]) == []


@pytest.mark.parametrize(
    ("new", "accepted"),
    [
        ("(a, b=1, *, c=2, d=3)", True),
        ("(a, b=1, e=0, *, f=0, d=3, c=2)", True),
        ("(a=0, b=1, c=2, d=3)", True),
        ("(a, b=1, *, c=2)", False),
        ("(a, e=0, b=1, *, c=2, d=3)", False),
        ("(z, b=1, *, c=2, d=3)", False),
        ("(a, b=2, *, c=2, d=3)", False),
        ("(a, b, *, c=2, d=3)", False),
        ("(a, *, b=1, c=2, d=3)", False),
        ("(a, /, b=1, *, c=2, d=3)", False),
        ("(a, b=1, *, c=2, d=3, e)", False),
    ],
)
def test_only_additions_to_a_signature_are_accepted(new, accepted):
    assert surface.accepts("(a, b=1, *, c=2, d=3)", new) == accepted


@pytest.mark.parametrize(("release", "command"), released("commands"))
def test_a_command_keeps_its_flags(release, command):
    old, new = RELEASES[release]["commands"][command], surface.commands()[command]
    for flag, about in old.items():
        then, now = dict(about), dict(new[flag])
        assert set(then.pop("choices", ())) <= set(now.pop("choices", about.get("choices", ()))), flag
        assert then.pop("required", False) >= now.pop("required", False), flag
        assert now == then, flag
    assert [flag for flag in new if flag not in old and new[flag].get("required")] == []


@pytest.mark.parametrize(("release", "section"), released("config"))
def test_a_config_keeps_its_keys(release, section, tmp_path, capsys):
    """A refusal quotes every unknown key, so it must quote the two made-up keys and none of the release's."""
    keys, (table, _, model) = RELEASES[release]["config"][section].split(), section.partition(" ")
    tables = {"study": {"dataset": "auckland_published"}, "model": {"name": model or "cjs"}, "fit": {}}
    tables[table] = dict.fromkeys(["qqq", *keys, "zzz"], "x") | tables[table]
    text = "".join(f"[{name}]\n" + "".join(f'{k} = "{v}"\n' for k, v in each.items()) for name, each in tables.items())
    (tmp_path / "config.toml").write_text(text)
    assert main(["fit", str(tmp_path / "config.toml"), "--out", str(tmp_path / "run")]) == 2
    refusal = capsys.readouterr().err
    assert [key for key in ["qqq", *keys, "zzz"] if repr(key) in refusal] == ["qqq", "zzz"]


def test_a_config_with_every_section_is_fitted(tmp_path):
    (tmp_path / "log.csv").write_text("Tag,year\nA,2000\nA,2001\nB,2000\n")
    (tmp_path / "config.toml").write_text(
        '[study]\npath = "log.csv"\ncolumns = { Tag = "id" }\nsimulated = true\n'
        '[model]\nname = "cjs"\ndetection = 1.0\n'
        '[priors]\nsurvival = "Beta(8, 2)"\n'
        '[fit]\nmethod = "map"\ncompile = false\n'
    )
    assert main(["fit", str(tmp_path / "config.toml"), "--out", str(tmp_path / "run"), "--quiet"]) == 0
    assert sl.load(tmp_path / "run" / "fit.nc").model.priors == {"survival": "Beta(8, 2)"}
    assert (tmp_path / "run" / "summary.csv").is_file()


def test_each_is_a_block():
    from pyro_sealion.blocks import Detect, Each, Survive

    assert "Each" in sl.blocks.__all__
    old = "(name, by, prior='Uniform(0, 1)', *, kind='probability', start=None, last=None)"
    assert surface.accepts(old, surface.arguments(Each))
    model = sl.Model(transition=Survive(Each("survival", "year")), observation=Detect(0.5))
    study = sl.load(Path(__file__).with_name("fits") / "nuts_year.nc").study
    assert list(model.bind(study).quantities["survival"].labels) == list(study.years[:-1])


def test_datasets_is_a_module():
    from pyro_sealion.datasets import auckland

    assert auckland is sl.datasets.auckland
