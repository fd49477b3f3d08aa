"""How the results of many fits print, in a terminal and in a notebook."""

from dataclasses import dataclass
from html import escape

import pandas as pd

from pyro_sealion._support.diagnostics import Diagnostic, HasRemarks

_STYLE = {"max_rows": 80, "float_format": lambda number: f"{number:.{'2f' if abs(number) >= 100 else '4g'}}"}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(HasRemarks):
    """A result with a main `table`, and `remarks` on how far to trust it. `notes` has the same as bare text."""

    table: pd.DataFrame
    title: str
    remarks: tuple[Diagnostic, ...]
    simulated: bool

    def _lines(self) -> list[str]:
        return [self.title + " (simulated data)" * self.simulated, *("Note: " + each for each in self.remarks)]

    def _shown(self) -> pd.DataFrame:
        return self.table

    def _printed(self) -> list[str]:
        return [*self._lines(), self._shown().to_string(na_rep="", **_STYLE)]

    def __repr__(self) -> str:
        return "\n".join(self._printed())

    def _repr_html_(self) -> str:
        lines = "".join(f"<p>{escape(line)}</p>" for line in self._lines())
        return f"<div>{lines}{self._shown().to_html(na_rep='', border=0, **_STYLE)}</div>"
