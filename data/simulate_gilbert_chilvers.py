"""Write the SIMULATED study `gilbert_chilvers/` and its true values: python data/simulate_gilbert_chilvers.py

The cohorts, their sizes and all the values are those of Gilbert & Chilvers (2008), Tables 1 to 3. The 139 pups branded
in 2000 are from Edwards & Roberts (2021), Table 4.
"""

import json
from pathlib import Path

import pandas as pd

import pyro_sealion as sl

HERE = Path(__file__).parent
COHORTS = [1987, 1990, 1991, 1992, 1993, 1998, 1999, 2000, 2001, 2002, 2003]
TAGGED = [99, 154, 192, 233, 195, 261, 218, 248, 285, 174, 215]
SEASONS = range(2000, 2008)
TRUTH = {
    "pupping_peak": 0.78,
    "pupping_peak_age": 8.24,
    "pupping_rise": 2.85,  # half the peak at 5.39
    "pupping_plateau": 2.12,
    "pupping_fall": 6.93,  # and at 17.29
    "after_no_pup": 0.33,
    "mortality_lowest": 0.034,
    "mortality_lowest_age": 2.0,
    "mortality_young": 0.20,
    "mortality_old": 0.34,
    "mortality_exponent": 0.88,
    "first_year_survival": dict(
        zip(COHORTS, [0.20, 0.40, 0.52, 0.65, 0.66, 0.24, 0.48, 0.37, 0.51, 0.47, 0.82], strict=True)
    ),
    "times_seen_breeder": 14.19,
    "times_seen_young": 0.38,
    "times_seen_age_3": 2.36,
    "times_seen_age_20": 1.36,
    "brand_factor": 1.99,
    "zero_factor": 0.86,
    "intensity": dict(zip(SEASONS[:-1], [0.50, 0.68, 0.90, 1.16, 1.13, 0.82, 0.78], strict=True)),
    "variance_ratio": {"nonbreeder": 14.65, "breeder": 5.09},
    "mothering": {"nonbreeder": 0.003, "breeder": 0.37},
    "mothering_concentration": 10.24,
    "birth_seen": dict(zip(SEASONS, [0.44, 0.10, 0.17, 0.09, 0.23, 0.28, 0.27, 0.45], strict=True)),
}


def simulated(seed: int = 0) -> sl.Study:
    cohort = pd.Series(COHORTS).repeat(TAGGED).reset_index(drop=True)
    branded = (cohort == 2000) & (cohort.groupby(cohort).cumcount() < 139)
    ids = [f"S{number:04d}" for number in cohort.index]
    years = range(COHORTS[0], SEASONS.stop)
    design = sl.Study(
        animals=pd.DataFrame({"id": ids, "cohort": cohort, "mark": branded.map({True: "brand", False: "tag"})}),
        sightings=pd.DataFrame(columns=["id", "year"]),
        effort=pd.DataFrame({"year": years, "effort": [None if year in SEASONS else 0 for year in years]}),
    )
    study = sl.simulate(sl.models.gilbert_chilvers(), design, TRUTH, seed=seed)
    return study.replace(
        sightings=study.sightings.assign(status="unknown").convert_dtypes(),
        description="SIMULATED counts for 2,274 sea lion cows, from the estimates of Gilbert & Chilvers (2008).",
    )


if __name__ == "__main__":
    sl.write_study(simulated(), HERE / "gilbert_chilvers", force=True)
    (HERE / "gilbert_chilvers_truth.json").write_text(json.dumps(TRUTH, indent=1) + "\n")
