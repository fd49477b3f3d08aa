"""Ids that stand for one animal: after re-tagging, or after a spreadsheet made a date of one."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from pyro_sealion._support.messages import advice
from pyro_sealion._support.wording import abridged
from pyro_sealion.study import parsing
from pyro_sealion.study.cleaning.dates import month_named
from pyro_sealion.study.errors import Findings, StudyError
from pyro_sealion.study.options import Options
from pyro_sealion.study.table import SourceTable

_MONTHS = "Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec"
_DATE = rf"\d\d?-(?:{_MONTHS})(?:-\d\d)?|(?:{_MONTHS})-\d\d|(?:19|20)\d\d-[01]\d-[0-3]\d|\d\d?/\d\d?/(?:19|20)\d\d"


def unified(tables: dict[str, SourceTable], options: Options, findings: Findings) -> dict[str, SourceTable]:
    """The tables with one id for each animal."""
    ids = {name: table.texts("id") for name, table in tables.items() if "id" in table and not table.clean}
    if not ids:
        return tables
    tables = tables | {name: tables[name].holding(tables[name].frame.assign(id=ids[name])) for name in ids}
    pairs = _given(tables, ids, options, findings)
    if findings.first_reading and options.same_animal != {}:
        pairs += _made_dates(tables, ids, {new for pair in pairs for new in pair}, findings)
    first: dict[str, str] = {}

    def root(name: str) -> str:
        while name in first:
            name = first[name]
        return name

    for new, old in pairs:
        if root(new) != root(old):
            first[root(new)] = root(old)
    for name in ids if first else ():
        renamed = ids[name].map({new: root(new) for new in first}).fillna(ids[name]).astype(ids[name].dtype)
        table = tables[name].holding(tables[name].frame.assign(id=renamed))
        tables[name] = replace(table, aliases=frozenset(map(root, first)))
    return tables


def _given(
    tables: dict[str, SourceTable], ids: Mapping[str, pd.Series], options: Options, findings: Findings
) -> list[tuple[str, str]]:
    """The setting `same_animal`, as pairs of a later and an earlier id."""
    same = options.same_animal
    if same is None:
        return []
    findings.used.add("same_animal")
    if not isinstance(same, str):
        pairs = [(parsing.text(new), parsing.text(old)) for new, old in same.items()]
        known = set().union(*(column.dropna().unique() for column in ids.values()))
        known |= {old for new, old in pairs if re.fullmatch(_DATE, new)}  # the id that it was may be nowhere else
        if absent := [new for new, old in pairs if new not in known or old not in {*known, *dict(pairs)}]:
            problem = advice("<same_animal=> joins nothing for {}: no table has one of the two ids.", abridged(absent))
            findings.warn("unused_setting", problem, quantities=["id"])
        return pairs
    pairs, named = [], False
    for name in ids:
        for column in [each for each in tables[name].frame if parsing.name_key(each) == parsing.name_key(same)]:
            old, named = tables[name].texts(column), True
            known = old.notna() & ids[name].notna() & ~old.str.lower().isin(parsing.BLANKS)
            pairs += zip(ids[name][known], old[known], strict=True)
            tables[name] = tables[name].holding(tables[name].frame.drop(columns=column))
    if not named:
        raise StudyError(
            advice("<same_animal=> names the column {!r}, which no table of animals or sightings has.", same)
        )
    return pairs


def _made_dates(
    tables: Mapping[str, SourceTable], ids: Mapping[str, pd.Series], settled: set[str], findings: Findings
) -> list[tuple[str, str]]:
    """Ids such as 3-1 that became 1 March, each with the id that it was if that is still there."""
    pairs = []
    for name, column in ids.items():
        dated = column.str.fullmatch(_DATE, na=False).to_numpy(bool)
        if not (dated := dated & ~column.isin(settled).to_numpy() if dated.any() else dated).any():
            continue
        known = set().union(*(each.dropna().unique() for each in ids.values()))
        own = []
        for written in column[dated].unique():
            parts = [month_named(part) or int(part) for part in re.split("[-/]", written)]
            one, other = [part for part in parts if part < 100][:2]
            spellings = {f"{a}{mark}{b}" for a, b in ((one, other), (other, one)) for mark in "-/"} & known
            own += [(written, spellings.pop())] if len(spellings) == 1 else []
        written = column[dated].iloc[0]
        problem = (
            f"{tables[name].where(int(dated.argmax()))}: the id {written} looks like one that a spreadsheet turned "
            f"into a date ({dated.sum():,} such rows)."
        )
        if own:
            problem += f" Read {abridged(f'{new} as {old}' for new, old in own)}."
        remedy = advice(
            'Export the ids as text, or say what each is with <same_animal={{"{}": "its id"}}>; '
            "<same_animal={{}}> keeps them.",
            written,
        )
        findings.warn("ids_as_dates", problem, remedy, ["id"])
        pairs += own
    return pairs


def one_row_each(animals: SourceTable) -> SourceTable:
    """Typed animals, where those with several ids keep what was recorded first, and their last `removed`."""
    frame = animals.frame
    several = frame["id"].isin(animals.aliases).to_numpy()
    rows = frame[several].iloc[np.argsort(animals.floats("marked")[several], kind="stable")]
    joined = rows.groupby("id", sort=False).transform("first")
    if "removed" in rows:
        joined["removed"] = rows["id"].map(rows.drop_duplicates("id", keep="last").set_index("id")["removed"])
    frame = frame.copy()
    frame.loc[rows.index, joined.columns] = joined
    return animals.holding(frame).take(~(frame["id"].duplicated().to_numpy() & several))
