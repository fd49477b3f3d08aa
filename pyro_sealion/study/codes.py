"""From a user's codes to statuses."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from pyro_sealion.study import cells
from pyro_sealion.study.options import Options

_STATUSES = ("pup", "immature", "nonbreeder", "breeder", "unknown", "dead")


class Codebook:
    """The meaning of each code under the settings `codes` and `unseen`."""

    def __init__(self, options: Options) -> None:
        self.meanings = {
            cells.text(code): dict(meaning) if isinstance(meaning, Mapping) else {"status": meaning}
            for code, meaning in (options.codes or {}).items()
        }
        self._by_label = {cells.normalise_label(code): meaning for code, meaning in self.meanings.items()}
        self._statuses = {*_STATUSES, *(cells.normalise_label(meaning["status"]) for meaning in self.meanings.values())}
        unseen = options.unseen
        if unseen is None:
            unseen = [] if "0" in self._by_label else ["0"]
        self.unseen = {
            cells.normalise_label(code) for code in (unseen if pd.api.types.is_list_like(unseen) else [unseen])
        }
        self.unseen |= {label for label, meaning in self._by_label.items() if meaning["status"] is None}

    def meaning(self, code: Any) -> dict[str, Any] | None:
        """The columns of a sighting, or None for a code that `codes` leaves out and that is no status itself."""
        label = cells.normalise_label(code)
        known = self.meanings.get(cells.text(code)) or self._by_label.get(label)
        return known or ({"status": label} if not self.meanings or label in self._statuses else None)


def unmapped(where: str, code: Any) -> str:
    return f"{where}: the code {cells.text(code)[:60]!r} is not in codes=. Add it there, or to unseen=."
