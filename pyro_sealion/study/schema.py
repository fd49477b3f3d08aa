"""How a kind of data declares its table. Reading, checking, writing and saving all work from the declaration."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, asdict, dataclass
from typing import Any, Literal, Self, get_args

from pyro_sealion._support.wording import listing, require_choice

STATUSES = ("pup", "immature", "nonbreeder", "breeder", "unknown", "dead")  # words that need no explaining
VARIABLE_TABLES = ("animals", "covariates", "animal_years")  # whose columns a marked animal's rates can read

# What rates over time can be for, in years. Occasions that have only an order are one "interval" apart.
SUPPORTING_TABLES = (*VARIABLE_TABLES, "effort", "occasions", "unsurveyed_years")  # which hold no observations
PERIODS = {"year": 1.0, "month": 1 / 12, "week": 7 / 365.25, "day": 1 / 365.25, "interval": 1.0}

ColumnKind = Literal["id", "text", "label", "year", "whole", "real", "flag"]


@dataclass(frozen=True)
class Column:
    """What the cells of one column may hold. A cell that breaks a rule is reported with its file and row.

    Args:
        kind: "whole" or "real" numbers; a "flag" (1 or 0, yes or no); a "year"; an animal's "id"; "text"; or a
            "label", which is text in which letter case does not matter.
        needed: whether the table must have the column.
        filled: whether every cell must have a value. In a flag that need not, a blank means no.
        low, high: the least and the greatest number allowed.
        aliases: other headers that mean the same.
        open_ended: whether a number may be written as "15+", for that and over.

    >>> Column("whole", needed=True, aliases=("number",)).high
    inf
    """

    kind: ColumnKind
    needed: bool = False
    filled: bool = False
    low: float = 0
    high: float = math.inf
    _: KW_ONLY
    aliases: tuple[str, ...] = ()
    open_ended: bool = False

    def __post_init__(self) -> None:
        require_choice("A column's kind", self.kind, get_args(ColumnKind))
        aliases = (self.aliases,) if isinstance(self.aliases, str) else tuple(self.aliases)
        object.__setattr__(self, "aliases", aliases)


@dataclass(frozen=True)
class Schema:
    """A table of a study. Columns that it does not list are kept, and formulas can read them.

    Args:
        name: the table's, and that of its file or sheet.
        key: the columns that tell the rows apart, by which they are sorted. Rows that repeat one another count once.
            With no key, every row counts, in the order given.
        columns: the rule for each column that has a meaning.
        splits: columns that join the key, where a table has them.
        description: what it holds, for the report.
        stands_alone: whether a study may have this table and no marked animals.
        screened: whether to warn of cells such as -999, which may be codes for missing.

    >>> filled = Column("whole", needed=True, filled=True)
    >>> Schema("nest_boxes", ("box",), {"box": filled, "eggs": filled}).needed
    ['box', 'eggs']
    """

    name: str
    key: tuple[str, ...]
    columns: Mapping[str, Column]
    _: KW_ONLY
    splits: tuple[str, ...] = ()
    description: str = ""
    stands_alone: bool = True
    screened: bool = True

    def __post_init__(self) -> None:
        key = (self.key,) if isinstance(self.key, str) else tuple(self.key)
        vars(self).update(key=key, splits=tuple(self.splits), columns=dict(self.columns))
        if odd := [name for name in (self.name, *self.columns) if not name.isidentifier() or name != name.lower()]:
            raise ValueError(f"Name a table and its columns in lower case, as in first_seen; not {listing(odd)}.")
        for name in key:
            if name not in self.needed or not self.columns[name].filled:
                raise ValueError(f"{name!r} is in the key of {self.name}, so its Column must be needed and filled.")

    @property
    def needed(self) -> list[str]:
        """The columns that the table must have."""
        return [name for name, column in self.columns.items() if column.needed]

    @property
    def headers(self) -> dict[str, str]:
        """The column that each of the known headers means."""
        aliases = {alias: name for name, column in self.columns.items() for alias in column.aliases}
        return aliases | {name: name for name in self.columns}

    @property
    def by_occasion(self) -> bool:
        """Whether each row is of one occasion, which a date or a label may then give in place of its `year`."""
        return "year" in self.needed

    def to_plain(self) -> dict[str, Any]:
        """As plain data, for a saved fit."""
        return asdict(self)

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Self:
        """The inverse of `to_plain`."""
        return cls(**{**plain, "columns": {name: Column(**column) for name, column in plain["columns"].items()}})
