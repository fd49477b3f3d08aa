"""Write second/, the record of the second release: its names, its bundled log densities, and some saved fits.

This must be run with the package as it was at commit 501dbd4. Run against later code, it would pin that code instead:

    git worktree add ../release 501dbd4
    PYTHONPATH=../release:tests python tests/release/record_second.py
"""

import warnings

import numpy as np
import pandas as pd
from release import densities, record, saved, surface

import pyro_sealion as sl

FOLDER = saved.SECOND
YEARS = range(2000, 2007)


def colony():
    """Simulated animals with a mass, a sex and a site, a yearly covariate, and counts."""
    rng = np.random.default_rng(0)
    covariates = pd.DataFrame({"year": YEARS, "sst": rng.normal(size=len(YEARS)).round(2)})
    census = pd.DataFrame({"year": YEARS, "count": [200, 210, 190, 205, 220, 215, 230]})
    study = record.simulated(sl.models.cjs(), {"survival": 0.8, "detection": 0.6}, 25, YEARS, covariates=covariates)
    count = len(study.animals)
    mass = rng.normal(10, 2, count).round(1)
    traits = {"mass": mass, "length": np.where(rng.random(count) < 0.2, np.nan, 5 * mass + rng.integers(9, size=count))}
    animals = study.animals.assign(**traits, site=rng.choice(["north", "south", "west"], count))
    return study.replace(animals=animals, census=census)


def caught(column, survival=1.0, **settings):
    """Simulated captures at two sites that differ in detection."""
    rng = np.random.default_rng(1)
    site = np.repeat(["a", "b"], 100)
    captures = rng.random((200, 6)) < np.where(site == "a", 0.5, 0.2)[:, None]
    captures &= np.cumprod(rng.random((200, 6)) < survival, axis=1) > 0
    wide = pd.DataFrame({"ch": ["".join(map(str, row)) for row in captures.astype(int)], column: site})
    return sl.Study.from_histories(wide[captures.any(1)], simulated=True, **settings)


def fits():
    models, study, point = sl.models, colony(), {"method": "mle", "draws": 10}
    counted = {"fecundity": 0.7, "population": {"mature": 2, "oldest": 3}, "census": {"error": "lognormal", "cv": 0.1}}
    return {
        "map_spline": (models.cjs("~ s(mass, k=5) + site"), study, point | {"method": "map"}),
        "svi_measured": (models.cjs("~ measured(sst) + imputed(length)"), study, {"method": "svi", "draws": 20}),
        "mle_population": (models.cjs("~ (1 | year)", "~ mixture", mixture=2, **counted), study, point),
        "mle_popan": (models.popan(detection="~ site", entry="~ 1"), caught("site", 0.85), point),
        "mle_robust": (models.robust_design(emigration="none"), caught("site", 0.9, surveys=[3, 3]), point),
        "mle_closed_respelt": (models.closed("~ site"), caught("Site"), point),
    }


def main():
    FOLDER.mkdir(exist_ok=True)
    offered = {"names": surface.names(), "commands": surface.commands(), "config": record.config_keys()}
    warnings.simplefilter("ignore", sl.FitWarning)  # the fits are too short to be good
    expected = {}
    for name, (model, study, settings) in fits().items():
        sl.fit(model, study, progress=False, **settings).save(FOLDER / f"{name}.nc")
        expected[name] = record.expected_of(sl.load(FOLDER / f"{name}.nc"))
    contents = {
        "surface": offered,
        "expected": expected,
        "densities": {name: densities.of_config(name) for name in densities.CONFIGS},
    }
    for name, content in contents.items():
        (FOLDER / f"{name}.json").write_text(record.as_json(content) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
