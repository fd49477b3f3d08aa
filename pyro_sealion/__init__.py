"""Demography of marked animals in PyTorch and Pyro."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that reading a study or asking for help does not wait for torch.
_MODULES = {
    "blocks": "blocks",
    "datasets": "study.datasets",
    "hmm": "hmm",
    "models": "models",
    "plots": "plots",
}
_NAMES = {
    "Study": "study",
    "StudyError": "study",
    "read_study": "study",
    "write_inp": "study",
    "write_study": "study",
    "Model": "model",
    "Network": "model.network",
    "log_likelihood": "model",
    "simulate": "model",
    "Fit": "inference",
    "FitWarning": "inference",
    "Likelihood": "inference.likelihood",
    "compare": "inference",
    "fit": "inference",
    "load": "inference",
    "predictive_check": "analysis.predictive",
    "profile": "analysis.profiles",
    "goodness_of_fit": "analysis.goodness",
    "correlations": "analysis.identifiability",
    "prior_overlap": "analysis.identifiability",
    "abundance": "analysis.growth",
    "growth_rate": "analysis.growth",
    "stable_structure": "analysis.growth",
    "elasticities": "analysis.growth",
    "growth_contributions": "analysis.growth",
    "cohort_survival": "analysis.cohorts",
    "cohort_breeding": "analysis.cohorts",
    "project": "analysis.projection",
    "report": "reporting",
    "validate": "analysis.validation",
    "calibrate": "analysis.calibration",
    "rank": "analysis.ranking",
    "sweep": "analysis.sweeps",
    "select": "analysis.selection",
    "breakpoints": "analysis.selection",
    "retrospective": "analysis.retrospectives",
    "covariate_worth": "analysis.covariates",
    "first_ages": "analysis.paths",
    "state_paths": "analysis.paths",
}
__all__ = sorted([*_MODULES, *_NAMES])


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{_MODULES[name]}")
    if name in _NAMES:
        return getattr(import_module(f"{__name__}.{_NAMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
