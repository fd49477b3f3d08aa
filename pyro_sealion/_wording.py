"""Small pieces of the messages and descriptions that users read."""

from collections.abc import Iterable

import numpy as np

from pyro_sealion.study import errors


def listing(items: Iterable[object]) -> str:
    return ", ".join(map(str, items))


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest of the `known` names, and lists them."""
    options = sorted(set(map(str, known)))
    return f"{errors.suggest(name, options, cutoff=0.6)} Choose from: {listing(options)}.".lstrip()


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
