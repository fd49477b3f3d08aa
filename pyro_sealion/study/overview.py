"""A study in a few lines, for a terminal or a notebook."""

from html import escape
from typing import TYPE_CHECKING

import pandas as pd

from pyro_sealion.study.errors import listing

if TYPE_CHECKING:
    from pyro_sealion.study.study import Study


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _tally(column: pd.Series) -> str:
    return listing(f"{label} ({count:,})" for label, count in column.value_counts().sort_index().items())


def _heading(study: "Study") -> str:
    who = "totals without histories" if study.animals is None else _counted(len(study.animals), "animal")
    kind = "Simulated study" if study.simulated else "Study"
    return f"{kind}: {who}, {study.years[0]} to {study.years[-1]} ({_counted(len(study.years), 'occasion')})"


def _facts(study: "Study") -> list[tuple[str, str]]:
    facts = [(name, f"{_counted(len(frame), 'row')}: {listing(frame.columns)}") for name, frame in study.tables.items()]
    if study.sightings is not None and len(study.sightings):
        facts.append(("statuses", _tally(study.sightings["status"])))
    if study.animals is not None and "mark" in study.animals:
        facts.append(("marks", _tally(study.animals["mark"])))
    if study.effort is not None and (idle := study.effort["effort"] == 0).any():
        facts.append(("no effort", listing(study.effort["year"][idle])))
    return facts + [("note", note) for note in study.notes]


def as_text(study: "Study") -> str:
    lines = [_heading(study), study.description, *(f"  {name:<16}{fact}" for name, fact in _facts(study))]
    return "\n".join(filter(None, lines))


def as_html(study: "Study") -> str:
    left = 'style="text-align:left"'
    rows = "".join(f"<tr><th {left}>{name}</th><td {left}>{escape(fact)}</td></tr>" for name, fact in _facts(study))
    return f"<div><strong>{_heading(study)}</strong><p>{escape(study.description)}</p><table>{rows}</table></div>"


def by_year(study: "Study") -> pd.DataFrame:
    """Animals marked in each year, and the later sightings of each status, to hold against the field notes."""
    marked, sightings = study.animals.set_index("id")["marked"], study.sightings
    later = sightings[sightings["year"] > sightings["id"].map(marked)]
    counts = later.groupby(["year", "status"]).size().unstack(fill_value=0).add_prefix("seen:")
    table = pd.concat([marked.value_counts(), counts], axis=1).rename(columns={"count": "marked"})
    return table.reindex(study.years).fillna(0).astype(int).rename_axis("year").reset_index()
