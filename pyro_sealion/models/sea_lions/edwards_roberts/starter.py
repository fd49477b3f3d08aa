"""The example that `sealion init` writes by default: a small colony like that of the Auckland Islands."""

import numpy as np

from pyro_sealion import datasets
from pyro_sealion.models.starter import Starter
from pyro_sealion.study import Study


def starter() -> Starter:
    whole = datasets.auckland()
    animals = whole.animals.query("cohort >= 2000 and mark in ['brand', 'chip']").iloc[::3].drop(columns="marked")
    census = whole.census[whole.census["year"] >= 2000]
    design = Study(whole.sightings[whole.sightings["id"].isin(animals["id"])], animals, census=census)
    true_values = {
        "survival": [0.6, 0.88, 0.92],
        "pup_survival": np.random.default_rng(0).beta(12, 8, len(design.years) + 1).tolist(),
        "breeding": [0.2, 0.35, 0.5, 0.6, 0.68],
        "returning": [0.3, 0.6, 0.85],
        "classified": [0.7, 0.9],
        "chip_read": 0.85,
        "initial_pups": 600,
        "initial_departure": [0.0] * 8,
    }
    return Starter(
        'variant = "naive"  # pup survival varies by year\nsigma = 0.5\ninitial = "stable"', design, true_values
    )
