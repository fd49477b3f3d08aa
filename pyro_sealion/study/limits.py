"""Sizes far above any real study, past which input is taken for a mistake and refused before it is expanded."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from pyro_sealion.study.errors import StudyError

LIMITS = {
    "animals": 5_000_000,
    "occasions": 500,
    "statuses": 500,
    "cells": 200_000_000,
    "columns": 2_000,
    "bytes": 2_000_000_000,
}
TOO_LARGE = "Use a machine with more memory, or fewer animals or occasions."
_BYTES_A_SIGHTING = 120  # at the peak of reading wide histories
LAST_YEAR = 9999
LARGEST_WHOLE = 2**53  # past this a float cannot hold every whole number


@contextmanager
def within_memory() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise StudyError(f"The memory ran out while the study was read. {TOO_LARGE}") from None


def check_memory(sightings: float, where: str) -> None:
    """Refuse a study that is within the limits, but too large for this machine."""
    if sys.platform == "win32":
        return
    import resource

    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    room = min(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), cap if cap > 0 else float("inf"))
    if (need := sightings * _BYTES_A_SIGHTING) > room:
        raise StudyError(
            f"{where}: {sightings:,.0f} sightings need about {need / 1e9:.0f} GB of memory, and this process may use "
            f"{room / 1e9:.0f} GB. {TOO_LARGE}"
        )


def check_limit(what: str, size: float, where: str, remedy: str = "Look for a typing mistake.") -> None:
    if size > LIMITS[what]:
        raise StudyError(f"{where}: {size:,.0f} {what} is past the limit of {LIMITS[what]:,}. {remedy}")
