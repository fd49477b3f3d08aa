"""Rates: constants, curves, formulas and networks."""
