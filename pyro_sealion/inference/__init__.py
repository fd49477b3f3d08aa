"""Fitting a model to a study, and what comes of it."""

import lazy_loader

# The names in `__init__.pyi` load on first use, so that a worker which only runs a chain starts sooner.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
