"""The settings that say how to read files that cannot speak for themselves."""

import codecs
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from datetime import date
from numbers import Integral
from typing import Any

from pyro_sealion._support.diagnostics import Diagnostic, warning
from pyro_sealion._support.messages import Message, Setting
from pyro_sealion._support.wording import abridged, did_you_mean
from pyro_sealion.study.errors import StudyError
from pyro_sealion.study.limits import LAST_YEAR, LIMITS
from pyro_sealion.study.schema import PERIODS

CONFLICT_RULES = ("first", "last", "commonest")
COMBINE_RULES = ("sum", "mean", "min", "max", "first", "last", "commonest")
_PURPOSES = {
    "files": "a folder or workbook",
    **dict.fromkeys(("codes", "unseen"), "histories, or sightings with a `status`"),
    "same_animal": "tables with ids",
    "first_year": "histories whose occasions are numbered",
    **dict.fromkeys(("groups", "covariate_names"), "MARK files and codes without a header"),
    "live_dead": "histories in pairs of characters or numbered columns",
    "season_start": "dates that become years",
    **dict.fromkeys(("day_first", "year_first", "swapped_dates"), "dates"),
    "occasions": "a log of sightings; the header gives the occasions of histories",
    "surveys": 'a log (as a column or "day"), or histories with a column for each survey (as a list)',
    **dict.fromkeys(("conflicts", "combine"), "sightings with several rows for an animal and occasion"),
    "encoding": "text files",
}


@dataclass(frozen=True)
class Options:
    """See `read_study` for the meaning of each."""

    files: Mapping[str, str | Sequence[str]] | None = None
    columns: Mapping[str, Any] | None = None
    codes: Mapping[Any, Any] | None = None
    unseen: Any = None
    missing: Any = None
    recode: Mapping[str, Mapping[Any, Any]] | None = None
    same_animal: Mapping[Any, Any] | str | None = None
    first_year: int | None = None
    groups: int | Sequence[str] | None = None
    covariate_names: Sequence[str] | None = None
    live_dead: bool | None = None
    season_start: str | None = None
    day_first: bool | None = None
    year_first: bool | None = None
    swapped_dates: bool | None = None
    occasions: str | None = None
    surveys: str | Sequence[int] | None = None
    period: str | None = None
    conflicts: str | Sequence[str] | None = None
    combine: Mapping[str, str] | None = None
    decimal: str | None = None
    encoding: str | None = None
    replaced_ids: tuple[tuple[str, str], ...] = ()  # no setting: the new and old ids of a table of replacements

    @classmethod
    def of(cls, settings: Mapping[str, Any], also: Iterable[str] = ()) -> "Options":
        """Options from a user's settings, each checked. A misspelt one may have meant a name in `also`."""
        names = [option.name for option in fields(cls) if option.name in _EXPECTED]
        problems = [
            f"There is no setting {name!r}.{did_you_mean(name, [*names, *also])} There are {abridged(names, 30)}."
            if name not in names
            else Message("The setting ", Setting(name, repr(value)), f" must be {_EXPECTED[name][1]}.")
            for name, value in settings.items()
            if name not in names or not (value is None or _EXPECTED[name][0](value))
        ]
        if problems:
            raise StudyError(problems)
        return cls(**settings)

    def without_effect(self, used: set[str]) -> list[Diagnostic]:
        """A warning for each setting that was given, and that nothing in the input is for."""
        return [
            warning(
                "unused_setting", Message("The setting ", Setting(name, ""), f" had no effect: it is for {purpose}.")
            )
            for name, purpose in _PURPOSES.items()
            if getattr(self, name) not in (None, "year") and name not in used
        ]


def month_and_day(text: object) -> tuple[int, int] | None:
    match = re.fullmatch(r"(\d\d)-(\d\d)", str(text))
    try:
        return date(2001, int(match[1]), int(match[2])).timetuple()[1:3] if match else None
    except ValueError:
        return None


def _is_code(value: object) -> bool:
    return not isinstance(value, Mapping | list | tuple | set)


