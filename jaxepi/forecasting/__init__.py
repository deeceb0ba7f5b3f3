"""Forecasts of counts from a compartmental model, and their scores on the past."""

import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
