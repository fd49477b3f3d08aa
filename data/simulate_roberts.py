"""Make data/sandy_bay, sandy_bay_tags and dundas: SIMULATED histories from the estimates of Roberts et al. (2014).

Real: the numbers of phantoms and of pups tagged at Dundas (their Table 2-1), the estimates (Table 3-1), the census and
ages of breeders in sandy_bay (Tables 2-2 and 2-3), and the numbers tagged at Sandy Bay (Edwards & Roberts 2021,
Table 4, less branded pups). What the report does not tabulate is assumed below. Each *_truth.json holds the true
values for `roberts(run=8)`, `run=11` and `run=9`. Run it with `python data/simulate_roberts.py`.
"""

import json
import math
from pathlib import Path

import numpy as np
import pandas as pd

import pyro_sealion as sl

HERE = Path(__file__).parent
TABLE = pd.read_csv(HERE / "roberts_published" / "sandy_bay_estimates.csv")
NUMBERS = pd.read_csv(HERE / "roberts_published" / "phantom_tags.csv", index_col="year")
NAMES = {
    "pupping_after_pup": "pupping_after_pup",
    "pupping_after_rest": "pupping_after_rest",
    "first_pupping": "first_pupping_at_4",
    "odds_multiplier": "first_pupping_odds_multiplier",
    "survival_2_5": "survival_2_5",
    "survival_6_14": "survival_6_14",
}
# Near the values that the report's text gives for its run 1, and the same in every year.
DETECTION = {"1_2": 0.095, "3": 0.5, "4_5": 0.58, "6": 0.42, "7": 0.23, "nonbreeder": 0.52, "8_plus": 0.52}
FIRST_YEAR, SECOND_YEAR = 0.52, 0.68  # survival in run 1


def published(rate: str) -> pd.Series:
    rows = TABLE[TABLE["rate"] == rate]
    return pd.Series(rows["median"].to_numpy(), rows["year"].fillna(0).astype(int))


def estimates() -> dict:
    """Run 8's medians. Survival to age 2 is shared between its two years as in run 1, on the log scale."""
    to_two = published("survival_to_age_2")
    first = to_two ** (math.log(FIRST_YEAR) / math.log(FIRST_YEAR * SECOND_YEAR))
    return {
        **{name: published(rate) for name, rate in NAMES.items()},
        **{f"detection_{ages}": rate for ages, rate in DETECTION.items()},
        "survival_0": first.reindex([*first.index, 2011], fill_value=FIRST_YEAR),
        "survival_1": (to_two / first).rename(lambda cohort: cohort + 1),
        "survival_15_plus": published("survival_15_plus")[0],
    }


def with_tag_loss(rates: dict) -> dict:
    """Run 11's tag loss. The report found that it raised survival by about 0.08 at age 0 and 0.05 later."""
    raised = {name: rates[name] + (0.08 if name == "survival_0" else 0.05) for name in rates if "survival" in name}
    capped = {name: np.minimum(rate, 0.99) for name, rate in raised.items()}
    return rates | capped | {"tag_loss_0": 0.085, "tag_loss_1_plus": 0.049}


def at_dundas(rates: dict) -> dict:
    """Sandy Bay's survival. Dundas had under a third of the days of effort: resighting is assumed to be half."""
    return rates | {name: rate / 2 for name, rate in rates.items() if "detection" in name}


def simulated(run: int, rates: dict, tagged: pd.Series, phantoms: pd.Series, place: str) -> tuple[sl.Study, dict]:
    animals = pd.concat(
        pd.DataFrame({"cohort": counts.index.repeat(counts), "mark": mark})
        for mark, counts in {"tag": tagged, "phantom": phantoms}.items()
    )
    animals.insert(0, "id", [f"S{number:04}" for number in range(1, len(animals) + 1)])
    effort = pd.DataFrame({"year": range(1991, 2013), "effort": [0] * 8 + [None] * 14})
    design = sl.Study(animals=animals, sightings=pd.DataFrame(columns=["id", "year", "status"]), effort=effort)
    model = sl.models.roberts(run=run)
    truth = {}
    for name, quantity in model.bind(design).quantities.items():
        rate, labels = rates[name], quantity.labels
        truth[name] = round(rate, 4) if labels is None else pd.Series(rate, list(labels)).round(4).to_dict()
    study = sl.simulate(model, design, truth, seed=run)
    about = f"New Zealand sea lions, {place}: SIMULATED histories for the real numbers of female pups tagged."
    return study.replace(description=about), truth


def main(folder: Path) -> None:
    marks = sl.datasets.auckland_published().resight_totals
    tagged = marks[marks["mark"].isin(["tag", "chip"]) & (marks["year"] <= 2011)].groupby("year")["marked"].sum()
    sandy_bay = tagged.astype(int), NUMBERS["sandy_bay_phantom"], "Sandy Bay"
    dundas = NUMBERS["dundas_tagged"], NUMBERS["dundas_phantom"], "Dundas Island"
    real = {name: pd.read_csv(HERE / "sandy_bay" / f"{name}.csv") for name in ("census", "age_composition")}
    for name, (study, truth), tables in [
        ("sandy_bay", simulated(8, estimates(), *sandy_bay), real),
        ("sandy_bay_tags", simulated(11, with_tag_loss(estimates()), *sandy_bay), {}),
        ("dundas", simulated(9, at_dundas(estimates()), *dundas), {}),
    ]:
        sl.write_study(study.replace(**tables), folder / name, force=True)
        (folder / f"{name}_truth.json").write_text(json.dumps(truth) + "\n")


if __name__ == "__main__":
    main(HERE)
