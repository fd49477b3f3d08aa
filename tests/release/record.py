"""Write surface.json and fits/, the record of release 0.1.0.

This must be run with the package as it was at commit 253eaf7. Run against later code, it would pin that code instead:

    git worktree add ../release 253eaf7
    PYTHONPATH=../release:tests python tests/release/record.py
"""

import inspect
import json
import warnings
from pathlib import Path

import pandas as pd
from release import own_blocks, saved, surface

import pyro_sealion as sl

SEA_LIONS = {
    "survival": [0.6, 0.85, 0.92],
    "breeding": [0.2, 0.3, 0.4, 0.5, 0.7],
    "returning": [0.3, 0.6, 0.8],
    "classified": 0.75,
    "tag_loss": 0.1,
    "initial_pups": 500,
    "initial_departure": 0.0,
}


def simulated(model, params, marked, years, **tables):
    """A study of `marked` pups in each year but the last."""
    animals = pd.DataFrame([{"id": f"{year}-{n}", "cohort": year} for year in years[:-1] for n in range(marked)])
    design = sl.Study(
        sightings=pd.DataFrame(columns=["id", "year", "status"]),
        animals=animals.assign(mark="tag"),
        effort=pd.DataFrame({"year": years, "effort": 1.0}),
        **tables,
    )
    return sl.simulate(model, design, params, seed=1)


def fits():
    cjs, years = sl.models.cjs, range(2000, 2006)
    rates = {"survival": 0.8, "detection": 0.6}
    many, few = (simulated(cjs(), rates, marked, years) for marked in (30, 4))
    by_year, by_id = cjs(survival="~ 1 + (1 | year)"), cjs(detection="~ 1 + (1 | id)")
    uneven = ["1111111", "1111110", "1101111", "1111000", "1000001", "1000100", "1000000", "1100000", "1000010"]
    unequal = sl.Study.from_histories(pd.DataFrame({"ch": uneven * 2})).replace(simulated=True)

    moving = sl.models.multistate(["home", "away"], first="home")
    moves = simulated(moving, rates | {"transition": [0.7, 0.3, 0.4, 0.6]}, 30, years)

    sea_lions, years = sl.models.edwards_roberts("base", initial="stable"), range(2000, 2012)
    census = pd.DataFrame({"year": years, "count": 500})
    colony = simulated(sea_lions, SEA_LIONS, 20, years, census=census)

    nuts = {"method": "nuts", "chains": 2, "warmup": 150, "draws": 20, "workers": 1}
    return {
        "nuts_year": (by_year, many, nuts),
        "nuts_sea_lions": (sea_lions, colony, nuts),
        "svi_id": (by_id, few, {"method": "svi", "draws": 30, "steps": 500}),
        "map_year": (by_year, many, {"method": "map", "draws": 10, "priors": {"detection": "Beta(3, 2)"}}),
        "map_own_blocks": (own_blocks.model(), own_blocks.study(), {"method": "map", "draws": 10}),
        "mle_id": (by_id, unequal, {"method": "mle", "draws": 10}),
        "mle_multistate": (moving, moves, {"method": "mle", "draws": 10}),
    }


def config_keys():
    from pyro_sealion.cli.config import STUDY_KEYS, _fit_keys

    models = {f"model {name}": inspect.signature(each).parameters for name, each in sl.models.FACTORIES.items()}
    return {section: " ".join(keys) for section, keys in {"study": STUDY_KEYS, "fit": _fit_keys(), **models}.items()}


def as_json(content, depth=3, indent=""):
    """JSON with a line for each entry down to `depth`."""
    if not (depth and isinstance(content, dict) and content) or (depth == 1 and list(content) == ["call"]):
        return json.dumps(content, ensure_ascii=False)
    lines = [f"{indent} {json.dumps(key)}: {as_json(value, depth - 1, indent + ' ')}" for key, value in content.items()]
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


def expected_of(fit):
    numbers = {key: [float(f"{value:.9g}") for value in values] for key, values in saved.numbers(fit).items()}
    return {"facts": saved.facts(fit), "numbers": numbers}


def main():
    offered = {"names": surface.names(), "commands": surface.commands(), "config": config_keys()}
    Path(__file__).with_name("surface.json").write_text(as_json(offered) + "\n", encoding="utf-8")
    warnings.simplefilter("ignore", sl.FitWarning)  # the fits are too short to be good
    expected = {}
    for name, (model, study, settings) in fits().items():
        fit = sl.fit(model, study, progress=False, **settings)
        fit.save(saved.FOLDER / f"{name}.nc")
        expected[name] = expected_of(saved.load(name))
    (saved.FOLDER / "expected.json").write_text(as_json(expected) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
