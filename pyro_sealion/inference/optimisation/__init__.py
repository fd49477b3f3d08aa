"""Modes of the likelihood and the posterior."""
