"""Write the SIMULATED study `mackenzie/` and its true values: python data/simulate_mackenzie.py

From MacKenzie (2012) come the 2,133 females, the seasons 1998 to 2011, the cohorts and the rates of tag loss. The
report shows its other estimates only in figures, so those here are invented, to follow the patterns in its text. The
cohorts' relative sizes and marks follow Edwards & Roberts (2021), Table 4, and the older animals that enter in 1998
number as many as Gilbert & Chilvers (2008) saw again.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import pyro_sealion as sl

HERE = Path(__file__).parent
SEASONS = range(1998, 2012)
ADULTS = {1990: 31, 1991: 62, 1992: 88, 1993: 78}
PUPS = [
    *[(1998, "chip", 230), (1999, "chip", 191), (2000, "brand", 126), (2000, "chip", 95), (2001, "chip", 261)],
    *[(2002, "chip", 157), (2003, "tag", 190), (2004, "tag", 228), (2005, "tag", 206), (2006, "tag", 190)],
]
CLASSES = ["0-3", "nonbreeder 4-14", "nonbreeder 15+", "breeder 4-14", "breeder 15+"]
YEAR_SD = {
    "survival_year_nonbreeder": 0.4,
    "survival_year_breeder": 0.25,
    "breeding_year_nonbreeder": 0.35,
    "breeding_year_breeder": 0.25,
}
DAILY = {  # young, non-breeder, breeder
    "brand": [0.03, 0.12, 0.30],
    "tag": [0.015, 0.05, 0.14],
    "chip": [0.002, 0.005, 0.015],
}


def truth(seed: int = 0) -> dict:
    random = np.random.default_rng(seed)

    def by_year(values: np.ndarray) -> dict[int, float]:
        return dict(zip(SEASONS, values.round(5).tolist(), strict=True))

    values = {
        "survival": dict(zip(CLASSES, [0.80, 0.89, 0.75, 0.94, 0.85], strict=True)),
        "breeding": dict(zip(CLASSES, [0.04, 0.27, 0.30, 0.68, 0.60], strict=True)),
        "present": dict(zip(CLASSES, [0.35, 0.75, 0.65, 0.98, 0.97], strict=True)),
        "two_tags_to": {"2": 0.82, "1": 0.14, "0": 0.04},
        "last_tag_lost": 0.11,
        "second_tag_odds": 1.3,
    }
    for name, sd in YEAR_SD.items():
        values |= {f"{name}_sd": sd, name: by_year(random.normal(0, sd, len(SEASONS)))}
    for mark, means in DAILY.items():
        for label, mean in zip(["young", "nonbreeder", "breeder"], means, strict=True):
            values[f"daily_{mark}_{label}"] = by_year(mean * random.lognormal(0, 0.2, len(SEASONS)))
    return values


def simulated(seed: int = 0) -> sl.Study:
    random = np.random.default_rng([seed, 1])
    groups = [*((cohort, "tag", count) for cohort, count in ADULTS.items()), *PUPS]
    animals = pd.DataFrame([group[:2] for group in groups for _ in range(group[2])], columns=["cohort", "mark"])
    animals = animals.assign(id=[f"S{number:04d}" for number in animals.index], marked=animals["cohort"].clip(1998))
    adults = animals[animals["cohort"] < 1998]
    entries = adults[["id"]].assign(
        year=1998,
        status=random.choice(["nonbreeder", "breeder"], len(adults)),
        tags=random.choice([2, 1], len(adults)),
    )
    effort = pd.DataFrame({"year": SEASONS, "effort": random.integers(55, 86, len(SEASONS))})
    design = sl.Study(animals=animals, sightings=entries, effort=effort)
    study = sl.simulate(sl.models.mackenzie(), design, truth(seed), seed=seed)

    # Tags go uncounted in a fifth of the sightings, and a tenth of the adult non-breeders look like mothers.
    seen = study.sightings.copy()
    age, later = seen["year"] - seen["id"].map(animals.set_index("id")["cohort"]), seen["year"] > 1998
    seen["tags"] = seen["tags"].mask(later & (random.random(len(seen)) < 0.2))
    doubtful = (seen["status"] == "nonbreeder") & (age >= 4) & (random.random(len(seen)) < 0.1)
    seen["status"] = seen["status"].mask(doubtful, "probable_breeder").mask(age < 4, "immature")
    return study.replace(
        sightings=seen.convert_dtypes(),
        description="SIMULATED daily resightings of 2,133 female sea lions, after MacKenzie (2012).",
    )


if __name__ == "__main__":
    sl.write_study(simulated(), HERE / "mackenzie", force=True)
    (HERE / "mackenzie_truth.json").write_text(json.dumps(truth(), indent=1) + "\n")
