"""Which observations a likelihood scores, after a model has dropped, recoded or conditioned on some."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from pyro_sealion.engine.bound import BoundModel
from pyro_sealion.engine.core.animal_years import AnimalYears
from pyro_sealion.engine.core.expressions import Expression
from pyro_sealion.engine.core.states import DEAD
from pyro_sealion.engine.histories import last_years
from pyro_sealion.engine.observations.base import Observation, Record
from pyro_sealion.engine.observations.first_capture import Start
from pyro_sealion.engine.transitions.hidden_factors import Measurement
from pyro_sealion.study import normalise_label

Records = dict[str, pd.DataFrame]  # by the words that name them in a message


class Scored(NamedTuple):
    """Two likelihoods can be compared only if they score the same records, given the same event."""

    conditions_on: str
    histories: Records  # who was followed, when they were looked for and seen, and what the sightings say
    first: Records  # what the sightings at marking say, where the likelihood explains that
    given: Records  # and where it takes that as known
    terms: Records
    sample_size: int


def scored(bound: BoundModel) -> Scored:
    model, study, terms = bound.model, bound.prepared, bound.other_terms
    others = {f"the {name} term": term.scored for name, term in terms.items()}
    size = sum(term.aicc_size for term in terms.values())
    histories: Records = {}
    first: Records = {}
    given: Records = {}
    if bound.histories is not None:
        animals = study.animals.assign(last=last_years(study))[~_left_out(bound)]
        seen = study.sightings.merge(animals[["id", "marked", "last"]], on="id")
        later, at_marking = seen[seen["year"] > seen["marked"]], seen[seen["year"] == seen["marked"]]
        histories = {
            "the animals that count": animals[["id", "marked"]],
            "the histories": later[["id", "year"]].assign(dead=later["status"] == DEAD),
            "when animals were looked for": _unobserved(bound, animals),
            **_records(bound, model.observation, later, "the sightings' {}"),
        }
        starts = [block for block in model.start if isinstance(block, Start)]
        given = _records(bound, starts, at_marking, "the {} at marking")
        first = _records(
            bound, (block for block in model.start if block not in starts), at_marking, "the {} at marking"
        )
        # Releases that could be seen again, as MARK counts them.
        size += (animals["marked"] < animals["last"]).sum() + (
            (later["year"] < later["last"]) & (later["status"] != DEAD)
        ).sum()
    size = size if model.sample_size is None else model.sample_size(study)
    return Scored(model.conditions_on, histories, first, given, others, int(size))


def _left_out(bound: BoundModel) -> np.ndarray:
    """[animal] whether its history is certain whatever the parameters, while others marked with it are explained."""
    with torch.no_grad():
        certain = bound.animal_log_likelihood(bound.setup.starting_values(generic=True)).abs().cpu().numpy() < 1e-9
    return (
        certain & ~pd.Series(certain).groupby(bound.prepared.animals["marked"].to_numpy()).transform("all").to_numpy()
    )


def _unobserved(bound: BoundModel, animals: pd.DataFrame) -> pd.DataFrame:
    """The years without effort, for all or for one animal, and the year to which each is followed."""
    study = bound.prepared
    idle = [year for year in study.years_without_effort if study.years[0] < year <= study.years[-1]]
    parts = [animals[["id", "last"]].rename(columns={"last": "year"}), pd.DataFrame({"id": "", "year": idle})]
    if (own := study.animal_years) is not None and "effort" in own:
        parts.append(own.loc[(own["effort"] == 0) & ~own["year"].isin(idle), ["id", "year"]])
    return pd.concat([part.assign(kind=kind) for kind, part in enumerate(parts) if len(part)])


def _records(bound: BoundModel, blocks: Iterable[Observation], seen: pd.DataFrame, name: str) -> Records:
    """What some blocks read in some sightings, without the blanks."""
    records = {}
    for block in blocks:
        for column in (column for column in block.columns if column in seen):
            said = seen[column].dropna()
            said = said.map({value: _meaning(block, value) for value in said.unique()}).dropna()
            rows = seen.loc[said.index, ["id", "year"]].assign(value=said)
            if len(rows := rows[_applies(bound, block, rows)]):
                records[name.format(column)] = rows
    return records


def _meaning(block: Observation, value: object) -> str | None:
    """A record as the codes that it stands for; None if it could be any."""
    if isinstance(block, Measurement):
        return block.meaning(value)
    label = normalise_label(value)
    if not isinstance(block, Record):
        return label
    codes = {normalise_label(block.codes[number]) for number in block.meanings.get(label, ())}
    return " or ".join(sorted(codes)) if 0 < len(codes) < len(block.codes) else None


def _applies(bound: BoundModel, block: Observation, rows: pd.DataFrame) -> np.ndarray:
    """[row] whether a record's `when` holds, as far as that is known."""
    study, when = bound.prepared, block.when if isinstance(block, Record) else None
    if (
        when is None
        or not len(rows)
        or (condition := Expression(when)).variables & {*bound.model.state_space.factors, "code"}
    ):
        return np.ones(len(rows), bool)
    cells = AnimalYears(
        study, study.animals, pd.Index(study.animals["id"]).get_indexer(rows["id"]), rows["year"].to_numpy()
    )
    place, frame = cells.distinct(condition.variables)
    return condition.holds(frame)[place]
