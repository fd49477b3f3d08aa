"""A fit as one HTML page, in plain words."""

from pyro_sealion.reporting.document import report

__all__ = ["report"]
