"""What a study may hold, but probably was not meant. Each doubt is a warning that names what settles it."""

import re
from collections.abc import Mapping
from difflib import SequenceMatcher
from itertools import permutations

import numpy as np
import pandas as pd

from pyro_sealion._support.diagnostics import warning
from pyro_sealion._support.messages import Message, advice
from pyro_sealion._support.wording import abridged, as_setting
from pyro_sealion.study import parsing
from pyro_sealion.study.cleaning.identities import PLACEHOLDER
from pyro_sealion.study.cleaning.linking import span
from pyro_sealion.study.errors import Findings
from pyro_sealion.study.known_tables import BIRTH_TIME
from pyro_sealion.study.options import Options
from pyro_sealion.study.table import SourceTable

_NINES = (9, 99, 999, 9999, 99999, 999999, 99.9, 999.9, 9999.9, 9.99, 99.99, 999.99, 888, 8888)
_MISSING_NUMBERS = (-1, *(-code for code in _NINES), *_NINES[1:])
_MISSING_WORDS = (parsing.BLANKS - {"none"}) | {
    "?",
    "??",
    "n.a.",
    "nd",
    "n.d.",
    "missing",
    "-9",
    "-99",
    "-999",
    "-9999",
}
_EARLIER_ID = r"(old|former|previous|prev|original|earlier|new|other|replaced|replacement)_?(id|tag|ring|band|mark)\w*"
_MANY = 10  # sightings a year, among which a year without any is no accident


def review(
    tables: Mapping[str, SourceTable], before: Mapping[str, SourceTable], options: Options, findings: Findings
) -> dict[str, str]:
    """Doubt the columns that are new since `before`. Gives the reason for each that a formula must not take."""
    unusable = {}
    for name, table in tables.items():
        schema, earlier = table.schema(name), before.get(name)
        if table is earlier or not schema.screened:
            continue
        for column in table.frame:
            rule, values = schema.columns.get(column), table.frame[column]
            if rule and (rule.kind in ("id", "year", "flag") or column in schema.key or name == "occasions"):
                continue
            if column == BIRTH_TIME and "occasions" in tables:
                continue
            if earlier is not None and column in earlier and values.isin(earlier.frame[column].unique()).all():
                continue
            if reason := (_numbers if values.dtype.kind in "if" else _words)(table, column, options, findings):
                unusable[column] = reason
    return unusable


def _is_settled(options: Options, column: str) -> bool:
    """Whether the user has said which codes mean missing in this column, or that none does anywhere."""
    if isinstance(options.missing, Mapping):
        return parsing.name_key(column) in map(parsing.name_key, options.missing)
    return isinstance(options.missing, list | tuple) and not options.missing


def _remedy(column: str, code: object) -> Message:
    name = as_setting(column)
    written = as_setting(code) if isinstance(code, str) else parsing.text(code)
    return advice(
        "<Set missing={{{}: [{}]}}> if it means missing, or <missing={{{}: []}}> if not.", name, written, name
    )


def _numbers(table: SourceTable, column: str, options: Options, findings: Findings) -> str | None:
    values = table.floats(column)
    coded = np.isin(values, _MISSING_NUMBERS)
    if not coded.any() or _is_settled(options, column):
        return None
    rest = np.unique(values[~coded & ~np.isnan(values)])
    for code in np.unique(values[coded]) if len(rest) else ():
        gap, width = max(rest[0] - code, code - rest[-1]), np.ptp(rest)
        if (code <= -9 and rest[0] >= 0) or (gap > 2 * width and (len(rest) > 4 or abs(code) >= 999)):
            doubt = warning(
                "possible_missing_code",
                f"{table.where(int(np.argmax(values == code)))}: {column} is {code:g}, which looks like a code for "
                f"missing, since the others lie from {rest[0]:g} to {rest[-1]:g}.",
                _remedy(column, code),
                [column],
            )
            findings.warnings.append(doubt)
            return doubt if code <= -99 and gap > 5 * width else None
    return None


def _words(table: SourceTable, column: str, options: Options, findings: Findings) -> str | None:
    values = table.frame[column]
    levels = values.dropna().drop_duplicates()
    if (reason := _almost_numbers(table, column, levels)) or len(levels) > 100:
        return reason
    codes = levels[levels.str.lower().isin(_MISSING_WORDS - ({"-"} if "+" in set(levels) else set()))]
    if len(codes) and not _is_settled(options, column):
        findings.warn(
            "possible_missing_code",
            f"{table.where(codes.index[0])}: {column} is {codes.iloc[0]!r}, which counts as a level of its own.",
            _remedy(column, codes.iloc[0]),
            [column],
        )
    if parsing.name_key(column) not in map(parsing.name_key, options.recode or {}) and len(levels) <= 30:
        alike = {one: other for one, other in permutations(levels, 2) if _abbreviates(one, other)}
        if alike:
            pairs = abridged(f"{one} and {other}" for one, other in alike.items())
            merge, keep = as_setting({column: alike}), as_setting({column: {}})
            findings.warn(
                "similar_labels",
                f"{table.source}: in {column}, {pairs} may be one level, and were kept apart.",
                advice("<Set recode={}> if so, or <recode={}> if not.", merge, keep),
                [column],
            )
    return None


