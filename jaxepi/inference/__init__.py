"""Fitting models to data, and the uncertainty of the result. `__init__.pyi` lists the names."""

import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
