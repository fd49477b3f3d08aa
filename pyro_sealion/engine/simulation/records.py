"""A model's observations, encoded once for records that change from one replicate to the next."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from pyro_sealion.engine.core.animal_years import RECORDED, AnimalYears
from pyro_sealion.engine.core.setup import Encoded
from pyro_sealion.engine.core.states import DEAD
from pyro_sealion.engine.core.values import Table, Values
from pyro_sealion.engine.observations.base import Observation, Record, encode_records
from pyro_sealion.engine.observations.counts import YesNo
from pyro_sealion.engine.process import ProcessSetup
from pyro_sealion.engine.simulation.ambiguous_codes import Codes, shares


class Records(NamedTuple):
    """The cells that were seen, and what each sighting holds in the columns that the model reads."""

    at: np.ndarray
    columns: dict[str, np.ndarray]

    @property
    def alive(self) -> np.ndarray:
        return self.columns["status"] != DEAD if "status" in self.columns else np.ones(len(self.at), bool)

    def take(self, rows: np.ndarray) -> "Records":
        return Records(self.at[rows], {name: column[rows] for name, column in self.columns.items()})


class Observer:
    """Draws records for some cells. With `vague`, they are blank or ambiguous as often as the study's in a stratum."""

    def __init__(
        self, blocks: Sequence[Observation], cells: AnimalYears, stratum: np.ndarray, setup: ProcessSetup, vague: bool
    ) -> None:
        self.blocks, self.cells, self.stratum, self.setup = blocks, cells, stratum, setup
        self.states = setup.model.state_space
        self.matrices = [block.encode(self.states, cells.with_values({"seen": True}), setup) for block in blocks]
        self.codes = {block.columns[0]: Codes(block) for block in blocks if isinstance(block, Record)}

        rows, strata = cells.rows("sightings"), stratum.max() + 1
        at, sightings = np.flatnonzero(rows >= 0), setup.study.sightings.iloc[rows[rows >= 0]]
        counted = (sightings["status"] != DEAD).to_numpy() & vague
        columns, self.blurring, self.blanks = {}, {}, {}
        for block, (context, table) in zip(blocks, self.matrices, strict=True):
            for name in (name for name in block.columns if name not in columns):
                written = sightings.reindex(columns=[name])[name].to_numpy(object, na_value=np.nan)
                if name in self.codes:
                    codes, silent = self.codes[name], table(setup.starting_values(generic=True))[..., -1].numpy()
                    read = (silent[:, : len(self.states.live)] < 1).any(1)[context[at]]
                    columns[name] = np.where(read | (written == DEAD), codes.labels[codes.numbers(written)], np.nan)
                    self.blurring[name] = codes.blurring(written[read & counted], stratum[at][read & counted], strata)
                else:
                    column = pd.Series(written).infer_objects()
                    columns[name] = (column.map(block.answer) if isinstance(block, YesNo) else column).to_numpy()
                    self.blanks[name] = shares(pd.isna(written)[counted], stratum[at][counted], strata)
        self.observed = Records(at, columns)

    def draw(self, at: np.ndarray, state: np.ndarray, values: Values, *, seen: bool = False) -> Records:
        """Records of the cells `at`, from every cell's `state`. Which are seen is drawn too, unless all are."""
        record: dict[str, Any] = {"seen": np.ones(len(at), bool)} if seen else {}
        for number, (block, (context, table)) in enumerate(zip(self.blocks, self.matrices, strict=True), 1):
            rows = torch.from_numpy(values.once(table).numpy()[context[at], state[at]])
            record = record | block.sample(rows, record, self.setup)
            if not any(later.sees_alone for later in self.blocks[number:]):
                at, record = at[record["seen"]], {name: each[record["seen"]] for name, each in record.items()}
        # One number for all columns, so that a count is blank whenever the total that includes it is.
        uniform, stratum = torch.rand(len(at), dtype=torch.float64).numpy(), self.stratum[at]
        columns = {name: self.codes[name].blur(record[name], stratum, each) for name, each in self.blurring.items()}
        for name, share in self.blanks.items():
            columns[name] = pd.Series(record[name]).mask(uniform < share[stratum]).to_numpy()
        return Records(at, columns)

    def probabilities(self, records: Records, values: Values) -> np.ndarray:
        """[cell, state] the probability of each cell's record."""
        if not self.blocks:
            return np.ones((len(self.cells), len(self.states)))
        probabilities = self.missed(values)
        if len(records.at):
            index, table = self._encode(records.at, True, records.columns)
            probabilities[records.at] = table(values).numpy()[index]
        return probabilities

    def missed(self, values: Values) -> np.ndarray:
        """[cell, state] the probability of no sighting."""
        return values.once(self._unseen.table).numpy().take(self._unseen.index, 0)

    @cached_property
    def _unseen(self) -> Encoded:
        return self._encode(np.arange(len(self.cells)), False, dict.fromkeys(self.observed.columns, np.nan))

    def _encode(self, at: np.ndarray, seen: bool, columns: dict[str, Any]) -> Encoded:
        cells = self.cells.take(at).with_values({"seen": seen} | {RECORDED + name: columns[name] for name in columns})
        matrices = [Encoded(index[at], Table(lambda values, t=table: values.once(t))) for index, table in self.matrices]
        return encode_records(self.blocks, matrices, self.states, cells)

    def table(self, records: Records) -> pd.DataFrame:
        """Rows of `sightings`, with the codes as the model spells them."""
        cells, spelt = self.cells.take(records.at), {name: codes.spelt for name, codes in self.codes.items()}
        columns = {
            name: pd.Series(spelt[name][self.codes[name].numbers(column)] if name in spelt else column).infer_objects()
            for name, column in records.columns.items()
        }
        return pd.DataFrame({"id": cells.animals["id"].array.take(cells.animal), "year": cells.year, **columns})