def _is_list(value: object, kind: type = object) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(item, kind) and _is_code(item) for item in value)


def _is_codes(value: object) -> bool:
    return isinstance(value, set) or _is_code(value) or _is_list(value)


def _is_lookup(value: object) -> bool:
    return isinstance(value, Mapping) and all(map(_is_code, value.values()))


def _is_renaming(value: object, depth: int = 1) -> bool:
    return isinstance(value, Mapping) and all(
        isinstance(name, str) or (depth and _is_renaming(name, 0)) for name in value.values()
    )


def _is_meaning(value: object) -> bool:
    return all(map(_is_code, value.values())) and "status" in value if isinstance(value, Mapping) else _is_code(value)


def _is_encoding(value: Any) -> bool:
    try:
        return isinstance("".encode(codecs.lookup(value).name), bytes)
    except (LookupError, TypeError, ValueError):
        return False


_EXPECTED: dict[str, tuple[Any, str]] = {
    "files": (
        lambda value: (
            isinstance(value, Mapping) and all(isinstance(v, str) or _is_list(v, str) for v in value.values())
        ),
        'a mapping from tables to a file or a list of files, such as {"sightings": "log.csv"}',
    ),
    "columns": (_is_renaming, 'a mapping from your names to ours, such as {"AnimalID": "id"}'),
    "codes": (
        lambda value: isinstance(value, Mapping) and all(map(_is_meaning, value.values())),
        'a mapping from each code to a status, or to columns such as {"status": "breeder", "tags": 2}',
    ),
    "unseen": (_is_codes, "a code or a list of codes"),
    "missing": (
        lambda value: all(map(_is_codes, value.values())) if isinstance(value, Mapping) else _is_codes(value),
        'a list of codes, such as [-999, "?"], or a mapping from columns to such lists',
    ),
    "recode": (
        lambda value: isinstance(value, Mapping) and all(map(_is_lookup, value.values())),
        'a mapping from columns to their old and new labels, such as {"sex": {"Female": "F"}}',
    ),
    "same_animal": (
        lambda value: isinstance(value, str) or _is_lookup(value),
        'a mapping from later ids to earlier ones, such as {"B7": "A1"}, or the name of a column of earlier ids',
    ),
    "first_year": (lambda value: hasattr(value, "__index__") and 0 <= value <= LAST_YEAR, "a year"),
    "groups": (
        lambda value: (
            (type(value) is int and 0 <= value <= LIMITS["columns"])
            or (_is_list(value, str) and 0 < len(set(value)) == len(value))
        ),
        "the number of groups, or a list of their different names",
    ),
    "covariate_names": (lambda value: _is_list(value, str), "a list of names"),
    **dict.fromkeys(
        ("live_dead", "day_first", "year_first", "swapped_dates"),
        (lambda value: isinstance(value, bool), "true or false"),
    ),
    "season_start": (month_and_day, 'a month and day, such as "12-01" for 1 December'),
    "occasions": (
        lambda value: isinstance(value, str),
        '"year", "month", "week", "day", the name of a column, or a table of start and end dates',
    ),
    "surveys": (
        lambda value: isinstance(value, str) or (_is_list(value, Integral) and min(value, default=0) > 0),
        '"day", the name of a column, or a list of the number of surveys in each session',
    ),
    "period": (lambda value: isinstance(value, str) and value in PERIODS, f"one of {abridged(PERIODS)}"),
    "conflicts": (
        lambda value: value in CONFLICT_RULES or _is_list(value, str),
        f"a list of statuses, the strongest first, or one of {abridged(CONFLICT_RULES)}",
    ),
    "combine": (
        lambda value: isinstance(value, Mapping) and all(rule in COMBINE_RULES for rule in value.values()),
        f"a mapping from columns to one of {abridged(COMBINE_RULES)}",
    ),
    "decimal": (lambda value: value in (".", ","), '"." or ","'),
    "encoding": (_is_encoding, 'the name of a text encoding, such as "cp1250"'),
}
