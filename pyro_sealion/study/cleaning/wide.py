"""Wide histories: a row an animal (or several, with a frequency), and a column an occasion or one `ch` string."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyro_sealion._support.messages import advice
from pyro_sealion._support.wording import abridged
from pyro_sealion.study import parsing
from pyro_sealion.study.cleaning import occasions
from pyro_sealion.study.cleaning.codes import Codebook, unmapped
from pyro_sealion.study.cleaning.columns import FLAGS, note_duplicates, without_empty_rows
from pyro_sealion.study.cleaning.encounters import survey_histories
from pyro_sealion.study.cleaning.headers import Layout, read_header, unnamed, with_lettered_occasions
from pyro_sealion.study.cleaning.merging import merged, merged_effort
from pyro_sealion.study.cleaning.timing.placing import placed
from pyro_sealion.study.errors import Findings, StudyError
from pyro_sealion.study.known_tables import SCHEMAS, SURVEYS_LOOKED
from pyro_sealion.study.limits import check_limit, check_memory
from pyro_sealion.study.options import Options
from pyro_sealion.study.table import SourceTable, distinct

WIDE_COLUMNS = (*SCHEMAS["animals"].columns, "ch", "freq")
ALIASES = {"frequency": "freq", "history": "ch"}
_SEEN, _UNSEEN, _BLANK, _DOT = range(4)
_MANY_MISSED = 3  # histories that should have a miss before the first capture, so that hardly any is no accident


def unfold(wide: SourceTable, others: Mapping[str, SourceTable], findings: Findings) -> dict[str, SourceTable]:
    """The long tables that wide histories stand for, joined with the study's other tables."""
    wide = without_empty_rows(wide.named(WIDE_COLUMNS, ALIASES))
    if "id" in wide and (copies := _copies(wide)).any():
        note_duplicates(wide, copies, findings)
        wide = wide.take(~copies)
    if not len(wide):
        raise StudyError(f"{wide.source}: there are no histories. Add rows below the header.")
    wide, layout, grid, written = (_from_strings if "ch" in wide else _from_columns)(wide, findings)
    years, listed = layout.years, others.get("occasions") or layout.occasions
    others, _ = placed({**others, "occasions": listed} if listed else dict(others), Options(), findings)
    if layout.pairs:
        years, grid, written = _unpaired(wide, years, grid, written, findings)
    counts = _frequencies(wide, len(years), findings)
    kinds, meanings = _interpret(wide, years, grid, written, findings)  # kinds: [record, occasion]
    if layout.surveys:
        kinds = _with_unmarked_missed(wide, years, kinds, findings)
        looked = _surveys_looked(years, kinds)
        years, grid, kinds, histories, surveys = _by_session(wide, years, grid, kinds, meanings["status"], findings)
        findings.stop_if_any()
        others["occasions"] = occasions.with_columns(others, range(years[0], years[-1] + 1), surveys=surveys.to_numpy())
    seen = kinds == _SEEN
    marked = np.where(seen.any(axis=1), years[seen.argmax(axis=1)], np.nan)
    if "marked" in wide and listed:  # it may hold dates or labels
        markings = {"animals": wide.holding(wide.frame[["marked"]]), "occasions": listed}
        markings, _ = placed(markings, Options(), findings)
        wide = wide.holding(wide.frame.assign(marked=markings["animals"].frame["marked"]))
    if "marked" in wide:
        given = wide.numbers("marked", findings, parsing.year)
        marked = np.where(np.isfinite(given), given, marked)
    unmarked = np.isnan(marked) & (counts != 0)
    wide.flag(findings, unmarked, "this history has no sighting. Remove it, or give its year in a `marked` column.")
    dead = np.array([parsing.normalise_label(status) == "dead" for status in meanings["status"]])
    idle = ((kinds == _BLANK) | (kinds == _DOT) | dead[grid]).all(axis=0)  # the dead are found without a survey
    followed = (years > marked[:, None]) & ~idle
    if (kinds == _UNSEEN).any():
        unclear = followed & (kinds == _BLANK)
        findings.flag(
            unclear.any(axis=1),
            lambda i: (
                f"{wide.where(i)}: {years[unclear[i].argmax()]} is blank, though other cells have a code for unseen. "
                + advice('Write that code, or "." if nobody looked for it, or <set unseen=[0, ""]>.')
            ),
        )
    findings.stop_if_any()

    frame = wide.frame.drop(columns="freq", errors="ignore").assign(marked=marked)
    if (counts < 0).any() or "removed" in wide:
        last = years[len(years) - 1 - seen[:, ::-1].argmax(axis=1)]
        frame["removed"] = _removed(wide, counts < 0, marked, last, findings)
    check_memory(seen.sum(axis=1) @ np.abs(counts), wide.source)
    record = np.repeat(np.arange(len(wide)), np.abs(counts))  # [animal]
    animals = wide.holding(frame).take(record)
    animals = animals.holding(animals.frame.assign(id=_ids(animals, record, findings)))

    def long(mask: np.ndarray) -> tuple[SourceTable, np.ndarray]:
        animal, occasion = np.nonzero(mask[record])
        table = replace(animals, frame=animals.frame[["id"]], options=Options(unseen=[])).take(animal)
        return table.holding(table.frame.assign(year=years[occasion])), grid[record[animal], occasion]

    sightings, code = long(seen)
    sightings = sightings.holding(sightings.frame.join(meanings.take(code).reset_index(drop=True)))
    if layout.surveys:
        sightings = sightings.holding(sightings.frame.assign(survey_history=histories[record][seen[record]]))
    if layout.pairs and not seen[:, -1].any() and len(years) > len(layout.years) // 2:
        # That nobody was found dead in the last interval is data too.
        others["occasions"] = occasions.with_columns(others, range(int(np.nanmin(marked)), years[-1] + 1))
    tables = {
        **others,
        "sightings": sightings,
        "effort": merged_effort(wide, years, idle, others.get("effort"), findings),
    }
    tables["animals"] = merged("animals", animals, others.get("animals"), findings)
    dots = (followed & (kinds == _DOT)) | _skipped_before_marking(wide, kinds, years, marked, idle, findings)
    if dots.any():
        skipped, _ = long(dots)
        skipped = skipped.holding(skipped.frame.assign(effort=0.0))
        tables["animal_years"] = merged("animal_years", skipped, others.get("animal_years"), findings)
    if layout.surveys and (partly := pd.notna(looked)).any():
        skipped, _ = long(partly)
        skipped = skipped.holding(skipped.frame.assign(**{SURVEYS_LOOKED: looked[record][partly[record]]}))
        tables["animal_years"] = merged("animal_years", skipped, tables.get("animal_years"), findings)
    return tables


