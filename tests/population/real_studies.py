"""The hoopoes of Schaub & Kéry (2022), section 9.2, and Steller sea lions in three regions of Alaska."""

import pandas as pd

import pyro_sealion as sl

# Posterior means and SDs, as printed.
HOOPOE = {
    "juvenile survival": (0.123, 0.012),
    "adult survival": (0.364, 0.020),
    "immigration": (0.281, 0.047),
    "fecundity at 1": (5.463, 0.286),
    "fecundity from 2": (6.137, 0.381),
    "survival_year_sd[0]": (0.280, 0.103),
    "survival_year_sd[1+]": (0.175, 0.107),
    "immigration_year_sd": (0.236, 0.190),
    "fecundity_year_sd[1]": (0.192, 0.046),
    "fecundity_year_sd[2+]": (0.226, 0.054),
    "detection[1]": (0.604, 0.040),
    "detection[2+]": (0.794, 0.033),
    "mature[2002]": (37.96, 5.23),
    "mature[2017]": (48.09, 3.86),
    "census_sd": (3.871, 2.636),
}


def hoopoe_study(folder):
    wide, years = (pd.read_csv(folder / "families" / "hoopoe" / f"{name}.csv") for name in ("histories", "years"))
    marked = wide.filter(regex=r"^\d{4}$").idxmax(axis=1).astype(int)
    wide["cohort"] = marked - (wide.pop("age_at_first") == "adult")
    broods = pd.wide_to_long(years, ["mothers", "fledglings"], "year", "age", sep="_").reset_index()
    return sl.Study.from_histories(
        wide,
        census=years[["year", "pairs"]].rename(columns={"pairs": "count"}),
        productivity=broods.drop(columns="pairs").rename(columns={"fledglings": "young"}),
    )


def hoopoe_model():
    spreads = dict.fromkeys(["survival_year_sd", "fecundity_year_sd", "immigration_year_sd"], "Uniform(0, 3)")
    return sl.models.cjs(
        survival="~ 0 + bins(age, [0, 1]) + (1 | year, by=bins(age, [0, 1]))",
        detection="~ bins(age, [1, 2])",
        fecundity="~ 0 + bins(age, [1, 2]) + (1 | year, by=bins(age, [1, 2]))",
        immigration="~ (1 | year)",
        population={"mature": 1, "oldest": 2, "initial": "adults", "demographic_noise": True},
        census={"error": "normal_sd", "of": "age >= 1", "estimated": True},
        # Those aged 1 are recruits plus immigrants, so their first number is the sum of two flat ones.
        priors={**spreads, "census_sd": "Uniform(0.4, 20)", "initial_adults": "Gamma([2, 1], 0.001)"},
    )


def steller_study(folder):
    sightings, animals, pups = (
        pd.read_csv(folder / "steller" / f"{name}.csv") for name in ("sightings", "animals", "pup_counts")
    )
    pups = pups[(pups["surveyed"] == 1) & pups["region"].isin(animals["region"]) & (pups["year"] <= 2018)]
    census = pups.rename(columns={"region": "colony", "pups": "count"}).assign(
        sd=pups["se"].where(pups["se"] > 0), female_share=0.5
    )
    return sl.Study(sightings, animals[["id", "cohort", "region"]], census=census.drop(columns=["surveyed", "se"]))


def steller_model():
    return sl.models.cjs(
        survival="~ bins(age, [0, 1, 2, 4]) + (1 | region)",
        detection="~ bins(age, [1, 4]) + region + (1 | year)",
        fecundity="~ (1 | region) + (1 | year)",
        population={"mature": 4, "oldest": 5, "colonies": "region", "initial": "equilibrium"},
        census={"error": "normal_sd", "estimated": True},
    )