def _abbreviates(one: str, other: str) -> bool:
    short, long = (re.sub(r"[ _.]|(?<=\w)-(?=[^\W\d])", "", word.lower()) for word in (one, other))
    if short == long:
        return one.lower() != other.lower() and (len(one), one) < (len(other), other)  # letter case is doubted already
    if not (short.isalpha() and long.isalpha() and len(short) < len(long) > 3) or " " in other:
        return False
    return (len(short) <= 3 and long.startswith(short)) or (
        len(short) > 4 and SequenceMatcher(None, short, long).ratio() > 0.9
    )


def _almost_numbers(table: SourceTable, column: str, levels: pd.Series) -> str | None:
    """Why a column of text is a measurement with a stray cell, and not a set of classes."""
    numeric = levels.str.fullmatch(r"[+-]?(0|[1-9]\d{0,8})([.,]\d+)?").to_numpy(bool)
    if numeric.all() or numeric.sum() < max(3 * (~numeric).sum(), 5):
        return None
    odd = levels[~numeric]
    measured = levels[numeric].str.contains("[.,]").any() or numeric.sum() > 30
    if not measured and (numeric.sum() <= 12 or odd.iloc[0].lower() not in _MISSING_WORDS):
        return None
    problem = (
        f"{table.where(odd.index[0])}: {column} is {odd.iloc[0][:60]!r}, so the column is text, and each of its "
        f"{len(levels):,} values would be a class. "
    )
    missing, name = as_setting({column: [odd.iloc[0]]}), parsing.identifier(column)
    return problem + advice("Correct the cell, or <set missing={}>; for classes, write C({}).", missing, name)


def review_ids(tables: Mapping[str, SourceTable], listed: bool, options: Options, findings: Findings) -> None:
    """`listed` says that the user gave a table of animals, and so meant each to be one of its own."""
    animals = tables["animals"]
    ids = animals.frame["id"]
    lower, digits = ids.str.lower(), ids.str.fullmatch(r"\d+").to_numpy(bool)

    def first(mask: np.ndarray) -> str:
        return f"{animals.where(int(mask.argmax()))}: the id {ids.iloc[int(mask.argmax())]}"

    placeholder = lower.str.fullmatch(PLACEHOLDER).to_numpy(bool) | (
        ids.str.fullmatch("0+|9{3,}|NA").to_numpy(bool) & _stand_out(tables, digits)
    )
    if not listed:
        placeholder = placeholder | _words_for_none(ids)
    if placeholder.any() and not _is_settled(options, "id"):
        missing = as_setting({"id": ids[placeholder].tolist()[:20]})
        findings.warn(
            "placeholder_id",
            f"{first(placeholder)} looks like a placeholder for animals that were not identified, and counts as one "
            "animal.",
            advice('<Set missing={}> to leave such rows out, or <missing={{"id": []}}> if they are ids.', missing),
            ["id"],
        )
    if digits.any() and (rounded := ids.str.fullmatch(r"\d{15}0+|\d{6}0{6,}").to_numpy(bool)).any():
        long = digits & (ids.str.len().to_numpy() >= ids[rounded].str.len().min())
        if rounded.sum() > 0.6 * long.sum() or ids[rounded].str.fullmatch(r"\d{6}0{6,}").any():
            findings.warn(
                "rounded_ids",
                f"{first(rounded)} ends in zeros, as do long numbers that a spreadsheet has rounded, so animals may "
                "have been merged.",
                "Export the ids again as text.",
                ["id"],
            )
    if options.same_animal is None and not options.replaced_ids:
        _review_earlier_ids(tables, findings)
    if listed:
        return
    spaced = ids.str.contains(r"[ _./+-]").to_numpy(bool)
    if spaced.any() or ids.str.len().nunique() > 1:
        key = (
            lower.str.replace(r"(\d)[ _./-]+(\d)", r"\1~\2", regex=True).str.replace(r"[ _./-]", "", regex=True)
            if spaced.any()
            else lower
        )
        key = key.str.replace(r"([a-z])0+(\d)", r"\1\2", regex=True)
        if (again := (key.duplicated() & ~placeholder).to_numpy()).any():
            same = dict(zip(ids[again][:10], key[again][:10].map(ids.groupby(key).first()), strict=True))
            findings.warn(
                "similar_ids",
                f"{first(again)} differs from {next(iter(same.values()))} only in spaces, dashes or zeros, and they "
                f"count as two animals ({again.sum():,} such ids).",
                advice("<Set same_animal={}> if they are one, or list both in an animals table.", as_setting(same)),
                ["id"],
            )


