"""Make data/recruitment: SIMULATED histories for 259 females branded in 1991 and followed to 2008.

The note that defines the model prints no estimates. Lifetime and recruitment are at the means of its priors, and the
two detection probabilities are assumed. Run it with `python data/simulate_recruitment.py`.
"""

import json
from pathlib import Path

import pandas as pd

import pyro_sealion as sl

TRUTH = {"mean_lifetime": 25.0, "log_recruitment_age": 1.6, "detection": 0.6, "pup_detection": 0.5}


def main(folder: Path) -> None:
    ids = [f"S{number:03}" for number in range(1, 260)]
    design = sl.Study(
        animals=pd.DataFrame({"id": ids, "cohort": 1991, "mark": "brand"}),
        sightings=pd.DataFrame({"id": ids, "year": 1991, "status": "pup"}),
        effort=pd.DataFrame({"year": range(1991, 2009), "effort": None}),
    )
    study = sl.simulate(sl.models.recruitment_lifetime(), design, TRUTH, seed=0)
    about = (
        "California sea lions: SIMULATED histories for as many females as were branded on San Miguel Island in 1991."
    )
    sl.write_study(study.replace(description=about), folder / "recruitment", force=True)
    (folder / "recruitment_truth.json").write_text(json.dumps(TRUTH) + "\n")


if __name__ == "__main__":
    main(Path(__file__).parent)
