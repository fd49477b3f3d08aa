"""Models of other people's data with known results. Each function takes the data folder and gives (model, study).

docs/agreement.md names the sources of the files, which are not part of this project.

    python examples/reference_models.py DATA_FOLDER geese
"""

import sys
import tomllib
from itertools import product
from math import exp
from pathlib import Path

import pandas as pd

import pyro_sealion as sl
from pyro_sealion.blocks import REST, Cases, Classes, Detect, Formula, Model, Move, Record, StartAs, Survive

Reference = tuple[Model, sl.Study]


def _histories(folder: Path, name: str, **settings: object) -> sl.Study:
    return sl.read_study(Path(folder) / name / "histories.csv", **settings)


def _from_config(folder: Path, name: str, **changes: object) -> Reference:
    config = tomllib.loads(Path(__file__).with_name(f"{name}.toml").read_text(encoding="utf-8"))
    study = sl.read_study(Path(folder) / name / config["study"].pop("path"), **config["study"])
    return getattr(sl.models, config["model"].pop("name"))(**config["model"] | changes), study


def dipper(folder: Path, survival: str = "~ 1", detection: str = "~ 1") -> Reference:
    return sl.models.cjs(survival, detection), sl.read_study(
        Path(folder) / "dipper" / "dipper.inp", groups=["male", "female"], first_year=1981
    )


def california(folder: Path) -> Reference:
    return _from_config(folder, "california")


def geese(folder: Path) -> Reference:
    model = sl.models.multistate(states=[1, 2, 3], survival="~ state", detection="~ state")
    return model, _histories(folder, "geese")


def shearwater(folder: Path) -> Reference:
    """Code 3 is a bird whose breeding state was not ascertained."""
    model = sl.models.multistate(["N", "B"], recorded_as={"N": [3, 1], "B": [3, 2]})
    return model, _histories(folder, "shearwater")


def marked_tagloss(folder: Path) -> Reference:
    """Simulated by the authors of the R package marked."""
    model = sl.models.cjs(tag_loss="~ 0 + tag", tags=["1", "2"], tag_dependence="~ 1", permanent="perm == 'yes'")
    return model, _histories(folder, "marked_tagloss")


def steller_a(folder: Path) -> Reference:
    return _from_config(folder, "steller")


def steller_b(folder: Path, lag: int = 0) -> Reference:
    """Detection falls in three years of less effort, and a pup is found more often the more days she is seen.

    With `lag=1` the days are those of the year before, as in the authors' code. Class 4 of `days` is none.
    """
    stage = "where(state == 'breeder', 6, where(state == 'nonbreeder' or age >= 6, 7, age))"
    found = {"formula": "~ 0 + C(days)", "fixed": {"code == 'with_pup' and days == 4": 1 / (1 + exp(5))}}
    model, study = _from_config(folder, "steller", detection=f"~ 0 + C({stage}) + less_effort", classification=found)
    days = pd.read_csv(Path(folder) / "steller" / "num_resight_EAST.csv").rename(columns={"AnimalID": "id"})
    days = days.melt("id", var_name="year", value_name="days")
    years = pd.DataFrame({"year": study.years})
    return model, study.replace(
        animal_years=days.assign(year=days["year"].astype(int) + lag),
        covariates=years.assign(less_effort=years["year"].isin([2006, 2017, 2018]).astype(int)),
    )


def elephant_seal_states(folder: Path) -> Reference:
    """P has never bred, B is breeding, and N has bred but is not breeding now."""
    ages = {str(age): f"age == {age}" for age in range(4)} | {"4+": "age >= 4"}
    model = sl.models.multistate(
        ["P", "B", "N"],
        survival={"classes": {"adult": "state != 'P'", **ages}},
        transition={"classes": {"stop": "B->N", "resume": "N->B", **{age: ages[age] for age in ("2", "3", "4+")}}},
        forbidden=["P->N", "B->P", "N->P", "state == 'P' and to == 'B' and age < 2"],
        recorded_as={"P": 1, "B": 2, "N": 1},
        first="P",
    )
    return model, _histories(folder, "elephant_seal_states")


def elephant_seal_tags(folder: Path, formula: str = "~ 1") -> Reference:
    """Three surveys a year, and two tags that are never lost together: a model of one's own, from the blocks.

    The rates have the authors' names. With the formula "~ C(year)" it is their `hmm_01`.
    """
    # Odd codes have one tag and even codes two. They run through who was seen in the moult, odd weeks and even weeks.
    surveys = ["".join(letters) for letters in product(("m", ""), ("u", ""), ("e", ""))][:-1]
    codes = {2 * i + tags: {"status": seen, "tags": tags} for i, seen in enumerate(surveys) for tags in (1, 2)}
    study = _histories(folder, "elephant_seal_tags", codes=codes, unseen=[0, 15])

    s0, s_n, s_b, f3, f4, bb, nb, q_n, q_b, odd, even = (
        Formula(name, formula) for name in ("s0", "sN", "sB", "f3", "f4", "bb", "nb", "qN", "qB", "pBu", "pBe")
    )
    survival = Cases({"age == 0": s0, "state == 'B'": s_b}, s_n)
    first_pup = Cases({"age < 2": 0.0, "age == 2": f3, "age == 3": f4}, 1.0)
    loss = Classes("tag_loss", {"ti": "tagloc == 1", "to": "tagloc == 0", "ti_new": "tagloc == 2"}, start=0.1)

    in_any = 1 - (1 - q_b) * (1 - odd) * (1 - even)
    given_seen = {}
    for seen in surveys:
        m, u, e = (rate if letter in seen else 1 - rate for letter, rate in zip("mue", (q_b, odd, even), strict=True))
        given_seen[seen] = m * u * e / in_any
    model = Model(
        name="elephant seals",
        states={"state": ["P", "B", "N"], "tags": [2, 1, 0]},
        start=StartAs("tags", {2: 2, 1: 1}, by="tags"),
        transition=Survive(survival)
        >> Move({"P": {"B": first_pup, "P": REST}, "B": {"B": bb, "N": REST}, "N": {"B": nb, "N": REST}})
        >> Move({2: {1: loss, 2: REST}, 1: {0: loss, 1: REST}}, by="tags"),
        observation=[
            Detect(Cases({"tags == 0": 0.0, "state == 'B'": in_any}, q_n)),
            Record("status", {"P": {"m": 1.0}, "N": {"m": 1.0}, "B": given_seen}),
            Record("tags", {2: {2: 1.0}, 1: {1: 1.0}}, by="tags"),
        ],
    )
    return model, study


if __name__ == "__main__":
    fit = sl.fit(*globals()[sys.argv[2]](Path(sys.argv[1])), method="mle")
    print(fit.summary().to_string(), f"-2 ln L = {fit.deviance:.5f}", sep="\n")
