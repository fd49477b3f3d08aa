"""Several surveys within an occasion, between which the population is closed."""

from collections.abc import Mapping, Sequence
from copy import copy
from functools import reduce

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_sealion._support.messages import advice
from pyro_sealion._support.wording import require_choice
from pyro_sealion.engine.core.animal_years import AnimalYears
from pyro_sealion.engine.core.setup import Encoded, Setup
from pyro_sealion.engine.core.states import States
from pyro_sealion.engine.core.values import Table, Values
from pyro_sealion.engine.core.variables import unless_own
from pyro_sealion.engine.matrices import Entry
from pyro_sealion.engine.observations.base import Detect, Observation, Row
from pyro_sealion.engine.rates.base import RateLike, rate_of
from pyro_sealion.study import Study, StudyError
from pyro_sealion.study.cleaning.encounters import survey_histories
from pyro_sealion.study.known_tables import SURVEYS_LOOKED

_PATTERN = "pattern of surveys"  # a passing variable, which no formula can name
_MOST_SURVEYS = 200  # in one session
HISTORY, GONE = "survey_history", "."  # the column, and its mark for a survey after the animal was lost


class Surveys(Observation):
    """The animal may be caught in each survey of a session, as `survey_history` records. Use it in place of `Detect`.

    `detection` can also read `session` and `survey`, which count from 1, `occasion`, which counts all the surveys, and
    `caught_before`, which is within the session. `losses` says when an animal that is `removed` leaves: "at_capture",
    its last in that session, or "after_session", so that it was at risk in every survey.

    >>> print(Surveys(0.3))
    caught in each survey of the session with probability 0.3
    """

    columns = (HISTORY,)

    def __init__(self, detection: RateLike, *, losses: str = "after_session") -> None:
        require_choice("losses", losses, ("after_session", "at_capture"))
        self.rates, self._each, self._given_caught = (rate_of(detection),), Detect(detection), False
        self.losses = losses

    def prepare(self, study: Study) -> Study:
        if self.losses != "at_capture" or not (rows := missed_after_loss(study)).any():
            return study
        sightings = study.sightings
        sightings.loc[rows, HISTORY] = [each.rstrip("0").ljust(len(each), GONE) for each in sightings[HISTORY][rows]]
        return study.replace(sightings=sightings)

    @property
    def at_marking(self) -> "Surveys":
        first = copy(self)
        first._given_caught = True
        return first

    def entries(self, states: States) -> list[Entry]:
        return self._each.entries(states)

    def encode(self, states: States, cells: AnimalYears, setup: Setup) -> Encoded:
        """[context, state, column]: each survey's probability of capture, then of recapture, and then their number."""
        study, counts = setup.study, setup.study.surveys
        if not 1 < (most := counts.max()) <= _MOST_SURVEYS:
            problem = (
                f"This model needs sessions of 2 to {_MOST_SURVEYS} surveys, and the study's have at most {most}. "
            )
            remedy = advice(
                "Name the columns by session and survey, as in 2007_1 and 2007_2, or read the study with <surveys=>."
            )
            raise StudyError(problem + remedy)
        own = unless_own(study, ["session", "survey", "occasion", "caught_before"])
        pattern, looked = surveys_looked(cells)
        read = setup.variables(self.rates[0]) - own - set(states.factors) | {"year", "looked", _PATTERN}
        place, frame = cells.with_values({_PATTERN: pattern}).distinct(read)
        each = cells.take(np.repeat(frame.index, 2 * most))
        session, survey = each.year - study.years[0], np.arange(len(each)) % most
        again = np.arange(len(each)) // most % 2 == 1
        variables = {"session": np.cumsum(counts > 0)[session], "survey": survey + 1, "caught_before": again}
        variables["occasion"] = (np.cumsum(counts) - counts)[session] + survey + 1
        held = each.values("looked") & (survey < counts[session]) & (survey >= again)
        held &= looked[np.repeat(pattern[frame.index], 2 * most), survey]
        each = each.with_values({name: variables[name] for name in own} | {"looked": held})
        detection = self._each.encode(states, each, setup).at(np.arange(len(each)).reshape(len(frame), -1))

        def matrix(values: Values, detection: Tensor, counts: Tensor) -> Tensor:
            return torch.cat([detection[..., 1].transpose(1, 2), counts[:, None, None].expand(-1, len(states), 1)], 2)

        return Encoded(place, Table(matrix, detection, counts=counts[session[:: 2 * most]].astype(float)))

    def read(self, row: Row, states: States) -> Sequence[float]:
        """Whether the record is blank, and then for each survey 1 if caught, 0 if not, and -1 if gone."""
        text = row[self.columns[0]] if row["seen"] else ""
        caught = [] if pd.isna(text) else [f"{GONE}01".index(mark) - 1 for mark in text]
        return [pd.isna(text) or (self._given_caught and not caught), *caught, *[False] * (_MOST_SURVEYS - len(caught))]

    def chance(self, matrix: Tensor, record: Tensor) -> Tensor:
        first, again = matrix[..., :-1].chunk(2, -1)
        marks = record[:, None, 1 : 1 + first.shape[-1]]
        caught = marks.clamp(min=0)
        detection = torch.where(caught.cumsum(-1) > caught, again, first).masked_fill(marks < 0, 0.0)
        history = reduce(torch.mul, torch.where(caught > 0, detection, 1 - detection).unbind(-1))
        at_all = 1 - reduce(torch.mul, (1 - first).unbind(-1))
        probability = torch.where(record[:, :1] > 0, at_all, history)
        return probability / at_all.clamp(min=1e-30) if self._given_caught else probability

    def sample(self, rows: Tensor, record: Mapping[str, np.ndarray], setup: Setup) -> dict[str, np.ndarray]:
        first, again = np.split(rows[:, :-1].numpy(), 2, 1)
        by_then = 1 - np.cumprod(1 - first, 1)
        uniform = torch.rand(len(rows), 1 + first.shape[1], dtype=rows.dtype).numpy()
        before = (by_then <= uniform[:, :1] * (by_then[:, -1:] if self._given_caught else 1)).sum(1, keepdims=True)
        survey = np.arange(first.shape[1])
        caught = (survey == before) | ((survey > before) & (uniform[:, 1:] < again))
        histories = survey_histories(caught, rows[:, -1].numpy().astype(int))
        return {"seen": caught.any(1), self.columns[0]: histories.to_numpy(object)}

    def __str__(self) -> str:
        given = ", given that it is caught in one" * self._given_caught
        until = ", until it is lost" * (self.losses == "at_capture")
        return f"caught in each survey of the session with probability {self.rates[0]}{given}{until}"


