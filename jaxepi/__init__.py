"""Compartmental epidemic models in JAX: simulate, fit, forecast, analyse and sweep.

`__init__.pyi` names every public thing. Each loads on first use, so that `jaxepi --help` does not
wait for JAX.
"""

import lazy_loader as _lazy

from .core.host import precision as _precision

__version__ = "0.2.0"

_precision.prefer_float64()

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
