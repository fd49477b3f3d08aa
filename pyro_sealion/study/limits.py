"""Sizes far above any real study, past which input is taken for a mistake and refused before it is expanded."""

from pyro_sealion.study.errors import StudyError

LIMITS = {
    "animals": 5_000_000,
    "occasions": 500,
    "statuses": 500,
    "cells": 200_000_000,
    "columns": 2_000,
    "bytes": 2_000_000_000,
}
LAST_YEAR = 9999
LARGEST_WHOLE = 2**53  # past this a float cannot hold every whole number


def check_limit(what: str, size: float, where: str, remedy: str = "Look for a typing mistake.") -> None:
    if size > LIMITS[what]:
        raise StudyError(f"{where}: {size:,.0f} {what} is past the limit of {LIMITS[what]:,}. {remedy}")
