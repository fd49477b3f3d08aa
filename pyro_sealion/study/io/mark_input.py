"""The input files of programs MARK and E-SURGE, as wide histories."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pyro_sealion._support.messages import advice
from pyro_sealion._support.wording import abridged
from pyro_sealion.study.errors import Findings, StudyError
from pyro_sealion.study.limits import check_limit
from pyro_sealion.study.options import Options
from pyro_sealion.study.table import SourceTable

_TOTALS = re.compile(r"(?:recovery\s+matrix|known\s+fate)\s+group\s*=\s*(\d{1,9})\s*;", re.IGNORECASE)
_SURE_OF_PAIRS = 10  # distinct histories with a death, none against the pattern


@dataclass(frozen=True)
class _Records:
    table: SourceTable  # a row a record, and a column for each of its words
    remarks: str  # the comments above the first record
    labels: list[str]  # the comment that opens each record's line


def _uncommented(text: str, source: str) -> tuple[str, list[tuple[int, bool, str]]]:
    """The text without comments, and for each comment its last line, whether it opens that line, and its words."""
    kept, comments, at, line, opens = [], [], 0, 1, True
    while (start := text.find("/*", at)) >= 0:
        before, end = text[at:start], text.find("*/", start + 2)
        line += before.count("\n")
        if end < 0:
            raise StudyError(f"{source} row {line}: this comment does not end. Close it with */.")
        opens = (opens or "\n" in before) and not before.rpartition("\n")[2].strip()
        breaks = text.count("\n", start, end)
        line, at = line + breaks, end + 2
        comments.append((line, opens and not breaks, text[start + 2 : end]))
        kept += [before, " " + "\n" * breaks]
    return "".join(kept) + text[at:], comments


def _records(text: str, source: str, options: Options, findings: Findings, skip_first: bool = False) -> _Records:
    text, comments = _uncommented(text, source)
    if re.search(r"nest\s+survival\s+group", text, re.IGNORECASE):
        raise StudyError(f"{source} is nest-survival data: days of checks. A study needs a history for each animal.")
    end = ";" if ";" in text and not skip_first else "\n"
    pieces, rows, words, commands, line = text.split(end), [], [], [], 1
    for piece in pieces:
        if re.match(r"\s*(proc\s|glabel\()", piece, re.IGNORECASE):
            commands.append(piece)
        elif piece.strip():
            rows.append(line + piece[: -len(piece.lstrip())].count("\n"))
            words.append(piece.split())
        line += piece.count("\n") + (end == "\n")
    if end == ";" and pieces[-1].strip() and rows:
        raise StudyError(f"{source} row {rows[-1]}: the last record does not end with `;`. Is the file cut short?")
    rows, words = rows[skip_first:], words[skip_first:]
    if not words:
        raise StudyError(f"{source} has no histories. Each record is a history, then a frequency for each group.")
    width = Counter(map(len, words)).most_common(1)[0][0]
    check_limit("columns", width, source)
    findings.flag(
        [len(record) != width for record in words],
        lambda i: (
            f"{source} row {rows[i]}: this record has {len(words[i])} entries, where most have {width}. "
            "Look for a missing number or `;`, or text outside /* */."
        ),
    )
    findings.stop_if_any()
    opening = {line: " ".join(comment.split()) for line, opens, comment in comments if opens}
    return _Records(
        SourceTable(
            pd.DataFrame(words, dtype=str).rename(columns=lambda i: f"entry {i + 1}"),
            source,
            np.array(rows),
            options,
            options.decimal,
        ),
        " ".join([*(comment for line, _, comment in comments if line < rows[0]), *commands]),
        [opening.get(row, "") for row in rows],
    )


def _stated(remarks: str, word: str) -> int | None:
    """A number that the comments give, as in `groups=2` or `2 groups`."""
    for pattern in (rf"\b{word}s\s*=\s*(\d{{1,4}})\b", rf"(?<![\w=.])(?<!= )(\d{{1,4}}) {word}s?\b"):
        if len(numbers := set(re.findall(pattern, remarks, re.IGNORECASE))) == 1:
            return int(numbers.pop())
    return None


def _group_names(options: Options, count: int) -> list[str]:
    given = options.groups
    return [f"group{i + 1}" for i in range(count)] if given is None or isinstance(given, int) else list(given)


def _count_groups(records: _Records, numbers: np.ndarray, findings: Findings) -> int:
    table, width = records.table, numbers.shape[1]
    given = table.options.groups
    if given is not None:
        return given if isinstance(given, int) else len(given)
    if width <= 1:
        return width
    if table.options.covariate_names is not None:
        return max(width - len(table.options.covariate_names), 0)
    count = _stated(records.remarks, "group")
    if count is None:
        whole = int(np.cumprod((numbers == np.round(numbers)).all(axis=0)).sum())
        filled = (numbers[:, :whole] != 0).sum(axis=1)
        # The last whole column must be a group if some record has no animals without it, unless that record is a
        # covariate's row left out by a frequency of 0: so it must also be a row an animal, or a row a history.
        needed = (filled > 0).all() and not numbers[:, : max(whole - 1, 0)].any(axis=1).all()
        pooled = table.frame.iloc[:, 0].is_unique and (np.abs(numbers[:, 0]) > 1).any()
        if whole != 1 and not (needed and ((filled == 1).all() or pooled)):
            raise StudyError(
                f"{table.source}: each history is followed by {width} numbers, and the file does not say how many are "
                "the frequencies of groups and how many are covariates. "
                + advice("<Set groups=> to the number of groups, or to a list of their names.")
            )
        count = whole
    problem = f"{table.source}: the first {count} of {width} numbers were read as groups; "
    findings.note("groups_assumed", problem + advice("<groups=> changes that."))
    return count


def _by_group(table: SourceTable, counts: np.ndarray, names: list[str]) -> SourceTable:
    """A row for each record and group that has animals, from `counts` [record, group]."""
    record, group = np.nonzero(counts)
    table = table.take(record)
    frame = table.frame.assign(freq=counts[record, group])
    return table.holding(frame.assign(group=np.array(names)[group]) if len(names) > 1 else frame)


def _numbers(table: SourceTable, columns: list[str], findings: Findings) -> np.ndarray:
    numbers = np.array([table.numbers(column, findings) for column in columns]).reshape(len(columns), len(table)).T
    findings.stop_if_any()
    return numbers


def read_inp(text: str, source: str, options: Options, findings: Findings) -> SourceTable:
    findings.used |= {"groups", "covariate_names"}
    if kind := _TOTALS.search(plain := _uncommented(text, source)[0]):
        return _from_totals(plain, kind[0].lower().startswith("recovery"), source, options)
    records = _records(text, source, options, findings)
    options = _with_stated_intervals(records, findings)
    records = replace(records, table=replace(records.table, options=options))
    table, (history, *entries) = records.table, records.table.frame.columns
    numbers = _numbers(table, entries, findings)
    groups = _count_groups(records, numbers, findings)
    names = options.covariate_names or [f"cov{i + 1}" for i in range(len(entries) - groups)]
    if groups + len(names) != len(entries) or {"ch", "freq", "group"} & set(names) or len(set(names)) < len(names):
        raise StudyError(
            f"{source}: {len(entries)} numbers follow each history, which cannot be {groups} groups and the covariates "
            f"{list(names)}. " + advice("Correct <groups=>, or give <covariate_names=> a new name for each.")
        )
    counts = numbers[:, :groups] if groups else np.ones((len(table), 1))
    frame = pd.DataFrame(numbers[:, groups:], columns=list(names))
    frame["ch"], paired = table.frame[history], _are_pairs(records, table.frame[history], findings)
    table = replace(table, options=replace(options, live_dead=paired))
    if paired and "fix recovery at 0 in the last interval" in records.remarks:  # as `write_inp` says
        frame["ch"] = frame["ch"].str.replace("0$", ".", regex=True)
    if len(set(records.labels) - {""}) == len(table) and (np.abs(counts).sum(axis=1) == 1).all():
        frame["id"] = records.labels
    if options.first_year is None and (year := re.search(r"first year=(-?\d{1,4})\b", records.remarks)):
        table = replace(table, options=replace(table.options, first_year=int(year[1])))
    wide = _by_group(table.holding(frame), counts, _group_names(options, groups))
    if len(unseen := np.flatnonzero(wide.frame["ch"].str.fullmatch("[0.,]+"))):
        raise StudyError(
            f"{wide.where(unseen[0])}: this history has no detection ({len(unseen)} such records), so the file looks "
            "like occupancy data, of sites rather than marked animals. If they are animals, remove these records."
        )
    return wide


def _with_stated_intervals(records: _Records, findings: Findings) -> Options:
    """The settings, with the surveys that zeros among the time intervals imply. Other lengths are left to the model."""
    options = records.table.options
    stated = re.search(r"Time intervals:((?: \d+(?:\.\d+)?(?=\s|$))+)", records.remarks, re.IGNORECASE)
    steps = np.array(stated[1].split() if stated else [], float)
    if (steps[steps > 0] != 1).any():
        findings.warn(
            "intervals_not_read",
            f"{records.table.source} states time intervals, which a study does not take from a MARK file.",
            advice("Give the model <intervals={}>.", steps[steps > 0].tolist()),
        )
    if options.surveys or steps.all() or len(steps) + 1 != len(records.table.frame.iloc[0, 0]):
        return options
    return replace(options, surveys=np.bincount(np.r_[0, np.cumsum(steps > 0)]).tolist())


def _recoveries(rows: list[list[int]]) -> Iterator[tuple[int, list[int], int]]:
    """For each year of release, with zeros before it or without, its recoveries; and then the numbers released."""
    *recovered, released = rows
    for first, (row, count) in enumerate(zip(recovered, released, strict=True)):
        padding = len(row) - (len(recovered[0]) - first)
        if padding not in (0, first) or any(row[:padding]) or first >= len(recovered[0]):
            raise ValueError
        yield first, row[padding:], count


def _from_totals(text: str, is_matrix: bool, source: str, options: Options) -> SourceTable:
    """Live-dead histories from a recovery matrix, or from the numbers at risk and dying in each interval."""
    pieces, records = _TOTALS.split(text)[1:], []
    numbers = [int(number) for number in pieces[::2]]
    if len(numbers) > 1 and sorted(numbers) != list(range(1, len(numbers) + 1)):
        raise StudyError(f"{source}: the groups are numbered {abridged(numbers)}. Number them from 1, each once.")
    groups = [group for _, group in sorted(zip(numbers, pieces[1::2], strict=True))]
    names = _group_names(options, len(groups))
    try:
        for name, group in zip(names, groups, strict=True):
            rows = [[int(word) for word in row.split()] for row in group.split(";") if row.strip()]
            years = len(rows[0] if is_matrix else rows)
            check_limit("occasions", years, source)
            releases = _recoveries(rows) if is_matrix else ((at, [dead], n) for at, (n, dead) in enumerate(rows))
            for first, deaths, count in releases:
                if min(deaths) < 0 or sum(deaths) > count:
                    raise ValueError
                for died, number in [*enumerate(deaths, first), (None, count - sum(deaths))]:
                    pairs = "".join(f"{int(year == first)}{int(year == died)}" for year in range(years))
                    records += [{"ch": pairs, "freq": number, "group": name}] * bool(number)
    except (ValueError, IndexError):
        needs = (
            "a row of recoveries for each year of release, each one shorter, and then the numbers released"
            if is_matrix
            else "a row for each interval, with the numbers at risk and dying"
        )
        raise StudyError(f"{source} cannot be read as totals of {len(names)} groups. Each needs {needs}.") from None
    frame = pd.DataFrame(records, columns=["ch", "freq", *["group"] * (len(names) > 1)])
    return SourceTable(frame, source, np.ones(len(frame), int), replace(options, live_dead=True))


def _are_pairs(records: _Records, strings: pd.Series, findings: Findings) -> bool:
    """Whether the histories have a live-dead pair for each occasion, and not one character."""
    source, live_dead = records.table.source, records.table.options.live_dead
    different, length = strings.unique().tolist(), len(strings[0])
    findings.flag(
        ~strings.str.fullmatch(r"[0-9A-Za-z.+-]+").to_numpy(bool),
        lambda i: f"{records.table.where(i)}: {strings[i][:60]!r} is not a history of digits, letters and dots.",
    )
    findings.stop_if_any()
    if live_dead is False or any(len(string) != length for string in different) or records.table.options.surveys:
        return False
    check_limit("occasions", length // 2, records.table.where(0))
    pairs = re.compile(r"(?:[0.][0.])*[^0.](?:[0.].)*(?:[0.]|1(?:[0.][0.])*)")
    fits = strings.map({string: bool(pairs.fullmatch(string)) for string in different}).to_numpy(bool)
    if live_dead:
        remedy = advice("Correct it or <live_dead=>.")
        findings.flag(~fits, lambda i: f"{records.table.where(i)}: {strings[i]} is not live-dead pairs. " + remedy)
        findings.stop_if_any()
    else:
        occasions, deaths = _stated(records.remarks, "occasion"), [s for s in different if "1" in s[1::2]]
        doubled = occasions is not None and 2 * occasions == length
        if doubled and not fits.all():
            raise StudyError(
                f"{source} has two characters for each of {occasions} occasions, and they are not live-dead pairs. "
                "It may hold counts, such as chicks in a brood, which are not histories of marked animals. "
                + advice("If each character is an occasion, <set live_dead=False>.")
            )
        if occasions == length or not fits.all() or not (doubled or len(deaths) >= _SURE_OF_PAIRS):
            if occasions is None and fits.all() and deaths and length >= 6:
                remedy = advice("If it holds live-dead pairs, <set live_dead=True>.")
                findings.warn("history_format_assumed", f"{source} was read as one character an occasion.", remedy)
            return False
        if deaths and "live-dead" not in records.remarks and all(s[2 * s[1::2].index("1")] != "0" for s in deaths):
            problem = advice(
                "{} looks like known-fate data: every death follows a sighting in the same interval. "
                "To <sl.models.known_fate|known_fate> 00 means censored, and to other models unseen.",
                source,
            )
            findings.note("possible_known_fate", problem)
        problem = advice("{} was read as live-dead pairs; <live_dead=False> changes that.", source)
        findings.note("history_format_assumed", problem)
    return True


def esurge_header(text: str) -> list[str]:
    """The names in the header of an E-SURGE file; none if it is another kind of file."""
    names = (
        _uncommented(text, "The file")[0].lstrip().partition("\n")[0].split() if "H:" in text[:10_000].upper() else []
    )
    return names if any(name.upper().startswith("H:") for name in names) and all(":" in name for name in names) else []


def read_esurge(text: str, source: str, options: Options, findings: Findings) -> SourceTable:
    header = [name.partition(":") for name in esurge_header(text)]
    table = _records(text, source, options, findings, skip_first=True).table
    if len(header) != table.frame.shape[1]:
        raise StudyError(
            f"{table.where(0)}: there are {table.frame.shape[1]} entries, but the header names {len(header)}."
        )
    parts: dict[str, dict[str, str]] = {kind: {} for kind in ("H", "S", "RC", "COV")}  # kind -> column -> label
    for column, (kind, _, label) in zip(table.frame.columns, header, strict=True):
        if kind.upper().lstrip("$") not in parts:
            raise StudyError(f"{source}: the header's {kind}: is not H:, S:, RC:, COV: or $COV:. Remove that column.")
        parts[kind.upper().lstrip("$")][column] = label
    counts = _numbers(table, list(parts["S"]), findings) if parts["S"] else np.ones((len(table), 1))
    censored = _numbers(table, list(parts["RC"]), findings).any(axis=1)
    counts[censored] = -np.abs(counts[censored])
    frame = (
        table.frame[list(parts["COV"])].rename(columns=parts["COV"]).assign(ch=_joined(table.frame[list(parts["H"])]))
    )
    starts = {int(year[0]) - i for i, label in enumerate(parts["H"].values()) if (year := re.search(r"\d{4}$", label))}
    if options.first_year is None and len(starts) == 1:
        table = replace(table, options=replace(options, first_year=starts.pop()))
    labels = list(parts["S"].values())
    if len(labels) == (len(options.groups) if isinstance(options.groups, list | tuple) else options.groups):
        findings.used.add("groups")
    names = labels if len(set(labels) - {""}) == len(labels) else _group_names(Options(), len(labels))
    if isinstance(options.groups, list | tuple) and len(options.groups) == len(labels):
        names = list(options.groups)
    return _by_group(table.holding(frame), counts, names)


def read_matrix(text: str, source: str, options: Options, findings: Findings) -> SourceTable:
    """Codes without a header, a column an occasion, as E-SURGE and many scripts take them."""
    table = _records(re.sub("[,;]", " ", text), source, options, findings).table
    names, width = _group_names(options, options.groups if isinstance(options.groups, int) else 0), table.frame.shape[1]
    if options.groups is None or len(names) >= width:
        problem = f"{source} has no header, so it does not say which of its {width} columns are frequencies. "
        remedy = advice(
            "<Set groups=> to the number of such columns at the right, or to 0 if every column is an occasion; "
            "or add a header."
        )
        raise StudyError(problem + remedy)
    findings.used |= {"groups", "covariate_names"}
    columns, named = list(table.frame.columns), list(options.covariate_names or ())
    worded = next(
        (i for i, column in enumerate(columns) if table.frame[column].str.fullmatch(r"[^\W\d]{2,}.*").any()), width
    )
    named = named or [f"cov{i + 1}" for i in range(width - worded)]
    if (width := width - len(named)) <= len(names) or worded < width:
        remedy = advice("Name it and those after it in <covariate_names=>.")
        raise StudyError(f"{source}: column {worded + 1} holds words. " + remedy)
    counts = _numbers(table, columns[width - len(names) : width], findings) if names else np.ones((len(table), 1))
    frame = table.frame[columns[width:]].set_axis(named, axis=1)
    return _by_group(table.holding(frame.assign(ch=_joined(table.frame[columns[: width - len(names)]]))), counts, names)


def _joined(codes: pd.DataFrame) -> list[str]:
    return [",".join(row) for row in codes.to_numpy().tolist()]