def _skipped_before_marking(
    wide: SourceTable, kinds: np.ndarray, years: np.ndarray, marked: np.ndarray, idle: np.ndarray, findings: Findings
) -> np.ndarray:
    """[record, occasion] whether nobody looked for the animal before its marking, which matters to abundance."""
    before, after = (years < marked[:, None]) & ~idle, (years > marked[:, None]) & ~idle
    dots, blanks, missed = before & (kinds == _DOT), before & (kinds == _BLANK), kinds == _UNSEEN
    late, missed_early = before.any(axis=1).sum(), (missed & before).any(axis=1).sum()
    expected = late * (missed & after).sum() / max(after.sum(), 1)  # to be missed at least once before marking
    is_padding = expected >= _MANY_MISSED and missed_early < expected / 4
    if missed_early and not is_padding:
        if blanks.any():
            findings.note(
                "zero_effort",
                f"{wide.where(int(blanks.any(axis=1).argmax()))}: blanks before a first capture were read as not "
                "looked for, since other animals have a code for unseen there.",
                "If the animal was looked for, write that code.",
                ["effort"],
            )
        return dots | blanks
    if dots.any() and is_padding:
        findings.note(
            "dots_before_marking",
            f"{wide.source}: animals are often missed after their first capture and hardly ever before it, so the dots "
            "there were read as not yet marked, which is the same as unseen.",
            "If nobody looked for an animal then, give it an `effort` of 0 in animal_years.",
            ["effort"],
        )
        return np.zeros_like(dots)
    if dots.any() and (missed & after).any():
        findings.warn(
            "dots_before_marking",
            f"{wide.source}: the dots before a first capture were read as not looked for, though no animal is ever "
            "unseen before its first capture.",
            "If they stand for not yet marked, write the code for unseen there. It matters for abundance.",
            ["effort"],
        )
    return dots