def _words_for_none(ids: pd.Series) -> np.ndarray:
    """[animal] whether its id is R's NA, or N, no or 0, among ids of which few are written like that."""
    found = np.zeros(len(ids), bool)
    for word, alike in (("NA|[Nn][Oo]", "[A-Za-z]{2}"), ("[Nn]", "[A-Za-z]"), ("0+", r"0*\d{1,3}")):
        matches = ids.str.fullmatch(word).to_numpy(bool)
        if matches.any() and not matches.all():
            similar = ids[~matches].str.fullmatch(alike)
            found |= matches & (not similar.any() if word == "0+" else similar.mean() <= 0.5)
    return found


def _stand_out(tables: Mapping[str, SourceTable], digits: np.ndarray) -> np.ndarray | bool:
    """[animal] whether an id such as 0 or 999 would be out of place: seen in every year, and unlike the others."""
    ids, sightings = tables["animals"].frame["id"], tables["sightings"].frame
    if len(ids) < 5 or not (maybe := ids.isin(["NA", "0", "00", "000", "999", "9999", "99999"])).any():
        return False
    numbers = pd.to_numeric(ids[digits & ~maybe.to_numpy()], errors="coerce")
    seen = sightings["id"][sightings["id"].isin(ids[maybe])].value_counts()
    result = np.zeros(len(ids), bool)
    for at in np.flatnonzero(maybe):
        among = ids.iloc[at] != "NA" and (np.abs(numbers - int(ids.iloc[at])) <= 10).any()
        result[at] = not among and seen.get(ids.iloc[at], 0) >= max(2, 0.6 * sightings["year"].nunique())
    return result


def _review_earlier_ids(tables: Mapping[str, SourceTable], findings: Findings) -> None:
    animals = tables["animals"]
    ids = animals.frame["id"]
    joined = ids[ids.str.contains("[/;,+&=(>]")]
    known = set(ids) if len(joined) else set()
    for at, both in joined.items():
        parts = [part for part in re.split(r"\s*(?:->|[/;,+&=()>])\s*", both) if part]
        if (
            len(parts) > 1
            and len(set(parts) & known) >= (2 if all(map(str.isdigit, parts)) else 1)
            and min(map(len, parts)) > 1
        ):
            same = as_setting(
                dict.fromkeys([both, *(p for p in parts[1:] if p in known)], next(p for p in parts if p in known))
            )
            findings.warn(
                "possible_retagging",
                f"{animals.where(at)}: the id {both} holds other ids, as for a re-tagged animal, and counts as an "
                "animal of its own.",
                advice("<Set same_animal={}> if they are one, or <same_animal={{}}> if not.", same),
                ["id"],
            )
            break
    for table in (tables["sightings"], animals):
        for column in table.frame:
            if re.fullmatch(_EARLIER_ID, parsing.name_key(column)):
                other = table.texts(str(column))
                if (twice := (other.isin(ids) & (other != table.frame["id"])).to_numpy(bool)).any():
                    findings.warn(
                        "possible_retagging",
                        f"{table.where(int(twice.argmax()))}: {column} is the id of another animal, as after "
                        "re-tagging.",
                        advice('<Set same_animal="{}"> if they are one, or <same_animal={{}}> if not.', column),
                        ["id", column],
                    )
                    return


def review_gaps(tables: Mapping[str, SourceTable], given_effort: np.ndarray, findings: Findings) -> None:
    """Doubt a year without any record, unless the user's own effort table has a row for it."""
    sightings, years = tables["sightings"], span(dict(tables))
    live = sightings.floats("year")[~sightings.frame["status"].isin(["dead"])]
    records = np.bincount(np.r_[live, tables["animals"].floats("marked")].astype(int) - years[0], minlength=len(years))
    effort = tables.get("effort")
    idle = [] if effort is None else effort.floats("year")[effort.floats("effort") == 0]
    empty = np.setdiff1d(np.array(years)[1:][records[1:] == 0], np.r_[idle, given_effort])
    resighted = len(live) - sightings.frame["id"].nunique() if len(empty) else 0
    if resighted <= 0:
        return
    labels = tables["occasions"].frame.get("label") if "occasions" in tables else None
    (findings.warn if resighted >= _MANY * (records > 0).sum() else findings.note)(
        "occasion_without_records",
        f"Nobody was seen or marked in {abridged(empty if labels is None else labels[empty - years[0]])}, which still "
        "counts as surveyed.",
        "Give it a row in `effort`: 0 if nobody looked, or else the effort.",
    )


def review_simulated(tables: Mapping[str, SourceTable], findings: Findings) -> None:
    """Doubt a table of a real study whose `note` says that it is simulated, as a starter's census does."""
    for table in tables.values():
        if "note" in table and table.texts("note").str.startswith("simulated data").any():
            findings.warn(
                "simulated_table",
                f"{table.source} is noted as simulated data, and the study is not.",
                advice("Delete the table if it is left over from an example, or <set simulated=True>."),
            )
