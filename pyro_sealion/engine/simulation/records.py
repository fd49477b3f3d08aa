"""A model's observations, encoded once for records that change from one replicate to the next."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from pyro_sealion.engine.core.animal_years import AnimalYears
from pyro_sealion.engine.core.contexts import group
from pyro_sealion.engine.core.states import DEAD
from pyro_sealion.engine.core.values import Values
from pyro_sealion.engine.matrices import encode_matrix
from pyro_sealion.engine.observations.base import Observation, Record
from pyro_sealion.engine.observations.counts import YesNo
from pyro_sealion.engine.process import ProcessSetup
from pyro_sealion.engine.simulation.ambiguous_codes import Codes, blank_shares

SEEN = "seen"  # the status of every sighting, where the model reads none


@dataclass(frozen=True)
class Records:
    """The cells that were seen, and what each sighting holds in the columns that the model reads."""

    at: np.ndarray
    columns: dict[str, np.ndarray]

    @property
    def alive(self) -> np.ndarray:
        return self.columns["status"] != DEAD if "status" in self.columns else np.ones(len(self.at), bool)


class Observer:
    """Draws records for some cells, and gives their chances. Within a `stratum`, records are equally often vague."""

    def __init__(
        self, blocks: Sequence[Observation], cells: AnimalYears, stratum: np.ndarray, setup: ProcessSetup
    ) -> None:
        self.blocks, self.stratum, self.states = blocks, stratum, setup.model.state_space
        seen = cells.with_values({"seen": True})
        self.matrices = [encode_matrix(block, self.states, seen, setup) for block in blocks]
        self.codes = {block.columns[0]: Codes(block) for block in blocks if isinstance(block, Record)}
        # Blocks leave no blanks for a study without sightings. They are added here, by stratum.
        self._complete = ProcessSetup(setup.model, setup.study.replace(sightings=setup.study.sightings.iloc[:0]))

        sightings, rows = setup.study.sightings, cells.rows("sightings")
        at, strata = np.flatnonzero(rows >= 0), stratum.max() + 1
        alive = sightings["status"].to_numpy()[rows[at]] != DEAD
        columns, self.blurring, self.blanks = {}, {}, {}
        for block, (context, table) in zip(blocks, self.matrices, strict=True):
            for name in block.columns[:1]:
                found = sightings.reindex(columns=[name])[name].to_numpy(object, na_value=np.nan)[rows[at]]
                if name in self.codes:
                    codes, silent = self.codes[name], table(setup.starting_values(generic=True))[..., -1].numpy()
                    read = (silent[:, : len(self.states.live)] < 1).any(1)[context[at]]
                    columns[name] = np.where(read | (found == DEAD), codes.labels[codes.numbers(found)], np.nan)
                    self.blurring[name] = codes.blurring(found[read & alive], stratum[at][read & alive], strata)
                else:
                    if isinstance(block, YesNo):
                        answers = self._read(block, {name: found})
                        found = np.where(answers[:, 1] > 0, np.nan, answers[:, 0])
                    columns[name] = pd.Series(found).infer_objects().to_numpy()
                    self.blanks[name] = blank_shares(pd.isna(found)[alive], stratum[at][alive], strata)
        self.observed = Records(at, columns)

    def draw(self, state: np.ndarray, values: Values, seen: np.ndarray | None = None) -> Records:
        """Records of cells in these states. Which are `seen` is drawn too, unless it is given."""
        at = np.flatnonzero(state < len(self.states) - 1) if seen is None else seen
        record: dict[str, Any] = {} if seen is None else {"seen": np.ones(len(at), bool)}
        for number, (block, (context, table)) in enumerate(zip(self.blocks, self.matrices, strict=True), 1):
            rows = torch.from_numpy(values.once(table).numpy()[context[at], state[at]])
            record = record | block.sample(rows, record, self._complete)
            if not any(later.sees_alone for later in self.blocks[number:]):
                at, record = at[record["seen"]], {name: each[record["seen"]] for name, each in record.items()}
        # One number for all columns, so that a count is blank whenever the total that includes it is.
        chance, stratum = torch.rand(len(at), dtype=torch.float64).numpy(), self.stratum[at]
        columns = {name: self.codes[name].blur(record[name], stratum, each) for name, each in self.blurring.items()}
        columns |= {name: np.where(chance < each[stratum], np.nan, record[name]) for name, each in self.blanks.items()}
        return Records(at, columns)

    def missed(self, values: Values) -> np.ndarray:
        """[cell, state] the chance of no sighting."""
        chances = np.ones((len(self.stratum), len(self.states)))
        for block, (context, table) in zip(self.blocks, self.matrices, strict=True):
            matrix, row = values.once(table), {"seen": False, **dict.fromkeys(block.columns, np.nan)}
            record = torch.tensor(np.array(block.read(row, self.states), float)).expand(len(matrix), -1)
            chances *= block.chance(matrix, record).numpy().take(context, 0)
        return chances

    def chances(self, records: Records, missed: np.ndarray, values: Values) -> np.ndarray:
        """[cell, state] the chance of each cell's record."""
        chances = missed.copy()
        chances[records.at] = 1.0
        for block, (context, table) in zip(self.blocks, self.matrices, strict=True) if len(records.at) else ():
            numbers = self._read(block, {name: records.columns[name] for name in block.columns})
            record = torch.from_numpy(numbers).expand(len(records.at), -1)
            chances[records.at] *= block.chance(values.once(table)[context[records.at]], record).numpy()
        return chances

    def _read(self, block: Observation, columns: dict[str, np.ndarray]) -> np.ndarray:
        """[sighting, number] what the block makes of each sighting; one row for all if it reads no column."""
        size = max(map(len, columns.values()), default=1)
        place, first = group((pd.factorize(each)[0] + 1 for each in columns.values()), size)
        rows = ({"seen": True, **{name: each[at] for name, each in columns.items()}} for at in first)
        return (
            np.array([block.read(row, self.states) for row in rows], float, ndmin=2)[place]
            if size
            else np.zeros((0, 2))
        )

    @property
    def statuses(self) -> list[str]:
        """The labels that `status_numbers` counts by."""
        labels = self.codes["status"].labels if "status" in self.codes else [np.nan]
        return [SEEN if pd.isna(label) else str(label) for label in labels]

    def status_numbers(self, records: Records) -> np.ndarray:
        if "status" not in self.codes:
            return np.zeros(len(records.at), int)
        return self.codes["status"].numbers(records.columns["status"])

    def expected_statuses(self, seen: np.ndarray, values: Values) -> np.ndarray:
        """[cell, state] chances of being seen in each state -> [stratum, status] expected sightings."""
        for block, (context, table) in zip(self.blocks, self.matrices, strict=True):
            if block.columns == ("status",) and "status" in self.codes:
                true = np.einsum("ns,nsc->cn", seen, values.once(table).numpy().take(context, 0))
                totals = np.array([np.bincount(self.stratum, each) for each in true])
                return np.einsum("cg,gcl->gl", totals, self.blurring["status"])
        return np.bincount(self.stratum, seen.sum(1))[:, None]
