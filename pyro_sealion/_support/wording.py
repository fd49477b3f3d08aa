"""Small pieces of the messages and descriptions that users read."""

import json
import sys
import traceback
from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any

import numpy as np


def listing(items: Iterable[object]) -> str:
    return ", ".join(map(str, items))


def abridged(items: Iterable[object], most: int = 12) -> str:
    """A `listing` of a user's own values, which may be many or long."""
    words = [str(item)[:60] for item in items]
    return listing(words[:most]) + (f" and {len(words) - most:,} more" if len(words) > most else "")


def as_setting(value: object) -> str:
    """Text, lists and mappings as they can be copied into a call, or after --set."""
    return json.dumps(value, ensure_ascii=False)


def did_you_mean(name: object, choices: Iterable[str], cutoff: float = 0.7) -> str:
    """A sentence offering the choice nearest to a misspelt name, or nothing."""
    by_lower = {choice.lower(): choice for choice in choices}
    close = get_close_matches(str(name).lower()[:100], by_lower, n=1, cutoff=cutoff)
    return f" Did you mean {by_lower[close[0]]!r}?" if close else ""


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest of the `known` names, and lists them."""
    options = sorted(set(map(str, known)))
    return f"{did_you_mean(name, options, cutoff=0.6)} Choose from: {listing(options)}.".lstrip()


def require_choice(setting: str, value: object, choices: Iterable[object]) -> None:
    """Raise unless `value` is one of `choices`."""
    options = list(choices)
    if value not in options:
        raise ValueError(f"{setting} cannot be {value!r}. {suggest(value, options)}")


def spans(years: Iterable[int]) -> str:
    """The inverse of `read_years`."""
    ordered = np.array(sorted(years), int)
    runs = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)
    return listing(run[0] if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in runs if len(run))


def unit_noun(units: Any) -> str:
    """What one of some units is called, from the name of their index: "animal" for ids, and otherwise as "site"."""
    return "animal" if units.name == "id" else str(units.name).replace("_", " ")


def unit_words(units: Any) -> str:
    """The same in the plural."""
    noun = unit_noun(units)
    return noun + ("es" if noun.endswith(("s", "x", "ch", "sh")) else "s")


def users_line() -> int:
    """The `stacklevel` at which a warning names the user's own line, however many calls and decorators lie between."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe(1)))
    return next(
        (
            level
            for level, name in enumerate(modules, 1)
            if not name.startswith(("pyro_sealion", "contextlib", "functools"))
        ),
        1,
    )
