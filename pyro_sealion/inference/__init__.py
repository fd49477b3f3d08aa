"""Fitting a model to a study, and what comes of it."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pyro_sealion.inference.fitting import fit, refit
    from pyro_sealion.inference.results.comparison import compare
    from pyro_sealion.inference.results.diagnostics import FitWarning
    from pyro_sealion.inference.results.fit import Fit, load

# Loaded on first use, so that a worker which only runs a chain starts sooner.
_HOMES = {
    "Fit": "results.fit",
    "FitWarning": "results.diagnostics",
    "compare": "results.comparison",
    "fit": "fitting",
    "load": "results.fit",
    "refit": "fitting",
}
__all__ = ["Fit", "FitWarning", "compare", "fit", "load", "refit"]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
