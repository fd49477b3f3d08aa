"""Pupping rates from counts of behaviour: the model of Gilbert & Chilvers (2008)."""

from collections.abc import Mapping
from typing import Literal

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_sealion._support.wording import require_choice
from pyro_sealion.blocks import (
    Apply,
    Breed,
    Cases,
    Classes,
    Constant,
    Known,
    Model,
    Survive,
    TimesOutOf,
    TimesSeen,
    YesNo,
    domed,
    u_shaped,
)
from pyro_sealion.engine.core.contexts import cross
from pyro_sealion.engine.core.priors import PriorLike
from pyro_sealion.engine.core.setup import Encoded, Setup
from pyro_sealion.engine.core.values import Derived, Table, Values
from pyro_sealion.engine.description import Description
from pyro_sealion.engine.rates.base import Rate
from pyro_sealion.engine.rates.curves import below_one
from pyro_sealion.engine.rates.estimated import Each
from pyro_sealion.engine.rates.specs import RateSpec, as_rate
from pyro_sealion.hmm.propagation import propagate
from pyro_sealion.models.problems import name_rows, raise_any
from pyro_sealion.models.registry import ready_made
from pyro_sealion.models.sea_lions import season_counts, statuses
from pyro_sealion.models.sea_lions.statuses import BY_STATUS, STATES
from pyro_sealion.study import Study

_COUNTS = ("times_seen", "times_mothering", "birth_seen")
_DESCRIPTION = Description(
    "a model of pupping rate from counts of behaviour (Gilbert & Chilvers 2008)",
    {
        "Gilbert & Chilvers 2008": (
            "Gilbert DJ, Chilvers BL (2008). Final report on New Zealand sea lion pupping rate. NIWA "
            "Client Report WLG2008-77."
        ),
    },
    young="pups",
    is_published=True,
    rates={"pupping": "The probability that a living female has a pup."},
)


@ready_made
def gilbert_chilvers(
    *,
    births: Literal["published", "if_seen"] = "published",
    survival: RateSpec = None,
    first_year_survival: RateSpec = None,
    breeding: RateSpec = None,
    mean_times_seen: RateSpec = None,
    intensity: RateSpec = None,
    mothering: RateSpec = None,
    birth_seen: RateSpec = None,
    priors: Mapping[str, PriorLike] | None = None,
) -> Model:
    """Cows whose breeding is hidden, and is told from `times_seen`, `times_mothering` and `birth_seen` in a season.

    Mortality includes the loss of a cow's last tag. Give years without such counts an `effort` of 0.

    Args:
        births: a birth is seen whether or not she is counted as seen ("published"), or only "if_seen".
        survival, first_year_survival, breeding: formulas or other rates to use in place of the report's U-shaped
            mortality, survival for each cohort and domed pupping. Breeding reads her new `age` and last year's `state`.
        mean_times_seen, intensity, mothering, birth_seen: likewise for the mean count of a tagged cow, its yearly
            multiplier, the share of sightings as a mother, and the probability of seeing a tagged cow's birth.
        priors: replacements by name.

    >>> list(gilbert_chilvers().parameters)[:2]
    ['first_year_survival', 'after_no_pup']
    """
    require_choice("births", births, ("published", "if_seen"))
    first_year = as_rate("first_year_survival", first_year_survival, Each("first_year_survival", "cohort"))
    survives = Cases({"age < 1": first_year}, as_rate("survival", survival, 1 - u_shaped("mortality")), name="survival")
    after = Cases({"state == 'breeder'": 1.0}, Constant("after_no_pup", start=0.4))
    breeds = Cases({"age < 4": 0.0}, as_rate("breeding", breeding, domed("pupping") * after), name="breeding")

    brand_factor = Constant("brand_factor", "LogNormal(0, 1)", kind="positive", start=1.5)
    branded = Cases({"mark != 'brand'": 1.0, "year > branded": brand_factor}, 1.0, name="branding")
    yearly = Each("intensity", "year", "LogNormal(0, 1)", kind="positive", start=1.0, last=1)
    mean = as_rate("mean_times_seen", mean_times_seen, _mean_times_seen(), kind="positive")
    times_seen = TimesSeen(
        mean * as_rate("intensity", intensity, yearly, kind="positive") * branded,
        Classes("variance_ratio", BY_STATUS, "Uniform(1, 100)", kind="positive", start=8.0),
        zeros=Cases({"state == 'breeder'": 1.0}, Constant("zero_factor", start=0.8)),
    )
    birth = as_rate("birth_seen", birth_seen, Each("birth_seen", "year", start=0.25))
    easier = Apply(below_one, birth * branded, text="{}, kept under 1")
    breeders_birth = Cases({"state != 'breeder'": 0.0, "mark == 'brand'": easier}, birth)
    share = as_rate("mothering", mothering, Classes("mothering", BY_STATUS, start=[0.02, 0.3]))
    concentration = Constant("mothering_concentration", "LogNormal(2, 1.5)", kind="positive", start=8.0)

    return Model(
        name="gilbert_chilvers",
        description=_DESCRIPTION,
        states=STATES,
        start=season_counts.start(["breeder"]),
        transition=Survive(survives) >> Breed(_WithMean(breeds)),
        observation=[
            times_seen,
            YesNo("birth_seen", breeders_birth, sees_alone=births == "published"),
            TimesOutOf("times_mothering", "times_seen", share, concentration),
        ],
        prepare=_prepare,
        females_only=True,
    )


