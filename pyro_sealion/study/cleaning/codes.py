"""From a user's codes to statuses."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyro_sealion._support.messages import Message, advice
from pyro_sealion._support.wording import abridged
from pyro_sealion.study import parsing
from pyro_sealion.study.errors import Findings, StudyError
from pyro_sealion.study.options import Options
from pyro_sealion.study.schema import STATUSES
from pyro_sealion.study.table import SourceTable, distinct

UNSEEN = ("0", "false", "no", "unseen", "not seen")  # unless the settings say otherwise


class Codebook:
    """The meaning of each code under the settings `codes` and `unseen`."""

    def __init__(self, options: Options) -> None:
        self.meanings = {
            parsing.text(code): dict(meaning) if isinstance(meaning, Mapping) else {"status": meaning}
            for code, meaning in (options.codes or {}).items()
        }
        self._by_label = {parsing.normalise_label(code): meaning for code, meaning in self.meanings.items()}
        self._statuses = {
            *STATUSES,
            *(parsing.normalise_label(meaning["status"]) for meaning in self.meanings.values()),
        }
        unseen = options.unseen
        if unseen is None:
            unseen = [code for code in UNSEEN if code not in self._by_label]
        self.unseen = {
            parsing.normalise_label(code) for code in (unseen if pd.api.types.is_list_like(unseen) else [unseen])
        }
        self.unseen |= {label for label, meaning in self._by_label.items() if meaning["status"] is None}

    def meaning(self, code: Any) -> dict[str, Any] | None:
        """The columns of a sighting, or None for a code that `codes` leaves out and that is no status itself."""
        label = parsing.normalise_label(code)
        known = self.meanings.get(parsing.text(code)) or self._by_label.get(label)
        return known or ({"status": label} if not self.meanings or label in self._statuses else None)


def unmapped(where: str, code: Any) -> Message:
    return advice(
        "{}: the code {!r} is not in <codes=>. Add it there, or to <unseen=>.", where, parsing.text(code)[:60]
    )


def decoded(sightings: SourceTable, findings: Findings) -> SourceTable:
    """Apply `codes` and `unseen` to a long table's statuses."""
    options, book = sightings.options, Codebook(sightings.options)
    findings.used |= {"codes", "unseen"}
    code, written = distinct(sightings.frame["status"])
    labels = [parsing.normalise_label(word) for word in written]
    unseen = np.array([label in book.unseen for label in labels])[code]
    if options.unseen is None and unseen.any() and not options.codes:
        word = labels[code[unseen.argmax()]]
        problem = f"{sightings.where(int(unseen.argmax()))}: status is {word}, which may mean unseen. "
        value = 0 if word == "0" else word
        remedy = advice("<Set unseen={!r}> to leave such rows out, or <unseen=[]> if it is a status.", value)
        raise StudyError(problem + remedy)
    if unseen.any():
        problem = f"{sightings.source}: {unseen.sum():,} rows whose code means unseen were left out."
        findings.note("unseen_rows", problem, quantities=["status"])
    if options.codes:
        meanings = [
            book.meaning(word) if label else {"status": None} for word, label in zip(written, labels, strict=True)
        ]
        strange = np.array([meaning is None for meaning in meanings])[code] & ~unseen
        first = ~pd.Series(code).duplicated().to_numpy()
        findings.flag(strange & first, lambda i: unmapped(sightings.where(i), written[code[i]]))
        columns = pd.DataFrame([meaning or {"status": "unknown"} for meaning in meanings], dtype=object).take(code)
        if clash := [name for name in columns if name != "status" and name in sightings]:
            raise StudyError(
                advice("{}: <codes=> sets {}, which is also a column. Keep one.", sightings.source, abridged(clash))
            )
        sightings = sightings.holding(sightings.frame.drop(columns="status").join(columns.reset_index(drop=True)))
    return sightings.take(~unseen) if unseen.any() else sightings