def surveys_looked(cells: AnimalYears) -> tuple[np.ndarray, np.ndarray]:
    """[cell] the number of its pattern, and [pattern, survey] whether it was looked for. Pattern 0 skips none."""
    own, most = cells.study.animal_years, cells.study.surveys.max()
    if own is None or SURVEYS_LOOKED not in own:
        return np.zeros(len(cells), np.int64), np.ones((1, most), bool)
    codes, patterns = pd.factorize(own[SURVEYS_LOOKED].where(own[SURVEYS_LOOKED].str.contains("0", na=False)))
    looked = np.array([[mark != "0" for mark in pattern.ljust(most)[:most]] for pattern in ["", *patterns]])
    return np.append(codes + 1, 0)[cells.rows("animal_years")], looked


def missed_after_loss(study: Study) -> np.ndarray:
    """[sighting] whether the animal was removed in that session, and has misses after its last capture."""
    sightings, animals = study.sightings, study.animals
    if animals is None or "removed" not in animals or HISTORY not in sightings:
        return np.zeros(0, bool)
    removed = sightings["id"].map(animals.set_index("id")["removed"]).to_numpy(float, na_value=np.nan)
    return (removed == sightings["year"].to_numpy()) & sightings[HISTORY].str.endswith("0", na=False).to_numpy(bool)