def _mean_times_seen() -> Rate:
    def mean(label: str, start: float) -> Rate:
        return Constant(f"times_seen_{label}", "LogNormal(1, 2)", kind="positive", start=start)

    towards_20 = Known("(minimum(age, 20) - 3) / 17")
    line = mean("age_3", 2.0) * (1 - towards_20) + mean("age_20", 2.0) * towards_20
    cases = {"state == 'breeder'": mean("breeder", 10.0), "age < 3": mean("young", 0.5)}
    return Cases(cases, line, name="mean_times_seen")


class _WithMean(Rate):
    """A breeding rate, which also reports `mean_pupping`: the share of cows of each age that pup.

    That needs no more than this rate only if it depends on age and state alone, and survival not on state.
    """

    def __init__(self, breeding: Rate) -> None:
        self.parts = (breeding,)

    def encode(self, frame: pd.DataFrame, setup: Setup) -> Encoded:
        if self.variables <= {"age", "state"} and "state" not in setup.model.rate("survival").variables:
            setup.once(self, lambda: self._report(frame["age"], setup))
        return setup.encode(self.parts[0], frame)

    def _report(self, needed: pd.Series, setup: Setup) -> None:
        ages = range(statuses.FIRST_BREEDING, int(np.nanmax([0, *needed])) + 1)
        if not ages:
            return
        grid = cross(pd.DataFrame({"age": ages}), pd.DataFrame({"state": pd.Categorical(STATES, STATES)}))

        def mean(values: Values, breeds: Tensor, start: Tensor) -> Tensor:
            return torch.stack(propagate(start, torch.stack([1 - breeds, breeds], -1).view(-1, 2, 2))[1:])[:, 1]

        shares = Table(mean, setup.encode(self.parts[0], grid).at(), start=[1.0, 0.0])
        setup.add(Derived("mean_pupping", shares, "probability", ages, "age", settable=False))


def _prepare(study: Study) -> Study:
    if study.animals is None:
        return study
    study = season_counts.with_marks(study)
    animals = study.animals
    given = animals.get("branded", pd.Series(np.nan, animals.index))
    branded = pd.to_numeric(given, errors="coerce")
    problems = season_counts.check(study, _COUNTS, ["breeder"])
    problems += name_rows(
        study,
        "animals",
        animals[given.notna() & ~((branded >= animals["marked"]) & (animals["mark"] == "brand"))],
        "{id} has branded = {branded}. Give a year from her marking on and the mark 'brand', or leave it blank.",
    )
    raise_any(problems)
    return study.replace(animals=animals.assign(branded=branded.fillna(animals["marked"])))
