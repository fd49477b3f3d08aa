"""Predictive checks: a study beside replicates of it that are drawn from a fit."""

from pyro_sealion.analysis.predictive.check import PredictiveCheck, prediction_error, predictive_check

__all__ = ["PredictiveCheck", "prediction_error", "predictive_check"]
