"""How the results of many fits print, in a terminal and in a notebook."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

import pandas as pd

from pyro_sealion.model.wording import suggest

_STYLE = {"max_rows": 80, "float_format": lambda number: f"{number:.{'2f' if abs(number) >= 100 else '4g'}}"}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Shown:
    """A result with a main `table`, and `notes` on how far to trust it."""

    table: pd.DataFrame
    title: str
    notes: tuple[str, ...]
    simulated: bool

    def _lines(self) -> list[str]:
        return [self.title + " (simulated data)" * self.simulated, *(f"Note: {note}" for note in self.notes)]

    def _shown(self) -> pd.DataFrame:
        return self.table

    def __repr__(self) -> str:
        return "\n".join([*self._lines(), self._shown().to_string(na_rep="", **_STYLE)])

    def _repr_html_(self) -> str:
        lines = "".join(f"<p>{escape(line)}</p>" for line in self._lines())
        return f"<div>{lines}{self._shown().to_html(na_rep='', border=0, **_STYLE)}</div>"


def matching(names: Sequence[str], parameters: str | Sequence[str]) -> list[str]:
    """The names that a user asked for, each whole or by its quantity."""
    found: list[str] = []
    for wanted in [parameters] if isinstance(parameters, str) else parameters:
        if not (more := [name for name in names if wanted in (name, name.split("[")[0])]):
            raise ValueError(f"There is no parameter {wanted!r} here. {suggest(wanted, names)}")
        found += more
    return list(dict.fromkeys(found))
