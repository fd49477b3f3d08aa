"""The bundled studies of the two models that count sightings, and how well a fit finds their true values."""

import json
import runpy
from functools import cache

import pandas as pd

import pyro_sealion as sl
from pyro_sealion._support.seeding import seeded
from pyro_sealion.cli import main
from pyro_sealion.engine.simulation.histories import AtValues, Simulator
from pyro_sealion.study.bundled import bundled


@cache
def study(name):
    return getattr(sl.datasets, name)()


def truth(name):
    return json.loads((bundled("data") / f"{name}_truth.json").read_text())


def script(name):
    return runpy.run_path(str(bundled("data") / f"simulate_{name}.py"))


def misfit(model, whole, params):
    """How many SDs a study lies from 30 drawn at `params`, at worst: in deviance, sightings or animals seen."""
    bound = model.bind(whole)
    at = AtValues(Simulator(bound, []), bound.values(params))
    with seeded(0):
        samples = [at.of.observed, *(at.draw() for _ in range(30))]
    owners = [at.of.owner[sample.resightings.at] for sample in samples]
    rows = pd.DataFrame([(at.leave_one_out(s)[0], len(o), len(set(o))) for s, o in zip(samples, owners, strict=True)])
    return ((rows.iloc[0] - rows[1:].mean()).abs() / rows[1:].std()).max()


def some_animals(whole, every):
    animals = whole.animals[::every]
    return whole.replace(animals=animals, sightings=whole.sightings[whole.sightings["id"].isin(animals["id"])])


def histories(whole):
    """Each animal, and her sightings by year."""
    for animal in whole.animals.itertuples():
        yield animal, {row.year: row for row in whole.sightings[whole.sightings["id"] == animal.id].itertuples()}


def against_truth(fit, values):
    """The rows of a summary that have a true value, with `covered` and the `error` in standard deviations."""
    flat = {}
    for name, value in values.items():
        flat |= {f"{name}[{label}]": v for label, v in value.items()} if isinstance(value, dict) else {name: value}
    rows = fit.summary().assign(true=pd.Series(flat)).dropna(subset="true")
    covered = (rows["lower"] <= rows["true"]) & (rows["true"] <= rows["upper"])
    return rows.assign(covered=covered, error=(rows["estimate"] - rows["true"]) / rows["sd"])


def fit_config(name, folder):
    assert not main(["fit", str(bundled("configs") / f"{name}.toml"), "--out", str(folder)])
    return sl.load(folder / "fit.nc")
