"""Reproduction numbers, equilibria, stability, bifurcations and formulas.

`__init__.pyi` names every public thing. Each loads on first use.
"""

import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