def _copies(wide: SourceTable) -> np.ndarray:
    ids = wide.texts("id")
    repeated = (ids.duplicated(keep=False) & ids.notna()).to_numpy()
    copies = np.zeros(len(wide), bool)
    copies[repeated] = wide.frame[repeated].map(parsing.text).duplicated()
    return copies


def _removed(wide: SourceTable, lost: np.ndarray, marked: np.ndarray, last: np.ndarray, findings: Findings) -> Any:
    """The years of removal. A column of 0 and 1, or of no and yes, says who was not released at the last capture."""
    if "removed" not in wide:
        return np.where(lost, last, np.nan)
    words = wide.texts("removed", parsing.normalise_label).fillna("")
    if words.isin(FLAGS).all():
        flags = words.map(FLAGS).to_numpy(bool)
        if not words.isin(["0", "1", ""]).all() or (words == "0")[marked > 0].any() or (last[flags] > 1).any():
            return np.where(lost | flags, last, np.nan)
    return (
        np.where(lost, last, wide.numbers("removed", findings, parsing.year)) if lost.any() else wide.frame["removed"]
    )


def _unpaired(
    wide: SourceTable, years: np.ndarray, grid: np.ndarray, written: list[str], findings: Findings
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """A death in the interval after an occasion is recorded at the next, so one is added at which nobody looked."""
    words, fates = np.array([parsing.normalise_label(word) for word in written]), grid[:, 1::2]
    absent, written = np.isin(words, ["0", *Codebook(wide.options).unseen, *parsing.BLANKS]), [*written, ".", "dead"]
    died = np.isin(words, ["1", "true", "yes"])[fates]
    live = np.column_stack([grid[:, ::2], np.full(len(grid), len(words))])
    seen = np.append(~absent, False)[live]
    wrong = (~absent[fates] & ~died).any(axis=1) | (died.sum(axis=1) > 1)
    wrong |= (seen[:, 1:] & (died.cumsum(axis=1) > 0)).any(axis=1) | (died & (seen.cumsum(axis=1) == 0)[:, :-1]).any(
        axis=1
    )
    fault = "this is not live-dead pairs, which have at most one death (1), after every sighting."
    remedy = advice("Correct it or <live_dead=>.") if wide.options.live_dead else "Correct it."
    wide.flag(findings, wrong, fault, remedy)
    findings.stop_if_any()
    live[:, 1:][died] = len(words) + 1
    if (words == ".")[fates[:, -1]].all():  # nor did anybody look for the dead
        return years[::2], live[:, :-1], written
    return np.append(years[::2], years[-1] + 1), live, written


def _with_unmarked_missed(wide: SourceTable, years: np.ndarray, kinds: np.ndarray, findings: Findings) -> np.ndarray:
    """[record, survey] where the dots and blanks that lead a first session are dots, or misses if they only pad it."""
    if not (kinds == _UNSEEN).any():
        return kinds
    surveys, first = np.arange(len(years)), (kinds == _SEEN).argmax(axis=1)
    idle = kinds.min(axis=0) > _UNSEEN
    skipped = _skipped_before_marking(wide, kinds, surveys, first, idle, findings)
    padding = (surveys < first[:, None]) & (years == years[first][:, None]) & ~idle
    return np.where(skipped, _DOT, np.where(padding, _UNSEEN, kinds))


def _surveys_looked(years: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """[record, session] a 1 or 0 for each survey, where the animal was looked for in some of them; else None."""
    sessions, held = np.unique(years), (kinds <= _UNSEEN).any(axis=0)
    patterns = np.full((len(kinds), len(sessions)), None)
    for at, year in enumerate(sessions):
        looked = kinds[:, held & (years == year)] != _DOT
        if (partly := looked.any(axis=1) & ~looked.all(axis=1)).any():
            patterns[partly, at] = survey_histories(looked[partly], np.full(partly.sum(), looked.shape[1]))
    return patterns


def _by_session(
    wide: SourceTable, years: np.ndarray, grid: np.ndarray, kinds: np.ndarray, statuses: pd.Series, findings: Findings
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, pd.Series]:
    """Sessions in place of surveys, with each one's [record, session] survey histories and number of surveys."""
    status = np.array([parsing.normalise_label(label) for label in statuses], object)
    sessions, order = np.unique(years), wide.options.conflicts
    strongest = [parsing.normalise_label(label) for label in order] if isinstance(order, list | tuple) else []
    findings.used |= {"conflicts"} if strongest else set()
    strength = np.array([-strongest.index(s) if s in strongest else -2e3 if s == "unknown" else -1e3 for s in status])
    held = (kinds <= _UNSEEN).any(axis=0)
    codes, summary = (
        np.zeros((len(wide), len(sessions)), grid.dtype),
        np.full((len(wide), len(sessions)), _DOT, np.int8),
    )
    histories, surveys = np.full(codes.shape, None), pd.Series(0, range(sessions[0], sessions[-1] + 1))
    for at, year in enumerate(sessions):
        own, cells = kinds[:, held & (years == year)], grid[:, held & (years == year)]
        if not own.size:
            continue
        seen, surveys[year] = own == _SEEN, own.shape[1]
        best = np.where(seen, strength[cells], -np.inf).argmax(axis=1)
        codes[:, at], summary[:, at] = cells[np.arange(len(wide)), best], own.min(axis=1)
        rival = seen & (status[cells] != status[codes[:, [at]]]) & (status[cells] != "unknown")
        rival &= (strength[cells] == -1e3) | (strength[codes[:, [at]]] == -1e3)
        remedy = advice("<Set conflicts=> to a list of statuses, the strongest first, or correct a cell.")
        wide.flag(findings, rival.any(axis=1), f"the animal has two statuses in session {year}.", remedy)
        partly = (own <= _UNSEEN).any(axis=1) & (own == _BLANK).any(axis=1) & (kinds == _UNSEEN).any()
        fault = f'some surveys of session {year} are blank. Write 0 where unseen, or "." if nobody looked for it.'
        wide.flag(findings, partly, fault)
        histories[:, at] = survey_histories(seen & (status[cells] != "dead"), np.full(len(wide), own.shape[1]))
    return sessions, codes, summary, histories, surveys


def _from_columns(wide: SourceTable, findings: Findings) -> tuple[SourceTable, Layout, np.ndarray, list[str]]:
    wide = with_lettered_occasions(wide, findings)
    names, layout = read_header(wide, findings)
    check_limit("cells", len(wide) * len(names), wide.source)
    index: dict[str, int] = {}
    grid = np.empty((len(wide), len(names)), np.int32)
    for occasion, name in enumerate(names):
        codes, values = distinct(wide.frame[name])
        check_limit("statuses", len(values) - 1, f"{wide.source}, column {name}")
        grid[:, occasion] = np.array([index.setdefault(parsing.text(value), len(index)) for value in values])[codes]
    return wide.holding(wide.frame.drop(columns=names)), layout, grid, list(index)


def _from_strings(wide: SourceTable, findings: Findings) -> tuple[SourceTable, Layout, np.ndarray, list[str]]:
    codes, strings = distinct(wide.frame["ch"])
    if not all(isinstance(string, str) for string in strings[:-1]):
        raise StudyError(
            f"{wide.source}: `ch` holds numbers, which have lost any leading zeros. Keep it as text: "
            'pandas.read_csv(..., dtype={"ch": str}), or a Text column in a spreadsheet.'
        )
    words = [parsing.text(string).lstrip("'") for string in strings]
    lengths = np.array([word.count(",") + 1 if "," in word else len(word.replace(" ", "")) for word in words])[codes]
    check_limit("occasions", lengths.max(), wide.where(int(lengths.argmax())))
    length = max(int(np.bincount(lengths).argmax()), 1)
    findings.flag(
        lengths != length,
        lambda i: (
            f"{wide.where(i)}: the history {words[codes[i]][:60]!r} has {lengths[i]} occasions, where most have "
            f"{length}. Correct it; a spreadsheet may have dropped leading zeros."
        ),
    )
    findings.stop_if_any()
    index: dict[str, int] = {}
    grid = np.array(
        [
            [
                index.setdefault(code.strip(), len(index))
                for code in (word.split(",") if "," in word else word.replace(" ", ""))
            ]
            for word in words[:-1]
        ],
        np.int32,
    )
    return wide.holding(wide.frame.drop(columns="ch")), unnamed(wide, length, findings), grid[codes], list(index)


def _frequencies(wide: SourceTable, occasions: int, findings: Findings) -> np.ndarray:
    if "freq" not in wide:
        for name in wide.frame.columns:
            if "id" not in wide and name.lower() in ("n", "count", "number", "frq", "freqs"):
                problem = f"{wide.source}: each row was read as one animal."
                remedy = advice('If {} counts them, <set columns={{"{}": "freq"}}>.', name, name)
                findings.warn("possible_frequency_column", problem, remedy, [name])
        return np.ones(len(wide), np.int64)
    counts = wide.numbers("freq", findings, parsing.count)
    wide.flag(findings, counts != np.round(counts), "the frequency must be a whole number of animals.")
    findings.stop_if_any()
    total, largest = np.minimum(np.abs(counts), 1e18).sum(), int(np.abs(counts).argmax())
    hint = f"The largest frequency is {counts[largest]:g}, in {wide.row(largest)}: is it mistyped?"
    check_limit("animals", total, wide.source, hint)
    check_limit("cells", total * occasions, wide.source, hint)
    return counts.astype(np.int64)


def _interpret(
    wide: SourceTable, years: np.ndarray, grid: np.ndarray, written: list[str], findings: Findings
) -> tuple[np.ndarray, pd.DataFrame]:
    """What kind of record each cell is, and the columns of a sighting for each code."""
    check_limit("statuses", len(written) - 1, wide.source)
    book = Codebook(wide.options)
    findings.used |= {"codes", "unseen"}
    kind, meanings = np.full(len(written), _SEEN, np.int8), []
    for code, word in enumerate(written):
        label = parsing.normalise_label(word)
        meanings.append(book.meaning(word) or {"status": None})
        if (
            word in parsing.SPREADSHEET_ERRORS
            and word not in book.meanings
            and label not in book.unseen | parsing.BLANKS
        ):
            record, occasion = np.argwhere(grid == code)[0]
            findings.problems.append(
                f"{wide.where(record)}, {years[occasion]}: {word} is a spreadsheet error. Correct it."
            )
        elif label in book.unseen and label:
            kind[code] = _UNSEEN
        elif label in parsing.BLANKS and word not in book.meanings:
            kind[code] = _DOT if label == "." else _BLANK
        elif meanings[-1]["status"] is None:
            record, occasion = np.argwhere(grid == code)[0]
            findings.problems.append(unmapped(f"{wide.where(record)}, {years[occasion]}", word))
    spellings = [word for word in written if len(word) == 1 and word.swapcase() != word and word.swapcase() in written]
    if spellings and not book.meanings:
        findings.warn(
            "similar_labels",
            f"{wide.source}: the codes {abridged(spellings)} were read without regard to letter case.",
            advice("If case matters, give each its own status with <codes=>."),
        )
    if (kind == _UNSEEN).any() and {"o", "O"} & set(written) and "1" in written and not book.meanings:
        problem = f"{wide.source}: the letter O counts as a sighting."
        findings.warn("possible_unseen_code", problem, "If it stands for 0, correct it.")
    kinds = kind[grid]
    if "" in book.unseen:
        kinds[(kinds == _BLANK) & (kinds != _BLANK).any(axis=0)] = _UNSEEN
    if wide.options.unseen is None and len(wide) >= 20 and (kinds == _SEEN).all() and (kind == _SEEN).sum() > 1:
        commonest = written[np.bincount(grid.ravel()).argmax()]
        findings.problems.append(
            f"{wide.source}: no cell is 0 or blank, so every animal would be seen every year. "
            + advice("Say which code means unseen, perhaps <unseen={!r}>, or <set unseen=[]> if none does.", commonest)
        )
    return kinds, pd.DataFrame(meanings, dtype=object).astype("category")


def _ids(animals: SourceTable, record: np.ndarray, findings: Findings) -> pd.Series:
    if "id" not in animals:
        return pd.Series(np.arange(1, len(animals) + 1)).astype(str)
    ids = animals.texts("id")
    shared = np.bincount(record)[record] > 1
    if shared.any():
        number = np.arange(len(record)) - np.searchsorted(record, record) + 1
        ids = ids.where(~shared, ids + "-" + pd.Series(number).astype(str))
    animals.flag(findings, ids.isna(), "id is blank. Fill it in, or remove the row.")
    again = ids.duplicated() & ids.notna()
    animals.flag(findings, again, "{id} already has a history. Join the two in one row, or correct the id.", id=ids)
    findings.stop_if_any()
    return ids
