"""The one place that knows ArviZ, whose 0.23 and 1.x differ. It is slow to import, so that waits until it is needed."""

import warnings
from collections.abc import Mapping
from typing import Any

import xarray as xr


def arviz() -> Any:
    """The `arviz` module, without 0.23's notice of changes to come."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    return arviz


def from_groups(groups: Mapping[str, xr.Dataset]) -> Any:
    """Groups such as `posterior` and `log_likelihood` in the container that the installed ArviZ works on."""
    if arviz().__version__.startswith("0."):
        return arviz().InferenceData(**groups)
    return xr.DataTree.from_dict(dict(groups))
