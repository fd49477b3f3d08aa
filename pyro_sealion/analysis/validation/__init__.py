"""Bias, coverage and calibration, from simulated data sets."""
