"""Choosing between models, and sensitivity to their settings."""
