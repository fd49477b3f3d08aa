"""Goodness of fit, and whether the data identify the parameters."""
