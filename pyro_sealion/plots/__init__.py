"""Plots of a study, a model or a fit. Each takes `ax=` and returns its axes; analyses have a `.plot()` of their own."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
