"""Pups found dead, as known deaths or as marked pups that are never seen again."""

from collections.abc import Iterator

import pandas as pd

from pyro_sealion._support.diagnostics import Diagnostic, note
from pyro_sealion._support.messages import advice
from pyro_sealion.engine.core.setup import Encoded, Setup
from pyro_sealion.engine.core.variables import may_mean
from pyro_sealion.engine.rates.base import Rate
from pyro_sealion.study import Study

PHANTOM = "mark == 'phantom'"


def remarks(setup: Setup, unseen: bool) -> Iterator[Diagnostic]:
    animals = setup.study.animals
    count = 0 if animals is None else (animals["mark"] == "phantom").sum()
    if count and unseen:
        text = f"The {count} phantoms count as pups never seen again, each with the commonest mark of her cohort."
        yield note("phantoms", text, quantities=["mark"])
    elif count:
        problem = f"Scoring the {count} phantoms as the report does biases pup survival low."
        yield note("phantoms", problem, advice("<phantoms='unseen'> does not."), ["mark"])


class AsTheirCohort(Rate):
    """A rate that reads a phantom's mark as the commonest of her cohort, in the fitted study; or else as "tag".

    With a mark that no survivor shares, being unseen would be put down to the mark, and not to her death.
    """

    reads = frozenset({"cohort"})

    def __init__(self, rate: Rate) -> None:
        self.parts, self.kind = (rate,), rate.kind

    def encode(self, frame: pd.DataFrame, setup: Setup) -> Encoded:
        fitted = setup.once((AsTheirCohort, "marks"), lambda: _commonest_marks(setup.study))
        for name in mark_spellings(self):
            if (phantom := frame[name] == "phantom").any():
                marks = frame["cohort"].map(_commonest_marks(setup.study) | fitted).astype(object)
                frame = frame.assign(**{name: frame[name].mask(phantom, marks.where(marks.notna(), "tag"))})
        return setup.encode(self.parts[0], frame)


def mark_spellings(rate: Rate) -> list[str]:
    """The names under which a rate reads the column `mark`."""
    return [name for name in sorted(rate.variables) if may_mean(name, "mark")]


def _commonest_marks(study: Study) -> dict[int, str]:
    if (animals := study.animals) is None:
        return {}
    pups = animals[(animals["mark"] != "phantom") & (animals.get("cohort", animals["marked"]) == animals["marked"])]
    return pups.groupby("marked")["mark"].agg(lambda marks: marks.mode().iloc[-1]).to_dict()
