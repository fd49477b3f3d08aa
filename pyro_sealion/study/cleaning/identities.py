"""Ids that stand for one animal: after re-tagging, or after a spreadsheet made a date of one."""

import re
from collections import Counter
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

PLACEHOLDER = (
    r"-\d+|[-.x*]+|.*\?.*|n/a|nan|null|none|nil|unk|unid|missing|illegible|new|"
    r"(un|not? ?)(known|identified|read|readable|(tag|mark|band|brand|ring)(g?ed)?|id)([ _-]?\w+)?"
)
_MONTHS = "Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec"
_DATE = rf"\d\d?-(?:{_MONTHS})(?:-\d\d)?|(?:{_MONTHS})-\d\d|(?:19|20)\d\d-[01]\d-[0-3]\d|\d\d?/\d\d?/(?:19|20)\d\d"
_NO_RING = rf"{PLACEHOLDER}|n|no|na|f|false|0+([.,]0+)?|[–—]"
_MOST_RINGS = 4  # that one id can be joined to


def unified(tables: dict[str, SourceTable], options: Options, findings: Findings) -> dict[str, SourceTable]:
    """The tables with one id for each animal."""
    ids = {name: table.texts("id") for name, table in tables.items() if "id" in table and not table.clean}
    if not ids:
        return tables
    tables = tables | {name: tables[name].holding(tables[name].frame.assign(id=ids[name])) for name in ids}
    pairs = _given(tables, ids, options, findings)
    if isinstance(options.same_animal, str):
        pairs = _of_rings(pairs, ids, findings)
    pairs += _of_rings(list(options.replaced_ids), ids, findings)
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
        nothing = {old for old in {old for _, old in pairs} if _means_none(old, ids)}
        pairs = [(new, old) for new, old in pairs if old not in nothing]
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


def _of_rings(pairs: list[tuple[str, str]], ids: Mapping[str, pd.Series], findings: Findings) -> list[tuple[str, str]]:
    """The pairs without those that hold a code, such as N for none, which would make one animal of many."""
    if not pairs:
        return pairs
    known = set().union(*(column.dropna().unique() for column in ids.values()))
    pairs = [(new, old) for new, old in dict.fromkeys(pairs) if new and old and new != old]
    partners = Counter(name for pair in pairs for name in pair)
    nothing = [
        name
        for name, count in partners.items()
        if re.fullmatch(_NO_RING, name.lower()) and (name not in known or count > 1)
    ]
    shared = [
        name for name, count in partners.items() if name not in nothing and count > 1 and _is_code(name, count, known)
    ]
    if nothing:
        problem = f"Among the earlier and later ids, {abridged(nothing)} was read as none."
        findings.note("placeholder_id", problem, quantities=["id"])
    if shared:
        findings.warn(
            "placeholder_id",
            f"{shared[0]} is the earlier or later id of {partners[shared[0]]:,} others, so it was taken for a "
            f"placeholder, and joins none ({len(shared):,} such ids).",
            advice("If it is one, clear it, or name it in <missing=>. If not, give each id the one just before it."),
            ["id"],
        )
    codes = {*nothing, *shared}
    pairs = [pair for pair in pairs if codes.isdisjoint(pair)]
    _doubt_two_earlier(pairs, findings)
    return pairs


def _means_none(name: str, ids: Mapping[str, pd.Series]) -> bool:
    """Whether it is blank, or a word for none that is no animal's id."""
    is_word = not name or re.fullmatch(_NO_RING, name.lower()) is not None
    return is_word and not any((column == name).any() for column in ids.values())


def _is_code(name: str, partners: int, known: set[str]) -> bool:
    return partners > _MOST_RINGS or not (name in known or re.search(r"\d", name))


def _doubt_two_earlier(pairs: list[tuple[str, str]], findings: Findings) -> None:
    """An id that replaces two others, of which neither replaced any, may be a ring that was used twice."""
    later = {new for new, _ in pairs}
    twice = [new for new, count in Counter(new for new, old in pairs if old not in later).items() if count > 1]
    if twice:
        earlier = " and ".join(old for new, old in pairs if new == twice[0])
        problem = f"{twice[0]} replaces {earlier}, which all count as one animal ({len(twice):,} such ids)."
        findings.warn("possible_retagging", problem, "If they are different animals, correct the ids.", ["id"])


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
