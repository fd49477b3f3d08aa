"""Small pieces of the messages and descriptions that users read."""

from collections.abc import Iterable
from difflib import get_close_matches


def listing(items: Iterable[object]) -> str:
    return ", ".join(map(str, items))


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest of the `known` names, and lists them."""
    options = sorted(set(map(str, known)))
    close = get_close_matches(str(name), options, 1)
    return (f"Did you mean {close[0]!r}? " if close else "") + f"Choose from: {listing(options)}."


def require_choice(setting: str, value: object, choices: Iterable[object]) -> None:
    """Raise unless `value` is one of `choices`."""
    options = list(choices)
    if value not in options:
        raise ValueError(f"{setting} cannot be {value!r}. {suggest(value, options)}")
