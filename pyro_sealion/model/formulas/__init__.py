"""Rates written as formulas."""

from pyro_sealion.model.formulas.formula import Formula

__all__ = ["Formula"]
