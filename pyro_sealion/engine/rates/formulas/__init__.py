"""Rates written as formulas."""

from pyro_sealion.engine.rates.formulas.formula import Formula

__all__ = ["Formula"]
